"""A speed schedule as an immutable value."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from drcbf_gym.trusted.arrays import Array


@dataclass(frozen=True, init=False, eq=False, repr=False)
class DriveCycle:
    """Speed against time: read-only float64 copies of `time` (s) and `speed` (m/s).

    Both are finite and of one length, at least two. Time increases strictly, at any spacing and
    from any start. No speed is negative.
    """

    time: Array
    speed: Array

    def __init__(self, time: ArrayLike, speed: ArrayLike) -> None:
        time, speed = _series("time", time), _series("speed", speed)
        if len(time) != len(speed):
            raise ValueError(
                f"time has {len(time)} values and speed has {len(speed)}: give one speed per time."
            )
        if len(time) < 2:
            raise ValueError(f"A drive cycle needs at least two rows, but got {len(time)}.")
        if (stalled := time[1:] <= time[:-1]).any():
            i = stalled.argmax() + 1
            raise ValueError(
                f"time must increase strictly, but time[{i}] = {time[i]} follows {time[i - 1]}. "
                "Sort the rows and drop repeated times."
            )
        if (negative := speed < 0).any():
            i = negative.argmax()
            raise ValueError(f"speed[{i}] = {speed[i]} is negative: give speeds of 0 or more.")
        object.__setattr__(self, "time", time)
        object.__setattr__(self, "speed", speed)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, DriveCycle):
            return NotImplemented
        return np.array_equal(self.time, other.time) and np.array_equal(self.speed, other.speed)

    def __hash__(self) -> int:
        return hash((self.time.tobytes(), self.speed.tobytes()))

    def __reduce__(self) -> tuple[type, tuple[ArrayLike, ArrayLike]]:
        # Copies go through __init__, or their arrays would come back writable.
        return type(self), (self.time, self.speed)

    def __repr__(self) -> str:
        return (
            f"<DriveCycle: {len(self.time)} rows, {self.time[-1] - self.time[0]:g} s, "
            f"top speed {self.speed.max():.4g} m/s>"
        )


def _series(name: str, values: ArrayLike) -> Array:
    try:
        # Casting would drop an imaginary part, a mask or a date's unit without a word.
        if np.asarray(values).dtype.kind in "cmM" or np.ma.is_masked(values):
            raise TypeError("it holds complex numbers, dates, durations or masked values")
        series = np.array(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be a sequence of real numbers: {error}.") from None
    if series.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, but has shape {series.shape}.")
    if not (finite := np.isfinite(series)).all():
        i = finite.argmin()
        raise ValueError(f"{name}[{i}] is {series[i]}: drop that row or give a finite value.")
    series += 0.0  # −0.0 becomes 0.0, so that equal cycles hash alike
    series.flags.writeable = False
    return series
