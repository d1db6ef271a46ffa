"""Takes from a mission the little that the view needs: names, the communication graph, the room and the obstacles."""

from pathlib import Path

import numpy as np

from groundstation.mission.mission import Mission
from groundstation.planning.topology import Topology
from groundstation.view.records import Bounds, StaticScene


def static_scene_of(mission: Mission, topology: Topology) -> StaticScene:
    """Return the scene, with boxes and cylinders clipped to the room."""
    room = (*mission.room.min[:2], mission.floor), mission.room.max
    boxes, cylinders, spheres = list[Bounds](), list[Bounds](), list[Bounds]()
    for obstacle in mission.obstacles:
        if box := obstacle.box:
            (x0, y0, z0), (x1, y1, z1) = np.clip([box.min, box.max], *room).tolist()  # a wall may reach far outside
            boxes.append(((x0, y0, z0), (x1, y1, z1)))
        elif cylinder := obstacle.cylinder:
            (x, y), r = cylinder.center, cylinder.radius
            z0, z1 = np.clip(cylinder.z or (-np.inf, np.inf), room[0][2], room[1][2]).tolist()
            cylinders.append(((x - r, y - r, z0), (x + r, y + r, z1)))
        elif sphere := obstacle.sphere:
            (x, y, z), r = sphere.center, sphere.radius
            spheres.append(((x - r, y - r, z - r), (x + r, y + r, z + r)))
    return StaticScene(
        title=Path(mission.source).stem,
        names=mission.names,
        leaders=[int(leader) for leader in topology.leaders],
        edges=[
            (int(follower), int(neighbour)) for follower, weights in topology.weights.items() for neighbour in weights
        ],
        delta=mission.safety.delta,
        radius=mission.safety.radius,
        room=room,
        boxes=_with_volume(boxes),
        cylinders=_with_volume(cylinders),
        spheres=spheres,
    )


def _with_volume(solids: list[Bounds]) -> list[Bounds]:
    return [(low, high) for low, high in solids if np.less(low, high).all()]
