import math
import tracemalloc
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import binom

from drcbf_gym import HOCBF
from drcbf_gym.evaluation import evaluate, runner
from drcbf_gym.evaluation.report import notes
from drcbf_gym.evaluation.results import upper_bound
from drcbf_gym.evaluation.runner import episode_seed
from drcbf_gym.wrappers import make_env
from tests.evaluation.subjects import CAR, Puck, Scripted, full_throttle, puck, rows


def measured(env, policy=full_throttle, **options):
    (method,) = evaluate(env, policy, **{"episodes": 1} | options)["methods"].values()
    return method


@pytest.mark.parametrize(("failures", "trials"), [(0, 1), (0, 20), (3, 20), (19, 20), (1, 10**6)])
def test_at_the_bound_so_few_failures_have_a_chance_of_five_percent(failures, trials):
    assert binom.cdf(failures, trials, upper_bound(failures, trials)) == pytest.approx(0.05)
    assert upper_bound(trials, trials) == 1


def test_depth_and_length_of_violations():
    script = Scripted([-1, 2, 0, -0.5, -3, -0.25, 1, -2], is_success=True)
    method = measured(script, episodes=2)
    expected = {
        "steps": 16,
        "violations": 10,
        "violating_episodes": 2,
        "least_margin": -3,
        "stretches": 6,
        "longest_stretch": 3,
        "mean_stretch": 10 / 6,
        "mean_depth": 2,
        "greatest_depth": 3,
        "steps_not_guaranteed": 16,
        "mean_return": 4,
        "success_rate": 1,
    }
    assert {name: method[name] for name in expected} == expected


def test_the_envs_own_cost_decides_and_a_nan_is_a_violation(tmp_path):
    assert measured(Scripted([1, 1], cost=1.0))["violations"] == 2
    assert measured(Scripted([1, math.nan, 1]), out=tmp_path)["violations"] == 1


@pytest.mark.filterwarnings("ignore::drcbf_gym.wrappers.SafetyWarning")
def test_the_figures_match_a_plain_loop(tmp_path):
    arguments = {"disturbance": "worst", "disturbance_scale": 1.5}
    options = {"methods": "hocbf", "episodes": 2, "seed": 5, "env_args": arguments}
    method = measured(CAR, "nominal", out=tmp_path, **options)
    env, infos, total = make_env(CAR, "hocbf", **arguments), [], 0
    for row in rows(tmp_path):
        env.reset(seed=int(row["seed"]))
        done = False
        while not done:
            _, reward, terminated, truncated, info = env.step(env.unwrapped.nominal_action())
            done, total = terminated or truncated, total + reward
            infos.append(info)
    corrections = [info["correction"] for info in infos if info["correction"]]
    assert method["steps"] == len(infos)
    assert method["violations"] == sum(info["cost"] for info in infos) > 0
    assert method["alarms"] == sum(bool(info["alarm"]) for info in infos) > 0
    assert method["least_margin"] == min(info["margin"] for info in infos)
    assert method["steps_by_status"]["OUTSIDE"] == sum(i["status"] == "OUTSIDE" for i in infos)
    assert method["correction_rate"] == len(corrections) / len(infos)
    assert method["mean_correction"] == pytest.approx(np.mean(corrections))
    assert method["largest_correction"] == pytest.approx(max(corrections))
    assert method["mean_return"] == pytest.approx(total / 2)
    assert 0 < method["latency_us"]["median"] <= method["latency_us"]["p99"]


def test_latency_quantiles_are_within_two_percent():
    found = runner.quantiles(runner.histogram(list(range(1000, 101_000, 10))))
    assert found == pytest.approx({"median": 51, "p99": 100, "max": 101}, rel=0.025)


class Repeat(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return *self.env.step(action)[:4], {}


def test_a_wrapper_that_repeats_actions_and_drops_info_hides_no_violation():
    method = measured(lambda: Repeat(puck(env=Scripted([1, 1, -1, 1]))))
    assert (method["steps"], method["violations"], method["least_margin"]) == (2, 1, -1)


def test_an_alarm_that_would_raise_is_counted():
    method = measured(partial(puck, bound=0.0, on_alarm="raise"))
    assert method["alarms"] == method["steps"] == 60


def test_the_method_none_steps_past_a_users_filter_and_keeps_its_barriers():
    summary = evaluate(puck, full_throttle, methods=["own", "none"], episodes=1)
    own, none = summary["methods"].values()
    assert own["violations"] == 0 < own["corrections"]
    assert none["violations"] > 0 == none["corrections"]
    assert any("filter's barriers" in note for note in notes(summary))


def test_an_episode_that_is_cut_says_so():
    summary = evaluate(partial(puck, HOCBF), full_throttle, episodes=2, max_steps=7)
    assert summary["steps"] == 14
    assert any("2 episodes had not ended after 7 steps" in note for note in notes(summary))


def test_an_env_that_measures_nothing_is_not_called_safe(tmp_path):
    with pytest.raises(ValueError, match="no cost or margin"):
        evaluate(Puck, "random", out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_seeds_of_different_evaluations_do_not_overlap():
    seeds = {episode_seed(seed, number) for seed in range(20) for number in range(20)}
    assert len(seeds) == 400
    assert max(seeds) < 10**15


def test_memory_does_not_grow_with_the_episodes():
    def peak(episodes):
        tracemalloc.start()
        try:
            evaluate(Scripted([1.0] * 5), full_throttle, episodes=episodes)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(1)
    assert peak(300) < peak(30) + 120_000  # the episodes' rows alone would take 270 kB more
