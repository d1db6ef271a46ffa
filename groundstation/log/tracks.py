"""Joins the traces of a flight into a time series for each vehicle, and computes the flight's figures from them.

Each node ticks at its own times. To compare vehicles, `Tracks` interpolates all of them onto one time grid.
"""

import functools
import math
import warnings
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from groundstation.flight.result import EventHistory, FlightResult
from groundstation.mission.mission import SURFACE_TOLERANCE, Mission, surfaces_below
from groundstation.planning.geometry.proximity import near_solids
from groundstation.planning.geometry.solids import ALL_BUT_FLOOR, higher_than, room_solids
from swarmbus.arrays import Array, read_trace
from swarmbus.layouts import MOTORS_OFF, TRACE, Mode, among
from swarmbus.messages import Trace, Truth

MAX_POSE_AGE = 0.1  # s. An older pose no longer shows where a vehicle is, so it counts as a gap.
MAX_LANDING_SPEED = 1.0  # m/s. Meeting the top of an obstacle more slowly is a landing, and faster is a collision.
BATCH = 100_000  # vehicle samples that are interpolated at once. It bounds the memory that a long flight needs.
CONTACT_CHECK_RATE = 50.0  # Hz. At 1 m/s a vehicle moves 2 cm between two checks, which is less than its radius.
LONGEST_POSE_AGE = 1e6  # s. It replaces the infinite age of a vehicle that was never seen, so that times stay finite.


class Voltages(NamedTuple):
    """The battery voltages of some vehicles at one time."""

    t: float
    indices: list[int]
    volts: list[float]


class Attitudes(NamedTuple):
    """The attitudes of some vehicles at one time, as their own IMUs report them."""

    t: float
    indices: list[int]
    angles: list[tuple[float, ...]]  # roll, pitch, yaw


@dataclass(frozen=True)
class TrackSamples:
    """All vehicles on one time grid. Every array but `t` has the shape [time, vehicle, ...]."""

    t: Array
    positions: Array  # true in simulation, measured otherwise
    references: Array
    rows: Array  # the trace row of the nearest tick
    known: Array  # whether the position is fresh


class Tracks:
    """`times[k]` holds the times of vehicle k's ticks, and `rows[k]` its trace rows."""

    def __init__(
        self, traces: list[Trace], truths: list[Truth], count: int, telemetry: Iterable[Voltages | Attitudes] = ()
    ) -> None:
        volts, angles = ([array("d") for _ in range(count)] for _ in range(2))
        for each in telemetry:
            kept, values = (volts, zip(each.volts)) if isinstance(each, Voltages) else (angles, iter(each.angles))
            for index, row in zip(each.indices, values, strict=True):
                if math.isfinite(sum(row)):
                    kept[index].extend((each.t, *row))
        self._volts = [np.frombuffer(own).reshape(-1, 2) for own in volts]
        self._angles = [np.frombuffer(own).reshape(-1, 4) for own in angles]
        batches: dict[tuple[int, ...], list[tuple[Array, Array]]] = {}
        for trace in traces:
            batches.setdefault(tuple(trace.indices), []).append(read_trace(trace, count))
        self.times: list[Array] = [np.zeros(0)] * count
        self.rows: list[Array] = [np.zeros(0, TRACE)] * count
        for indices, parts in batches.items():
            times, rows = (np.concatenate(column) for column in zip(*parts, strict=True))
            for column, index in enumerate(indices):
                self.times[index], self.rows[index] = times, rows[:, column]
        self._truth_times = np.concatenate([np.zeros(0), *(np.frombuffer(truth.t, "<f8") for truth in truths)])
        self._truth = np.frombuffer(b"".join(truth.rows for truth in truths), "<f4").reshape(-1, count, 6)
        self.duration = max((float(times[-1]) for times in self.times if len(times)), default=0.0)
        self.duration = max(self.duration, 0.0)
        self.first_thrust = min((float(times[0]) for times in self.times if len(times)), default=0.0)

    def sampled(self, rate: float, start: float = 0.0) -> TrackSamples:
        """Return all vehicles at `rate` samples a second, from `start` to the end of the flight."""
        numbers = self._sample_numbers(rate, start)
        return self._interpolate(np.arange(numbers.start, numbers.stop) / rate)

    def in_batches(self, rate: float, start: float = 0.0, overlap: int = 0) -> Iterator[TrackSamples]:
        """Yield the same samples as `sampled`, in batches of bounded size."""
        return map(self._interpolate, time_grids(self._sample_numbers(rate, start), rate, len(self.rows), overlap))

    def _sample_numbers(self, rate: float, start: float) -> range:
        return range(math.ceil(start * rate - 1e-6), math.floor(self.duration * rate + 1e-6) + 1)

    @functools.cached_property
    def _pose_times(self) -> list[Array]:
        ages = (np.minimum(own["pose_age"], LONGEST_POSE_AGE) for own in self.rows)
        return [np.maximum.accumulate(times - age) for times, age in zip(self.times, ages, strict=True)]

    def _interpolate(self, t: Array) -> TrackSamples:
        shape = (len(t), len(self.rows))
        points, rows, known = np.full((*shape, 6), math.nan), np.zeros(shape, TRACE), np.zeros(shape, bool)
        for index, (times, own) in enumerate(zip(self.times, self.rows, strict=True)):
            if not len(times):
                continue
            nearest = _nearest(times, t)
            rows[:, index] = own[nearest]
            stamps = self._truth_times if len(self._truth) else self._pose_times[index]
            near = _around(stamps, t)
            if len(self._truth):
                values, known[:, index] = self._truth[near, index], True
            else:
                values = np.hstack([own["measured"][near], own["reference"][near]])
                known[:, index] = np.abs(t - stamps[nearest]) < MAX_POSE_AGE
            for column in range(6):
                points[:, index, column] = np.interp(t, stamps[near], values[:, column])
        return TrackSamples(t, points[..., :3], points[..., 3:], rows, known)

    def volts(self, t: Array) -> Array:
        """Return the voltages as [time, vehicle], with NaN for a vehicle that reported none."""
        columns = [np.interp(t, *own.T) if len(own) else np.full(len(t), math.nan) for own in self._volts]
        return np.column_stack(columns)

    def angles(self, samples: TrackSamples) -> Array:
        """Return roll, pitch and yaw from the mocap. Where it gave no attitude, use the vehicle's IMU, or else NaN."""
        attitudes = samples.rows["attitude"]
        valid = np.linalg.norm(attitudes, axis=2) > 0.5
        angles = np.full((*valid.shape, 3), math.nan)
        for index in np.flatnonzero(~valid.all(axis=0)):
            if len(imu := self._angles[index]):
                angles[:, index] = imu[_nearest(imu[:, 0], samples.t), 1:]
        if valid.any():
            with warnings.catch_warnings(action="ignore"):  # SciPy warns of gimbal lock at a pitch of 90°
                angles[valid] = Rotation.from_quat(attitudes[valid]).as_euler("xyz")
        return angles

    def compute_result(self, mission: Mission, events: EventHistory) -> FlightResult:
        """Compute the result of a flight from its measurements alone, as is necessary for a real flight."""
        fresh = (own[own["pose_age"] < MAX_POSE_AGE] for own in self.rows)
        parts = [(np.linalg.norm(own["measured"] - own["reference"], axis=1), own["mode"].copy()) for own in fresh]
        errors, modes = (np.concatenate(column) for column in zip(*parts, strict=True))
        deviations, spooling = errors[modes == Mode.FLYING], errors[modes == Mode.SPOOL]
        contacts: set[tuple[int, int]] = set()
        least = math.inf
        # The batches overlap, because the speed of an impact is found from the sample before it.
        for samples in self.in_batches(CONTACT_CHECK_RATE, self.first_thrust, overlap=1):
            contacts |= {(index, index) for index in _hit_solids(mission, samples)}
            for points, known in zip(samples.positions, samples.known, strict=True):
                seen = np.flatnonzero(known)
                contacts |= {(seen[i], seen[j]) for i, j in KDTree(points[seen]).query_pairs(2 * mission.safety.radius)}
            least = min(least, least_separations(samples).min())
        return FlightResult(
            outcome=events.outcome(),
            duration=round(self.duration, 3),
            max_deviation=float(np.append(deviations, spooling).max(initial=0.0)),
            mean_deviation=float(deviations.mean()) if len(deviations) else 0.0,
            min_separation=float(least) if math.isfinite(least) else None,
            collisions=len(contacts),
            events=events.in_order(),
            details={"max_stray": float(errors[~among(modes, MOTORS_OFF)].max(initial=0.0))},
        )


def time_grids(numbers: range, rate: float, count: int, overlap: int = 0) -> Iterator[Array]:
    """Yield the times of these samples, in batches sized for `count` vehicles that overlap by `overlap` samples."""
    size = max(1, BATCH // count)
    for first in numbers[::size]:
        yield np.arange(max(first - overlap, numbers.start), min(first + size, numbers.stop)) / rate


def _around(stamps: Array, t: Array) -> slice:
    """Return the part of `stamps` that an interpolation at the times `t` reads."""
    first, last = stamps.searchsorted(t[[0, -1]], "right") if len(t) else (0, 0)
    return slice(max(first - 1, 0), min(last + 1, len(stamps)))


def _nearest(stamps: Array, t: Array) -> Array:
    near = _around(stamps, t)
    return np.asarray(np.rint(np.interp(t, stamps[near], np.arange(near.start, near.stop))), int)


def _hit_solids(mission: Mission, samples: TrackSamples) -> set[int]:
    """Return the vehicles that hit something. Standing on, rising from or landing gently on its top is no hit."""
    solids, radius, positions = room_solids(mission)[ALL_BUT_FLOOR], mission.safety.radius, samples.positions
    touching = near_solids(np.ascontiguousarray(positions.reshape(-1, 3)), samples.known.ravel(), solids, radius)
    moments, vehicles = np.unravel_index(touching, samples.known.shape)
    points, before = positions[moments, vehicles], np.maximum(moments - 1, 0)
    moves = np.minimum(points - positions[before, vehicles], [math.inf, math.inf, 0.0])  # rising is no impact
    gentle = np.linalg.norm(moves, axis=1) <= MAX_LANDING_SPEED * (samples.t[moments] - samples.t[before])
    tops = surfaces_below(mission.obstacles, -math.inf, points, sunk=SURFACE_TOLERANCE)
    landing_surfaces = np.where(gentle, tops, -math.inf)
    hits: set[int] = set()
    for top in np.unique(landing_surfaces):
        hits.update(
            vehicles[near_solids(points, landing_surfaces == top, solids[higher_than(solids, top)], radius)].tolist()
        )
    return hits


def least_separations(samples: TrackSamples) -> Array:
    """Return the distance between the centres of the two nearest vehicles at each time."""
    return np.array(
        [
            KDTree(points[known]).query(points[known], k=2)[0][:, 1].min(initial=math.inf)
            for points, known in zip(samples.positions, samples.known, strict=True)
        ]
    )
