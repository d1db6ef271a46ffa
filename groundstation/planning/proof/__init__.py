"""That a formation at rest, its way up and down, and every instant of a curve are safe."""
