"""The paper's nine deformation features, with Q = R_r U_D, and its choice of the axis that keeps vehicles apart."""

import math
import warnings

import numpy as np
from scipy.spatial.transform import Rotation

from groundstation.planning.geometry.curve import batches
from swarmbus.arrays import Array

# The most cells that are kept in each round of the search for the axis. More cost time, and fewer may lose the best.
_BEAM = 4000
_MIN_BEAM = 100  # cells that are kept however large the formation is
_MAX_PROJECTIONS = 400_000  # cells times vehicles, which narrows the beam for a large formation
_PLANAR_CELLS = 512  # over half a turn in the first round, for a flat formation
_SPATIAL_CELLS = 64  # over half a turn in each of two angles, for a formation in three dimensions
_SIGN_COST = 2.1  # of a negative eigenvalue. Two cost just more than the half turn (4) that does the same.


def euler_matrix(angles: Array) -> Array:
    """Return the paper's R(X, Y, Z), which is the transpose of Rz Ry Rx, for one triple of angles or many."""
    return np.swapaxes(Rotation.from_euler("xyz", angles).as_matrix(), -1, -2)


def _euler_angles(matrix: Array) -> Array:
    with warnings.catch_warnings(action="ignore"):  # In gimbal lock any of the equal answers will do.
        return Rotation.from_matrix(matrix.T).as_euler("xyz")


def compose(features: Array) -> Array:
    """Return Q for the features Θ = (λ1, λ2, λ3, β1, ..., β6). The rows of R(β4, β5, β6) are U_D's eigenvectors."""
    axes = euler_matrix(features[..., 6:9])
    return euler_matrix(features[..., 3:6]) @ np.swapaxes(axes, -1, -2) @ (features[..., :3, None] * axes)


def decompose(q: Array, preferred: Array) -> Array:
    """Return Θ for any Q, even a singular or mirrored one, with β4 to β6 as near to `preferred` as Q allows."""
    wanted = euler_matrix(preferred)
    stretch = q.T @ q
    # The nudge settles the eigenvectors of a repeated eigenvalue.
    nudge = 1e-9 * max(np.abs(stretch).max(), 1e-6) * wanted.T @ np.diag([3.0, 2.0, 1.0]) @ wanted
    found = np.linalg.eigh(stretch + nudge)[1].T
    first = int(np.abs(found @ wanted[0]).argmax())
    second = max((k for k in range(3) if k != first), key=lambda k: abs(found[k] @ wanted[1]))
    u1, u2 = (found[k] * math.copysign(1, found[k] @ axis) for k, axis in ((first, wanted[0]), (second, wanted[1])))
    axes = np.array([u1, u2, np.cross(u1, u2)])

    options = []
    for signs in ([1, 1, 1], [1, -1, 1], [1, 1, -1], [1, -1, -1]):  # Theorem 1 needs a positive λ1.
        eigenvalues = signs * np.linalg.norm(axes @ q.T, axis=1)
        deformation = axes.T @ np.diag(eigenvalues) @ axes
        left, _, right = np.linalg.svd(q @ deformation + 1e-12 * np.eye(3))
        rotation = left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right
        wrong = np.abs(rotation @ deformation - q).max() > 1e-5 * max(1.0, np.abs(q).max())
        effort = 3 - np.trace(rotation) + _SIGN_COST * sum(sign < 0 for sign in signs)
        options.append((wrong, effort, np.concatenate([eigenvalues, _euler_angles(rotation), _euler_angles(axes)])))
    return min(options, key=lambda option: option[:2])[2]


def separation_along(points: Array, axis: Array) -> float:
    """Return the paper's d_min: the least absolute projection of any pair's offset on an axis."""
    return float(np.diff(np.sort(points @ axis)).min(initial=math.inf))


def best_separating_angles(points: Array) -> tuple[float, float]:
    """Return the β5 and β6 that maximise d_min, with β6 in [0, π).

    The objective has many local maxima, so the search is by branch and bound.
    """
    centred = points - points.mean(axis=0)
    spread, axes = np.linalg.eigh(centred.T @ centred)
    axes = axes.T[::-1]
    rank = int((spread > 1e-12 * max(spread.max(), 1e-12)).sum())
    if rank == 0:
        return 0.0, 0.0
    return axis_angles(axes[0] if rank == 1 else _search(centred @ axes.T, rank) @ axes)


def axis_angles(axis: Array) -> tuple[float, float]:
    """Return β5 and β6 of the axis u1 or of its opposite, whichever has β6 in [0, π)."""
    axis = np.where(np.abs(axis) < 1e-12, 0.0, axis)
    if axis[1] < 0 or (axis[1] == 0 and axis[0] < 0):
        axis = -axis
    return math.asin(min(max(-axis[2], -1), 1)) + 0.0, math.atan2(axis[1], axis[0]) % math.pi


def _least_gaps(points: Array, axes: Array, turn: float) -> Array:
    """Return for each axis its d_min, and the most that d_min can be within `turn` radians of that axis."""
    projections = axes @ points.T
    order = np.argsort(projections, axis=1)
    gaps = np.diff(np.take_along_axis(projections, order, axis=1), axis=1)
    upper_bounds = gaps + np.linalg.norm(np.diff(points[order], axis=1), axis=2) * turn
    return np.array([gaps.min(axis=1), upper_bounds.min(axis=1)])


def _search(points: Array, rank: int) -> Array:
    """Find the best axis by subdividing cells of azimuth and elevation.

    Turning the axis by ρ changes a pair's projection by at most ρ |offset|, which bounds d_min within a cell.
    """
    half = math.pi / (2 * (_PLANAR_CELLS if rank == 2 else _SPATIAL_CELLS))
    ticks = np.arange(half, math.pi, 2 * half)
    cells = np.stack(np.meshgrid(ticks, [0.0] if rank == 2 else ticks - math.pi / 2), -1).reshape(-1, 2)
    subcells = np.array([[-1, 0], [1, 0]] if rank == 2 else [[-1, -1], [-1, 1], [1, -1], [1, 1]])
    best, best_axis = -1.0, np.array([1.0, 0, 0])
    while half > 1e-9:
        azimuth, elevation = cells.T
        axes = np.column_stack(
            [np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)]
        )
        turn = half * math.sqrt(rank - 1)
        values, upper_bounds = np.hstack(
            [_least_gaps(points, axes[part], turn) for part in batches(len(axes), len(points))]
        )
        if values.max() > best + 1e-12:
            best, best_axis = values.max(), axes[values.argmax()]
        promising = np.argsort(-upper_bounds, kind="stable")[
            : max(_MIN_BEAM, min(_BEAM, _MAX_PROJECTIONS // len(points)))
        ]
        half /= 2
        cells = (cells[promising[upper_bounds[promising] >= best - 1e-12], None] + half * subcells).reshape(-1, 2)
        if not len(cells):
            break
    return best_axis
