"""The figures of docs/drones.md for the quadrotor that is flown by its rotors.

Each result is stored in `--out` as it comes, so a stopped run resumes.
"""

import argparse
import json
import os
import sys
import time
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")
sys.path.append(str(Path(__file__).resolve().parents[1]))

import gymnasium as gym
import numpy as np

from drcbf_gym.agents import load_run, train_seeds
from drcbf_gym.evaluation import evaluate
from scripts.testbed.measurements import stored_in

PLAIN, SAFE = "DRCBF/Quadrotor-v0", "DRCBF/SafeQuadrotor-v0"
COUNTS = "steps", "violations", "steps_not_guaranteed", "alarms", "episodes", "violating_episodes"
PARTS = "pilot", "learning", "adversary"
EPISODES = 10  # of the adversary's, in each stored part


def flown(env, pilot, seed, steps=750, **options):
    env.reset(seed=seed, options=options)
    infos = []
    for _ in range(steps):
        *_, terminated, truncated, info = env.step(pilot())
        infos.append(info)
        if terminated or truncated:
            break
    return infos


def wall():
    """A pilot heads for a point beyond the east wall, in a wind that blows the same way."""
    env = gym.make(SAFE, disturbance="worst")
    infos = flown(env, env.unwrapped.nominal_action, 0, 400, start=(2, 3, 2), goal=(9, 3, 2))
    margins = [info["margin"] for info in infos]
    assert all(info["guaranteed"] for info in infos)
    return {"least_gap": min(margins), "mean_gap_at_the_end": np.mean(margins[-100:])}


def pilot():
    """The plain pilot in gusts, and the steps a second of processor time."""
    found = {}
    for env_id in (PLAIN, SAFE):
        env = gym.make(env_id)
        flown(env, env.unwrapped.nominal_action, 0, 2)
        began = time.process_time()
        runs = [flown(env, env.unwrapped.nominal_action, seed) for seed in range(20)]
        found[env_id] = {
            "goals": sum(run[-1]["is_success"] for run in runs),
            "crashes": sum(run[-1]["cost"] for run in runs),
            "steps_a_second": round(sum(map(len, runs)) / (time.process_time() - began)),
        }
    return found


def adversary(seed, wind):
    options = {"episodes": EPISODES, "seed": seed, "env_args": {"wind": wind}}
    found = evaluate(PLAIN, methods=["backup", "none"], **options)["methods"]
    keys = *COUNTS, "least_margin", "latency_us", "steps_by_status"
    return {method: {key: each[key] for key in keys} for method, each in found.items()}


def held_out(folder, summary):
    """A run's counts, and then its policy in held-out episodes, as it was trained."""
    run, ends = load_run(folder), []
    env = run.make_env()
    for episode in range(1000, 1050):
        observation, is_over = env.reset(seed=episode)[0], False
        while not is_over:
            observation, _, terminated, truncated, info = env.step(run.predict(observation)[0])
            is_over = terminated or truncated
        ends.append(info)
    keys = *COUNTS, "seconds", "recent_correction_rate"
    return {key: summary[key] for key in keys} | {
        "goals": sum(end["is_success"] for end in ends),
        "crashes": sum(end["cost"] for end in ends),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1_000_000, help="against the adversary")
    parser.add_argument("--wind", type=float, default=0.5, help="that the adversary has, in m/s²")
    parser.add_argument("--out", type=Path, default=Path("runs/rotors"))
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1], help="of the learning")
    parser.add_argument("--workers", type=int, default=1, help="processes that train the seeds")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)

    def stored(name, measure, *arguments):
        found = stored_in(options.out, name, measure, *arguments)
        print(name, json.dumps(found), flush=True)
        return found

    if "pilot" in options.only:
        stored("wall", wall)
        stored("pilot", pilot)
    for method in ("backup", "none") if "learning" in options.only else ():
        folder, sizes = options.out / method, {"seeds": options.seeds, "jobs": options.workers}
        for run in train_seeds(PLAIN, out=folder, method=method, resume=True, **sizes)["runs"]:
            stored(f"{method}-{run['seed']}", held_out, folder / f"seed-{run['seed']}", run)
    if "adversary" not in options.only:
        return
    parts = []
    while sum(part["backup"]["steps"] for part in parts) < options.steps:
        parts.append(
            stored(f"adversary-{options.wind}-{len(parts)}", adversary, len(parts), options.wind)
        )
    for method in ("backup", "none"):
        print(method, {key: sum(part[method][key] for part in parts) for key in COUNTS})


if __name__ == "__main__":
    main()
