"""What moves: vehicles, their δ, the graph, the paths ahead, and the people and props among them."""

import numpy as np
import viser

from groundstation.view import shapes
from groundstation.view.layers import Labels, Lines, Solids
from groundstation.view.moment import COLOURS, Moment, Standing
from groundstation.view.records import Stage
from swarmbus.arrays import Array

GRAPH, AHEAD, OTHER = (71, 85, 105), (45, 190, 170), (219, 39, 119)
MOST_NAMED = 12  # in a larger swarm, only this many of the troubled are named
CROWD = 100  # vehicles beyond which meshes are coarse, and only the troubled have a line to the floor
_SMALLEST_VEHICLE = 0.05  # m of radius, as drawn
_COLUMN_RADIUS = 0.15
_LONGEST_LABEL = 24  # characters of a name
_UP = np.array([0.0, 0.0, 1.0])


class Swarm:
    def __init__(self, scene: viser.SceneApi, stage: Stage) -> None:
        self._stage, self._edges = stage, np.array(stage.edges, int).reshape(-1, 2)
        self._floor, self._crowded = stage.room[0][2], len(stage.names) > CROWD
        self._vehicles = Solids(scene, "/vehicles", shapes.quadrotor(4 if self._crowded else 12))
        self._balls = Solids(scene, "/delta", shapes.ball(6 if self._crowded else 20), opacity=0.22, smooth=True)
        self._graph = Lines(scene, "/graph", GRAPH, 0.6 if self._crowded else 1.2)
        self._ahead = Lines(scene, "/ahead", AHEAD, 1.5)
        self._plumbs = Lines(scene, "/plumbs", (190, 200, 214), 1.0)
        self._alarms = {
            standing: Lines(scene, f"/{standing.name}", tuple(COLOURS[standing].tolist()), 3.0)
            for standing in (Standing.NEAR, Standing.BEYOND)
        }
        self._columns = Solids(scene, "/others", shapes.column(24), opacity=0.6)
        self._rings = Lines(scene, "/keep away", OTHER, 2.5)
        self._labels = Labels(scene, "/labels")

    def draw(self, moment: Moment) -> None:
        positions, colours = moment.positions, COLOURS[moment.standings]
        self._vehicles.draw(positions, max(self._stage.radius, _SMALLEST_VEHICLE), colours)
        self._balls.draw(moment.references, self._stage.delta, colours)
        self._graph.draw(positions[self._edges])
        self._ahead.draw(np.stack([moment.ahead[:-1], moment.ahead[1:]], axis=2).reshape(-1, 2, 3))
        plumbs = np.stack([positions, self._on_floor(positions)], axis=1)
        self._plumbs.draw(plumbs[(moment.standings < Standing.NEAR) & (not self._crowded)])
        errors = np.stack([positions, moment.references], axis=1)
        for standing, lines in self._alarms.items():  # as wide on the screen however far away the camera is
            lines.draw(np.vstack([plumbs[moment.standings == standing], errors[moment.standings == standing]]))
        others = np.reshape(list(moment.frame.others.values()), (-1, 3))
        self._draw_others(others, moment.frame.keep_away)
        named = [(_short(name), top + 0.05 * _UP) for name, top in zip(moment.frame.others, others, strict=True)]
        self._labels.draw(self._vehicle_labels(moment) + named)

    def _on_floor(self, points: Array) -> Array:
        return points * (1 - _UP) + self._floor * _UP

    def _draw_others(self, tops: Array, keep_away: float) -> None:
        tops = tops[np.isfinite(tops).all(axis=1)]
        feet = self._on_floor(tops)
        halves = np.maximum((tops - feet) / 2, (_COLUMN_RADIUS, _COLUMN_RADIUS, 0.02))
        self._columns.draw(feet + halves * _UP, halves, OTHER)
        self._rings.draw(shapes.placed(shapes.ring(), feet, np.full_like(feet, keep_away)))

    def _vehicle_labels(self, moment: Moment) -> list[tuple[str, Array]]:
        stage, labels = self._stage, []
        above = 1.2 * max(stage.delta, stage.radius) * _UP
        for index in range(len(stage.names)) if len(stage.names) <= MOST_NAMED else moment.troubled[:MOST_NAMED]:
            text, place = _short(stage.names[index]), moment.positions[index]
            if not moment.seen[index]:
                text, place = f"{text} unseen", moment.references[index]
            elif moment.standings[index] >= Standing.NEAR:
                text = f"{text}: {100 * moment.deviations[index]:.0f} cm"
            labels.append((text, place + above))
        return labels


def _short(name: str) -> str:
    return name if len(name) <= _LONGEST_LABEL else name[: _LONGEST_LABEL - 1] + "…"
