"""The example of a motor driver for the `wrench` output, against a node's real links."""

import contextlib
import itertools
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from affineswarm.examples import motor_driver
from onboard.links.wrench import WrenchLinks
from onboard.records import COMMAND, Drive
from swarmbus.bus import Bus, endpoint_at, free_ports
from swarmbus.clock import Clock
from swarmbus.keys import create_keys
from tests.support import (
    until,
)


class Board(motor_driver.Board):
    def __init__(self):
        self.sensors, self.forces = motor_driver.Sensors(battery=3.9), None

    def read(self):
        return self.sensors

    def drive(self, forces):
        self.forces = forces


@contextlib.contextmanager
def node_for_a_driver(keys=""):
    """A node's real links, on two ports in a row."""
    for port in free_ports(20):
        with Bus("node", "a flight", keys) as bus:
            with contextlib.suppress(Exception):
                bus.serve(endpoint_at("127.0.0.1", port))
            if bus._inputs:
                setup = SimpleNamespace(vehicles=[SimpleNamespace(name=name) for name in ("cf1", "cf2")])
                links = WrenchLinks(setup, Clock().now, bus.publish)
                yield (
                    port,
                    links,
                    lambda bus=bus, links=links: [links.on_telemetry(each.body) for each in bus.receive(0.01)],
                )
                return
    pytest.fail("no two ports in a row are free")


@pytest.fixture
def driven():
    with node_for_a_driver() as (port, links, listen):
        driver = motor_driver.Driver("cf2", Board(), "127.0.0.1", port)

        def command(now, drive, **values):
            commands = np.zeros(2, COMMAND)
            for key, value in ({"drive": drive} | values).items():
                commands[key][1] = value
            until(lambda: links.send(commands, now, now) or driver.commands.poll(20))
            driver.step(now)
            while driver.commands.poll(20):
                driver.step(now)
            return driver.board.forces

        with contextlib.closing(driver):
            yield driver, links, listen, command


def torque_of(forces):
    """From where the motors are, and which way each turns."""
    positions = 0.046 / np.sqrt(2) * np.array([[1, -1, 0], [-1, -1, 0], [-1, 1, 0], [1, 1, 0]])
    return np.cross(np.dot(forces, positions), [0, 0, 1]) + np.array([0, 0, 0.007351 * np.dot(forces, [-1, 1, -1, 1])])


def test_the_motor_driver_makes_the_wrench_that_it_is_sent(driven):
    *_, command = driven
    forces = command(0, Drive.WRENCH, thrust=0.3, torque=[4e-4, -2e-4, 1e-4])
    assert sum(forces) == pytest.approx(0.3) and torque_of(forces) == pytest.approx([4e-4, -2e-4, 1e-4], rel=0.01)
    assert command(0, Drive.OFF) == [0] * 4


def test_the_motor_driver_levels_out_and_then_stops_when_commands_do(driven):
    driver, *_, command = driven
    command(0, Drive.WRENCH, thrust=0.4, torque=[4e-4, 0, 0])
    driver.board.sensors.roll = 0.2
    driver.step(0.6)
    assert sum(driver.board.forces) < 0.032 * 9.81 and torque_of(driver.board.forces)[0] < 0
    roll, pitch, _ = torque_of(command(0.7, Drive.LEVEL, thrust=0.3, angles=[0.3, -0.1]))
    assert roll == pytest.approx(-pitch) and roll > 0
    driver.step(2.8)
    assert driver.board.forces == command(2.9, Drive.WRENCH, thrust=0.3) == [0] * 4


def test_the_motor_driver_confirms_a_stop_and_stays_stopped(driven):
    driver, links, listen, command = driven
    times = itertools.count(0, 0.06)
    until(lambda: (driver.step(next(times)), listen(), links.reports()[1].connected)[-1])
    assert links.reports()[1].battery == 3.9 and links.confirmed_stops() == [False, False]
    command(next(times), Drive.STOP)
    until(lambda: (driver.step(next(times)), listen(), links.confirmed_stops()[1])[-1])
    assert command(next(times), Drive.WRENCH, thrust=0.3) == [0] * 4


@pytest.mark.processes
def test_the_motor_driver_runs_on_its_own_with_keys():
    create_keys(Path("keys"))
    source = Path(motor_driver.__file__).read_text(encoding="utf-8")
    assert set(re.findall(r"^(?:import|from) (\w+)", source, re.MULTILINE)) - sys.stdlib_module_names == {
        "msgpack",
        "zmq",
    }
    with node_for_a_driver("keys") as (port, links, listen):
        command = [sys.executable, motor_driver.__file__, "cf1", "--port", str(port), "--keys", "keys"]
        with subprocess.Popen(command) as process:
            try:
                until(lambda: (listen(), links.reports()[0].connected)[-1])
                until(lambda: (links.stop(), listen(), links.confirmed_stops()[0])[-1])
            finally:
                process.terminate()
