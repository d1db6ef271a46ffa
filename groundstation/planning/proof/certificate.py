"""The continuous-time safety certificate of a curve: its separation, clearance, limits and landing sites."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from groundstation.mission.mission import Mission
from groundstation.planning.geometry.curve import Curve, batches, to_vehicles
from groundstation.planning.geometry.solids import keep_out, obstacle_columns, room_solids, solid_name
from groundstation.planning.proof.bounds import clearance_bounds, separation_bounds
from onboard.maths.vectors import GRAVITY
from swarmbus.arrays import Array
from swarmbus.layouts import ANCHORS, DEGREE

# These four limit how much of an airframe a plan may use. The rest is kept for feedback and for braking.
THRUST_SHARE = 0.85  # of the available thrust
MIN_THRUST = 0.5 * GRAVITY  # m/s²
MAX_TILT = math.radians(20)  # rad
MAX_BODY_RATE = 3.0  # rad/s
ROUNDING = 1e-9  # by which a limit may be missed, since that much is only floating-point error
_PRECISION = 0.2  # s to which a finding on a long cruise is timed. That is the length of two ordinary pieces.


@dataclass(frozen=True)
class Finding:
    """The worst value of one quantity, with its time and vehicles. `margin` is negative if it is unsafe."""

    value: float
    limit: float
    margin: float
    unit: str
    t: float
    where: str


@dataclass(frozen=True)
class Certificate:
    """What was proved about a curve."""

    findings: dict[str, Finding]
    unsafe: Array  # for each piece, whether a vehicle comes too close to something
    landable: Array  # for each piece, whether the swarm may descend straight to the floor from any point of it

    @property
    def failures(self) -> dict[str, Finding]:
        return {name: finding for name, finding in self.findings.items() if not finding.margin >= -ROUNDING}

    @property
    def safe(self) -> bool:
        return not self.failures

    def then(self, other: "Certificate", after: float) -> "Certificate":
        """Return the certificate of this curve followed by another, which starts `after` seconds in."""
        findings = dict(self.findings)
        for name, later in other.findings.items():
            if name not in findings or not later.margin >= findings[name].margin:
                findings[name] = replace(later, t=later.t + after)
        return Certificate(findings, np.append(self.unsafe, other.unsafe), np.append(self.landable, other.landable))

    def explain(self) -> str:
        """Return every failure, in words for the operator."""
        return "; ".join(
            f"{name} of {f.where} is {f.value:.3f} {f.unit} at t = {f.t:.1f} s, against a limit of {f.limit:.3f}"
            for name, f in self.failures.items()
        )

    def summary(self) -> dict[str, Any]:
        return {"safe": self.safe} | {name: asdict(finding) for name, finding in self.findings.items()}


def max_planned_thrust(mission: Mission) -> Array:
    """Return the most thrust that a plan may ask of each vehicle, divided by its mass."""
    return np.array([THRUST_SHARE * v.airframe.available_thrust / v.airframe.mass for v in mission.vehicles])


def transit_weights(mission: Mission) -> Array:
    """Return the formation weights for a curve that holds no take-off, so that every take-off offset is zero."""
    return np.pad(mission.coefficients, ((0, 0), (0, 3)))


def certify(mission: Mission, curve: Curve, formation_weights: Array, *, surfaces: Array | None = None) -> Certificate:
    """Certify a curve. `formation_weights` holds each vehicle's four coefficients and its take-off offset.

    For a take-off, give `surfaces`. A vehicle then needs no clearance from what it rises from, or from anything as low.
    """
    safety, names, control = mission.safety, mission.names, curve.bezier()
    required, room = safety.radius + safety.delta, room_solids(mission)

    exempt = np.full(len(formation_weights), -math.inf) if surfaces is None else surfaces

    def clearances(arcs: Array) -> Array:
        return clearance_bounds(arcs, formation_weights, exempt, room, required - ROUNDING, True)

    def separations(arcs: Array) -> Array:
        return _separations(mission, arcs, formation_weights, tight=True)

    def least(found: Array, bounds: Callable[[Array], Array], limit: float, where: Any) -> Finding:
        piece = int(found[:, 0].argmin())
        value, first, second = found[piece]
        t = _nearest_moment(curve.piece(piece), bounds) + float(curve.breaks[piece])
        return Finding(float(value), limit, float(value - limit), "m", t, where(int(first), int(second)))

    clearance, separation = clearances(control), separations(control)
    findings = {
        "clearance": least(clearance, clearances, required, lambda i, k: f"{names[i]} from {solid_name(mission, k)}")
    }
    if len(names) > 1:
        pair = least(separation, separations, 2 * safety.delta, lambda i, j: f"{names[i]} and {names[j]}")
        findings["separation"] = pair
    unsafe = (clearance[:, 0] < required - ROUNDING) | (separation[:, 0] < 2 * safety.delta - ROUNDING)
    return Certificate(
        findings | _limits(mission, curve, control, formation_weights),
        unsafe,
        landable(mission, control, formation_weights),
    )


def _nearest_moment(piece: Curve, bounds: Callable[[Array], Array]) -> float:
    """Return the time of a piece's middle or, in a long cruise, of the part in which the bound is least."""
    start = 0.0
    while piece.duration > _PRECISION and piece.steady[0] and not piece.still[0]:
        halves = piece.cut_steady(np.array([piece.duration / 2]))
        nearer = int(bounds(halves.bezier())[:, 0].argmin())
        start, piece = start + float(halves.breaks[nearer]), halves.piece(nearer)
    return start + piece.duration / 2


def landable(mission: Mission, control: Array, formation_weights: Array) -> Array:
    """Return for each piece whether the swarm may descend straight to the floor from any point of it.

    `control` holds the Bézier points of the pieces.
    """
    safety, no_surfaces = mission.safety, np.full(len(formation_weights), -math.inf)
    required = safety.radius + safety.delta
    # A descent may scale every height difference down to nothing, so it is safe only if the view from above is.
    control_from_above, weights_from_above = control.copy(), formation_weights.copy()
    control_from_above[:, :, 2:12:3] = weights_from_above[:, 6] = 0.0
    apart = _separations(mission, control_from_above, weights_from_above, tight=False)
    below = clearance_bounds(
        control, formation_weights, no_surfaces, obstacle_columns(mission), required - ROUNDING, False
    )
    return np.asarray((apart[:, 0] >= 2 * safety.delta - ROUNDING) & (below[:, 0] >= required - ROUNDING))


def _separations(mission: Mission, control: Array, formation_weights: Array, *, tight: bool) -> Array:
    solid, required, found = keep_out(mission.safety), 2 * mission.safety.delta - ROUNDING, []
    for part in batches(len(control), len(formation_weights)):
        order = np.argsort(to_vehicles(control[part, 0], formation_weights)[..., 0], axis=1)
        found.append(separation_bounds(control[part], formation_weights, solid, required, tight, order))
    return np.concatenate(found)


def _limits(mission: Mission, curve: Curve, control: Array, formation_weights: Array) -> dict[str, Finding]:
    """Bound the speed, acceleration, thrust, tilt and body rate, by differential flatness at constant heading.

    Each derivative of the curve lies in the convex hull of its own control points.
    """
    ceilings = {
        "speed": (mission.limits.speed, "m/s"),
        "acceleration": (mission.limits.acceleration, "m/s²"),
        "thrust": (THRUST_SHARE, "of the maximum"),
        "thrust_drop": (GRAVITY - MIN_THRUST, "m/s²"),
        "tilt": (MAX_TILT, "rad"),
        "body_rate": (MAX_BODY_RATE, "rad/s"),
    }
    full_thrust = max_planned_thrust(mission) / THRUST_SHARE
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
