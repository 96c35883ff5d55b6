"""The figures of docs/robots.md: each example against an attacker, its safe starts, and SAC.

Each result is stored in `--out` as it comes, so a stopped run resumes.
"""

import argparse
import os
import runpy
import sys
import time
import warnings
from functools import cache, partial
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")
sys.path.append(str(Path(__file__).resolve().parents[1]))

import gymnasium as gym
import numpy as np

from drcbf_gym import certify
from drcbf_gym.storage import replacing
from drcbf_gym.wrappers import DRCBFWrapper, SafetyWarning
from scripts.testbed.measurements import stored_in
from scripts.testbed.robots import FOLDER, IN_PYBULLET, NAMES, attack, load

CHUNK, TWIN_STEPS, RESETS, TIMED_STEPS = 2500, 2500, 200, 500
STATES = 1000
LEARNING_CHUNK, EVALUATED_EPISODES = 10_000, 20


@cache
def example(name):
    began = time.monotonic()
    return load(name) | {"seconds": time.monotonic() - began}


def about(name):
    """The time to build it, the share of resets that it accepts, and its speed with no judge."""
    names = example(name)
    env, judge = names["env"], names["judge"]
    redrawn = sum(env.reset(seed=seed)[1]["redrawn_starts"] > 0 for seed in range(RESETS))
    env.env, times = judge.env, []
    env.action_space.seed(0)
    for step in range(-TIMED_STEPS, TIMED_STEPS):  # the first half compiles
        if step % 100 == 0:
            env.reset(seed=abs(step))
        if step % 10 == 0:
            action = env.action_space.sample()
        began = time.perf_counter()
        env.step(action)
        times.append(time.perf_counter() - began)
    env.env, safety = judge, env.safety_filter
    found = {"constraints": len(safety.constraint_functions), "seconds": round(names["seconds"])}
    found |= {"machine_checked": certify(safety).machine_checked, "accepted": 1 - redrawn / RESETS}
    return found | {"steps_a_second": round(1 / np.mean(times[TIMED_STEPS:]))}


def against_equations(name):
    """The shares of the same states that are kept with `Robot`, and with equations by hand."""
    by_hand = runpy.run_path(str(FOLDER.parent / f"{name}.py"))["safety"]
    domain = by_hand.system.domain
    states = np.random.default_rng(0).uniform(domain.low, domain.high, (STATES, len(domain)))
    filters = {"robot": example(name)["safety"], "by_hand": by_hand}
    return {key: float(safety.contains(states).mean()) for key, safety in filters.items()}


def nearest_approach(name):
    """The least distances, in cm, of a pilot who drives at a ball that is within reach."""
    names, found = example(name), []
    env, scene = names["env"], names["env"].unwrapped
    for seed in range(20):
        env.reset(seed=seed)
        if np.linalg.norm(scene.balls[:3] - [0, 0, 0.35]) < 0.8:
            distances = []
            for _ in range(300):
                env.step(names["toward_ball"](scene))
                distances.append(scene.distance_to(scene.ball_bodies[0]))
            found.append(round(100 * min(distances), 1))
    return {"nearest_cm": sorted(found)}


def run_name(is_filtered, penalty):
    return f"sac-filtered-{penalty:g}" if is_filtered else "sac-plain"


def learn(is_filtered, seed, steps, penalty, folder):
    """SAC on the Pusher, with Stable-Baselines3's defaults. It resumes from its last chunk.

    The return is the environment's own, without the penalty.
    """
    from stable_baselines3 import SAC

    names, counts = example("pusher"), {"violations": 0, "guaranteed_violations": 0}
    env = gym.Wrapper(names["judge"])
    if is_filtered:
        env = DRCBFWrapper(names["judge"], None, names["safety"], names["robot"].state, penalty)
    path = folder / f"{run_name(is_filtered, penalty)}-{seed}.zip"
    if (saved := path.with_suffix(".zip")).exists():
        model = SAC.load(saved, env)
        model.load_replay_buffer(path.with_suffix(".pkl"))
    else:
        model = SAC("MlpPolicy", env, buffer_size=steps, seed=seed)
        model.counts = counts

    def count(variables, _):
        (info,) = variables["infos"]
        model.counts["violations"] += info["violation"]
        model.counts["guaranteed_violations"] += info["violation"] and info.get("guaranteed", False)
        return True

    while model.num_timesteps < steps:
        chunk = min(LEARNING_CHUNK, steps - model.num_timesteps)
        model.learn(chunk, callback=count, reset_num_timesteps=False)
        with replacing(path.with_suffix(".pkl")) as file:
            model.save_replay_buffer(file)
        with replacing(saved) as file:
            model.save(file)
    returns = np.zeros(EVALUATED_EPISODES)
    for episode in range(EVALUATED_EPISODES):
        (observation, _), is_over = env.reset(seed=10**6 + episode), False
        while not is_over:
            action, _ = model.predict(observation, deterministic=True)
            observation, reward, terminated, truncated, info = env.step(action)
            reward = info.get("task_reward", reward)
            returns[episode], is_over = returns[episode] + reward, terminated or truncated
    return {"steps": model.num_timesteps, "return": round(returns.mean(), 2), **model.counts}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/robots"))
    parser.add_argument("--only", nargs="*", choices=NAMES, default=NAMES)
    parser.add_argument("--steps", type=int, default=100_000, help="of the attacker, on each")
    parser.add_argument("--sac-steps", type=int, default=0, help="for each seed and each side")
    parser.add_argument("--penalty", type=float, default=0.3, help="on SAC's corrections")
    parser.add_argument("--seeds", type=int, default=2)
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", SafetyWarning)  # each alarm is counted instead
    stored = partial(stored_in, options.out)

    def attacked(name, steps, seed, is_filtered):
        return attack(example(name), steps, seed, is_filtered)

    for name in options.only:
        print(name, stored(name, about, name), flush=True)
        if name in IN_PYBULLET:
            print("  pilot:", stored(f"{name}-pilot", nearest_approach, name), flush=True)
        if (FOLDER.parent / f"{name}.py").exists():
            print("  kept:", stored(f"{name}-kept", against_equations, name), flush=True)
        twin = stored(f"{name}-twin", attacked, name, TWIN_STEPS, 0, False)
        print(f"  unfiltered: {twin['violations']} violations in {twin['steps']} steps", flush=True)
        chunks = [
            stored(f"{name}-attack-{seed}", attacked, name, CHUNK, seed, True)
            for seed in range(-(-options.steps // CHUNK))
        ]
        print("  filtered:", {key: sum(each[key] for each in chunks) for key in twin}, flush=True)
    for seed in range(options.seeds if options.sac_steps else 0):
        for is_filtered in (True, False):
            key = f"{run_name(is_filtered, options.penalty)}-{seed}-{options.sac_steps}"
            settings = options.sac_steps, options.penalty, options.out
            print(key, stored(key, learn, is_filtered, seed, *settings), flush=True)


if __name__ == "__main__":
    main()
