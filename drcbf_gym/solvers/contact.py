"""What the planner does near something that a constraint from `unless_at_rest` would let it touch.

Such a constraint allows creeping through the obstacle. None of this bears on the guarantee.
"""

import numpy as np

from drcbf_gym.solvers.planner_model import PlannerModel
from drcbf_gym.solvers.stages import Ilqr, look_ahead
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.native.jit import inner
from drcbf_gym.trusted.native.structs import Struct, Vector
from drcbf_gym.trusted.tube.model import evaluate
from drcbf_gym.trusted.tube.plan import Plan

_LEAST_TRUST = 0.01
_ROUNDING = 1e-9


class Contact(Struct, is_mutable=True):
    """Scratch space for one thread. A *gap* is the b within such a constraint."""

    ilqr: Ilqr
    program: int  # the address of the planner model's `gaps`
    is_near: bool  # whether the loop at hand has a proof, and its plans may come no closer
    here: Vector  # what that gives at the loop's state
    there: Vector  # and at a row of a plan


def new_contact(ilqr: Ilqr, programs: PlannerModel) -> Contact:
    size = programs.gaps.size
    address = programs.gaps.lasting_address if size else 0
    return Contact(
        ilqr=ilqr, program=address, is_near=False, here=np.zeros(size), there=np.zeros(size)
    )


@inner
def is_touching(contact: Contact, x: Array, is_proved: bool) -> bool:
    """Whether a gap is negative at x. This also notes if one `is_near`: if it could be negative by
    the step after the one being chosen. A loop with no proof needs any plan, so it is neither."""
    ilqr, count, contact.is_near = contact.ilqr, len(contact.here) // 2 * is_proved, False
    if count:
        look_ahead(ilqr, min(ilqr.model.delay + 1, ilqr.model.steps - 1))
        evaluate(contact.program, ilqr.frame, x[: ilqr.model.n], contact.here)
    for c in range(count):
        if not contact.here[c] >= 0:
            contact.is_near = False
            return True
        contact.is_near |= not contact.here[count + c] >= 0
    return False


@inner
def renewed_trust(contact: Contact, trust: float) -> float:
    """Near something, even the least approach is refused, so the trust would never recover."""
    return np.inf if contact.is_near and trust < _LEAST_TRUST else trust


@inner
def comes_closer(contact: Contact, plan: Plan, path: Array) -> bool:
    """Whether a gap that `is_touching` has found near is smaller anywhere along the plan.

    A plant that crept on would touch, and then be held still until the other left. Two robots would
    hold each other for ever. A plan may be cut short, so the first rows of its `path` count too.
    """
    if not contact.is_near:
        return False
    first, is_closer = contact.ilqr.model.delay + 1, False
    for k in range(first, plan.steps + 1):
        is_closer |= _is_closer(contact, plan.reference[k])
    return is_closer or _is_closer(contact, path[first]) or _is_closer(contact, path[first + 1])


@inner
def _is_closer(contact: Contact, row: Array) -> bool:
    count, here, there, is_closer = len(contact.here) // 2, contact.here, contact.there, False
    evaluate(contact.program, contact.ilqr.frame, row[: contact.ilqr.model.n], there)
    for c in range(count):
        is_closer |= here[count + c] < 0 and there[c] < here[c] * (1 - _ROUNDING)
    return is_closer
