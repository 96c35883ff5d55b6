import pickle

import gymnasium as gym
import numpy as np
import pytest

from drcbf_gym import HOCBF, Bounds, ObservedSystem, ObserverCBF, SafetyFilter, System
from drcbf_gym.wrappers import DRCBFWrapper, SafetyWarning

pytestmark = pytest.mark.filterwarnings("error::drcbf_gym.wrappers.SafetyWarning")

FULL = np.ones(1, dtype=np.float32)
LINE = System(
    1,
    drift=lambda x: [0],
    input_matrix=lambda x: [[1]],
    disturbance_matrix=lambda x: [[1]],
    disturbances=Bounds([-0.8], [0.8]),
    inputs=Bounds([-2], [2]),
)


class Drifting(gym.Env):
    """A point that a steady wind blows toward x = 1."""

    action_space = gym.spaces.Box(-2, 2, (1,))
    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def __init__(self, wind):
        self.wind = wind

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = np.zeros(1)
        return self.x, {}

    def step(self, action):
        self.x = self.x + 0.05 * (action.astype(float) + self.wind)
        return self.x, 0.0, False, False, {}


def drifting(wind, system=None, kind=ObserverCBF, dt=0.05):
    safety = SafetyFilter(system or ObservedSystem(LINE, 5, 0.1), kind(lambda x: 1 - x[0], 2.0), dt)
    return DRCBFWrapper(Drifting(wind), safety_filter=safety, state=lambda env: env.unwrapped.x)


def car(method, **options):
    return gym.make("DRCBF/SafeACC-v0", method=method, **options)


def infos(env, steps, seed=None):
    if seed is not None:
        env.reset(seed=seed)
    return [env.step(FULL)[4] for _ in range(steps)]


def margins(env, steps, seed=None):
    return [info["margin"] for info in infos(env, steps, seed)]


@pytest.mark.parametrize(
    ("method", "crosses"),
    [("hocbf", True), ("robust", True), ("issf", False), ("observer", False)],
)
def test_no_baseline_is_guaranteed_on_the_car_whether_or_not_it_crosses(method, crosses):
    steps = infos(car(method, lead=30, disturbance="worst"), 500, seed=0)
    assert any(info["cost"] for info in steps) == crosses
    assert not any(info["guaranteed"] or info["alarm"] for info in steps)


def test_an_unknown_method_lists_the_baselines():
    with pytest.raises(ValueError, match="robust, issf, observer"):
        car("dob")


def test_the_observer_starts_afresh_with_each_episode_and_belongs_to_one_env():
    first, second = car("observer"), car("observer")
    alone = margins(first, 150, seed=1)
    first.reset(seed=1)
    second.reset(seed=2)
    together = []
    for _ in range(150):
        first.action(FULL)  # a look ahead changes nothing
        together += margins(first, 1)
        second.step(-FULL)
    assert first.get_wrapper_attr("safety_filter") is second.get_wrapper_attr("safety_filter")
    assert together == alone


def test_a_pickled_wrapper_carries_on_with_its_estimate():
    env = drifting(0.6)
    infos(env, 30, seed=0)
    twin = pickle.loads(pickle.dumps(env))
    assert [twin.step(FULL)[0] for _ in range(20)] == [env.step(FULL)[0] for _ in range(20)]


@pytest.mark.parametrize("wind", [0.6, -0.6])
def test_on_a_users_plant_it_settles_at_its_error_bound_whatever_the_wind(wind):
    env = drifting(wind)
    infos(env, 200, seed=0)
    assert 1 - env.unwrapped.x[0] == pytest.approx(0.1 / 5 / 2, rel=0.1)


def test_the_same_wind_blows_an_hocbf_across():
    env = drifting(0.6, LINE, HOCBF)
    infos(env, 200, seed=0)
    assert env.unwrapped.x[0] > 1.2


def test_the_monitor_still_watches_the_plant():
    with pytest.warns(SafetyWarning, match="beyond what the model allows"):
        assert infos(drifting(1.5), 1, seed=0)[0]["alarm"]


def test_the_observer_needs_a_step_length():
    with pytest.raises(ValueError, match="env_dt"):
        drifting(0, dt=None)


def test_the_envs_limits_reach_an_observed_system_that_has_none():
    safety = SafetyFilter(
        ObservedSystem(LINE.replace(inputs=None), 5, 0.1), ObserverCBF(lambda x: 1 - x[0], 2.0)
    )
    with pytest.warns(SafetyWarning, match="continuous time"):
        env = DRCBFWrapper(
            Drifting(0.6), safety_filter=safety, state=lambda env: env.x, env_dt=0.05
        )
    infos(env, 200, seed=0)
    assert env.safety_filter.system.inputs == LINE.inputs
    assert 0.98 < env.unwrapped.x[0] < 1
