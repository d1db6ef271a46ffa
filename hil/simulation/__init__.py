"""Lockstep simulation: the cores that `fly` runs, stepped together with the simulated world."""
