# Crazyflie 2.1 Brushless. Mass, inertia and lag are those of utiasDSL/drone-models.
version: 1
base: cf21
all:
  mass: 0.0434
  inertia: [25e-6, 28e-6, 49e-6]
  arm: 0.050
  min_thrust: 0.02136
  max_thrust: 0.20
  torque_per_thrust: 0.005693
  motor_lag: 0.066
  rate_kp: 200
  rate_ki: 400
  battery_low: 3.35
  battery_sag: 0.35
  needs_arming: true
