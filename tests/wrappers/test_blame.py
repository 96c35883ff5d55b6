"""The names of the binding and the broken constraint."""

import csv
from dataclasses import replace
from functools import partial

import gymnasium as gym
import numpy as np
import pytest

from drcbf_gym import KDRCBF, Bounds, BrakingCurve, SafetyFilter
from drcbf_gym.evaluation import evaluate
from drcbf_gym.wrappers import DRCBFVectorWrapper, DRCBFWrapper
from scripts.testbed.simulated import Simulated
from tests.safety.designs import cart, designed
from tests.wrappers.foreign import run

pytestmark = pytest.mark.filterwarnings("ignore::drcbf_gym.wrappers.SafetyWarning")

# Their scales differ, so that the least value is not always the one that binds.
WALLS = {"left": lambda x: 1 + x[0], "<b>right": lambda x: 100 * (1 - x[0])}
LEFT, RIGHT = WALLS


def barriers(**options):
    gains = {LEFT: (BrakingCurve(1.2), 5), RIGHT: (1.5, 5)}
    listed = [KDRCBF(b, gains[name], name=name) for name, b in WALLS.items()]
    return SafetyFilter(cart(push=0.1), listed, 0.05, **options)


def backup():
    safety = designed("cart")
    tuning = replace(safety.tuning, scales=[*safety.tuning.scales[:3], 1, 100])
    return type(safety)(safety.system, WALLS, 0.05, tuning)


def plant(safety):
    return Simulated(safety, Bounds([-0.1] * 2, [0.1] * 2), 60)


FILTERS = {
    "qp": barriers,
    "tight": partial(barriers, tight=True),
    "delayed": partial(barriers, delay=2),
    "backup": backup,
}


@pytest.mark.parametrize("kind", FILTERS)
def test_a_correction_names_the_wall_that_the_plant_is_driven_at(kind):
    make, pushes = partial(plant, FILTERS[kind]()), np.float32([[-1], [1]])
    envs = DRCBFVectorWrapper(gym.vector.SyncVectorEnv([make] * 2))
    envs.reset(seed=0)
    batch = [envs.step(pushes)[4] for _ in range(50)]
    for k, wall in enumerate(WALLS):
        infos = run(DRCBFWrapper(make()), lambda _, k=k: pushes[k], 50, seed=k)
        names = [info["binding_constraint"] for info in infos]
        assert names == [wall if info["correction"] else "" for info in infos] and any(names)
        assert names == [info["binding_constraint"][k] for info in batch]
        assert not any(info["broken_constraint"] for info in infos)


def test_an_action_that_is_only_clipped_names_the_limits():
    (info,) = run(DRCBFWrapper(plant(backup())), lambda _: np.float32([-3]), 1)
    assert info["binding_constraint"] == "input limits"


def test_a_step_that_ends_beyond_a_wall_names_it():
    env = DRCBFWrapper(plant(safety := barriers()))
    envs = DRCBFVectorWrapper(gym.vector.SyncVectorEnv([partial(plant, safety)] * 3))
    env.reset(seed=0), envs.reset(seed=0)
    states, names = np.array([[-0.99, -2], [0.8, 2], [0.99, 2]]), [LEFT, "", RIGHT]
    for member, state, name in zip(envs.unwrapped.envs, states, names, strict=True):
        member.state = env.unwrapped.state = state
        assert env.step(np.zeros(1))[4]["broken_constraint"] == name
    assert [*envs.step(np.zeros((3, 1)))[4]["broken_constraint"]] == names


def test_the_report_counts_by_constraint_with_and_without_the_filter(tmp_path):
    options = {"methods": ["designed", "none"], "episodes": 2, "out": tmp_path}
    safe, unsafe = evaluate(lambda: plant(barriers()), lambda _: [1], **options)["methods"].values()
    assert safe["corrections_by_constraint"] == {RIGHT: safe["corrections"]}
    assert unsafe["violations_by_constraint"] == {RIGHT: unsafe["violations"]}
    assert safe["violations_by_constraint"] == unsafe["corrections_by_constraint"] == {}
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Violations of &lt;b&gt;right" in page and "Corrections for &lt;b&gt;right" in page
    assert RIGHT not in page
    with (tmp_path / "episodes.csv").open(encoding="utf-8") as file:
        rows = [(r["binding_constraint"], r["broken_constraint"]) for r in csv.DictReader(file)]
    assert rows == [(RIGHT, ""), ("", RIGHT)] * 2


def test_every_broken_constraint_is_named_whatever_its_units():
    summary = evaluate("DRCBF/UAVArena-v0", lambda _: [0, 0, -1], methods="none", episodes=1)
    found = summary["methods"]["none"]["violations_by_constraint"]
    assert found["floor"] == found["z speed back"] == summary["violations"] == 1
