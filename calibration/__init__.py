"""Estimate airframe values from recordings of a thrust stand, of a flight, or of vehicles at rest."""
