"""The evidence that a preflight check is given, and the result that it returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy.spatial.transform import Rotation

from groundstation.flight.radio_budget import Budget
from groundstation.mission.mission import Mission, Vehicle
from swarmbus.arrays import Array
from swarmbus.messages import LinkReport, MocapState, PeoplePositions

# Degrees by which the attitude of a standing vehicle may change between two frames. Noise gives a few degrees at most,
# and a marker set that fits in two ways gives tens.
STEADY_ATTITUDE = 12.0


@dataclass(frozen=True)
class CheckResult:
    verdict: Literal["ok", "warn", "fail", "skip"]
    value: str = ""  # a few characters for the operator's table
    advice: str = ""  # what is wrong and what to do, without the final full stop


SKIPPED, OK = CheckResult("skip"), CheckResult("ok")
_NO_REPORT = LinkReport(error="its node did not answer. Check that the node runs, and that its host can be reached")


@dataclass(frozen=True)
class Evidence:
    """All that the links and the mocap reported during the survey."""

    links: dict[str, LinkReport]
    stamps: Array
    poses: Array  # [frame, vehicle, 7]
    bodies: list[str]
    mocap_error: str = ""
    mocap: MocapState = field(default_factory=lambda: MocapState([]))
    others: list[PeoplePositions] = field(default_factory=list)


class FleetEvidence:
    """The evidence on the whole fleet, sorted by vehicle."""

    def __init__(self, mission: Mission, budget: Budget, evidence: Evidence) -> None:
        self.mission, self.budget, self.evidence = mission, budget, evidence
        control = mission.control
        self.needs_attitude = [
            control.output != "full_state" or (control.send_orientation and vehicle.tracking != "single")
            for vehicle in mission.vehicles
        ]
        self.seen = [
            poses[np.isfinite(poses[:, : 7 if needed else 3]).all(axis=1)]
            for poses, needed in zip(evidence.poses.swapaxes(0, 1), self.needs_attitude, strict=True)
        ]
        self.unassigned_markers = np.reshape(evidence.mocap.unassigned_markers, (-1, 3))
        self.takeoff_positions = np.array(
            [np.median(own[:, :3], axis=0) if len(own) else [math.nan] * 3 for own in self.seen]
        )
        self._shared: dict[Callable[[FleetEvidence], CheckResult], CheckResult] = {}

    def mean_rotation(self, index: int) -> Array | None:
        """A vehicle's mean attitude as a matrix. It is None if the flight uses no attitude, or if that is unsteady."""
        quaternions = self.seen[index][:, 3:]
        if not (len(quaternions) and self.needs_attitude[index]) or self.largest_turn(index) > STEADY_ATTITUDE:
            return None
        return np.asarray(Rotation.from_quat(np.sign(quaternions @ quaternions[0]) @ quaternions).as_matrix())

    def largest_turn(self, index: int) -> float:
        """The most degrees by which a vehicle's attitude changed from one frame to the next."""
        quaternions = self.seen[index][:, 3:]
        quaternions = quaternions / np.linalg.norm(quaternions, axis=1, keepdims=True)
        cosine = np.abs((quaternions[1:] * quaternions[:-1]).sum(axis=1)).min(initial=1.0)
        return math.degrees(2 * math.acos(min(cosine, 1.0)))

    def heading(self, index: int) -> float | None:
        """A vehicle's measured heading in radians, if the mocap gives one."""
        rotation = self.mean_rotation(index)
        return None if rotation is None else math.atan2(rotation[1, 0], rotation[0, 0])

    def once(self, check: Callable[["FleetEvidence"], CheckResult]) -> CheckResult:
        """Run a check whose result is the same for every vehicle only once."""
        if check not in self._shared:
            self._shared[check] = check(self)
        return self._shared[check]

    def of_vehicle(self, index: int) -> "VehicleEvidence":
        vehicle = self.mission.vehicles[index]
        link = self.evidence.links.get(vehicle.name, _NO_REPORT)
        return VehicleEvidence(
            self, self.mission, index, vehicle, link, self.seen[index], self.takeoff_positions[index]
        )


@dataclass(frozen=True)
class VehicleEvidence:
    """The evidence on one vehicle."""

    fleet: FleetEvidence
    mission: Mission
    index: int
    vehicle: Vehicle
    link: LinkReport
    poses: Array  # its poses that had no NaN
    position: Array  # the median of those, or NaN if there were none
