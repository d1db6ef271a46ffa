"""Every message on the bus.

A field may be added, with a default. No field is ever removed or given a new meaning. Where a field or a class has
another name on the wire, `name=` or `tag=` gives that name.

A time called `stamp` is bus time, which is the ground station's clock. A time called `t` counts from the start of
take-off. This module does not load NumPy, so that `affineswarm stop` starts quickly. `swarmbus.layouts` describes
the arrays that travel as bytes.
"""

import math
from typing import Annotated, Literal

from msgspec import Meta, Struct, field

from swarmbus.events import RULES, Code

VERSION = 1
ATTITUDE_TOPIC = "attitude"
# The share of unacknowledged packets above which a link is weak. The worst lab that we support loses 10 % each way,
# which leaves 19 % unacknowledged.
WEAK_LOSS = 0.35
# Seconds without an acknowledgement after which a link is weak. This is the longest burst of losses that we support.
WEAK_SILENCE = 0.2
MAX_GOAL_ID_LENGTH = 100  # characters, which is enough for a UUID and a label
TOO_LATE = "the swarm had already passed the point at which the new path begins"

Output = Literal["rates", "full_state", "wrench"]
# `pause` and `proceed` are a script's hold and resume. They are separate orders so that a script cannot end the
# operator's hold. `finish` is a script's normal landing, and `fail` is its landing after an error of its own. `error`
# is a landing after an error in affineswarm itself.
OrderKind = Literal["stop", "hold", "resume", "land", "pause", "proceed", "finish", "fail", "error", "quit"]
Stage = Literal["waiting", "connecting", "ready", "armed", "finished"]
MotorMode = Literal["off", "wrench", "level", "stop"]
BroadcastScope = Literal["all", "stop", "none"]  # which packets may be broadcast on a vehicle's radio channel
Triple = tuple[float, float, float]
Index = Annotated[int, Meta(ge=0, lt=1 << 20)]
Positive = Annotated[float, Meta(gt=0, lt=1e6)]
Seconds = Annotated[float, Meta(gt=-1e12, lt=1e12)]  # any finite number, since the bounds keep NaN out
_Offset = Annotated[float, Meta(ge=-2, le=2)]  # m


class Body(Struct, frozen=True, tag_field="kind", tag=str.lower):
    """The base of every message. A message's tag is also its ZeroMQ topic."""


class Event(Struct, frozen=True, omit_defaults=True):
    """Something that happened in a flight. `swarmbus.events` lists the codes and their actions."""

    t: float
    vehicle: str | None  # None if the event is about the whole swarm
    code: str
    action: str
    radio: str = ""  # the dongle's name, if the event is about a link
    traceback: str = ""  # if the event is about an error in affineswarm itself

    @classmethod
    def of(cls, t: float, vehicle: str | None, code: Code, radio: str = "", traceback: str = "") -> "Event":
        return cls(round(t, 3), vehicle, code.name.lower(), RULES[code].action.name.lower(), radio, traceback)

    @property
    def subject(self) -> str:
        return " on ".join(filter(None, (self.vehicle, self.radio))) or "all"


class Endpoint(Struct, frozen=True):
    """Where one process publishes, and where it receives the messages that are addressed to it."""

    outbox: str
    inbox: str


# ---- From the mocap bridge ----


class Poses(Body, frozen=True):
    """One mocap frame."""

    stamp: Seconds
    poses: bytes  # float64 [vehicles, 7]: position and quaternion, or NaN for a body that was not seen
    sent: float = math.nan  # the bus time at which the message was published
    # The seconds by which the stamp may be wrong, apart from a constant offset.
    stamp_uncertainty: Annotated[float, Meta(ge=0, le=1)] = field(default=0.0, name="doubt")
    committed: int = -1  # the newest revision of the references that is committed; see `CommitRequest`


class MocapState(Body, frozen=True):
    """What preflight needs to know about the mocap system."""

    bodies: list[str]  # every name in the newest frame
    error: str = ""
    latency: float = math.nan  # seconds from exposure to sending, if the system reports that
    defined: list[str] = []  # all the bodies that the system knows, seen or not, if it reports them
    twice: list[str] = []  # the bodies that have recently appeared more than once in a frame
    has_cloud: bool = False
    from_cloud: list[bool] = []  # for each vehicle, whether our tracker looks for it among the unlabelled markers
    unassigned_markers: list[Triple] = field(default_factory=list, name="strays")
    traceback: str = ""  # of an error in the bridge's own code


class Cloud(Body, frozen=True):
    """A frame's unlabelled markers. It follows that frame's `Poses` when the bridge does no tracking itself."""

    points: bytes  # float64 [markers, 3]


class PeoplePositions(Body, frozen=True, tag="others"):
    """The tracked people and props, in the mission's order."""

    stamp: Seconds
    positions: list[Triple]  # NaN for one that was not seen


# ---- References, and the handshake that makes all nodes fly the same ones ----


class HeadingTurn(Struct, frozen=True, array_like=True):
    """A change of heading between two values of the path time s. `onboard.maths.turning` evaluates it."""

    start: Seconds
    end: Seconds
    angle: Seconds


class DescentRoute(Struct, frozen=True):
    """How a vehicle in a failsafe descent keeps clear of the others. Times count from when it leaves the formation."""

    offset: tuple[_Offset, _Offset] = field(name="aside")  # the x and y by which it moves from its reference
    side_after: Annotated[float, Meta(ge=0, le=3)]  # seconds until it starts to move sideways
    down_after: Annotated[float, Meta(ge=0, le=3)]  # seconds until it starts to descend
    landing_z: Seconds = field(name="rest")  # its z when it has landed


class Reference(Body, frozen=True):
    """One revision of all that a node may fly, down to the floor. `onboard.maths.reference` evaluates the arrays.

    A node stores a new revision and acknowledges it, but flies it only once it is committed. `down`, `fenced` and
    `descent_routes` are not part of the revision, and apply at once.
    """

    revision: int  # counts up through all the flights of a connection
    origin: Seconds  # the stamp of t = 0
    breaks: bytes  # float64 [pieces + 1]
    pieces: bytes  # float64 [pieces, 6, 13], lowest power first
    start: Seconds  # the t at which the timing starts
    timing: bytes  # float64 [control points, 2]
    authority: float  # the t from which it brakes and lands unless it is extended; infinite if it is meant to land
    abort: float  # the t from which it has given up the mission; infinite if it has not
    transit: tuple[Seconds, Seconds]  # the range of s between the take-off and the landing
    down: list[Index] = []  # the vehicles that no follower may follow
    fenced: list[Index] = []  # the vehicles that have left the room
    # float64 [fleet]: each vehicle's z when it has landed. If this is empty, that is the z from which it took off.
    landing_z: bytes = field(default=b"", name="rests")
    descent_routes: dict[Index, DescentRoute] = field(default_factory=dict, name="refuges")
    turns: Annotated[list[HeadingTurn], Meta(max_length=1000)] = []
    committed: int = -1  # the newest revision that the conductor knows to be committed


class CommitRequest(Body, frozen=True):
    """From the conductor to the mocap bridge, once every node has acknowledged a revision.

    The bridge commits the revision if the request arrives by the deadline, and then names it in every `Poses`. So a
    node cannot receive poses and miss the commit. `groundstation.flight.conductor.handshake` explains why.
    """

    revision: int
    deadline: Seconds  # a stamp


class CommitReply(Body, frozen=True):
    """The bridge's reply to every `CommitRequest`."""

    stamp: Seconds
    committed: int


# ---- Orders and goals ----


class Order(Body, frozen=True):
    order: OrderKind


class Goal(Body, frozen=True):
    """From any program to the conductor, which forwards it to the session. Repeat it until it is answered."""

    id: Annotated[str, Meta(min_length=1, max_length=MAX_GOAL_ID_LENGTH)]
    center: list[float]
    rotation_deg: list[float] | None = None
    scale: list[float] | None = None
    matrix: list[list[float]] | None = None
    eigenvalues: list[float] | None = None
    heading_deg: float | None = None


class InvalidGoal(Body, frozen=True):
    """What the bus delivers in place of a `goal` message that has an id but cannot be read. It is never sent."""

    id: str
    reason: str


class Answer(Body, frozen=True):
    id: str  # the goal's id
    taken: bool
    reason: str = ""


class PathUpdate(Body, frozen=True, tag="course"):
    """From the session to the conductor: a new leg that replaces the end of the path."""

    number: Index  # higher than that of any earlier update in this flight
    after: Index  # the number of the update whose leg this one leaves
    # The s at which it leaves that leg. NaN means as soon as the swarm rests at the end of that leg.
    join_s: float = field(name="joint")
    from_hold: bool = field(name="halted")  # the swarm is being held at `join_s`, and the leg starts from rest
    pieces: bytes  # float64 [pieces, 6, 13]: d and Q, in pieces of 0.1 s
    heading: Seconds | None = None


class GoalStatus(Struct, frozen=True):
    """Where the swarm is on the committed path, and what became of the last path update."""

    update: int = field(name="course")  # the last update that was committed; 0 is the path that was planned beforehand
    start: float  # the s at which that update's leg begins
    s: float
    arrived: bool
    finishing: bool
    hold_s: float = field(name="halt")  # the s at which a hold brings the swarm to rest between two goals, or NaN
    hold_channels: list[float] = field(name="halt_pose")  # the path's channels there
    refused: int  # the number of the last update that was refused
    reason: str  # why it was refused
    paused: bool = False  # the script holds the swarm


# ---- What a node is told before a flight ----


class Model(Struct, frozen=True):
    """The nominal values that one vehicle's flight code works with."""

    mass: Positive
    inertia: tuple[Positive, Positive, Positive]
    max_thrust: Positive  # N, of all four motors together
    max_torque: tuple[Positive, Positive, Positive]
    motor_lag: Positive
    link_latency: Annotated[float, Meta(ge=0, le=1)]
    rate_gain: Positive  # of the firmware's rate loop, in rad/s² for each rad/s of error
    rate_damping: float
    rate_lag: Positive
    gains: tuple[Positive, Positive, Positive, Positive]
    battery_limit: float
    pose_lead: float = 0.0  # the seconds by which an external pose arrives before the setpoint that is sent with it
    drag: Annotated[float, Meta(ge=0, le=5)] = 0.0
    ground_effect: Annotated[float, Meta(ge=0, le=0.5)] = 0.0
    radio_wait: float = 0.0  # the part of `link_latency` that is spent waiting for a shared dongle
    fitted_latency: bool = False  # `link_latency` comes from calibration, which is more exact than a measured echo
    fixed_gains: bool = False  # the user chose the gains, so they are kept whatever delay is measured
    # Pairs of a protocol version and a factor: up to that version, the firmware's thrust is ours times the factor.
    older_thrust: list[tuple[int, Positive]] = []


class Neighbour(Struct, frozen=True):
    index: Index
    weight: float
    alpha: tuple[float, float, float, float]


class LogBlock(Struct, frozen=True):
    """Firmware variables that are logged in one packet."""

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
    parameters: dict[str, float] = {}  # firmware parameters that must be written and read back
    optional_parameters: dict[str, float] = {}  # the same, but only if the firmware has them
    twin_uri: str = ""  # on a bench with real vehicles, the virtual vehicle that gets the same commands
    radio: str = ""  # the name of its dongle
    broadcast_scope: BroadcastScope = field(default="none", name="reach")
    telemetry_period: Annotated[float, Meta(ge=0.01, le=2.54)] = 0.05
    logging: list[LogBlock] = []
    position_only: bool = False  # it has a single marker, so the mocap gives no attitude
    in_cloud: bool = False  # our own tracker finds it among the unlabelled markers


class ControlSettings(Struct, frozen=True):
    """The settings that all the vehicles of a flight share."""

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


class RecordingSettings(Struct, frozen=True):
    """How much is published for the log. Real flights publish everything, and large simulations publish less."""

    trace_stride: Index = 1  # one tick in so many is traced; with 0, none is
    journal: bool = True


class Setup(Body, frozen=True):
    """All that a node is told when it connects. It contains neither the plan nor the map."""

    flight: str  # the id that all messages of this connection carry
    node: str
    control: ControlSettings
    vehicles: Annotated[list[VehicleSetup], Meta(min_length=1)]
    mocap: str  # the address to subscribe to for poses
    conductor: Endpoint
    time_scale: Positive = 1.0
    reset: bool = False  # power-cycle the vehicles that a stop has locked
    final: bool = True  # if False, another setup follows once every dongle has been measured
    recording: RecordingSettings = RecordingSettings()


# ---- The start and the end of a flight ----


class TakeoffPositions(Body, frozen=True, tag="stands"):
    """From the session to each node. It arms the node for one flight."""

    # For each vehicle's index: the x, y and z offsets from the plan's formation on the floor, and its z at rest.
    takeoff_positions: dict[Index, tuple[Seconds, Seconds, Seconds, Seconds]] = field(name="stands")
    flight_number: Index = 0
    identity_known: bool = False  # every node has tracked its vehicles since their last identity check
    headings: list[Seconds] = []  # of the whole fleet; if this is empty, the headings are those of the setup


class InitialState(Struct, frozen=True):
    """How one flight's start differs from the mission's. The session and the conductor both plan the climb from it."""

    positions: list[Triple] = []  # where the vehicles stand; if this is empty, they are at their nominal positions
    headings: list[Seconds] = []
    height: Seconds | None = None  # of the formation's centre at the end of the climb


class Launch(Body, frozen=True):
    """From the session to the conductor. It starts a flight, and is then repeated as the session's heartbeat."""

    takeoff_positions: list[tuple[Seconds, Seconds, Seconds]] = field(name="stands")
    flight_number: Index = 0
    identity_known: bool = False
    initial_state: InitialState = InitialState()
    journal: bool = True


class EndFlight(Body, frozen=True):
    """From the session to the nodes and the conductor: this flight is over, so get ready for the next."""

    flight_number: Index


# ---- What the nodes and the conductor report ----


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
    setpoint_age: float = 0.0  # the greatest age in seconds that a setpoint had when it was sent
    setpoints_dropped: int = 0
    delay: float = math.nan  # the measured seconds from host to vehicle, without the wait for a shared dongle
    loss: float = math.nan  # the share of recent packets that were not acknowledged
    step: str = ""  # what the link is doing while it connects
    self_test_failed: bool = False
    logs_absent: list[str] = []  # variables that the fleet file asks for, and the firmware does not have
    left_changed: str = ""  # why the vehicle's parameters could not be restored


class LinkQuality(Struct, frozen=True, array_like=True, gc=False):
    radio: str
    loss: float  # as in LinkReport
    silence: float  # the seconds for which no packet has been acknowledged

    @property
    def weak(self) -> bool:
        return self.loss > WEAK_LOSS or self.silence > WEAK_SILENCE


class RadioReport(Struct, frozen=True):
    name: str
    model: str
    inline: bool
    capacity: float = math.nan  # the measured packets a second, when it sends to each of its vehicles in turn
    errors: int = 0  # the USB transfers that failed
    lost: bool = False
    skipped: float = 0.0  # the share of recent ticks whose commands it had no time to send
    unpluggings: int = 0  # how often it was lost, since it may be lost and found again between two reports

    def was_lost_since(self, earlier: "RadioReport") -> bool:
        return self.lost or self.unpluggings > earlier.unpluggings


class Sample(Struct, frozen=True, array_like=True, gc=False):
    index: Index
    topic: str
    time: float
    values: dict[str, float]


class Samples(Body, frozen=True):
    """Values that the firmware has logged. Each `time` is the t at which the sample arrived."""

    samples: list[Sample]


class TickStats(Struct, frozen=True):
    count: int = 0
    missed: int = 0
    median_ms: float = 0.0  # from the start of a tick until its commands are handed to the links
    p99_ms: float = 0.0
    max_ms: float = 0.0


class Status(Body, frozen=True):
    """A node publishes this twenty times a second, and at once when it has stored a new revision."""

    node: str
    stamp: Seconds
    stage: Stage
    held: int = -1  # the revision that it flies
    health: bytes = b""  # layouts.HEALTH, a row for each of its vehicles
    events: list[Event] = []  # those of the last seconds, so that no event is lost with a status
    links: dict[str, LinkReport] = {}
    stopped: dict[str, bool] = {}  # after a stop, whether each vehicle has confirmed it
    ticks: TickStats = TickStats()
    dropped: dict[str, int] = {}  # the messages that it has dropped, by reason
    awaits_setup: bool = False  # its links have been measured, and it has no final setup yet
    radios: list[RadioReport] = []
    quality: dict[str, LinkQuality] = {}
    headings: list[float] = []  # the commanded headings of its vehicles, once a reference has turned them
    flight_number: Index = 0  # counts the flights of one connection, from 0
    acknowledged: int = -1  # the newest revision that it has stored, and will fly if that is committed
    identity_known: bool = False  # its vehicles have been tracked ever since they passed an identity check


class FlightState(Body, frozen=True):
    """The conductor publishes this ten times a second. It describes what the committed references do."""

    stamp: Seconds
    t: float
    action: str
    rate: float  # of the schedule, where 1 is the planned speed
    progress: float  # from 0 to 1
    held_by_operator: bool
    events: list[Event]
    goal_status: GoalStatus | None = field(default=None, name="steering")
    flight_number: Index = 0
    aborted: bool = False  # an emergency landing has begun, even if the swarm is held at this moment
    dropped: dict[str, int] = {}  # the messages that the conductor has dropped, by reason


# ---- For the log and the live view ----


class Trace(Body, frozen=True):
    indices: list[Index]
    t: bytes  # float64 [ticks]
    rows: bytes  # layouts.TRACE [ticks, vehicles]


class Truth(Body, frozen=True):
    """Where the vehicles of a simulated world really are. Only logs and tests read it."""

    t: bytes  # float64 [ticks]
    rows: bytes  # float32 [ticks, vehicles, 6]: position and reference


class Journal(Body, frozen=True):
    """A page of the inputs and outputs of one core, from which `replay` runs it again. See `onboard.journal`."""

    source: str  # a node's name, or empty for the conductor
    number: Index  # counts from 0 in each flight, without gaps
    entries: bytes  # a msgpack list
    commands: bytes = b""  # layouts.COMMANDED [ticks, vehicles], for the ticks among the entries


class ViewFrame(Body, frozen=True):
    """One picture for the live view. `groundstation.view` defines the contents."""

    data: bytes


# ---- Between a node and a lab's own motor driver ----


class MotorCommand(Struct, frozen=True, gc=False):
    vehicle: str
    mode: MotorMode
    thrust: float  # N
    torque: Triple  # N m, about the body's axes
    angles: tuple[float, float]  # the roll and pitch to hold on the IMU in the mode `level`


class Wrench(Body, frozen=True):
    stamp: Seconds
    pose_stamp: float  # of the newest pose that these commands were computed from
    commands: list[MotorCommand]


class Telemetry(Body, frozen=True):
    """From a motor driver to its node, at least ten times a second."""

    vehicle: str
    battery: float
    locked: bool = False
    lift: float = math.nan  # the accelerometer's z, in g
    tilt: float = math.nan  # rad from upright by the vehicle's own IMU, from 0 to pi


# ---- Clock synchronisation ----


class Ping(Body, frozen=True):
    sent: Seconds  # on the sender's own clock


class Pong(Body, frozen=True):
    """The conductor's reply to a `Ping`."""

    to: str
    sent: Seconds
    stamp: Seconds
    flight_number: Index = 0  # of the flight that it conducts, or waits for


AnyBody = (
    Poses
    | MocapState
    | Cloud
    | PeoplePositions
    | Goal
    | Answer
    | PathUpdate
    | Reference
    | CommitRequest
    | CommitReply
    | Order
    | Setup
    | TakeoffPositions
    | Launch
    | EndFlight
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
    """A message as it travels."""

    version: int
    flight: str
    sender: Annotated[str, Meta(max_length=200)]
    sequence: int
    body: AnyBody


def topic(kind: type[Body]) -> bytes:
    """The prefix of every frame that carries this kind of message."""
    return str(kind.__struct_config__.tag).encode() + b" "
