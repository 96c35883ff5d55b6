"""Wind: an acceleration of the body within a ball, chosen once for each control step."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from drcbf_gym.envs.uav.body import BodyState
from drcbf_gym.envs.uav.reference import Reference
from drcbf_gym.envs.uav.vectors import ZERO, Vector, as_vector

WIND_BOUND = 1.5  # m/s², Euclidean
WINDS = ("none", "gusts", "worst")

# (time in s, the body's position, the body's velocity) -> acceleration in m/s²
WindFunction = Callable[[float, np.ndarray, np.ndarray], ArrayLike]

_GUST_DURATIONS = (0.1, 2.0)  # s
_ROUNDING = 1e-6  # lets through a float32 vector that was scaled to the bound
_FORESIGHT = 0.1  # s


class Wind:
    """One of `WINDS`, or a user's function that is held to `WIND_BOUND`.

    Gusts jump to a random direction and strength, at least half the bound, at random times.
    The worst wind always blows at the bound. It pushes along `toward` if given one, and
    otherwise along the tracking error as it will be a moment later. (Against a loop this well
    damped, rocking the body to and fro achieves less.)
    """

    def __init__(self, kind: str | WindFunction) -> None:
        if not callable(kind) and not (isinstance(kind, str) and kind in WINDS):
            raise ValueError(
                f"Unknown wind {kind!r}. Give one of {', '.join(map(repr, WINDS))}, or a function "
                "of (time, position, velocity) that returns an acceleration in m/s²."
            )
        self._kind = kind
        self.reset(None)

    def follow(self, function: WindFunction) -> None:
        self._kind = function

    def reset(self, seed: int | None) -> None:
        self._random = np.random.default_rng(seed)
        self._gust = ZERO
        self._gust_ends = 0.0

    def __call__(
        self, time: float, body: BodyState, reference: Reference, toward: Vector | None
    ) -> Vector:
        if callable(self._kind):
            given = self._kind(time, np.array(body.position), np.array(body.velocity))
            return _within_bound(given, time)
        if self._kind == "worst":
            return _worst(body, reference, toward)
        if self._kind == "gusts" and time >= self._gust_ends:
            x, y, z = self._random.normal(size=3).tolist()
            self._gust = _resized((x, y, z), WIND_BOUND * self._random.uniform(0.5, 1.0))
            self._gust_ends = time + self._random.uniform(*_GUST_DURATIONS)
        return self._gust


def _worst(body: BodyState, reference: Reference, toward: Vector | None) -> Vector:
    if toward is None or toward == ZERO:
        x, y, z = (
            body.position[axis]
            - reference.position[axis]
            + _FORESIGHT * (body.velocity[axis] - reference.velocity[axis])
            for axis in range(3)
        )
        toward = (x, y, z) if x or y or z else (1.0, 0.0, 0.0)
    return _resized(toward, WIND_BOUND)


def _within_bound(given: ArrayLike, time: float) -> Vector:
    wind = as_vector(given, f"The wind function's value at {time:.2f} s")
    size = math.hypot(*wind)
    if size > WIND_BOUND * (1 + _ROUNDING):
        raise ValueError(
            f"The wind function gave {wind} at {time:.2f} s, of length {size:.6g} m/s². The tube "
            f"around the reference is sized for at most {WIND_BOUND} m/s²: scale the wind down."
        )
    return wind


def _resized(vector: Vector, size: float) -> Vector:
    largest = max(map(abs, vector))  # divided out first, lest the length overflow
    x, y, z = vector[0] / largest, vector[1] / largest, vector[2] / largest
    length = math.hypot(x, y, z)
    return x / length * size, y / length * size, z / length * size
