"""Draws what moves: the vehicles, the spheres of radius δ, the graph, the paths ahead, and people and props."""

import numpy as np
import viser

from groundstation.view import shapes
from groundstation.view.deviations import COLOURS, AssessedFrame, Condition
from groundstation.view.layers import LabelLayer, LineLayer, MeshLayer
from groundstation.view.records import StaticScene
from swarmbus.arrays import Array

GRAPH_COLOUR = (71, 85, 105)
PATH_COLOUR = (45, 190, 170)
PEOPLE_COLOUR = (219, 39, 119)
MAX_LABELS = 12  # More labels would overlap, so a larger swarm names only this many of the vehicles in trouble.
LARGE_SWARM = 100  # With more vehicles, meshes are coarse and only those in trouble have a line to the floor.
_SMALLEST_VEHICLE = 0.05  # m of radius. A smaller vehicle is drawn at this size, to stay visible.
_PERSON_RADIUS = 0.15  # m, of the cylinder that stands for a person or a prop
_LONGEST_LABEL = 24  # characters. A longer name would cover its neighbours.
_UP = np.array([0.0, 0.0, 1.0])


class MovingObjects:
    """The layers that are drawn again for every frame."""

    def __init__(self, scene: viser.SceneApi, static: StaticScene) -> None:
        self._static, self._edges = static, np.array(static.edges, int).reshape(-1, 2)
        self._floor, self._large = static.room[0][2], len(static.names) > LARGE_SWARM
        self._vehicles = MeshLayer(scene, "/vehicles", shapes.quadrotor(4 if self._large else 12))
        self._delta_spheres = MeshLayer(
            scene, "/delta", shapes.sphere(6 if self._large else 20), opacity=0.22, smooth=True
        )
        self._graph = LineLayer(scene, "/graph", GRAPH_COLOUR, 0.6 if self._large else 1.2)
        self._ahead = LineLayer(scene, "/ahead", PATH_COLOUR, 1.5)
        self._floor_lines = LineLayer(scene, "/lines to the floor", (190, 200, 214), 1.0)
        self._alarms = {
            condition: LineLayer(scene, f"/{condition.name}", tuple(COLOURS[condition].tolist()), 3.0)
            for condition in (Condition.NEAR, Condition.BEYOND)
        }
        self._people = MeshLayer(scene, "/others", shapes.cylinder(24), opacity=0.6)
        self._rings = LineLayer(scene, "/keep away", PEOPLE_COLOUR, 2.5)
        self._labels = LabelLayer(scene, "/labels")

    def draw(self, assessed: AssessedFrame) -> None:
        positions, colours = assessed.positions, COLOURS[assessed.conditions]
        self._vehicles.draw(positions, max(self._static.radius, _SMALLEST_VEHICLE), colours)
        self._delta_spheres.draw(assessed.references, self._static.delta, colours)
        self._graph.draw(positions[self._edges])
        self._ahead.draw(np.stack([assessed.ahead[:-1], assessed.ahead[1:]], axis=2).reshape(-1, 2, 3))
        floor_lines = np.stack([positions, self._on_floor(positions)], axis=1)
        self._floor_lines.draw(floor_lines[(assessed.conditions < Condition.NEAR) & (not self._large)])
        errors = np.stack([positions, assessed.references], axis=1)
        for condition, lines in self._alarms.items():  # lines stay visible however far away the camera is
            lines.draw(
                np.vstack([floor_lines[assessed.conditions == condition], errors[assessed.conditions == condition]])
            )
        others = np.reshape(list(assessed.frame.others.values()), (-1, 3))
        self._draw_people(others, assessed.frame.keep_away)
        named = [(_short(name), top + 0.05 * _UP) for name, top in zip(assessed.frame.others, others, strict=True)]
        self._labels.draw(self._vehicle_labels(assessed) + named)

    def _on_floor(self, points: Array) -> Array:
        return points * (1 - _UP) + self._floor * _UP

    def _draw_people(self, tops: Array, keep_away: float) -> None:
        tops = tops[np.isfinite(tops).all(axis=1)]
        feet = self._on_floor(tops)
        halves = np.maximum((tops - feet) / 2, (_PERSON_RADIUS, _PERSON_RADIUS, 0.02))
        self._people.draw(feet + halves * _UP, halves, PEOPLE_COLOUR)
        self._rings.draw(shapes.placed(shapes.ring(), feet, np.full_like(feet, keep_away)))

    def _vehicle_labels(self, assessed: AssessedFrame) -> list[tuple[str, Array]]:
        static, labels = self._static, []
        above = 1.2 * max(static.delta, static.radius) * _UP
        for index in range(len(static.names)) if len(static.names) <= MAX_LABELS else assessed.in_trouble[:MAX_LABELS]:
            text, position = _short(static.names[index]), assessed.positions[index]
            if not assessed.seen[index]:
                text, position = f"{text} unseen", assessed.references[index]
            elif assessed.conditions[index] >= Condition.NEAR:
                text = f"{text}: {100 * assessed.deviations[index]:.0f} cm"
            labels.append((text, position + above))
        return labels


def _short(name: str) -> str:
    return name if len(name) <= _LONGEST_LABEL else name[: _LONGEST_LABEL - 1] + "…"
