"""Airframe profiles and firmware parameter sets, and their typed loader."""
