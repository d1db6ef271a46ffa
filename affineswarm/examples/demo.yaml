# Six vehicles with one marker each fly around a pillar. Their formation is 1.2 m wide, and deforms to pass a 0.8 m door.
version: 1
grid: {rows: 3, columns: 2, spacing: 0.6, center: [0, 0]}
altitude: 1.0
room: {min: [-1.2, -1.9, 0], max: [8.8, 1.9, 2.5]}
obstacles:
  - cylinder: {center: [2.2, 0.35], radius: 0.45}
  - box: {min: [5, -1.9, 0], max: [5.2, -0.1, 2.5]}
  - box: {min: [5, 0.7, 0], max: [5.2, 1.9, 2.5]}
  - box: {min: [5, -0.1, 2.0], max: [5.2, 0.7, 2.5]}
goals:
  - {center: [7.6, 0, 1.0]}
safety: {delta: 0.1, radius: 0.07, downwash: 0.3}
limits: {speed: 1.0, acceleration: 1.5}
mocap: {tracking: single}
control: {rate: 60}
