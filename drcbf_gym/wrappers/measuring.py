"""Measuring by a filter's constraints, for an environment that reports no margin of its own."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from drcbf_gym.filters import Filter
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.wrappers.adapter import bind, member_of
from drcbf_gym.wrappers.input_meter import InputMeter
from drcbf_gym.wrappers.single import adapter_in


def least_constraint(
    safety: Filter, state: Array, points: Iterable[Array] = (), by_snapshots: bool = False
) -> float:
    """The least b at a state and its parameters, by the user's own functions. NaN if one is.

    Those that read the input are taken at `points`, which an `InputMeter` gives.

    The filter's snapshot of a function misses a later change to what it captures, so it serves only
    where there is no other, as in a filter that was loaded from a file.
    """
    size, values = len(state), []
    readings = [(each, state) for each in safety.constraint_functions]
    readings += [(each, point) for point in points for each in safety.input_constraints]
    with np.errstate(all="ignore"):
        for (name, b), point in readings:
            if b.is_detached and not by_snapshots:
                raise ValueError(
                    f"The constraint {name!r} reads an environment's attributes, but its filter "
                    "was copied without its wrapper, so violations cannot be measured. Pass the "
                    "wrapped environment, or a function that builds both."
                )
            observed = np.zeros(b.state_size - len(point))  # no constraint reads an observer's
            padded = np.concatenate([point[:size], observed, point[size:]])
            values.append(np.asarray((b if by_snapshots else b.original or b)(padded)).item())
    return float(np.min(values, initial=np.inf))


def meter_for(env: Any, safety: Filter) -> tuple[InputMeter | None, str]:
    """A new meter for the actions that `env` takes, or that it passes on if it is the filter.

    Where the filter has constraints on the input and there can be no meter, the text says why.
    """
    if not safety.input_constraints:
        return None, ""
    wrapper, adapter = adapter_in(env)
    if adapter and wrapper is env:
        binding = adapter.binding
    else:
        try:
            binding = bind(member_of(env), env.action_space, None, safety, True, None)
        except ValueError as error:
            return None, str(error).removesuffix(".")
    return binding.new_meter(), binding.detour
