"""What every calibration gives: estimates with their uncertainty, charts, and a profile."""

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
    subject: str
    name: str
    value: float
    error: float  # one standard deviation
    unit: str
    used: bool = True  # in the profile

    def row(self) -> tuple[str, ...]:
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
    title: str
    estimates: list[Estimate]
    charts: dict[str, Figure]
    summary: dict[str, Any]  # what --json prints
    common: dict[str, Any] = field(default_factory=dict)
    by_vehicle: dict[str, dict[str, Any]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    HEADER = ("Of", "Quantity", "Value", "1σ", "Unit", "")

    def keeping(self, profiles: dict[str, str], base: Profile) -> Self:
        """A vehicle whose profile is not `base` keeps its own values, since a profile has only one base."""
        by_vehicle = dict(self.by_vehicle)
        for name in by_vehicle.keys() & {name for name, source in profiles.items() if source != base.source}:
            own = load_profile(profiles[name]).airframe(name).model_dump(mode="json", exclude_none=True)
            by_vehicle[name] = own | by_vehicle[name]
        return replace(self, by_vehicle=by_vehicle)

    def write_profile(self, path: Path, base: str) -> None:
        """`base` is a shipped profile's name or a file's path; the new profile refines it."""
        if base not in shipped():
            base = os.path.relpath(Path(base).resolve(), path.resolve().parent)
        content = {"version": 1, "base": base, "all": self.common, "vehicles": self.by_vehicle}
        write_text(path, "# Use it in a mission with `airframe: <this file>`.\n" + as_yaml(content))

    def write_page(self, path: Path) -> None:
        page = HtmlPage(self.title, " ".join(self.notes) or "The fit is sound.", good=True, figures={})
        page.table("Estimates", self.HEADER, [estimate.row() for estimate in self.estimates])
        for title, figure in self.charts.items():
            page.chart(title, figure)
        page.write(path)


def check_fit(values: dict[str, Any], base: Airframe | None, source: str, remedy: str) -> None:
    """A fit can be sound and its data in another unit. Nothing is known of a `base` that is no Crazyflie itself."""
    if (odd := implausible(values)) and not (base and implausible(vars(base))):
        raise InputError(f"{source}: by the fit, {'; '.join(odd)}. {remedy}.")


class _Dumper(yaml.SafeDumper):
    """Quotes any text that the reader would take for a number, such as `1e3`."""

    def represent_str(self, data: str) -> yaml.ScalarNode:
        return self.represent_scalar("tag:yaml.org,2002:str", data, style=None if data[:1].isalpha() else "'")


_Dumper.add_representer(str, _Dumper.represent_str)


def as_yaml(content: Any) -> str:
    return yaml.dump(content, Dumper=_Dumper, sort_keys=False, default_flow_style=None, allow_unicode=True, width=120)
