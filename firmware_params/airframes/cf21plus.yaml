# Crazyflie 2.1+, which differs from the 2.1 in its propellers.
version: 1
base: cf21
all:
  mass: 0.0318
  torque_per_thrust: 0.006993
