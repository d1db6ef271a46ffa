"""Run the firmware model alone, on inputs that were also given to the real code.

Unless a test says otherwise, every expected number is what Bitcraze's firmware 2026.08 gave when compiled for a PC. It
comes neither from hardware nor from this model. The firmware's duty cycles were converted to forces by its own thrust
curve. The tolerances are just wider than the differences that were seen.
"""

import math

import numpy as np

from firmware_params.airframe import load_profile
from hil.world import firmware, kalman, link, parameters
from hil.world.vehicle_state import FULL_SCALE, PACKET_VALUES, STEP, Packet, State, VehicleState
from onboard.maths.typed_records import new_records
from onboard.maths.vectors import GRAVITY

UPRIGHT = (0.0, 0.0, GRAVITY)
HOVER = (Packet.ANGLE, 40000, 0, 0, 0)


class BareFirmware:
    """One vehicle's firmware without a body. The test sets either its estimate or what its sensors measure."""

    def __init__(self, values=None, airframe="cf21"):
        frame = load_profile(airframe).airframe()
        self.vehicles = new_records(VehicleState, 1)
        vehicle = self.vehicle = self.vehicles[0]
        vehicle.min_thrust, vehicle.needs_arming = frame.min_thrust, frame.needs_arming
        vehicle.max_thrust = vehicle.thrust_ceiling = frame.max_thrust
        vehicle.specific_force, vehicle.attitude = UPRIGHT, (0, 0, 0, 1)
        vehicle.keep_alive_time = math.nan
        vehicle.powered_until = vehicle.setpoint_time = -math.inf
        parameters.write(self.vehicles, 0, parameters.stock_values(frame) | (values or {}))
        kalman.reset(vehicle)

    def send(self, kind, *values):
        padded = (*map(float, values), *(0.0,) * (PACKET_VALUES - len(values)))
        link.post_to(self.vehicles, 0, 0.0, kind.value, padded)

    def act(self, step, position, velocity, attitude, angles, rates, specific_force):
        """Run one step on this estimate. Return the four motors' commands in counts, and the supervisor's state."""
        vehicle = self.vehicle
        vehicle.estimated_position, vehicle.estimated_velocity = position, velocity
        vehicle.estimated_attitude, vehicle.estimated_angles = attitude, angles
        vehicle.gyro, vehicle.specific_force = rates, specific_force
        firmware.command_motors(vehicle, step * STEP)
        return vehicle.commanded_forces * FULL_SCALE / vehicle.max_thrust, State(vehicle.state)

    def estimate(self, step, rates, specific_force):
        """Run one step on these sensor readings. Return the estimated position, velocity and angles."""
        vehicle = self.vehicle
        vehicle.rates, vehicle.acceleration = rates, specific_force - UPRIGHT
        firmware.run_firmware(vehicle, step)
        return np.concatenate([vehicle.estimated_position, vehicle.estimated_velocity, vehicle.estimated_angles])


def times(seconds):
    return np.arange(round(seconds / STEP)) * STEP
