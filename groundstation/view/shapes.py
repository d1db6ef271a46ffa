"""Meshes and outlines of radius 1 about the origin. A mesh is vertices and faces; an outline is [segment, 2, 3]."""

import itertools

import numpy as np

from swarmbus.arrays import Array

Mesh = tuple[Array, Array]


def _circle(sides: int) -> Array:
    angles = (np.arange(sides) + 0.5) * 2 * np.pi / sides
    return np.column_stack([np.cos(angles), np.sin(angles), np.zeros(sides)])


def _turned(profile: list[tuple[float, float]], sides: int) -> Mesh:
    """The surface that pairs of radius and height, from the bottom up, sweep about z."""
    vertices = np.vstack([_circle(sides) * radius + (0, 0, z) for radius, z in profile])
    here = np.arange(len(vertices) - sides)
    beside = here - here % sides + (here + 1) % sides
    faces = [(here, beside, beside + sides), (here, beside + sides, here + sides)]
    return vertices, np.vstack([np.column_stack(corners) for corners in faces])


def ball(sides: int) -> Mesh:
    return _turned([(np.sin(angle), -np.cos(angle)) for angle in np.linspace(0, np.pi, sides // 2 + 1)], sides)


def column(sides: int) -> Mesh:
    return _turned([(0, -1), (1, -1), (1, 1), (0, 1)], sides)


def cube() -> Mesh:
    vertices, faces = column(4)
    return vertices * (np.sqrt(2), np.sqrt(2), 1), faces


def quadrotor(sides: int) -> Mesh:
    vertices, faces = column(sides)
    parts = [vertices * (0.4, 0.4, 0.05) + 0.6 * hub + (0, 0, 0.15) for hub in _circle(4)]
    parts.append(vertices * (0.32, 0.32, 0.16))
    return np.vstack(parts), np.vstack([faces + k * len(vertices) for k in range(len(parts))])


def ring(sides: int = 48) -> Array:
    points = _circle(sides)
    return np.stack([points, np.roll(points, -1, axis=0)], axis=1)


def cube_edges() -> Array:
    corners = itertools.product((-1.0, 1.0), repeat=3)
    return np.array([(a, b) for a, b in itertools.combinations(corners, 2) if np.not_equal(a, b).sum() == 1])


def column_edges() -> Array:
    up = np.array([0, 0, 1])
    return np.vstack([ring() - up, ring() + up])


def placed(outline: Array, centres: Array, scales: Array) -> Array:
    """A copy of an outline at each of `centres`, stretched by that row of `scales`."""
    return (outline * scales[:, None, None] + centres[:, None, None]).reshape(-1, 2, 3)
