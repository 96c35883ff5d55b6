"""A third party's environment gets all that the shipped ones do."""

import re
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from typer.testing import CliRunner

import drcbf_gym
from drcbf_gym import HOCBF, KDRCBF, SafetyFilter, SafetyTask, certify
from drcbf_gym.agents import load_run, train
from drcbf_gym.cli import app
from drcbf_gym.envs import Channel
from drcbf_gym.evaluation import evaluate, replay
from drcbf_gym.wrappers import DRCBFVectorWrapper, DRCBFWrapper, SafetyWarning
from tests.wrappers.boat import BOAT, MODEL, Boat, quay


def test_it_is_certified_by_its_id_and_from_its_file(tmp_path):
    result = CliRunner().invoke(app, ["certify", BOAT])
    assert result.exit_code == 0 and "machine-checked" in result.output
    assert "The quay is straight." in result.output
    DRCBFWrapper(Boat()).safety_filter.save(tmp_path / "boat.json")
    assert CliRunner().invoke(app, ["certify", str(tmp_path / "boat.json")]).exit_code == 0
    assert not certify(DRCBFWrapper(Boat(), "naive").safety_filter)


def test_it_trains_with_its_own_preset_and_its_file_is_tracked(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("start.txt").write_text("3")
    summary = train(BOAT, out="run", env_args={"start": "start.txt"})
    assert (summary["steps"], summary["method"], summary["steps_not_guaranteed"]) == (
        64,
        "robust",
        0,
    )
    settings = load_run("run").settings
    assert (settings["penalty"], settings["env_args"]["start"]) == (
        0.25,
        str(tmp_path / "start.txt"),
    )
    Path("start.txt").write_text("5")
    with pytest.raises(ValueError, match="has other contents"):
        train(out="run", resume=True, steps=96)


def test_the_adversary_drives_its_disturbance_and_the_episode_replays(tmp_path):
    summary = evaluate(BOAT, methods=["robust", "naive"], episodes=6, out=tmp_path)
    robust, naive = summary["methods"].values()
    assert summary["adversary_drives"] == ["action", "current", "wind"]
    assert robust["violations"] == robust["steps_not_guaranteed"] == naive["alarms"] == 0
    assert 0 <= robust["least_margin"] < 0.1 and naive["violations"] > 0
    moves = replay(tmp_path / naive["worst"][0]["file"]).moves
    assert moves.max(axis=0) == pytest.approx([0.1, 0.4]) and (np.abs(moves) <= [0.1, 0.4]).all()
    # It is the disturbance that breaks the naive filter, and not the action.
    assert evaluate(BOAT, lambda _: [5], methods="naive", episodes=6)["violations"] == 0


class Varied(Boat):
    def __init__(self, **changes):
        super().__init__()
        self.changes = changes

    def safety_task(self):
        return replace(super().safety_task(), **self.changes)


def test_a_task_that_captures_a_moving_value_is_caught_in_any_env_of_a_batch():
    class Tidal(Boat):
        def __init__(self, tide):
            super().__init__()
            self.tide, self.edge = tide, 0.0

        def safety_task(self):
            barrier = KDRCBF(lambda x: x[0] - self.edge, quay(KDRCBF).barriers[0].gains)
            return SafetyTask(SafetyFilter(MODEL, barrier, self.dt), "pose")

        def reset(self, **options):
            self.edge = self.tide
            return super().reset(**options)

    envs = DRCBFVectorWrapper(gym.vector.SyncVectorEnv([lambda: Tidal(0), lambda: Tidal(1)]))
    with pytest.warns(SafetyWarning, match="has changed"):
        envs.reset(seed=0)
    assert not envs.step(np.zeros((2, 1)))[4]["guaranteed"].any()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: SafetyTask([quay(HOCBF)]), "must be a filter, or a dict"),
        (lambda: SafetyTask(quay(HOCBF), state=lambda env: 0), "name of an attribute"),
        (lambda: SafetyTask(quay(HOCBF), channels={"wind": print}), "names to Channel"),
        (lambda: Channel(print, aim=print), "needs a size"),
        (lambda: DRCBFWrapper(Boat(), "kdrcbf"), "Choose one of robust, naive"),
        (lambda: DRCBFWrapper(Varied(filters={"mine": lambda: 3})), "Give a SafetyFilter"),
        (lambda: evaluate(lambda: Varied(channels={"wind": Channel(print, 1)})), "the 2 entries"),
    ],
)
def test_a_mistake_in_a_task_is_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()


def test_no_generic_code_names_a_shipped_environment():
    source = Path(drcbf_gym.__file__).parent
    for package in (
        "trusted",
        "solvers",
        "filters",
        "synthesis",
        "wrappers",
        "agents",
        "evaluation",
    ):
        for path in (source / package).rglob("*.py"):
            assert not re.search(r"envs\.(acc|uav)|[\"']lead|DRCBF/(ACC|UAV)", path.read_text()), (
                path
            )
