"""From the stop key to the stop on the air, through the real console, nodes and schedulers.

A stop latches, and a flight of 49 takes half a minute to start. So `console`, `node` and `bench` here are the real ones
but for the latch, and one flight takes many presses.
"""
