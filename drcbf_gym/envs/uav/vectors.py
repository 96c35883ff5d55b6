"""Three-vectors as tuples, which compiled code handles without allocating."""

import math

from numpy.typing import ArrayLike

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.checks import real_array
from drcbf_gym.trusted.native.jit import compiled, inner

Vector = tuple[float, float, float]
Quaternion = tuple[float, float, float, float]  # x, y, z, w, as in PyBullet

ZERO: Vector = (0.0, 0.0, 0.0)
LEVEL: Quaternion = (0.0, 0.0, 0.0, 1.0)


def as_vector(value: ArrayLike, name: str) -> Vector:
    """Return `value` as three finite floats, or raise a ValueError that calls it `name`."""
    x, y, z = real_array(value, name, (3,), finite=True).tolist()
    return x, y, z


@inner
def vector_at(values: Array, start: int) -> Vector:
    return values[start], values[start + 1], values[start + 2]


@compiled
def add(a: Vector, b: Vector, times: float) -> Vector:
    """a + times·b."""
    return a[0] + times * b[0], a[1] + times * b[1], a[2] + times * b[2]


@compiled
def scale(a: Vector, times: float) -> Vector:
    return times * a[0], times * a[1], times * a[2]


@compiled
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@compiled
def norm(a: Vector) -> float:
    return math.sqrt(dot(a, a))


@compiled
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@compiled
def to_world(orientation: Quaternion, a: Vector) -> Vector:
    x, y, z, w = orientation
    turn = cross((x, y, z), a)
    return add(add(a, turn, 2.0 * w), cross((x, y, z), turn), 2.0)


@compiled
def to_body(orientation: Quaternion, a: Vector) -> Vector:
    x, y, z, w = orientation
    return to_world((x, y, z, -w), a)
