"""Every check on every vehicle, from what the links report and a second of poses. Any failure refuses arming."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.spatial.transform import Rotation

from firmware_params.parameters import parameter_set
from groundstation.flight.radios import LEAST_RATE, Budget, shared_channels
from groundstation.mission.mission import Mission, Vehicle, listed
from groundstation.mocap.frames import from_y_up, to_y_up
from onboard.links.packets import FULL_STATE_RANGE, MANUAL_PROTOCOL, OLDEST_PROTOCOL
from swarmbus.arrays import Array
from swarmbus.messages import LinkReport

MARK_TOLERANCE = 0.15  # m
STILLNESS = 0.01  # m of scatter
LEVEL_TOLERANCE = 6.0  # degrees
HEADING_TOLERANCE = 20.0
LEAST_SEEN = 0.9  # of the frames
LEAST_MOCAP_RATE = 45.0  # Hz
LONGEST_GAP = 0.25  # s between frames
RESTING_WARNING, RESTING_CRITICAL = 3.8, 3.7  # V, unless the fleet file has its own

CHECKS = (
    "link",
    "firmware",
    "parameters",
    "battery",
    "tracked",
    "mark",
    "level",
    "heading",
    "axes",
    "names",
    "mocap",
    "radio",
)


@dataclass(frozen=True)
class Cell:
    verdict: Literal["ok", "warn", "fail", "skip"]
    value: str = ""
    advice: str = ""


_SKIPPED, _OK = Cell("skip"), Cell("ok")


@dataclass(frozen=True)
class Evidence:
    links: dict[str, LinkReport]
    stamps: Array
    poses: Array  # [frame, vehicle, 7]
    bodies: list[str]
    mocap_error: str = ""


@dataclass(frozen=True)
class Preflight:
    cells: dict[str, dict[str, Cell]]  # by vehicle, then by check
    stands: Array
    budget_lines: list[str]

    @property
    def passed(self) -> bool:
        return not self.advice("fail")

    def advice(self, verdict: str) -> list[str]:
        """One line for each distinct problem, with the vehicles that have it."""
        sufferers: dict[tuple[str, str], list[str]] = {}
        for name, cells in self.cells.items():
            for check, cell in cells.items():
                if cell.verdict == verdict:
                    sufferers.setdefault((check, cell.advice), []).append(name)
        return [f"{listed(names)}: {check}: {advice}." for (check, advice), names in sufferers.items()]

    def summary(self) -> dict[str, Any]:
        checks = {name: {check: vars(cell) for check, cell in cells.items()} for name, cells in self.cells.items()}
        return {"passed": self.passed, "checks": checks, "failures": self.advice("fail"), "radios": self.budget_lines}


def run_preflight(mission: Mission, budget: Budget, evidence: Evidence) -> Preflight:
    needs_attitude = mission.control.output != "full_state" or mission.control.send_orientation
    columns = slice(0, 7 if needs_attitude else 3)
    seen = [poses[np.isfinite(poses[:, columns]).all(axis=1)] for poses in evidence.poses.swapaxes(0, 1)]
    stands = np.array([np.median(own[:, :3], axis=0) if len(own) else np.full(3, math.nan) for own in seen])
    axes, mocap = _axes(mission, stands), _mocap(evidence)
    cells = {}
    for index, (vehicle, own) in enumerate(zip(mission.vehicles, seen, strict=True)):
        link = evidence.links.get(vehicle.name, LinkReport(error="its node did not answer"))
        row = dict.fromkeys(CHECKS, _SKIPPED) | {"link": _link(vehicle, link), "mocap": mocap}
        row["radio"] = _radio(mission, budget, index)
        if link.connected and mission.control.output != "wrench":
            row |= {"firmware": _firmware(link), "parameters": _parameters(mission, vehicle, link)}
        if link.connected and row["firmware"].verdict != "fail":
            row["battery"] = _battery(vehicle, link)
        row["tracked"] = _tracked(mission, vehicle, own, evidence)
        if len(own):
            row |= {"mark": _mark(vehicle, stands[index]), "names": _names(mission, index, stands[index]), "axes": axes}
            row |= _attitude(vehicle, own, link) if needs_attitude else {}
        cells[vehicle.name] = row
    lines = [
        f"{radio.name}: {len(radio.vehicles)} vehicles at {budget.rate:g} Hz need {budget.needed(radio):.0f} "
        f"of the {radio.capacity:.0f} packets/s that it carries"
        for radio in budget.radios
    ]
    return Preflight(cells, stands, lines)


def _link(vehicle: Vehicle, link: LinkReport) -> Cell:
    if not link.connected:
        problem = link.error or "it was still connecting at the deadline"
        return Cell("fail", "none", f"{problem}. Switch it on and check its uri, or fly --without {vehicle.name}")
    if link.locked:
        return Cell("fail", "locked", "a stop has locked its motors. With everyone clear of it, add --reset")
    return Cell("ok", f"{1e3 * link.delay:.0f} ms") if math.isfinite(link.delay) else _OK


def _firmware(link: LinkReport) -> Cell:
    if link.protocol < OLDEST_PROTOCOL:
        advice = (
            f"it speaks protocol {link.protocol}, and {OLDEST_PROTOCOL} is the oldest known. Flash 2023.11 or later"
        )
        return Cell("fail", str(link.protocol), advice)
    return Cell("ok", f"{link.protocol}{' RPYT' if link.protocol < MANUAL_PROTOCOL else ''}")


def _parameters(mission: Mission, vehicle: Vehicle, link: LinkReport) -> Cell:
    if link.parameter_errors:
        return Cell("fail", "", f"{'; '.join(link.parameter_errors)}. Correct the fleet file, or flash stock firmware")
    if mission.control.output == "full_state" and np.abs([mission.room.min, mission.room.max]).max() > FULL_STATE_RANGE:
        return Cell("fail", "", f"the room reaches past the full-state packet's ±{FULL_STATE_RANGE:g} m. Use `rates`")
    notes = parameter_set(mission.control.output, vehicle.airframe, vehicle.parameters).overridden
    notes += (
        [f"the firmware has no {listed(link.parameters_absent)}, so none is written"] if link.parameters_absent else []
    )
    return Cell("warn", "", "; ".join(notes)) if notes else _OK


def _battery(vehicle: Vehicle, link: LinkReport) -> Cell:
    value = f"{link.battery:.2f} V"
    critical, warning = vehicle.voltage_critical or RESTING_CRITICAL, vehicle.voltage_warning or RESTING_WARNING
    if not link.battery >= critical:
        return Cell("fail", value, f"{value} is below the limit of {critical:g} V at rest. Change the pack")
    return Cell("ok", value) if link.battery >= warning else Cell("warn", value, f"{value} will not last long")


def _tracked(mission: Mission, vehicle: Vehicle, own: Array, evidence: Evidence) -> Cell:
    if not len(evidence.stamps):
        return Cell("fail", "never", "no mocap frame arrived")
    share, body = len(own) / len(evidence.stamps), mission.mocap.bodies.get(vehicle.name, vehicle.name)
    if share >= LEAST_SEEN:
        scatter = float(own[:, :3].std(axis=0).max())
        advice = (
            f"its position scatters by {scatter:.3f} m, past the limit of {STILLNESS} m. Check for look-alike markers"
        )
        return Cell("ok", f"{share:.0%}") if scatter <= STILLNESS else Cell("fail", f"{share:.0%}", advice)
    if share > 0:
        return Cell("fail", f"{share:.0%}", f"seen in {share:.0%} of frames, under {LEAST_SEEN:.0%}. Check its markers")
    if body in evidence.bodies:
        advice = f"'{body}' has no valid pose. Without orientation, use `full_state` and `send_orientation: false`"
    elif vehicle.single_marker:
        advice = (
            f"the mocap has no body '{body}', and the fleet file is set up for single markers. Named rigid bodies are "
            "needed: give each vehicle its own pattern of markers, and define it in the mocap software"
        )
    else:
        others = listed([name or "(added too late to have a name)" for name in evidence.bodies]) or "none"
        advice = f"the mocap has no body '{body}' (it has {others}). Name it so, or map it in `mocap.bodies`"
    return Cell("fail", "never", advice)


def _mark(vehicle: Vehicle, stand: Array) -> Cell:
    distance = math.dist(stand, vehicle.mark)
    if distance <= MARK_TOLERANCE:
        return Cell("ok", f"{100 * distance:.0f} cm")
    advice = (
        f"it is at {stand.round(2).tolist()}, {distance:.2f} m from its mark at {list(vehicle.mark)}; the limit is "
        f"{MARK_TOLERANCE} m. Move it, or record where all stand with `affineswarm calibrate frame`"
    )
    return Cell("fail", f"{distance:.2f} m", advice)


def _names(mission: Mission, index: int, stand: Array) -> Cell:
    distances = np.linalg.norm(mission.marks - stand, axis=1)
    if (nearest := int(distances.argmin())) == index or distances[nearest] > MARK_TOLERANCE:
        return _OK
    return Cell(
        "fail", "swapped", f"it stands on {mission.names[nearest]}'s mark. Swap the vehicles, or their bodies' names"
    )


def _attitude(vehicle: Vehicle, own: Array, link: LinkReport) -> dict[str, Cell]:
    matrix = Rotation.from_quat(own[:, 3:]).mean().as_matrix()
    tilt = math.degrees(max(math.acos(min(max(matrix[2, 2], -1.0), 1.0)), link.tilt))
    off = math.degrees(math.remainder(math.atan2(matrix[1, 0], matrix[0, 0]) - vehicle.heading, math.tau))
    cure = "Stand it level" if math.degrees(link.tilt) > LEVEL_TOLERANCE else "Define its rigid body while it is level"
    tilted = f"it is tilted by {tilt:.0f}°, past the limit of {LEVEL_TOLERANCE:g}°. {cure}"
    turned = (
        f"it faces {off:+.0f}° from its heading of {vehicle.heading_deg:g}°, past the limit of {HEADING_TOLERANCE:g}°. "
        "Turn it; if it does face that way, define its rigid body again with its nose along +x"
    )
    return {
        "level": Cell("ok", f"{tilt:.0f}°") if tilt <= LEVEL_TOLERANCE else Cell("fail", f"{tilt:.0f}°", tilted),
        "heading": Cell("ok", f"{off:+.0f}°")
        if abs(off) <= HEADING_TOLERANCE
        else Cell("fail", f"{off:+.0f}°", turned),
    }


def _axes(mission: Mission, stands: Array) -> Cell:
    """Would another up axis or unit put the vehicles on their marks?"""
    seen = np.isfinite(stands).all(axis=1)
    poses, mocap = np.pad(stands[seen], ((0, 0), (0, 4))), mission.mocap
    other_up = (from_y_up, "up: y") if mocap.up == "z" else (to_y_up, "up: z")
    other_unit = (0.001, "units: mm") if mocap.units == "m" else (1000.0, "units: m")
    fitting = [
        [name for name in (up, unit) if name]
        for (turn, up), (factor, unit) in itertools.product([(np.copy, ""), other_up], [(1.0, ""), other_unit])
        if (np.linalg.norm(factor * turn(poses)[:, :3] - mission.marks[seen], axis=1) <= MARK_TOLERANCE).all()
    ]
    if fitting and fitting[0]:
        kinds = " and ".join(
            {"up: y": "Y-up", "up: z": "Z-up", "units: mm": "in millimetres"}.get(k, "in metres") for k in fitting[0]
        )
        return Cell("fail", "wrong", f"the data is {kinds}. Set `{', '.join(fitting[0])}` under `mocap`")
    if len(fitting) > 1:
        return Cell("warn", "unsure", "these marks cannot show which axis is up; put a vehicle at least 0.3 m along y")
    return _OK if fitting else _SKIPPED


def _mocap(evidence: Evidence) -> Cell:
    if len(evidence.stamps) < 3:
        return Cell(
            "fail", "silent", evidence.mocap_error or "no frames. Check `mocap`, and that the system is streaming"
        )
    gaps = np.diff(evidence.stamps)
    rate, longest = len(gaps) / max(gaps.sum(), 1e-9), gaps.max()
    value, detail = f"{rate:.0f} Hz", f"frames come at {rate:.0f} Hz with gaps of up to {1e3 * longest:.0f} ms"
    if rate < LEAST_MOCAP_RATE or longest > LONGEST_GAP:
        limits = f"{LEAST_MOCAP_RATE:g} Hz and {1e3 * LONGEST_GAP:.0f} ms"
        return Cell("fail", value, f"{detail}; the limits are {limits}. Raise the camera rate, and use a wired network")
    return (
        Cell("ok", value)
        if rate >= 80 and longest < 0.06
        else Cell("warn", value, f"{detail}; a steady 100 Hz is best")
    )


def _radio(mission: Mission, budget: Budget, index: int) -> Cell:
    value, least = f"{budget.rate:g} Hz", LEAST_RATE[budget.output]
    radio = next((radio for radio in budget.radios if index in radio.vehicles), None)
    if radio and (overload := budget.overload(radio)):
        return Cell("fail", value, overload)
    if budget.rate < least:
        return Cell("fail", value, f"the `{budget.output}` output needs at least {least:g} Hz. Raise `control.rate`")
    if radio and (shared := shared_channels(mission)):
        return Cell("warn", value, f"several dongles use channel {listed(shared)} and will collide; give each its own")
    return Cell("ok", value)
