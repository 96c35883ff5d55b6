"""Constraints on the state and the input together, judged by a fine simulation."""

from functools import cache

import numpy as np
import pytest

from drcbf_gym import (
    BackupFilter,
    Bounds,
    Filter,
    FilterResult,
    Moving,
    Shield,
    Status,
    System,
    TracingError,
    design,
    load_filter,
)
from drcbf_gym.filters.backup_filter import Tuning
from drcbf_gym.trusted.expressions.tracing import trace
from scripts.testbed.tubes import runge_kutta
from tests.safety.designs import WALLS, cart

DT = 0.05


def power(x, u):
    return 1 - abs(x[1] * u[0])


@cache
def powered():
    return design(cart(), {"power": power} | WALLS, DT, time_limit=8)


def rebuilt(system=None, b=power, **options):
    safety = powered()
    constraints = WALLS | {"power": b}
    return BackupFilter(system or safety.system, constraints, DT, safety.tuning, **options)


def most_power(safety, parameters=None, steps=160):
    """At any instant, under a pilot who drives to and fro. With None there is no filter."""
    x, most, queue = np.zeros(2), 0.0, [np.zeros(1)] * (safety.delay if safety else 0)
    shield = safety and Shield(safety)
    assert not shield or shield.reset(x, parameters=parameters)
    for k in range(steps):
        u = np.array([2.0 if k // 40 % 2 else -2.0])
        if shield:
            u, _, guaranteed = shield(x, u, parameters=parameters)
            assert guaranteed
        u, *queue = *queue, u.astype(np.float32).astype(float)
        for _ in range(5):
            most = max(most, abs(x[1] * u[0]))
            x = runge_kutta(lambda x, u=u: np.array([x[1], u[0] + 0.3 * np.sign(x[1])]), x, DT / 5)
        most = max(most, abs(x[1] * u[0]))
        assert not shield or abs(x[0]) <= 1
    return most


def test_a_power_limit_holds_all_through_each_step_and_is_used(tmp_path):
    powered().save(tmp_path / "filter.json")
    assert 0.95 < most_power(load_filter(tmp_path / "filter.json")) <= 1 < most_power(None)


@pytest.mark.parametrize(
    "options", [{"delay": 2}, {"noise": Bounds([-0.002, -0.01], [0.002, 0.01])}]
)
def test_it_holds_for_the_input_that_arrives_and_for_the_true_state(options):
    assert 0.85 < most_power(rebuilt(**options)) <= 1


def test_a_correction_is_the_nearest_however_far_off_the_proposal_is():
    actions = powered()([[-0.9, 0.8]] * 3, [[1.2], [1.6], [2]]).action
    assert actions == pytest.approx(1.12, abs=0.03)  # about 1 / (0.8 + dt·(u + 2·push))


def test_the_backup_itself_brakes_within_the_limit():
    # From speed v, braking at the power limit takes more than v³/3 of road.
    x = np.array([[0.5, 1.1], [-0.9, 1.1]])
    assert powered().contains(x).tolist() == [False, True]
    assert rebuilt(b=lambda x, u: 99 - abs(x[1] * u[0])).contains(x).all()


@pytest.mark.parametrize("declared", [Bounds([0.5], [4]), Moving(Bounds([0.5], [4]), speed=1)])
def test_it_may_read_a_parameter(declared):
    system = cart(parameters={"watts": declared})
    safety = rebuilt(system, lambda x, u, p: p.watts[0] - abs(x[1] * u[0]))
    assert 0.45 < most_power(safety, {"watts": 0.5}) <= 0.5


def test_a_change_of_such_a_parameter_withdraws_the_plan():
    system = cart(parameters={"watts": Bounds([0.01], [4])})
    shield = Shield(rebuilt(system, lambda x, u, p: p.watts[0] - abs(x[1] * u[0])))
    assert shield.reset([0.2, 1.4], parameters={"watts": 4})
    with pytest.warns(match="No backup plan"):
        assert not shield([0.2, 1.4], [0], parameters={"watts": 0.01}).guaranteed


def test_a_friction_circle_alone_projects_each_proposal_onto_it():
    puck = System(
        2, dynamics=lambda x, u: u, inputs=Bounds([-5, -5], [5, 5]), domain=Bounds([0, 0], [1, 1])
    )
    safety = design(puck, lambda x, u: 25 - u @ u, DT, time_limit=3)
    proposals = np.random.default_rng(0).uniform(-5, 5, (100, 2))
    actions, statuses, guaranteed = safety(np.zeros((100, 2)), proposals)
    lengths = np.linalg.norm(proposals, axis=1)
    assert guaranteed.all() and (np.linalg.norm(actions, axis=1) <= 5).all()
    assert ((statuses == Status.UNCHANGED) == (lengths < 5)).all() and (lengths > 5).any()
    assert actions == pytest.approx(proposals * np.minimum(5 / lengths, 1)[:, None], abs=0.02)


def test_an_input_that_only_a_constraint_reads_is_not_free():
    system = cart(inputs=Bounds([-2, -1], [2, 1]))
    tuning = Tuning(15, 64, 0, [1, 3, 2, 1, 1, 1], [30, 30, 1, 1], [[0, 0, 0, 0]])
    safety = BackupFilter(system, WALLS | {"horn": lambda x, u: 0.5 - u[1]}, DT, tuning)
    action, _, guaranteed = safety([0, 0], [0, 1])
    assert guaranteed and 0.45 < action[1] <= 0.5


@pytest.mark.parametrize(("watts", "is_broken"), [(3, False), (0.01, True)])
def test_a_change_within_the_step_that_breaks_it_is_an_alarm(watts, is_broken, recwarn):
    system = cart(parameters={"watts": Bounds([0.01], [4])})
    shield = Shield(rebuilt(system, lambda x, u, p: p.watts[0] - abs(x[1] * u[0])))
    assert shield.reset([0, 0.5], parameters={"watts": 4})
    assert shield([0, 0.5], [1], parameters={"watts": 4}).status == Status.UNCHANGED
    verdict = shield.check([0.02625, 0.55], parameters={"watts": watts})
    assert ("breaks 'power'" in verdict.alarm) == is_broken != verdict.guaranteed


@pytest.mark.parametrize("default", [None, 0.0, np.zeros(1), [1]])
def test_a_default_for_u_is_refused_unless_it_is_a_bound_number(default):
    with pytest.raises(TracingError, match="default for u"):
        rebuilt(b=lambda x, u=default: 1 - x[1] * u[0])
    assert not rebuilt(b=lambda x, u=3: u - x[1]).input_constraints


def test_a_constraint_on_a_longer_state_is_not_taken_for_one_on_the_input():
    with pytest.raises((TracingError, ValueError)):
        rebuilt(b=trace(lambda x: 1 - x[2], 3, "b"))


@pytest.mark.parametrize(("u", "is_allowed"), [(1.9, True), (2, False)])
def test_the_monitor_refutes_a_filter_that_ignores_it(u, is_allowed, recwarn):
    class Careless(Filter):
        def __call__(self, x, u):
            return FilterResult(np.array(u, float), Status.UNCHANGED, True)

        def contains(self, x):
            return True

    shield, x = Shield(Careless(cart(), WALLS | {"power": power}, DT)), np.array([0, 0.51])
    assert shield.reset(x) and shield(x, [u]).guaranteed
    assert shield.check(x + DT * np.array([x[1] + DT * u / 2, u])).guaranteed == is_allowed
