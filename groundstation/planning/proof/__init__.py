"""Proves that a formation at rest, its take-off and landing, and every instant of a curve are safe."""
