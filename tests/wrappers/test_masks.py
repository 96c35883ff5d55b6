"""Discrete action spaces, and their masks."""

import itertools
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Discrete, MultiBinary, MultiDiscrete
from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor

from drcbf_gym import Bounds, Filter, FilterResult, Status
from drcbf_gym.agents import SafetyCallback, load_run, train
from drcbf_gym.evaluation import evaluate
from drcbf_gym.wrappers import DRCBFVecEnv, DRCBFVectorWrapper, DRCBFWrapper, estimate_model_error
from drcbf_gym.wrappers.masks import largest_product
from scripts.testbed.simulated import Simulated
from tests.safety.designs import PLANTS, WALLS, cart, designed, simulated
from tests.wrappers.foreign import run

# Two switches: one pulls left while it is 0, and one pushes right while it is 1.
FORCES = [-2, 0, 0, 2]
SPACES = [MultiDiscrete([2, 2], start=[-1, 3]), MultiBinary(2), MultiDiscrete([[2], [2]], np.uint8)]


def with_actions(actions, **changes):
    safety = designed("discrete")
    return type(safety)(safety.system, WALLS, safety.dt, safety.tuning, actions, **changes)


class Spaced(Simulated):
    def __init__(self, space, actions=FORCES, length=60, **changes):
        super().__init__(with_actions(actions, **changes), Bounds([-0.3] * 2, [0.3] * 2), length)
        self.action_space = space

    def step(self, action):
        assert self.action_space.contains(action)
        entries = np.ravel(action).astype(int) - np.ravel(getattr(self.action_space, "start", 0))
        return super().step(entries @ [2, 1][-len(entries) :])


gym.register("Switches-v0", partial(Spaced, space=SPACES[0]))


def test_exactly_the_allowed_actions_pass_unchanged():
    env, random, seen = DRCBFWrapper(simulated("discrete")), np.random.default_rng(0), set()
    env.reset(seed=0)
    for _ in range(150):
        mask, action = env.action_masks(), random.choice([0, 1, 2], p=[0.1, 0.1, 0.8])
        info = env.step(action)[4]
        assert mask.any() and info["guaranteed"]
        assert mask[action] == (info["status"] is Status.UNCHANGED) == (info["correction"] == 0)
        seen.add(bool(mask[action]))
    assert seen == {False, True}


class Contrary(Filter):
    """It refuses every proposal, as a search can that finds each action only as a correction."""

    actions = np.array([[-2.0], [0.0], [2.0]])

    def contains(self, x):
        return np.ones(np.shape(x)[:-1], bool)

    def __call__(self, x, u):
        statuses = np.full(u.shape[:-1], None)
        statuses[...] = Status.CORRECTED
        return FilterResult(np.where(u == 0, -2.0, 0.0), statuses[()], self.contains(x)[()])


def test_an_action_that_the_filter_finds_only_as_a_correction_is_allowed_and_passes():
    options = {"safety_filter": Contrary(cart(push=0.1), WALLS, 0.05)}
    env = DRCBFWrapper(simulated("discrete"), **options)
    envs = DRCBFVectorWrapper(
        gym.vector.SyncVectorEnv([partial(simulated, "discrete")] * 3), **options
    )
    env.reset(seed=0), envs.reset(seed=0)
    assert env.step(1)[4]["applied_action"] == 0
    assert env.action_masks().tolist() == [True, True, False] and env.action(1) == 1
    info = env.step(1)[4]
    assert (info["applied_action"], info["status"], info["correction"]) == (1, "UNCHANGED", 0)
    assert envs.action_masks().tolist() == [[True, True, False]] * 3
    info = envs.step(np.arange(3))[4]
    assert [*info["applied_action"]] == [0, 1, 1] and [*info["correction"]] == [0, 0, 1]
    assert [*info["status"]] == ["UNCHANGED", "UNCHANGED", "CORRECTED"]


def test_outside_the_safe_set_the_best_effort_is_allowed_and_not_guaranteed():
    env = DRCBFWrapper(simulated("discrete"))
    env.reset(seed=0)
    env.unwrapped.state = np.array([0.9, 2.5])
    (action, *_) = np.flatnonzero(env.action_masks())
    with pytest.warns(UserWarning, match="OUTSIDE"):
        info = env.step(action)[4]
    assert (info["applied_action"], info["guaranteed"]) == (action, False)


def test_the_environments_own_mask_holds_while_it_leaves_a_safe_action():
    plant = simulated("discrete")
    plant.action_masks = lambda: [False, False, True]
    env, masks = DRCBFWrapper(plant), []
    env.reset(seed=0)
    for _ in range(40):
        masks.append(env.action_masks().tolist())
        assert env.step(masks[-1].index(True))[4]["correction"] == 0
    assert masks[0] == [False, False, True] and any(not mask[2] for mask in masks)


def test_a_mask_needs_discrete_actions_and_a_reset():
    env = DRCBFWrapper(simulated("cart"))
    with pytest.raises(gym.error.ResetNeeded):
        env.action_masks()
    env.reset(seed=0)
    with pytest.raises(ValueError, match="needs discrete actions"):
        env.action_masks()


@pytest.mark.parametrize("wrapped", ["each", "batch"])
@pytest.mark.parametrize("space", [Discrete(4), MultiDiscrete([2, 2])], ids=str)
def test_maskable_ppo_is_never_corrected(space, wrapped):
    def corrections(use_masking):
        make = partial(Spaced, space) if space.shape else partial(Spaced, space, [-2, 0, 2, 2])
        if wrapped == "each":
            envs = DummyVecEnv([lambda: DRCBFWrapper(make())] * 2)
        else:
            envs = VecMonitor(DRCBFVecEnv(DummyVecEnv([make] * 2)))
        model, safety = MaskablePPO("MlpPolicy", envs, n_steps=32, seed=0), SafetyCallback()
        model.policy.action_net.bias.data[1::2] = 3.0  # so that it mostly pushes right
        model.policy.action_net.bias.data[1] -= 3.0 * (not space.shape)
        model.learn(64, safety, use_masking=use_masking)
        assert safety.summary()["steps_not_guaranteed"] == 0
        return safety.summary()["corrections"]

    assert corrections(True) == 0 < corrections(False)


def test_every_combination_of_flagged_values_is_allowed():
    for cells in itertools.islice(itertools.product([False, True], repeat=12), 1, None, 7):
        allowed = np.reshape(cells, (2, 3, 2))
        product = allowed[np.ix_(*largest_product(allowed))]
        assert product.size and product.all()
    flags = largest_product(np.array([[1, 0, 0], [0, 1, 1], [1, 1, 1]], bool))
    assert [each.tolist() for each in flags] == [[False, True, True]] * 2


@pytest.mark.parametrize("space", SPACES, ids=str)
def test_an_action_of_several_entries_is_filtered_alone_and_in_a_batch(space):
    right = (getattr(space, "start", 0) + np.ones(space.shape)).astype(space.dtype)
    assert any(info["cost"] for info in run(Spaced(space), lambda _: right, 40))
    infos = run(env := DRCBFWrapper(Spaced(space)), lambda _: right, 40)
    assert all(info["guaranteed"] and not info["cost"] for info in infos)
    assert {info["correction"] for info in infos} == {0, 1}
    envs = DRCBFVectorWrapper(gym.vector.SyncVectorEnv([partial(Spaced, space)] * 2))
    envs.reset(seed=0)
    for info in infos:
        applied = envs.step(np.array([right] * 2))[4]["applied_action"]
        assert np.array_equal(applied[0], info["applied_action"])
    with pytest.raises(ValueError, match="whole numbers from"):
        env.step(right + 1)
    with pytest.raises(ValueError, match="each of its 4 actions"):
        DRCBFWrapper(Spaced(space, [-2, 0, 2]))


def test_the_tools_take_a_multidiscrete_environment(tmp_path):
    found = evaluate("Switches-v0", methods=["designed", "none"], episodes=1)["methods"]
    assert found["designed"]["violations"] == 0 < found["none"]["violations"]
    env, system = Spaced(SPACES[0]), PLANTS["discrete"][0]
    error = estimate_model_error(env, system, lambda e: e.state, steps=150, actions=FORCES)
    assert error.seen.high[1] == pytest.approx(0.1)
    train("Switches-v0", out=tmp_path, steps=8, env_args={"space": MultiDiscrete([2, 2])})
    assert load_run(tmp_path).act(np.zeros(2), [0, 0]).action[0] in FORCES


@pytest.mark.parametrize(
    ("space", "mark"),
    [(Discrete(2), -1), (Discrete(2, start=-1), -2), (MultiDiscrete([2], np.uint8), -1)],
    ids=str,
)
def test_the_mark_for_no_action_is_no_action(space, mark):
    make = partial(Spaced, space, [-2, 2], delay=1, horizon=3)
    first, second = run(DRCBFWrapper(make()), lambda _: space.start, 2)
    assert first["arrived_action"] == mark and second["arrived_action"] == first["applied_action"]
    envs = DRCBFVectorWrapper(gym.vector.SyncVectorEnv([make] * 2))
    envs.reset(seed=0)
    assert (envs.step(np.array([space.start] * 2))[4]["arrived_action"] == mark).all()
