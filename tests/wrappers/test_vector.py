import pickle
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize

from drcbf_gym.wrappers import (
    DRCBFVecEnv,
    DRCBFVectorWrapper,
    DRCBFWrapper,
    ModelMismatchError,
    SafetyWarning,
)
from tests.wrappers.foreign import pendulum_filter

COUNT = 3
SHORT = {"episode_seconds": 4, "penalty": 0.5}
PENDULUM = partial(gym.make, "Pendulum-v1", max_episode_steps=15)


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        for key in theirs.keys() - {"_status", "_alarm"}:
            assert_same(ours[key], theirs[key])
    elif isinstance(theirs, list | tuple):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    elif np.asarray(theirs).dtype.kind == "f":
        np.testing.assert_allclose(ours, theirs, rtol=2e-7, atol=1e-7)  # SB3 keeps float32
    else:
        np.testing.assert_array_equal(ours, theirs)


def compare(ours, theirs, steps, scale=1.0):
    """Step both with the same pushy actions. Returns what ours gave."""
    random, results = np.random.default_rng(0), []
    shape = (ours.num_envs, *getattr(ours, "single_action_space", ours.action_space).shape)
    for _ in range(steps):
        actions = np.float32(scale * random.uniform(0.3, 1, shape))
        results.append(ours.step(actions))
        assert_same(results[-1], theirs.step(actions))
    ours.close()
    theirs.close()
    return results


def safe_pendulum():
    return DRCBFWrapper(
        PENDULUM(), safety_filter=pendulum_filter(), state=lambda env: env.unwrapped.state
    )


@pytest.mark.parametrize(
    ("task", "count", "arguments"),
    [
        ("ACC", 70, SHORT),
        ("ACC", COUNT, SHORT | {"method": "observer"}),
        ("ACC", COUNT, SHORT | {"method": "hocbf", "disturbance": "worst"}),
        ("UAVPoint", COUNT, {"episode_seconds": 2}),
    ],
)
def test_a_batched_safe_id_matches_single_envs_across_resets(task, count, arguments):
    ours = gym.make_vec(f"DRCBF/Safe{task}-v0", count, **arguments)
    theirs = gym.make_vec(f"DRCBF/Safe{task}-v0", count, "sync", **arguments)
    assert isinstance(ours, DRCBFVectorWrapper)
    assert_same(ours.reset(seed=1), theirs.reset(seed=1))
    infos = [result[4] for result in compare(ours, theirs, 220)]
    assert any(not info["_guaranteed"].all() for info in infos)
    assert any(info["correction"].any() for info in infos)


@pytest.mark.parametrize(("env_id", "crosses"), [("SafeACC", False), ("ACC", True)])
def test_a_batch_at_full_throttle_crosses_only_without_the_filter(env_id, crosses):
    envs = gym.make_vec(f"DRCBF/{env_id}-v0", 256, disturbance="worst")
    envs.reset(seed=0)
    infos = [envs.step(np.ones((256, 1)))[4] for _ in range(700)]
    assert any(info["cost"].any() for info in infos) == crosses
    assert crosses or all((info["guaranteed"] == info["_guaranteed"]).all() for info in infos)


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_separate_quadrotors_match_too(mode):
    ours = DRCBFVectorWrapper(gym.make_vec("DRCBF/UAV-v0", 2, mode, episode_seconds=1.5))
    theirs = gym.make_vec("DRCBF/SafeUAV-v0", 2, "sync", episode_seconds=1.5)
    assert_same(ours.reset(seed=1), theirs.reset(seed=1))
    assert any(result[4]["correction"].any() for result in compare(ours, theirs, 100))


@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
def test_foreign_starts_are_drawn_again_as_a_single_env_would(kind):
    ours = DRCBFVectorWrapper(
        kind([PENDULUM] * COUNT),
        safety_filter=pendulum_filter(),
        state=lambda envs: envs.get_attr("state"),
    )
    theirs = SyncVectorEnv([safe_pendulum] * COUNT)
    assert_same(ours.reset(seed=1), theirs.reset(seed=1))
    assert compare(ours, theirs, 40, scale=2)[-1][4]["guaranteed"].all()


@pytest.mark.parametrize(
    "kind", ["RecordEpisodeStatistics", "NormalizeObservation", "NormalizeReward"]
)
def test_inner_wrappers_see_whole_episodes_when_starts_are_drawn_again(kind):
    makers = [partial(gym.make, "Pendulum-v1", max_episode_steps=steps) for steps in (5, 23)]
    plain = SyncVectorEnv(makers)
    inner = getattr(gym.wrappers.vector, kind)(plain)
    doubled = gym.wrappers.vector.TransformObservation(inner, lambda seen: 2 * seen)
    envs = DRCBFVectorWrapper(
        doubled, safety_filter=pendulum_filter(), state=lambda _: plain.get_attr("state")
    )
    envs.reset(seed=0)
    lengths = set()
    for _ in range(50):
        seen, _, _, ended, info = envs.step(np.zeros((2, 1), np.float32))
        angle, rate = np.transpose(plain.get_attr("state"))
        true = np.column_stack([np.cos(angle), np.sin(angle), rate])
        if kind == "NormalizeObservation":
            true = (true - inner.obs_rms.mean) / np.sqrt(inner.obs_rms.var + inner.epsilon)
        np.testing.assert_allclose(seen, 2 * true, atol=1e-4)
        assert (info["guaranteed"] == info["_guaranteed"]).all()
        lengths |= {*info["episode"]["l"][ended].tolist()} if "episode" in info else set()
    assert lengths == ({5, 23} if kind == "RecordEpisodeStatistics" else set())
    if kind == "NormalizeObservation":
        assert inner.update_running_mean and round(inner.obs_rms.count) == 2 * 51


def test_a_masked_reset_matches_too():
    ours, theirs = (gym.make_vec("DRCBF/SafeACC-v0", COUNT, mode) for mode in (None, "sync"))
    for envs in (ours, theirs):
        envs.reset(seed=0)
        envs.step(np.ones((COUNT, 1), np.float32))
        envs.reset(options={"reset_mask": np.array([True, False, True])})
    assert compare(ours, theirs, 5)[-1][4]["guaranteed"].all()


def test_a_pickled_batch_carries_on_alike():
    envs = gym.make_vec("DRCBF/SafeACC-v0", COUNT, **SHORT)
    envs.reset(seed=0)
    assert compare(envs, pickle.loads(pickle.dumps(envs)), 50)[-1][4]["guaranteed"].all()


def test_an_alarm_names_its_env():
    def gale_on_fast_cars(t, x):
        return 0.0, 2.0 * (x[1] > 20)

    envs = gym.make_vec("DRCBF/SafeACC-v0", 2, disturbance=gale_on_fast_cars, on_alarm="raise")
    envs.reset(seed=0, options={"state": [[100, 10, 20], [100, 25, 20]]})
    with pytest.raises(ModelMismatchError, match=r"in environment 1, .*speed") as caught:
        envs.step(np.zeros((2, 1)))
    assert caught.value.transition[4]["guaranteed"].tolist() == [True, False]


def test_a_failed_tube_clears_the_guarantee():
    envs = DRCBFVectorWrapper(gym.make_vec("DRCBF/UAV-v0", 2, "sync"))
    envs.reset(seed=0)
    envs.unwrapped.envs[1].unwrapped._alarm = "the tube failed"
    with pytest.warns(SafetyWarning, match="tube"):
        assert envs.step(np.zeros((2, 3)))[4]["guaranteed"].tolist() == [True, False]


def test_a_bad_action_changes_nothing():
    envs = gym.make_vec("DRCBF/SafeACC-v0", 2)
    envs.reset(seed=0)
    before = envs.unwrapped.state.copy()
    for actions, message in [([[0], [np.nan]], "not finite"), ([0, 0], "shape")]:
        with pytest.raises(ValueError, match=message):
            envs.step(actions)
    assert np.array_equal(envs.unwrapped.state, before)


def test_a_start_that_stays_outside_names_the_barrier():
    with pytest.raises(RuntimeError, match="outside 'gap'"):
        gym.make_vec("DRCBF/SafeACC-v0", 2).reset(options={"state": [[99, 0, 0], [11, 40, 0]]})


def test_what_one_filter_cannot_serve_is_refused():
    car = partial(gym.make, "DRCBF/ACC-v0")
    with pytest.raises(ValueError, match="differ"):
        DRCBFVectorWrapper(SyncVectorEnv([car, partial(car, dt=0.25)]))
    with pytest.raises(ValueError, match="same step"):
        DRCBFVectorWrapper(SyncVectorEnv([car], autoreset_mode=AutoresetMode.SAME_STEP))
    with pytest.raises(ValueError, match="outside it"):
        DRCBFVecEnv(VecNormalize(DummyVecEnv([car])))

    class Unusual(DummyVecEnv):
        def step_wait(self):
            return super().step_wait()

    with pytest.raises(ValueError, match="bypass Unusual's own step"):
        DRCBFVecEnv(Unusual([car]))


@pytest.mark.parametrize("kind", [DummyVecEnv, SubprocVecEnv])
def test_the_sb3_wrapper_matches_wrapped_envs(kind):
    car = partial(gym.make, "drcbf_gym:DRCBF/ACC-v0", episode_seconds=4)
    ours = DRCBFVecEnv(kind([car] * 2), penalty=0.5)
    theirs = DummyVecEnv([lambda: DRCBFWrapper(car(), penalty=0.5)] * 2)
    for envs in (ours, theirs):
        envs.seed(1)
    assert_same(ours.reset(), theirs.reset())
    infos = [info for result in compare(ours, theirs, 130) for info in result[3]]
    assert all(info["guaranteed"] for info in infos) and any(info["correction"] for info in infos)


def test_the_sb3_wrapper_draws_starts_again_and_trains():
    ours = DRCBFVecEnv(
        DummyVecEnv([PENDULUM] * COUNT),
        safety_filter=pendulum_filter(),
        state=lambda envs: envs.get_attr("state"),
    )
    theirs = DummyVecEnv([safe_pendulum] * COUNT)
    for envs in (ours, theirs):
        envs.seed(1)
    assert_same(ours.reset(), theirs.reset())
    compare(ours, theirs, 40, scale=2)
    model = PPO("MlpPolicy", ours, n_steps=64, n_epochs=1, seed=0, device="cpu").learn(192)
    assert np.abs(model.rollout_buffer.observations[..., 1]).max() <= np.sin(0.25)
