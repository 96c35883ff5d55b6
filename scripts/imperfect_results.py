"""The figures of docs/imperfect.md: what noise, delay and uncertainty cost a cart and the car.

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

from drcbf_gym import Bounds, certify, design
from drcbf_gym.agents import train
from drcbf_gym.evaluation import evaluate
from drcbf_gym.trusted.model.parameters import call_at
from drcbf_gym.wrappers import DRCBFWrapper, SafetyWarning
from scripts.testbed.imperfect import DT, MASS, NOISE, cart, push
from scripts.testbed.simulated import Simulated

CAR, RADAR, DELAY = "DRCBF/ACC-v0", {"sensor_noise": (0.3, 0.2)}, {"action_delay": 2}
CARS = {"exact": {}, "radar": RADAR, "delay": DELAY, "both": RADAR | DELAY}
COUNTS = "steps", "violations", "steps_not_guaranteed"


def pushed(gain, size):
    bound = {"disturbance_matrix": lambda x: [0, 1], "disturbances": Bounds([-size], [size])}
    return cart().replace(dynamics=lambda x, u: [x[1], gain * u[0]], **bound)


CARTS = {
    "exact": (cart(), {}),
    "noise": (cart(), {"noise": NOISE}),
    "more noise": (cart(), {"noise": Bounds([-0.01, -0.05], [0.01, 0.05])}),
    "delay": (cart(), {"delay": 2}),
    "uncertain": (cart(uncertain=MASS), {}),
    "mass as a disturbance": (pushed(1, 0.5), {}),
    "mass as a centred disturbance": (pushed(25 / 24, 5 / 12), {}),
    "all": (cart(uncertain=MASS), {"noise": NOISE, "delay": 2}),
}


def room_of_cart(name, _):
    """A barrier cannot take the corner of the second wall function, so that one gets a plan."""
    (system, options), found = CARTS[name], {}
    domain = system.extended.domain
    size = len(domain), 3000
    states = np.random.default_rng(0).uniform(domain.low[:, None], domain.high[:, None], size).T
    for wall in (lambda x: x[0], lambda x: 50 - abs(x[0] - 50)):
        safety = design(system, wall, DT, **options)
        env = DRCBFWrapper(Simulated(safety, Bounds([2, -1], [3, 1]), 400))
        runs = [push(env, 400, seed) for seed in range(5)]
        assert all(info["guaranteed"] and not info["cost"] for run in runs for info in run)
        found[type(safety).__name__] = {
            "stands_cm": round(100 * np.mean([i["margin"] for run in runs for i in run[-100:]]), 1),
            "kept": round(call_at(safety.contains, states).mean(), 3),
        }
    return found


def room_of_car(name, _):
    """The mean gap beyond the least, at full throttle behind a steady lead."""
    found = {}
    for speed in (0.0, 20.0):
        env = gym.make("DRCBF/SafeACC-v0", lead=speed, disturbance="none", **CARS[name])
        env.reset(seed=0)
        margins = [env.step(np.float32([1]))[4]["margin"] for _ in range(600)]
        found[f"lead at {speed:g} m/s"] = round(np.mean(margins[-100:]), 2)
    return found | {"machine_checked": certify(env.safety_filter).machine_checked}


def adversary(name, options):
    plain = gym.make("DRCBF/SafeACC-v0").safety_filter
    with warnings.catch_warnings(action="ignore", category=SafetyWarning):
        env = DRCBFWrapper(
            gym.make(CAR, **CARS["both"]), safety_filter=None if name == "told" else plain
        )
    episodes = -(-options.steps // 600) if name == "told" else 40
    (found,) = evaluate(env, episodes=episodes)["methods"].values()
    return {key: found[key] for key in (*COUNTS, "least_margin", "latency_us")}


def learning(_, options):
    if options.cycle is None:
        sys.exit("Training needs --cycle, the file of the US06 drive cycle.")
    arguments, out = CARS["both"] | {"lead": str(options.cycle)}, options.out / "run"
    summary = train(CAR, out=out, env_args=arguments, resume=out.exists())
    return {key: summary[key] for key in (*COUNTS, "recent_task_return")}


PARTS = {
    "cart": (room_of_cart, CARTS),
    "car": (room_of_car, CARS),
    "adversary": (adversary, ["told", "not told"]),
    "learning": (learning, ["US06"]),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--steps", type=int, default=1_000_000, help="against the adversary")
    parser.add_argument("--cycle", type=Path)
    parser.add_argument("--out", type=Path, default=Path("runs/imperfect"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    for part in options.only:
        measure, names = PARTS[part]
        for name in names:
            if not (path := options.out / f"{part}-{name}.json").exists():
                path.write_text(json.dumps(measure(name, options)))
            print(part, name, path.read_text(), flush=True)


if __name__ == "__main__":
    main()
