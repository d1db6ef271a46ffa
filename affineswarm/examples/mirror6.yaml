# The goal is the formation's mirror image, and the ceiling is too low to turn it over. So the formation has to pass
# through a line, where the leaders' triangle is flat.
version: 1
vehicles:
  - {name: cf1, position: [0.0, 0.0, 0]}
  - {name: cf2, position: [1.0, 0.0, 0]}
  - {name: cf3, position: [0.25, 0.5, 0]}
  - {name: cf4, position: [0.75, 0.5, 0]}
  - {name: cf5, position: [0.5, 1.0, 0]}
  - {name: cf6, position: [0.5, 1.5, 0]}
altitude: 0.6
room: {min: [-3, -3, 0], max: [6, 4, 1.0]}
goals:
  - {center: [2.5, 0.6, 0.6], scale: [1, -1, 1]}
safety: {delta: 0.1, radius: 0.07, downwash: 0.3}
limits: {speed: 1.0, acceleration: 1.5}
