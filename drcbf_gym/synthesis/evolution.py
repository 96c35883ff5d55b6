"""Differential evolution with a deadline."""

import math
from collections.abc import Callable

from drcbf_gym.synthesis.libraries import scipy
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.native.work import work_done

_GENERATIONS = 30  # for each pair of parameters, up to three
_MOST_CANDIDATES = 60  # in a generation


class _StoppedError(Exception):
    """SciPy would put its own error in place of a ValueError or a TypeError from the loss."""


def evolve(
    loss: Callable[[Array], float],
    ranges: Array,
    start: Array | None,
    deadline: float,
    enough: float = -math.inf,
) -> Array:
    """The point of least loss within the ranges.

    At the deadline, or once a loss is below `enough`, it is the best so far.
    """
    best, least = start, math.inf

    def watched(point: Array) -> float:
        nonlocal best, least
        if best is not None and (least < enough or work_done() > deadline):
            raise _StoppedError(None)
        try:
            value = loss(point)
        except Exception as error:
            raise _StoppedError(error) from None
        if best is None or value < least:
            best, least = point.copy(), value
        return value

    try:
        return (
            scipy("optimize")
            .differential_evolution(
                watched,
                ranges,
                x0=start,
                maxiter=_GENERATIONS * min(len(ranges) // 2, 3),
                popsize=max(min(12, _MOST_CANDIDATES // len(ranges)), 1),
                tol=0,
                atol=2e-4,
                polish=False,
                seed=0,
            )
            .x
        )
    except _StoppedError as stop:
        (error,) = stop.args
    if error is not None:
        raise error
    assert best is not None
    return best
