"""What a search for plans costs, on the clock of `work_done`."""

import numpy as np

from drcbf_gym.solvers.planner_model import PlannerModel
from drcbf_gym.trusted.native.work import charge
from drcbf_gym.trusted.tube.model import CompiledModel

# What compiled code counts: stages without and with their Jacobian, and the verifier's work.
STAGES, EXPANDED_STAGES, TUBE_STEPS, OFFERS = range(4)


def new_counts() -> np.ndarray:
    return np.zeros(OFFERS + 1, np.int64)


def charge_for(model: CompiledModel, programs: PlannerModel, counts: np.ndarray) -> None:
    stages, expanded, steps, offers = counts.tolist()
    rate, constraints, runs = programs.sizes
    variables, size = model.n + model.m + model.uncertain, model.size
    charge("stage operation", (stages + expanded) * (rate * runs + constraints))
    if programs.is_large:
        charge("taped slope", expanded * (rate + constraints) * variables)
    else:
        charge("stage operation", expanded * (rate * runs + constraints) * variables)
    charge(
        "stage product",
        expanded * variables**2 * (2 * model.n + model.constraints + model.input_constraints),
    )
    charge("tube step", steps)
    charge(
        "tube product",
        steps * size**3 * (model.steps + model.settling_steps + model.period - 1) // 8,
    )
    charge("terminal product", offers * model.block * size**3 * (model.period == 1))
    bounded = "tube slope" if model.lower_bounds else "taped tube slope"
    charge(bounded, (steps + expanded) * constraints * (1 if model.lower_bounds else model.n))
    if order := model.taped.order:
        charge("taped tube slope", steps * rate * variables)
        charge("taped curvature", steps * rate * variables**2 * (order - 1))
    else:
        charge("tube slope", steps * rate * variables)
