"""The USB backend carries transfers over its socket. The tests of the links use the same dongles without a socket."""

import threading

import pytest

from hil.bench.crazyflie import VirtualCrazyflie
from hil.bench.crazyradio import CRAZYRADIO_2, CRAZYRADIO_PA
from hil.bench.mocap_servers import udp_socket
from hil.bench.radios import VirtualRadios
from hil.bench.usb import BenchUsb
from hil.world.conditions import Conditions
from hil.world.world import World
from onboard.links.radio.address import parse_address
from onboard.links.radio.dongle import Dongle
from swarmbus.clock import Clock
from tests.support import mission

URI, ECHO = "radio://0/80/2M/E7E7E7E701", b"\xfc\x01"


@pytest.mark.parametrize("version", [CRAZYRADIO_2, CRAZYRADIO_PA])
def test_an_echo_an_error_and_an_unplugging_reach_the_real_driver(monkeypatch, version):
    monkeypatch.setattr("onboard.links.radio.dongle.TRANSFER_TIMEOUT", 30.0)  # A busy computer must cause no error.
    world, clock, address, done = World(mission(), 0, Conditions(loss=0.0)), Clock(), parse_address(URI), []
    radios = VirtualRadios(world, [URI], [VirtualCrazyflie(world, 0)], version, None)

    def serve():
        while not done:
            radios.serve(bound, 0.0, clock)

    with udp_socket() as bound:
        bound.settimeout(0.01)
        server = threading.Thread(target=serve)
        server.start()
        try:
            dongle = Dongle("0", [address], clock, BenchUsb(bound.getsockname()[1], 1.0))
            dongle.exchange(address, ECHO, False)
            radios.ports[0].failures = 1
            assert (dongle.exchange(address, b"\xff", False), dongle.errors) == (None, 1)
            assert any(dongle.exchange(address, b"\xff", False) == ECHO for _ in range(500))
            radios.ports[0].plug(False)
            assert (dongle.exchange(address, b"\xff", False), dongle.present) == (None, False)
        finally:
            done.append(True)
            server.join()
