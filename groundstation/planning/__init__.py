"""Turns a mission into a certified plan.

An affine transform of the formation is a 4 × 3 array: the centre d, then the three columns of Q. So
`mission.coefficients @ transform` gives every vehicle's reference r_ia. Q may be singular or mirrored, and nothing here
inverts it.
"""
