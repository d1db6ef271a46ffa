"""Draws the room from above as SVG, with the formation at a few times along its path."""

from html import escape

import numpy as np

from groundstation.mission.mission import Mission
from groundstation.planning.geometry.solids import BALL, BOTTOM, DISC, HIGH_XY, LOW_XY, OBSTACLES, TOP, room_solids
from swarmbus.arrays import Array

_COLOURS = ("#2563eb", "#0891b2", "#059669", "#ca8a04", "#ea580c", "#db2777", "#7c3aed")
_WIDTH = 960  # pixels, which fit the width of a report
_MAX_HEIGHT = 560  # pixels for the room, so that a deep room still fits on one screen
_MAX_TRAILS = 60  # about this many vehicles of a large swarm have their path drawn, since more would hide the room
_TRAIL_POINTS = 200  # about this many on each path, which looks smooth at this size
_LOW_PERCENTILE = 30  # of all heights. It stands for the lowest altitude of the transit, without take-off and landing.
_FORMATION_GAP = 0.2  # m between two drawings of the formation
_MAX_FORMATIONS = 5  # drawings of the formation. More would clutter the picture.


def top_view(mission: Mission, times: Array, positions: Array, caption: str) -> str:
    """Return the SVG text. `positions` is [time, vehicle, 3]. Obstacles above or below the flight are drawn faintly."""
    low, high = np.array(mission.room.min[:2]), np.array(mission.room.max[:2])
    zoom = min((_WIDTH - 20) / (high - low)[0], _MAX_HEIGHT / (high - low)[1])
    width, height = (high - low) * zoom

    def on_page(points: Array) -> Array:
        return ((points[..., :2] - [low[0], high[1]]) * [zoom, -zoom] + 10).round(1)

    parts = [f'<rect x="10" y="10" width="{width:.1f}" height="{height:.1f}" fill="#f8fafc" stroke="#94a3b8"/>']
    lowest, highest = np.nanpercentile(positions[..., 2], [_LOW_PERCENTILE, 100])
    for solid in room_solids(mission)[OBSTACLES]:
        grown = solid[DISC] + solid[BALL]
        (left, bottom), (right, top) = on_page(np.clip([solid[LOW_XY] - grown, solid[HIGH_XY] + grown], low, high))
        passed = solid[BOTTOM] - solid[BALL] > highest or solid[TOP] + solid[BALL] < lowest  # overhead, or flown over
        parts.append(
            f'<rect x="{left}" y="{top}" width="{right - left:.1f}" height="{bottom - top:.1f}" '
            f'rx="{grown * zoom:.1f}" fill="#475569" opacity="{0.15 if passed else 1}"/>'
        )
    pixels = on_page(positions)
    for track in pixels[:: max(1, len(times) // _TRAIL_POINTS), :: max(1, positions.shape[1] // _MAX_TRAILS)].swapaxes(
        0, 1
    ):
        line = " ".join(f"{x},{y}" for x, y in track[np.isfinite(track).all(axis=1)])
        parts.append(f'<polyline points="{line}" fill="none" stroke="#cbd5e1"/>')
    radius = max(2.0, mission.safety.radius * zoom)
    for colour, sample in zip(_COLOURS, _shown_samples(positions), strict=False):
        seen = pixels[sample][np.isfinite(pixels[sample]).all(axis=1)]
        parts += [f'<circle cx="{x}" cy="{y}" r="{radius:.1f}" fill="{colour}"/>' for x, y in seen]
        if len(seen):
            x, y = seen[:, 0].mean(), max(24.0, seen[:, 1].min() - radius - 8)
            parts.append(
                f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="middle" fill="{colour}">{times[sample]:.0f} s</text>'
            )
    parts.append(f'<text x="10" y="{height + 32:.0f}" fill="#64748b">{escape(caption)}</text>')
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_WIDTH} {height + 42:.0f}" font-family="sans-serif" '
        f'font-size="14" role="img"><title>{escape(caption)}</title>\n' + "\n".join(parts) + "\n</svg>\n"
    )


def _shown_samples(positions: Array) -> list[int]:
    """Return samples that are evenly spaced along the path, as many as fit without the formations overlapping."""
    flat = np.nan_to_num(positions[..., :2])
    travelled = np.append(0, np.cumsum(np.linalg.norm(np.diff(flat.mean(axis=1), axis=0), axis=1)))
    count = int(np.clip(1 + travelled[-1] / (_FORMATION_GAP + np.ptp(flat, axis=1).max()), 2, _MAX_FORMATIONS))
    return np.minimum(
        np.searchsorted(travelled, np.linspace(0, 0.999 * travelled[-1], count)), len(travelled) - 1
    ).tolist()
