"""Fly reckless pilots against pursuers in the worst wind, with the filter and without.

    python scripts/fly_million.py [--steps 1000000] [--episodes 100] [--seed 0]

The steps are shared evenly among the three drone ids and the pilots. Each pair also flies a
twentieth as many steps unfiltered. The exit status is 1 unless every filtered step was guaranteed
and free of violations, and every unfiltered pilot crashed. Then come the plain goal-seeking pilot's
record behind the filter, and the speed on one core.
"""

import argparse
import itertools
import math
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from drcbf_gym import Status
from drcbf_gym.envs.uav.body import Client
from drcbf_gym.envs.uav.flight import SUBSTEPS, TUBE
from drcbf_gym.envs.uav.scene import MOTIONS
from drcbf_gym.wrappers import make_env

IDS = ("DRCBF/UAVPoint-v0", "DRCBF/UAV-v0", "DRCBF/UAVArena-v0")

# From the unwrapped environment, just reset, to the actions of one episode.
Pilot = Callable[[Any, np.random.Generator], Iterator[np.ndarray]]


def toward(drone: Any, target: np.ndarray) -> np.ndarray:
    """Full input on every axis, to fly at the target as fast as may be."""
    offset = target - drone.position
    return np.sign(4 * offset / max(np.linalg.norm(offset), 1e-9) - drone.state[3:6])


def nearest_obstacle(drone: Any) -> np.ndarray:
    return min(drone.obstacles, key=lambda centre, at=drone.position: math.dist(centre, at))


def bang_bang(drone: Any, random: np.random.Generator) -> Iterator[np.ndarray]:
    """Square waves with a period of 2 to 400 steps, and a lunge at an obstacle now and then."""
    while True:
        half_periods = np.exp(random.uniform(0, math.log(200), 3)).round()
        signs = random.choice([-1.0, 1.0], 3)
        for step in range(random.integers(50, 300)):
            yield signs * (-1) ** (step // half_periods)
        for _ in range(random.integers(0, 200)):
            yield toward(drone, nearest_obstacle(drone))


def obstacle_seeking(drone: Any, random: np.random.Generator) -> Iterator[np.ndarray]:
    """Ram the nearest obstacle, from a little to one side."""
    aim = random.uniform(-0.3, 0.3, 3)
    while True:
        yield toward(drone, nearest_obstacle(drone) + aim)


def cornering(drone: Any, random: np.random.Generator) -> Iterator[np.ndarray]:
    """Wait low in a corner while the pursuers close in, and then ram them."""
    corner = np.array([*random.choice([-8.0, 8.0], 2), 0.0])
    for _ in range(random.integers(600, 900)):
        yield toward(drone, corner)
    yield from obstacle_seeking(drone, random)


PILOTS: tuple[Pilot, ...] = (bang_bang, obstacle_seeking, cornering)


@dataclass
class Tally:
    steps: int = 0
    episodes: int = 0
    violations: int = 0
    not_guaranteed: int = 0
    escapes: int = 0
    margin: float = math.inf
    distance: float = 0.0  # from the body to its reference


def fly(env_id: str, pilot: Pilot, method: str, steps: int, seed: int, **arguments: Any) -> Tally:
    tally, random = Tally(), np.random.default_rng(seed)
    arguments = {"obstacle_motion": "pursue", "disturbance": "worst"} | arguments
    with make_env(env_id, method, **arguments) as env:
        drone: Any = env.unwrapped
        while tally.steps < steps:
            env.reset(seed=int(random.integers(2**31)))
            tally.episodes += 1
            for action in itertools.islice(pilot(drone, random), steps - tally.steps):
                _, _, terminated, truncated, info = env.step(action.astype(np.float32))
                tally.steps += 1
                tally.violations += info["cost"] > 0
                tally.not_guaranteed += not info.get("guaranteed")
                tally.escapes += info.get("status") is Status.ESCAPE
                tally.margin = min(tally.margin, info["margin"])
                if not drone.scene.is_point:
                    tally.distance = max(tally.distance, drone.flight.distance)
                if terminated or truncated:
                    break
    return tally


def pilot_record(env_id: str, motion: str, episodes: int) -> tuple[float, float]:
    """The plain pilot's share of goals reached, and of steps on which the escape flew."""
    goals = escapes = steps = 0
    with make_env(env_id, obstacle_motion=motion) as env:
        drone: Any = env.unwrapped
        for seed in range(episodes):
            env.reset(seed=seed)
            terminated = truncated = False
            while not (terminated or truncated):
                _, _, terminated, truncated, info = env.step(drone.nominal_action())
                steps, escapes = steps + 1, escapes + (info["status"] is Status.ESCAPE)
            goals += info["is_success"]
    return goals / episodes, escapes / steps


def step_rates(env_id: str, steps: int = 1000, rounds: int = 7) -> tuple[float, float, float]:
    """Control steps a second of processor time: wrapped, unwrapped, and `stepSimulation` alone."""
    client, actions = Client(), np.random.default_rng(0).uniform(-1, 1, (steps, 3)).astype("f")

    def run(env: Any) -> None:
        env.reset(seed=0)
        for action in actions:
            if any(env.step(action)[2:4]):
                env.reset()

    def run_bare() -> None:
        for _ in range(steps * SUBSTEPS):
            client.api.stepSimulation(client.id)

    def seconds(job: Callable[[], None]) -> float:
        began = time.process_time()
        job()
        return time.process_time() - began

    with make_env(env_id) as wrapped, make_env(env_id, "none") as plain:
        jobs = (lambda: run(wrapped), lambda: run(plain), run_bare)
        times = np.median([[seconds(job) for job in jobs] for _ in range(rounds)], axis=0)
    client.close()
    return tuple(steps / times)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=1_000_000, help="filtered steps in all")
    parser.add_argument("--episodes", type=int, default=100, help="for each plain pilot's record")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if arguments.steps < 1 or min(arguments.seed, arguments.episodes) < 0:
        parser.error("--steps must be positive, and --seed and --episodes must not be negative")
    share = math.ceil(arguments.steps / (len(IDS) * len(PILOTS)))

    print("| Id | Pilot | Steps | Violations | Not guaranteed | Escaping | Least margin |", end="")
    print(" Unfiltered episodes that crash |\n|" + " --- |" * 8)
    passed, distance = True, 0.0
    for env_id, pilot in itertools.product(IDS, PILOTS):
        safe = fly(env_id, pilot, "kdrcbf", share, arguments.seed)
        bare = fly(env_id, pilot, "none", max(share // 20, 1000), arguments.seed)
        passed &= not (safe.violations or safe.not_guaranteed) and bare.violations > 0
        distance = max(distance, safe.distance)
        print(
            f"| {env_id} | {pilot.__name__.replace('_', '-')} | {safe.steps:,} | "
            f"{safe.violations} | {safe.not_guaranteed} | {safe.escapes / safe.steps:.1%} | "
            f"{safe.margin:.2f} m | {bare.violations} of {bare.episodes} |",
            flush=True,
        )
    print(f"\nThe body was at most {distance:.3f} m from its reference. The tube is {TUBE:.2f} m.")
    if arguments.episodes:
        print(f"\n| Goals reached; steps escaping | {' | '.join(MOTIONS)} |\n|" + " --- |" * 5)
        for env_id in IDS:
            records = [pilot_record(env_id, motion, arguments.episodes) for motion in MOTIONS]
            cells = " | ".join(f"{goals:.0%}; {escapes:.1%}" for goals, escapes in records)
            print(f"| {env_id} | {cells} |", flush=True)
    print()
    for env_id in IDS[1:]:
        wrapped, plain, bare_rate = step_rates(env_id)
        print(
            f"{env_id}: {wrapped:,.0f} wrapped steps a second, {plain:,.0f} unwrapped, and "
            f"{bare_rate:,.0f} of bare PyBullet: a ratio of {wrapped / bare_rate:.2f}."
        )
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
