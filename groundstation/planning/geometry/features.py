"""The paper's nine deformation features, Q = R_r U_D, and its choice of the axis along which vehicles stay apart."""

import math
import warnings

import numpy as np
from scipy.spatial.transform import Rotation

from groundstation.planning.geometry.curve import batches
from swarmbus.arrays import Array

_BEAM = 4000  # cells kept in each round of the global search


def euler_matrix(angles: Array) -> Array:
    """The paper's R(X, Y, Z), which is the transpose of Rz Ry Rx. Takes one triple or many."""
    return np.swapaxes(Rotation.from_euler("xyz", angles).as_matrix(), -1, -2)


def _euler_angles(matrix: Array) -> Array:
    with warnings.catch_warnings(action="ignore"):  # in gimbal lock any of the equal answers will do
        return Rotation.from_matrix(matrix.T).as_euler("xyz")


def compose(features: Array) -> Array:
    """Q from Θ = (λ1, λ2, λ3, β1, ..., β6); the rows of R(β4, β5, β6) are U_D's eigenvectors."""
    axes = euler_matrix(features[..., 6:9])
    return euler_matrix(features[..., 3:6]) @ np.swapaxes(axes, -1, -2) @ (features[..., :3, None] * axes)


def decompose(q: Array, preferred: Array) -> Array:
    """Θ for any Q, singular and mirrored too, with β4 to β6 as near to `preferred` as Q allows."""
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
    for signs in ([1, 1, 1], [1, -1, 1], [1, 1, -1], [1, -1, -1]):  # λ1 stays positive, as Theorem 1 needs
        eigenvalues = signs * np.linalg.norm(axes @ q.T, axis=1)
        deformation = axes.T @ np.diag(eigenvalues) @ axes
        left, _, right = np.linalg.svd(q @ deformation + 1e-12 * np.eye(3))
        rotation = left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right
        wrong = np.abs(rotation @ deformation - q).max() > 1e-5 * max(1.0, np.abs(q).max())
        effort = 3 - np.trace(rotation) + 2.1 * sum(sign < 0 for sign in signs)
        options.append((wrong, effort, np.concatenate([eigenvalues, _euler_angles(rotation), _euler_angles(axes)])))
    return min(options, key=lambda option: option[:2])[2]


def separation_along(points: Array, axis: Array) -> float:
    """d_min: the least absolute projection of any pair's offset."""
    return float(np.diff(np.sort(points @ axis)).min(initial=math.inf))


def best_separating_angles(points: Array) -> tuple[float, float]:
    """β5 and β6 that maximise d_min, with β6 in [0, π). The objective has many local maxima, so branch and bound."""
    centred = points - points.mean(axis=0)
    spread, axes = np.linalg.eigh(centred.T @ centred)
    axes = axes.T[::-1]
    rank = int((spread > 1e-12 * max(spread.max(), 1e-12)).sum())
    if rank == 0:
        return 0.0, 0.0
    return axis_angles(axes[0] if rank == 1 else _search(centred @ axes.T, rank) @ axes)


def axis_angles(axis: Array) -> tuple[float, float]:
    """β5, and β6 in [0, π), of u1 or its opposite."""
    axis = np.where(np.abs(axis) < 1e-12, 0.0, axis)
    if axis[1] < 0 or (axis[1] == 0 and axis[0] < 0):
        axis = -axis
    return math.asin(min(max(-axis[2], -1), 1)) + 0.0, math.atan2(axis[1], axis[0]) % math.pi


def _least_gaps(points: Array, axes: Array, turn: float) -> Array:
    """For each axis: d_min, and the most that it can be within `turn` radians of that axis."""
    projections = axes @ points.T
    order = np.argsort(projections, axis=1)
    gaps = np.diff(np.take_along_axis(projections, order, axis=1), axis=1)
    ceilings = gaps + np.linalg.norm(np.diff(points[order], axis=1), axis=2) * turn
    return np.array([gaps.min(axis=1), ceilings.min(axis=1)])


def _search(points: Array, rank: int) -> Array:
    """Cells of azimuth and elevation. Turning the axis by ρ changes a pair's projection by at most ρ |offset|."""
    half = math.pi / (1024 if rank == 2 else 128)
    ticks = np.arange(half, math.pi, 2 * half)
    cells = np.stack(np.meshgrid(ticks, [0.0] if rank == 2 else ticks - math.pi / 2), -1).reshape(-1, 2)
    subprocesses = np.array([[-1, 0], [1, 0]] if rank == 2 else [[-1, -1], [-1, 1], [1, -1], [1, 1]])
    best, best_axis = -1.0, np.array([1.0, 0, 0])
    while half > 1e-9:
        azimuth, elevation = cells.T
        axes = np.column_stack(
            [np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)]
        )
        turn = half * math.sqrt(rank - 1)
        values, ceilings = np.hstack(
            [_least_gaps(points, axes[part], turn) for part in batches(len(axes), len(points))]
        )
        if values.max() > best + 1e-12:
            best, best_axis = values.max(), axes[values.argmax()]
        promising = np.argsort(-ceilings, kind="stable")[: max(100, min(_BEAM, 400_000 // len(points)))]
        half /= 2
        cells = (cells[promising[ceilings[promising] >= best - 1e-12], None] + half * subprocesses).reshape(-1, 2)
        if not len(cells):
            break
    return best_axis
