"""Notice a vehicle that oscillates, and back its gains off."""

import math

from onboard.maths.compiled import Record, kernel
from onboard.maths.vectors import GRAVITY, Vector, add_scaled, body_z, dot, quaternion, scale, store, sub, vector
from swarmbus.events import Code
from swarmbus.layouts import Mode

BAND = (18.0, 45.0)  # rad/s: faster than any plan tilts, and slower than the mocap's noise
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
    unplanned = scale(sub(vector(vehicle.pose), vector(vehicle.pose_reference)), BOUNCE)
    if node.use_attitude:
        x, y, _ = sub(scale(body_z(quaternion(vehicle.pose[3:])), GRAVITY), planned)
        unplanned = (x, y, unplanned[2])
    stages = vehicle.shake_filter
    store(stages[0], add_scaled(vector(stages[0]), sub(unplanned, vector(stages[0])), dt / (1 / BAND[1] + dt / 2)))
    passed = vector(stages[0])
    for stage in (stages[1], stages[2]):
        passed = scale(sub(passed, vector(stage)), 1.0 / (1.0 + BAND[0] * dt / 2))
        store(stage, add_scaled(vector(stage), passed, BAND[0] * dt))
    power, share = dot(passed, passed), min(1.0, dt / MEMORY)
    if vehicle.mode == Mode.SPOOL and vehicle.weighed == 0:  # it stands still, so this is the mocap's noise
        vehicle.shake_noise += (min(power, NOISIEST**2) - vehicle.shake_noise) * share
    elif vehicle.mode == Mode.FLYING:  # bounded, so that one knock does not ring on as if it lasted
        power = (power - vehicle.shake_noise) / node.shake_allowance**2
        vehicle.shake += (min(power, 4 * SHAKING**2) - vehicle.shake) * share


@kernel
def react(vehicle: Record, dt: float) -> int:
    vehicle.shaken_for = vehicle.shaken_for + dt if vehicle.shake > SHAKING**2 else max(0.0, vehicle.shaken_for - dt)
    if vehicle.shaken_for > PATIENCE and vehicle.calming > LOWEST:
        vehicle.calming, vehicle.shaken_for = max(LOWEST, vehicle.calming * BACK_OFF), 0.0
    lasting = vehicle.shaken_for > LASTING
    return (vehicle.calming < 1.0) << Code.OSCILLATION.value | lasting << Code.OSCILLATION_LASTING.value
