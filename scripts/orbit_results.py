"""The figures of docs/design.md on plants that cannot stop: each against the adversary.

Each result is stored in `--out` as it comes, so a stopped run resumes.
"""

import argparse
import os
import sys
import time
from functools import cache, partial
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")
sys.path.append(str(Path(__file__).resolve().parents[1]))

import numpy as np

from drcbf_gym import certify, design
from drcbf_gym.evaluation import evaluate
from drcbf_gym.trusted.native.jit import working_time
from drcbf_gym.wrappers import DRCBFWrapper
from scripts.testbed.cruising import aircraft, car_in_lane, car_on_ring
from scripts.testbed.measurements import stored_in
from scripts.testbed.plants import draw
from scripts.testbed.simulated import Simulated

PLANTS = {
    "circle": aircraft,
    "square": partial(aircraft, "square"),
    "lane": car_in_lane,
    "ring": car_on_ring,
}
EPISODES, LENGTH, STATES = 20, 500, 2000
COUNTS = "steps", "violations", "steps_not_guaranteed"


@cache
def wrapped(name):
    plant, began = PLANTS[name](), working_time()
    safety = design(plant.system, plant.constraints, plant.dt)
    return DRCBFWrapper(Simulated(safety, plant.starts, LENGTH)), working_time() - began


def about(name):
    env, seconds = wrapped(name)
    safety, states = env.safety_filter, draw(env.safety_filter.system.domain, STATES)
    states = states[[all(b(x) >= 0 for _, b in safety.constraint_functions) for x in states]]
    found = {
        "filter": str(safety),
        "seconds": round(seconds),
        "kept": safety.contains(states).mean(),
    }
    return found | {"machine_checked": certify(safety).machine_checked}


def nearest_approach(name):
    """For each flight, the least distance from the fence of a pilot who heads outward."""
    env, found = wrapped(name)[0], []
    fences = [b for each, b in env.safety_filter.constraint_functions[:-2]]
    for seed in range(10):
        x, least = env.reset(seed=seed)[0], np.inf
        for _ in range(LENGTH):
            x = env.step(np.float32([0, np.tanh(4 * np.sin(np.arctan2(x[1], x[0]) - x[2]))]))[0]
            least = min(least, *(b(x) for b in fences))
        found.append(round(float(least), 1))
    return sorted(found)


def attacked(name, seed, method):
    env, began = wrapped(name)[0], time.process_time()
    results = evaluate(env.env, methods=[method], episodes=EPISODES, seed=seed, max_steps=LENGTH)
    (found,) = results["methods"].values()
    return {key: found[key] for key in COUNTS} | {"seconds": time.process_time() - began}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/orbits"))
    parser.add_argument("--only", nargs="*", choices=PLANTS, default=list(PLANTS))
    parser.add_argument("--steps", type=int, default=100_000, help="of the adversary, on each")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    kept = partial(stored_in, options.out)
    for name in options.only:
        print(name, kept(name, about, name), flush=True)
        if name in ("circle", "square"):
            print("  pilot:", kept(f"{name}-pilot", nearest_approach, name), flush=True)
        print("  unfiltered:", kept(f"{name}-twin", attacked, name, 0, "none"), flush=True)
        seeds = range(-(-options.steps // (EPISODES * LENGTH)))
        chunks = [kept(f"{name}-{seed}", attacked, name, seed, "designed") for seed in seeds]
        print("  filtered:", {k: sum(each[k] for each in chunks) for k in chunks[0]}, flush=True)


if __name__ == "__main__":
    main()
