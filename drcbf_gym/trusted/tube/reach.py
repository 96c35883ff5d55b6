"""One step of a tube, as the monitor's box for a model that is too large for its own."""

import numpy as np
from numba import types

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.native import jit
from drcbf_gym.trusted.native.dense import copy
from drcbf_gym.trusted.native.jit import entry_point
from drcbf_gym.trusted.tube import step as one_step
from drcbf_gym.trusted.tube.exponential import ROUGH
from drcbf_gym.trusted.tube.model import CompiledModel
from drcbf_gym.trusted.tube.plan import Plan, new_plan
from drcbf_gym.trusted.tube.tube import UNBOUNDED, follow
from drcbf_gym.trusted.tube.verifier import Verifier, new_verifier


class StepReach:
    """For one thread. The input is the one that reached the plant, so none is pending.

    Args:
        model: The plant.
        admits_euler: Whether the box is widened by the error of one Euler step in continuous time.
        is_unwrapped: For each state, whether the plant wraps it although the model does not.
    """

    def __init__(self, model: CompiledModel, admits_euler: bool, is_unwrapped: np.ndarray) -> None:
        self._has_no_box = np.tile(is_unwrapped | model.is_unread, 2)
        self._admits_euler = admits_euler and not model.substeps
        model = model.replace(steps=1, period=1, settling_steps=0, block=1)
        model = model.replace(size=model.n, delay=0, carries=0)
        self._verifier, self._plan = new_verifier(model), new_plan(model)

    def __call__(self, steps: Array) -> Array:
        """From rows that start with a measured extended state and an input, to rows that hold the
        low and then the high ends of a box around the next true state. They are NaN if none is."""
        boxes = np.empty((len(steps), 2 * self._verifier.model.n))
        _bound_steps()(self._verifier, self._plan, self._admits_euler, steps, boxes)
        boxes[:, self._has_no_box] = np.nan
        return boxes


@entry_point(Verifier.kind, Plan.kind, types.boolean, jit.MATRIX_IN, jit.MATRIX_OUT)
def _bound_steps(
    verifier: Verifier, plan: Plan, admits_euler: bool, steps: Array, boxes: Array
) -> None:
    model, step, tube = verifier.piece, verifier.step, verifier.tube
    n, parameters, first_input = model.n, step.frame.parameters, model.first_known + model.known
    for k in range(len(steps)):
        row = steps[k]
        copy(row[model.first_known : first_input], parameters[model.uncertain :])
        one_step.set_parameters(step, parameters)
        for i in range(n + model.m):
            step.point[i] = row[i if i < n else first_input + i - n]
        copy(step.point, plan.reference[0])
        copy(step.point[:n], verifier.start)
        one_step.linearise(model, step, ROUGH)
        for i in range(n):  # with no gain, this only has the step linearised midway
            boxes[k, i] = row[i] + verifier.model.dt * step.rate[i]  # Euler's step
            for j in range(n):
                plan.reference[0, i] += step.integrals.psi[i, j] * step.rate[j] / 2
        is_bounded = follow(model, tube, step, plan, verifier.start) != UNBOUNDED
        for i in range(n):
            radius = tube.radius[i] if is_bounded else np.nan
            if admits_euler:
                radius = 2 * radius + abs(boxes[k, i] - tube.centre[i])
            boxes[k, i], boxes[k, n + i] = tube.centre[i] - radius, tube.centre[i] + radius
