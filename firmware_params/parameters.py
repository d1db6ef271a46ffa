"""Works out the firmware parameters to write to a vehicle.

Each output has a file in `outputs/` with the values that it requires and its defaults. A fleet file's own parameters
are merged in, unless they contradict a required value or are far from a default.
"""

import functools
from dataclasses import dataclass, field
from pathlib import Path

from pydantic import Field

from firmware_params.airframe import FULL_SCALE, Airframe
from firmware_params.user_files.validation import Section, Version, validate
from firmware_params.user_files.yamlfile import read_yaml
from swarmbus.messages import Output

FOLDER = Path(__file__).parent / "outputs"
# The factor by which a fleet's value may differ from a default, unless the output's file allows more. It is small
# because the node's control loop is tuned around the defaults.
LEEWAY = 1.25


class _OutputFile(Section):
    version: Version
    required: dict[str, float]  # the output does not work with other values
    defaults: dict[str, float]  # a fleet file may choose others
    for_each_kilogram: dict[str, float] = Field(default_factory=dict)
    leeway: dict[str, float] = Field(default_factory=dict)


@dataclass(frozen=True)
class ParameterSet:
    """The parameters for one vehicle, and what became of those in the fleet file."""

    values: dict[str, float]  # the output's own, which must be written
    from_fleet: dict[str, float]  # the fleet's other parameters, which may name decks or features that a vehicle lacks
    overridden: list[str]  # a warning for each of the fleet's values that contradicts a required one
    set_aside: list[str] = field(default_factory=list)  # the fleet's parameters that are too far from the defaults


@functools.cache
def _load(output: Output) -> _OutputFile:
    path = FOLDER / f"{output}.yaml"
    return validate(_OutputFile, read_yaml(path), str(path))


def parameter_set(output: Output, airframe: Airframe, fleet: dict[str, float]) -> ParameterSet:
    """Merge the parameters of an output with those that the fleet file gives for this vehicle."""
    if output == "wrench":  # no Crazyflie firmware is involved
        return ParameterSet({}, {}, [])
    file = _load(output)
    required = dict(file.required)
    if output == "full_state":  # the firmware's own scale suits only the brushed vehicle
        required |= {"ctrlMel.mass": airframe.mass, "ctrlMel.massThrust": FULL_SCALE / (4 * airframe.max_thrust)}
    overridden = [
        f"the fleet's {name} = {fleet[name]:g} conflicts with the `{output}` output; {value:g} is written instead"
        for name, value in required.items()
        if fleet.get(name, value) != value
    ]
    defaults = file.defaults | {name: value * airframe.mass for name, value in file.for_each_kilogram.items()}
    chosen = {name: fleet[name] for name in defaults if name in fleet}
    usable = {
        name: value
        for name, value in chosen.items()
        if 1 / (leeway := file.leeway.get(name, LEEWAY)) <= value / defaults[name] <= leeway
    }
    values, set_aside = defaults | usable | required, [name for name in chosen if name not in usable]
    others = {name: value for name, value in fleet.items() if name not in values}
    return ParameterSet(values, others, overridden, set_aside)
