"""What a tube need not follow: whole turns of an angle, constraints that nothing can break, and
states that no constraint depends on."""

import casadi as ca
import numpy as np

from drcbf_gym.trusted.expressions.graph import constant, evaluate, variables
from drcbf_gym.trusted.expressions.intervals import Interval, enclose
from drcbf_gym.trusted.expressions.lowering import lower
from drcbf_gym.trusted.expressions.turns import unwrapped
from drcbf_gym.trusted.model import motion
from drcbf_gym.trusted.model.parameters import ends_of, readings_of
from drcbf_gym.trusted.model.sets import RESERVE, Bounds, magnitudes
from drcbf_gym.trusted.model.system import Equations, System, input_limits

_ANY = 1e300  # the size of a state of which nothing is known


def angles_of(x: ca.SX, expressions: ca.SX) -> np.ndarray:
    """For each state, whether the expressions read it, and only up to whole turns."""
    symbols = ca.vertcat(x, *(s for s in ca.symvar(expressions) if not ca.depends_on(x, s)))
    nodes = variables(symbols.numel())
    return motion.periodic(lower([expressions], symbols, nodes), nodes[: x.numel()])


def without_wrapping(x: ca.SX, after: ca.SX, others: ca.SX) -> tuple[ca.SX, np.ndarray]:
    """A step's next state, with the wrapping taken out of each angle. Also returns which those are.

    The new step gives the same states up to whole turns, which neither it nor the `others` can
    tell apart.
    """
    given = ca.vertsplit(ca.densify(after))
    plain = [unwrapped(each) for each in given]
    is_changed = ~np.array([*map(ca.is_equal, plain, given)], bool)
    while is_changed.any():
        chosen = ca.vertcat(*(plain[i] if each else given[i] for i, each in enumerate(is_changed)))
        is_angle = angles_of(x, ca.vertcat(chosen - x, others))
        if is_angle[is_changed].all():
            return chosen, is_changed
        is_changed &= is_angle
    return after, is_changed


def unbreakable(system: System, equations: Equations, constraints: ca.SX) -> np.ndarray:
    """For each constraint, whether it holds after a step from any state at all, under any input.

    A simulator that clips a speed keeps a limit on that speed in this way. A model that is
    valid only in some region says nothing of a step from just anywhere.
    """
    n, count = len(system.states), constraints.numel()
    operations = ca.Function("step", [equations.x, equations.u], [equations.rate])
    clips = {ca.OP_FMIN, ca.OP_FMAX, ca.OP_IF_ELSE_ZERO, ca.OP_TANH}
    used = map(operations.instruction_id, range(operations.n_instructions()))
    if not system.step or system.valid_where or clips.isdisjoint(used):  # the last saves time
        return np.zeros(count, bool)
    limits, z = input_limits(system), variables(equations.x.numel())
    cast = RESERVE * magnitudes(limits)
    inputs = motion.intervals(Bounds(limits.low - cast, limits.high + cast))
    ranges = np.hstack([ends_of(system.uncertain), ends_of(readings_of(system))])
    parameters = [*map(Interval.of, *ranges.tolist())]
    after, signals = motion.rates(equations, z, inputs, equations.system.disturbances)
    anywhere = dict(zip(z, [Interval.of(-_ANY, _ANY)] * n + parameters, strict=True))
    image = enclose(after[:n], signals | anywhere)
    ends = np.reshape(evaluate([end for each in image for end in (each.low, each.high)]), (n, 2))
    if np.isnan(ends).any() or (np.abs(ends) > _ANY / 1e200).all():
        return np.zeros(count, bool)
    image = [Interval(constant(low), constant(high)) for low, high in ends.clip(-_ANY, _ANY)]
    box = dict(zip(z, image + parameters, strict=True))
    bounds = enclose(lower([constraints], equations.x, z), box)
    return np.array(evaluate([each.low for each in bounds])) >= 0


def unread_states(x: ca.SX, dynamics: ca.SX, constraints: ca.SX) -> np.ndarray:
    """The states that no constraint depends on, now or later. `dynamics` has a row for each."""
    rows = ca.vertsplit(dynamics)
    is_read, reached = np.zeros(x.numel(), bool), constraints
    while (is_new := np.array(ca.which_depends(reached, x, 1, False), bool) & ~is_read).any():
        is_read |= is_new
        reached = ca.vertcat(*(ca.vec(rows[i]) for i in np.flatnonzero(is_new)))
    return ~is_read
