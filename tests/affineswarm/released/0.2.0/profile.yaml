version: 1
base: cf21
all: {latency: 0.022}
vehicles:
  a: {motor_lag: 0.11}
  b: {mass: 0.033, marker_tilt_deg: [0.5, -0.2], calibrated: true}
