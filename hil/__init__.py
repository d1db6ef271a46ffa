"""The world outside the flight code: physics, lockstep simulation, the virtual bench, faults and benchmarks."""
