from pathlib import Path

import numpy as np
import pytest

from groundstation.mission.load import load_mission, mission_from_dict
from swarmbus.errors import InputError
from tests.support import mission_data


def test_a_dict_may_hold_numpy_values_tuples_and_none_and_its_text_gives_the_same_mission():
    first = {"name": "1e3", "position": np.array([0, 0, 0]), "heading_deg": None}
    data = {
        "vehicles": (first, {"name": np.int64(8), "position": (np.float32(1), 0, 0)}),
        "altitude": np.float64(0.5),
        "room": {"min": np.array([-3.0, -3, 0]), "max": range(3, 6)},
        "mocap": {"bodies": {np.int64(8): np.str_("08")}},
        "control": {"follow": np.bool_(False)},
    }
    before = repr(data)
    loaded = mission_from_dict(data)
    assert repr(data) == before
    assert (loaded.names, loaded.mocap.bodies, loaded.warnings) == (["1e3", "8"], {"8": "08"}, [])
    Path("again.yaml").write_text(loaded.text)
    assert load_mission(Path("again.yaml")).changed(source=loaded.source).model_dump() == loaded.model_dump()


def test_paths_count_from_the_current_folder():
    Path("fleet.yaml").write_text("crazyflies: [{id: 3, initialPosition: [0, 0, 0]}]")
    loaded = mission_from_dict(mission_data(fleet=Path("fleet.yaml")))
    assert (loaded.names, loaded.fleet_file) == (["cf3"], Path.cwd() / "fleet.yaml")


def containing_itself():
    data = mission_data()
    data["goals"] = [data]
    return data


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([1], "is of type list. Give a dict"),
        ({}, "room is missing"),
        (mission_data(version=2), "version is 2"),
        (mission_data() | {(1, 2): 3}, r"it has the key \(1, 2\), which is not a string"),
        (mission_data() | {5: 3}, "unknown key '5'"),
        (mission_data(mocap={"bodies": {1: "a", "1": "b"}}), "mocap.bodies has the key '1' twice"),
        (mission_data(goals=[{"center": {1, 2, 3}}]), r"goals\[0\].center is of type set"),
        (mission_data(goals=[{"center": np.ones(2)}]), r"goals\[0\].center is \[1.0, 1.0\], which is too few"),
        (mission_data(altitude=np.nan), "altitude is nan"),
        (mission_data(altitude=np.bool_(True)), "should be a number"),
        (mission_data(altitude=1j), "altitude is of type complex"),
        (mission_data(goals=np.zeros(400_000)), "goals takes it past the limit of 300,000 values"),
        (mission_data(vehicles=[{"name": name, "position": (0, 0, 0)} for name in "ab"]), "as_placed=True"),
        (containing_itself(), "does not contain itself"),
    ],
)
def test_a_bad_dict_is_refused_by_key(data, message):
    with pytest.raises(InputError, match=f"^mission: .*{message}"):
        mission_from_dict(data)
