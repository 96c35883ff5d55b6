"""The states that a proof covers: `system.domain`, and all that the filter cannot tell from it."""

import math
from collections.abc import Sequence

import casadi as ca
import numpy as np

from drcbf_gym.trusted.expressions.graph import Node, all_of, apply, constant, in_order, variables
from drcbf_gym.trusted.expressions.lowering import lower
from drcbf_gym.trusted.model.motion import periodic, repeating
from drcbf_gym.trusted.model.sets import Bounds
from drcbf_gym.trusted.model.system import Equations, System

_NEARLY_A_TURN = 0.99 * math.tau  # such as ±3.14, which is widened to a whole one
_HALF_TURN = math.nextafter(math.pi, 4)


class Domain:
    """The domain of the equations' system.

    Args:
        equations: The model.
        read: All else that the filter computes from their state. With None that is not known, and
            the domain is the system's as it stands.
        box: One to take in place of the system's own.

    Attributes:
        angles: For each state, whether the filter reads it only up to whole turns.
        free: Whether every value is covered: of an angle with a whole turn, or of an unread state.
        box: What a search must examine, or None if the system has no domain.
    """

    def __init__(
        self, equations: Equations, read: Sequence[ca.SX] | None, box: Bounds | None = None
    ) -> None:
        self._names, self.box = equations.system.states, box or equations.system.domain
        self.angles = self.free = np.zeros(len(self._names), dtype=bool)
        if self.box is None or read is None:
            return
        x = variables(len(self._names))
        nodes = lower(read, equations.x, x) + repeating(equations, x)
        used, low, high = set(in_order(nodes)), self.box.low, self.box.high
        self.angles = periodic(nodes, x)
        is_whole = self.angles & (high - low >= _NEARLY_A_TURN)
        self.free = is_whole | [state not in used for state in x]
        is_cut = np.where(is_whole, high - low > 2 * math.tau, self.free & np.isinf(high - low))
        low, high = np.where(is_cut, -_HALF_TURN, low), np.where(is_cut, _HALF_TURN, high)
        self.box = Bounds(low, np.where(is_whole, np.maximum(high, low + 2 * _HALF_TURN), high))

    def finite_box(self) -> Bounds:
        if self.box is None or not self.box.is_finite:
            raise ValueError(
                "A proof needs a finite box of states to cover. Give the System "
                "domain=Bounds(low, high), holding every state that it can reach."
            )
        return self.box

    def holds(self, x: list[Node]) -> Node:
        """1 where the state is covered."""
        if self.box is None:
            return constant(1)
        conditions = []
        for i, state in enumerate(x):
            low, high = float(self.box.low[i]), float(self.box.high[i])
            if self.angles[i] and not self.free[i]:
                state -= math.tau * apply("floor", (state - (low + high) / 2) / math.tau + 0.5)
            if not self.free[i]:
                conditions.append((state >= low) & (state <= high))
        return all_of(conditions)

    def __str__(self) -> str:
        def named(flags: np.ndarray) -> str:
            return " and ".join(np.compress(flags, self._names))

        text, limited = str(self.box), self.angles & ~self.free
        text += f", with {named(limited)} up to whole turns" if limited.any() else ""
        return text + (
            f", with {named(self.free)} at any value, up to its own rounding"
            if self.free.any()
            else ""
        )


def free_angles(system: System) -> np.ndarray:
    """For each state, whether the model reads it up to whole turns, and its domain spans one."""
    equations, x, box = Equations(system), variables(len(system.extended.states)), system.domain
    angles = periodic(repeating(equations, x), x)[: len(system.states)]
    return angles if box is None else angles & (box.high - box.low >= _NEARLY_A_TURN)


def describe(system: System, x: np.ndarray) -> str:
    """x is a state, or an extended one. Of that, the uncertain entries say nothing."""
    hidden = tuple(f"p.{name}" for name in system.uncertain)
    pairs = zip(system.extended.states, x, strict=False)
    return ", ".join(f"{n} = {value:.6g}" for n, value in pairs if n.split("[")[0] not in hidden)
