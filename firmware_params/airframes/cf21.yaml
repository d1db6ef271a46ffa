# Crazyflie 2.1 with the legacy propellers. Thrust and gains are the firmware's platform defaults (2026.08).
version: 1
all:
  mass: 0.032                      # with markers, as labs weigh it; the firmware assumes 0.029
  inertia: [16.57e-6, 16.66e-6, 29.26e-6]
  arm: 0.046
  min_thrust: 0.01282
  max_thrust: 0.12
  older_max_thrust: [[9, 0.147], [10, 0.1125]]  # by CRTP protocol: up to 2025.02; 2025.09 and 2025.12
  torque_per_thrust: 0.007351
  motor_lag: 0.1                   # published values range from 0.07 to 0.15
  latency: 0.02
  rate_kp: 250
  rate_ki: 500
  rate_kd: 2.5
  battery_low: 3.2
  battery_sag: 0.5
  needs_arming: false
  position_noise: 0.0003
  attitude_noise_deg: 0.3
