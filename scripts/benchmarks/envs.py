"""The filter's cost where it is used: in training, in vector envs, and at start-up."""

import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from time import perf_counter
from unittest import mock

import gymnasium as gym
import numpy as np

from benchmarks.calls import interleaved
from drcbf_gym import SafetyFilter
from drcbf_gym.wrappers import DRCBFWrapper

FIRST_STEP = """
import gymnasium as gym
env = gym.make("drcbf_gym:{}")
env.reset(seed=0)
env.step(env.action_space.sample())
"""


@contextmanager
def timed(owner, method):
    """Yields a list that holds the seconds spent in a method."""
    original, spent = getattr(owner, method), [0.0]

    def timing(*arguments):
        start = perf_counter()
        result = original(*arguments)
        spent[0] += perf_counter() - start
        return result

    with mock.patch.object(owner, method, timing):
        yield spent


def training_share(steps=16_384):
    import torch
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env

    torch.set_num_threads(1)
    print("| Env | Envs | Steps a second | The filter | The wrapper, with its monitor |")
    print("| --- | --- | --- | --- | --- |")
    for env_id in ("DRCBF/SafeACC-v0", "DRCBF/SafeUAV-v0"):
        for count in (1, 8):
            envs = make_vec_env(lambda env_id=env_id: gym.make(env_id), count, seed=0)
            model = PPO("MlpPolicy", envs, n_steps=2048 // count, seed=0, device="cpu")
            model.learn(2048)  # compiles
            parts = (SafetyFilter, "__call__"), (DRCBFWrapper, "step")
            with ExitStack() as stack:
                bare = type(envs.envs[0].unwrapped), "step"
                spent = [stack.enter_context(timed(*part)) for part in (*parts, bare)]
                start = perf_counter()
                model.learn(steps)
                total = perf_counter() - start
            in_filter, in_wrapper, in_env = (each[0] / total for each in spent)
            shares = f"{in_filter:.1%} | {in_wrapper - in_env:.1%}"
            print(f"| `{env_id}` | {count} | {steps / total:,.0f} | {shares} |", flush=True)
            envs.close()


def wrapper_cost():
    """Both cars get the same actions, so the difference is the filter and the wrapper."""
    print("| Actions | Wrapped | Bare env | Filter | The wrapper's own |\n" + "| --- " * 5 + "|")
    for kind, pedal in (("idle", -0.02), ("corrected", 1.0)):
        safe, bare = (
            gym.make(f"DRCBF/{name}-v0", episode_seconds=3600) for name in ("SafeACC", "ACC")
        )
        safe.reset(seed=0), bare.reset(seed=0)
        action, safety, times = np.float32([pedal]), safe.safety_filter, []
        for _ in range(20_000):
            x, u, start = safe.unwrapped.state, np.array([2.94 * pedal]), perf_counter()
            applied = safe.step(action)[4]["applied_action"]
            first = perf_counter()
            bare.step(applied)
            second = perf_counter()
            safety(x, u)
            times.append(np.diff([start, first, second, perf_counter()]))
        whole, env, own = 1e6 * np.median(times, axis=0)
        print(f"| {kind} | {whole:.1f} | {env:.1f} | {own:.1f} | {whole - env - own:.1f} |")


def vector_envs(count=1024):
    print("| Env | Batched, steps a second | `SyncVectorEnv` | Ratio |\n| --- | --- | --- | --- |")
    for env_id in ("DRCBF/SafeACC-v0", "DRCBF/SafeUAVPoint-v0"):
        kinds = {mode: gym.make_vec(env_id, count, mode) for mode in ("vector_entry_point", "sync")}
        for envs in kinds.values():
            envs.reset(seed=0)
            envs.action_space.seed(0)
        # Half-random actions, so that the filter has work to do.
        cases = [((envs.action_space.sample() + 1) / 2,) for _ in range(10)]
        times = interleaved({mode: envs.step for mode, envs in kinds.items()}, cases, rounds=20)
        batched, sync = (count / np.median(each) * 1e6 for each in times.values())
        print(f"| `{env_id}` | {batched:,.0f} | {sync:,.0f} | {batched / sync:.0f}× |", flush=True)


def start_up():
    print("| Env | Cold cache | Warm cache |\n| --- | --- | --- |")
    for env_id in ("DRCBF/SafeACC-v0", "DRCBF/SafeUAV-v0"):
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"DRCBF_GYM_CACHE": cache, "NUMBA_CACHE_DIR": cache}
            cold, *warm = (
                _seconds("-c", FIRST_STEP.format(env_id), env=environment) for _ in "abcd"
            )
        print(f"| `{env_id}` | {cold:.1f} s | {np.median(warm):.1f} s |", flush=True)
    seconds = np.median([_seconds("-m", "drcbf_gym.cli", "--help") for _ in range(3)])
    print(f"\n`drcbf-gym --help` takes {seconds:.2f} s.")


def _seconds(*arguments, env=None):
    start = perf_counter()
    subprocess.run([sys.executable, *arguments], env=env, check=True, capture_output=True)
    return perf_counter() - start
