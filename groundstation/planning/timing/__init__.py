"""From a polyline to a curve within the limits, and the schedules on which a flight follows it."""
