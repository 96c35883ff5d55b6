"""What the inputs can do at a rest point: dead zones, and modes that are out of their reach."""

from dataclasses import replace

import casadi as ca
import numpy as np

from drcbf_gym.solvers.planner import new_search
from drcbf_gym.solvers.probes import expand_last_row
from drcbf_gym.synthesis.backup_problem import BackupProblem
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.expressions.tracing import Traced
from drcbf_gym.trusted.model.system import Equations

_NUDGE = 1e-4  # of an input's range


def dead_inputs(problem: BackupProblem, rest: Array) -> list[int]:
    """Those that have no effect near their value at rest, but do have one at a limit."""
    system, n, box = problem.system, problem.n, problem.box
    model = system.dynamics or system.step
    if model is None or not len(problem.states):
        return []
    z = np.append(rest[:n], problem.states[0, n:])

    def has_effect(j: int, value: float) -> bool:
        moved = np.where(np.arange(len(rest)) == j, value, rest)
        return bool((model([*z, *moved[n:]]) != model([*z, *rest[n:]])).any())

    nudges = _NUDGE * (box.high - box.low)
    return [
        j - n
        for j in range(n, len(rest))
        if (has_effect(j, box.low[j]) or has_effect(j, box.high[j]))
        and not (has_effect(j, rest[j] - nudges[j]) or has_effect(j, rest[j] + nudges[j]))
    ]


def straightened(problem: BackupProblem, rest: Array, inputs: list[int]) -> BackupProblem:
    """The problem in which the effect of each of these inputs is a line from limit to limit."""
    system, n, equations = problem.system, problem.n, Equations(problem.system)
    low, high, at_rest = problem.box.low[n:], problem.box.high[n:], rest[n:]

    def rate_with(values: dict[int, float]) -> ca.SX:
        u = [values.get(j, equations.u[j]) for j in range(len(low))]
        return ca.substitute(equations.rate[:n], equations.u, ca.vertcat(ca.SX(0, 1), *u))

    idle = {j: at_rest[j] for j in inputs}
    rate = rate_with(idle)
    for j in inputs:
        rise = rate_with(idle | {j: high[j]}) - rate_with(idle | {j: low[j]})
        rate += rise * (equations.u[j] - at_rest[j]) / (high[j] - low[j])
    role, both = "step" if system.step else "dynamics", ca.vertcat(equations.x, equations.u)
    function = Traced(ca.Function("traced", [both], [rate]), (n,), role)
    function.layout = system.layout
    return replace(problem, system=system.replace(**{role: function}))


def unstable_mode(problem: BackupProblem, rest: Array) -> tuple[list[str], float] | None:
    """The states of a mode that grows and that no input reaches, and its factor in a step.

    By Hautus's test, [A − λI, B] loses rank at such a mode's eigenvalue λ.
    """
    draft, n, scale = problem.draft, problem.n, problem.draft.model.scale
    ilqr = new_search(draft.model, draft.planner_model, draft.tuning).ilqr
    count, stage = len(ilqr.values), np.empty(ilqr.stages.shape[1])
    expand_last_row()(ilqr, rest, stage)
    jacobian = np.nan_to_num(stage[count:].reshape(count, -1)[:n] * scale / scale[:n, None])
    for growth in np.linalg.eigvals(jacobian[:, :n]):
        modes, sizes, _ = np.linalg.svd(jacobian - growth * np.eye(*jacobian.shape))
        if abs(growth) > 1 + 1e-6 and sizes[-1] < 1e-10 * max(sizes[0], 1):
            shares = np.abs(modes[:, -1])
            names = np.compress(shares > 0.2 * shares.max(), problem.system.states)
            return names.tolist(), float(abs(growth))
    return None
