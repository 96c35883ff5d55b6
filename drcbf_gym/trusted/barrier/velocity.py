"""Constraints for a velocity-commanded plant ẋ = Gu, whose step is a straight line.

For b = y₀ + Σₖ‖yₖ‖, where each y is a point that a linkage carries, a norm lies above its tangent.
So within a step of length T,

    b(x + tGu) ≥ b(x) + t·(∇b(x)·Gu − (T/2) Σⱼ cⱼ|Gu|ⱼ),

where cⱼ bounds how fast the points' ∂y/∂xⱼ can change. That needs the gradient at the state alone,
and no box of states.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import casadi as ca
import numpy as np

from drcbf_gym.trusted.barrier.curvature import ONE, Linkage, NotALinkageError, Terms
from drcbf_gym.trusted.barrier.sampled import Constraint
from drcbf_gym.trusted.expressions.graph import Node, apply, constant, in_order, maximum
from drcbf_gym.trusted.expressions.intervals import Interval, enclose
from drcbf_gym.trusted.model.sets import RESERVE, magnitudes
from drcbf_gym.trusted.model.system import Equations, input_limits

# Of an expression's magnitude: more than the rounding of the largest that a model may hold.
_ROUNDING = 2.0**-29


def is_velocity_commanded(equations: Equations) -> bool:
    """Whether ẋ = Gu, with limits for which an action space can give an input of exactly 0."""
    limits = input_limits(equations.system)
    has_zero = (limits.low == -limits.high) | (limits.low == 0) | (limits.high == 0)
    if not (equations.is_affine and limits.is_finite and has_zero.all()):
        return False
    return bool(equations.f.is_zero() and equations.g.is_constant() and not equations.is_disturbed)


class StraightStep:
    """Builds the constraints of one filter, which share the derivatives of the linkage."""

    def __init__(self, equations: Equations, x: list[Node], dt: float) -> None:
        self._sizes, self._dt = magnitudes(input_limits(equations.system)), dt
        matrix = ca.evalf(equations.g).full() * (self._sizes > 0)
        speeds = np.abs(matrix) @ self._sizes * (1 + RESERVE)  # with the cast of the action
        self._matrix, self._moving = matrix[speeds > 0], [x[j] for j in np.flatnonzero(speeds)]
        self._linkage = Linkage(dict(zip(self._moving, speeds[speeds > 0], strict=True)), dt)
        self._gradients: dict[Node, list[Node]] = {}

    def constraint(self, b: Node, decay: float) -> Constraint | None:
        """One that keeps b(t) ≥ b(x)(1 − decay·t), or None if b is linear or of another form."""
        linkage = self._linkage
        if all(map(linkage.is_plain, terms := linkage.terms(b))):
            return None
        norms = {n: weight for n, weight in terms.items() if n.op == "sqrt" and linkage.reads(n)}
        rest = {node: weight for node, weight in terms.items() if node not in norms}
        try:
            squares = {norm: self._squares(norm, weight) for norm, weight in norms.items()}
            points = [[rest]] + [
                [_scaled(linkage.terms(y), norms[norm] * math.sqrt(w)) for y, w in each.items()]
                for norm, each in squares.items()
            ]
            bounds = [linkage.derivatives(point) for point in points if any(point)]
        except NotALinkageError:
            return None

        # Each entry of a point, with the derivative of b in it.
        shares: list[tuple[Node, Node | float]] = [*rest.items()]
        for norm, each in squares.items():
            scale = constant(norms[norm]) / maximum(norm, 1e-100)
            shares += [(y, y * scale * weight) for y, weight in each.items()]
        gradient = [
            sum((self._gradient(y)[j] * share for y, share in shares), constant(0))
            for j in range(len(self._moving))
        ]

        error = _ROUNDING * linkage.magnitude(b)
        is_read = [x in linkage.reads(b) for x in self._moving]
        changes = sum(each.changes for each in bounds) * (self._dt / 2)
        widths = np.where(is_read, changes + np.full(len(is_read), error), 0.0) @ np.abs(
            self._matrix
        )
        authority = (
            sum(each.slopes for each in bounds) @ np.abs(self._matrix) + widths
        ) @ self._sizes
        coefficients = [
            Interval(g - width, g + width) if np.any(column[is_read]) else Interval.of(0)
            for g, width, column in zip(
                gradient @ self._matrix, widths, self._matrix.T, strict=True
            )
        ]
        return Constraint((b - error) * decay - RESERVE * authority, coefficients, constant(1))

    def _squares(self, norm: Node, weight: float) -> Terms:
        """The entries of the vector, with the weight of each one's square."""
        found: Terms = {}
        for node, factor in self._linkage.terms(norm.args[0]).items():
            if weight < 0 or factor < 0 or not (node is ONE or node.op == "square"):
                raise NotALinkageError
            found[node.args[0] if node.args else ONE] = factor
        # The gradient is divided by the norm as it is written, which must not cancel to zero.
        for node in in_order(norm.args, self._linkage.terms(norm.args[0]).keys() - {ONE}):
            if node.op in ("sub", "neg") or (node.is_constant and node.value < 0):
                raise NotALinkageError
        return found

    def _gradient(self, node: Node) -> list[Node]:
        """Forward, so that points on one link share the work."""
        known, zeros = self._gradients, [constant(0)] * len(self._moving)
        for each in in_order([node], known):
            if each in known:
                continue
            if self._linkage.is_plain(each):
                known[each] = (
                    [constant(each is x) for x in self._moving] if not each.args else zeros
                )
            else:
                pairs = zip(known[each.args[0]], known[each.args[-1]], strict=True)
                known[each] = [_derivative(each, *pair) for pair in pairs]
        return known[node]


def unless_clear(constraint: Constraint, b: Node, box: Mapping[Node, Interval]) -> Constraint:
    """Where it is undefined but b is positive all over the step's box, one that allows any input.

    Otherwise a plant would stand for ever at the centre of a ball that it must stay in.
    """
    is_clear = (enclose([b], box)[0].low > 0) & (1 - constraint.is_defined)
    free = Constraint(constant(1), [Interval.of(0)] * len(constraint.coefficients), constant(1))
    return replace(free.where(is_clear, constraint), is_smooth=constraint.is_smooth)


def _derivative(node: Node, of_first: Node, of_last: Node) -> Node:
    first, last = node.args[0], node.args[-1]
    if of_first.equals(0) and of_last.equals(0):
        return constant(0)
    match node.op:
        case "add":
            return of_first + of_last
        case "sub":
            return of_first - of_last
        case "neg":
            return -of_first
        case "mul":
            return of_first * last + first * of_last
        case "sin":
            return of_first * apply("cos", first)
        case "cos":
            return -(of_first * apply("sin", first))
    raise NotImplementedError(f"the derivative of {node.op}, which no linkage holds")


def _scaled(terms: Terms, factor: float) -> Terms:
    return {node: factor * weight for node, weight in terms.items()}
