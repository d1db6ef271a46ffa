"""The settings of the simulated world: how far it is from the nominal values that the flight code knows."""

from dataclasses import dataclass

from groundstation.mission.mission import Mission

MOCAP_RATE = 100.0  # Hz, the rate of the recorded clouds and a common one in labs.
# This fraction of the spread in mass, motor lag and marker tilt is assumed to remain after a calibration.
CALIBRATED_SPREAD = 0.2


@dataclass(frozen=True)
class Conditions:
    """The size of each disturbance. The defaults describe an ordinary lab, as listed in docs/bench.md."""

    mass_spread: float = 0.05  # the fraction by which a mass may differ from the nominal mass
    lag_range: tuple[float, float] = (0.8, 1.3)  # times the nominal motor lag
    marker_tilt_deg: float = 1.0  # the largest tilt of a rigid body about each axis
    misplacement: float = 0.03  # m by which a vehicle may stand off its nominal position
    drag: tuple[float, float] = (0.1, 0.35)  # 1/s, the range from which each vehicle's drag is drawn
    gust: float = 0.1  # m/s² RMS along each axis
    rotor_wash: float = 1.0  # a factor on the downwash and the ground effect
    noise: float = 1.0  # a factor on the profile's mocap noise
    loss: float = 0.01  # the fraction of packets that is lost, each way
    frame_loss: float = 0.01  # the fraction of mocap frames that is lost
    jitter: float = 0.002  # s RMS in the delay of frames and packets
    late: float = 0.005  # the fraction of frames and packets that is held up for much longer
    imu: float = 1.0  # a factor on the IMU's biases and vibration
    drain: float = 1.0  # a factor on the drain of the batteries; 0 is a vehicle on a power cable
    mocap_rate: float = MOCAP_RATE  # Hz
    mocap_burst: int = 1  # the number of frames that arrive together
    # The rest applies only to a cloud of markers.
    marker_loss: float = 0.002  # the probability that a marker is missing from a frame
    reflections: int = 3  # the number of flickering reflections in the room
    ghosts: float = 0.02  # the number of ghost points that appear beside each marker in a second


LAB = Conditions()
IDEAL = Conditions(
    mass_spread=0.0,
    lag_range=(1.0, 1.0),
    marker_tilt_deg=0.0,
    misplacement=0.0,
    drag=(0.0, 0.0),
    gust=0.0,
    rotor_wash=0.0,
    noise=0.0,
    loss=0.0,
    frame_loss=0.0,
    jitter=0.0,
    late=0.0,
    imu=0.0,
    drain=0.0,
    marker_loss=0.0,
    reflections=0,
    ghosts=0.0,
)


def idealised(mission: Mission) -> Mission:
    """Return the mission as it would be set up for the ideal world, which has no latency, drag or ground effect."""
    values = {"latency": 0.0, "drag": 0.0, "ground_effect": 0.0}
    vehicles = [v.model_copy(update={"airframe": v.airframe.model_copy(update=values)}) for v in mission.vehicles]
    return mission.changed(vehicles=vehicles, mocap=mission.mocap.model_copy(update={"latency": 0.0}))
