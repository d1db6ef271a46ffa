"""What a check is given, and what it answers."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from groundstation.flight.radio_budget import Budget
from groundstation.mission.mission import Mission, Vehicle
from swarmbus.arrays import Array
from swarmbus.messages import LinkReport, MocapState, PeoplePositions


@dataclass(frozen=True)
class CheckResult:
    verdict: Literal["ok", "warn", "fail", "skip"]
    value: str = ""
    advice: str = ""


SKIPPED, OK = CheckResult("skip"), CheckResult("ok")


@dataclass(frozen=True)
class Evidence:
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

    def once(self, check: Callable[["FleetEvidence"], CheckResult]) -> CheckResult:
        """For a check whose answer is the same for every vehicle."""
        if check not in self._shared:
            self._shared[check] = check(self)
        return self._shared[check]

    def case(self, index: int) -> "VehicleEvidence":
        vehicle = self.mission.vehicles[index]
        link = self.evidence.links.get(vehicle.name, LinkReport(error="its node did not answer"))
        return VehicleEvidence(
            self, self.mission, index, vehicle, link, self.seen[index], self.takeoff_positions[index]
        )


@dataclass(frozen=True)
class VehicleEvidence:
    """One vehicle."""

    lab: FleetEvidence
    mission: Mission
    index: int
    vehicle: Vehicle
    link: LinkReport
    poses: Array  # those that were whole
    stand: Array  # NaN if there were none
