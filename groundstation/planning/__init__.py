"""From a mission to a certified plan.

A pose is a 4 × 3 array: d, then the three columns of Q, so that `mission.coefficients @ pose` is every r_ia.
Q may be singular or mirrored; nothing here inverts it.
"""
