# The Crazyflie of the RotorPy simulator (spencerfolk/rotorpy, crazyflie_params.py), for the outside check.
version: 1
base: cf21
all:
  mass: 0.03
  inertia: [1.43e-5, 1.43e-5, 2.89e-5]
  arm: 0.043
  min_thrust: 0
  max_thrust: 0.14375           # k_eta times 2500 rad/s squared
  torque_per_thrust: 0.0339     # k_m over k_eta
  motor_lag: 0.072
