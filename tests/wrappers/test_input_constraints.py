"""Constraints on the state and the input together, in the wrappers and the tools around them."""

import copy
import pickle
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.vec_env import DummyVecEnv

from drcbf_gym import (
    KDRCBF,
    Bounds,
    DesignError,
    SafetyFilter,
    certify,
    load_filter,
    tune,
    unless_at_rest,
)
from drcbf_gym.synthesis.plot import plot_slice
from drcbf_gym.wrappers import (
    DRCBFParallelWrapper,
    DRCBFVecEnv,
    DRCBFVectorWrapper,
    DRCBFWrapper,
)
from scripts.testbed.simulated import Simulated
from tests.wrappers.motor import (
    CART,
    CASES,
    DT,
    LIMIT,
    POWER,
    UPDATE,
    WALL,
    Bystander,
    Motor,
    Surging,
    designed,
)
from tests.wrappers.test_parallel import Lanes

pytestmark = pytest.mark.filterwarnings("ignore::drcbf_gym.wrappers.SafetyWarning")

FULL = np.float32([1])


def driven(env, case="plain", steps=20):
    env.reset(seed=0)
    policy = Surging(case)
    return [env.step(policy(None))[4] for _ in range(steps)]


def expected_names(plant):
    names = ["power" if spare < 0 else "" for spare in plant.spare]
    assert {*names} == {"power", ""}
    return names


@pytest.mark.parametrize("case", CASES)
def test_the_filter_keeps_the_limit_and_names_it_as_the_cause(case):
    infos = driven(DRCBFWrapper(plant := Motor(case)), case)
    assert min(plant.spare) >= 0 and all(info["guaranteed"] for info in infos)
    assert {info["binding_constraint"] for info in infos} - {"input limits"} == {"power", ""}
    assert not any(info["broken_constraint"] for info in infos)
    driven(twin := Motor(case), case)
    assert min(twin.spare) < 0


@pytest.mark.parametrize("case", ["plain", "alone", "update"])
def test_each_step_that_breaks_the_limit_names_it(case):
    infos = driven(DRCBFWrapper(plant := Motor(case), safety_filter=Bystander(*CASES[case][:2])))
    assert [info["broken_constraint"] for info in infos] == expected_names(plant)


def test_both_kinds_of_constraint_are_named_together():
    safety = Bystander(constraints=LIMIT | {"near": lambda x: 1 - x[0]})
    infos = driven(DRCBFWrapper(Motor(), safety_filter=safety))
    assert infos[9]["broken_constraint"] == "near; power"


class Late(Motor):
    def safety_task(self):
        return type(super().safety_task())(Bystander(), delay=2)


def test_a_batch_follows_the_delayed_input_of_each_member_through_its_resets():
    plants = [Late("delayed", length) for length in (7, 12)]
    envs = DRCBFVectorWrapper(gym.vector.SyncVectorEnv([lambda p=p: p for p in plants]))
    envs.reset(seed=0)
    infos = [envs.step(np.ones((2, 1), np.float32))[4] for _ in range(30)]
    for k, plant in enumerate(plants):
        names = [info["broken_constraint"][k] for info in infos if info["_broken_constraint"][k]]
        assert names == expected_names(plant)


def test_the_wrapper_for_sb3_does_too():
    plants = [Late("delayed", length) for length in (7, 12)]
    envs = DRCBFVecEnv(DummyVecEnv([lambda p=p: p for p in plants]))
    envs.reset()
    infos = [envs.step(np.ones((2, 1), np.float32))[3] for _ in range(30)]
    for k, plant in enumerate(plants):
        assert [info[k]["broken_constraint"] for info in infos] == expected_names(plant)


def test_each_agent_has_its_own_names():
    plants = {"first": Motor(), "second": Motor()}
    lanes = Lanes({"second": 3}, **plants)
    env = DRCBFParallelWrapper(lanes, Bystander(), lambda _, agent: plants[agent].state)
    env.reset(seed=0)
    infos = [env.step(dict.fromkeys(env.agents, FULL))[4] for _ in range(10)]
    for agent, plant in plants.items():
        names = [info[agent]["broken_constraint"] for info in infos if info.get(agent)]
        assert names == expected_names(plant)


def test_a_limit_that_drops_after_a_step_concerns_only_the_next():
    system = CART.replace(parameters={"power": Bounds([0], [100])})
    safety = Bystander(system, {"power": lambda x, u, p: p.power[0] - abs(x[1] * u[0])})
    values = {"power": np.array([100.0])}

    class Fading(Motor):
        def step(self, action):
            values["power"][0] = 100.0 * (self.steps < 2)
            return super().step(action)

    env = DRCBFWrapper(Fading(), safety_filter=safety, parameters=lambda _: values)
    assert [info["broken_constraint"] for info in driven(env, steps=4)] == ["", "", "", "power"]


@pytest.mark.parametrize("case", ["plain", "alone"])
def test_a_copied_or_stored_filter_keeps_the_limit(case, tmp_path):
    safety = designed(case)
    safety.save(tmp_path / "filter.json")
    wrap = partial(DRCBFWrapper, state=lambda env: env.unwrapped.state)
    for env in (
        wrap(Motor(), safety_filter=load_filter(tmp_path / "filter.json")),
        wrap(Motor(), safety_filter=pickle.loads(pickle.dumps(safety))),
        copy.deepcopy(wrap(Motor(), safety_filter=safety)),
        pickle.loads(pickle.dumps(wrap(Motor(), safety_filter=safety))),
    ):
        assert all(info["guaranteed"] for info in driven(env))
        assert 0 <= min(env.unwrapped.spare) < POWER / 4


@pytest.mark.parametrize("case", ["plain", "alone", "update"])
def test_the_simulated_plant_measures_the_limit(case):
    plant = Simulated(designed(case), Bounds([0, 1], [0, 1]))
    driven(reference := Motor(case))
    margins = [info["margin"] for info in driven(plant)]
    np.testing.assert_allclose(margins, reference.spare, atol=1e-9)
    assert min(margins) < 0 <= min(info["margin"] for info in driven(DRCBFWrapper(plant)))


def test_the_simulated_plant_measures_before_each_substep():
    plant = Simulated(Bystander(UPDATE.replace(substeps=3), LIMIT), Bounds([0, 1], [0, 1]))
    assert driven(plant, steps=1)[0]["margin"] == pytest.approx(POWER - 1.8 * 4)


def test_a_filter_with_no_constraint_on_the_state_can_be_drawn(tmp_path):
    safety = designed("alone")
    plot_slice(safety, proof := certify(safety), [0, 1], tmp_path / "slice.png")
    assert proof.verdict == "proved" and (tmp_path / "slice.png").stat().st_size > 1000


@pytest.mark.parametrize(
    "build",
    [
        lambda b: SafetyFilter(CART, [KDRCBF(b, (1,))], DT),
        lambda b: tune(CART, [KDRCBF(b)], DT),
        lambda b: CART.replace(valid_where={"power": b}),
        lambda b: Bystander(CART, {"power": unless_at_rest(b, lambda x: x[1])}),
        lambda b: Bystander(CART, {"wall": unless_at_rest(WALL["wall"], b)}),
    ],
)
def test_what_cannot_read_the_input_says_so(build):
    with pytest.raises(DesignError, match="takes the input u"):
        build(LIMIT["power"])
