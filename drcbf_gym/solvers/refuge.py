"""Where a plant can rest for all time, beyond the reach of what moves."""

from drcbf_gym.solvers.stages import Ilqr, look_ahead
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.native.jit import inner
from drcbf_gym.trusted.tube.model import bound_constraints

_BISECTIONS = 5
_SPARE = 1.3  # times the tightening: the room that a new rest point gets


@inner
def is_refuge(ilqr: Ilqr, rest: Array, tightening: Array) -> bool:
    """If nothing moves, any rest point is one. Otherwise the constraints must hold around it."""
    return not ilqr.model.motions.count or _is_clear(ilqr, rest, tightening, 1.0)


@inner
def approach(ilqr: Ilqr, refuge: Array, goal: Array, tightening: Array) -> None:
    """Move a refuge toward the goal, one state at a time, as far as it stays one.

    From a known rest point high above the obstacles, that gives the lowest one above the goal.
    """
    for i in range(ilqr.model.n):
        clear, blocked, refuge[i] = refuge[i], goal[i], goal[i]
        for _ in range(_BISECTIONS):
            if _is_clear(ilqr, refuge, tightening, _SPARE):
                clear = refuge[i]
            else:
                blocked = refuge[i]
            refuge[i] = (clear + blocked) / 2
        refuge[i] = clear


@inner
def _is_clear(ilqr: Ilqr, rest: Array, tightening: Array, factor: float) -> bool:
    model, low, high = ilqr.model, ilqr.box_low, ilqr.box_high
    for i in range(model.n):
        low[i], high[i] = rest[i] - factor * tightening[i], rest[i] + factor * tightening[i]
    look_ahead(ilqr, model.steps)
    return bound_constraints(model, ilqr.frame, low, high, ilqr.lower_bounds)
