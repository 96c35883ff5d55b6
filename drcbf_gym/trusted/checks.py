"""Checks on what users pass in."""

import math
from numbers import Real
from typing import Any

import numpy as np

from drcbf_gym.trusted.arrays import Array


def positive(value: Any, name: str, most: float = math.inf) -> float:
    if not (_is_number(value) and 0 < value <= most):
        raise ValueError(f"{name} must be a positive, finite number{_up_to(most)}, not {value!r}.")
    return float(value)


def not_negative(value: Any, name: str, most: float = math.inf) -> float:
    if not (_is_number(value) and 0 <= value <= most):
        raise ValueError(
            f"{name} must be a finite number of 0 or more{_up_to(most)}, not {value!r}."
        )
    return float(value)


def whole(value: Any, name: str, least: int) -> int:
    """It takes a float such as 1e6 too."""
    if not (_is_number(value) and value % 1 == 0 and value >= least):
        raise ValueError(f"{name} must be a whole number from {least}, not {value!r}.")
    return int(value)


def as_tuple(value: Any) -> tuple[Any, ...]:
    """A sequence's items, or else the value alone."""
    is_sequence = np.iterable(value) and not isinstance(value, str)
    return tuple(value) if is_sequence else (value,)


def vectors(value: Any, size: int, name: str) -> Array:
    """One finite vector, or a batch of them along a leading axis."""
    try:
        array = np.asarray(value, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"The {name} is not an array of numbers ({error}).") from error
    if array.ndim not in (1, 2) or array.shape[-1] != size:
        raise ValueError(
            f"The {name} has shape {array.shape}. Pass shape ({size},), or (batch, {size}) for a "
            "batch."
        )
    # For a few numbers a sum is several times quicker. If it overflows, the whole test decides.
    is_plain = array.size < 32 and math.isfinite(sum(array.ravel().tolist()))
    if not (is_plain or np.isfinite(array).all()):
        where = ", ".join(map(str, np.argwhere(~np.isfinite(array))[0]))
        raise ValueError(
            f"The {name} is not finite: entry [{where}] is NaN or infinite. Nothing safe can be "
            f"computed from it. Check the code that produced this {name}."
        )
    return array


def real_array(value: Any, name: str, *shapes: tuple[int, ...], finite: bool = False) -> Array:
    """A float64 copy of `value`, which must have one of `shapes`."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError):
        array = np.asarray(None)
    if array.dtype.kind not in "fiu" or array.shape not in shapes:
        found = f"shape {array.shape}" if array.dtype.kind in "fiu" else f"{value!r:.80}"
        wanted = " or ".join(map(str, shapes))
        raise ValueError(f"{name} must be real numbers of shape {wanted}, but got {found}.")
    # For a few numbers, this is several times quicker than np.isfinite.
    if finite and not all(map(math.isfinite, array.ravel().tolist())):
        raise ValueError(f"{name} must be finite, but is {array.tolist()}.")
    return array.astype(np.float64, order="C")


def _is_number(value: Any) -> bool:
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    return is_real and -math.inf < value < math.inf


def _up_to(most: float) -> str:
    return f", and at most {most:g}" if most < math.inf else ""
