"""How far the world is from the nominal values that the flight code knows."""

from dataclasses import dataclass

from groundstation.mission.mission import Mission

MOCAP_RATE = 100.0
CALIBRATED_SPREAD = 0.2  # of the lab world's spread in mass, lag and tilt that calibration leaves unknown


@dataclass(frozen=True)
class Conditions:
    mass_spread: float = 0.05
    lag_range: tuple[float, float] = (0.8, 1.3)  # times the nominal lag
    marker_tilt_deg: float = 1.0
    misplacement: float = 0.03
    drag: tuple[float, float] = (0.1, 0.35)
    gust: float = 0.1
    rotor_wash: float = 1.0  # downwash and ground effect
    noise: float = 1.0  # times the profile's mocap noise
    loss: float = 0.01  # of packets, each way
    frame_loss: float = 0.01
    jitter: float = 0.002  # s RMS, on frames and packets
    late: float = 0.005  # the share of them that is held up
    imu: float = 1.0  # its biases and vibration
    drain: float = 1.0  # of the packs; 0 is a tether
    mocap_rate: float = MOCAP_RATE
    mocap_burst: int = 1  # frames that arrive together
    # In a cloud of markers:
    marker_loss: float = 0.002  # of each, in a frame
    reflections: int = 3
    ghosts: float = 0.02  # a second, beside each marker


LAB = Conditions()
IDEAL = Conditions(
    0.0,
    (1.0, 1.0),
    0.0,
    0.0,
    (0.0, 0.0),
    0.0,
    0.0,
    0.0,
    0.0,
    0.0,
    0.0,
    0.0,
    0.0,
    0.0,
    marker_loss=0.0,
    reflections=0,
    ghosts=0.0,
)


def idealised(mission: Mission) -> Mission:
    """The mission as set up for a world in which nothing is late and there is no air to speak of."""
    values = {"latency": 0.0, "drag": 0.0, "ground_effect": 0.0}
    vehicles = [v.model_copy(update={"airframe": v.airframe.model_copy(update=values)}) for v in mission.vehicles]
    return mission.changed(vehicles=vehicles, mocap=mission.mocap.model_copy(update={"latency": 0.0}))
