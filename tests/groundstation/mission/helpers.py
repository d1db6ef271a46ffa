"""A fleet file that the tests of missions share."""

from pathlib import Path

from tests.support import mission

FLEET = """\
robots:
  cf1: {enabled: true, uri: "radio://0/60/2M/E7E7E7E701", initial_position: [0, 0, 0], type: cf21}
  cf2:
    enabled: true
    uri: radio://0/60/2M/E7E7E7E702
    initial_position: [0.9, 0, 0]
    type: cf21
robot_types:
  cf21:
    motion_capture: {tracking: vendor}
    battery: {voltage_warning: 3.8, voltage_critical: 3.7}
"""


def with_fleet(old="", new="", encoding="utf-8", **changes):
    assert old in FLEET
    Path("fleet.yaml").write_bytes(FLEET.replace(old, new).encode(encoding))
    return mission(fleet="fleet.yaml", **changes)
