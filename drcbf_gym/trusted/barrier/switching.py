"""The switching logic: the compiled choice between the QP's action and the escape manoeuvre."""

from collections.abc import Iterable, Sequence
from itertools import compress
from typing import Any

import numpy as np
from numba import types

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.barrier.barriers import Barrier
from drcbf_gym.trusted.barrier.escape import Escape
from drcbf_gym.trusted.expressions.graph import (
    Node,
    all_of,
    constant,
    in_order,
    is_finite,
    maximum,
    minimum,
    select,
    variables,
)
from drcbf_gym.trusted.expressions.intervals import Interval, enclose
from drcbf_gym.trusted.expressions.lowering import lower
from drcbf_gym.trusted.model import motion
from drcbf_gym.trusted.model.reach import Reach
from drcbf_gym.trusted.model.sets import RESERVE, magnitudes
from drcbf_gym.trusted.model.system import Equations, input_limits
from drcbf_gym.trusted.native.jit import VECTOR_IN, VECTOR_OUT, entry_point, on_stack
from drcbf_gym.trusted.native.program import Program, run
from drcbf_gym.trusted.shield.session import CORRECTED, ESCAPE, INFEASIBLE, OUTSIDE, UNCONFIRMED

_SLICES = 8  # of the manoeuvre's step, which starts near the set's edge and so needs tight boxes


class Switch:
    """Accepts the QP's action only where every clearance stays at least 0 all through the step."""

    def __init__(
        self,
        equations: Equations,
        x: list[Node],
        barriers: Sequence[Barrier],
        escape: Escape,
        dt: Any,
    ) -> None:
        self._equations, self._x, self._dt = equations, x, float(dt)
        limits = input_limits(equations.system)
        self._errors = (RESERVE / 2 * magnitudes(limits)).tolist()
        self.clearances = self._lower(escape._clearances.values())
        self.barriers = self._lower(each.b for each in barriers)
        self.assumptions = self._lower(escape.assumptions.values())
        # An assumption that an action can break is the filter's to keep, and not the world's.
        states = motion.steered_states(equations, x) if self.assumptions else set()
        is_steered = [not states.isdisjoint(in_order([each])) for each in self.assumptions]
        self.steered = list(compress(self.assumptions, is_steered))
        self.wanted = self._lower([escape.action])
        ends = list(zip(self.wanted, limits.low, limits.high, self._errors, strict=True))
        self.manoeuvre = [minimum(maximum(u, low), high) for u, low, high, _ in ends]
        # Negative where the manoeuvre asks for more than the actuators have, rounding aside.
        self.headroom = [minimum(u - (low - e), (high + e) - u) for u, low, high, e in ends]

        names = [*escape._clearances, *(str(each.name) for each in barriers)]
        names += [f"the assumption that {text}" for text in escape.assumptions]
        functions = [*escape._clearances.values(), *(each.b for each in barriers)]
        functions += escape.assumptions.values()
        # What a step must keep at least 0: the expressions, their functions and their names.
        self.kept = [*self.clearances, *self.barriers, *self.steered]
        is_kept = [True] * (len(self.clearances) + len(self.barriers)) + is_steered
        self.functions: list[Any] = list(compress(functions, is_kept))
        self.names = list(compress(names, is_kept))
        holds: dict[str, Node] = {}
        for name, value in zip(
            names, [*self.clearances, *self.barriers, *self.assumptions], strict=True
        ):
            holds[name] = holds.get(name, constant(1)) & (value >= 0)
        self.conditions = list(holds.items())
        self._is_trusted = escape.proof is not None
        self._program = self._choice()

    def one(self, x: Array, action: Array, outcome: int) -> int:
        """The final outcome. `action` is overwritten where the manoeuvre takes over."""
        return _choose()(self._program.address, x, action, outcome)

    def many(self, x: Array, actions: Array, outcomes: np.ndarray) -> tuple[Array, np.ndarray]:
        results = self._program(np.column_stack([x, actions, outcomes]))
        return np.ascontiguousarray(results[:, :-1]), results[:, -1].astype(np.int8)

    def _choice(self) -> Program:
        x = self._x
        *u, outcome = variables(len(self.wanted) + 1)
        inside = all_of(holds for _, holds in self.conditions)
        # The QP's constraints keep every b through the step, so only the rest is left to show.
        reach = self._reach(u, self._dt)
        stays = reach.checked & _never_negative([*self.clearances, *self.steered], x, reach.during)
        accepted = inside & (outcome <= CORRECTED) & stays

        # A written proof takes the assumptions for granted, so it does not speak for them.
        to_show = self.steered if self._is_trusted else self.kept
        confirmed = self._manoeuvre_keeps(to_show) if to_show else constant(1)
        escaping = select(confirmed, ESCAPE, UNCONFIRMED)
        escaping = select(all_of(room >= 0 for room in self.headroom), escaping, INFEASIBLE)
        final = select(accepted, outcome, select(inside, escaping, OUTSIDE))
        # Outside the set the manoeuvre is still the best effort, until a barrier has been crossed
        # or its premise has gone. From there, the QP's answer steers back.
        is_usable = all_of(value >= 0 for value in [*self.barriers, *self.assumptions])
        flown = (1 - accepted) & is_usable & all_of(map(is_finite, self.wanted))
        actions = [select(flown, *pair) for pair in zip(self.manoeuvre, u, strict=True)]
        return Program([*x, *u, outcome], [*actions, final])

    def _manoeuvre_keeps(self, values: list[Node]) -> Node:
        start, stays = None, constant(1)
        for _ in range(_SLICES):
            reach = self._reach(self.manoeuvre, self._dt / _SLICES, start)
            stays &= reach.checked & _never_negative(values, self._x, reach.during)
            start = reach.after
        return stays

    def _reach(self, u: list[Node], duration: float, start: list[Interval] | None = None) -> Reach:
        """Under the input u, give or take its cast to float32."""
        equations = self._equations
        inputs = [Interval(each - e, each + e) for each, e in zip(u, self._errors, strict=True)]
        flow = motion.flow(equations, self._x, inputs, equations.system.disturbances)
        return flow.reach(duration, motion.pieces_for(equations, duration), start)

    def _lower(self, functions: Iterable[Any]) -> list[Node]:
        x = self._equations.x
        return lower([function.symbolic(x) for function in functions], x, self._x)


def _never_negative(values: list[Node], x: list[Node], box: list[Interval]) -> Node:
    return all_of(each.low >= 0 for each in enclose(values, dict(zip(x, box, strict=True))))


@entry_point(types.int64, VECTOR_IN, VECTOR_OUT, types.int64, brief=True)
def _choose(address: int, x: Array, action: Array, outcome: int) -> int:
    size = x.size + action.size + 1
    memory = on_stack(size + action.size + 1)
    for i in range(x.size):
        memory[i] = x[i]
    for j in range(action.size):
        memory[x.size + j] = action[j]
    memory[size - 1] = outcome
    run(address, memory, memory[size:])
    for j in range(action.size):
        action[j] = memory[size + j]
    return int(memory[-1])
