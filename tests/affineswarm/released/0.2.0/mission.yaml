version: 1
vehicles:
  - {name: a, position: [0, 0, 0], uri: "radio://0/80/2M/E7E7E7E701"}
  - {name: b, position: [0, 0.8, 0], uri: "radio://0/80/2M/E7E7E7E702", altitude: 0.6}
altitude: 0.5
airframe: profile.yaml
room: {min: [-1, -1, 0], max: [3, 2, 2]}
obstacles:
  - box: {min: [2, 1.5, 0], max: [3, 2, 1]}
  - sphere: {center: [2, -0.8, 1], radius: 0.1}
  - cylinder: {center: [-0.8, 1.8], radius: 0.1, z: [0, 1]}
others:
  - {name: wand, position: [2.6, -0.5, 1]}
goals:
  - {center: [0.5, 0.4, 0.6], rotation_deg: [0, 0, 20], scale: [1, 0.9, 1], hold: 0.2, heading_deg: 30}
safety: {delta: 0.1, radius: 0.07, downwash: 0.3, keep_away: 0.3}
limits: {speed: 1.0, acceleration: 1.5}
mocap: {type: vicon, hostname: 127.0.0.1}
control: {output: rates, rate: 40}
