"""A motor driver for `control.output: wrench`, as a starting point for a companion computer.

It needs only pyzmq and msgpack. Put your motors and sensors in `Board`. Until you do, it turns no motor and reports
an empty battery, so preflight refuses it. docs/messages.md says what a driver must do.

python motor_driver.py cf1 --host 127.0.0.1 --port 7800 [--keys FOLDER]
"""

import argparse
import math
import os
import time
from dataclasses import dataclass
from typing import Any

import msgpack
import zmq
import zmq.auth

# A Crazyflie 2.1. Motors 1 to 4 are front right, back right, back left and front left.
LEVER = 0.046 / math.sqrt(2)  # m from each axis
TORQUE_PER_THRUST = 0.007351  # m: the yaw torque of one motor for each newton of its thrust
MAX_FORCE = 0.12  # N, of one motor
WEIGHT = 0.032 * 9.81  # N
INERTIA = (16.6e-6, 16.6e-6, 29.3e-6)  # kg m², about x, y and z
SIGNS = ((-1, -1, -1), (-1, 1, 1), (1, 1, -1), (1, -1, 1))  # of each motor's roll, pitch and yaw torque

LEVEL_AFTER = 0.5  # s without a command after which the vehicle levels out, as a Crazyflie's firmware does
STOP_AFTER = 2.0  # s without a command after which the motors stop, as in that firmware
REPORT_PERIOD = 0.05  # s between telemetry messages, which is how often the node reads them
PERIOD = 0.002  # s that the loop waits at most, so that it holds its angles at 500 Hz even without commands
LEVEL_POLES = 8.0  # rad/s, of the critically damped loop that holds the angles. It settles in about half a second
SINKING_THRUST = 0.9  # of the weight, so that a vehicle without commands descends


@dataclass
class Sensors:
    roll: float = 0.0
    pitch: float = 0.0
    rates: tuple[float, float, float] = (0.0, 0.0, 0.0)
    lift: float = 1.0  # the accelerometer's z, in g
    battery: float = 0.0


class Board:
    def read(self) -> Sensors:
        return Sensors()

    def drive(self, forces: list[float]) -> None:
        """Set each motor's force, in newtons. The motors must stop by themselves if these calls stop coming."""


def mix(thrust: float, torque: list[float]) -> list[float]:
    """The four motor forces that give this thrust and torque."""
    parts = torque[0] / LEVER, torque[1] / LEVER, torque[2] / TORQUE_PER_THRUST
    forces = [(thrust + sum(sign * part for sign, part in zip(signs, parts, strict=True))) / 4 for signs in SIGNS]
    return [min(max(force, 0.0), MAX_FORCE) for force in forces]


def hold_angles(angles: list[float], sensors: Sensors) -> list[float]:
    """The torque that turns the vehicle to this roll and pitch, and stops its yaw."""
    errors = angles[0] - sensors.roll, angles[1] - sensors.pitch, 0.0
    return [
        inertia * LEVEL_POLES * (LEVEL_POLES * error - 2 * rate)
        for inertia, error, rate in zip(INERTIA, errors, sensors.rates, strict=True)
    ]


class Driver:
    def __init__(self, vehicle: str, board: Board, host: str, port: int, keys: str | None = None) -> None:
        self.vehicle, self.board, self.locked = vehicle, board, False
        self.command: dict[str, Any] = {"mode": "off"}
        self.received_at = self.reported_at = -math.inf
        self.sender, self.sequence = f"driver-{os.urandom(4).hex()}", 0
        self.context = zmq.Context()
        self.commands, self.reports = self.context.socket(zmq.SUB), self.context.socket(zmq.PUSH)
        self.commands.subscribe(b"wrench ")
        self.commands.conflate = True  # keep only the newest command
        self.reports.immediate = True  # so that no old report waits in a queue for the next connection
        for socket, number in ((self.commands, port), (self.reports, port + 1)):
            if keys:
                socket.curve_publickey, socket.curve_secretkey = zmq.auth.load_certificate(f"{keys}/client.key_secret")
                socket.curve_serverkey = zmq.auth.load_certificate(f"{keys}/server.key")[0]
            socket.connect(f"tcp://{host}:{number}")

    def step(self, now: float) -> None:
        if self.commands.poll(0):
            message = msgpack.unpackb(self.commands.recv().partition(b" ")[2])
            for command in message["body"]["commands"]:
                if command["vehicle"] == self.vehicle:
                    self.command, self.received_at = command, now
        sensors = self.board.read()
        self.board.drive(self.forces(now - self.received_at, sensors))
        if now - self.reported_at >= REPORT_PERIOD:
            self.reported_at = now
            self.report(sensors)

    def forces(self, age: float, sensors: Sensors) -> list[float]:
        command, mode = self.command, self.command["mode"]
        self.locked |= mode == "stop" or (mode != "off" and age > STOP_AFTER)  # until this program is restarted
        if self.locked or mode == "off":
            return [0.0] * 4
        if age > LEVEL_AFTER:
            return mix(min(command["thrust"], SINKING_THRUST * WEIGHT), hold_angles([0.0, 0.0], sensors))
        return mix(command["thrust"], hold_angles(command["angles"], sensors) if mode == "level" else command["torque"])

    def report(self, sensors: Sensors) -> None:
        self.sequence += 1
        body = {
            "kind": "telemetry",
            "vehicle": self.vehicle,
            "battery": sensors.battery,
            "locked": self.locked,
            "lift": sensors.lift,
            "tilt": math.acos(math.cos(sensors.roll) * math.cos(sensors.pitch)),
        }
        message = {"version": 1, "flight": "", "sender": self.sender, "sequence": self.sequence, "body": body}
        if self.reports.poll(0, zmq.POLLOUT):
            self.reports.send(b"telemetry " + msgpack.packb(message), zmq.NOBLOCK)

    def close(self) -> None:
        self.board.drive([0.0] * 4)
        self.context.destroy(linger=0)


def main() -> None:
    parser = argparse.ArgumentParser(description="Drive one vehicle's motors from its affineswarm node.")
    parser.add_argument("vehicle")
    parser.add_argument("--host", default="127.0.0.1", help="The node's address.")
    parser.add_argument("--port", type=int, default=7800, help="The node's port.")
    parser.add_argument("--keys", help="The folder from `affineswarm keys`, if the node uses keys.")
    given = parser.parse_args()
    driver = Driver(given.vehicle, Board(), given.host, given.port, given.keys)
    try:
        while True:
            driver.commands.poll(round(1000 * PERIOD))
            driver.step(time.monotonic())
    except KeyboardInterrupt:
        pass
    finally:
        driver.close()


if __name__ == "__main__":
    main()
