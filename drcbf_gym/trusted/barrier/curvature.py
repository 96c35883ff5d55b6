"""Bounds on the derivatives of a point that a linkage carries, read from its expression.

Intervals lose a factor at each rotation, so they are of little use on an arm. Here the vector y is
taken apart one joint at a time instead. For that joint's angle θ,

    y = U(θ)·w + Σₖ bₖ(θ)·sₖ,

where U and each bₖ are affine in cos θ and sin θ, the vector w does not read θ, and each sₖ is 1, a
sliding state or a parameter. The bounds on y follow from those on w and from the norms of U and bₖ.
For a rigid linkage U is a rotation, and nothing is lost.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.expressions.graph import Node, apply, constant, in_order

Terms = dict[Node, float]  # a weighted sum of nodes, none of which is itself a sum

ONE = constant(1)
_WAVES = {"cos": 1, "sin": 2}
_NEGLIGIBLE = 1e-12  # of a matrix's norm. It covers the singular values dropped, and the rounding.
# The corners (1, cos, sin) of a polygon around the unit circle. A norm that is convex in the cosine
# and the sine is greatest at one of them.
_ANGLES = np.arange(32) * math.tau / 32
_CORNERS = np.array([np.ones(32), *np.array([np.cos(_ANGLES), np.sin(_ANGLES)]) * 1.005])


class Derivatives(NamedTuple):
    """Bounds that hold throughout a step. Each entry is a number or an expression of the state."""

    size: Any  # of ‖y‖
    slopes: np.ndarray  # for each moving state j, of ‖∂y/∂xⱼ‖
    changes: np.ndarray  # for each moving state j, of Σᵢ ‖∂²y/∂xᵢ∂xⱼ‖·speedᵢ


class NotALinkageError(Exception):
    """The expression does not have the form above."""


class Linkage:
    """Analyses expressions of a state whose entries move no faster than `speeds`, for a time `dt`.

    A variable that is not among the speeds is constant in a step.
    """

    def __init__(self, speeds: Mapping[Node, float], dt: float) -> None:
        self._index = {state: j for j, state in enumerate(speeds)}
        self._speeds, self._dt = np.array([*speeds.values()]), dt
        self._terms: dict[Node, Terms] = {}
        self._reads: dict[Node, frozenset[Node]] = {}
        self._magnitudes: dict[Node, Any] = {}

    def reads(self, node: Node) -> frozenset[Node]:
        """The moving states on which it depends."""
        if node not in self._reads:
            for each in in_order([node], self._reads):
                if each not in self._reads:
                    own = frozenset([each] if each in self._index else [])
                    self._reads[each] = own.union(*(self._reads[arg] for arg in each.args))
        return self._reads[node]

    def terms(self, node: Node) -> Terms:
        if node not in self._terms:
            for each in in_order([node], self._terms):
                if each not in self._terms:
                    self._terms[each] = self._expanded(each)
                    self._magnitudes[each] = self._magnitude(each)
        return self._terms[node]

    def magnitude(self, node: Node) -> Any:
        """The expression with no cancellation, on which its rounding error depends.

        For a linkage it also bounds the value and each derivative: no term reads a state twice.
        """
        self.terms(node)
        return self._magnitudes[node]

    def derivatives(self, vector: Sequence[Terms]) -> Derivatives:
        """Raises `NotALinkageError` where it finds no bounds."""
        nodes = list(dict.fromkeys(node for entry in vector for node in entry))
        return self._bounds(np.array([[e.get(n, 0.0) for n in nodes] for e in vector]), nodes)

    def is_plain(self, node: Node) -> bool:
        """Whether it is one of the sₖ."""
        return node in self._index or not self.reads(node)

    def _bounds(self, matrix: Array, nodes: list[Node]) -> Derivatives:
        """Of y = matrix·nodes."""
        angle, parts, nodes = self._outermost_joint(matrix, nodes)
        size, slopes, changes = 0.0, *np.zeros((2, len(self._speeds)), object)
        # Each share of y is a factor that reads the angle, times one that does not.
        for factor, rest in self._shares(parts, nodes):
            whole, turning = _greatest_norm(factor), _greatest_norm(factor, is_derived=True)
            size, slopes = size + whole * rest.size, slopes + whole * rest.slopes
            changes = changes + whole * rest.changes
            if angle is not None and turning:
                j, speed = self._index[angle], float(self._speeds[self._index[angle]])
                slopes[j] += turning * rest.size
                changes = changes + turning * speed * rest.slopes
                changes[j] += turning * (speed * rest.size + rest.slopes @ self._speeds)
        if turned := [node for node in nodes if not self.is_plain(node)]:
            error = (
                3 * _NEGLIGIBLE * float(np.linalg.norm(parts)) * sum(map(self.magnitude, turned))
            )
            is_read = np.array([any(x in self.reads(n) for n in turned) for x in self._index])
            errors = np.where(is_read | [x is angle for x in self._index], error, 0.0)
            size, slopes = size + error, slopes + errors
            changes = changes + errors * float(self._speeds.sum())
        return Derivatives(size, slopes, changes)

    def _shares(self, parts: Array, nodes: list[Node]) -> list[tuple[Array, Derivatives]]:
        """Each bₖ with the bounds on sₖ, and U with those on w."""
        shares, none = [], np.zeros(len(self._speeds), object)
        is_plain = np.array([self.is_plain(node) for node in nodes], bool)
        for k in np.flatnonzero(is_plain):
            slopes = np.array([float(nodes[k] is x) for x in self._index], object)
            shares.append((parts[..., k : k + 1], Derivatives(self._size(nodes[k]), slopes, none)))
        if not is_plain.all():
            factor, inner = _factored(parts[..., ~is_plain])
            turned = [node for node in nodes if not self.is_plain(node)]
            shares.append((factor, self._bounds(inner, turned)))
        return shares

    def _outermost_joint(
        self, matrix: Array, nodes: list[Node]
    ) -> tuple[Node | None, Array, list[Node]]:
        """An angle, and y as (parts[0] + parts[1]·cos + parts[2]·sin) times nodes free of it."""
        turned = [node for node in nodes if not self.is_plain(node)]
        if not turned:
            return None, np.array([matrix, 0 * matrix, 0 * matrix]), nodes
        choices = []
        for angle in (x for x in self._index if any(x in self.reads(node) for node in turned)):
            try:
                choices.append((angle, *self._peeled(angle, matrix, nodes)))
            except NotALinkageError:
                continue
        if not choices:
            raise NotALinkageError

        def stretch(choice: tuple[Node, Array, list[Node]]) -> float:
            columns = [not self.is_plain(node) for node in choice[2]]
            return _greatest_norm(_factored(choice[1][..., columns])[0]) if any(columns) else 0.0

        return choices[0] if len(choices) == 1 else min(choices, key=stretch)

    def _peeled(self, angle: Node, matrix: Array, nodes: list[Node]) -> tuple[Array, list[Node]]:
        columns: dict[Node, int] = {}
        entries, phases = [], set()
        for k, node in enumerate(nodes):
            wave, rest = self._split(node, angle)
            for one, weight in wave.items():
                if one is not ONE:
                    if one.op not in _WAVES or self._phase(one.args[0]) != {angle: 1.0}:
                        raise NotALinkageError
                    phases.add(one.args[0])
                for other, factor in rest.items():
                    column = columns.setdefault(other, len(columns))
                    entries.append((_WAVES.get(one.op, 0), column, k, weight * factor))
        if len(phases) != 1:
            raise NotALinkageError
        expansion = np.zeros((3, len(nodes), len(columns)))
        for part, column, k, weight in entries:
            expansion[part, k, column] += weight
        return matrix @ expansion, list(columns)

    def _split(self, node: Node, angle: Node) -> tuple[Terms, Terms]:
        """As a product of a sum that reads only the angle, and one that does not read it."""
        if angle not in self.reads(node):
            return {ONE: 1.0}, {node: 1.0}
        if node.op != "mul":
            return {node: 1.0}, {ONE: 1.0}
        for wave, rest in (node.args, node.args[::-1]):
            if angle not in self.reads(rest):
                return self.terms(wave), self.terms(rest)
        raise NotALinkageError

    def _phase(self, node: Node) -> Terms:
        return {each: weight for each, weight in self.terms(node).items() if each is not ONE}

    def _size(self, plain: Node) -> Any:
        if plain in self._index:
            return abs(plain) + self._dt * float(self._speeds[self._index[plain]])
        return abs(plain.value) if plain.is_constant else abs(plain)

    def _expanded(self, node: Node) -> Terms:
        if node.is_constant:
            return {ONE: node.value}
        first, last = (node.args[0], node.args[-1]) if node.args else (node, node)
        if node.op in ("add", "sub"):
            weighted = [(first, 1.0), (last, 1.0 if node.op == "add" else -1.0)]
        elif node.op == "neg":
            weighted = [(first, -1.0)]
        elif node.op == "mul" and (first.is_constant or last.is_constant):
            weighted = [(last, first.value) if first.is_constant else (first, last.value)]
        else:
            return {node: 1.0}
        total: Terms = {}
        for arg, factor in weighted:
            for each, weight in self._terms[arg].items():
                total[each] = total.get(each, 0.0) + factor * weight
        return total

    def _magnitude(self, node: Node) -> Any:
        if self.is_plain(node):
            return self._size(node) + float(node in self._index)
        if node.op in _WAVES:
            return 1.0
        args = [self._magnitudes[arg] for arg in node.args]
        if node.op in ("add", "sub", "neg"):
            return sum(args)
        if node.op == "sqrt":
            return apply("sqrt", args[0]) if isinstance(args[0], Node) else math.sqrt(args[0])
        return args[0] * args[-1] if node.op in ("mul", "square") else math.inf


def _factored(parts: Array) -> tuple[Array, Array]:
    """U's three parts and a matrix W, with parts = U·W. On average over θ, U keeps lengths."""
    weights = np.array([1, math.sqrt(0.5), math.sqrt(0.5)])[:, None, None]
    left, values, right = np.linalg.svd(np.vstack([*(parts * weights)]), full_matrices=False)
    rank = max(int((values > _NEGLIGIBLE / 2 * values[0]).sum()), 1)
    return left[:, :rank].reshape(3, -1, rank) / weights, values[:rank, None] * right[:rank]


def _greatest_norm(parts: Array, is_derived: bool = False) -> float:
    """Over θ, of parts[0] + parts[1]·cos θ + parts[2]·sin θ, or of any of its derivatives."""
    if not parts[1:].any():
        return 0.0 if is_derived else float(np.linalg.norm(parts[0], 2))
    first = int(is_derived)
    matrices = np.einsum("pc,pij->cij", _CORNERS[first:], parts[first:])
    if 1 in parts.shape[1:]:
        return float(np.sqrt((matrices**2).sum(axis=(1, 2)).max()))
    return float(np.sqrt(np.linalg.eigvalsh(matrices @ matrices.swapaxes(1, 2)).max()))
