"""Flying from Python: `connect`, and the `Swarm` that it returns."""
