"""An escape manoeuvre: what the filter does where barriers together would corner the plant."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from drcbf_gym.trusted.barrier.barriers import Barrier
from drcbf_gym.trusted.expressions.tracing import Traced, same_function, trace
from drcbf_gym.trusted.model.system import StateFunction, System, covers_disturbance


@dataclass(frozen=True, eq=False, repr=False)
class Escape:
    """A fixed manoeuvre, and the states from which it is safe for ever.

    The filter's safe set is where every clearance and every barrier's b is at least 0. You claim
    that there the manoeuvre is within the input limits and, held for `dt` under any allowed
    disturbance, never leaves that set. `certify` searches for a counterexample. Let the manoeuvre
    end where the clearances and the barriers' levels are above 0, or the filter will never hand
    control back.

    Args:
        action: The manoeuvre's input, as a function of the state. It may switch, with `np.where`.
        clearance: A function of the state, or several by name.
        assumptions: What the claim takes for granted, each a sentence and a function that is at
            least 0 while it holds. No step is guaranteed from a state where one fails.
        proof: Where the claim is proved. With it, the filter trusts the claim. Without it, a step
            of the manoeuvre is guaranteed only where interval arithmetic confirms that step.
            A filter's `escape` loses its proof if given to another plant, other barriers or a
            longer `dt`.
    """

    action: StateFunction
    clearance: StateFunction | Mapping[str, StateFunction]
    assumptions: Mapping[str, StateFunction] = field(default_factory=dict)
    proof: str | None = None

    def __post_init__(self) -> None:
        if not callable(self.action):
            raise TypeError("An Escape's action must be a function, as in `lambda x: [-1.0]`.")
        if not (callable(self.clearance) or (_is_named(self.clearance) and self.clearance)):
            raise TypeError(
                "An Escape's clearance must be a function of the state, or a dict from names to "
                f"such functions, not {self.clearance!r}."
            )
        if not _is_named(self.assumptions):
            raise TypeError(
                "An Escape's assumptions must be a dict from sentences to functions of the state, "
                f"not {self.assumptions!r}."
            )
        if self.proof is not None and not (isinstance(self.proof, str) and self.proof.strip()):
            raise TypeError(f"proof must say where the claim is proved, not {self.proof!r}.")

    @property
    def _clearances(self) -> Mapping[str, StateFunction]:
        return {"the escape": self.clearance} if callable(self.clearance) else self.clearance

    def __repr__(self) -> str:
        return f"Escape(action, clearance={list(self._clearances)}, proof={self.proof!r})"


@dataclass(frozen=True)
class _Claim:
    """What an escape's proof is about. The gains and the domain play no part in it."""

    system: System
    constraints: tuple[Any, ...]
    dt: float

    def covers(self, other: "_Claim") -> bool:
        own, new = self.system, other.system
        return (
            other.dt <= self.dt
            and own.inputs == new.inputs
            and same_function(own.drift, new.drift)
            and same_function(own.input_matrix, new.input_matrix)
            and covers_disturbance(own, new)
            and len(self.constraints) == len(other.constraints)
            and all(map(same_function, self.constraints, other.constraints))
        )


def recorded_escape(
    escape: Escape, system: System, barriers: Sequence[Barrier], dt: float | None
) -> Escape:
    """A copy whose functions are traced, and so pickle."""
    if not isinstance(escape, Escape):
        raise TypeError(f"escape must be an Escape, not {escape!r}.")
    if dt is None:
        raise ValueError("An escape is checked one step ahead. Give the filter a dt.")
    if system.disturbance_matrix is not None and system.disturbances is None:
        raise ValueError(
            "An escape needs a bound on the disturbance, to know where a step can end. Give the "
            "System disturbances=Bounds(...) or Ball(...)."
        )
    size = len(system.states)
    action = trace(escape.action, size, "The escape's action")
    if len(action.shape) > 1 or np.prod(action.shape) != system.input_size:
        raise ValueError(
            f"The escape's action has shape {action.shape}. Return a list of {system.input_size}: "
            "one for each input."
        )
    claim = _Claim(system, tuple(each.b for each in barriers), dt)
    proof, earlier = escape.proof, vars(escape).get("_claim")
    if proof is not None and earlier is not None and not earlier.covers(claim):
        proof = None
        warnings.warn(
            "This escape was proved for another plant, other barriers or a shorter dt. A step of "
            "it is now guaranteed only where interval arithmetic confirms that step. Check the "
            "filter with certify. If your proof covers it, pass dataclasses.replace(escape).",
            stacklevel=3,
        )
    recorded = replace(
        escape,
        proof=proof,
        action=action,
        clearance=_numbers(escape._clearances, size, "clearance"),
        assumptions=_numbers(escape.assumptions, size, "assumption"),
    )
    vars(recorded)["_claim"] = claim  # not a field, so that `replace` makes the claim anew
    return recorded


def _is_named(functions: object) -> bool:
    return isinstance(functions, Mapping) and all(
        isinstance(name, str) and callable(function) for name, function in functions.items()
    )


def _numbers(functions: Mapping[str, StateFunction], size: int, role: str) -> dict[str, Traced]:
    traced = {name: trace(each, size, f"The {role} {name!r}") for name, each in functions.items()}
    for name, function in traced.items():
        if np.prod(function.shape) != 1:
            raise ValueError(
                f"The {role} {name!r} returns shape {function.shape}. Return one number, and give "
                "several functions in a dict."
            )
    return traced
