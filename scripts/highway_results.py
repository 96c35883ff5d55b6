"""The figures of docs/highway.md: reckless drivers and PPO on highway-fast-v0, and each crash.

Each result is stored in `--out` as it comes, so a stopped run resumes.
"""

import argparse
import json
import os
import sys
import warnings
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")
sys.path.append(str(Path(__file__).resolve().parents[1]))

import gymnasium as gym
import numpy as np
from PIL import Image

from drcbf_gym import certify
from drcbf_gym.storage import replacing, write_json
from drcbf_gym.wrappers import SafetyWarning
from scripts.testbed.highway import DRIVERS, drive, example, judged_env

ROLLOUT = 1024
CHUNK = 5 * ROLLOUT  # steps between checkpoints
PPO_SETTINGS = {
    "n_steps": ROLLOUT,
    "batch_size": 128,
    "gamma": 0.9,
    "gae_lambda": 0.9,
    "learning_rate": 1e-3,
    "policy_kwargs": {"log_std_init": -1},
}
HELD_OUT_SEED, DRIVER_SEEDS = 10**6, 10**5  # the first such seed, and how many each driver has


def features(observation):
    """Of the default observation: the car's motion, and the next car in each near lane."""
    highway = example()
    rows = observation[observation[:, 0] > 0, 1:] * [200, 12, 80, 80]  # undo its normalisation
    (_, y, forward, sideways), others = rows[0], rows[1:]
    lane = round(y / highway.LANE_WIDTH)
    their_lanes = np.round((y + others[:, 1]) / highway.LANE_WIDTH)
    found = [y / 4 - 1, y / 2 - 2 * lane, (forward - 23) / 4, sideways / 3]
    for each in (lane - 1, lane, lane + 1):
        cars = others[(their_lanes == each) & (others[:, 0] > -highway.CLEARANCE)]
        gap, relative_speed = cars[0, [0, 2]] if len(cars) else (np.inf, 0)
        is_on_road = 0 <= each < highway.LANES
        found += [min(gap, 90) / 30 - 1, relative_speed / 5] if is_on_road else [-1, 0]
    return np.float32(found)


def agent_env(is_filtered):
    space = gym.spaces.Box(-np.inf, np.inf, (10,))
    return gym.wrappers.TransformObservation(judged_env(is_filtered, True), features, space)


def learn(path, is_filtered, seed, steps):
    """The model, which holds the `records` of its training. It resumes from its last checkpoint."""
    from stable_baselines3 import PPO

    env = agent_env(is_filtered)
    if path.exists():
        model = PPO.load(path, env)
    else:
        model = PPO("MlpPolicy", env, seed=seed, **PPO_SETTINGS)
        model.records = []

    class Recorded(gym.Wrapper):
        def reset(self, **arguments):
            result = self.env.reset(**arguments)
            model.records.append(self.get_wrapper_attr("record"))
            return result

    while model.num_timesteps < steps:
        # Each chunk starts a new episode from a seed of its own, so resuming repeats no traffic.
        model.set_env(Recorded(env))
        model.set_random_seed(
            int(np.random.default_rng([seed, model.num_timesteps]).integers(2**31))
        )
        model.learn(min(CHUNK, steps - model.num_timesteps), reset_num_timesteps=False)
        model.records = [record for record in model.records if record["steps"]]
        with replacing(path) as file:
            model.save(file)
    return model


def play(model, env, seed):
    (observation, _), is_over = env.reset(seed=seed), False
    while not is_over:
        action, _ = model.predict(observation, deterministic=True)
        observation, _, terminated, truncated, _ = env.step(action)
        is_over = terminated or truncated
    return env.get_wrapper_attr("record")


def stored_episodes(path, seeds, run, *arguments):
    """The record of `run(*arguments, seed)` for each seed. Those in the file are not run again."""
    records = json.loads(path.read_bytes()) if path.exists() else {}
    for seed in seeds:
        if str(seed) not in records:
            records[str(seed)] = run(*arguments, seed)
            write_json(path, records)
    return [records[str(seed)] for seed in seeds]


def table_row(name, records):
    def total(key):
        return sum(record[key] for record in records)

    steps = total("steps")
    contacts = [record["contact"] for record in records if record["contact"]]
    cells = [name, len(records), total("crashed"), sum(each["guaranteed"] for each in contacts)]
    cells += [total("off_road"), f"{total('distance') / (steps * example().DT):.1f}"]
    cells += [f"{total(key) / steps:.1%}" for key in ("guaranteed", "corrected", "alarms")]
    return "| " + " | ".join(map(str, cells)) + " |"


def report(filtered, unfiltered):
    print(
        "| Driver | Episodes | Crashes | Contacts on a guaranteed step | Off the road "
        "| Speed, m/s | Guaranteed | Corrected | Alarms |\n" + "| --- " * 9 + "|"
    )
    everything = [record for records in filtered.values() for record in records]
    for name, records in {**filtered, "all behind the filter": everything, **unfiltered}.items():
        print(table_row(name, records))
    print(f"\nStarts with no plan: {np.mean([not each['safe_start'] for each in everything]):.1%}")
    for name, records in filtered.items():
        for episode, record in enumerate(records):
            if record["contact"]:
                print(f"{name}, episode {episode}: {record['contact']}")


def save_frame(path, seed=0):
    """The step at which the speeder crashes with no filter, above the same step behind it."""
    frames, steps = [], None
    for is_filtered in (False, True):
        env = judged_env(is_filtered, render_mode="rgb_array")
        steps = drive(gym.wrappers.TimeLimit(env, steps) if steps else env, "speeder", seed)[
            "steps"
        ]
        frames.append(env.render())
        env.close()
    Image.fromarray(np.vstack(frames)).save(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/highway"))
    parser.add_argument("--episodes", type=int, default=100, help="for each reckless driver")
    parser.add_argument("--ppo-steps", type=int, default=10 * CHUNK, help="for each seed")
    parser.add_argument("--seeds", type=int, default=2, help="of PPO")
    parser.add_argument("--held-out", type=int, default=50, help="episodes of each trained agent")
    options = parser.parse_args()
    out, filtered, unfiltered = options.out, {}, {}
    out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", SafetyWarning)  # each alarm is counted instead
    print(example().safety, f"Machine-checked: {certify(example().safety).machine_checked}")

    for index, driver in enumerate(DRIVERS if options.episodes else ()):
        seeds = range(index * DRIVER_SEEDS, index * DRIVER_SEEDS + options.episodes)
        filtered[driver] = stored_episodes(
            out / f"{driver}.json", seeds, drive, judged_env(True), driver
        )
        unfiltered.setdefault("the reckless drivers, unfiltered", []).extend(
            stored_episodes(out / f"{driver}-plain.json", seeds, drive, judged_env(False), driver)
        )
    for seed in range(options.seeds):
        model = learn(out / f"ppo-{seed}.zip", True, seed, options.ppo_steps)
        filtered[f"PPO seed {seed}, in training"] = model.records
        path = out / f"ppo-{seed}-after-{model.num_timesteps}.json"
        seeds = range(HELD_OUT_SEED, HELD_OUT_SEED + options.held_out)
        filtered[f"PPO seed {seed}, trained"] = stored_episodes(
            path, seeds, play, model, agent_env(True)
        )
    report(filtered, unfiltered)
    save_frame(out / "highway.png")


if __name__ == "__main__":
    main()
