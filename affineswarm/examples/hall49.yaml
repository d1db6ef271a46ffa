# The 49-vehicle Crazyswarm layout crosses a hall with a block in the way.
version: 1
grid: {rows: 7, columns: 7, spacing: 0.5, center: [0, 0]}
altitude: 1.0
room: {min: [-3, -6, 0], max: [14, 6, 3]}
obstacles:
  - box: {min: [4, -6, 0], max: [5.5, 0.5, 3]}
  - sphere: {center: [8, 5, 2.5], radius: 0.6}
goals:
  - {center: [10.5, -1, 1.5], rotation_deg: [0, 0, 90], scale: [1.2, 0.8, 1]}
safety: {delta: 0.1, radius: 0.07, downwash: 0.3}
limits: {speed: 1.0, acceleration: 1.5}
