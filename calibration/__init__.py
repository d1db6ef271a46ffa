"""From recordings to airframe values: a thrust stand, a flight, or vehicles at rest."""
