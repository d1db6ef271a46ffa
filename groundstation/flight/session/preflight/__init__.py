"""Every check on every vehicle, from what the links report and a second of poses. Any failure refuses arming."""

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
    "mark": bodies.mark,
    "level": bodies.level,
    "heading": bodies.heading,
    "axes": stream.axes,
    "names": bodies.names,
    "mocap": stream.frames,
    "radio": radios.load,
    "signal": radios.signal,
    "logging": radios.logging,
    "strays": markers.strays,
    "others": people.others,
}
REHEARSED = ("radio", "signal", "logging")  # by `simulate --over-radio`


@dataclass(frozen=True)
class Preflight:
    cells: dict[str, dict[str, CheckResult]]  # by vehicle, then by check
    takeoff_positions: Array
    budget_lines: list[str]

    @property
    def passed(self) -> bool:
        return not self.advice("fail")

    def advice(self, verdict: str) -> list[str]:
        """One line for each distinct problem, with the vehicles that have it."""
        sufferers: dict[tuple[str, str], list[str]] = {}
        for name, cells in self.cells.items():
            for check, cell in cells.items():
                if cell.verdict == verdict:
                    sufferers.setdefault((check, cell.advice), []).append(name)
        return [f"{listed(names)}: {check}: {advice}." for (check, advice), names in sufferers.items()]

    def refusal(self) -> Refused:
        return Refused("\n".join(["Preflight failed:", *self.advice("fail")]))

    def summary(self) -> dict[str, Any]:
        checks = {name: {check: vars(cell) for check, cell in cells.items()} for name, cells in self.cells.items()}
        return {
            "passed": self.passed,
            "checks": checks,
            "failures": self.advice("fail"),
            "warnings": self.advice("warn"),
            "radios": self.budget_lines,
        }


def run_preflight(mission: Mission, budget: Budget, evidence: Evidence, checks: Collection[str] = CHECKS) -> Preflight:
    lab = FleetEvidence(mission, budget, evidence)
    cases = map(lab.case, range(len(mission.vehicles)))
    cells = {case.vehicle.name: {name: CHECKS[name](case) for name in checks} for case in cases}
    return Preflight(cells, lab.takeoff_positions, [budget.line(radio) for radio in budget.radios])
