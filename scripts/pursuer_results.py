"""The figures of docs/drones.md for the backup filters among obstacles that move.

Each result is stored in `--out` as it comes, so a stopped run resumes.
"""

import argparse
import os
import sys
import time
from functools import partial
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")
sys.path.append(str(Path(__file__).resolve().parents[1]))

import gymnasium as gym

from drcbf_gym import certify
from drcbf_gym.evaluation import evaluate
from drcbf_gym.wrappers import DRCBFWrapper
from scripts.testbed.measurements import stored_in

POINT, ROTORS = "DRCBF/UAVPoint-v0", "DRCBF/Quadrotor-v0"
DRONES = {
    "rotors": (ROTORS, {"obstacle_speed": 0.5}),
    "point": (POINT, {"obstacles": 3}),
    "imperfect-point": (POINT, {"obstacles": 3, "sensor_noise": (0.02, 0.05), "action_delay": 2}),
}
COUNTS = "steps", "violations", "steps_not_guaranteed", "alarms", "episodes", "violating_episodes"
PURSUED = {"obstacle_motion": "pursue", "disturbance": "worst"}
EPISODES, PILOT_EPISODES = 10, 50  # the first is of the adversary's, in each stored part


def adversary(name, seed):
    """With an odd seed the adversary also drives the wind and the obstacles, and may lure."""
    env_id, arguments = DRONES[name]
    options = {
        "episodes": EPISODES,
        "seed": seed,
        "env_args": arguments | ({} if seed % 2 else PURSUED),
    }
    found = evaluate(env_id, methods=["backup", "none"], **options)["methods"]
    return {
        method: {key: each[key] for key in (*COUNTS, "least_margin")}
        for method, each in found.items()
    }


def pilot(name):
    """The plain pilot among crossing obstacles, in gusts."""
    env_id, arguments = DRONES[name]
    plain = gym.make(env_id, obstacle_motion="cross", **arguments)
    safe = DRCBFWrapper(plain, "backup")
    found = {"machine_checked": certify(safe.safety_filter).machine_checked}
    for method, env in (("none", plain), ("backup", safe)):
        began, counts = (
            time.process_time(),
            dict.fromkeys(("goals", "crashes", "steps", "corrected"), 0),
        )
        for seed in range(PILOT_EPISODES):
            env.reset(seed=seed)
            is_over = False
            while not is_over:
                *_, terminated, truncated, info = env.step(env.unwrapped.nominal_action())
                counts["steps"] += 1
                counts["corrected"] += info.get("correction", 0) > 0
                is_over = terminated or truncated
            counts["goals"] += info["is_success"]
            counts["crashes"] += int(info["cost"])
        found[method] = counts | {
            "a_second": round(counts["steps"] / (time.process_time() - began))
        }
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200_000, help="against the adversary, on each")
    parser.add_argument("--out", type=Path, default=Path("runs/pursuers"))
    parser.add_argument("--only", nargs="+", choices=DRONES, default=list(DRONES))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    stored = partial(stored_in, options.out)

    for name in options.only:
        print(name, "pilot:", stored(f"{name}-pilot", pilot, name), flush=True)
        parts = []
        while sum(part["backup"]["steps"] for part in parts) < options.steps:
            parts.append(stored(f"{name}-adversary-{len(parts)}", adversary, name, len(parts)))
        for method in ("backup", "none"):
            totals = {key: sum(part[method][key] for part in parts) for key in COUNTS}
            least = min(part[method]["least_margin"] for part in parts)
            print(f"  {method}:", totals, f"least margin {least:.3g} m", flush=True)


if __name__ == "__main__":
    main()
