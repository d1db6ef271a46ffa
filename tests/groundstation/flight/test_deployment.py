import pytest

from groundstation.flight.deployment import deploy
from groundstation.flight.radio_assignment import with_simulated_radios
from swarmbus.errors import InputError
from tests.support import mission


def test_there_is_a_node_for_each_radio_and_each_remote_host():
    loaded = mission(grid={"rows": 2, "columns": 3, "spacing": 0.6}, control={"radios": 2}).changed(
        network=mission(network={"nodes": [{"host": "127.0.0.1", "vehicles": ["cf1"]}]}).network
    )
    nodes = deploy(with_simulated_radios(loaded)).flight_info.nodes
    assert {node.name: node.vehicles for node in nodes} == {
        "radio 0": [1, 2],
        "radio 1": [3, 4, 5],
        "127.0.0.1:7800": [0],
    }
    with pytest.raises(InputError, match="affineswarm keys"):
        deploy(mission(network={"host": "192.0.2.1"}))
