"""Compare where the vehicles truly are with their references. Flight code never sees any of this."""

import math

import numpy as np

from groundstation.mission.mission import Mission
from hil.world.collision_checker import CollisionChecker
from hil.world.vehicle_state import VehicleState
from hil.world.world import World
from onboard.core import NodeController
from onboard.maths import reference
from onboard.maths.compiled import kernel
from onboard.maths.reference import derivative, evaluate
from onboard.maths.typed_records import CompiledRecord, Records, new_records
from onboard.maths.vectors import GRAVITY, add_scaled, norm, quaternion, rotate, store, sub, vector
from onboard.records import VehicleRecord
from swarmbus.arrays import Array
from swarmbus.layouts import IN_FORMATION, MOTORS_OFF, Mode

FREE_AIR = 0.3  # m above the floor, from which body rates are scored. Below it, ground effect disturbs them
# Metres by which a tracked pose must be wrong to count as another vehicle's. That is more than any marker offset, and
# half the way to the nearest vehicle.
WRONG_IDENTITY = 0.07
COASTING_TIME = 1.0  # s after its motors stop for which a vehicle is still scored. By then it has stopped rising


class Score(CompiledRecord):
    """One vehicle's record of one flight. Distances are in metres."""

    max_deviation: float  # from its first thrust, for as long as it is in the formation
    deviation_sum: float  # over the samples in which it flies in the formation
    samples: float
    max_predicted: float  # the largest deviation that its watchdog predicted
    # These three hold for as long as its motors turn, whatever has become of it.
    max_distance: float  # from its reference
    max_sideways: float  # the same, as seen from above
    max_above: float  # its greatest height above the highest that its reference has been
    highest_reference: float
    rate_squares: float  # the sum of the squared roll and pitch rates in free air, less those that are planned
    rate_samples: float


class Scorer:
    """Scores one flight."""

    def __init__(self, mission: Mission, world: World) -> None:
        self._world, self._sample = world, reference.new_sample()
        self.collision_checker = CollisionChecker(mission, world)
        self.scores = new_records(Score, len(mission.vehicles))
        self.scores["highest_reference"] = mission.nominal_positions[:, 2]
        self.truth = np.zeros((len(mission.vehicles), 6))  # each vehicle's position and reference at the last sample

    def sample(self, controller: NodeController) -> bool:
        """Score one node's vehicles against the references that this node flies. Returns False before it starts."""
        held, world = controller.held, self._world
        if held is None:
            return False
        t = world.now - held.message.origin
        if t < (0.0 if controller.control.airborne else -controller.spool_time) - 1e-9:
            return False
        score(
            world.vehicle_states,
            controller.vehicles,
            held.breaks,
            held.pieces,
            held.timing,
            t - held.message.start,
            world.now,
            self._sample,
            self.scores,
            self.truth,
        )
        return True


@kernel
def score(
    states: Records[VehicleState],
    vehicles: Records[VehicleRecord],
    breaks: Array,
    pieces: Array,
    timing: Array,
    elapsed: float,
    now: float,
    sample: Array,
    scores: Records[Score],
    truth: Array,
) -> None:
    evaluate(breaks, pieces, timing, elapsed, sample)
    for vehicle in vehicles:
        state, own, mode = states[vehicle.index], scores[vehicle.index], vehicle.state.mode
        position, desired = vector(state.position), derivative(sample, vehicle.formation_weights, 0)
        store(truth[vehicle.index], (*position, *desired))
        error = sub(position, desired)
        deviation, own.highest_reference = norm(error), max(own.highest_reference, desired[2])
        if mode not in MOTORS_OFF or now - state.powered_until < COASTING_TIME:
            own.max_distance = max(own.max_distance, deviation)
            own.max_above = max(own.max_above, position[2] - own.highest_reference)
            own.max_sideways = max(own.max_sideways, math.sqrt(error[0] ** 2 + error[1] ** 2) * (not state.on_floor))
        is_airborne_before_its_flight = own.samples == 0 and not state.on_floor
        if mode in IN_FORMATION or is_airborne_before_its_flight:
            own.max_deviation = max(own.max_deviation, deviation)
        if mode == Mode.FLYING:
            own.deviation_sum, own.samples = own.deviation_sum + deviation, own.samples + 1
            own.max_predicted = max(own.max_predicted, vehicle.watchdog.predicted)
            if position[2] > state.landing_z + FREE_AIR:
                tilting = rotate(quaternion(state.attitude), (state.rates[1], -state.rates[0], 0.0))
                x, y, _ = add_scaled(tilting, derivative(sample, vehicle.formation_weights, 3), -1.0 / GRAVITY)
                own.rate_squares += x * x + y * y
                own.rate_samples += 1


@kernel
def count_wrong_identities(poses: Array, truth: Array) -> int:
    """Count the vehicles that the tracker reports where they are not, or reports while they are hidden."""
    count = 0
    for k in range(len(truth)):
        count += not math.isnan(poses[k, 0]) and not norm(sub(vector(poses[k]), vector(truth[k]))) < WRONG_IDENTITY
    return count
