"""The backup filter's speed and reach. Each measure uses the documented interface alone, so the
same code also runs on a checkout of an earlier release."""

import json
import os
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from time import perf_counter

import gymnasium as gym
import numpy as np
from scipy.stats import qmc

from drcbf_gym import Bounds, Shield, System, design

SCRIPTS = Path(__file__).resolve().parents[1]
RELEASE = None  # the path of the other checkout, if there is one


def crane_rate(x, u):
    return np.array([x[1], u[0], x[3], -(9.81 * np.sin(x[2]) + u[0] * np.cos(x[2])) / 2])


@cache
def crane():
    sizes = np.array([5, 2, 0.3, 1])
    system = System(
        4,
        dynamics=crane_rate,
        disturbance_matrix=lambda x: [0, 0, 0, 1],
        inputs=Bounds([-2], [2]),
        disturbances=Bounds([-0.02], [0.02]),
        domain=Bounds(-sizes, sizes),
    )
    constraints = [lambda x: 5 - abs(x[0]), lambda x: 0.3 - abs(x[2])]
    return design(system, constraints, 0.1, time_limit=20)


def _finely(x, u, dt=0.1, pieces=4):
    h = dt / pieces
    for _ in range(pieces):
        slopes = [crane_rate(x.T, u.T).T]
        for share in (0.5, 0.5, 1):
            slopes.append(crane_rate((x + share * h * slopes[-1]).T, u.T).T)
        x = x + h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
    return x


def far_step():
    """In µs, with the monitor, for a crane that wanders in the middle of its rail."""
    shield, x, random, times = Shield(crane()), np.zeros(4), np.random.default_rng(0), []
    shield.reset(x)
    for _ in range(1000):
        proposal = np.array([-0.2 * x[0] - 0.6 * x[1] + x[3] + random.uniform(-0.5, 0.5)])
        start = perf_counter()
        result = shield(x, proposal)
        times.append(perf_counter() - start)
        assert result.guaranteed and result.action == proposal
        x = _finely(x, result.action)
    return 1e6 * np.mean(times[10:])


def _reckless(rows, steps):
    """The mean seconds of a call, and all of the actions."""
    shield, x, random = Shield(crane()), np.zeros((rows, 4)), np.random.default_rng(0)
    shield.reset(x)
    times, actions = [], []
    for proposals in np.repeat(random.choice([-2.0, 2.0], (steps // 10, rows, 1)), 10, axis=0):
        start = perf_counter()
        actions.append(shield(x, proposals).action)
        times.append(perf_counter() - start)
        x = _finely(x, actions[-1])
    return np.mean(times[5:]), np.array(actions)


def reckless_step():
    return 1e6 * _reckless(1, 600)[0]


def two_cores():
    """How many times faster a batch of 64 is on two cores than on one."""
    cores, found = sorted(os.sched_getaffinity(0)), []
    for count in (1, 2):
        os.sched_setaffinity(0, cores[:count])
        found.append(_reckless(64, 100))
    os.sched_setaffinity(0, cores)
    assert np.array_equal(found[0][1], found[1][1])
    return found[0][0] / found[1][0]


def quadrotor():
    """Steps a second, with the plain pilot."""
    env = gym.make("DRCBF/SafeQuadrotor-v0")
    env.reset(seed=0)
    env.step(env.unwrapped.nominal_action())
    start, steps = perf_counter(), 1500
    for _ in range(steps):
        _, _, terminated, truncated, info = env.step(env.unwrapped.nominal_action())
        assert info["guaranteed"]
        if terminated or truncated:
            env.reset()
    return steps / (perf_counter() - start)


def bicycle():
    """The share of the domain that is kept, on a road between two kerbs."""
    sizes = np.array([10, 2, 0.5, 3])
    system = System(
        4,
        dynamics=lambda x, u: [
            x[3] * np.cos(x[2]),
            x[3] * np.sin(x[2]),
            x[3] * np.tan(u[1]) / 2.5,
            u[0],
        ],
        disturbance_matrix=lambda x: [0, 0, 0, 1],
        inputs=Bounds([-3, -0.5], [3, 0.5]),
        disturbances=Bounds([-0.01], [0.01]),
        domain=Bounds(-sizes, sizes),
    )
    safety = design(system, [lambda x: 10 - abs(x[0]), lambda x: 2 - abs(x[1])], 0.1)
    return 100 * safety.contains(sizes * (2 * qmc.Sobol(4, seed=1).random(512) - 1)).mean()


def _double_pendulum_rate(x, u):
    """MuJoCo's InvertedDoublePendulum: a cart of 10.5 kg, and two capsules of 0.6 m."""
    cart, pole, inertia, length, damping = 10.47197551, 4.19873858, 0.15497067, 0.6, 0.05
    first, second, rates = x[1], x[1] + x[2], (x[4], x[4] + x[5])
    lower, upper, joint = 1.5 * pole * length, 0.5 * pole * length, 0.5 * pole * length**2
    a, b, c = cart + 2 * pole, inertia + 1.25 * pole * length**2, inertia + pole * length**2 / 4
    d, e, f = lower * np.cos(first), upper * np.cos(second), joint * np.cos(x[2])
    forces = (
        500 * u[0]
        - damping * x[3]
        + lower * np.sin(first) * rates[0] ** 2
        + upper * np.sin(second) * rates[1] ** 2,
        9.81 * lower * np.sin(first)
        + joint * np.sin(x[2]) * rates[1] ** 2
        + damping * (x[5] - x[4]),
        9.81 * upper * np.sin(second) - joint * np.sin(x[2]) * rates[0] ** 2 - damping * x[5],
    )
    b, f, c = b - d * d / a, f - d * e / a, c - e * e / a  # with the cart eliminated
    one, two = forces[1] - d / a * forces[0], forces[2] - e / a * forces[0]
    upper_turn = (two - f / b * one) / (c - f * f / b)
    lower_turn = (one - f * upper_turn) / b
    slide = (forces[0] - d * lower_turn - e * upper_turn) / a
    return [x[3], x[4], x[5], slide, lower_turn, upper_turn - lower_turn]


def double_pendulum():
    sizes = np.array([0.9, 0.3, 0.3, 1, 1, 1])
    system = System(
        6,
        dynamics=_double_pendulum_rate,
        disturbance_matrix=lambda x: np.eye(6),
        inputs=Bounds([-1], [1]),
        disturbances=Bounds([-1e-3] * 6, [1e-3] * 6),  # for MuJoCo's own Runge-Kutta error
        domain=Bounds(-sizes, sizes),
    )
    constraints = [
        lambda x: 0.95 - abs(x[0]),
        lambda x: 0.6 * (np.cos(x[1]) + np.cos(x[1] + x[2])) - 1,
    ]
    return design(system, constraints, 0.05)


def _joint_states(envs):
    return np.array([env.unwrapped.state_vector() for env in envs.envs])


def ppo_share():
    """PPO's speed behind the filter in 8 envs, as a percentage of its speed with none."""
    import torch
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env

    from drcbf_gym.wrappers import DRCBFVecEnv

    torch.set_num_threads(1)
    safety, seconds = double_pendulum(), []
    for is_filtered in (False, True):
        envs = make_vec_env("InvertedDoublePendulum-v5", 8, seed=0)
        if is_filtered:
            envs = DRCBFVecEnv(envs, safety_filter=safety, state=_joint_states, on_alarm="raise")
        envs.reset()
        envs.step(np.zeros((8, 1), np.float32))  # which compiles the monitor
        model, start = PPO("MlpPolicy", envs, seed=0, device="cpu"), perf_counter()
        model.learn(16_384)
        seconds.append(perf_counter() - start)
    return 100 * seconds[0] / seconds[1]


MEASURES = {
    "far_step": "A step far from every constraint, in µs",
    "reckless_step": "A reckless step of the same crane, in µs",
    "two_cores": "A batch of 64 on two cores, against one",
    "quadrotor": "The wrapped quadrotor, in steps a second",
    "ppo_share": "PPO on the double pendulum, in % of its unfiltered speed",
    "bicycle": "The disturbed bicycle's domain that is kept, in %",
}


def _in_new_process(name, checkout):
    code = f"from benchmarks import backup; print(float(backup.{name}()))"
    paths = {"PYTHONPATH": os.pathsep.join(map(str, (checkout, SCRIPTS)))}
    with tempfile.TemporaryDirectory() as elsewhere:
        printed = subprocess.check_output(
            [sys.executable, "-c", code], env=os.environ | paths, cwd=elsewhere, text=True
        )
    return json.loads(printed.splitlines()[-1])


def against_release():
    checkouts = [SCRIPTS.parent, *[RELEASE] * bool(RELEASE)]
    print("| | This checkout |" + " The release | Ratio |" * bool(RELEASE))
    print("| --- " * 2 * len(checkouts) + "|")
    for name, title in MEASURES.items():
        values = [_in_new_process(name, each) for each in checkouts]
        values += [values[0] / values[1]] if RELEASE else []
        print(f"| {title} |", *(f"{each:.4g} |" for each in values), flush=True)
