"""Each vehicle's time series, from the traces of a flight."""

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
from groundstation.mission.mission import ON_THE_FLOOR, Mission, surfaces_below
from groundstation.planning.geometry.proximity import near_solids
from groundstation.planning.geometry.solids import ALL_BUT_FLOOR, higher_than, room_solids
from swarmbus.arrays import Array, read_trace
from swarmbus.layouts import MOTORS_OFF, TRACE, Mode, among
from swarmbus.messages import Trace, Truth

FRESH = 0.1  # s: an older pose says nothing of where a vehicle is
GENTLE = 1.0  # m/s under which meeting a top is a landing
BATCH = 100_000  # vehicle samples that are made at once


class Voltages(NamedTuple):
    t: float
    indices: list[int]
    volts: list[float]


class Attitudes(NamedTuple):
    """By the vehicles' own IMUs."""

    t: float
    indices: list[int]
    angles: list[tuple[float, ...]]  # roll, pitch, yaw


@dataclass(frozen=True)
class TrackSamples:
    """All vehicles on one time grid: [time, vehicle, ...]."""

    t: Array
    positions: Array  # true in simulation, measured otherwise
    references: Array
    rows: Array  # the nearest tick
    known: Array  # whether the position is fresh


class Tracks:
    def __init__(
        self, traces: list[Trace], truths: list[Truth], count: int, told: Iterable[Voltages | Attitudes] = ()
    ) -> None:
        volts, angles = ([array("d") for _ in range(count)] for _ in range(2))
        for each in told:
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
        numbers = self._numbers(rate, start)
        return self._at(np.arange(numbers.start, numbers.stop) / rate)

    def in_batches(self, rate: float, start: float = 0.0, overlap: int = 0) -> Iterator[TrackSamples]:
        """The same as `sampled`, a little at a time."""
        return map(self._at, time_grids(self._numbers(rate, start), rate, len(self.rows), overlap))

    def _numbers(self, rate: float, start: float) -> range:
        return range(math.ceil(start * rate - 1e-6), math.floor(self.duration * rate + 1e-6) + 1)

    @functools.cached_property
    def _pose_times(self) -> list[Array]:
        ages = (np.minimum(own["pose_age"], 1e6) for own in self.rows)
        return [np.maximum.accumulate(times - age) for times, age in zip(self.times, ages, strict=True)]

    def _at(self, t: Array) -> TrackSamples:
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
                known[:, index] = np.abs(t - stamps[nearest]) < FRESH
            for column in range(6):
                points[:, index, column] = np.interp(t, stamps[near], values[:, column])
        return TrackSamples(t, points[..., :3], points[..., 3:], rows, known)

    def volts(self, t: Array) -> Array:
        """[time, vehicle]; NaN for a vehicle of which the log has none."""
        columns = [np.interp(t, *own.T) if len(own) else np.full(len(t), math.nan) for own in self._volts]
        return np.column_stack(columns)

    def angles(self, samples: TrackSamples) -> Array:
        """Roll, pitch and yaw as the mocap measured them; where it gave none, by the vehicle's IMU, or else NaN."""
        attitudes = samples.rows["attitude"]
        valid = np.linalg.norm(attitudes, axis=2) > 0.5
        angles = np.full((*valid.shape, 3), math.nan)
        for index in np.flatnonzero(~valid.all(axis=0)):
            if len(told := self._angles[index]):
                angles[:, index] = told[_nearest(told[:, 0], samples.t), 1:]
        if valid.any():
            with warnings.catch_warnings(action="ignore"):  # of gimbal lock, for a vehicle on its nose
                angles[valid] = Rotation.from_quat(attitudes[valid]).as_euler("xyz")
        return angles

    def judge(self, mission: Mission, events: EventHistory) -> FlightResult:
        """The figures of a flight of which only measurements are known."""
        fresh = (own[own["pose_age"] < FRESH] for own in self.rows)
        parts = [(np.linalg.norm(own["measured"] - own["reference"], axis=1), own["mode"].copy()) for own in fresh]
        strays, modes = (np.concatenate(column) for column in zip(*parts, strict=True))
        deviations, spooling = strays[modes == Mode.FLYING], strays[modes == Mode.SPOOL]
        contacts: set[tuple[int, int]] = set()
        least = math.inf
        for samples in self.in_batches(50.0, self.first_thrust, overlap=1):  # an impact is told by the sample before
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
            details={"max_stray": float(strays[~among(modes, MOTORS_OFF)].max(initial=0.0))},
        )


def time_grids(numbers: range, rate: float, count: int, overlap: int = 0) -> Iterator[Array]:
    """The times of these samples, in batches for `count` vehicles. Each repeats `overlap` times of the one before."""
    size = max(1, BATCH // count)
    for first in numbers[::size]:
        yield np.arange(max(first - overlap, numbers.start), min(first + size, numbers.stop)) / rate


def _around(stamps: Array, t: Array) -> slice:
    """As much of `stamps` as interpolation at t reads."""
    first, last = stamps.searchsorted(t[[0, -1]], "right") if len(t) else (0, 0)
    return slice(max(first - 1, 0), min(last + 1, len(stamps)))


def _nearest(stamps: Array, t: Array) -> Array:
    near = _around(stamps, t)
    return np.asarray(np.rint(np.interp(t, stamps[near], np.arange(near.start, near.stop))), int)


def _hit_solids(mission: Mission, samples: TrackSamples) -> set[int]:
    """The vehicles that touched something, other than by standing on, rising from or settling gently on a top."""
    solids, radius, positions = room_solids(mission)[ALL_BUT_FLOOR], mission.safety.radius, samples.positions
    touching = near_solids(np.ascontiguousarray(positions.reshape(-1, 3)), samples.known.ravel(), solids, radius)
    moments, vehicles = np.unravel_index(touching, samples.known.shape)
    points, before = positions[moments, vehicles], np.maximum(moments - 1, 0)
    moves = np.minimum(points - positions[before, vehicles], [math.inf, math.inf, 0.0])  # rising is no impact
    gentle = np.linalg.norm(moves, axis=1) <= GENTLE * (samples.t[moments] - samples.t[before])
    tops = surfaces_below(mission.obstacles, -math.inf, points, sunk=ON_THE_FLOOR)
    excused = np.where(gentle, tops, -math.inf)
    hits: set[int] = set()
    for top in np.unique(excused):
        hits.update(vehicles[near_solids(points, excused == top, solids[higher_than(solids, top)], radius)].tolist())
    return hits


def least_separations(samples: TrackSamples) -> Array:
    """Between the two nearest centres, at each time."""
    return np.array(
        [
            KDTree(points[known]).query(points[known], k=2)[0][:, 1].min(initial=math.inf)
            for points, known in zip(samples.positions, samples.known, strict=True)
        ]
    )
