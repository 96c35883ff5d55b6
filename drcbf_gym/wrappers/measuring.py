"""Measuring by a filter's constraints, for an environment that reports no margin of its own."""

import numpy as np

from drcbf_gym.filters import Filter
from drcbf_gym.trusted.arrays import Array


def least_constraint(safety: Filter, state: Array, by_snapshots: bool = False) -> float:
    """The least b at a state and its parameters, by the user's own functions. NaN if one is.

    The filter's snapshot of a function misses a later change to what it captures, so it serves only
    where there is no other, as in a filter that was loaded from a file.
    """
    values = []
    with np.errstate(all="ignore"):
        for name, b in safety.constraint_functions:
            if b.is_detached and not by_snapshots:
                raise ValueError(
                    f"The constraint {name!r} reads an environment's attributes, but its filter "
                    "was copied without its wrapper, so violations cannot be measured. Pass the "
                    "wrapped environment, or a function that builds both."
                )
            padded = np.zeros(b.state_size)  # no constraint reads an observer's states
            padded[: len(state)] = state
            values.append(np.asarray((b if by_snapshots else b.original or b)(padded)).item())
    return float(np.min(values))
