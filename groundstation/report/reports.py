"""Assembles the HTML report of a flight, and the HTML preview of a plan."""

from pathlib import Path
from typing import Any

import numpy as np

from groundstation.flight.session.link_statistics import weak_links
from groundstation.log.reader import FlightLog
from groundstation.log.tracks import least_separations
from groundstation.mission.mission import Mission, listed
from groundstation.planning.plan import Plan
from groundstation.report import figures
from groundstation.report.page import HtmlPage, chart, line
from groundstation.report.picture import top_view
from swarmbus.arrays import Array
from swarmbus.events import operator_text
from swarmbus.layouts import IN_FORMATION, Phase, among
from swarmbus.messages import Event

# These limits keep a page small enough for a browser, whatever the size and the length of the flight.
MAX_EVENTS = 500  # rows in the table of events, and in the table of goals
MAX_TRACEBACKS = 20  # different tracebacks that are shown in full
MAX_CHART_RATE = 50.0  # Hz
MAX_CHART_TIMES = 2000  # samples of one line, which is more than a chart has pixels across
MAX_CHART_VALUES = 400_000  # samples of all vehicles together
MAX_REPLAY_FRAMES = 400  # about this many, for the 3-D replay
MAX_REPLAY_POINTS = 60_000  # positions of all vehicles in all those frames
PLAN_SAMPLES = 400  # along a plan, for its picture and its preview
_KINDS = {"simulated": "Simulated", "bench": "On the bench, with virtual vehicles", "flown": "Flown"}


def certificate_rows(certificate: dict[str, Any]) -> list[tuple[str, ...]]:
    """Return a row for each certified quantity: its name, worst value, limit, margin, and where the worst is."""
    return [
        (
            name.replace("_", " "),
            f"{f['value']:.3f} {f['unit']}",
            f"{f['limit']:.3f}",
            f"{f['margin']:z.3f}",
            f"{f['where']}, t = {f['t']:.1f} s",
        )
        for name, f in certificate.items()
        if isinstance(f, dict)
    ]


def _replay(page: HtmlPage, mission: Mission, certified: dict[str, Any], t: Array, positions: Array) -> None:
    stride = max(1, len(t) // min(MAX_REPLAY_FRAMES, MAX_REPLAY_POINTS // positions.shape[1]))
    scene = figures.scene(mission, certified["leaders"], positions[::stride])
    page.replay("Replay (leaders in red)", scene, t[::stride], positions[::stride])


def _plan_sections(page: HtmlPage, mission: Mission, certified: dict[str, Any], t: Array, references: Array) -> None:
    if certified["dimension"] and len(t):
        page.chart(
            "Eigenvalues of the deformation, in transit",
            figures.eigenvalues(mission, certified["dimension"], t, references),
        )
    page.chart("Communication graph", figures.graph(mission, certified["leaders"], certified["topology"]))
    page.table(
        "Certificate" if mission.goals else "Certificate of the take-off",
        ("Quantity", "Worst", "Limit", "Margin", "Where"),
        certificate_rows(certified["certificate"]),
    )
    page.listing("Mission", mission.text)


def plan_picture(plan: Plan) -> str:
    """Return the plan's transit from above, as SVG."""
    t = plan.nominal_path[0].transit_start + plan.transit.spread(PLAN_SAMPLES, 0.0, plan.transit.duration)
    caption = f"{Path(plan.mission.source).stem}: {len(plan.mission.vehicles)} vehicles, as planned, from above"
    return top_view(plan.mission, t, plan.positions(t), caption)


def write_preview(plan: Plan, path: Path) -> None:
    """Write the HTML page of a plan that has not been flown."""
    mission, certified, t = (
        plan.mission,
        plan.summary(),
        plan.nominal_path[0].curve.spread(PLAN_SAMPLES, 0.0, plan.duration),
    )
    positions, in_transit = plan.positions(t), plan.phases(t) == Phase.TRANSIT
    page = HtmlPage(
        f"Plan: {Path(mission.source).stem}",
        f"Certified: safe at every instant while each vehicle stays within δ = {mission.safety.delta:g} m. Not flown.",
        good=True,
        figures={
            "vehicles": str(len(mission.vehicles)),
            "duration": f"{plan.duration:.1f} s",
            "mean travel": f"{plan.travel_distance:.2f} m",
        },
    )
    _replay(page, mission, certified, t, positions)
    page.markup("From above", plan_picture(plan))
    _plan_sections(page, mission, certified, t[in_transit], positions[in_transit])
    page.write(path)


def _verdict(log: FlightLog) -> tuple[str, bool]:
    """Return the sentences at the top of a report, and whether the flight went well."""
    summary, delta = log.summary, log.mission.safety.delta
    within = summary["max_deviation"] <= delta
    cause = next((event for event in log.events if event.action not in ("note", "slow", "hold")), None)
    text = f"{summary['outcome'].capitalize()}"
    text += (
        f" at {cause.t:.1f} s ({cause.vehicle or 'swarm'}: {operator_text(cause.code) or cause.code})" if cause else ""
    )
    no_dropouts = not any(
        event.action in ("descend", "cut", "stop") or event.code == "node_silent" for event in log.events
    )
    kept = "Every vehicle stayed within" if no_dropouts else "While they were in the formation, all stayed within"
    text += f". {kept if within else 'A vehicle went beyond'} δ = {100 * delta:g} cm"
    text += f", with {summary['collisions'] or 'no'} collision{'' if summary['collisions'] in (0, 1) else 's'}."
    text += "".join(f" Weak link through {radio}: {listed(names)}." for radio, names in weak_links(summary).items())
    text += f" {_KINDS.get(log.header['kind'], log.header['kind'])}."
    return text, summary["outcome"] == "completed" and within and not summary["collisions"]


def _link_tables(page: HtmlPage, summary: dict[str, Any]) -> None:
    if not (links := summary.get("links")):
        return
    page.table(
        "Radios",
        ("Radio", "Kind", "Packets a second", "Failed transfers", ""),
        [
            (name, r["model"], str(r["capacity"] or "–"), str(r["usb_errors"]), "UNPLUGGED" * r["unplugged"])
            for name, r in summary["radios"].items()
        ],
    )
    page.table(
        "Links",
        ("Vehicle", "Radio", "Delay", "Unacknowledged", "At worst", "Longest silence", ""),
        [
            (
                name,
                link["radio"],
                "–" if link["delay"] is None else f"{1e3 * link['delay']:.0f} ms",
                f"{link['loss']:.1%}",
                f"{link['worst_loss']:.0%}",
                f"{link['longest_silence']:.2f} s",
                "WEAK" * link["weak"],
            )
            for name, link in sorted(links.items(), key=lambda item: (not item[1]["weak"], item[1]["radio"]))
        ],
    )


def _goal_row(goal: dict[str, Any]) -> tuple[str, str, str]:
    keys = (
        f"{key}: {np.round(value, 2).tolist()}" for key, value in goal.items() if key not in ("t", "taken", "reason")
    )
    return f"{goal['t']:.2f}", ", ".join(keys), "Certified and taken" if goal["taken"] else goal["reason"]


def _event_sections(page: HtmlPage, all_events: list[Event]) -> None:
    """Add the table of events and their tracebacks. If there are too many, notes and slowdowns are left out first."""
    events = sorted(all_events, key=lambda e: e.action in ("note", "slow") and not e.traceback)[:MAX_EVENTS]
    page.table(
        "Events" if len(events) == len(all_events) else f"Events ({len(events)} of {len(all_events)})",
        ("t (s)", "Vehicle", "Event", "Action", ""),
        [(f"{e.t:.2f}", e.subject, e.code, e.action, operator_text(e.code)) for e in sorted(events, key=lambda e: e.t)],
    )
    by_traceback: dict[str, list[Event]] = {}  # a node that fails reports the same error for each of its vehicles
    for event in all_events:
        if event.traceback:
            by_traceback.setdefault(event.traceback, []).append(event)
    for traceback, same in list(by_traceback.items())[:MAX_TRACEBACKS]:
        subjects = listed(list(dict.fromkeys(event.subject for event in same)))
        page.listing(f"Traceback of {same[0].code} at {same[0].t:.2f} s ({subjects})", traceback, unfolded=True)


def write_report(log: FlightLog, path: Path) -> None:
    """Write the HTML page of a flight."""
    mission, summary, control, certified = log.mission, log.summary, log.header["control"], log.header["certified"]
    first, last = log.tracks.first_thrust, log.tracks.duration
    sample_count = min(MAX_CHART_TIMES, MAX_CHART_VALUES / len(mission.vehicles))
    samples = log.tracks.sampled(min(MAX_CHART_RATE, sample_count / max(last - first, 1)), first)
    t, rows, names = samples.t, samples.rows, mission.names
    verdict, good = _verdict(log)
    headline = {
        "vehicles": str(len(names)),
        "duration": f"{summary['duration']:.1f} s",
        "worst deviation": f"{100 * summary['max_deviation']:.1f} cm",
        "mean deviation": f"{100 * summary['mean_deviation']:.1f} cm",
        "least separation": "–" if summary["min_separation"] is None else f"{summary['min_separation']:.2f} m",
        f"output, at {control['rate']:g} Hz": control["output"],
    }
    page = HtmlPage(f"Flight: {Path(mission.source).stem}", verdict, good=good, figures=headline)
    _replay(page, mission, certified, t, samples.positions)
    _event_sections(page, log.events)
    if "goals" in summary:
        page.table("Goals given in flight", ("t (s)", "Goal", ""), map(_goal_row, summary["goals"][:MAX_EVENTS]))

    flying = samples.known & among(rows["mode"], IN_FORMATION)
    deviations = np.where(flying, 100 * np.linalg.norm(samples.positions - samples.references, axis=2), np.nan)
    limit = figures.limit_line(t, 100 * mission.safety.delta, "δ")
    page.chart(
        "Deviation from the reference", chart([*figures.per_vehicle(t, deviations, names), limit], "t (s)", "cm")
    )
    if len(names) > 1:
        nearest = [
            line(t, least_separations(samples), "nearest pair"),
            figures.limit_line(t, 2 * mission.safety.radius, "contact"),
        ]
        page.chart("Least separation", chart(nearest, "t (s)", "m, between centres", yaxis={"rangemode": "tozero"}))
    page.chart("Thrust", chart(figures.per_vehicle(t, rows["thrust"], names), "t (s)", "N"))
    angles, volts = np.degrees(log.tracks.angles(samples)), log.tracks.volts(t)
    for axis, title in enumerate(("Roll", "Pitch")):
        page.chart(title, chart(figures.per_vehicle(t, angles[..., axis], names), "t (s)", "degrees, measured"))
    if np.isfinite(volts).any():
        page.chart("Battery", chart(figures.per_vehicle(t, volts, names), "t (s)", "V"))
    _link_tables(page, summary)
    in_transit = (flying & np.isin(rows["phase"], (Phase.TRANSIT, Phase.BRAKE))).all(axis=1)
    _plan_sections(page, mission, certified, t[in_transit], samples.references[in_transit])
    page.write(path)
