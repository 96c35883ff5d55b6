"""Parameters that move: how they are declared, and what they can reach in a given time."""

from collections.abc import Mapping
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numba import types

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.model.sets import Bounds, magnitudes
from drcbf_gym.trusted.native import jit
from drcbf_gym.trusted.native.jit import entry_point, inner
from drcbf_gym.trusted.native.structs import Indices, Struct, Vector

# A simulator may move things in float32. A reading may be off by the first share of its size, and
# its motion by the second. A proof allows for twice as much as a check lets pass.
_READING_ERROR, _MOTION_ERROR = 2.0**-21, 2.0**-16
_CHECKED, _PROVED = 1.0, 2.0


class Moving(Bounds):
    """A parameter that is measured at each step, stays in its range, and changes at a bounded rate.

    In every argument but the range, a number stands for ± that on each entry.

    Args:
        range: The values that it never leaves. They must be finite.
        speed: Bounds on the rate of each entry, in its units per second.
        acceleration: Bounds on the change of that rate, which must include 0. The rate is then
            measured too, as a further parameter named `<name>_rate`.
        noise: Bounds on the measured value minus the true one.
        rate_noise: The same for the measured rate.
    """

    def __init__(
        self,
        range: Bounds,
        speed: Bounds | float,
        acceleration: Bounds | float | None = None,
        noise: Bounds | float | None = None,
        rate_noise: Bounds | float | None = None,
    ) -> None:
        if not (isinstance(range, Bounds) and range.is_finite):
            raise ValueError(f"Moving's range must be finite Bounds(low, high), not {range!r}.")
        super().__init__(range.low, range.high)
        self.range, self.speed = Bounds(self.low, self.high), self._bounds(speed, "speed")
        self.acceleration, self.noise, self.rate_noise = (
            None if value is None else self._bounds(value, name)
            for name, value in (
                ("acceleration", acceleration),
                ("noise", noise),
                ("rate_noise", rate_noise),
            )
        )
        if (given := self.acceleration) and ((given.low > 0) | (given.high < 0)).any():
            raise ValueError(
                f"Moving's acceleration is {given}, under which the rate could not stay within its "
                "bounds. Widen it to include 0."
            )
        if self.rate_noise and not self.acceleration:
            raise ValueError(
                "Only with an acceleration is the rate measured. Leave rate_noise out."
            )

    def _bounds(self, value: Any, name: str) -> Bounds:
        if isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < np.inf:
            return Bounds([0.0 - float(value)] * len(self), [float(value)] * len(self))
        if not (isinstance(value, Bounds) and value.is_finite and len(value) == len(self)):
            raise ValueError(
                f"Moving's {name} is {value!r:.80}. Give one finite number of 0 or more, or finite "
                f"Bounds with {len(self)} entries, as its range has."
            )
        return Bounds(value.low, value.high)

    @property
    def rate(self) -> "Moving | None":
        """For the library's own use: the parameter that measures its rate, if there is one."""
        if self.acceleration is None:
            return None
        return _Rate(self.speed, self.acceleration, noise=self.rate_noise)

    @property
    def noise_bound(self) -> Array:
        """For the library's own use: the largest error of each entry's reading."""
        return magnitudes(self.noise) if self.noise else np.zeros(len(self))

    @cached_property
    def readings(self) -> Bounds:
        """For the library's own use: the values that a reading may have."""
        low, high = self.low - self.noise_bound, self.high + self.noise_bound
        return Bounds(low - _READING_ERROR * np.abs(low), high + _READING_ERROR * np.abs(high))

    def __reduce__(self) -> tuple[Any, ...]:
        return Moving, (self.range, self.speed, self.acceleration, self.noise, self.rate_noise)

    def __repr__(self) -> str:
        given = [name for name in ("acceleration", "noise", "rate_noise") if getattr(self, name)]
        more = "".join(f", {name}={getattr(self, name)}" for name in given)
        return f"Moving({self.range}, speed={self.speed}{more})"


class _Rate(Moving):
    """One that `with_rates` has added, and so may replace."""


def with_rates(parameters: Mapping[str, Bounds]) -> dict[str, Bounds]:
    """Each `Moving` that has an acceleration is followed by its rate."""
    found: dict[str, Bounds] = {}
    parameters = {name: each for name, each in parameters.items() if not isinstance(each, _Rate)}
    for name, each in parameters.items():
        found.setdefault(name, each)
        if isinstance(each, Moving) and (rate := each.rate):
            if parameters.get(f"{name}_rate", rate) != rate:
                raise ValueError(
                    f"{name!r} has an acceleration, so its rate is measured as '{name}_rate'. Give "
                    "the parameter of that name another one."
                )
            found[f"{name}_rate"] = rate
    return found


class Motions(Struct):
    """Each vector has an entry for each entry of the known parameters that moves."""

    count: int
    place: Indices  # among the known parameters, end to end
    rate: Indices  # which of these entries measures its rate, or −1
    low: Vector  # its range
    high: Vector
    least_speed: Vector
    most_speed: Vector
    noise: Vector

    def __deepcopy__(self, _: object) -> "Motions":
        return self


def motions_of(parameters: Mapping[str, Bounds]) -> Motions:
    moving = {name: each for name, each in parameters.items() if isinstance(each, Moving)}
    is_moving = [name in moving for name, each in parameters.items() for _ in range(len(each))]
    entries = [(name, i) for name, each in moving.items() for i in range(len(each))]
    order = {entry: j for j, entry in enumerate(entries)}
    rates = [order[f"{name}_rate", i] if moving[name].acceleration else -1 for name, i in entries]
    columns = [
        [each.low, each.high, each.speed.low, each.speed.high, each.noise_bound]
        for each in moving.values()
    ]
    names = "low", "high", "least_speed", "most_speed", "noise"
    return Motions(
        count=len(entries),
        place=np.flatnonzero(is_moving).astype(np.int64),
        rate=np.array(rates, np.int64),
        **dict(zip(names, np.hstack([np.zeros((5, 0)), *columns]), strict=True)),
    )


@inner
def reach(motions: Motions, known: Array, j: int, start: float, end: float) -> tuple[float, float]:
    """For a proof: entry j's range from `start` to `end` seconds after the readings `known`."""
    low = -_farthest_within(motions, known, j, -1.0, start, end, _PROVED)
    high = _farthest_within(motions, known, j, 1.0, start, end, _PROVED)
    least, most = _range(motions, j, _PROVED)
    return np.minimum(np.maximum(low, least), most), np.maximum(np.minimum(high, most), least)


@inner
def _range(motions: Motions, j: int, allowance: float) -> tuple[float, float]:
    share = allowance * _READING_ERROR
    return -_raised(-motions.low[j], share), _raised(motions.high[j], share)


@inner
def _farthest_within(
    motions: Motions, known: Array, j: int, sign: float, start: float, end: float, allowance: float
) -> float:
    """`_farthest` is convex in time, so it is greatest at one end of an interval."""
    first = _farthest(motions, known, j, sign, start, allowance)
    return np.maximum(first, _farthest(motions, known, j, sign, end, allowance))


@inner
def _farthest(
    motions: Motions, known: Array, j: int, sign: float, time: float, allowance: float
) -> float:
    """The most that sign·entry can be: at top speed, or speeding up from its measured rate."""
    top, k = _top_speed(motions, j, sign, allowance), motions.rate[j]
    travel = top * time
    if k >= 0:
        rate = np.minimum(_at_most(motions, known, k, sign, allowance), top)
        acceleration = _top_speed(motions, k, sign, allowance)
        ramp = time if acceleration * time <= top - rate else (top - rate) / acceleration
        travel = ramp * (rate + acceleration * ramp / 2) + top * (time - ramp)
    return _at_most(motions, known, j, sign, allowance) + _raised(
        travel, allowance * _READING_ERROR
    )


@inner
def _at_most(motions: Motions, known: Array, j: int, sign: float, allowance: float) -> float:
    """The most that sign·entry is, at the time of its reading."""
    reading, noise = sign * known[motions.place[j]], motions.noise[j]
    return reading + noise + allowance * _READING_ERROR * (abs(reading) + noise)


@inner
def _top_speed(motions: Motions, j: int, sign: float, allowance: float) -> float:
    speed = motions.most_speed[j] if sign > 0 else -motions.least_speed[j]
    return _raised(speed, allowance * _MOTION_ERROR)


@inner
def _raised(value: float, share: float) -> float:
    return value + share * abs(value)


@inner
def compare(
    motions: Motions, lower: Array, upper: Array, after: Array, j: int, start: float, end: float
) -> tuple[float, float, float]:
    """Compare a later reading of entry j with what earlier ones allow. Both may be the same.

    `lower` and `upper` are the readings that bound the true values from each side. Returns how far
    the later one is from any allowed motion, which is NaN if it is, and its new pair of those.
    """
    least, most = _range(motions, j, _CHECKED)
    low = np.maximum(-_farthest_within(motions, lower, j, -1.0, start, end, _CHECKED), least)
    high = np.minimum(_farthest_within(motions, upper, j, 1.0, start, end, _CHECKED), most)
    reading, noise = after[motions.place[j]], motions.noise[j]
    excess = np.maximum(low - reading, reading - high) - _raised(noise, _READING_ERROR)
    return np.maximum(excess, low - high), max(reading, low + noise), min(reading, high - noise)


@entry_point(
    Motions.kind,
    types.float64[:, :, ::1],
    jit.MATRIX_IN,
    jit.VECTOR_IN,
    types.float64,
    jit.MATRIX_OUT,
    types.float64[:, :, ::1],
    brief=True,
)
def compare_rows(
    motions: Motions,
    before: Array,
    after: Array,
    starts: Array,
    end: float,
    excesses: Array,
    tracked: Array,
) -> bool:
    """`compare` for rows of the known parameters. Returns whether all are as declared.

    `before` and `tracked` hold a pair of readings for each row. A row that is not as declared
    starts afresh from its reading.
    """
    are_all_within = True
    for k in range(len(after)):
        is_within = True
        for j in range(motions.count):
            found = compare(motions, before[k, 0], before[k, 1], after[k], j, starts[k], end)
            excesses[k, j], tracked[k, 0, motions.place[j]], tracked[k, 1, motions.place[j]] = found
            is_within &= excesses[k, j] <= 0
        for i in range(0 if is_within else after.shape[1]):
            tracked[k, 0, i] = tracked[k, 1, i] = after[k, i]
        are_all_within &= is_within
    return are_all_within
