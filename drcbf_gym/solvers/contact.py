"""What the planner does near something that a constraint from `unless_at_rest` would let it touch.

Such a constraint allows creeping through the obstacle. None of this bears on the guarantee.
"""

import numpy as np

from drcbf_gym.solvers.ilqr import Ilqr, look_ahead
from drcbf_gym.solvers.planner_model import PlannerModel
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.native.jit import inner
from drcbf_gym.trusted.native.structs import Struct, Vector
from drcbf_gym.trusted.tube.model import evaluate
from drcbf_gym.trusted.tube.plan import Plan

CLEAR, NEAR, TOUCHING = range(3)
_ROUNDING = 1e-9


class Contact(Struct):
    """Scratch space for one thread. A *gap* is the b within such a constraint."""

    ilqr: Ilqr
    program: int  # the address of the planner model's `gaps`
    here: Vector  # what that gives at the loop's state
    there: Vector  # and at a row of a plan


def new_contact(ilqr: Ilqr, programs: PlannerModel) -> Contact:
    size = programs.gaps.size
    address = programs.gaps.lasting_address if size else 0
    return Contact(ilqr=ilqr, program=address, here=np.zeros(size), there=np.zeros(size))


@inner
def measure(contact: Contact, x: Array) -> int:
    """Whether a gap is negative at x, or could be by the step after the one being chosen."""
    ilqr, count, found = contact.ilqr, len(contact.here) // 2, CLEAR
    if count:
        look_ahead(ilqr, min(ilqr.model.delay + 1, ilqr.model.steps - 1))
        evaluate(contact.program, ilqr.frame, x[: ilqr.model.n], contact.here)
    for c in range(count):
        if not contact.here[c] >= 0:
            return TOUCHING
        found = found if contact.here[count + c] >= 0 else NEAR
    return found


@inner
def comes_closer(contact: Contact, plan: Plan, path: Array) -> bool:
    """Whether a gap that `measure` has found near is smaller anywhere along the plan.

    A plant that crept on would touch, and then be held still until the other left. Two robots would
    hold each other for ever. A plan may be cut short, so the first rows of its `path` count too.
    """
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
