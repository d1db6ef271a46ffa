"""Draws each flight's room and vehicles from above, in characters. A character is twice as tall as it is wide."""

import functools
import math

from rich.text import Text

from groundstation.console.snapshot import FlightSnapshot
from groundstation.flight.flight_registry import Footprint
from swarmbus.layouts import DROPPED_OUT

CACHED_ROOMS = 16  # drawings of an empty room. Each flight needs one for as long as the window keeps its size.


def top_view(flights: list[FlightSnapshot], now: float, columns: int, rows: int) -> Text:
    """Return a drawing that fits the given size. Several flights are drawn one above another, each with a title."""
    if len(flights) == 1:
        return _draw_flight(flights[0], now, columns, rows)
    parts = []
    for number, flight in enumerate(flights, 1):
        parts.append(Text(f"{number} {flight.flight_info.mission}", "bold"))
        parts.append(_draw_flight(flight, now, columns, rows // len(flights) - 1))
    return Text("\n", no_wrap=True).join(parts)


def _draw_flight(flight: FlightSnapshot, now: float, columns: int, rows: int) -> Text:
    if min(columns, rows) < 2:
        return Text()
    room = flight.flight_info.room
    (left, bottom), (right, top) = room.low, room.high
    cell_width = max((right - left) / columns, (top - bottom) / rows / 2)  # m
    columns, rows = max(1, round((right - left) / cell_width)), max(1, round((top - bottom) / cell_width / 2))
    cells = [list(line) for line in _draw_room(room, tuple(flight.flight_info.obstacles), cell_width, columns, rows)]
    vehicle_styles = []
    for index, health in flight.health.items():
        if math.isfinite(health["pose_age"] + health["position"].sum()):
            column = min(max(int((health["position"][0] - left) / cell_width), 0), columns - 1)
            row = min(max(int((top - health["position"][1]) / cell_width / 2), 0), rows - 1)
            cells[row][column] = "●"
            in_trouble = flight.is_stale(index, now) or (health["mode"] in DROPPED_OUT and not flight.finished)
            vehicle_styles.append((row * (columns + 1) + column, "bold red" if in_trouble else "bold cyan"))
    text = Text("\n".join(map("".join, cells)), "grey50", no_wrap=True)
    for offset, style in vehicle_styles:
        text.stylize(style, offset, offset + 1)
    return text


@functools.lru_cache(CACHED_ROOMS)
def _draw_room(
    room: Footprint, obstacles: tuple[Footprint, ...], cell_width: float, columns: int, rows: int
) -> list[str]:
    def cell(column: int, row: int) -> str:
        x, y = room.low[0] + (column + 0.5) * cell_width, room.high[1] - (row + 0.5) * 2 * cell_width
        return "▓" if any(_covers(obstacle, x, y, cell_width / 2) for obstacle in obstacles) else "·"

    return ["".join(cell(column, row) for column in range(columns)) for row in range(rows)]


def _covers(shape: Footprint, x: float, y: float, slack: float) -> bool:
    """The slack keeps a wall visible when it is thinner than a character."""
    gap_x = max(shape.low[0] - x - slack, x - slack - shape.high[0], 0)
    gap_y = max(shape.low[1] - y - slack, y - slack - shape.high[1], 0)
    return math.hypot(gap_x, gap_y) <= shape.radius
