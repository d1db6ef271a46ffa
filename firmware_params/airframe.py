"""Airframe profiles: the shipped ones, and a lab's own files that refine them."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from firmware_params.user_files.kinds import Kind, expect
from firmware_params.user_files.validation import Name, Number, Positive, Section, Version, validate
from firmware_params.user_files.yamlfile import read_yaml
from swarmbus.errors import InputError

FOLDER = Path(__file__).parent / "airframes"
DEFAULT = "cf21"
FULL_SCALE = 65535  # the thrust command that asks for a motor's maximum
_MAX_BASES = 8


class Airframe(Section):
    """One vehicle's nominal values, in SI units."""

    mass: Positive
    inertia: tuple[Positive, Positive, Positive]
    arm: Positive  # centre to motor
    min_thrust: Annotated[Number, Field(ge=0)]  # of one motor
    max_thrust: Positive
    older_max_thrust: tuple[tuple[int, Positive], ...] = ()  # up to each of these protocols, the firmware's scale
    torque_per_thrust: Positive
    motor_lag: Annotated[Number, Field(ge=0.002, le=0.5)]
    latency: Annotated[Number, Field(ge=0, le=0.3)]  # the mocap's and the link's together
    rate_kp: Positive  # the firmware's roll and pitch rate loop, in counts for each deg/s
    rate_ki: Number
    rate_kd: Number
    battery_low: Number  # V under load
    battery_sag: Number  # V that a pack drops from rest to hover
    needs_arming: bool
    position_noise: Positive
    attitude_noise_deg: Positive
    drag: Annotated[Number, Field(ge=0, le=5)] = 0.22  # 1/s
    ground_effect: Annotated[Number, Field(ge=0, le=0.5)] = 0.1  # more thrust at rest than in free air
    marker_tilt_deg: tuple[Number, Number] | None = None  # known only once calibrated
    marker_offset: tuple[Number, Number, Number] = (0.0, 0.0, 0.0)  # of the rigid body's origin, in body axes
    pwm_to_grams: tuple[Number, Number, Number] | None = None
    calibrated: bool = False

    def on_protocol(self, protocol: int) -> "Airframe":
        """As it is with firmware of this age."""
        scales = (thrust for newest, thrust in sorted(self.older_max_thrust) if protocol <= newest)
        return self.model_copy(update={"max_thrust": next(scales, self.max_thrust)})

    @property
    def lever(self) -> float:
        """A motor's distance from the roll and pitch axes."""
        return self.arm / math.sqrt(2)

    @property
    def available_thrust(self) -> float:
        """Of all four motors: the command's full scale, or less if a thrust stand has shown less."""
        if self.pwm_to_grams is None:
            return 4 * self.max_thrust
        a, b, c = self.pwm_to_grams
        return 4 * min(self.max_thrust, (a * FULL_SCALE**2 + b * FULL_SCALE + c) * 9.81e-3)

    @property
    def roll_acceleration_per_count(self) -> float:
        return 2 * self.lever * self.max_thrust / FULL_SCALE / self.inertia[0]


class _File(Section):
    version: Version
    base: str | None = None
    all: dict[str, Any] = Field(default_factory=dict)
    vehicles: dict[Name, dict[str, Any]] = Field(default_factory=dict)


@dataclass(frozen=True)
class Profile:
    """Values for every vehicle, and for some by name."""

    source: str
    common: dict[str, Any]
    by_vehicle: dict[str, dict[str, Any]]
    files: tuple[Path, ...] = ()  # its own, and its bases'

    def airframe(self, vehicle: str = "") -> Airframe:
        own = self.by_vehicle.get(vehicle, {})
        return validate(Airframe, self.common | own, f"{self.source} ({vehicle})" if own else self.source)


def shipped() -> list[str]:
    return sorted(path.stem for path in FOLDER.glob("*.yaml"))


def load_profile(name: str, folder: Path = Path(), _depth: int = 0) -> Profile:
    """`name` is a shipped profile, or a file relative to `folder`."""
    path = FOLDER / f"{name.lower()}.yaml" if name.lower() in shipped() else folder / name
    if not path.is_file():
        raise InputError(f"airframe '{name}' is neither a file ({path}) nor one of {', '.join(shipped())}. Correct it.")
    if _depth > _MAX_BASES:
        raise InputError(f"{path}: `base` goes round in a circle, or past the limit of {_MAX_BASES} files. End it.")
    expect(Kind.PROFILE, data := read_yaml(path), path)
    file = validate(_File, data, str(path))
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
    """A scale that a lab has stated, or a mass fitted on one, holds for whatever firmware that lab flies."""
    lowered = {key.lower(): value for key, value in values.items()}
    return ({"older_max_thrust": ()} if "max_thrust" in lowered or "calibrated" in lowered else {}) | lowered
