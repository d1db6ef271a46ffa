"""Loads airframe profiles: those that ship with affineswarm, and a lab's own files that refine them.

A profile may name another as its `base`. Its values replace those of the base, for all vehicles or for some by name.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from firmware_params.user_files.kinds import FileKind, expect
from firmware_params.user_files.validation import Name, Number, Positive, Section, Version, validate
from firmware_params.user_files.yamlfile import read_yaml
from swarmbus.errors import InputError

FOLDER = Path(__file__).parent / "airframes"
DEFAULT = "cf21"
FULL_SCALE = 65535  # the thrust command that asks for a motor's maximum
_MAX_BASES = 8  # files in a chain of bases. No lab needs more, so a longer chain is taken to be a circle.


class Airframe(Section):
    """One vehicle's nominal values, in SI units."""

    mass: Positive
    inertia: tuple[Positive, Positive, Positive]
    arm: Positive  # from the centre to a motor
    min_thrust: Annotated[Number, Field(ge=0)]  # of one motor
    max_thrust: Positive
    # Pairs of a CRTP protocol version and the full-scale thrust of one motor in firmware up to that version.
    older_max_thrust: tuple[tuple[int, Positive], ...] = ()
    torque_per_thrust: Positive
    motor_lag: Annotated[Number, Field(ge=0.002, le=0.5)]
    latency: Annotated[Number, Field(ge=0, le=0.3)]  # of the mocap and the link together
    rate_kp: Positive  # the firmware's roll and pitch rate loop, in counts for each deg/s
    rate_ki: Number
    rate_kd: Number
    battery_low: Number  # V under load
    battery_sag: Number  # V by which a battery drops from rest to hover
    needs_arming: bool
    position_noise: Positive
    attitude_noise_deg: Positive
    drag: Annotated[Number, Field(ge=0, le=5)] = 0.22  # 1/s
    ground_effect: Annotated[Number, Field(ge=0, le=0.5)] = 0.1  # the share of extra thrust on the floor
    marker_tilt_deg: tuple[Number, Number] | None = None  # known only once calibrated
    marker_offset: tuple[Number, Number, Number] = (0.0, 0.0, 0.0)  # of the rigid body's origin, in body axes
    pwm_to_grams: tuple[Number, Number, Number] | None = None
    calibrated: bool = False

    def on_protocol(self, protocol: int) -> "Airframe":
        """Return this airframe with the thrust scale of firmware that speaks this CRTP protocol version."""
        scales = (thrust for newest, thrust in sorted(self.older_max_thrust) if protocol <= newest)
        return self.model_copy(update={"max_thrust": next(scales, self.max_thrust)})

    @property
    def lever(self) -> float:
        """A motor's distance from the roll and pitch axes."""
        return self.arm / math.sqrt(2)

    @property
    def available_thrust(self) -> float:
        """The thrust of all four motors at full scale, or less if a thrust stand has measured less."""
        if self.pwm_to_grams is None:
            return 4 * self.max_thrust
        a, b, c = self.pwm_to_grams
        return 4 * min(self.max_thrust, (a * FULL_SCALE**2 + b * FULL_SCALE + c) * 9.81e-3)

    @property
    def roll_acceleration_per_count(self) -> float:
        """The angular acceleration in rad/s² for one count of the firmware's roll output."""
        return 2 * self.lever * self.max_thrust / FULL_SCALE / self.inertia[0]


class _ProfileFile(Section):
    version: Version
    base: str | None = None
    all: dict[str, Any] = Field(default_factory=dict)
    vehicles: dict[Name, dict[str, Any]] = Field(default_factory=dict)


@dataclass(frozen=True)
class Profile:
    """A loaded profile: the values for every vehicle, and those that differ for some vehicles by name."""

    source: str
    common: dict[str, Any]
    by_vehicle: dict[str, dict[str, Any]]
    files: tuple[Path, ...] = ()  # the profile's own file, and those of its bases

    def airframe(self, vehicle: str = "") -> Airframe:
        """Return the checked values for one vehicle. Raise InputError if one is missing or wrong."""
        own = self.by_vehicle.get(vehicle, {})
        return validate(Airframe, self.common | own, f"{self.source} ({vehicle})" if own else self.source)


def shipped() -> list[str]:
    """Return the names of the profiles that ship with affineswarm."""
    return sorted(path.stem for path in FOLDER.glob("*.yaml"))


def load_profile(name: str, folder: Path = Path(), _depth: int = 0) -> Profile:
    """Load a profile with its bases. `name` is a shipped profile, or a file relative to `folder`."""
    path = FOLDER / f"{name.lower()}.yaml" if name.lower() in shipped() else folder / name
    if not path.is_file():
        raise InputError(f"airframe '{name}' is neither a file ({path}) nor one of {', '.join(shipped())}. Correct it.")
    if _depth > _MAX_BASES:
        raise InputError(
            f"{path}: the `base` keys form a circle, or a chain longer than the limit of {_MAX_BASES} files. "
            "Remove `base` from one of these files."
        )
    expect(FileKind.PROFILE, data := read_yaml(path), path)
    file = validate(_ProfileFile, data, str(path))
    base = load_profile(file.base, path.parent, _depth + 1) if file.base else Profile("", {}, {})
    by_vehicle = {
        vehicle: base.by_vehicle.get(vehicle, {}) | _own_values(file.vehicles.get(vehicle, {}))
        for vehicle in base.by_vehicle | file.vehicles
    }
    common, files = base.common | _own_values(file.all), (path, *base.files)
    if path.parent == FOLDER:
        return Profile(name.lower(), common, by_vehicle, files)
    return Profile(str(path.resolve()), common, by_vehicle, files)


def _own_values(values: dict[str, Any]) -> dict[str, Any]:
    """Return the values with their keys in lower case.

    A lab that states `max_thrust`, or has calibrated, did so on its own firmware. The scales that the base gives for
    older firmware then no longer apply.
    """
    lowered = {key.lower(): value for key, value in values.items()}
    return ({"older_max_thrust": ()} if "max_thrust" in lowered or "calibrated" in lowered else {}) | lowered
