"""Feedback linearisation of the quadrotor extended by thrust and its rate, and the two laws that give it a snap.

With f the thrust over mass and z the body's up axis, r'' = f z - g + d. Differentiating twice more gives, in body
axes, snap = (f α_y + 2 f' ω_y + f ω_x ω_z, -f α_x - 2 f' ω_x + f ω_y ω_z, f'' - f (ω_x² + ω_y²)).
"""

import math
from typing import NamedTuple

from onboard.adaptation import cushion_rate
from onboard.estimator import Motion, acceleration_and_jerk, body_rates
from onboard.maths.compiled import Record, kernel
from onboard.maths.vectors import (
    GRAVITY,
    ZERO,
    Quaternion,
    Vector,
    add,
    add_scaled,
    clip,
    conjugate,
    cross,
    rotate,
    scale,
    store,
    sub,
    times,
    vector,
    wrap,
)
from swarmbus.arrays import Array
from swarmbus.layouts import Mode

MAX_TILT = math.radians(30)  # that feedback may ask for
MIN_LIFT = 0.3 * GRAVITY  # the linearisation divides by thrust, so thrust in flight stays above this
THRUST_RESERVE = 0.95  # of the motors' maximum; the rest is kept for torque
HEADING_POLES = 2.5  # rad/s


class Setpoint(NamedTuple):
    """r_ia and its derivatives."""

    position: Vector
    velocity: Vector
    acceleration: Vector
    jerk: Vector
    snap: Vector


class Heading(NamedTuple):
    """The terms of ψ' = across ω_y + along ω_z, and of ψ'' = across α_y + along α_z + drift."""

    angle: float
    rate: float
    across: float
    along: float
    drift: float


@kernel
def heading_terms(attitude: Quaternion, rates: Vector) -> Heading:
    x, y, z, w = attitude
    sin_pitch, left, up = 2 * (w * y - z * x), 2 * (w * x + y * z), 1 - 2 * (x * x + y * y)
    cos_squared = max(left * left + up * up, 0.05)  # of pitch; heading has no meaning with the nose straight up
    across, along = left / cos_squared, max(up, 0.2) / cos_squared
    rate = across * rates[1] + along * rates[2]
    pitch_rate_over_cos = along * rates[1] - across * rates[2]
    drift = (rates[0] + 2 * rate * sin_pitch) * pitch_rate_over_cos
    return Heading(math.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z)), rate, across, along, drift)


@kernel
def linearise(
    attitude: Quaternion, rates: Vector, thrust: float, thrust_rate: float, snap: Vector, heading_spin: float
) -> tuple[float, Vector]:
    """The f'' and the angular acceleration that give this snap and this ψ''."""
    f = max(thrust, MIN_LIFT)
    sx, sy, sz = rotate(conjugate(attitude), snap)
    wx, wy, wz = rates
    spin_x = -(sy + 2 * thrust_rate * wx) / f + wy * wz
    spin_y = (sx - 2 * thrust_rate * wy) / f - wx * wz
    heading = heading_terms(attitude, rates)
    spin_z = (heading_spin - heading.drift - heading.across * spin_y) / heading.along
    return sz + f * (wx * wx + wy * wy), (spin_x, spin_y, spin_z)


@kernel
def torque_for(inertia: Vector, rates: Vector, spin: Vector) -> Vector:
    return add(times(inertia, spin), cross(rates, times(inertia, rates)))


@kernel
def most_thrust(vehicle: Record) -> float:
    return THRUST_RESERVE * vehicle.learnt.strength * vehicle.max_thrust / vehicle.mass


@kernel
def feed_forward_law(
    vehicle: Record, node: Record, motion: Motion, goal: Setpoint, desired: Vector
) -> tuple[Vector, bool]:
    """snap_ia + k1 (j_ia - j) + k2 (a_ia - a) + k3 (v_ia - v) + k4 (r_id - r), and whether it saturated.

    The last three terms are gathered into one acceleration, which is what a vehicle's limits bound.
    """
    k1, k2, k3, k4 = vehicle.gains[0], vehicle.gains[1], vehicle.gains[2], vehicle.gains[3]
    share = (
        vehicle.oscillation.calming,
        vehicle.oscillation.calming,
        vehicle.oscillation.calming * node.vertical_poles,
    )  # of the poles, on each axis
    squared = times(share, share)
    acceleration, jerk = acceleration_and_jerk(vehicle, motion)
    wanted = add_scaled(goal.acceleration, times(sub(goal.velocity, motion.velocity), share), k3 / k2)
    wanted = add_scaled(wanted, times(sub(desired, motion.position), squared), k4 / k2)

    resting = add(vector(vehicle.estimate.disturbance), (0.0, 0.0, -GRAVITY))
    x, y, z = sub(wanted, resting)
    lift = clip(z, MIN_LIFT, most_thrust(vehicle))
    sideways = min(1.0, lift * math.tan(MAX_TILT) / max(math.sqrt(x * x + y * y), 1e-9))
    wanted = add((x * sideways, y * sideways, lift), resting)

    snap = times(goal.snap, (node.snap_share, node.snap_share, 1.0))
    # The ground's cushion gives part of the jerk. It goes by the reference, so a wrong belief in it unsettles no loop.
    jerk = add(jerk, (0.0, 0.0, cushion_rate(vehicle, desired[2], goal.velocity[2])))
    snap = add_scaled(snap, times(sub(goal.jerk, jerk), share), k1)
    return add_scaled(snap, times(sub(wanted, acceleration), squared), k2), lift != z or sideways < 1.0


@kernel
def paper_law(vehicle: Record, node: Record, vehicles: Array) -> Vector:
    """Σ k_(4-m) times the m-th derivative of r_id - r_i. It needs every in-neighbour's estimate, up to jerk."""
    snap = ZERO
    for order in range(4):
        gap = scale(vector(vehicle.control.errors[order]), -1.0)
        for k in range(vehicle.neighbour_count):
            gap = add_scaled(gap, vector(vehicles[vehicle.neighbours[k]].control.errors[order]), vehicle.weights[k])
        snap = add_scaled(snap, gap, node.paper_gains[3 - order])
    return snap


@kernel
def thrust_and_spin(vehicle: Record, node: Record, motion: Motion, snap: Vector, dt: float) -> tuple[float, Vector]:
    """The thrust over mass to command, and the angular acceleration wanted. Advances the thrust extension."""
    own = vehicle.control
    rates = body_rates(vehicle, motion)
    heading = heading_terms(motion.attitude, rates)
    behind = HEADING_POLES * wrap(vehicle.heading - heading.angle) + 2 * (vehicle.heading_rate - heading.rate)
    heading_spin = HEADING_POLES * behind
    thrust_snap, spin = linearise(motion.attitude, rates, motion.thrust, own.thrust_rate, snap, heading_spin)

    thrust_rate = own.thrust_rate + thrust_snap * min(dt, 1.0 / (vehicle.gains[0] * node.vertical_poles))
    most = most_thrust(vehicle)
    thrust = clip(motion.thrust + vehicle.motor_lag * thrust_rate, MIN_LIFT, most)  # leads the motors by their lag
    own.thrust_rate = (thrust - motion.thrust) / vehicle.motor_lag  # what was not granted is not integrated
    return thrust, spin


@kernel
def dither(t: float) -> float:
    """Within ±1, at frequencies that tell motor lag from latency and move a vehicle by millimetres."""
    return (
        0.2 * math.sin(math.tau * 1.7 * t) + 0.35 * math.sin(math.tau * 3.1 * t) + 0.45 * math.sin(math.tau * 5.3 * t)
    )


@kernel
def share_errors(vehicle: Record, motion: Motion, goal: Setpoint) -> None:
    """For its out-neighbours' use of the paper's law."""
    acceleration, jerk = acceleration_and_jerk(vehicle, motion)
    for order, error in enumerate(
        (
            sub(motion.position, goal.position),
            sub(motion.velocity, goal.velocity),
            sub(acceleration, goal.acceleration),
            sub(jerk, goal.jerk),
        )
    ):
        store(vehicle.control.errors[order], error if vehicle.state.mode == Mode.FLYING else ZERO)
