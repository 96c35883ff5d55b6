"""A `DesignError` names the true obstacle, and what it offers works when it is typed in."""

import math
import re

import numpy as np
import pytest

from drcbf_gym import Ball, Bounds, DesignError, System, TracingError, certify, design
from tests.safety.designs import WALLS, cart

BUDGET = {"time_limit": 8}


def refusal(system, constraints=WALLS, dt=0.05, **options):
    with pytest.raises(DesignError) as caught:
        design(system, constraints, dt, **BUDGET | options)
    return str(caught.value)


def offered(message, name):
    """The value that the message gives for an argument."""
    text = re.search(rf"{name}=(Bounds\(.*?\)|Ball\(.*?\)|[\d.]+\d|\d)", message)[1]
    return eval(text, {"Bounds": Bounds, "Ball": Ball})


@pytest.mark.parametrize("region", [Bounds([-3e5], [3e5]), Ball(2.5)])
def test_a_disturbance_that_is_far_too_large_is_bisected(region):
    message = refusal(cart(disturbances=region))
    assert "The disturbance is too large" in message
    milder = offered(message, "disturbances")
    size = milder.radius if isinstance(milder, Ball) else milder.high[0]
    assert 0.7 < size < 2  # the input reaches 2
    assert certify(design(cart(disturbances=milder), WALLS, 0.05, **BUDGET)).machine_checked


def test_a_measured_error_that_leaves_no_state_is_blamed_alone():
    arm = System(
        ("angle", "rate"),
        step=lambda x, u: [x[0] + 0.02 * x[1], x[1] + 0.02 * (200 * u[0] - x[1])],
        disturbance_matrix=lambda x: np.eye(2),
        inputs=Bounds([-1], [1]),
        disturbances=Bounds([-0.05, -3], [0.05, 3]),
        domain=Bounds([-3, -10], [3, 10]),
    )
    limits = {"angle": lambda x: 3 - abs(x[0]), "rate": lambda x: 10 - abs(x[1])}
    message = refusal(arm, limits, 0.02)
    assert "The disturbance is too large" in message
    assert "dead zone" not in message and "domain=" not in message
    design(arm.replace(disturbances=offered(message, "disturbances")), limits, 0.02, **BUDGET)


def test_noise_is_told_from_a_disturbance_that_is_harmless():
    message = refusal(cart(), noise=Bounds([-1.5, -1], [1.5, 1]))
    assert "The noise is too large" in message and "disturbance" not in message
    design(cart(), WALLS, 0.05, noise=offered(message, "noise"), **BUDGET)


def test_a_dead_zone_is_found_out():
    def lander(x, u):
        side = np.where(abs(u[0]) > 0.5, u[0], 0)
        return [x[1], 2 * x[0] + 4 * side]

    message = refusal(cart(dynamics=lander, push=0.05))
    assert "dead zone" in message and "u[0]" in message
    assert "unstable" not in message and "no disturbance" not in message


def test_a_step_that_is_too_long_gets_one_that_works():
    falling = cart(dynamics=lambda x, u: [x[1], u[0] + 9 * np.sin(x[0])], push=0.01)
    message = refusal(falling, dt=5.0, time_limit=20)
    assert "The step is too long" in message
    design(falling, WALLS, offered(message, "dt"), **BUDGET)


def test_a_search_that_runs_out_says_so_and_blames_nothing():
    falling = cart(dynamics=lambda x, u: [x[1], u[0] + 30 * x[0]], push=1.2)
    message = refusal(falling, time_limit=0.01)
    assert "ran out of its budget" in message and "too large" not in message


def test_a_simulator_is_told_from_a_slip_in_the_equations():
    gym = pytest.importorskip("gymnasium")
    mujoco = pytest.importorskip("mujoco")
    plant = gym.make("InvertedPendulum-v5").unwrapped

    def directly(x, u):
        plant.data.qpos[:], plant.data.qvel[:], plant.data.ctrl[:] = x[:2], x[2:], u
        mujoco.mj_step(plant.model, plant.data)
        return [*plant.data.qpos, *plant.data.qvel]

    def through_the_env(x, u):
        plant.set_state(x[:2], x[2:])
        return plant.step(u)[0]

    for step in (directly, through_the_env):
        with pytest.raises(TracingError, match=r"compiled code cannot be traced.*Robot") as caught:
            System(4, step=step, inputs=Bounds([-1], [1]))
        assert "np.sin" not in str(caught.value)
    with pytest.raises(TracingError, match=r"np\.sin, not math\.sin"):
        System(1, step=lambda x, u: [math.sin(x[0]) + u[0]], inputs=Bounds([-1], [1]))
