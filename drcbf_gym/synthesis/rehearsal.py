"""A backup filter in a short loop on the planner's own model, under a random policy."""

import numpy as np

from drcbf_gym.filters.backup_filter import BackupFilter
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.native.work import charge

_EPISODES, _STEPS, _HELD = 12, 60, 10


def can_rehearse(safety: BackupFilter) -> bool:
    """It would take long on a tape or with an orbit, and says little where things move."""
    is_slow = safety.planner_model.is_large or safety.tuning.period > 1
    return not (is_slow or safety.system.motions.count or safety.tuning.anchors)


def mean_correction(safety: BackupFilter, starts: Array) -> float:
    """Over the inputs' scale, from some of these extended states."""
    model, z = safety.model, starts[:_EPISODES].copy()
    if not len(z):
        return 0.0
    session, random, total = safety.start((len(z),)), np.random.default_rng(0), 0.0
    session.reset(z)
    for k in range(_STEPS):
        if k % _HELD == 0:
            proposals = random.uniform(model.input_low, model.input_high, (len(z), model.m))
            if safety.actions is not None:
                proposals = random.choice(safety.actions, len(z))
        actions = session.decide(z, proposals).action
        total += np.abs((actions - proposals) / model.scale[model.n :]).mean() / _STEPS
        parameters = [loop.parameters for loop in session.loops.rows]
        ahead = safety.planner_model.advance(
            np.hstack([parameters, z[:, : model.n], session.arrived])
        )
        z[:, : model.n] = np.nan_to_num(ahead[:, : model.n])
        session.observe(z)
    charge("tube step", _STEPS * len(z) * model.steps * model.pieces)
    return float(total)
