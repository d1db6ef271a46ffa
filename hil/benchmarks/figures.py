"""What the benchmarks share."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from firmware_params.user_files.yamlfile import read_yaml
from groundstation.mission.load import build_mission, load_mission
from groundstation.mission.mission import Mission

EXAMPLES = Path(__file__).parents[2] / "affineswarm" / "examples"


@dataclass(frozen=True)
class Figure:
    """One row of the table that `make bench` prints."""

    what: str
    measured: str
    beside: str  # a peer or a floor, measured in the same run
    target: str
    met: bool


def spread(seconds: list[float]) -> str:
    return f"median {1e3 * np.median(seconds):.2f} ms, 99th percentile {1e3 * np.percentile(seconds, 99):.2f} ms"


def example(name: str, tracking: str | None = None) -> Mission:
    path = EXAMPLES / f"{name}.yaml"
    return (
        build_mission(read_yaml(path) | {"mocap": {"tracking": tracking}}, str(path))
        if tracking
        else load_mission(path)
    )


def grid_mission(
    rows: int, columns: int, *, hold: float = 0.0, travel: float = 2.0, tracking: str = "bodies", **control: object
) -> Mission:
    reach = 0.3 * max(rows, columns) + 2
    data = {
        "version": 1,
        "grid": {"rows": rows, "columns": columns, "spacing": 0.6},
        "room": {"min": [-reach, -reach, 0], "max": [reach + travel, reach, 3]},
        "goals": [{"center": [travel, 0, 1], "hold": hold}],
        "mocap": {"tracking": tracking},
        "control": control,
    }
    return build_mission(data, f"grid{rows * columns}")
