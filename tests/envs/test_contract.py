"""What every registered id promises."""

import copy
import gc
import pickle
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence

import drcbf_gym  # noqa: F401

IDS = sorted(name for name in gym.registry if name.startswith("DRCBF/"))
every_id = pytest.mark.parametrize("env_id", IDS)


def actions(env, count=30):
    shape = count, *env.action_space.shape
    return np.random.default_rng(0).uniform(-1, 1, shape).astype(np.float32)


def trajectory(env, seed=None):
    start = [] if seed is None else [env.reset(seed=seed)]
    return (*start, *(env.step(action) for action in actions(env)))


def same(first, second):
    return data_equivalence(first, second, exact=True)


def test_each_task_has_a_safe_id():
    tasks = ("ACC", "UAV", "UAVArena", "UAVPoint")
    assert {f"DRCBF/{safe}{task}-v0" for task in tasks for safe in ("", "Safe")} <= {*IDS}


@every_id
@pytest.mark.filterwarnings("error", "ignore:.*different from the unwrapped version")
def test_both_env_checkers_pass(env_id):
    from stable_baselines3.common.env_checker import check_env as sb3_check_env

    with gym.make(env_id) as env:
        check_env(env, skip_render_check=True)
        sb3_check_env(env)


@every_id
def test_a_seed_fixes_the_trajectory_and_the_spec_rebuilds_the_env(env_id):
    env = gym.make(env_id, disturbance="worst")
    first = trajectory(env, 1)
    assert not same(first, trajectory(env, 2))
    assert same(first, trajectory(env, 1))
    assert same(first, trajectory(gym.make(env.spec), 1))
    for observation, reward, _, _, info in first[1:]:
        assert observation in env.observation_space
        assert {type(reward), type(info["cost"]), type(info["margin"])} == {float}
        assert info.get("guaranteed", False) == ("Safe" in env_id)


@every_id
def test_a_copy_continues_bit_for_bit(env_id):
    env = gym.make(env_id)
    trajectory(env, 0)
    copies = pickle.loads(pickle.dumps(env)), copy.deepcopy(env)
    expected = trajectory(env), env.reset()
    for other in copies:
        assert same((trajectory(other), other.reset()), expected)


@every_id
def test_vector_envs_match_single_ones_and_leave_each_other_alone(env_id):
    single = gym.make(env_id)
    expected = [np.array([step[0] for step in trajectory(single, seed)]) for seed in (7, 8)]
    for mode in (None, "sync"):
        envs = gym.make_vec(env_id, 2, mode)
        seen = [envs.reset(seed=7)[0], *(envs.step([u, u])[0] for u in actions(single))]
        envs.close()
        assert np.array_equal(np.swapaxes(seen, 0, 1), expected)


@every_id
@pytest.mark.parametrize("mode", ["rgb_array", "human"])
def test_it_renders_and_closes_twice(env_id, mode):
    env = gym.make(env_id, render_mode=mode)
    env.reset(seed=0)
    env.step(actions(env)[0])
    frame = env.render()
    assert frame is None if mode == "human" else (frame.dtype, frame.shape[2]) == (np.uint8, 3)
    env.close()
    env.close()


@every_id
def test_a_step_needs_a_reset(env_id):
    env = gym.make(env_id)
    with pytest.raises(gym.error.ResetNeeded):
        env.step(actions(env)[0])


@pytest.mark.slow
def test_a_new_process_runs_every_id_in_silence_and_in_subprocesses():
    code = f"""
import gymnasium as gym
for name in {IDS}:
    env = gym.make("drcbf_gym:" + name)
    env.reset(seed=0)
    env.step(env.action_space.sample())
envs = gym.make_vec("DRCBF/SafeUAV-v0", 2, "async")
envs.reset(seed=0)
assert envs.step(envs.action_space.sample())[-1]["guaranteed"].all()
envs.close()
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_thousand_resets_of_the_quadrotor_do_not_grow_memory():
    def resident_after(resets):
        for _ in range(resets):
            env.reset()
            env.step(np.zeros(3, np.float32))
        gc.collect()
        return 4096 * int(Path("/proc/self/statm").read_text().split()[1])

    env = gym.make("DRCBF/SafeUAVArena-v0")
    before = resident_after(50)
    assert resident_after(1000) - before < 2**20
