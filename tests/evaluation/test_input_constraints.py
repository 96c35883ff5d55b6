"""Evaluation and training count a broken limit on the input as the plant itself would."""

import io
import zipfile
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from gymnasium.wrappers import TransformAction
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

from drcbf_gym import Bounds, System
from drcbf_gym.agents import SafetyCallback
from drcbf_gym.agents.kept_filter import KeptFilter, filter_members, use_stored_filter
from drcbf_gym.evaluation import evaluate, replay
from drcbf_gym.evaluation.adversary import BarrierGradients
from drcbf_gym.filters.backup_filter import BackupFilter
from drcbf_gym.wrappers import DRCBFVecEnv, DRCBFWrapper
from scripts.testbed.simulated import Simulated
from tests.wrappers.motor import CART, CASES, DT, LIMIT, WALL, Bystander, Motor, Surging, designed

pytestmark = pytest.mark.filterwarnings("ignore::drcbf_gym.wrappers.SafetyWarning")


def violations(plant):
    return sum(spare < 0 for spare in plant.spare)


def halved(env):
    return TransformAction(env, lambda action: action / 2, env.action_space)


def assert_counted(plant, env, method, folder):
    summary = evaluate(lambda: env, Surging(plant.case), methods=[method], episodes=2, out=folder)
    (found,) = summary["methods"].values()
    assert found["violations"] == violations(plant)
    assert found["least_margin"] == pytest.approx(min(plant.spare), abs=1e-6)
    names = {"power": violations(plant)} if violations(plant) else {}
    assert found["violations_by_constraint"] == names


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("comes_wrapped", [False, True])
def test_an_evaluation_counts_what_the_plant_does(case, comes_wrapped, tmp_path):
    for method in ("own" if comes_wrapped else "backup", "none"):
        plant = Motor(case)
        assert_counted(
            plant, DRCBFWrapper(plant) if comes_wrapped else plant, method, tmp_path / method
        )
        assert (violations(plant) > 0) == (method == "none")
    assert "Violations of power" in (tmp_path / "none" / "report.html").read_text()


def test_an_unfiltered_plant_is_measured_inside_a_wrapper_that_changes_actions(tmp_path):
    assert_counted(plant := Motor(), halved(plant), "none", tmp_path / "out")
    assert violations(plant) > 0


def test_an_evaluation_is_refused_where_the_input_is_unknown(tmp_path):
    with pytest.raises(ValueError, match=r"'power' cannot be measured.*TransformAction changes"):
        evaluate(lambda: DRCBFWrapper(halved(Motor())), "random", episodes=1, out=tmp_path / "out")


class Blurred(Motor):
    """Its observations never repeat, so a replay must compare the constraints."""

    def step(self, action):
        observation, *rest = super().step(action)
        return observation + np.random.default_rng().random(), *rest


@pytest.mark.parametrize("kind", [Motor, Blurred])
@pytest.mark.parametrize("method", ["backup", "none"])
def test_a_saved_episode_replays(kind, method, tmp_path):
    make, out = partial(kind, "delayed"), tmp_path / "out"
    evaluate(make, Surging(), methods=[method], episodes=1, out=out)
    (path,) = (out / "worst").glob("*.npz")
    assert replay(path, make).violated.any() == (method == "none")


@pytest.mark.parametrize("case", ["plain", "alone", "update", "discrete"])
def test_the_adversary_breaks_the_limit_only_without_the_filter(case, tmp_path):
    make = partial(Simulated, designed(case), Bounds([0, 0], [0, 0]), 20)
    methods = ["designed", "none"]
    summary = evaluate(make, "adversary", methods=methods, episodes=4, out=tmp_path / "out")
    filtered, twin = summary["methods"].values()
    assert filtered["violations"] == filtered["steps_not_guaranteed"] == 0
    assert twin["violations_by_constraint"]["power"] == twin["violations"] > 0


def test_the_adversary_turns_the_disturbance_and_the_noise_against_a_friction_circle():
    system = System(
        ("east", "north"),
        dynamics=lambda x, u: u,
        disturbance_matrix=lambda x: np.eye(2),
        inputs=Bounds([-1, -3], [2, 1]),
        disturbances=Bounds([-0.1, -0.1], [0.1, 0.1]),
        parameters={"grip": Bounds([1], [2])},
    )
    circle = {"grip": lambda x, u, p: p.grip[0] + x[0] - x[1] - u @ u}
    gradients = BarrierGradients(Bystander(system, circle), lambda: np.array([0, 0, 1.5]))
    assert gradients.downhill(None, 0.0) == [1, -1]
    assert gradients.disturbance(1) == [-0.1, 0.1]
    assert gradients.flattering().tolist() == [1, -1, 1]


@pytest.mark.parametrize(("speed", "push"), [(1, 1), (-1, -1), (0, 1)])
def test_the_adversary_aims_at_the_greatest_power(speed, push):
    gradients = BarrierGradients(Bystander(), lambda: np.array([0.0, speed]))
    assert gradients.downhill(1, 0.0) == [push] and gradients.downhill(None, 0.0) == [1]


def test_a_resumed_run_keeps_the_limit_with_its_stored_filter():
    first = DRCBFWrapper(Motor())
    longer = BackupFilter(CART, WALL | LIMIT, DT, replace(designed("plain").tuning, steps=30))
    env = DRCBFWrapper(plant := Motor(), safety_filter=longer)
    with zipfile.ZipFile(io.BytesIO(), "w") as archive:
        for name, content in filter_members(first).items():
            archive.writestr(name, content)
        use_stored_filter(env, KeptFilter(archive, trust=False).stands_in_for(env))
    assert env.safety_filter.tuning.steps == first.safety_filter.tuning.steps != 30
    assert trained(env)["least_margin"] == pytest.approx(min(plant.spare), abs=1e-6)
    assert violations(plant) == 0


def trained(env):
    model = PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0, policy_kwargs={"log_std_init": 1})
    model.learn(64, callback=(callback := SafetyCallback()))
    return callback.summary()


@pytest.mark.parametrize("case", CASES)
def test_training_counts_what_the_plant_does(case):
    summary = trained(DRCBFWrapper(plant := Motor(case)))
    assert summary["violations"] == summary["steps_unmeasured"] == violations(plant) == 0
    assert summary["least_margin"] == pytest.approx(min(plant.spare), abs=1e-6)

    summary = trained(twin := Motor(case))
    assert summary["violations"] == violations(twin) > 0
    assert summary["least_margin"] == pytest.approx(min(twin.spare), abs=1e-6)
    # The callback starts after the reset, so it cannot know what was on its way by then.
    assert summary["steps_unmeasured"] == designed(case).delay
    assert not vars(twin).keys() & {"step", "reset"}


@pytest.mark.parametrize(
    "wrap", [DRCBFWrapper, lambda env, **given: DRCBFVecEnv(DummyVecEnv([lambda: env]), **given)]
)
def test_training_counts_what_a_filter_lets_through(wrap):
    summary = trained(wrap(plant := Motor(), safety_filter=Bystander()))
    assert summary["violations_by_constraint"] == {"power": violations(plant)}
    assert summary["violations"] == violations(plant) > 0


def test_training_reports_an_unknown_input_as_not_measured():
    summary = trained(DRCBFWrapper(halved(Motor()), safety_filter=Bystander()))
    assert summary["steps_unmeasured"] == summary["env_steps"] == 64
