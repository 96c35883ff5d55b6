"""Passive safety: a constraint that holds unless the plant has stopped."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from drcbf_gym.trusted.checks import positive
from drcbf_gym.trusted.expressions.tracing import Traced, trace
from drcbf_gym.trusted.model.parameters import Declarations, required_arguments, traced_on


@dataclass(frozen=True)
class UnlessAtRest:
    b: Callable[..., Any]
    speed: Callable[..., Any]
    below: float

    def __call__(self, x: Any, *p: Any) -> Any:
        b, speed = (f(x, *p[: required_arguments(f) - 1]) for f in (self.b, self.speed))
        return self._either(b, speed)

    def traced_on(self, system: Declarations, role: str) -> Traced:
        parts = traced_on(system, self.b, role), traced_on(system, self.speed, f"{role}'s speed")
        if np.prod(parts[0].shape) != 1:
            return parts[0]  # which the caller refuses
        b, speed = (each.original or each for each in parts)
        traced = trace(lambda z: self._either(b(z), speed(z)), parts[0].state_size, role)
        traced.layout, traced.in_motion = system.layout, parts[0]
        traced.is_detached = any(each.is_detached for each in parts)
        if not any(each.original for each in parts):  # nothing that it reads can change
            traced.original = None
        return traced

    def _either(self, b: Any, speed: Any) -> Any:
        speed = np.ravel(speed)
        size = np.abs(speed[0]) if len(speed) == 1 else np.linalg.norm(speed)
        return np.maximum(np.ravel(b)[0], self.below - size)


def unless_at_rest(b: Any, speed: Callable[..., Any], below: float = 0.05) -> Any:
    """The constraint that b holds or the plant has stopped: max(b, below − |speed|) ≥ 0.

    Use it where moving obstacles can reach every place in which the plant could stop. It does not
    prevent contact, and only ensures that the plant is at rest during any contact. While b < 0 the
    filter holds the plant still, so that a policy cannot creep on through the obstacle. It needs a
    backup filter, which `design` makes.

    Args:
        b: A constraint, or a dict of them by name, such as `Robot.clear_of` returns.
        speed: A function of the state. If it returns several speeds, their Euclidean norm counts.
        below: The speed that counts as rest. It must be more than the disturbance and the noise can
            cause while the plant is held still.

    Returns:
        A constraint, or for a dict a dict with the same names.
    """
    if isinstance(b, Mapping):
        return {name: unless_at_rest(each, speed, below) for name, each in b.items()}
    for name, given in (("b", b), ("speed", speed)):
        if not callable(given):
            raise TypeError(
                f"unless_at_rest's {name} must be a function of the state, as in `lambda x: x[3]`, "
                f"not {given!r:.80}."
            )
    return UnlessAtRest(b, speed, positive(below, "below"))
