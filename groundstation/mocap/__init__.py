"""Read a motion-capture (mocap) system, and publish validated poses with time stamps on the bus."""
