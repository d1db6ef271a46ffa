"""A node's links, with cflib and pyusb, against virtual dongles and Crazyflies on a thread. Nothing moves."""

import contextlib
import select
import threading

import numpy as np
from msgspec.structs import replace

from groundstation.flight.radio_assignment import with_simulated_radios
from groundstation.flight.radio_budget import radio_budget
from groundstation.settings import control_settings, vehicle_setups
from hil.bench.crazyflie import VirtualCrazyflie
from hil.bench.crazyradio import CRAZYRADIO_2
from hil.bench.mocap_servers import udp_socket
from hil.bench.radios import Radios
from hil.bench.usb import BenchUsb
from hil.world.conditions import Conditions
from hil.world.vehicle_state import STEP
from hil.world.world import World
from onboard.links.fleet import CrazyflieLinks
from onboard.records import COMMAND
from swarmbus.clock import Clock
from swarmbus.messages import Endpoint, Setup
from tests.support import SLOW, hop_plan, until


class Desk:
    def __init__(self, uris=(), count=1, protocol=12, version=CRAZYRADIO_2, capacity=4000, loss=0.0, **control):
        """The uri `udp` is for a link of its own."""
        loaded = with_simulated_radios(hop_plan().mission.with_control(**control))
        self.usb, self.udp, self.clock = udp_socket(), udp_socket(), Clock(SLOW)
        uris = [f"udp://127.0.0.1:{self.udp.getsockname()[1]}" if uri == "udp" else uri for uri in uris]
        self.uris = uris or [vehicle.uri for vehicle in loaded.vehicles[:count]]
        moved = [v.model_copy(update={"uri": uri}) for v, uri in zip(loaded.vehicles, self.uris, strict=False)]
        self.mission = loaded.changed(vehicles=moved + loaded.vehicles[len(moved) :])
        self.world, self.decoded = World(loaded, 0, Conditions(loss=loss)), []
        self.world.post = lambda index, _, kind, values, heard: self.decoded.append((index, kind, values))
        self.firmwares = [VirtualCrazyflie(self.world, index, protocol) for index in range(len(self.uris))]
        self.radios = Radios(self.world, self.uris, self.firmwares, version, capacity)
        self.backend, self._started = BenchUsb(self.usb.getsockname()[1], SLOW), self.clock.now()
        self.swallow, self.done = lambda datagram: False, False

    def serve(self):
        peer = None
        while not self.done:
            ready = select.select([self.usb, self.udp], [], [], 0.01)[0]
            self.world.steps = int((self.clock.now() - self._started) / STEP)
            if self.usb in ready:
                self.radios.serve(self.usb, self._started, self.clock)
            if self.udp in ready:
                datagram, peer = self.udp.recvfrom(64)
                if not self.swallow(datagram) and (reply := self.firmwares[0].receive(datagram, self.world.now)):
                    self.udp.sendto(reply, peer)
            for packet in self.firmwares[0].telemetry(self.world.now) if peer else ():
                self.udp.sendto(packet, peer)
            self.radios.step()

    def setup(self, reset, **changes):
        control, shares = control_settings(self.mission), radio_budget(self.mission).shares()
        vehicles = vehicle_setups(self.mission, hop_plan().topology, control, shares)[: len(self.uris)]
        return Setup("", "", control, [replace(v, **changes) for v in vehicles], "", Endpoint("", ""), SLOW, reset)

    @contextlib.contextmanager
    def linked(self, reset=False, **setup_changes):
        self.done, server, setup = False, threading.Thread(target=self.serve), self.setup(reset, **setup_changes)
        server.start()
        self.links = CrazyflieLinks(setup, self.clock, self.backend)
        try:
            until(lambda: self.links.surveyed)
            self.links.begin(setup)
            until(lambda: self.links.settled)
            yield self.links
        finally:
            self.links.close()
            until(lambda: self.links.closed)
            self.done = True
            server.join()

    def arrives(self, record, index=0):
        """What the firmware makes of a command, sent until it comes."""
        self.decoded.clear()

        def send():
            self.links.send(np.repeat(np.array([record], COMMAND), len(self.uris)), self.clock.now(), 0.0)
            return [(kind, values) for k, kind, values in list(self.decoded) if k == index]

        return until(send)[-1]


def command(drive, **values):
    record = np.zeros(1, COMMAND)[0]
    record["drive"] = drive
    for name, value in values.items():
        record[name] = value
    return record
