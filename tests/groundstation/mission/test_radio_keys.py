"""The radio uris and the firmware logging of a mission and its fleet file."""

from pathlib import Path

import pytest
import yaml

from swarmbus.errors import InputError
from tests.support import mission, vehicles


def test_one_address_written_two_ways_and_a_channel_that_does_not_exist_are_refused():
    for uris, words in ((["0/80/2M", "1/80/2M/e7e7e7e7e7"], "share"), (["0/126/2M", "0/1/2M"], "Use 0 to 125")):
        listed = [spot | {"uri": f"radio://{uri}"} for spot, uri in zip(vehicles((0, 0), (1, 0)), uris, strict=True)]
        with pytest.raises(InputError, match=words):
            mission(vehicles=listed)


def test_firmware_logging_is_read_from_all_three_levels():
    imu = {"imu": {"frequency": 20, "vars": ["gyro.x", "nodot"]}}
    robots = {name: {"initial_position": [k, 0, 0], "type": name} for k, name in enumerate("abc")}
    robots["c"]["firmware_logging"] = {"custom_topics": {"imu": {"frequency": 5, "vars": ["acc.z"]}}}
    fleet = {
        "robots": robots,
        "robot_types": {"b": {"firmware_logging": {"enabled": False}}},
        "all": {
            "firmware_logging": {"enabled": True, "default_topics": {"pose": None, "odd": {}}, "custom_topics": imu}
        },
    }
    Path("fleet.yaml").write_text(yaml.safe_dump(fleet))
    loaded = mission(fleet="fleet.yaml")
    assert [[(t.name, t.frequency, len(t.variables)) for t in vehicle.logging] for vehicle in loaded.vehicles] == [
        [("pose", 10, 6), ("imu", 20, 1)],
        [],
        [("pose", 10, 6), ("imu", 5, 1)],
    ]
    odd, nodot = [warning for warning in loaded.warnings if "type" not in warning]
    assert "odd" in odd and "nodot" in nodot
