"""Where a plant can get to within one step."""

import math

import casadi as ca
import numpy as np

from drcbf_gym.trusted.expressions.algebra import is_periodic
from drcbf_gym.trusted.expressions.graph import Node, constant, in_order, variables
from drcbf_gym.trusted.expressions.intervals import Interval, enclose
from drcbf_gym.trusted.expressions.lowering import lower
from drcbf_gym.trusted.model.reach import Flow, Reach
from drcbf_gym.trusted.model.sets import Ball, Bounds
from drcbf_gym.trusted.model.system import Equations, input_limits

_PIECE = 0.4  # of the plant's shortest time constant
_MOST_PIECES = 32


def intervals(bounds: Bounds) -> list[Interval]:
    return [Interval.of(low, high) for low, high in zip(bounds.low, bounds.high, strict=True)]


def flow(
    equations: Equations,
    x: list[Node],
    inputs: list[Interval],
    disturbances: Bounds | Ball | None,
    saturation: Bounds | None = None,
) -> Flow:
    """The plant's motion from the state `x`, under any of these inputs and disturbances."""
    ends = None if saturation is None else list(zip(saturation.low, saturation.high, strict=True))
    return Flow(x, *rates(equations, x, inputs, disturbances), ends)


def one_update(
    equations: Equations,
    start: list[Interval],
    inputs: list[Interval],
    disturbances: Bounds | Ball | None,
) -> Reach:
    """For a system that is given by its `step`."""
    x = variables(len(start))
    after, signals = rates(equations, x, inputs, disturbances)
    box = start
    for _ in range(equations.system.substeps):
        box = enclose(after, signals | dict(zip(x, box, strict=True)))
    return Reach(box, lambda: box, [constant(1)] * len(x))


def rates(
    equations: Equations, x: list[Node], inputs: list[Interval], disturbances: Bounds | Ball | None
) -> tuple[list[Node], dict[Node, Interval]]:
    """Each state's rate, and the range of each signal that the rates read."""
    ranges = list(inputs)
    matrix = equations.g if equations.is_affine else ca.SX(len(x), len(inputs))
    if isinstance(disturbances, Ball):
        # Each state's rate is bounded apart, so the whole ball may act on every one of them.
        rows = ca.vertsplit(equations.h)
        lengths = [ca.norm_2(ca.vertcat(ca.SX(0), *row.nonzeros())) for row in rows]
        matrix = ca.horzcat(matrix, ca.vertcat(*lengths))
        ranges.append(Interval.of(-disturbances.radius, disturbances.radius))
    elif disturbances is not None:
        matrix = ca.horzcat(matrix, equations.h)
        ranges += intervals(disturbances)
    symbols, signals = ca.SX.sym("signals", len(ranges)), variables(len(ranges))
    whole = (equations.f if equations.is_affine else equations.rate) + matrix @ symbols
    if not equations.is_affine:
        whole = ca.substitute(whole, equations.u, symbols[: len(inputs)])
    found = lower([whole], ca.vertcat(equations.x, symbols), x + signals)
    return found, dict(zip(signals, ranges, strict=True))


def repeating(equations: Equations, x: list[Node]) -> list[Node]:
    """The parts of a model that a whole turn of an angle must leave as they are."""
    nodes = equations.lowered(x)
    changes = [node - state for node, state in zip(nodes, x, strict=False)]
    return changes + nodes[len(x) :] if equations.system.step else nodes


def periodic(nodes: list[Node], x: list[Node]) -> np.ndarray:
    """For each state, whether the nodes read it, and only up to whole turns."""
    waves = [node for node in in_order(nodes) if node.op in ("sin", "cos", "tan", "floor")]
    in_waves = set(in_order(waves))
    return np.array([state in in_waves and is_periodic(nodes, state) for state in x])


def steered_states(equations: Equations, x: list[Node]) -> set[Node]:
    """The states on which the input can have any effect."""
    parts = [
        ca.horzcat(equations.f[i], equations.g[i, :], equations.h[i, :]) for i in range(len(x))
    ]
    reads = [{*in_order(lower([each], equations.x, x))} for each in parts]
    steered = {state for i, state in enumerate(x) if not equations.g[i, :].is_zero()}
    while more := {state for state, each in zip(x, reads, strict=True) if each & steered} - steered:
        steered |= more
    return steered


def lagging_states(equations: Equations) -> list[int]:
    """The states that an input drives, and whose rate also reads the state itself."""
    return [
        i
        for i in range(equations.x.numel())
        if not equations.g[i, :].is_zero() and ca.depends_on(equations.f[i], equations.x[i])
    ]


def pieces_for(equations: Equations, duration: float, most: int = _MOST_PIECES) -> int:
    """Into how many pieces to split a step, judged by the plant's typical speed of response.

    A poor choice loosens the boxes or fails their check. It cannot make them wrong.
    """
    u = np.nan_to_num(input_limits(equations.system).high, posinf=0.0)
    jacobian = ca.jacobian(
        equations.f + equations.g @ ca.DM(u)
        if equations.is_affine
        else ca.substitute(equations.rate, equations.u, ca.SX(ca.DM(u))),
        equations.x,
    )
    moving = sorted(set(jacobian.row()))
    if not moving:
        return 1
    function = ca.Function("jacobian", [equations.x], [jacobian[moving, moving]])
    matrices = [function(x).full() for x in equations.probes(9)]
    speeds = [np.abs(np.linalg.eigvals(each)).max() for each in matrices if np.isfinite(each).all()]
    return min(max(math.ceil(duration * np.median(speeds or [0]) / _PIECE), 1), most)
