"""A node: the process that flies the vehicles of one dongle or of one companion computer."""
