"""Notice a vehicle that oscillates, and back its gains off."""

import math

from onboard.maths.compiled import Record, kernel
from onboard.maths.vectors import (
    GRAVITY,
    Vector,
    add_scaled,
    attitude_of,
    body_z,
    dot,
    scale,
    store,
    sub,
    vector,
)
from swarmbus.events import Code
from swarmbus.layouts import Mode

SLOWEST, FASTEST = 18.0, 45.0  # rad/s: faster than any plan tilts, and slower than the mocap's noise
SHAKING = GRAVITY * math.radians(0.45)  # RMS through that filter, as an acceleration; from 2 to 4 Hz about 21°/s
NOISIEST = GRAVITY * math.radians(2)
BOUNCE = 25.0  # 1/s²: what a swing in position counts for beside that
MEMORY, LONGEST_STEP = 0.3, 0.04  # s
PATIENCE = 1.0  # s of shaking before each step down
BACK_OFF, LOWEST = 0.85, 0.55  # of the poles, at each step and in all
LASTING = 4.0  # s of shaking at the lowest


@kernel
def listen(vehicle: Record, node: Record, planned: Vector, dt: float) -> None:
    """To the newest pose. `planned` is its reference's acceleration then."""
    own = vehicle.oscillation
    unplanned = scale(sub(vector(vehicle.sight.pose), vector(vehicle.sight.pose_reference)), BOUNCE)
    if vehicle.use_attitude:
        x, y, _ = sub(scale(body_z(attitude_of(vehicle.sight.pose)), GRAVITY), planned)
        unplanned = (x, y, unplanned[2])
    passed = add_scaled(vector(own.smoothed), sub(unplanned, vector(own.smoothed)), dt / (1 / FASTEST + dt / 2))
    store(own.smoothed, passed)
    for stage in own.slow:
        passed = scale(sub(passed, vector(stage)), 1.0 / (1.0 + SLOWEST * dt / 2))
        store(stage, add_scaled(vector(stage), passed, SLOWEST * dt))
    power, share = dot(passed, passed), min(1.0, dt / MEMORY)
    if (
        vehicle.state.mode == Mode.SPOOL and vehicle.spooling.weighed == 0
    ):  # it stands still, so this is the mocap's noise
        own.shake_noise += (min(power, NOISIEST**2) - own.shake_noise) * share
    elif vehicle.state.mode == Mode.FLYING:  # bounded, so that one knock does not ring on as if it lasted
        power = (power - own.shake_noise) / node.shake_allowance**2
        own.shake += (min(power, 4 * SHAKING**2) - own.shake) * share


@kernel
def react(vehicle: Record, dt: float) -> int:
    own = vehicle.oscillation
    own.shaken_for = own.shaken_for + dt if own.shake > SHAKING**2 else max(0.0, own.shaken_for - dt)
    if own.shaken_for > PATIENCE and own.calming > LOWEST:
        own.calming, own.shaken_for = max(LOWEST, own.calming * BACK_OFF), 0.0
    lasting = own.shaken_for > LASTING
    return (own.calming < 1.0) << Code.OSCILLATION.value | lasting << Code.OSCILLATION_LASTING.value
