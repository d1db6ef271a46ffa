"""Reads a mission file, and the fleet and marker files that it names, into one checked `Mission`."""
