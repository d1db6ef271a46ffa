"""The room from above as SVG, with the formation drawn at moments along its way."""

from html import escape

import numpy as np

from groundstation.mission.mission import Mission
from groundstation.planning.geometry.solids import BALL, BOTTOM, DISC, HIGH_XY, LOW_XY, OBSTACLES, TOP, room_solids
from swarmbus.arrays import Array

_COLOURS = ("#2563eb", "#0891b2", "#059669", "#ca8a04", "#ea580c", "#db2777", "#7c3aed")
_WIDTH = 960


def top_view(mission: Mission, times: Array, positions: Array, caption: str) -> str:
    """`positions` is [time, vehicle, 3]."""
    low, high = np.array(mission.room.min[:2]), np.array(mission.room.max[:2])
    zoom = min((_WIDTH - 20) / (high - low)[0], 560 / (high - low)[1])
    width, height = (high - low) * zoom

    def on_page(points: Array) -> Array:
        return ((points[..., :2] - [low[0], high[1]]) * [zoom, -zoom] + 10).round(1)

    parts = [f'<rect x="10" y="10" width="{width:.1f}" height="{height:.1f}" fill="#f8fafc" stroke="#94a3b8"/>']
    lowest, highest = np.nanpercentile(positions[..., 2], [30, 100])
    for solid in room_solids(mission)[OBSTACLES]:
        grown = solid[DISC] + solid[BALL]
        (left, bottom), (right, top) = on_page(np.clip([solid[LOW_XY] - grown, solid[HIGH_XY] + grown], low, high))
        passed = solid[BOTTOM] - solid[BALL] > highest or solid[TOP] + solid[BALL] < lowest  # overhead, or flown over
        parts.append(
            f'<rect x="{left}" y="{top}" width="{right - left:.1f}" height="{bottom - top:.1f}" '
            f'rx="{grown * zoom:.1f}" fill="#475569" opacity="{0.15 if passed else 1}"/>'
        )
    pixels = on_page(positions)
    for track in pixels[:: max(1, len(times) // 200), :: max(1, positions.shape[1] // 60)].swapaxes(0, 1):
        line = " ".join(f"{x},{y}" for x, y in track[np.isfinite(track).all(axis=1)])
        parts.append(f'<polyline points="{line}" fill="none" stroke="#cbd5e1"/>')
    radius = max(2.0, mission.safety.radius * zoom)
    for colour, moment in zip(_COLOURS, _moments(positions), strict=False):
        seen = pixels[moment][np.isfinite(pixels[moment]).all(axis=1)]
        parts += [f'<circle cx="{x}" cy="{y}" r="{radius:.1f}" fill="{colour}"/>' for x, y in seen]
        if len(seen):
            x, y = seen[:, 0].mean(), max(24.0, seen[:, 1].min() - radius - 8)
            parts.append(
                f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="middle" fill="{colour}">{times[moment]:.0f} s</text>'
            )
    parts.append(f'<text x="10" y="{height + 32:.0f}" fill="#64748b">{escape(caption)}</text>')
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_WIDTH} {height + 42:.0f}" font-family="sans-serif" '
        f'font-size="14" role="img"><title>{escape(caption)}</title>\n' + "\n".join(parts) + "\n</svg>\n"
    )


def _moments(positions: Array) -> list[int]:
    """Evenly along the way, as many as fit without overlapping."""
    flat = np.nan_to_num(positions[..., :2])
    gone = np.append(0, np.cumsum(np.linalg.norm(np.diff(flat.mean(axis=1), axis=0), axis=1)))
    count = int(np.clip(1 + gone[-1] / (0.2 + np.ptp(flat, axis=1).max()), 2, 5))
    return np.minimum(np.searchsorted(gone, np.linspace(0, 0.999 * gone[-1], count)), len(gone) - 1).tolist()
