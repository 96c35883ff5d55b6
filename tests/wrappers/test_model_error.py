"""`estimate_model_error` covers the domain, or says that it has not."""

import gymnasium as gym
import numpy as np
import pytest

from drcbf_gym import Bounds, System
from drcbf_gym.wrappers import estimate_model_error

FLAT = System(
    states=("position", "speed"),
    dynamics=lambda x, u: [x[1], u[0]],
    inputs=Bounds([-2], [2]),
    domain=Bounds([0, -5], [90, 5]),
)


class Road(gym.Env):
    """Beyond 80 m it climbs a hill that the model lacks, which takes 1 m/s² away."""

    dt = 0.1
    action_space, observation_space = gym.spaces.Box(-2, 2), gym.spaces.Box(-np.inf, np.inf, (2,))

    def __init__(self, length=300, starts=(1, 5)):
        self.length, self.starts = length, starts

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.time = np.array([self.np_random.uniform(*self.starts), 0.0]), 0
        return self.state, {}

    def step(self, action):
        speed, push = self.state[1], float(action[0]) - (self.state[0] > 80)
        self.state = self.state + self.dt * np.array([speed + push * self.dt / 2, push])
        self.time += 1
        return self.state, 0.0, False, self.time >= self.length, {}


def estimate(env, system=FLAT, **options):
    return estimate_model_error(env, system, lambda env: env.state, **options)


@pytest.mark.parametrize("seed", range(3))
def test_the_roll_outs_are_steered_to_the_far_end_of_the_domain(seed):
    error = estimate(Road(), steps=1500, seed=seed)
    assert error.visited.high[0] > 81 and error.seen.low[1] == pytest.approx(-1)
    assert error.suggested.high[1] == 1.5


def test_no_bound_is_suggested_where_a_part_was_never_seen():
    error = estimate(Road(length=100), steps=500)
    assert error.seen.low[1] > -1e-6 and error.visited.high[0] < 60
    with pytest.raises(ValueError, match=r"position was never between \S+ and 90"):
        _ = error.suggested
    assert "too little" in str(error) and "disturbances=" not in str(error)


def test_nor_where_the_policy_tried_few_inputs_or_the_steps_were_few():
    anywhere = FLAT.replace(domain=None)
    assert not estimate(Road(), anywhere, steps=200).missed
    idle = estimate(Road(), anywhere, steps=200, policy=lambda _: [0.5])
    assert idle.missed == ("input 0 ran only from 0.5 to 0.5",)
    assert "7 steps are fewer than 100" in estimate(Road(), anywhere, steps=7).missed


def test_all_the_steps_are_measured_though_few_starts_are_in_the_domain():
    assert estimate(Road(length=2, starts=(0, 30_000)), steps=20, policy=lambda _: [0]).steps == 20


def test_a_start_outside_the_domain_is_steered_into_it():
    assert estimate(Road(starts=(-9, -5)), steps=50).steps == 50


def test_a_domain_that_is_never_reached_is_an_error(monkeypatch):
    monkeypatch.setattr("drcbf_gym.wrappers.model_error._FRUITLESS", 500)
    with pytest.raises(ValueError, match="Only 0 of 50 steps"):
        estimate(Road(length=2, starts=(-9, -5)), steps=50)


def test_an_error_per_step_is_not_called_a_rate():
    euler = System(2, step=lambda x, u: [x[0] + 0.1 * x[1], x[1] + 0.1 * u[0]], inputs=FLAT.inputs)
    error = estimate(Road(), euler, steps=100)
    assert error.seen.high[0] == pytest.approx(0.01)
    assert "after one update" in str(error) and "rate" not in str(error)
    assert "each state's rate" in str(estimate(Road(), steps=10))
