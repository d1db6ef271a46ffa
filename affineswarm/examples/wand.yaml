# For follow_wand.py: four vehicles, a pillar, and a tracked wand. It has no goals.
version: 1
grid: {rows: 2, columns: 2, spacing: 0.6, center: [0, 0]}
altitude: 1.0
room: {min: [-3.5, -3, 0], max: [5, 3, 2.5]}
obstacles:
  - cylinder: {center: [2, 0], radius: 0.25}
others:
  - {name: wand, position: [-2.5, 0, 1]}
safety: {keep_away: 0.5}
