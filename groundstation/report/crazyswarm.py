"""Exports each vehicle's transit in Crazyswarm's piecewise-polynomial CSV format.

The transit is fitted with polynomials of degree 7. The piece with the largest error is halved again and again, until
the error fits inside the certificate's margin. So the exported trajectories are as safe as the plan.
"""

import itertools
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.polynomial import polynomial

from firmware_params.user_files.kinds import FileKind, kind_of
from firmware_params.user_files.writing import check_outputs, write_text
from groundstation.planning.geometry.curve import Curve, batches, to_vehicles
from groundstation.planning.plan import Plan
from groundstation.planning.timing.time_parameterization import LONG_CRUISE, SPACING
from onboard.maths.turning import headings_at
from swarmbus.arrays import Array
from swarmbus.errors import NoSafePlan
from swarmbus.messages import HeadingTurn

MEMORY_PIECES = 31  # as many as fit in a Crazyflie's 4096 bytes of trajectory memory
WANTED_ERROR = 0.002  # m. Pieces are split until the error is this small, as long as they fit in that memory.
_STEP = 0.005  # s between the samples that bound the error. The bound's allowance grows with its square.
_MAX_STEPS = 1000  # for one piece, so that a long piece does not take long to check
_SHORTEST_PIECE = 0.1  # s. If a piece this short still misses the margin, the export gives up.
_CUT_SPACING = 0.05  # s. A turn that begins or ends closer than this to a cut gets no cut of its own.
# Maps position, velocity, acceleration and jerk at both ends of [0, 1] to the coefficients of a polynomial.
_HERMITE = np.linalg.inv([[math.perm(m, k) * x ** max(m - k, 0) for m in range(8)] for x in (0, 1) for k in range(4)])
_HEADER = ",".join(["duration", *(f"{axis}^{power}" for axis in ("x", "y", "z", "yaw") for power in range(8))])


@dataclass(frozen=True)
class Export:
    """What an export wrote. Distances are in metres."""

    pieces: int
    error: float  # the most by which any exported position differs from the plan's
    margin: float  # the error that the certificate could absorb
    left_over: list[str]  # trajectories in the folder that are not of this plan


def _for_vehicles(powers: Array, formation_weights: Array) -> Array:
    """Return each vehicle's coefficients, rounded to the firmware's single precision."""
    return to_vehicles(powers, formation_weights).astype("f4").astype(float)


def _fit(plan: Plan, start: float, end: float) -> tuple[Array, float]:
    """Fit each channel, matching up to jerk at both ends. Return the coefficients, and a bound on the error."""
    curve, formation_weights, length = plan.transit, plan.mission.coefficients, end - start
    ends = np.array([curve.at(s, order) * length**order for s in (start, end) for order in range(4)])
    powers = _HERMITE @ ends / length ** np.arange(8)[:, None]
    elapsed = np.linspace(0, length, min(_MAX_STEPS, math.ceil(length / _STEP)) + 1)
    if elapsed[1] > SPACING:  # a whole move could lie between two samples
        elapsed = np.union1d(elapsed, curve.breaks[(start < curve.breaks) & (curve.breaks < end)] - start)

    def largest_error(order: int) -> float:
        derivative, worst = polynomial.polyder(_for_vehicles(powers, formation_weights), order), 0.0
        for part in batches(len(elapsed), len(formation_weights)):
            fitted = np.moveaxis(polynomial.polyval(elapsed[part], derivative), -1, 0)
            planned = to_vehicles(curve.at(start + elapsed[part], order), formation_weights)
            worst = max(worst, float(np.linalg.norm(fitted - planned, axis=2).max()))
        return worst

    # The second term is twice the most by which the error can grow between two samples.
    return powers, largest_error(0) + largest_error(2) * np.diff(elapsed).max() ** 2 / 4


def _yaw(plan: Plan, index: int, start: float, end: float) -> list[float]:
    """Return the coefficients of the heading. They are exact, since no turn begins or ends within a piece."""
    own, shares = np.array([plan.mission.vehicles[index].heading]), np.linspace(0, 1, 6)
    headings = np.array([headings_at(plan.turns, own, start + share * (end - start))[0][0] for share in shares])
    powers = polynomial.polyfit(shares, headings - headings[0], 5) / (end - start) ** np.arange(6)
    return [float(headings[0]), *(powers[1:] + 0.0).tolist(), 0.0, 0.0]


def _first_cuts(curve: Curve, turns: tuple[HeadingTurn, ...]) -> list[float]:
    """Cut at the ends of turns, and of long holds and cruises. Halving would need many pieces to find those ends."""
    long = np.flatnonzero(curve.steady & (np.diff(curve.breaks) > LONG_CRUISE))
    inner = curve.breaks[[*long, *(long + 1)]] if len(long) else [curve.duration / 2]
    cuts = np.union1d([0.0, curve.duration], inner).tolist()
    for s in (s for turn in turns for s in (turn.start, turn.end) if s < curve.duration):
        if min(abs(s - cut) for cut in cuts) > _CUT_SPACING:
            cuts.append(float(s))
    return sorted(cuts)


def export_trajectories(plan: Plan, folder: Path) -> Export:
    """Write one CSV file for each vehicle. Raise NoSafePlan if no fit stays within the margin."""
    findings, curve = plan.transit_certificate.findings, plan.transit
    margin = min(
        findings["clearance"].margin, findings["separation"].margin / 2 if "separation" in findings else math.inf
    )
    fits = {span: _fit(plan, *span) for span in itertools.pairwise(_first_cuts(curve, plan.turns))}
    while True:
        (start, end), (_, error) = max(fits.items(), key=lambda item: item[1][1])
        if error <= margin and (error <= WANTED_ERROR or len(fits) >= MEMORY_PIECES):
            break
        if end - start < _SHORTEST_PIECE:
            raise NoSafePlan(
                f"{plan.mission.source}: the polynomials differ from the plan by {error:.5f} m, and its margin is "
                f"{margin:.5f} m. Lower safety.delta by a millimetre or more, and export again."
            )
        del fits[start, end]
        fits |= {span: _fit(plan, *span) for span in ((start, (start + end) / 2), ((start + end) / 2, end))}

    paths, spans = _paths(plan.mission.names, folder), sorted(fits)
    check_outputs((), *((path, FileKind.TRAJECTORY) for path in paths))
    powers = np.array([fits[span][0] for span in spans])
    for index, path in enumerate(paths):
        own = _for_vehicles(powers, plan.mission.coefficients[index : index + 1])[:, :, 0]
        rows = [
            ",".join(map(repr, [end - start, *piece.T.ravel().tolist(), *_yaw(plan, index, start, end)]))
            for (start, end), piece in zip(spans, own, strict=True)
        ]
        write_text(path, "\n".join([_HEADER, *rows, ""]))
    others = sorted(set(folder.glob("*.csv")) - set(paths))
    return Export(len(fits), error, margin, [path.name for path in others if kind_of(path) is FileKind.TRAJECTORY])


def _paths(names: list[str], folder: Path) -> list[Path]:
    """Return a file for each vehicle. The names differ even on a file system that ignores letter case."""
    stems: dict[str, str] = {}
    for index, name in enumerate(names):
        stem = re.sub(r"[^\w-]", "_", name)
        while stem.lower() in stems:
            stem += f"_{index}"
        stems[stem.lower()] = stem
    return [folder / f"{stem}.csv" for stem in stems.values()]
