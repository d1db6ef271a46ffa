"""Preflight: every check on every vehicle, from the links' reports and the last poses. Any failure refuses arming."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from groundstation.flight.radio_budget import Budget
from groundstation.flight.session.preflight import bodies, links, markers, people, radios, stream
from groundstation.flight.session.preflight.evidence import CheckResult, Evidence, FleetEvidence, VehicleEvidence
from groundstation.mission.mission import Mission, listed
from swarmbus.arrays import Array
from swarmbus.errors import Refused

# In the order of the operator's table. The names are keys of `check --json`.
CHECKS: dict[str, Callable[[VehicleEvidence], CheckResult]] = {
    "link": links.connection,
    "firmware": links.firmware,
    "parameters": links.parameters,
    "battery": links.battery,
    "tracked": bodies.tracked,
    "mark": bodies.nominal_position,
    "level": bodies.level,
    "heading": bodies.heading,
    "axes": stream.axes,
    "names": bodies.names,
    "mocap": stream.frames,
    "radio": radios.load,
    "signal": radios.signal,
    "logging": radios.logging,
    "strays": markers.unassigned_markers,
    "others": people.others,
}
RADIO_CHECKS = ("radio", "signal", "logging")  # a simulation runs these only with `--over-radio`


@dataclass(frozen=True)
class Preflight:
    results: dict[str, dict[str, CheckResult]]  # by vehicle, then by check
    takeoff_positions: Array  # [vehicle, 3], with NaN for a vehicle that was not seen
    budget_lines: list[str]  # the load of each dongle, in words

    @property
    def passed(self) -> bool:
        return not self.advice("fail")

    def advice(self, verdict: str) -> list[str]:
        """One line for each distinct problem, with the vehicles that have it."""
        affected: dict[tuple[str, str], list[str]] = {}
        for name, results in self.results.items():
            for check, result in results.items():
                if result.verdict == verdict:
                    affected.setdefault((check, result.advice), []).append(name)
        return [f"{listed(names)}: {check}: {advice}." for (check, advice), names in affected.items()]

    def refusal(self) -> Refused:
        return Refused("\n".join(["Preflight failed:", *self.advice("fail")]))

    def summary(self) -> dict[str, Any]:
        """The object that `check --json` prints."""
        checks = {
            name: {check: vars(result) for check, result in results.items()} for name, results in self.results.items()
        }
        return {
            "passed": self.passed,
            "checks": checks,
            "failures": self.advice("fail"),
            "warnings": self.advice("warn"),
            "radios": self.budget_lines,
        }


def run_preflight(mission: Mission, budget: Budget, evidence: Evidence, checks: Collection[str] = CHECKS) -> Preflight:
    fleet = FleetEvidence(mission, budget, evidence)
    cases = map(fleet.of_vehicle, range(len(mission.vehicles)))
    results = {own.vehicle.name: {name: CHECKS[name](own) for name in checks} for own in cases}
    return Preflight(results, fleet.takeoff_positions, [budget.line(radio) for radio in budget.radios])
