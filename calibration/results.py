"""The result of every calibration: estimates with their uncertainties, charts, and the values for a profile."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import yaml

from firmware_params.airframe import Airframe, Profile, load_profile, shipped
from firmware_params.plausible import implausible
from firmware_params.user_files.writing import write_text
from groundstation.report.page import Figure, HtmlPage
from swarmbus.errors import InputError


@dataclass(frozen=True)
class Estimate:
    """One estimated quantity, which is one row of the table that the operator reads."""

    subject: str  # what it describes, such as a vehicle's name or "floor"
    name: str
    value: float
    error: float  # one standard deviation
    unit: str
    used: bool = True  # whether it is certain enough to go into the profile

    def row(self) -> tuple[str, ...]:
        """Return the cells under `Calibration.HEADER`."""
        return (
            self.subject,
            self.name,
            f"{self.value:.5g}",
            f"± {self.error:.2g}",
            self.unit,
            "" if self.used else "not used",
        )


@dataclass(frozen=True)
class Calibration:
    """The result of one `calibrate` command, which can be written as a profile and as an HTML page."""

    title: str
    estimates: list[Estimate]
    charts: dict[str, Figure]
    summary: dict[str, Any]  # what --json prints
    common: dict[str, Any] = field(default_factory=dict)  # the profile's values for all vehicles
    by_vehicle: dict[str, dict[str, Any]] = field(default_factory=dict)  # the profile's values for single vehicles
    notes: list[str] = field(default_factory=list)  # sentences for the operator

    HEADER = ("Of", "Quantity", "Value", "1σ", "Unit", "")

    def with_own_profiles(self, profiles: dict[str, str], base: Profile) -> Self:
        """Return a copy in which each vehicle whose profile is not `base` also has all the values of its own profile.

        A profile has only one base, so these values would otherwise be lost. `profiles` names each vehicle's profile.
        """
        by_vehicle = dict(self.by_vehicle)
        for name in by_vehicle.keys() & {name for name, source in profiles.items() if source != base.source}:
            own = load_profile(profiles[name]).airframe(name).model_dump(mode="json", exclude_none=True)
            by_vehicle[name] = own | by_vehicle[name]
        return replace(self, by_vehicle=by_vehicle)

    def write_profile(self, path: Path, base: str) -> None:
        """Write a profile that refines `base`, which is the name of a shipped profile or the path of a file."""
        if base not in shipped():
            base = os.path.relpath(Path(base).resolve(), path.resolve().parent)
        content = {"version": 1, "base": base, "all": self.common, "vehicles": self.by_vehicle}
        write_text(path, "# Use it in a mission with `airframe: <this file>`.\n" + as_yaml(content))

    def write_page(self, path: Path) -> None:
        """Write the estimates and the charts as an HTML page."""
        page = HtmlPage(self.title, " ".join(self.notes) or "The fit is sound.", good=True, figures={})
        page.table("Estimates", self.HEADER, [estimate.row() for estimate in self.estimates])
        for title, figure in self.charts.items():
            page.chart(title, figure)
        page.write(path)


def check_fit(values: dict[str, Any], base: Airframe | None, source: str, remedy: str) -> None:
    """Raise InputError if the fitted values are implausible for a Crazyflie.

    A fit can be good although its data is in the wrong unit. The check is skipped if `base` is itself unlike a
    Crazyflie, since nothing is then known about which values are plausible.
    """
    if (problems := implausible(values)) and not (base and implausible(vars(base))):
        raise InputError(f"{source}: by the fit, {'; '.join(problems)}. {remedy}.")


class _Dumper(yaml.SafeDumper):
    """A YAML writer that quotes any text that our reader would take for a number, such as `1e3`."""

    def represent_str(self, data: str) -> yaml.ScalarNode:
        return self.represent_scalar("tag:yaml.org,2002:str", data, style=None if data[:1].isalpha() else "'")


_Dumper.add_representer(str, _Dumper.represent_str)


def as_yaml(content: Any) -> str:
    """Return `content` as YAML, with the keys in their given order and each list of numbers on one line."""
    return yaml.dump(content, Dumper=_Dumper, sort_keys=False, default_flow_style=None, allow_unicode=True, width=120)
