"""Choosing how the verifier bounds the constraints over a step. Either way is sound."""

from dataclasses import replace

import numpy as np

from drcbf_gym.filters.backup_filter import Tuning
from drcbf_gym.solvers.planner import new_search
from drcbf_gym.solvers.probes import bound_over_steps
from drcbf_gym.synthesis.backup_problem import BackupProblem
from drcbf_gym.trusted.arrays import Array

_STATES = 64
_LOOSE = 0.02  # of a constraint's scale


def with_constraint_order(problem: BackupProblem, tuning: Tuning) -> Tuning:
    """Taylor models of second order, where interval arithmetic loses much of a constraint.

    It does where large terms cancel, as in a determinant. Each trial is one step from a sampled
    state, with each input at one of its limits.
    """
    box, n, states = problem.box, problem.n, problem.states[:_STATES]
    if problem.draft.bounds.constraint_order or not (len(states) and problem.on_state):
        return tuning
    is_high = np.random.default_rng(0).random((len(states), len(box) - n)) < 0.5
    rows = np.hstack([states[:, :n], np.where(is_high, box.high[n:], box.low[n:])])
    plain, at_ends = _bounds(problem, tuning, rows)
    scales = np.array(tuning.scales[len(box) :][: len(problem.on_state)])
    is_near = (at_ends > 0) & (at_ends < scales)

    def gains_much(better: Array) -> bool:
        is_gain = is_near & (better > 0) & ~(better - plain <= _LOOSE * scales)
        return bool((is_gain.sum(axis=0) > np.maximum(is_near.sum(axis=0) / 4, 2)).any())

    finer = replace(tuning, constraint_order=2)
    return finer if gains_much(at_ends) and gains_much(_bounds(problem, finer, rows)[0]) else tuning


def _bounds(problem: BackupProblem, tuning: Tuning, rows: Array) -> Array:
    safety = problem.filter(tuning, None)
    found = np.empty((2, len(rows), len(problem.on_state)))
    ilqr = new_search(safety.model, safety.planner_model, tuning).ilqr
    bound_over_steps()(ilqr, rows, found[0], found[1])
    return found
