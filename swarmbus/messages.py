"""Every message on the bus. Fields may be added, with defaults; none is ever removed or given a new meaning.

Times named `stamp` are bus time, the ground station's clock. Times named `t` count from the start of take-off.
This module leaves NumPy unloaded, so that `affineswarm stop` starts fast; `swarmbus.layouts` describes the arrays.
"""

import math
from typing import Annotated, Literal

from msgspec import Meta, Struct, field

from swarmbus.events import RULES, Code

VERSION = 1
ATTITUDE_TOPIC = "attitude"
WEAK_LOSS = 0.35  # of packets unacknowledged. The envelope's 10 % each way makes 19 %
WEAK_SILENCE = 0.2  # s
TOO_LATE = "the swarm had passed the place at which it was to turn"

Output = Literal["rates", "full_state", "wrench"]
# `pause` and `proceed` are a script's hold and resume. They are apart so that no script can lift the operator's hold.
OrderKind = Literal["stop", "hold", "resume", "land", "pause", "proceed", "finish", "fail", "quit"]
Stage = Literal["waiting", "connecting", "ready", "armed", "finished"]
MotorMode = Literal["off", "wrench", "level", "stop"]
Reach = Literal["all", "stop", "none"]  # what may be broadcast on a vehicle's channel
Triple = tuple[float, float, float]
Index = Annotated[int, Meta(ge=0, lt=1 << 20)]
Positive = Annotated[float, Meta(gt=0, lt=1e6)]
Seconds = Annotated[float, Meta(gt=-1e12, lt=1e12)]  # the bounds keep NaN out


class Body(Struct, frozen=True, tag_field="kind", tag=str.lower):
    """A message's tag is also its topic."""


class Event(Struct, frozen=True, omit_defaults=True):
    t: float
    vehicle: str | None
    code: str
    action: str
    radio: str = ""  # the dongle, if it is about a link
    traceback: str = ""  # if it is about an error in affineswarm itself

    @classmethod
    def of(cls, t: float, vehicle: str | None, code: Code, radio: str = "", traceback: str = "") -> "Event":
        return cls(round(t, 3), vehicle, code.name.lower(), RULES[code].action.name.lower(), radio, traceback)

    @property
    def subject(self) -> str:
        return " on ".join(filter(None, (self.vehicle, self.radio))) or "all"


class Endpoint(Struct, frozen=True):
    """Where one process publishes, and where it takes messages addressed to it."""

    outbox: str
    inbox: str


class Poses(Body, frozen=True):
    stamp: Seconds
    poses: bytes  # float64 [vehicles, 7]: position, quaternion; NaN where a body was not seen
    sent: float = math.nan  # the bus time at which it was published
    stamp_uncertainty: Annotated[float, Meta(ge=0, le=1)] = field(default=0.0, name="doubt")  # s, beyond a constant


class MocapState(Body, frozen=True):
    bodies: list[str]  # every name in the newest frame
    error: str = ""
    latency: float = math.nan  # from exposure to sending, where the system reports it
    defined: list[str] = []  # the bodies that the system knows, seen or not, where it says
    twice: list[str] = []  # those that have lately come more than once in a frame
    has_cloud: bool = False
    from_cloud: list[bool] = []  # for each vehicle: whether it is looked for there
    unassigned_markers: list[Triple] = field(default_factory=list, name="strays")


class Cloud(Body, frozen=True):
    """Follows the `Poses` of its frame, when the bridge is asked to leave the tracking to others."""

    points: bytes  # float64 [markers, 3]


class PeoplePositions(Body, frozen=True, tag="others"):
    """The tracked people and props, in the mission's order."""

    stamp: Seconds
    positions: list[Triple]  # NaN for one that was not seen


class HeadingTurn(Struct, frozen=True, array_like=True):
    """Between two values of s; `onboard.maths.turning` gives its meaning."""

    start: Seconds
    end: Seconds
    angle: Seconds


class DescentRoute(Struct, frozen=True):
    """How a vehicle that must come down alone keeps clear of the others. Times count from its leaving them."""

    aside: tuple[Annotated[float, Meta(ge=-2, le=2)], Annotated[float, Meta(ge=-2, le=2)]]  # from its reference
    side_after: Annotated[float, Meta(ge=0, le=3)]
    down_after: Annotated[float, Meta(ge=0, le=3)]
    rest: Seconds  # its z when it is down


class Reference(Body, frozen=True):
    """All that a node may fly, down to the floor; `onboard.maths.reference` gives the meaning of the arrays."""

    revision: int
    origin: Seconds  # the stamp of t = 0
    breaks: bytes  # float64 [pieces + 1]
    pieces: bytes  # float64 [pieces, 6, 13], lowest power first
    start: Seconds  # t at which the timing starts
    timing: bytes  # float64 [control points, 2]
    authority: float  # t from which this reference brakes and lands unless extended; infinite when it means to land
    abort: float  # t from which it has given up the mission; infinite when it has not
    transit: tuple[Seconds, Seconds]  # the range of s between take-off and landing
    down: list[Index] = []  # vehicles not to be followed
    fenced: list[Index] = []  # vehicles that have left the room
    landing_z: bytes = field(default=b"", name="rests")  # float64 [fleet]
    descent_routes: dict[Index, DescentRoute] = field(default_factory=dict, name="refuges")
    turns: Annotated[list[HeadingTurn], Meta(max_length=1000)] = []


class Order(Body, frozen=True):
    order: OrderKind


class Goal(Body, frozen=True):
    """From any program to the conductor, which hands it on to the planner. Repeat it until it is answered."""

    id: Annotated[str, Meta(min_length=1, max_length=100)]
    center: list[float]
    rotation_deg: list[float] | None = None
    scale: list[float] | None = None
    matrix: list[list[float]] | None = None
    eigenvalues: list[float] | None = None
    heading_deg: float | None = None


class Answer(Body, frozen=True):
    id: str  # the goal's
    taken: bool
    reason: str = ""


class PathUpdate(Body, frozen=True, tag="course"):
    """From the planner to the conductor: what is to take the place of the path's end."""

    number: Index  # higher than any before
    after: Index  # the course that it leaves
    joint: float  # the s at which it does; NaN for as soon as the swarm rests at that course's end
    halted: bool  # the swarm is being held at the joint, and leaves it from rest
    pieces: bytes  # float64 [pieces, 6, 13]: d and Q, 0.1 s each
    heading: Seconds | None = None


class GoalStatus(Struct, frozen=True):
    """How a flight that takes goals stands."""

    course: int  # the last that every node has confirmed; 0 is the take-off
    start: float  # the s at which that begins
    s: float
    arrived: bool
    finishing: bool
    halt: float  # the s at which a hold brings it to rest between two goals, or NaN
    halt_pose: list[float]  # the channels there
    refused: int  # the last course that was, and why
    reason: str
    paused: bool = False  # the script holds it


class Model(Struct, frozen=True):
    """The nominal values that one vehicle's flight code works with."""

    mass: Positive
    inertia: tuple[Positive, Positive, Positive]
    max_thrust: Positive  # N, all four motors
    max_torque: tuple[Positive, Positive, Positive]
    motor_lag: Positive
    link_latency: Annotated[float, Meta(ge=0, le=1)]
    rate_gain: Positive  # the firmware's rate loop: rad/s² for each rad/s of error
    rate_damping: float
    rate_lag: Positive
    gains: tuple[Positive, Positive, Positive, Positive]
    battery_limit: float
    pose_lead: float = 0.0  # s by which an external pose arrives before the setpoint sent with it
    drag: Annotated[float, Meta(ge=0, le=5)] = 0.0
    ground_effect: Annotated[float, Meta(ge=0, le=0.5)] = 0.0
    radio_wait: float = 0.0  # the part of link_latency that is spent waiting for a shared radio
    fitted_latency: bool = False  # by calibration, which is surer than an echo
    fixed_gains: bool = False  # chosen by the user, whatever delay is measured
    older_thrust: list[tuple[int, Positive]] = []  # up to this protocol, the firmware's thrust is so many times ours


class Neighbour(Struct, frozen=True):
    index: Index
    weight: float
    alpha: tuple[float, float, float, float]


class LogBlock(Struct, frozen=True):
    """Firmware variables that share a packet."""

    topic: str
    period: Annotated[float, Meta(ge=0.01, le=2.54)]
    variables: Annotated[list[str], Meta(max_length=6)]


class VehicleSetup(Struct, frozen=True):
    name: str
    index: Index
    uri: str
    model: Model
    alpha: tuple[float, float, float, float]
    neighbours: Annotated[list[Neighbour], Meta(max_length=4)]
    heading: float = 0.0
    parameters: dict[str, float] = {}  # must be written and read back
    optional_parameters: dict[str, float] = {}  # the same, where the firmware has them
    twin_uri: str = ""  # on a mixed bench, the virtual vehicle that gets the same commands
    radio: str = ""  # its dongle's name
    reach: Reach = "none"
    telemetry_period: Annotated[float, Meta(ge=0.01, le=2.54)] = 0.05
    logging: list[LogBlock] = []
    position_only: bool = False  # it has a single marker
    in_cloud: bool = False  # our own tracker finds it, among unlabelled markers


class ControlSettings(Struct, frozen=True):
    output: Output
    rate: Annotated[float, Meta(ge=1, le=500)]
    delta: Positive
    mocap_latency: Annotated[float, Meta(ge=0, le=1)]
    position_noise: Positive
    attitude_noise: Positive
    fleet_size: Index
    paper_gains: tuple[Positive, Positive, Positive, Positive] | None = None
    airborne: bool = False
    send_orientation: bool = True
    stop_watchdog: bool = True
    excitation: Annotated[float, Meta(ge=0, le=2)] = 0.0


class Setup(Body, frozen=True):
    """All that a node is told. It holds neither the plan nor the map."""

    flight: str
    node: str
    control: ControlSettings
    vehicles: Annotated[list[VehicleSetup], Meta(min_length=1)]
    mocap: str  # addresses to subscribe to
    conductor: Endpoint
    time_scale: Positive = 1.0
    reset: bool = False  # power-cycle vehicles that a stop has locked
    final: bool = True  # else another follows, once every radio has been measured


class TakeoffPositions(Body, frozen=True, tag="stands"):
    """Where the vehicles really stand, by index: x, y, z offset from the plan's floor pose, and resting height."""

    takeoff_positions: dict[Index, tuple[Seconds, Seconds, Seconds, Seconds]] = field(name="stands")


class Launch(Body, frozen=True):
    """Starts the flight from where each vehicle stands. Repeated throughout, as the launching program's heartbeat."""

    takeoff_positions: list[tuple[Seconds, Seconds, Seconds]] = field(name="stands")


class LinkReport(Struct, frozen=True):
    connected: bool = False
    error: str = ""
    protocol: int = 0
    parameter_errors: list[str] = []
    parameters_absent: list[str] = []
    battery: float = math.nan
    locked: bool = False
    can_fly: bool = False
    tilt: float = 0.0  # rad, by the vehicle's own IMU
    setpoint_age: float = 0.0  # the oldest that a setpoint has been when sent
    setpoints_dropped: int = 0
    delay: float = math.nan  # s from host to vehicle as measured, apart from the wait for a shared radio's turn
    loss: float = math.nan  # the share of recent packets that were not acknowledged
    step: str = ""  # what it is doing while it connects
    self_test_failed: bool = False
    logs_absent: list[str] = []  # variables that the fleet file asks for
    left_changed: str = ""  # why its parameters could not be put back


class LinkQuality(Struct, frozen=True, array_like=True, gc=False):
    radio: str
    loss: float  # as in LinkReport
    silence: float  # s for which nothing has been acknowledged

    @property
    def weak(self) -> bool:
        return self.loss > WEAK_LOSS or self.silence > WEAK_SILENCE


class RadioReport(Struct, frozen=True):
    name: str
    model: str
    inline: bool
    capacity: float = math.nan  # packets a second to each of its vehicles in turn, as measured
    errors: int = 0  # USB transfers that failed
    lost: bool = False
    skipped: float = 0.0  # the share of recent ticks whose commands it had no time for
    unpluggings: int = 0  # times that it was lost: it may come back between two reports

    def was_lost_since(self, earlier: "RadioReport") -> bool:
        return self.lost or self.unpluggings > earlier.unpluggings


class Sample(Struct, frozen=True, array_like=True, gc=False):
    index: Index
    topic: str
    time: float
    values: dict[str, float]


class Samples(Body, frozen=True):
    """What the firmware has logged. Each `time` is the t at which it arrived."""

    samples: list[Sample]


class TickStats(Struct, frozen=True):
    count: int = 0
    missed: int = 0
    median_ms: float = 0.0  # from a tick's start to its commands being handed over
    p99_ms: float = 0.0
    max_ms: float = 0.0


class Status(Body, frozen=True):
    node: str
    stamp: Seconds
    stage: Stage
    held: int = -1  # the revision of the reference it holds
    health: bytes = b""  # layouts.HEALTH, one for each vehicle
    events: list[Event] = []  # those of the last seconds, so that a lost status loses none
    links: dict[str, LinkReport] = {}
    stopped: dict[str, bool] = {}  # after a stop: whether each vehicle has confirmed it
    ticks: TickStats = TickStats()
    dropped: dict[str, int] = {}
    awaits_setup: bool = False  # its links have been measured, and it has no final setup
    radios: list[RadioReport] = []
    quality: dict[str, LinkQuality] = {}
    headings: list[float] = []  # that its vehicles are told, once a reference has turned them
    flight_number: Index = 0  # counts the flights of one connection, from 0


class FlightState(Body, frozen=True):
    stamp: Seconds
    t: float
    action: str
    rate: float  # of the schedule; 1 is as planned
    progress: float  # 0 to 1
    held_by_operator: bool
    events: list[Event]
    goal_status: GoalStatus | None = field(default=None, name="steering")
    flight_number: Index = 0  # counts the flights of one connection, from 0


class Trace(Body, frozen=True):
    indices: list[Index]
    t: bytes  # float64 [ticks]
    rows: bytes  # layouts.TRACE [ticks, vehicles]


class Truth(Body, frozen=True):
    """Where a simulated world's vehicles really are. Only logs and tests read it."""

    t: bytes  # float64 [ticks]
    rows: bytes  # float32 [ticks, vehicles, 6]: position, reference


class Journal(Body, frozen=True):
    """A page of all that one core has heard and answered, for the log. `onboard.journal` has its contents."""

    source: str  # a node's name, or empty for the conductor
    number: Index  # from 0, without gaps
    entries: bytes  # a msgpack list
    commands: bytes = b""  # layouts.COMMANDED [ticks, vehicles], for the ticks among the entries


class MotorCommand(Struct, frozen=True, gc=False):
    vehicle: str
    mode: MotorMode
    thrust: float  # N
    torque: Triple  # N m, body axes
    angles: tuple[float, float]  # roll and pitch to hold on the IMU in mode `level`


class Wrench(Body, frozen=True):
    stamp: Seconds
    pose_stamp: float  # of the newest pose that went into it
    commands: list[MotorCommand]


class Telemetry(Body, frozen=True):
    """From a motor driver to its node, at least ten times a second."""

    vehicle: str
    battery: float
    locked: bool = False
    lift: float = math.nan  # the accelerometer's z, in g
    tilt: float = math.nan  # rad from upright by its own IMU, 0 to pi


class ViewFrame(Body, frozen=True):
    """One picture for the live view. `groundstation.view` defines the contents."""

    data: bytes


class Ping(Body, frozen=True):
    sent: Seconds


class Pong(Body, frozen=True):
    to: str
    sent: Seconds
    stamp: Seconds


AnyBody = (
    Poses
    | MocapState
    | Cloud
    | PeoplePositions
    | Goal
    | Answer
    | PathUpdate
    | Reference
    | Order
    | Setup
    | TakeoffPositions
    | Launch
    | Status
    | FlightState
    | Trace
    | Truth
    | Samples
    | Journal
    | Wrench
    | Telemetry
    | ViewFrame
    | Ping
    | Pong
)


class Envelope(Struct, frozen=True):
    version: int
    flight: str
    sender: Annotated[str, Meta(max_length=200)]
    sequence: int
    body: AnyBody


def topic(kind: type[Body]) -> bytes:
    return str(kind.__struct_config__.tag).encode() + b" "
