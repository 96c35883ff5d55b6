"""A run belongs to one filter, whatever becomes of the code that built it."""

import shutil
import warnings

import gymnasium as gym
import pytest
from stable_baselines3.common.callbacks import BaseCallback

from drcbf_gym import HOCBF, KDRCBF, Bounds, SafetyFilter
from drcbf_gym.agents import load_run, train
from drcbf_gym.wrappers import DRCBFWrapper, SafetyWarning
from tests.agents.helpers import quick, snapshot
from tests.wrappers.test_snapshot import LINE, Line

CODE = {}  # stands for the user's module


def make(**arguments):
    code = {"wall": 0, "kind": KDRCBF, "gain": 5, "dt": 0.1, "system": LINE} | CODE | arguments
    barrier = code["kind"](lambda x: x[0] - code["wall"], code["gain"], name="wall")
    safety = SafetyFilter(code["system"], barrier, code["dt"])
    env = DRCBFWrapper(Line(), safety_filter=safety, state=lambda env: env.state)
    return Line() if code.get("bare") else env


gym.register("KeptFilter-v0", make, disable_env_checker=True)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    quick(folder, env_id="KeptFilter-v0", steps=32)
    return folder


@pytest.mark.parametrize(
    ("name", "value", "difference"),
    [
        ("wall", 1, "the function of 'wall' has changed"),
        ("dt", 0.2, "dt was 0.1 and is now 0.2"),
        ("system", LINE.replace(drift=lambda x: [0.1]), "drift has changed"),
        ("system", LINE.replace(inputs=Bounds([-1], [2])), "inputs was Bounds"),
        ("bare", True, "it now has none"),
    ],
)
def test_another_filter_is_refused_on_resuming_and_named(out, monkeypatch, name, value, difference):
    before = snapshot(out)
    monkeypatch.setitem(CODE, name, value)
    with pytest.raises(ValueError, match=f"{difference}.*start a new run"):
        train(out=out, resume=True, steps=1000)
    assert snapshot(out) == before
    for arguments in ({}, {"colour": "red"}):
        with pytest.warns(SafetyWarning, match=difference):
            load_run(out).make_env(**arguments)


@pytest.mark.parametrize(
    ("name", "value", "difference"),
    [
        ("gain", 4, r"gains of barrier 0 was \(5.0,\) and is now \(4.0,\)"),
        ("kind", HOCBF, "was 'KDRCBF' and is now 'HOCBF'"),
    ],
)
def test_a_run_keeps_its_filter_if_only_the_choices_differ(
    out, tmp_path, monkeypatch, name, value, difference
):
    class Looking(BaseCallback):
        def _on_step(self):
            used.update(self.training_env.get_attr("safety_filter"))
            return True

    run, used = shutil.copytree(out, tmp_path / "run"), set()
    monkeypatch.setitem(CODE, name, value)
    with pytest.warns(SafetyWarning, match=f"goes on with its stored filter.*{difference}"):
        summary = train(out=run, resume=True, steps=96, callbacks=[Looking()])
    assert summary["steps"] == 96 and used
    for safety in (*used, load_run(run).safety_filter):
        assert (type(safety.barriers[0]), safety.barriers[0].gains) == (KDRCBF, (5,))
    assert all(safety.barriers[0].b.original for safety in used)  # so a change is still noticed


def test_the_same_filter_resumes_and_another_by_argument_is_no_surprise(out):
    with warnings.catch_warnings():
        warnings.simplefilter("error", SafetyWarning)
        assert train(out=out, resume=True, steps=64)["steps"] == 64
        load_run(out).make_env()
        assert load_run(out).make_env(gain=2).get_wrapper_attr("safety_filter").barriers[
            0
        ].gains == (2,)
