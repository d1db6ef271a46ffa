"""The charts of a report, as the plain dictionaries that Plotly draws in the browser."""

from html import escape
from typing import Any

import numpy as np

from groundstation.mission.mission import Mission
from groundstation.planning.geometry.solids import BALL, DISC, HIGH_CORNER, LOW_CORNER, OBSTACLES, room_solids
from groundstation.report.page import Figure, chart, line, rounded
from swarmbus.arrays import Array

MAX_FINE_MESHES = 100  # with more obstacles than this, each is drawn coarsely, to keep the page small
MAX_LINES = 12  # with more vehicles than this, lines cannot be told apart, so a chart shows their range
MAX_TRAILS = 60  # about this many vehicles of a large swarm have their path drawn, since more would hide the room
MAX_LABELS = 50  # with more vehicles than this, names in the graph would overlap, and show only under the pointer
_LEADER_COLOUR = "#dc2626"
_FOLLOWER_COLOUR = "#2563eb"
_LIMIT_STYLE = {"color": "#dc2626", "dash": "dash", "width": 1.5}


def limit_line(t: Array, value: float, name: str) -> dict[str, Any]:
    """Return a dashed horizontal line across the times `t`."""
    return line(t[[0, -1]], np.full(2, value), name, line=_LIMIT_STYLE)


def per_vehicle(t: Array, values: Array, names: list[str]) -> list[dict[str, Any]]:
    """Return a line for each vehicle, or for a large swarm the highest, the mean and the lowest value."""
    if len(names) <= MAX_LINES:
        return [line(t, values[:, index], name) for index, name in enumerate(names)]
    known = np.ma.masked_invalid(values)
    spread = {"highest": known.max(axis=1), "mean": known.mean(axis=1), "lowest": known.min(axis=1)}
    return [line(t, series.filled(np.nan), name) for name, series in spread.items()]


def _labels(mission: Mission) -> list[str]:
    return [escape(name, quote=False) for name in mission.names]


def _colours(mission: Mission, leaders: list[str]) -> list[str]:
    return [_LEADER_COLOUR if name in leaders else _FOLLOWER_COLOUR for name in mission.names]


def _mesh(solid: Array, low: Array, high: Array, *, fine: bool) -> dict[str, Any]:
    """Return points on the solid's surface. Every solid is convex, so Plotly can draw it as their convex hull."""
    meridians, parallels = (24, 11) if fine else (8, 5)
    longitudes = np.linspace(0, 2 * np.pi, meridians, endpoint=False)
    around, up = np.meshgrid(longitudes, np.linspace(-np.pi / 2, np.pi / 2, parallels))
    ball = np.stack([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)], -1).reshape(-1, 3)
    disc = np.column_stack([np.cos(around.ravel()), np.sin(around.ravel()), np.zeros(around.size)])
    points = np.where(ball >= 0, solid[HIGH_CORNER], solid[LOW_CORNER]) + solid[BALL] * ball + solid[DISC] * disc
    points = np.unique(np.clip(points, low, high).round(4), axis=0)
    style = {
        "type": "mesh3d",
        "alphahull": 0,
        "color": "#94a3b8",
        "opacity": 0.35,
        "flatshading": True,
        "hoverinfo": "skip",
    }
    return style | {axis: rounded(points[:, k]) for k, axis in enumerate("xyz")}


def scene(mission: Mission, leaders: list[str], positions: Array) -> Figure:
    """Return the room in 3-D. The first trace holds the vehicles, which the page's player moves."""
    low, high = np.array(mission.room.min), np.array(mission.room.max)
    trails = np.pad(
        positions[:, :: max(1, positions.shape[1] // MAX_TRAILS)], ((0, 1), (0, 0), (0, 0)), constant_values=np.nan
    )
    traces = [
        {"type": "scatter3d", "mode": "markers", "text": _labels(mission), "hoverinfo": "text"}
        | {"marker": {"size": 4 if len(mission.vehicles) < 100 else 2, "color": _colours(mission, leaders)}}
        | {axis: rounded(positions[0, :, k], 3) for k, axis in enumerate("xyz")},
        {"type": "scatter3d", "mode": "lines", "line": {"color": "#93c5fd", "width": 2}, "hoverinfo": "skip"}
        | {axis: rounded(trails[..., k].T.ravel(), 3) for k, axis in enumerate("xyz")},
        *(
            _mesh(solid, low, high, fine=len(mission.obstacles) <= MAX_FINE_MESHES)
            for solid in room_solids(mission)[OBSTACLES]
        ),
    ]
    size = 2.4 * (high - low) / np.linalg.norm(high - low)
    axes: dict[str, Any] = {
        f"{axis}axis": {"range": [low[k] - 0.02, high[k]], "title": {"text": f"{axis} (m)"}}
        for k, axis in enumerate("xyz")
    }
    view = {"aspectmode": "manual", "aspectratio": dict(zip("xyz", size.tolist(), strict=True))}
    view |= {"camera": {"eye": {"x": -0.9, "y": -1.7, "z": 1.0}, "center": {"x": 0, "y": 0, "z": -0.2}}}
    layout = {"height": 520, "showlegend": False, "margin": dict.fromkeys("lrtb", 0), "uirevision": 1}
    return {"data": traces, "layout": layout | {"scene": axes | view}}


def eigenvalues(mission: Mission, dimension: int, t: Array, references: Array) -> Figure:
    """Chart the eigenvalues of the stretch U_D along the formation's own directions.

    They are recovered from the references. If the formation is mirrored, the smallest is shown as negative.
    """
    offsets = mission.starts - mission.starts.mean(axis=0)
    span = np.linalg.eigh(offsets.T @ offsets)[1][:, 3 - dimension :]
    references = np.nan_to_num(references - references.mean(axis=1, keepdims=True))
    images = np.linalg.pinv(offsets @ span) @ references
    values = np.linalg.svd(images, compute_uv=False)
    if dimension > 1:
        values[:, -1] *= np.where(np.linalg.det(images @ span) < -1e-9, -1, 1)
    return chart(
        [line(t, column, f"λ{k + 1}") for k, column in enumerate(values.T)], "t (s)", "stretch", showlegend=True
    )


def graph(mission: Mission, leaders: list[str], topology: dict[str, dict[str, float]]) -> Figure:
    """Chart the communication graph. Each arrow runs from an in-neighbour to its follower."""
    shown = sorted(np.argsort(np.ptp(mission.starts, axis=0) + np.array([2e-9, 1e-9, 0]))[1:])
    points, labels = dict(zip(mission.names, mission.starts[:, shown], strict=True)), _labels(mission)
    edges = [(points[source], points[follower]) for follower, sources in topology.items() for source in sources]
    links = np.reshape([(a, a + 0.85 * (b - a), b, (np.nan, np.nan)) for a, b in edges], (-1, 2))
    neighbours = [
        ", ".join(f"{source}: {weight:.2f}" for source, weight in topology.get(name, {}).items()) for name in points
    ]
    arrows = {"symbol": "arrow", "angleref": "previous", "size": [0, 8, 0, 0] * len(edges), "color": "#64748b"}
    traces = [
        line(
            links[:, 0],
            links[:, 1],
            "",
            mode="lines+markers",
            marker=arrows,
            line={"color": "#cbd5e1", "width": 1},
            hoverinfo="skip",
        ),
        line(
            mission.starts[:, shown[0]],
            mission.starts[:, shown[1]],
            "",
            mode="markers+text" if len(points) <= MAX_LABELS else "markers",
        )
        | {"text": labels, "textposition": "top center", "marker": {"size": 9, "color": _colours(mission, leaders)}}
        | {
            "hovertext": [f"{a} ← {escape(b) or 'leads'}" for a, b in zip(labels, neighbours, strict=True)],
            "hoverinfo": "text",
        },
    ]
    titles = [f"{'xyz'[axis]} (m)" for axis in shown]
    return chart(traces, titles[0], titles[1], showlegend=False, yaxis={"scaleanchor": "x"})
