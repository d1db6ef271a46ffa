"""Running a flight: the conductor and supervisor cores, preflight, the processes round them, and the log."""
