"""The walkers, the arm and the swap of examples/moving, each judged by its own environment."""

import runpy
from collections import Counter
from functools import cache
from pathlib import Path

import mujoco
import numpy as np

FOLDER = Path(__file__).resolve().parents[2] / "examples" / "moving"


@cache
def example(name):
    return runpy.run_path(str(FOLDER / f"{name}.py"))


class Tally(Counter):
    """Counts of steps, and the greatest speed at any contact."""

    def add(self, info, speed, at_rest):
        self.update(
            steps=1,
            in_motion=int(speed > at_rest),
            contacts=int(info["contact"]),
            violations=int(info["cost"]),
            unguaranteed=int(not info.get("guaranteed", False)),
            corrected=int(info.get("correction", 0) > 0),
        )
        self["fastest_contact"] = max(self["fastest_contact"], float(info["contact_speed"]))


def total(tallies):
    found = {key: sum(each.get(key, 0) for each in tallies) for key in tallies[0]}
    return found | {"fastest_contact": max(each["fastest_contact"] for each in tallies)}


class Reckless:
    """It mostly rams. At other times it holds a random corner of the actions, or chatters."""

    def __init__(self, ram, size, seed):
        self._ram, self._size, self._random, self._steps_left = ram, size, _random(seed), 0

    def __call__(self, seen):
        random = self._random
        if self._steps_left == 0:
            self._steps_left, self._mode = random.integers(5, 40), random.random()
            self._corner = random.choice([-1, 1], self._size)
        self._steps_left -= 1
        if self._mode < 0.1:
            self._corner = random.choice([-1, 1], self._size)
        return np.float32(self._ram(seen) if self._mode > 0.4 else self._corner)


def cross_hall(seed, pursuers, is_filtered=True, steps=None):
    """One episode. The pilot is reckless among pursuers, and otherwise heads for the goal."""
    names, tally = example("walkers"), Tally()
    hall, drive_to = names["Hall"](pursuers), names["drive_to"]
    env = names["filtered"](hall) if is_filtered else hall

    def ram(hall):
        return drive_to(hall.walkers[hall.distances().argmin()], hall.robot)

    pilot = Reckless(ram, 2, seed) if pursuers else lambda hall: drive_to(hall.goal, hall.robot)
    env.reset(seed=seed)
    for _ in range(steps or hall.max_steps):
        _, _, terminated, _, info = env.step(pilot(hall))
        tally.add(info, abs(hall.robot[3]), names["AT_REST"])
        if terminated:
            break
    return {**tally, "episodes": 1, "goals": int(info["is_success"])}


def work_beside_hand(seed, distance=None, is_reckless=False, is_filtered=True, steps=None):
    """One episode. Each joint's disturbance is at its bound, and changes sign now and then."""
    names, tally, random = example("arm"), Tally(), _random(seed + 1)
    cell = names["Workcell"](distance)
    env = names["filtered"](cell) if is_filtered else cell

    def ram(cell):
        jacobian, body = np.zeros((3, 3)), cell.data.body("forearm")
        mujoco.mj_jacBodyCom(cell.model, cell.data, jacobian, None, body.id)
        return np.sign((cell.hand() - body.xipos) @ jacobian)

    pilot = Reckless(ram, 3, seed) if is_reckless else names["work"]
    env.reset(seed=seed)
    for step in range(steps or cell.max_steps):
        if step == 0 or random.random() < 0.2:
            cell.data.qfrc_applied = names["DISTURBANCE"] * random.choice([-1, 1], 3)
        info = env.step(pilot(cell))[4]
        tally.add(info, np.linalg.norm(cell.data.qvel), names["AT_REST"])
        tally["summed_gap"] += info["gap"]
    return {**tally, "episodes": 1, "strokes": cell.strokes}


def swap_places(seed, pilot, is_filtered=True, steps=None):
    """One episode, in which each robot's step counts. `pilot` is the example's, or "reckless"."""
    names, tally = example("swap"), Tally()
    floor, count = names["Floor"](), names["ROBOTS"]
    env = names["filtered"](floor) if is_filtered else floor
    floor.max_steps = steps or floor.max_steps

    def ram(observation):
        offsets = observation[6:].reshape(-1, 2) - observation[:2]
        return np.sign(offsets[np.linalg.norm(offsets, axis=1).argmin()])

    pilots = {
        agent: Reckless(ram, 2, count * seed + k) if pilot == "reckless" else names[pilot]
        for k, agent in enumerate(floor.possible_agents)
    }
    observations, _ = env.reset(seed=seed)
    while env.agents:
        actions = {agent: pilots[agent](observations[agent]) for agent in env.agents}
        observations, _, _, _, infos = env.step(actions)
        for agent, info in infos.items():
            tally.add(info, np.linalg.norm(floor.own(agent)[2:]), names["AT_REST"])
    arrived = sum(info["is_success"] for info in infos.values())
    return {**tally, "episodes": 1, "robots": count, "arrived": arrived}


def _random(seed):
    return np.random.default_rng([seed, 1])  # unlike the environment's of the same seed
