"""Turns a polyline into a curve within the limits, and makes the schedules on which a flight follows that curve."""
