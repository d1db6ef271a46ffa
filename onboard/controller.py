"""The position controller: feedback linearisation, and the two control laws that give it a snap to follow.

The quadrotor is extended by its thrust and the thrust's rate. With f the specific thrust, z the body's up axis and d
the disturbance, r'' = f z - g + d. Differentiating twice more gives, in body axes,
snap = (f α_y + 2 f' ω_y + f ω_x ω_z, -f α_x - 2 f' ω_x + f ω_y ω_z, f'' - f (ω_x² + ω_y²)).
`linearise` solves this for f'' and the angular acceleration α.
"""

import math
from typing import NamedTuple

from onboard.adaptation import ground_effect_rate
from onboard.estimator import Motion, acceleration_and_jerk, body_rates
from onboard.maths.compiled import kernel
from onboard.maths.typed_records import Records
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
from onboard.records import NodeRecord, VehicleRecord
from swarmbus.layouts import Mode

MAX_TILT = math.radians(30)  # that the controller may ask for; it leaves a margin to the watchdog's limit of 45°
MIN_LIFT = 0.3 * GRAVITY  # m/s²; the linearisation divides by the thrust, so the thrust in flight stays above this
USABLE_THRUST = 0.95  # of the motors' maximum; the rest is kept for torque
HEADING_POLES = 2.5  # rad/s, a double pole; slow, because the firmware takes 0.23 s to follow a heading rate
MIN_COS_PITCH_SQUARED = 0.05  # keeps the heading's terms finite near a pitch of 90°, where heading has no meaning
MIN_UPRIGHTNESS = 0.2  # the z of the body's up axis; it keeps the same terms finite near a tilt of 90°

# The amplitude and the frequency in Hz of each sine in the thrust excitation. The amplitudes add up to 1. The
# frequencies let calibration tell motor lag from latency, and are high enough to move a vehicle by millimetres only.
EXCITATION_SINES = (
    (0.2, 1.7),
    (0.35, 3.1),
    (0.45, 5.3),
)


class Setpoint(NamedTuple):
    """A vehicle's reference r_ia and its derivatives."""

    position: Vector
    velocity: Vector
    acceleration: Vector
    jerk: Vector
    snap: Vector


class HeadingTerms(NamedTuple):
    """The heading ψ, and the terms of ψ' = across ω_y + along ω_z and of ψ'' = across α_y + along α_z + drift."""

    angle: float
    rate: float
    across: float
    along: float
    drift: float


@kernel
def heading_terms(attitude: Quaternion, rates: Vector) -> HeadingTerms:
    """How the heading depends on the body rates at this attitude."""
    x, y, z, w = attitude
    sin_pitch, left, up = 2 * (w * y - z * x), 2 * (w * x + y * z), 1 - 2 * (x * x + y * y)
    cos_pitch_squared = max(left * left + up * up, MIN_COS_PITCH_SQUARED)
    across, along = left / cos_pitch_squared, max(up, MIN_UPRIGHTNESS) / cos_pitch_squared
    rate = across * rates[1] + along * rates[2]
    pitch_rate_over_cos = along * rates[1] - across * rates[2]
    drift = (rates[0] + 2 * rate * sin_pitch) * pitch_rate_over_cos
    return HeadingTerms(math.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z)), rate, across, along, drift)


@kernel
def linearise(
    attitude: Quaternion, rates: Vector, thrust: float, thrust_rate: float, snap: Vector, heading_acceleration: float
) -> tuple[float, Vector]:
    """The f'' and the angular acceleration that give this snap and this ψ''."""
    f = max(thrust, MIN_LIFT)
    sx, sy, sz = rotate(conjugate(attitude), snap)
    wx, wy, wz = rates
    alpha_x = -(sy + 2 * thrust_rate * wx) / f + wy * wz
    alpha_y = (sx - 2 * thrust_rate * wy) / f - wx * wz
    heading = heading_terms(attitude, rates)
    alpha_z = (heading_acceleration - heading.drift - heading.across * alpha_y) / heading.along
    return sz + f * (wx * wx + wy * wy), (alpha_x, alpha_y, alpha_z)


@kernel
def torque_for(inertia: Vector, rates: Vector, angular_acceleration: Vector) -> Vector:
    """Euler's equation for a rigid body with a diagonal inertia."""
    return add(times(inertia, angular_acceleration), cross(rates, times(inertia, rates)))


@kernel
def thrust_limit(vehicle: VehicleRecord) -> float:
    """The largest specific thrust that the controller may command."""
    return USABLE_THRUST * vehicle.adapted.thrust_scale * vehicle.max_thrust / vehicle.mass


@kernel
def feed_forward_law(
    vehicle: VehicleRecord, node: NodeRecord, motion: Motion, goal: Setpoint, desired: Vector
) -> tuple[Vector, bool]:
    """The snap snap_ia + k1 (j_ia - j) + k2 (a_ia - a) + k3 (v_ia - v) + k4 (r_id - r), and whether it saturated.

    `desired` is r_id. The last three terms are gathered into one acceleration, because the limits on a vehicle's
    thrust and tilt are limits on acceleration.
    """
    k1, k2, k3, k4 = vehicle.gains[0], vehicle.gains[1], vehicle.gains[2], vehicle.gains[3]
    horizontal = vehicle.oscillation.gain_scale
    pole_factors = (horizontal, horizontal, horizontal * node.tuning.vertical_pole_factor)
    squared = times(pole_factors, pole_factors)
    acceleration, jerk = acceleration_and_jerk(vehicle, motion)
    wanted = add_scaled(goal.acceleration, times(sub(goal.velocity, motion.velocity), pole_factors), k3 / k2)
    wanted = add_scaled(wanted, times(sub(desired, motion.position), squared), k4 / k2)

    without_thrust = add(vector(vehicle.estimate.disturbance), (0.0, 0.0, -GRAVITY))
    x, y, z = sub(wanted, without_thrust)
    lift = clip(z, MIN_LIFT, thrust_limit(vehicle))
    sideways = min(1.0, lift * math.tan(MAX_TILT) / max(math.sqrt(x * x + y * y), 1e-9))
    wanted = add((x * sideways, y * sideways, lift), without_thrust)

    snap = times(goal.snap, (node.tuning.snap_share, node.tuning.snap_share, 1.0))
    # The changing ground effect gives a part of the jerk. It is taken at the reference and not at the estimate, so
    # that a wrong model of it cannot destabilise the loop.
    jerk = add(jerk, (0.0, 0.0, ground_effect_rate(vehicle, desired[2], goal.velocity[2])))
    snap = add_scaled(snap, times(sub(goal.jerk, jerk), pole_factors), k1)
    return add_scaled(snap, times(sub(wanted, acceleration), squared), k2), lift != z or sideways < 1.0


@kernel
def paper_law(vehicle: VehicleRecord, node: NodeRecord, vehicles: Records[VehicleRecord]) -> Vector:
    """The paper's snap: the sum over m of k_(4-m) times the m-th derivative of r_id - r_i.

    It needs the errors of every in-neighbour up to jerk, so all of them must be on this node. See `share_errors`.
    """
    snap = ZERO
    for order in range(4):
        gap = scale(vector(vehicle.control.errors[order]), -1.0)
        for k in range(vehicle.neighbour_count):
            neighbour_error = vector(vehicles[int(vehicle.neighbours[k])].control.errors[order])
            gap = add_scaled(gap, neighbour_error, vehicle.neighbour_weights[k])
        snap = add_scaled(snap, gap, node.paper_gains[3 - order])
    return snap


@kernel
def follow_snap(
    vehicle: VehicleRecord, node: NodeRecord, motion: Motion, snap: Vector, dt: float
) -> tuple[float, Vector]:
    """The specific thrust to command and the angular acceleration to aim for. This advances the thrust's rate."""
    own = vehicle.control
    rates = body_rates(vehicle, motion)
    heading = heading_terms(motion.attitude, rates)
    heading_error = HEADING_POLES * wrap(vehicle.heading - heading.angle) + 2 * (vehicle.heading_rate - heading.rate)
    thrust_acceleration, angular_acceleration = linearise(
        motion.attitude, rates, motion.thrust, own.thrust_rate, snap, HEADING_POLES * heading_error
    )

    longest_step = 1.0 / (vehicle.gains[0] * node.tuning.vertical_pole_factor)  # a longer Euler step would overshoot
    thrust_rate = own.thrust_rate + thrust_acceleration * min(dt, longest_step)
    # The command leads the motors by their lag. Whatever the limits take away is not integrated, so nothing winds up.
    thrust = clip(motion.thrust + vehicle.motor_lag * thrust_rate, MIN_LIFT, thrust_limit(vehicle))
    own.thrust_rate = (thrust - motion.thrust) / vehicle.motor_lag
    return thrust, angular_acceleration


@kernel
def thrust_excitation(t: float) -> float:
    """A signal within ±1 that a calibration flight adds to the thrust."""
    total = 0.0
    for amplitude, frequency in EXCITATION_SINES:
        total += amplitude * math.sin(math.tau * frequency * t)
    return total


@kernel
def share_errors(vehicle: VehicleRecord, motion: Motion, goal: Setpoint) -> None:
    """Store the vehicle's tracking errors where the paper's law of its out-neighbours reads them."""
    acceleration, jerk = acceleration_and_jerk(vehicle, motion)
    errors = (
        sub(motion.position, goal.position),
        sub(motion.velocity, goal.velocity),
        sub(acceleration, goal.acceleration),
        sub(jerk, goal.jerk),
    )
    for order, error in enumerate(errors):
        store(vehicle.control.errors[order], error if vehicle.state.mode == Mode.FLYING else ZERO)
