# Six vehicles fly around a pillar. The formation turns and contracts, and then it stretches.
version: 1
vehicles:
  - {name: cf1, position: [0.0, 0.0, 0]}
  - {name: cf2, position: [1.0, 0.0, 0]}
  - {name: cf3, position: [0.25, 0.5, 0]}
  - {name: cf4, position: [0.75, 0.5, 0]}
  - {name: cf5, position: [0.5, 1.0, 0]}
  - {name: cf6, position: [0.5, 1.5, 0]}
altitude: 1.0
room: {min: [-1.5, -2.5, 0], max: [7.5, 4.0, 2.5]}
obstacles:
  - cylinder: {center: [3.0, 0.6], radius: 0.4}
goals:
  - {center: [5.5, 0.6, 1.2], rotation_deg: [0, 0, 90], scale: [0.75, 0.75, 1], hold: 1.0}
  - {center: [5.5, 2.0, 1.0], rotation_deg: [0, 0, 90], scale: [1.3, 0.8, 1]}
safety: {delta: 0.1, radius: 0.07, downwash: 0.3}
limits: {speed: 1.0, acceleration: 1.5}
