"""Airframe profiles and firmware parameter sets, and the careful reading of users' files."""
