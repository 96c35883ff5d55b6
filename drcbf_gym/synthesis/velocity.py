"""DRCBFs for a velocity-commanded plant, which need no search: any gain can be proved."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from drcbf_gym.filters.qp_certificate import SAMPLES, safe_samples
from drcbf_gym.filters.qp_filter import SafetyFilter
from drcbf_gym.synthesis.starts import Starts
from drcbf_gym.trusted.barrier.barriers import KDRCBF
from drcbf_gym.trusted.barrier.velocity import is_velocity_commanded
from drcbf_gym.trusted.errors import DesignError
from drcbf_gym.trusted.expressions.tracing import Traced
from drcbf_gym.trusted.model.sets import Bounds
from drcbf_gym.trusted.model.system import Equations, System

_GAIN = 0.5  # over the step, which may then close 39% of a gap


def velocity_filter(
    system: System, constraints: Mapping[str, Traced], dt: float, starts: Bounds | ArrayLike | None
) -> SafetyFilter | None:
    """One that keeps every state that meets the constraints, or None for any other plant."""
    if not (system.domain and system.domain.is_finite and is_velocity_commanded(Equations(system))):
        return None
    barriers = [KDRCBF(b, float(f"{_GAIN / dt:.3g}"), name=name) for name, b in constraints.items()]
    try:
        safety = SafetyFilter(system, barriers, dt)
    except DesignError:  # such as a constraint that jumps, which only a plan can keep
        return None
    qp = safety.qp
    if safety.caveat or not (qp.can_stand_still and len(safe := safe_samples(safety))):
        return None
    # Where a constraint has no bound, as beside a corner, the plant could only stand for ever.
    has_others = qp.varying.any(axis=1).sum() > len(qp.straight)
    if has_others and not np.isfinite(qp.values(safe)).all():
        return None
    if starts is not None:
        Starts(safety, starts)  # which refuses starts that make no sense
    safety.design_note = f"DRCBFs, which keep {len(safe) / SAMPLES:.0%} of the domain"
    return safety
