"""Meshes and outlines of radius 1 around the origin. A mesh is vertices and faces. An outline is [segment, 2, 3]."""

import itertools

import numpy as np

from swarmbus.arrays import Array

Mesh = tuple[Array, Array]


def _circle(sides: int) -> Array:
    angles = (np.arange(sides) + 0.5) * 2 * np.pi / sides
    return np.column_stack([np.cos(angles), np.sin(angles), np.zeros(sides)])


def _revolved(profile: list[tuple[float, float]], sides: int) -> Mesh:
    """Return the surface of revolution about z of a profile, given as (radius, height) from the bottom up."""
    vertices = np.vstack([_circle(sides) * radius + (0, 0, z) for radius, z in profile])
    here = np.arange(len(vertices) - sides)
    beside = here - here % sides + (here + 1) % sides
    faces = [(here, beside, beside + sides), (here, beside + sides, here + sides)]
    return vertices, np.vstack([np.column_stack(corners) for corners in faces])


def sphere(sides: int) -> Mesh:
    return _revolved([(np.sin(angle), -np.cos(angle)) for angle in np.linspace(0, np.pi, sides // 2 + 1)], sides)


def cylinder(sides: int) -> Mesh:
    return _revolved([(0, -1), (1, -1), (1, 1), (0, 1)], sides)


def cube() -> Mesh:
    vertices, faces = cylinder(4)
    return vertices * (np.sqrt(2), np.sqrt(2), 1), faces


def quadrotor(sides: int) -> Mesh:
    """Return four rotor discs around a body."""
    vertices, faces = cylinder(sides)
    parts = [vertices * (0.4, 0.4, 0.05) + 0.6 * hub + (0, 0, 0.15) for hub in _circle(4)]
    parts.append(vertices * (0.32, 0.32, 0.16))
    return np.vstack(parts), np.vstack([faces + k * len(vertices) for k in range(len(parts))])


def ring(sides: int = 48) -> Array:
    points = _circle(sides)
    return np.stack([points, np.roll(points, -1, axis=0)], axis=1)


def cube_edges() -> Array:
    corners = itertools.product((-1.0, 1.0), repeat=3)
    return np.array([(a, b) for a, b in itertools.combinations(corners, 2) if np.not_equal(a, b).sum() == 1])


def cylinder_edges() -> Array:
    up = np.array([0, 0, 1])
    return np.vstack([ring() - up, ring() + up])


def placed(outline: Array, centres: Array, scales: Array) -> Array:
    """Return a copy of an outline at each of `centres`, stretched by that row of `scales`."""
    return (outline * scales[:, None, None] + centres[:, None, None]).reshape(-1, 2, 3)
