import os
import signal
from functools import partial

import gymnasium as gym
import numpy as np
import pytest

from drcbf_gym.evaluation import evaluate
from drcbf_gym.evaluation.workers import ThisProcess
from tests.evaluation.subjects import (
    CAR,
    HERE,
    SHORT,
    At,
    Puck,
    Scripted,
    dice,
    die_once,
    puck,
    rows,
    saved_summary,
    untimed,
)


def test_methods_play_the_same_seeds_and_the_summary_sums_them(tmp_path):
    options = {"methods": ["kdrcbf", "none"], "episodes": 3, "env_args": {"episode_seconds": 20}}
    summary = evaluate(
        "drcbf_gym:DRCBF/SafeACC-v0", f"{HERE}:full_throttle", out=tmp_path, **options
    )
    assert saved_summary(tmp_path) == summary
    assert (summary["format"], summary["kind"], summary["partial"]) == (1, "evaluate", False)
    table = rows(tmp_path)
    assert [row["method"] for row in table] == ["kdrcbf", "none"] * 3
    assert [row["seed"] for row in table[::2]] == [row["seed"] for row in table[1::2]]
    for name in ("steps", "violations"):
        assert summary[name] == sum(int(row[name]) for row in table) > 0
    assert summary["methods"]["kdrcbf"]["violations"] == 0


def test_a_users_function_may_choose_its_filter_by_method():
    summary = evaluate(f"{HERE}:puck_by_method", methods=["hocbf", "kdrcbf"], episodes=2)
    assert [each["violations"] > 0 for each in summary["methods"].values()] == [True, False]


def test_an_env_that_is_passed_or_named_is_copied(monkeypatch):
    monkeypatch.setattr(f"{HERE}.ready", env := puck(), raising=False)
    assert evaluate(f"{HERE}:ready", "random", episodes=1)["steps"] == 60
    assert evaluate(env, "random", episodes=1)["steps"] == 60
    assert not hasattr(env.unwrapped, "x")


def test_a_policy_with_a_global_generator_repeats_and_leaves_it_as_it_was():
    np.random.seed(1)  # noqa: NPY002
    first, second = (untimed(evaluate(puck, dice, episodes=2)) for _ in range(2))
    assert first == second != untimed(evaluate(puck, dice, episodes=2, seed=1))
    assert np.random.random() == np.random.RandomState(1).random()  # noqa: NPY002


class Mortal(gym.Wrapper):
    def __init__(self, mark, **arguments):
        super().__init__(gym.make(CAR, **arguments))
        self.mark, self.steps = mark, 0

    def step(self, action):
        self.steps += 1
        if self.steps == 100:
            die_once(self.mark)
        return self.env.step(action)


@pytest.mark.slow
def test_two_jobs_that_lose_a_worker_give_the_results_of_one(tmp_path):
    env = partial(Mortal, tmp_path / "died")
    options = {"methods": ["hocbf", "none"], "episodes": 25, "env_args": SHORT}
    two = evaluate(env, out=tmp_path / "two", jobs=2, **options)
    assert (tmp_path / "died").exists()
    assert untimed(two) == untimed(evaluate(env, out=tmp_path / "one", **options))
    assert rows(tmp_path / "two") == rows(tmp_path / "one")


def test_searches_that_run_side_by_side_give_the_same_results(monkeypatch):
    options = {"episodes": 420, "max_steps": 8}
    in_turn = evaluate(puck, **options)
    monkeypatch.setattr(ThisProcess, "width", 50)
    assert untimed(evaluate(puck, **options)) == untimed(in_turn)


@pytest.mark.parametrize(("number", "finished"), [(signal.SIGINT, 3), (signal.SIGTERM, 0)])
def test_a_signal_writes_what_has_finished(tmp_path, number, finished):
    handler = signal.getsignal(number)
    with pytest.raises(KeyboardInterrupt):
        evaluate(puck, At(finished, lambda: os.kill(os.getpid(), number)), out=tmp_path)
    summary = saved_summary(tmp_path)
    assert (summary["partial"], summary["stopped_by"]) == (True, number.name)
    assert summary["episodes"] == len(rows(tmp_path)) == finished
    assert f"Partial: {finished} of 100 episodes" in (tmp_path / "report.html").read_text("utf-8")
    assert signal.getsignal(number) is handler


def test_a_crash_writes_what_has_finished(tmp_path):
    with pytest.raises(ZeroDivisionError):
        evaluate(puck, At(2, lambda: 1 / 0), out=tmp_path)
    assert saved_summary(tmp_path)["stopped_by"].startswith("ZeroDivisionError")
    assert len(rows(tmp_path)) == 2


@pytest.mark.parametrize("name", ["summary.json", "settings.json", "report.html"])
def test_a_folder_that_holds_a_run_is_refused(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(ValueError, match=f"already holds {name}"):
        evaluate(CAR, out=tmp_path)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "mine"}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"env": None}, "Give an environment"),
        ({"env": "DRCBF/Boat-v0"}, "DRCBF/ACC-v0"),
        ({"env": f"{HERE}:nothing"}, "Cannot import"),
        ({"env": lambda: 3}, "Return one Gymnasium environment"),
        ({"env_args": {"colour": 1}}, "no argument 'colour'"),
        ({"methods": "magic"}, "no method 'magic'"),
        ({"env": puck, "methods": "hocbf"}, "`method` parameter"),
        ({"env": Puck, "methods": "kdrcbf"}, "has no filter"),
        ({"env": puck, "policy": "nominal"}, "no nominal_action"),
        ({"env": "CartPole-v1"}, "needs a Box"),
        ({"policy": "runs/nowhere"}, "is missing"),
        ({"policy": f"{HERE}:CAR"}, "Give a function"),
        ({"policy": lambda _: [0, 0]}, "Return an action of"),
        ({"env": Scripted([1]), "policy": lambda _: [np.nan]}, "diverged"),
        ({"episodes": 0}, "episodes must be"),
        ({"seed": -1}, "seed must be"),
        ({"jobs": 2, "ray": "auto"}, "Give one"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_call_is_explained_and_leaves_nothing(tmp_path, call, message):
    with pytest.raises(ValueError, match=message):
        evaluate(**{"env": CAR} | call, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
