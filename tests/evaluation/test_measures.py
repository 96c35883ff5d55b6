import math
import tracemalloc
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import binom

from drcbf_gym import HOCBF
from drcbf_gym.envs import SafetyTask
from drcbf_gym.evaluation import evaluate, replay, runner
from drcbf_gym.evaluation.report import notes
from drcbf_gym.evaluation.results import upper_bound
from drcbf_gym.evaluation.runner import episode_seed
from drcbf_gym.wrappers import DRCBFWrapper, make_env
from tests.evaluation.pendulum import Thrice, upright
from tests.evaluation.subjects import CAR, FarOrNear, Puck, Scripted, full_throttle, puck, rows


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
    assert (method["steps"], method["violations"], method["least_margin"]) == (4, 1, -1)


@pytest.mark.parametrize("method", ["own", "none"])
def test_under_an_action_repeat_every_figure_is_that_of_the_plain_steps(method):
    plain, repeated = (
        measured(env, methods=method, episodes=2) | {"latency_us": None}
        for env in (partial(puck, HOCBF, 0.0), lambda: Repeat(puck(HOCBF, 0.0)))
    )
    assert repeated == plain
    assert plain["violations"] > 0
    if method == "own":
        assert plain["alarms"] == 120
        assert 0 < plain["mean_correction"] <= plain["largest_correction"]


def test_an_action_repeat_around_an_env_with_no_filter_hides_no_violation():
    method = measured(Repeat(Scripted([1, 1, -1, 1])))
    assert (method["steps"], method["violations"], method["mean_return"]) == (4, 1, 1.0)


@pytest.mark.parametrize("method", ["own", "none"])
def test_nor_does_a_repeat_inside_the_filter(method, tmp_path):
    def env():
        return puck(env=Thrice(Scripted([1, -1, 1, 1, 1, 1])))

    found = measured(env, methods=method, out=tmp_path)
    assert (found["steps"], found["violations"], found["least_margin"]) == (2, 1, -1)
    assert replay(tmp_path / found["worst"][0]["file"], env).violated.tolist() == [True, False]


def test_a_cost_may_have_several_entries():
    assert measured(Scripted([1, 1], cost=np.array([0.0, 1.0])))["violations"] == 2


class Judged(gym.Wrapper):
    """Takes two steps for one action, and gives its own info for the pair."""

    def __init__(self, env, **info):
        super().__init__(env)
        self.info = info

    def step(self, action):
        self.env.step(action)
        return *self.env.step(action)[:4], self.info


def test_an_outer_cost_adds_a_violation_but_neither_doubles_nor_hides_one():
    for script, cost, violations in [
        (Scripted([1, 1]), 1.0, 1),
        (Scripted([-1, 1]), 1.0, 1),
        (Scripted([1, 1], cost=1.0), 0.0, 2),
    ]:
        assert measured(Judged(puck(env=script), cost=cost))["violations"] == violations


def test_a_wrapper_may_be_all_that_measures():
    assert measured(Judged(Puck(), cost=1.0))["violations"] == 30


def test_an_outer_rescaling_does_not_change_the_size_of_a_correction():
    scaled = gym.wrappers.RescaleAction(puck(), np.float32(-10), np.float32(10))
    assert measured(scaled, lambda _: [10.0])["largest_correction"] == pytest.approx(
        measured(puck)["largest_correction"]
    )


class ClosingIn(Puck):
    """Its wall jumps to behind the puck after ten steps."""

    wall = 1.0

    def reset(self, **arguments):
        self.wall = 1.0
        return super().reset(**arguments)

    def step(self, action):
        self.wall = 1.0 if self.steps < 10 else -5.0
        return super().step(action)


def closing_in():
    env = ClosingIn()
    return puck(env=env, b=lambda x: env.wall - x[0])


@pytest.mark.parametrize("given", ["function", "env"])
@pytest.mark.parametrize("jobs", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_violations_are_measured_by_the_users_function_and_not_by_its_snapshot(given, jobs):
    method = measured(closing_in if given == "function" else closing_in(), episodes=2, jobs=jobs)
    assert method["violations"] == method["steps_not_guaranteed"] == 100


class Holder(ClosingIn):
    def __init__(self):
        super().__init__()
        self.safety = puck(b=lambda x: self.wall - x[0]).safety_filter

    def safety_task(self):
        return SafetyTask(self.safety, state="x")


def test_a_copy_whose_constraint_has_lost_its_env_is_refused_and_not_called_safe():
    assert measured(Holder)["violations"] == 50
    with pytest.raises(ValueError, match="violations cannot be measured"):
        measured(Holder())


def test_none_alone_has_the_envs_own_starts():
    def hold(observation):
        return [0.0]

    alone = measured(upright, hold, methods="none", episodes=5)
    env, total = gym.make("Pendulum-v1", max_episode_steps=30), 0.0
    for number in range(5):
        env.reset(seed=episode_seed(0, number))
        total += sum(env.step(np.zeros(1, np.float32))[1] for _ in range(30))
    assert alone["mean_return"] == pytest.approx(total / 5)
    assert (alone["redrawn_starts"], alone["starts_of"]) == (0, None)


@pytest.mark.parametrize("env", [upright, lambda: Thrice(upright()), FarOrNear])
def test_none_beside_a_filter_shares_its_starts_and_both_count_them(env, tmp_path):
    class Watcher:
        def __init__(self):
            self.starts = []

        def reset(self):
            self.is_new = True

        def __call__(self, observation):
            self.starts += [observation.tolist()] * self.is_new
            self.is_new = False
            return [0.0]

    watcher = Watcher()
    summary = evaluate(env, watcher, methods=["none", "own"], episodes=4, out=tmp_path)
    assert watcher.starts[::2] == watcher.starts[1::2]
    wrapped = DRCBFWrapper(env()) if env is FarOrNear else env()
    counts = [wrapped.reset(seed=episode_seed(0, k))[1]["redrawn_starts"] for k in range(4)]
    assert [int(row["redrawn_starts"]) for row in rows(tmp_path)] == [*np.repeat(counts, 2)]
    for each in summary["methods"].values():
        assert (each["redrawn_starts"], each["starts_of"]) == (sum(counts), "own")
    assert sum(counts) > 0
    assert "the starts that own accepted" in (tmp_path / "report.html").read_text("utf-8")
    assert replay(tmp_path / "worst/none-1.npz", env).margins.size


def test_one_env_may_serve_every_method_and_is_left_with_its_filter():
    env = puck(on_alarm="raise")
    own, none = evaluate(lambda: env, full_throttle, methods=["own", "none"], episodes=1)[
        "methods"
    ].values()
    assert own["violations"] == 0 < none["violations"]
    env.reset(seed=0)
    assert all(env.step(np.ones(1, np.float32))[4]["guaranteed"] for _ in range(60))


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
