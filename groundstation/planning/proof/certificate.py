"""The continuous-time safety certificate of a curve: separation, clearance, limits and ways down."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from groundstation.mission.mission import Mission
from groundstation.planning.geometry.curve import Curve, batches, to_vehicles
from groundstation.planning.geometry.solids import keep_out, room_solids, shadows, solid_name
from groundstation.planning.proof.bounds import clearance_bounds, separation_bounds
from onboard.maths.vectors import GRAVITY
from swarmbus.arrays import Array
from swarmbus.layouts import ANCHORS, DEGREE

# The share of an airframe that a plan may use; the rest is for feedback and for braking.
THRUST_SHARE = 0.85
LEAST_THRUST = 0.5 * GRAVITY
MAX_TILT = math.radians(20)
MAX_BODY_RATE = 3.0  # rad/s
ROUNDING = 1e-9
_PRECISION = 0.2  # s to which a finding on a long cruise is timed


@dataclass(frozen=True)
class Finding:
    """The worst value of one quantity. `margin` is negative where it is unsafe."""

    value: float
    limit: float
    margin: float
    unit: str
    t: float
    where: str


@dataclass(frozen=True)
class Certificate:
    findings: dict[str, Finding]
    unsafe: Array  # for each piece: too close to something
    landable: Array  # for each piece: all may descend straight to the floor from any point of it

    @property
    def failures(self) -> dict[str, Finding]:
        return {name: finding for name, finding in self.findings.items() if not finding.margin >= -ROUNDING}

    @property
    def safe(self) -> bool:
        return not self.failures

    def then(self, other: "Certificate", after: float) -> "Certificate":
        """The certificate of this curve followed, `after` seconds in, by another."""
        findings = dict(self.findings)
        for name, later in other.findings.items():
            if name not in findings or not later.margin >= findings[name].margin:
                findings[name] = replace(later, t=later.t + after)
        return Certificate(findings, np.append(self.unsafe, other.unsafe), np.append(self.landable, other.landable))

    def explain(self) -> str:
        return "; ".join(
            f"{name} of {f.where} is {f.value:.3f} {f.unit} at t = {f.t:.1f} s, against a limit of {f.limit:.3f}"
            for name, f in self.failures.items()
        )

    def summary(self) -> dict[str, Any]:
        return {"safe": self.safe} | {name: asdict(finding) for name, finding in self.findings.items()}


def most_thrust(mission: Mission) -> Array:
    """What a plan may ask of each vehicle, over its mass."""
    return np.array([THRUST_SHARE * v.airframe.available_thrust / v.airframe.mass for v in mission.vehicles])


def certify(mission: Mission, curve: Curve, formation_weights: Array, *, surfaces: Array | None = None) -> Certificate:
    """`formation_weights` holds each vehicle's four coefficients and take-off offset.

    A take-off gives `surfaces`: a vehicle needs no clearance from what it rises from, or from anything as low.
    """
    safety, names, control = mission.safety, mission.names, curve.bezier()
    reach, room = safety.radius + safety.delta, room_solids(mission)

    exempt = np.full(len(formation_weights), -math.inf) if surfaces is None else surfaces

    def clearances(arcs: Array) -> Array:
        return clearance_bounds(arcs, formation_weights, exempt, room, reach - ROUNDING, True)

    def separations(arcs: Array) -> Array:
        return _separations(mission, arcs, formation_weights, tight=True)

    def least(found: Array, bounds: Callable[[Array], Array], limit: float, where: Any) -> Finding:
        piece = int(found[:, 0].argmin())
        value, first, second = found[piece]
        t = _nearest_moment(curve.piece(piece), bounds) + float(curve.breaks[piece])
        return Finding(float(value), limit, float(value - limit), "m", t, where(int(first), int(second)))

    clearance, separation = clearances(control), separations(control)
    findings = {
        "clearance": least(clearance, clearances, reach, lambda i, k: f"{names[i]} from {solid_name(mission, k)}")
    }
    if len(names) > 1:
        pair = least(separation, separations, 2 * safety.delta, lambda i, j: f"{names[i]} and {names[j]}")
        findings["separation"] = pair
    unsafe = (clearance[:, 0] < reach - ROUNDING) | (separation[:, 0] < 2 * safety.delta - ROUNDING)
    return Certificate(
        findings | _limits(mission, curve, control, formation_weights),
        unsafe,
        landable(mission, control, formation_weights),
    )


def _nearest_moment(piece: Curve, bounds: Callable[[Array], Array]) -> float:
    """The middle of a piece, or of that part of a long cruise in which the bound is least."""
    start = 0.0
    while piece.duration > _PRECISION and piece.steady[0] and not piece.still[0]:
        halves = piece.cut_steady(np.array([piece.duration / 2]))
        nearer = int(bounds(halves.bezier())[:, 0].argmin())
        start, piece = start + float(halves.breaks[nearer]), halves.piece(nearer)
    return start + piece.duration / 2


def landable(mission: Mission, control: Array, formation_weights: Array) -> Array:
    """For each piece's Bézier points: all may descend straight to the floor from any point of it."""
    safety, aloft = mission.safety, np.full(len(formation_weights), -math.inf)
    reach = safety.radius + safety.delta
    # A descent may scale every height difference down to nothing, so it is safe only if the view from above is.
    control_from_above, places_from_above = control.copy(), formation_weights.copy()
    control_from_above[:, :, 2:12:3] = places_from_above[:, 6] = 0.0
    apart = _separations(mission, control_from_above, places_from_above, tight=False)
    below = clearance_bounds(control, formation_weights, aloft, shadows(mission), reach - ROUNDING, False)
    return np.asarray((apart[:, 0] >= 2 * safety.delta - ROUNDING) & (below[:, 0] >= reach - ROUNDING))


def _separations(mission: Mission, control: Array, formation_weights: Array, *, tight: bool) -> Array:
    solid, required, found = keep_out(mission.safety), 2 * mission.safety.delta - ROUNDING, []
    for part in batches(len(control), len(formation_weights)):
        order = np.argsort(to_vehicles(control[part, 0], formation_weights)[..., 0], axis=1)
        found.append(separation_bounds(control[part], formation_weights, solid, required, tight, order))
    return np.concatenate(found)


def _limits(mission: Mission, curve: Curve, control: Array, formation_weights: Array) -> dict[str, Finding]:
    """By differential flatness, at constant heading. Each derivative lies in the hull of its own control points."""
    ceilings = {
        "speed": (mission.limits.speed, "m/s"),
        "acceleration": (mission.limits.acceleration, "m/s²"),
        "thrust": (THRUST_SHARE, "of the maximum"),
        "thrust_drop": (GRAVITY - LEAST_THRUST, "m/s²"),
        "tilt": (MAX_TILT, "rad"),
        "body_rate": (MAX_BODY_RATE, "rad/s"),
    }
    full_thrust = most_thrust(mission) / THRUST_SHARE
    findings: dict[str, Finding] = {}
    for part in batches(len(control), DEGREE * max(len(formation_weights), ANCHORS)):
        lengths = np.diff(curve.breaks[part.start : part.stop + 1])[:, None, None]
        velocity = np.diff(control[part], axis=1) * DEGREE / lengths
        acceleration = np.diff(velocity, axis=1) * (DEGREE - 1) / lengths
        jerk = np.diff(acceleration, axis=1) * (DEGREE - 2) / lengths
        v, a, j = (to_vehicles(values, formation_weights) for values in (velocity, acceleration, jerk))
        lift = GRAVITY + a[..., 2].min(axis=1)
        bounds = {
            "speed": _longest(v),
            "acceleration": _longest(a),
            "thrust": _longest(a + np.array([0, 0, GRAVITY])) / full_thrust,
            "thrust_drop": GRAVITY - lift,
            "tilt": np.arctan2(_longest(a[..., :2]), lift),
            "body_rate": _longest(j) / np.maximum(lift, 1e-6),
        }
        for name, values in bounds.items():
            piece, vehicle = np.unravel_index(values.argmax(), values.shape)
            value, (limit, unit) = float(values[piece, vehicle]), ceilings[name]
            if name not in findings or not value <= findings[name].value:
                t = float(curve.breaks[part.start + piece])
                findings[name] = Finding(value, limit, limit - value, unit, t, mission.vehicles[vehicle].name)
    return findings


def _longest(points: Array) -> Array:
    return np.sqrt(np.einsum("pkvc,pkvc->pkv", points, points).max(axis=1))
