"""Draws what does not move: the floor, the room's outline and the obstacles. It also sets the light and the camera."""

import numpy as np
import viser

from groundstation.view import shapes
from groundstation.view.layers import LineLayer, MeshLayer
from groundstation.view.records import Bounds, StaticScene
from swarmbus.arrays import Array

_OBSTACLE_COLOUR = (100, 116, 139)
_ROOM_COLOUR = (190, 200, 214)
_FLOOR_COLOUR = (222, 228, 236)
_LARGE_ROOM = 40.0  # m. In a longer room the floor's grid is 10 m wide, since lines at every metre would blur.
_FIELD_OF_VIEW = np.radians(32)  # from top to bottom. A narrow view keeps the perspective mild.
_ASPECT = 1.5  # width over height of the narrowest window that shows the whole room at first
_TOWARDS_CAMERA = np.array([-0.42, -0.76, 0.5])  # the direction from the centre, for a room that is longest along x


def draw_room(server: viser.ViserServer, static: StaticScene) -> None:
    """Draw the static scene, once."""
    scene = server.scene
    scene.configure_default_lights(False, cast_shadow=False)  # they overexpose whatever faces up
    scene.configure_environment_map(None)
    scene.add_light_ambient("/light", intensity=1.5)
    scene.add_light_directional("/sun", intensity=1.0, position=(-1, -2, 3))
    (centre,), (half,) = centres, halves = _centres_and_halves([static.room])
    metres = 1.0 if 2 * half.max() < _LARGE_ROOM else 10.0
    LineLayer(scene, "/floor", _FLOOR_COLOUR, 1.0).draw(_floor_lines(static.room, metres))
    LineLayer(scene, "/room", _ROOM_COLOUR, 1.5).draw(shapes.placed(shapes.cube_edges(), centres, halves))
    for name, bounds, mesh, outline in (
        ("boxes", static.boxes, shapes.cube(), shapes.cube_edges()),
        ("cylinders", static.cylinders, shapes.cylinder(48), shapes.cylinder_edges()),
        ("spheres", static.spheres, shapes.sphere(32), shapes.ring()),
    ):
        centres, halves = _centres_and_halves(bounds)
        MeshLayer(scene, f"/{name}", mesh, opacity=0.25, smooth=name == "spheres").draw(
            centres, halves, _OBSTACLE_COLOUR
        )
        LineLayer(scene, f"/edges of {name}", _OBSTACLE_COLOUR, 1.5).draw(shapes.placed(outline, centres, halves))
    _aim_camera(server.initial_camera, centre, half)


def _centres_and_halves(bounds: list[Bounds]) -> tuple[Array, Array]:
    low, high = np.reshape(bounds, (-1, 2, 3)).swapaxes(0, 1)
    return (low + high) / 2, (high - low) / 2


def _floor_lines(room: Bounds, spacing: float) -> Array:
    """Return grid lines at whole multiples of `spacing` in the room's own coordinates."""
    (x0, y0, z), (x1, y1, _) = room
    xs, ys = (np.arange(np.ceil(low / spacing), high / spacing) * spacing for low, high in ((x0, x1), (y0, y1)))
    return np.reshape([((x, y0, z), (x, y1, z)) for x in xs] + [((x0, y, z), (x1, y, z)) for y in ys], (-1, 2, 3))


def _aim_camera(camera: viser.InitialCameraConfig, centre: Array, half: Array) -> None:
    """Look down from the room's long side, from just far enough away to see all its corners."""
    x, y, z = _TOWARDS_CAMERA / np.linalg.norm(_TOWARDS_CAMERA)
    back = np.array([x, y, z] if half[0] >= half[1] else [-y, x, z])
    right = np.cross((0, 0, 1), back) / np.hypot(x, y)
    corners, slope = shapes.cube_edges().reshape(-1, 3) * half, np.tan(_FIELD_OF_VIEW / 2)
    across = np.maximum(np.abs(corners @ right) / _ASPECT, np.abs(corners @ np.cross(back, right)))
    distance = float((across / slope + corners @ back).max())
    camera.position, camera.look_at, camera.fov = centre + distance * back, centre, _FIELD_OF_VIEW
    camera.near, camera.far = distance / 500, distance * 20
