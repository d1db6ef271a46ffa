"""From two poses to a free polyline between them, or the reason why there is none."""
