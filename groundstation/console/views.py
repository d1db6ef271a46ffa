"""What the console shows, as Rich text. Names are never read as markup."""

import math

from rich.text import Text

from groundstation.console.line import STALE, Snapshot
from groundstation.flight.flight_registry import Footprint
from swarmbus.events import Action, operator_text, worst_action
from swarmbus.layouts import DROPPED_OUT, Mode

_BAR = 10
_ALARM, _CAUTION, _CALM = "bold white on red", "bold black on yellow", "bold white on dark_green"


def banner(view: Snapshot) -> Text:
    if view.flight_info is None:
        return Text(" NO FLIGHT FOUND. Waiting for one; the keys do nothing yet.", _CAUTION)
    stale = [name for index, name in enumerate(view.flight_info.vehicles) if view.ages.get(index, math.inf) > STALE]
    if view.unconfirmed:
        return Text(f" STOP NOT CONFIRMED by {', '.join(view.unconfirmed)}. Repeating it.", _ALARM)
    if view.stopping:
        return Text(" STOPPED. Every vehicle has confirmed. To fly again, use --reset.", _ALARM)
    if view.finished:
        return Text(" The flight is over.", _CALM)
    if stale:
        who = "any vehicle" if len(stale) == len(view.flight_info.vehicles) else ", ".join(stale)
        return Text(f" STALE DATA: nothing heard from {who}. Trust your eyes; SPACE still sends a stop.", _ALARM)
    if view.lost_radios:
        return Text(
            f" {', '.join(view.lost_radios).upper()} UNPLUGGED: no stop reaches its vehicles. Plug it in.", _ALARM
        )
    weak = _weak_links(view)
    if view.state is None:
        return Text(f" {view.flight_info.mission}: on the ground, before take-off.{weak}", _CAUTION if weak else _CALM)
    if view.state_age > STALE:
        return Text(" CONDUCTOR SILENT: the swarm brakes and lands by itself. SPACE still stops it.", _ALARM)
    state = view.state
    as_planned = "flying" if state.t >= 0 else "MOTORS ON: roll call"
    doing = {"note": as_planned, "slow": f"slowed to {state.rate:.0%}", "hold": "HOLDING"}.get(
        state.action, "landing" if state.goal_status and state.goal_status.finishing else "ABORTING: landing"
    )
    sending = f"  (sending {view.pending})" if view.pending else ""
    where = f"{state.progress:.0%} of the way"
    if state.goal_status:
        where = "waiting for a goal" if state.goal_status.arrived and state.action == "note" else "goals come in flight"
    line = f" {view.flight_info.mission}: {doing}   t = {state.t:.1f} s   {where}{sending}{weak}"
    return Text(line, _CALM if state.action == "note" and not weak else _CAUTION)


def _weak_links(view: Snapshot) -> str:
    weak: dict[str, list[str]] = {}
    for name, link in view.links.items():
        if link.weak:
            weak.setdefault(link.radio, []).append(name)
    return "".join(f"   WEAK on {radio}: {', '.join(names)}" for radio, names in weak.items())


def _age(seconds: float) -> str:
    return (
        "   never"
        if not math.isfinite(seconds)
        else f"{1e3 * max(seconds, 0):5.0f} ms"
        if seconds < 10
        else f"{seconds:6.0f} s"
    )


def vehicle_rows(view: Snapshot) -> Text:
    if view.flight_info is None:
        return Text()
    width = min(16, max(7, *map(len, view.flight_info.vehicles)))
    text, bar_title = Text(no_wrap=True), f"deviation / δ {100 * view.flight_info.delta:g} cm"
    text.append(
        f"{'vehicle':{width}} {'state':10} {bar_title:19} battery     link    mocap"
        + "  lost radio" * bool(view.links),
        "bold",
    )
    for index, name in enumerate(view.flight_info.vehicles):
        text.append(f"\n{name[:width]:{width}} ")
        if (row := view.health.get(index)) is None or (view.ages[index] > STALE and not view.finished):
            text.append("no data" if row is None else f"STALE for {view.ages[index]:.0f} s", "bold red")
            continue
        action, share = worst_action(int(row["flags"])), row["deviation"] / view.flight_info.delta
        state = "STOPPING" if name in view.unconfirmed else Mode(min(int(row["mode"]), max(Mode))).name.lower()
        text.append(f"{state:10} ", "bold red" if action >= Action.LAND else "yellow" if action > Action.NOTE else "")
        filled = math.ceil(_BAR * share) if share < 1 else _BAR
        text.append(
            "█" * filled + "░" * (_BAR - filled), "green" if share < 0.6 else "yellow" if share < 0.85 else "red"
        )
        text.append(
            f" {100 * row['deviation']:5.1f} cm  {row['battery']:4.2f} V {_age(row['link_age'])} "
            f"{_age(row['pose_age'])}"
        )
        if link := view.links.get(name):
            text.append(f"  {link.loss:4.0%} {link.radio.removeprefix('radio ')[:10]}", "bold red" if link.weak else "")
    return text


def _covers(shape: Footprint, x: float, y: float, slack: tuple[float, float]) -> bool:
    beside = max(shape.low[0] - x - slack[0], x - slack[0] - shape.high[0], 0)
    return math.hypot(beside, max(shape.low[1] - y - slack[1], y - slack[1] - shape.high[1], 0)) <= shape.radius


class TopView:
    """A character is twice as tall as wide. The room is drawn once for each size."""

    def __init__(self) -> None:
        self._drawn_for: object = None
        self._room: list[str] = []

    def render(self, view: Snapshot, columns: int, rows: int) -> Text:
        if view.flight_info is None or min(columns, rows) < 2:
            return Text()
        flight_info = view.flight_info
        (left, bottom), (right, top) = flight_info.room.low, flight_info.room.high
        step = max((right - left) / columns, (top - bottom) / rows / 2)
        columns, rows = max(1, round((right - left) / step)), max(1, round((top - bottom) / step / 2))
        if self._drawn_for != (flight_info.flight, columns, rows):
            self._drawn_for, slack = (flight_info.flight, columns, rows), (step / 2, step / 2)
            spots = [
                [(left + (c + 0.5) * step, top - (r + 0.5) * 2 * step) for c in range(columns)] for r in range(rows)
            ]
            self._room = [
                "".join("▓" if any(_covers(o, *spot, slack) for o in flight_info.obstacles) else "·" for spot in row)
                for row in spots
            ]
        cells, nominal_positions = [list(row) for row in self._room], []
        for index, row in view.health.items():
            if math.isfinite(row["pose_age"] + row["position"].sum()):
                c = min(max(int((row["position"][0] - left) / step), 0), columns - 1)
                r = min(max(int((top - row["position"][1]) / step / 2), 0), rows - 1)
                unwell = view.ages[index] > STALE or row["mode"] in DROPPED_OUT
                cells[r][c] = "●"
                nominal_positions.append(
                    (r * (columns + 1) + c, "bold red" if unwell and not view.finished else "bold cyan")
                )
        text = Text("\n".join(map("".join, cells)), "grey50", no_wrap=True)
        for offset, style in nominal_positions:
            text.stylize(style, offset, offset + 1)
        return text


def event_list(view: Snapshot, rows: int) -> Text:
    """Newest first; but what ended the flight is not pushed off the screen by chatter."""
    kept = sorted(view.events, key=lambda event: (event.action in ("note", "slow"), -event.t))[: max(rows, 1)]
    lines = [
        Text(
            f"{event.t:6.1f} s  {event.action:7} {event.subject}: {operator_text(event.code) or event.code}",
            "" if event.action == "note" else "yellow" if event.action in ("slow", "hold") else "bold red",
        )
        for event in sorted(kept, key=lambda event: -event.t)
    ]
    return Text("\n", no_wrap=True).join(lines) if lines else Text("No events.", "dim")
