"""Helpers for testing a node without a simulated world. Its poses, telemetry and references are scripted."""

import math

import numpy as np

from onboard.controller import Setpoint
from onboard.core import NodeController
from onboard.maths.vectors import ZERO
from swarmbus.arrays import read_reference
from swarmbus.events import codes_in
from swarmbus.layouts import READING, Mode
from swarmbus.messages import ControlSettings, DescentRoute, Model, Reference, TakeoffPositions, VehicleSetup

G = 9.81
MASS = 0.032
ORIGIN = 100.0  # the bus time of take-off
NOW = ORIGIN + 5.0
ROUTE = DescentRoute((0.5, 0.0), 0.0, 0.6, 0.3)
MODEL = {
    "mass": MASS,
    "inertia": (1.4e-5, 1.4e-5, 2.2e-5),
    "max_thrust": 0.6,
    "max_torque": (0.005, 0.005, 0.002),
    "motor_lag": 0.05,
    "link_latency": 0.0,
    "rate_gain": 60.0,
    "rate_damping": 1.0,
    "rate_lag": 0.05,
    "gains": (20.0, 150.0, 500.0, 625.0),
    "battery_limit": 3.2,
}
CONTROL = {
    "output": "rates",
    "rate": 50.0,
    "delta": 0.1,
    "mocap_latency": 0.0,
    "position_noise": 0.0002,
    "attitude_noise": 0.003,
    "fleet_size": 3,
}
TAKEOFF_POSITIONS = TakeoffPositions(dict.fromkeys(range(3), (0.0, 0.0, 0.0, 0.0)))


def new_core(index=0, neighbours=(), model=None, carried=None, **control):
    setup = VehicleSetup("cf", index, "", Model(**MODEL | (model or {})), (1.0, 0.0, 0.0, 0.0), list(neighbours))
    return NodeController("node", ControlSettings(**CONTROL | control), [setup], carried)


def part_with(record, field):
    """The record itself, or the part of it that has this field."""
    parts = [record[name] for name in record.dtype.names if record.dtype[name].names]
    return next(part for part in (record, *parts) if field in part.dtype.names)


def put(record, **fields):
    """Set these fields, in whichever part of the record has them."""
    for name, value in fields.items():
        part_with(record, name)[name] = value
    return record


def records(**fields):
    """A vehicle with these fields, and its node."""
    core = new_core()
    return put(core.vehicles[0], **fields), put(core.node[0], origin=ORIGIN)


def healthy(**fields):
    """Like `records`, for a flying vehicle whose pose and telemetry are fresh at NOW."""
    usual = {"mode": Mode.FLYING, "pose": pose(), "pose_stamp": NOW, "telemetry_stamp": NOW, "battery": 3.8}
    return records(**usual | fields)


def goal_at(z=1.0, climb=0.0, lift=0.0):
    return Setpoint((0.0, 0.0, z), (0.0, 0.0, climb), (0.0, 0.0, lift), ZERO, ZERO)


def flag_names(flags):
    return {code.name.lower() for code in codes_in(int(flags))}


def pose(x=0.0, y=0.0, z=1.0, roll=0.0):
    half = math.radians(roll) / 2
    return np.array([x, y, z, math.sin(half), 0.0, 0.0, math.cos(half)])


def reading(stamp, battery=3.8, locked=False, lift=1.0, tilt=0.0):
    return np.array([(stamp, battery, locked, lift, tilt)], READING)


def hover(x=0.0, z=1.0, descent=0.0, **fields):
    """A reference that stands still from t = -10 to 20, while its path time equals t."""
    pieces, path_time = np.zeros((1, 6, 13)), -10 + 0.1 * (np.arange(305) - 2)
    pieces[0, 0, :3] = x, 0.0, z
    message = {
        "revision": 1,
        "origin": ORIGIN,
        "breaks": np.array([-50.0, 50.0]).tobytes(),
        "pieces": pieces.tobytes(),
        "start": -10.0,
        "timing": np.column_stack([path_time, np.full(305, descent)]).tobytes(),
        "authority": math.inf,
        "abort": math.inf,
        "transit": (2.0, 15.0),
    }
    return read_reference(Reference(**message | fields))


class ScriptedVehicle:
    """One vehicle at its reference, in any mode. Its poses and telemetry stay fresh unless a test withholds them."""

    def __init__(self, mode=Mode.FLYING, t=5.0, z=1.0, **settings):
        self.core, self.t, self.z, self._frames = new_core(**settings), t, z, 0
        self.core.arm(TAKEOFF_POSITIONS)
        assert self.core.accept(hover(z=z), ORIGIN - 10)
        self.vehicle, self.node, self.command = self.core.vehicles[0], self.core.node[0], self.core.commands[0]
        self.show(pose(z=z))
        self.core.receive_telemetry(reading(self.now))
        put(self.vehicle, mode=mode, mode_since=self.now, battery_good_stamp=self.now, thrust=G * (z > 0))
        self.vehicle.estimate.sent_thrust[0] = self.vehicle.estimate.thrust

    @property
    def now(self):
        return ORIGIN + self.t

    @property
    def mode(self):
        return Mode(self.vehicle.state.mode)

    @property
    def flags(self):
        return flag_names(self.vehicle.watchdog.flags)

    @property
    def thrust(self):
        """The commanded thrust, as a share of the weight."""
        return self.command.thrust / (MASS * G)

    def show(self, body, stamp_uncertainty=0.0):
        """Send one frame with every body at this pose. It scatters by nanometres, so that it does not seem frozen."""
        self._frames += 1
        poses = np.tile(body, (3, 1))
        poses[:, 1] += 1e-9 * self._frames
        self.core.observe(self.now, poses, stamp_uncertainty)

    def move(self, x=0.0, z=1.0):
        """Put the vehicle there, as if it had drifted while it was tracked."""
        put(self.vehicle, position=(x, 0.0, z), pose=pose(x, z=z))
        return self

    def tick(self, dt=0.02, tracked=True, telemetry_comes=True, **telemetry):
        self.t += dt
        if tracked:
            self.show(np.array([self.vehicle.sensed.pose[0], 0.0, *self.vehicle.sensed.pose[2:]]))
        if telemetry_comes:
            self.core.receive_telemetry(reading(self.now, **telemetry))
        self.core.tick(self.now)
        return self

    def events(self):
        return [(event.vehicle, event.code) for event in self.core.status(self.now).events]
