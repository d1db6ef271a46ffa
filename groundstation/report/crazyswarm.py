"""Each vehicle's transit in Crazyswarm's piecewise-polynomial CSV format, with the fitting error inside the margin."""

import itertools
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.polynomial import polynomial

from firmware_params.user_files.kinds import Kind, kind_of
from firmware_params.user_files.writing import check_outputs, write_text
from groundstation.planning.geometry.curve import Curve, batches, to_vehicles
from groundstation.planning.plan import Plan
from groundstation.planning.timing.pace import LONG_CRUISE, SPACING
from onboard.maths.turning import headings_at
from swarmbus.arrays import Array
from swarmbus.errors import NoSafePlan
from swarmbus.messages import HeadingTurn

MEMORY_PIECES = 31  # fit a Crazyflie's 4096 bytes of trajectory memory
WANTED_ERROR = 0.002  # m; pieces are split towards this while they fit that memory
_STEP = 0.005  # s between the samples that bound the error
_HERMITE = np.linalg.inv([[math.perm(m, k) * x ** max(m - k, 0) for m in range(8)] for x in (0, 1) for k in range(4)])
_HEADER = ",".join(["duration", *(f"{axis}^{power}" for axis in ("x", "y", "z", "yaw") for power in range(8))])


@dataclass(frozen=True)
class Export:
    pieces: int
    error: float  # the most by which any exported position differs from the plan's
    margin: float  # the error that the certificate could absorb
    left_over: list[str]  # trajectories in the folder that are not of this plan


def _for_vehicles(powers: Array, formation_weights: Array) -> Array:
    """In the single precision of the firmware."""
    return to_vehicles(powers, formation_weights).astype("f4").astype(float)


def _fit(plan: Plan, start: float, end: float) -> tuple[Array, float]:
    """Degree 7 for each channel, matching up to jerk at both ends; and a bound on any vehicle's error."""
    curve, formation_weights, length = plan.transit, plan.mission.coefficients, end - start
    ends = np.array([curve.at(s, order) * length**order for s in (start, end) for order in range(4)])
    powers = _HERMITE @ ends / length ** np.arange(8)[:, None]
    elapsed = np.linspace(0, length, min(1000, math.ceil(length / _STEP)) + 1)
    if elapsed[1] > SPACING:  # a whole move could lie between two samples
        elapsed = np.union1d(elapsed, curve.breaks[(start < curve.breaks) & (curve.breaks < end)] - start)

    def miss(order: int) -> float:
        derivative, worst = polynomial.polyder(_for_vehicles(powers, formation_weights), order), 0.0
        for part in batches(len(elapsed), len(formation_weights)):
            fitted = np.moveaxis(polynomial.polyval(elapsed[part], derivative), -1, 0)
            planned = to_vehicles(curve.at(start + elapsed[part], order), formation_weights)
            worst = max(worst, float(np.linalg.norm(fitted - planned, axis=2).max()))
        return worst

    return powers, miss(0) + miss(2) * np.diff(elapsed).max() ** 2 / 4  # twice what it can bulge between samples


def _yaw(plan: Plan, index: int, start: float, end: float) -> list[float]:
    """Exactly, since no turn begins or ends within a piece."""
    own, shares = np.array([plan.mission.vehicles[index].heading]), np.linspace(0, 1, 6)
    headings = np.array([headings_at(plan.turns, own, start + share * (end - start))[0][0] for share in shares])
    powers = polynomial.polyfit(shares, headings - headings[0], 5) / (end - start) ** np.arange(6)
    return [float(headings[0]), *(powers[1:] + 0.0).tolist(), 0.0, 0.0]


def _first_cuts(curve: Curve, turns: tuple[HeadingTurn, ...]) -> list[float]:
    """A long hold or cruise is one polynomial exactly, whose ends halving would take many pieces to find."""
    long = np.flatnonzero(curve.steady & (np.diff(curve.breaks) > LONG_CRUISE))
    inner = curve.breaks[[*long, *(long + 1)]] if len(long) else [curve.duration / 2]
    cuts = np.union1d([0.0, curve.duration], inner).tolist()
    for s in (s for turn in turns for s in (turn.start, turn.end) if s < curve.duration):
        if min(abs(s - cut) for cut in cuts) > 0.05:
            cuts.append(float(s))
    return sorted(cuts)


def export_trajectories(plan: Plan, folder: Path) -> Export:
    findings, curve = plan.transit_certificate.findings, plan.transit
    margin = min(
        findings["clearance"].margin, findings["separation"].margin / 2 if "separation" in findings else math.inf
    )
    fits = {span: _fit(plan, *span) for span in itertools.pairwise(_first_cuts(curve, plan.turns))}
    while True:
        (start, end), (_, error) = max(fits.items(), key=lambda item: item[1][1])
        if error <= margin and (error <= WANTED_ERROR or len(fits) >= MEMORY_PIECES):
            break
        if end - start < 0.1:
            raise NoSafePlan(
                f"{plan.mission.source}: the polynomials differ from the plan by {error:.5f} m, and its margin is "
                f"{margin:.5f} m. Lower safety.delta by a millimetre or more, and export again."
            )
        del fits[start, end]
        fits |= {span: _fit(plan, *span) for span in ((start, (start + end) / 2), ((start + end) / 2, end))}

    paths, spans = _paths(plan.mission.names, folder), sorted(fits)
    check_outputs((), *((path, Kind.TRAJECTORY) for path in paths))
    powers = np.array([fits[span][0] for span in spans])
    for index, path in enumerate(paths):
        own = _for_vehicles(powers, plan.mission.coefficients[index : index + 1])[:, :, 0]
        rows = [
            ",".join(map(repr, [end - start, *piece.T.ravel().tolist(), *_yaw(plan, index, start, end)]))
            for (start, end), piece in zip(spans, own, strict=True)
        ]
        write_text(path, "\n".join([_HEADER, *rows, ""]))
    others = sorted(set(folder.glob("*.csv")) - set(paths))
    return Export(len(fits), error, margin, [path.name for path in others if kind_of(path) is Kind.TRAJECTORY])


def _paths(names: list[str], folder: Path) -> list[Path]:
    stems: dict[str, str] = {}
    for index, name in enumerate(names):
        stem = re.sub(r"[^\w-]", "_", name)
        while stem.lower() in stems:
            stem += f"_{index}"
        stems[stem.lower()] = stem
    return [folder / f"{stem}.csv" for stem in stems.values()]
