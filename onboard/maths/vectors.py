"""Vectors and xyzw quaternions as tuples, which compiled code keeps in registers."""

import math

from onboard.maths.compiled import kernel
from swarmbus.arrays import Array

Vector = tuple[float, float, float]
Quaternion = tuple[float, float, float, float]

GRAVITY = 9.81  # m/s²
ZERO = (0.0, 0.0, 0.0)


@kernel
def vector(values: Array) -> Vector:
    """The first three values of an array."""
    return values[0], values[1], values[2]


@kernel
def quaternion(values: Array) -> Quaternion:
    """The first four values of an array."""
    return values[0], values[1], values[2], values[3]


@kernel
def attitude_of(pose: Array) -> Quaternion:
    """The attitude in a pose, which is a position and then a quaternion."""
    return pose[3], pose[4], pose[5], pose[6]


@kernel
def store(target: Array, values: tuple[float, ...]) -> None:
    """Copy a tuple into the start of an array."""
    for index in range(len(values)):
        target[index] = values[index]


@kernel
def add(a: Vector, b: Vector) -> Vector:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@kernel
def sub(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@kernel
def scale(a: Vector, factor: float) -> Vector:
    return a[0] * factor, a[1] * factor, a[2] * factor


@kernel
def add_scaled(a: Vector, b: Vector, factor: float) -> Vector:
    """a + factor b."""
    return a[0] + b[0] * factor, a[1] + b[1] * factor, a[2] + b[2] * factor


@kernel
def times(a: Vector, b: Vector) -> Vector:
    """The product of each pair of elements."""
    return a[0] * b[0], a[1] * b[1], a[2] * b[2]


@kernel
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def norm(a: Vector) -> float:
    return math.sqrt(dot(a, a))


@kernel
def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@kernel
def shorten(a: Vector, longest: float) -> Vector:
    """The vector, scaled down to the length `longest` if it is longer."""
    length = norm(a)
    return a if length <= longest else scale(a, longest / length)


@kernel
def wrap(angle: float) -> float:
    """The same angle between -π and π."""
    return angle - 2.0 * math.pi * math.floor(angle / (2.0 * math.pi) + 0.5)


@kernel
def conjugate(q: Quaternion) -> Quaternion:
    return -q[0], -q[1], -q[2], q[3]


@kernel
def multiply(a: Quaternion, b: Quaternion) -> Quaternion:
    """The Hamilton product, which rotates by `b` and then by `a`."""
    return (
        a[3] * b[0] + a[0] * b[3] + a[1] * b[2] - a[2] * b[1],
        a[3] * b[1] - a[0] * b[2] + a[1] * b[3] + a[2] * b[0],
        a[3] * b[2] + a[0] * b[1] - a[1] * b[0] + a[2] * b[3],
        a[3] * b[3] - a[0] * b[0] - a[1] * b[1] - a[2] * b[2],
    )


@kernel
def rotate(q: Quaternion, a: Vector) -> Vector:
    """Rotate a vector by an attitude, from body axes to world axes."""
    axis = (q[0], q[1], q[2])
    twice = scale(cross(axis, a), 2.0)
    return add(add_scaled(a, twice, q[3]), cross(axis, twice))


@kernel
def body_z(q: Quaternion) -> Vector:
    """The body's up axis, in world axes."""
    x, y, z, w = q
    return 2.0 * (x * z + w * y), 2.0 * (y * z - w * x), 1.0 - 2.0 * (x * x + y * y)


@kernel
def turn(q: Quaternion, angles: Vector) -> Quaternion:
    """Turn an attitude by a small rotation vector in body axes. The error is of fifth order in the angle."""
    half = 0.5 + dot(angles, angles) / 24.0
    x, y, z, w = multiply(q, (angles[0] * half, angles[1] * half, angles[2] * half, 1.0))
    inverse = 1.0 / math.sqrt(x * x + y * y + z * z + w * w)
    return x * inverse, y * inverse, z * inverse, w * inverse


@kernel
def turn_between(start: Quaternion, end: Quaternion) -> Vector:
    """The shortest rotation, in the body axes of `start`, as a vector along its axis of length 2 sin(angle / 2)."""
    x, y, z, w = multiply(conjugate(start), end)
    return scale((x, y, z), 2.0 if w >= 0.0 else -2.0)


@kernel
def euler(q: Quaternion) -> Vector:
    """The right-handed roll, pitch and yaw for which the attitude is Rz Ry Rx."""
    x, y, z, w = q
    return (
        math.atan2(2.0 * (w * x + y * z), 1.0 - 2.0 * (x * x + y * y)),
        math.asin(clip(2.0 * (w * y - z * x), -1.0, 1.0)),
        math.atan2(2.0 * (w * z + x * y), 1.0 - 2.0 * (y * y + z * z)),
    )
