"""A sled whose motor may do the opposite of what it is told, so that only friction can stop it."""

import pickle
from functools import cache

import numpy as np
import pytest

from drcbf_gym import (
    KDRCBF,
    Bounds,
    DesignError,
    SafetyFilter,
    Shield,
    Status,
    System,
    TracingError,
    certify,
    design,
    load_filter,
)
from drcbf_gym.evaluation.adversary import BarrierGradients
from drcbf_gym.trusted.expressions.graph import constant, variables
from drcbf_gym.trusted.native.program import Program
from drcbf_gym.wrappers import DRCBFWrapper, SafetyWarning
from scripts.testbed.simulated import Simulated
from scripts.testbed.tubes import verified
from tests.safety.designs import WALLS
from tests.safety.test_backup import reckless

DT = 0.05
SLED = System(
    ("position", "speed"),
    dynamics=lambda x, u: [x[1], u[0] - 2 * x[1]],  # the second input is a horn
    disturbance_matrix=lambda x, u: [0, u[0]],
    inputs=Bounds([-2, -1], [2, 1]),
    disturbances=Bounds([-1.5], [1.5]),
    domain=Bounds([-1, -1], [1, 1]),
)


@cache
def designed():
    return design(SLED, WALLS, DT, horizon=1000, time_limit=600)


def slid(x, force):
    speed = force / 2 + (x[1] - force / 2) * np.exp(-2 * DT)
    return np.array([x[0] + (force * DT + x[1] - speed) / 2, speed])


def test_it_coasts_from_nearly_every_state_that_can_and_from_no_other():
    assert designed().tuning.anchors and certify(designed()).machine_checked
    x = np.random.default_rng(0).uniform(-1, 1, (300, 2))
    stops, kept = np.abs(x[:, 0] + x[:, 1] / 2) <= 1, designed().contains(x)
    assert stops[kept].all() and kept.sum() > 0.95 * stops.sum()


def test_a_reckless_driver_is_safe_only_behind_the_filter(tmp_path):
    designed().save(tmp_path / "sled.json")
    plant = Simulated(load_filter(tmp_path / "sled.json"), Bounds([0, 0], [0.1, 0.1]), 1000)
    infos = reckless(DRCBFWrapper(plant), 600, 150)
    assert all(info["guaranteed"] for info in infos)
    assert 0 <= min(info["margin"] for info in infos) < 0.1
    assert min(info["margin"] for info in reckless(plant, 600, 150)) < 0


@pytest.mark.parametrize(("u", "force", "is_allowed"), [(2, 4.9, 1), (2, 5.2, 0), (0, 0.1, 0)])
def test_the_monitor_allows_what_the_input_does(u, force, is_allowed, recwarn):
    shield, x = Shield(designed()), np.zeros(2)
    shield.reset(x)
    assert shield(x, [u, 0]).status == Status.UNCHANGED
    assert shield.check(slid(x, force)).guaranteed == is_allowed
    assert any(each.category is SafetyWarning for each in recwarn) != is_allowed


def test_the_tube_holds_the_error_that_its_own_feedback_brings():
    tube = verified(SLED, DT, [0.5, 0], np.zeros((21, 2)), 0, [[-2, -1], [0, 0]])
    for gain in (-0.5, 2.5):
        x = np.array([0.5, 0])
        for k in range(20):
            x = slid(x, gain * tube.command(k, x)[0])
            assert tube.excess(k, x) <= 0


def test_an_input_that_the_model_does_not_read_passes_through_an_escape():
    safety, x = pickle.loads(pickle.dumps(designed())), np.array([0, 0.5])
    shield = Shield(safety)
    shield.reset(x)
    broken = Program(variables(4), [constant(np.nan)] * safety.planner_model.advance.size)
    safety.workspaces.search_for(safety.model).ilqr.advance = broken.address
    x = slid(x, shield(x, [2, 7]).action[0])  # the plan's first input is its own choice
    action, status, guaranteed = shield(x, [2, 7])
    assert status == Status.ESCAPE and guaranteed and action == pytest.approx([0, 1], abs=0.05)


def test_the_matrix_may_take_parameters_too_and_the_adversary_can_read_it():
    system = SLED.replace(
        disturbance_matrix=lambda x, u, p: [0, u[0] * p.k[0]], parameters={"k": Bounds([1], [2])}
    )
    for each in (system, system.replace(domain=None), system.extended):
        assert each.drift is None
        assert each.disturbance_matrix([0, 0, 2, 1.5, 0])[1] == 3
    for side in (-0.5, 0.5):  # either way, the motor's error should add to its push
        gradients = BarrierGradients(designed(), lambda side=side: np.array([side, 0]))
        assert gradients.downhill(0, 0.0)[0] * side > 0 and gradients.disturbance(1.0) == [1.5]


def test_a_default_for_u_is_not_taken_for_the_input():
    with pytest.raises(TracingError, match="default for u"):
        SLED.replace(disturbance_matrix=lambda x, u=(0, 0): [0, u[0]])


def test_a_barrier_refuses_it():
    with pytest.raises(DesignError, match="not affine"):
        SafetyFilter(SLED, KDRCBF(lambda x: 1 - x[0], (1, 2)), DT)
    with pytest.raises(TypeError, match=r"takes u.* dynamics="):
        System(1, lambda x: [0], lambda x: [1], lambda x, u: u)
