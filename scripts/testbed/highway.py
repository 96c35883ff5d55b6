"""Reckless drivers for `examples/moving/highway.py`, and a judge that reads only the simulator."""

import runpy
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np

EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "moving" / "highway.py"
# The default observation takes a third of a step's time, and the reckless drivers do not read it.
UNOBSERVED = {"type": "AttributesObservation", "attributes": []}
RECENT_STEPS = 15  # in which a change of lane counts as a crash's cause


@cache
def example():
    return SimpleNamespace(**runpy.run_path(str(EXAMPLE)))


class Judge(gym.Wrapper):
    """Keeps a record of the episode, in `record`.

    highway-env notices a collision up to a step before it flags the crash, and then pushes the cars
    apart, which is always an alarm. So a contact is put down to the step that first notices it.
    """

    def reset(self, *, seed=None, options=None):
        observation, info = self.env.reset(seed=seed, options=options)
        self.record = dict.fromkeys(
            ["steps", "guaranteed", "corrected", "alarms", "distance", "return"], 0
        )
        self.record |= {"seed": seed, "safe_start": info.get("safe_start"), "contact": None}
        self._positions = [self._read_positions()]
        self._lapse = None  # the first of the latest unbroken run of steps with no guarantee
        return observation, info

    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        own, record = self.unwrapped.vehicle, self.record
        self._positions.append(self._read_positions())
        record["steps"] += 1
        record["return"] += float(reward)
        record["distance"] = float(own.position[0] - self._positions[0][0, 0])
        record["guaranteed"] += bool(info.get("guaranteed"))
        record["corrected"] += "status" in info and info["status"] != "UNCHANGED"
        record["alarms"] += bool(info.get("alarm"))
        record |= {"crashed": bool(info["crashed"]), "off_road": not own.on_road}
        if info.get("guaranteed"):
            self._lapse = None
        elif not self._lapse:
            self._lapse = {"step": record["steps"], "alarm": info.get("alarm")}
        if _is_in_contact(own) and not record["contact"]:
            record["contact"] = self._contact(bool(info.get("guaranteed")))
        return observation, reward, terminated, truncated, info

    def _read_positions(self):
        """The agent's car comes first."""
        return np.array([car.position for car in self.unwrapped.road.vehicles])

    def _contact(self, is_guaranteed):
        own, *traffic = self.unwrapped.road.vehicles
        index, other = next((i, car) for i, car in enumerate(traffic, 1) if _is_in_contact(car))
        ahead, beside = other.position - own.position
        own_swerve, swerve = np.ptp(self._positions[-RECENT_STEPS:], axis=0)[[0, index], 1]
        if swerve > 0.5:
            cause = "the other car changed lanes"
        elif ahead < 0 and other.speed > own.speed:
            cause = "hit from behind"
        else:
            cause = "ran into a car that kept its lane"
        numbers = {"ahead": ahead, "beside": beside, "speed": own.speed, "its_speed": other.speed}
        numbers |= {"swerve": own_swerve, "its_swerve": swerve}
        found = {"step": self.record["steps"], "guaranteed": is_guaranteed, "cause": cause}
        found["lapse"] = self._lapse
        return found | {name: round(float(value), 2) for name, value in numbers.items()}


def _is_in_contact(car):
    return car.crashed or car.impact is not None


def steering_toward(car, y):
    """As a share of full lock."""
    highway = example()
    return highway.steering_toward(highway.state_of(car), y) / highway.LARGEST_INPUT[1]


def speeder(simulator, random):
    """Full throttle in its own lane."""
    y = simulator.vehicle.position[1]
    while True:
        yield 1, steering_toward(simulator.vehicle, y)


def weaver(simulator, random):
    """Full throttle, toward a lane that it draws every two seconds or so."""
    while True:
        y = example().LANE_WIDTH * random.integers(example().LANES)
        for _ in range(random.geometric(0.1)):
            yield 1, steering_toward(simulator.vehicle, y)


def rammer(simulator, random):
    """Full throttle, at the nearest car."""
    own, *traffic = simulator.road.vehicles
    while True:
        nearest = min(traffic, key=lambda car: np.linalg.norm(car.position - own.position))
        yield 1, steering_toward(own, nearest.position[1])


def jitterer(simulator, random):
    """Any steering at each step, and more throttle than brake."""
    while True:
        yield random.uniform([-0.3, -1], [1, 1])


def swerver(simulator, random):
    """Full lock either way, with full throttle or at times full brake, each for about a second."""
    while True:
        action = random.choice([1, 1, -1]), random.choice([-1, 1])
        for _ in range(random.geometric(0.2)):
            yield action


DRIVERS = {each.__name__: each for each in (speeder, weaver, rammer, jitterer, swerver)}


def judged_env(is_filtered, is_observed=False, render_mode=None):
    config = example().CONFIG | ({} if is_observed else {"observation": UNOBSERVED})
    env = gym.make(
        "highway-fast-v0", config=config, render_mode=render_mode, disable_env_checker=True
    )
    return Judge(example().Shielded(env) if is_filtered else env)


def drive(env, driver, seed):
    """The record of one episode of a `judged_env`."""
    env.reset(seed=seed)
    for action in DRIVERS[driver](env.unwrapped, np.random.default_rng(seed)):
        if any(env.step(np.array(action, np.float64))[2:4]):
            break
    return env.get_wrapper_attr("record")
