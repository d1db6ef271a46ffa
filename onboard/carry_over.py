"""What one vehicle's flight code hands on to its next flight on the same connection.

Each flight has a fresh `NodeController`, but the vehicle and its firmware stay the same. A `CarryOver` is stored in the
next flight's log, so it holds plain floats and every field has a default.
"""

import msgspec

from onboard import adaptation, heading, oscillation
from onboard.maths.vectors import ZERO, Vector
from onboard.records import VehicleRecord


class CarryOver(msgspec.Struct, frozen=True):
    """What was estimated about one vehicle by the end of a flight."""

    thrust_scale_in_free_air: float = 1.0  # the thrust that the vehicle gets, divided by the thrust that it is sent
    gain_factor: float = 1.0  # on the poles of its position loop; below 1 if it oscillated
    marker_tilt: tuple[float, float] = (0.0, 0.0)  # the x and y of the markers' up axis, with the vehicle at rest
    # The firmware's estimator is not reset between flights, so it must be sent positions in the same turned axes.
    heading_error: float = 0.0  # rad: the true heading minus the firmware's
    heading_pivot: Vector = ZERO  # m: the point about which those axes are turned
    firmware_pivot: Vector = ZERO  # m: the same point in the firmware's axes
    firmware_turn: float = 0.0  # rad by which the firmware's heading had turned since its estimator was reset
    landed_at: float = 0.0  # s on the bus clock; on the ground the firmware slowly undoes that turn


def capture(vehicle: VehicleRecord) -> CarryOver:
    """Read the estimates of a vehicle that has landed."""
    correction = vehicle.heading_estimate
    return CarryOver(
        thrust_scale_in_free_air=adaptation.free_air_thrust_scale(vehicle),
        gain_factor=float(vehicle.oscillation.gain_scale),
        marker_tilt=adaptation.marker_tilt_at_rest(vehicle),
        heading_error=float(correction.error),
        heading_pivot=tuple(correction.pivot.tolist()),
        firmware_pivot=tuple(correction.firmware_pivot.tolist()),
        firmware_turn=heading.firmware_turn(vehicle),
        landed_at=float(vehicle.state.mode_since),
    )


def restore_attitude_corrections(vehicle: VehicleRecord, carried: CarryOver) -> None:
    """Restore what is needed from the first pose on, whichever take-off follows."""
    heading.restore_correction(vehicle, carried.heading_error, carried.heading_pivot, carried.firmware_pivot)
    heading.assume_firmware_turn(vehicle, carried.firmware_turn, carried.landed_at)
    adaptation.restore_marker_tilt(vehicle, carried.marker_tilt)


def restore_thrust_and_gains(vehicle: VehicleRecord, carried: CarryOver, rate_gain: float) -> None:
    """Restore what the short take-off needs. `rate_gain` is the rate loop's gain at a thrust scale of 1."""
    adaptation.restore_thrust_scale(vehicle, carried.thrust_scale_in_free_air, rate_gain)
    oscillation.restore_gains(vehicle, carried.gain_factor)
