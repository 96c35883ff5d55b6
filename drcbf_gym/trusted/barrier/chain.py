"""A barrier's chain of levels, built symbolically from the plant's equations."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from drcbf_gym.trusted.barrier.barriers import Barrier
from drcbf_gym.trusted.barrier.gains import Gain, value_and_slope
from drcbf_gym.trusted.barrier.smoothness import own_switches
from drcbf_gym.trusted.errors import DesignError
from drcbf_gym.trusted.expressions.algebra import is_zero
from drcbf_gym.trusted.expressions.graph import in_order, variables
from drcbf_gym.trusted.expressions.lowering import lower
from drcbf_gym.trusted.expressions.tracing import Traced, probe_states
from drcbf_gym.trusted.model.limits import check_size
from drcbf_gym.trusted.model.system import Equations, System, traced_constraint

# Operations that have no corner, and no tail so flat that a term could hide in it.
_PLAIN = {"variable", "constant", "add", "sub", "mul", "div", "neg", "square", "sqrt", "pow"}
_PLAIN |= {"sin", "cos", "tan", "atan2"}
_ROUNDING = 1e-13  # of a sum, as a share of its terms


@dataclass(frozen=True)
class Chain:
    """The levels φ₀ … ψ, and the constraint: coefficients·u + drift − margin + α(ψ) ≥ 0."""

    barrier: Barrier
    levels: list[ca.SX]
    coefficients: ca.SX  # L_g ψ
    drift: ca.SX  # L_f ψ
    margin: ca.SX
    last_gain: Gain
    doubt: str  # why meeting the constraint may not hold the levels, or ""


def recorded(barrier: Barrier, index: int, system: System) -> Barrier:
    """A copy of the barrier that has a name and a traced function, and so pickles."""
    if not isinstance(barrier, Barrier):
        raise TypeError(f"Barrier {index} is {barrier!r}. Wrap a function, as in KDRCBF(b, gains).")
    name = barrier.name or f"barrier {index}"
    if (b := traced_constraint(barrier.b, name, system)).in_motion:
        raise DesignError(
            f"{name!r} holds unless the plant is at rest, and no barrier can keep such a "
            "constraint. Pass it to `design`, which makes a backup plan."
        )
    return barrier.changed(b=b, name=name)


def relative_degree(equations: Equations, barrier: Barrier) -> int:
    if degree := first_driven(equations, _function(barrier, equations), len(barrier.gains or ())):
        return degree
    raise DesignError(
        f"The input never reaches {barrier.name!r}: it appears in no derivative of b, so no "
        "action can protect it. Check that b reads the right states, and that input_matrix drives "
        "them."
    )


def first_driven(equations: Equations, b: ca.SX, expected: int = 0) -> int:
    """How often b must be differentiated before the input appears, or 0 if it never does."""
    derivative = b
    for degree in range(1, equations.x.numel() + 1):
        gradient = equations.gradient(derivative)
        if _input_enters(equations, gradient, may_cancel=degree < (expected or np.inf)):
            return degree
        derivative = gradient @ equations.f
    return 0


def build_chain(equations: Equations, barrier: Barrier, is_sampled: bool) -> Chain:
    gains = _checked_gains(barrier, relative_degree(equations, barrier))
    margins, doubt = barrier._margins(equations, is_sampled), ""
    levels = [_function(barrier, equations)]
    gradient = equations.gradient(levels[0])
    # From degree 4 the last rate holds a gain's automatic derivative, for both sides of which a
    # step's box allows. From degree 5 the levels hold it too.
    is_derived = len(gains) >= (5 if is_sampled else 4)
    for i, gain in enumerate(gains[:-1]):
        if _input_enters(equations, gradient, may_cancel=True):
            raise DesignError(
                f"The disturbance term of {barrier.name!r} depends on a state that the input "
                f"drives, so the input appears in the rate of level {i}, before the last level. "
                "Bound that entry of disturbance_matrix by one that does not read this state."
            )
        if not _is_free_of_input(equations, gradient):
            doubt = (
                f"the input's terms in the rate of level {i} of {barrier.name!r} are not shown to "
                f"cancel everywhere, so its relative degree may be {i + 1}. Give it that many "
                "gains, or write the model in states where those terms do not arise"
            )
        drift, margin = gradient @ equations.f, margins(i, levels[i], gradient)
        value, slope = value_and_slope(gain, levels[i], equations.x, is_derived)
        levels.append(drift - margin.value + value)
        check_size(ca.n_nodes(levels[-1]), "operations", f"Level {i + 1} of {barrier.name!r}")
        gradient = equations.gradient(drift) - margin.gradient + slope * gradient
    _refuse_jumps(equations, barrier, levels)
    margin = margins(len(gains) - 1, levels[-1], gradient)
    drift = gradient @ equations.f
    return Chain(barrier, levels, gradient @ equations.g, drift, margin.value, gains[-1], doubt)


def _function(barrier: Barrier, equations: Equations) -> ca.SX:
    assert isinstance(barrier.b, Traced)
    return barrier.b.symbolic(equations.x)


def _checked_gains(barrier: Barrier, degree: int) -> tuple[Gain, ...]:
    if barrier.gains is None:
        raise DesignError(
            f"{barrier.name!r} has no gains. Give {degree}, one for each level, or let "
            "tune(system, barriers, dt=...) choose them."
        )
    for name in barrier.per_level:
        values = getattr(barrier, name)
        if values is not None and len(values) != degree:
            raise DesignError(
                f"{barrier.name!r} has relative degree {degree}, but {name} has length "
                f"{len(values)}. Give {degree} values in {name}, one for each level."
            )
    return barrier.gains


def _input_enters(equations: Equations, gradient: ca.SX, may_cancel: bool) -> bool:
    """A guess, where terms seem to cancel. It picks the degree, and `build_chain` checks it."""
    coefficients = gradient @ equations.g
    if coefficients.is_zero():
        return False
    if not may_cancel:
        return True
    # CasADi does not see that sin·cos − cos·sin is zero.
    size, domain = equations.x.numel(), equations.system.domain
    probes = [probe_states(size, 64) * scale for scale in (1, 30, 1e3, 1e5)]
    if domain is not None and domain.is_finite:
        probes.append(np.random.default_rng(0).uniform(domain.low, domain.high, (256, size)))
    terms = ca.fabs(gradient) @ ca.fabs(equations.g)
    function = ca.Function("coefficients", [equations.x], [coefficients.T, terms.T])
    net, gross = (each.full() for each in function(np.vstack(probes).T))
    seen = np.isfinite(gross) & (gross > 0)
    if not seen.any() or (np.abs(net[seen]) > _ROUNDING * gross[seen]).any():
        return True
    entries = lower([coefficients], equations.x, variables(size))
    is_plain = all(node.op in _PLAIN for node in in_order(entries))
    return not (is_plain or all(map(is_zero, entries)))


def _is_free_of_input(equations: Equations, gradient: ca.SX) -> bool:
    coefficients = gradient @ equations.g
    size = equations.x.numel()
    if coefficients.is_zero():
        return True
    terms = ca.fabs(gradient) @ ca.fabs(equations.g)
    nodes = lower([coefficients, terms], equations.x, variables(size))
    # Of constants that cancel, as in C @ B after a change of basis, their rounding is left.
    return all(
        abs(net.value) <= _ROUNDING * gross.value
        if net.is_constant and gross.is_constant
        else is_zero(net)
        for net, gross in zip(nodes, nodes[len(nodes) // 2 :], strict=False)
    )


def _refuse_jumps(equations: Equations, barrier: Barrier, levels: list[ca.SX]) -> None:
    """A level with a comparison in it. Other jumps are checked for one step at a time."""
    nodes = lower(levels, equations.x, variables(equations.x.numel()))
    harmless = own_switches(nodes, barrier._is_strict)
    for i, level in enumerate(nodes):
        switches = {node for node in in_order([level]) if node.op in ("lt", "le", "floor")}
        if switches - harmless:
            raise DesignError(
                f"Level {i} of {barrier.name!r} can jump, so no filter can hold it at or above "
                "zero. The cause is np.where, np.sign, % or np.floor in b, or the derivative of "
                "np.abs, np.minimum or np.maximum. Write b and the model smoothly: 1 - x**2, or "
                "two barriers, in place of 1 - abs(x)."
            )
