"""Turns a snapshot into what the console shows, as Rich text. Names and tracebacks are never read as markup.

With several flights, each gets a number. The banner has a line for each, and "2:cf1" is vehicle cf1 of flight 2.
"""

import math

from rich.text import Text

from groundstation.console.snapshot import ConsoleSnapshot, FlightSnapshot
from swarmbus.events import Action, operator_text, worst_action
from swarmbus.layouts import Mode
from swarmbus.messages import Event

BAR_WIDTH = 10  # characters, so that each stands for a tenth of δ
YELLOW_SHARE = 0.6  # of δ. This is about where the watchdog slows the swarm.
RED_SHARE = 0.85  # of δ. The bar turns red shortly before the bound is reached.
MIN_NAME_WIDTH = len("vehicle")  # characters
MAX_NAME_WIDTH = 16  # characters. Longer names would push the other columns off the screen.
MAX_LISTED = 8  # vehicles that one line of the banner names, so that it leaves room for the other flights

ALARM = "bold white on red"
CAUTION = "bold black on yellow"
CALM = "bold white on dark_green"


def banner(snapshot: ConsoleSnapshot, now: float) -> Text:
    """Return the lines at the top of the screen, the most urgent first."""
    flights, lines = snapshot.flights, []
    if not flights and snapshot.stop_in_force:
        lines.append(Text(" NO FLIGHT TO STOP. A flight that starts in the next seconds is stopped too.", ALARM))
    elif not flights:
        lines.append(Text(" NO FLIGHT FOUND. Waiting for one.", CAUTION))
    elif len(flights) == 1:
        lines.append(_only_flight_line(snapshot, now))
    else:
        lines.append(_all_flights_line(snapshot))
        for number, flight in enumerate(flights, 1):
            words, style = _describe_flight(flight, now)
            lines.append(Text(f" {number} {flight.flight_info.mission}: {words}", style))
    if snapshot.traceback:
        lines.insert(0, error_banner(snapshot.traceback))
    return Text("\n").join(lines)


def error_banner(traceback: str) -> Text:
    """Return the lines that report an error in the console's own code."""
    return Text(
        f" CONSOLE ERROR. SPACE still stops all motors. T shows the traceback.\n {_last_line(traceback)}", ALARM
    )


def _last_line(traceback: str) -> str:
    return printable(traceback.strip().rpartition("\n")[2])


def printable(text: str) -> str:
    """Replace the control characters that a terminal would obey. Line breaks stay."""
    return "".join(character if character.isprintable() or character == "\n" else "?" for character in text)


def _stop_confirmed_line(snapshot: ConsoleSnapshot, who: str) -> Text:
    if snapshot.searching:
        return Text(" STOPPING. Looking for any other flight.", ALARM)
    advice = "New flights stop too." if snapshot.stop_in_force else "Fly again with --reset."
    return Text(f" STOPPED. {who} has confirmed. {advice}", ALARM)


def _only_flight_line(snapshot: ConsoleSnapshot, now: float) -> Text:
    (flight,) = snapshot.flights
    if flight.stopping and not flight.unconfirmed:
        return _stop_confirmed_line(snapshot, "Every vehicle")
    words, style = _describe_flight(flight, now)
    return Text(f" {words}" if style == ALARM else f" {flight.flight_info.mission}: {words}", style)


def _all_flights_line(snapshot: ConsoleSnapshot) -> Text:
    flights = snapshot.flights
    if unconfirmed := sum(len(flight.unconfirmed) for flight in flights):
        return Text(f" STOP NOT CONFIRMED by {unconfirmed} of the vehicles of {len(flights)} flights.", ALARM)
    if all(flight.stopping for flight in flights):
        return _stop_confirmed_line(snapshot, "Every vehicle of every flight")
    if any(flight.stopping for flight in flights) and all(flight.stopping or flight.finished for flight in flights):
        return _stop_confirmed_line(snapshot, "Every flight that was not over")
    return Text(f" {len(flights)} FLIGHTS. SPACE stops them all. H, R and L act on them all.", CAUTION)


def _some_of(names: list[str]) -> str:
    more = f" and {len(names) - MAX_LISTED} more" if len(names) > MAX_LISTED else ""
    return ", ".join(names[:MAX_LISTED]) + more


def _describe_flight(flight: FlightSnapshot, now: float) -> tuple[str, str]:
    """Return the most important thing to say about a flight, and the style to say it in."""
    names = flight.flight_info.vehicles
    if flight.unreachable:
        return f"NO STOP CAN REACH THIS FLIGHT. {flight.unreachable}", ALARM
    if flight.unconfirmed:
        outlook = "Its nodes are gone; keep clear." if flight.disconnected else "Repeating it."
        return f"STOP NOT CONFIRMED by {_some_of(flight.unconfirmed)}. {outlook}", ALARM
    if flight.stopping:
        return "stopped, and its vehicles have confirmed.", ALARM
    if flight.finished:
        return "the flight is over.", CALM
    if flight.disconnected:
        return "FLIGHT LOST: its nodes ended without a report. Watch the vehicles.", ALARM
    if not flight.status_times:
        return "NO DATA YET: its nodes are starting, or do not answer. SPACE sends a stop.", ALARM
    if stale := [name for index, name in enumerate(names) if flight.is_stale(index, now)]:
        who = "any vehicle" if len(stale) == len(names) else _some_of(stale)
        return f"STALE DATA: no status from {who}. Watch the vehicles; SPACE still sends a stop.", ALARM
    if flight.lost_radios:
        return f"{', '.join(flight.lost_radios).upper()} UNPLUGGED: no stop reaches its vehicles. Plug it in.", ALARM

    weak, state = _weak_links(flight), flight.state
    sending = f"  (sending {flight.pending})" if flight.pending else ""
    if state is None:
        when = "waiting for its next flight" if flight.between_flights else "before take-off"
        return f"on the ground, {when}.{sending}{weak}", CAUTION if weak else CALM
    if flight.conductor_is_silent(now):
        return "CONDUCTOR SILENT: the swarm brakes and lands by itself. SPACE still stops it.", ALARM
    goals = state.goal_status
    is_finishing = bool(goals and goals.finishing) and not state.aborted
    countdown = "MOTORS ON: taking off" if flight.identity_known else "MOTORS ON: identity check"
    activity = {
        "note": "flying" if state.t >= 0 else countdown,
        "slow": f"slowed to {state.rate:.0%}",
        "hold": "HOLDING THE LANDING" if state.aborted else "HOLDING",
    }.get(state.action, "landing" if is_finishing else "ABORTING: landing")
    if state.aborted or is_finishing:
        progress = ""
    elif goals:
        progress = "   waiting for a goal" if goals.arrived and state.action == "note" else "   goals come in flight"
    else:
        progress = f"   {state.progress:.0%} of the way"
    style = CALM if state.action == "note" and not weak else CAUTION
    return f"{activity}   t = {state.t:.1f} s{progress}{sending}{weak}", style


def _weak_links(flight: FlightSnapshot) -> str:
    by_radio: dict[str, list[str]] = {}
    for name, link in flight.links.items():
        if link.weak:
            by_radio.setdefault(link.radio, []).append(name)
    return "".join(f"   WEAK on {radio}: {', '.join(names)}" for radio, names in by_radio.items())


def _format_age(seconds: float) -> str:
    if not math.isfinite(seconds):
        return "   never"
    return f"{1e3 * max(seconds, 0):5.0f} ms" if seconds < 10 else f"{seconds:6.0f} s"


def _with_prefixes(flights: list[FlightSnapshot]) -> list[tuple[str, FlightSnapshot]]:
    return [(f"{number}:" if len(flights) > 1 else "", flight) for number, flight in enumerate(flights, 1)]


def vehicle_rows(flights: list[FlightSnapshot], now: float) -> Text:
    """Return the table with a row for each vehicle of each flight."""
    if not flights:
        return Text()
    prefixed = _with_prefixes(flights)
    longest = max(len(prefix + name) for prefix, flight in prefixed for name in flight.flight_info.vehicles)
    width = min(MAX_NAME_WIDTH, max(MIN_NAME_WIDTH, longest))
    deltas = {flight.flight_info.delta for flight in flights}
    bar_title = f"deviation / δ {100 * min(deltas):g} cm" if len(deltas) == 1 else "deviation / own δ"
    radio_titles = "  lost radio" if any(flight.links for flight in flights) else ""
    text = Text(no_wrap=True)
    text.append(f"{'vehicle':{width}} {'state':10} {bar_title:19} battery     link    mocap{radio_titles}", "bold")
    for prefix, flight in prefixed:
        for index, name in enumerate(flight.flight_info.vehicles):
            text.append(f"\n{(prefix + name)[:width]:{width}} ")
            text.append_text(_vehicle_cells(flight, index, now))
    return text


def _vehicle_cells(flight: FlightSnapshot, index: int, now: float) -> Text:
    name, row, text = flight.flight_info.vehicles[index], flight.health.get(index), Text()
    if row is None:
        return text.append("no data", "bold red")
    if flight.is_stale(index, now):
        return text.append(f"STALE for {flight.status_age(index, now):.0f} s", "bold red")
    action, share = worst_action(int(row["flags"])), row["deviation"] / flight.flight_info.delta
    mode = "STOPPING" if name in flight.unconfirmed else Mode(min(int(row["mode"]), max(Mode))).name.lower()
    text.append(f"{mode:10} ", "bold red" if action >= Action.LAND else "yellow" if action > Action.NOTE else "")
    filled = math.ceil(BAR_WIDTH * share) if share < 1 else BAR_WIDTH
    colour = "green" if share < YELLOW_SHARE else "yellow" if share < RED_SHARE else "red"
    text.append("█" * filled + "░" * (BAR_WIDTH - filled), colour)
    battery = f"{row['battery']:4.2f} V" if math.isfinite(row["battery"]) else "   ? V"
    text.append(f" {100 * row['deviation']:5.1f} cm  {battery} ")
    text.append(f"{_format_age(row['link_age'])} {_format_age(row['pose_age'])}")
    if link := flight.links.get(name):
        text.append(f"  {link.loss:4.0%} {link.radio.removeprefix('radio ')[:10]}", "bold red" if link.weak else "")
    return text


def event_list(flights: list[FlightSnapshot], rows: int) -> Text:
    """Return at most `rows` events. The flights share the rows equally, and each lists its newest event first.

    Notes and slowdowns are left out first, so that they cannot push the cause of a landing off the screen.
    """
    ranked = []
    for position, (prefix, flight) in enumerate(_with_prefixes(flights)):
        by_importance = sorted(flight.events, key=lambda event: (_is_minor(event), -event.t))
        ranked += [(_is_minor(event), rank, position, prefix, event) for rank, event in enumerate(by_importance)]
    kept = sorted(ranked, key=lambda entry: entry[:3])[: max(rows, 1)]
    lines = [
        _event_line(prefix, event) for *_, prefix, event in sorted(kept, key=lambda entry: (entry[2], -entry[4].t))
    ]
    return Text("\n", no_wrap=True).join(lines) if lines else Text("No events.", "dim")


def _is_minor(event: Event) -> bool:
    return event.action in ("note", "slow") and not event.traceback


def _event_line(prefix: str, event: Event) -> Text:
    words = operator_text(event.code) or event.code
    if event.traceback:  # the error itself comes first, because a narrow screen cuts the line short
        words = f"{_last_line(event.traceback)} ({words})"
    style = "" if event.action == "note" else "yellow" if event.action in ("slow", "hold") else "bold red"
    return Text(f"{event.t:6.1f} s  {event.action:7} {prefix}{event.subject}: {words}", style)
