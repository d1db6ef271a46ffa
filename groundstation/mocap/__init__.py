"""From a motion-capture system to validated, time-stamped poses on the bus."""
