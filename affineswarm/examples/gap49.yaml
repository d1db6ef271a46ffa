# The 49-vehicle Crazyswarm layout is 3 m wide, and must pass a 2.6 m gap that lies to one side.
version: 1
grid: {rows: 7, columns: 7, spacing: 0.5, center: [0, 0]}
altitude: 1.0
room: {min: [-3, -4, 0], max: [14, 4, 2.2]}
obstacles:
  - box: {min: [5, -4, 0], max: [6, -0.3, 2.2]}
  - box: {min: [5, 2.3, 0], max: [6, 4, 2.2]}
goals:
  - {center: [11, 0, 1.0]}
safety: {delta: 0.1, radius: 0.07, downwash: 0.3}
limits: {speed: 1.0, acceleration: 1.5}
