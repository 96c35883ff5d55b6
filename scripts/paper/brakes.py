"""Beyond the paper: the same car with real brakes, at 10 Hz, behind a full-throttle policy."""

import warnings
from dataclasses import dataclass

import gymnasium as gym
import numpy as np

from drcbf_gym import (
    KDRCBF,
    RDRCBF,
    Bounds,
    ISSfCBF,
    ObservedSystem,
    ObserverCBF,
    SafetyFilter,
)
from drcbf_gym.wrappers import DRCBFWrapper, SafetyWarning

from .cruise import GAINS, K, R, margin

SEEDS, TUNING_SEEDS = range(20), range(1000, 1020)
FULL_THROTTLE = np.ones(1, dtype=np.float32)
SETTLED = 200  # steps


def jumping(time, state):
    """Each 3 s, the disturbance goes from helping as much as it may to harming as much."""
    sign = 1 if time % 6 < 3 else -1
    return sign * 0.05 * state[2], -sign * 0.5


STEADY = "steady lead, smooth d"
TUNED_ON = {
    STEADY: {"lead": 20, "disturbance": "case2"},
    "traffic, gusts": {"disturbance": "random"},
    "traffic, worst d": {"disturbance": "worst"},
}
SCENARIOS = TUNED_ON | {"traffic, jumping d": {"disturbance": jumping}}


@dataclass(frozen=True)
class Drive:
    margins: list[np.ndarray]  # of each step of each episode, which a collision cuts short
    guaranteed: float  # the share of steps

    @property
    def violations(self) -> int:
        return sum(bool(each.min() < 0) for each in self.margins)

    @property
    def least_margin(self) -> float:
        return min(each.min() for each in self.margins)

    @property
    def room(self) -> float:
        """The median margin once the car has caught up."""
        late = np.concatenate([each[SETTLED:] for each in self.margins])
        return float(np.median(late)) if len(late) else np.nan


def drive(scenario: dict, seeds: range, **wrapping) -> Drive:
    episodes, guaranteed = [], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SafetyWarning)  # the table reports what they warn of
        env = DRCBFWrapper(gym.make("DRCBF/ACC-v0", **scenario).unwrapped, **wrapping)
        for seed in seeds:
            env.reset(seed=seed)
            margins, done = [], False
            while not done:
                _, _, terminated, truncated, info = env.step(FULL_THROTTLE)
                margins.append(info["margin"])
                guaranteed.append(info["guaranteed"])
                done = terminated or truncated
            episodes.append(np.array(margins))
    return Drive(episodes, float(np.mean(guaranteed)))


def shipped(method: str) -> SafetyFilter:
    return DRCBFWrapper(gym.make("DRCBF/ACC-v0"), method).safety_filter


def beyond() -> dict[str, dict[str, Drive]]:
    # The paper's h is the identity, so d_u gets its bound at the lead's top speed.
    bound = np.array([0.05 * 42, 0.5, 4.2])
    car = shipped("kdrcbf").system.replace(
        disturbance_matrix=lambda x: np.eye(3), disturbances=Bounds(-bound, bound)
    )
    filters = {
        "paper's kDRCBF": {"safety_filter": SafetyFilter(car, KDRCBF(margin, GAINS, K))},
        "paper's rDRCBF": {"safety_filter": SafetyFilter(car, RDRCBF(margin, GAINS, K, R))},
        "HOCBF": {"method": "hocbf"},
        "robust CBF": {"method": "robust"},
        "ISSf CBF": {"method": "issf"},
        "observer CBF": {"method": "observer"},
        "our rDRCBF": {"method": "rdrcbf"},
        "our kDRCBF": {"method": "kdrcbf"},
    }
    return {
        name: {title: drive(each, SEEDS, **wrapping) for title, each in SCENARIOS.items()}
        for name, wrapping in filters.items()
    }


def tuning() -> dict[str, dict[str, Drive]]:
    """The grid that chooses the baselines' settings, on seeds that `beyond` does not use."""
    observed = shipped("observer")
    car, rates, gains = observed.system.plant, observed.system.rates, observed.barriers[0].gains
    filters = {
        f"ISSf, ε = {epsilon}, λ = {fade}": (car, ISSfCBF(margin, gains, epsilon, fade))
        for epsilon in (0.2, 0.1, 0.05, 0.03, 0.02)
        for fade in (0, 0.3)
    } | {
        f"observer, λ = {speed}": (ObservedSystem(car, speed, rates), ObserverCBF(margin, gains))
        for speed in (5, 10, 20, 40, 160)
    }
    return {
        name: {
            title: drive(each, TUNING_SEEDS, safety_filter=SafetyFilter(*parts, observed.dt))
            for title, each in TUNED_ON.items()
        }
        for name, parts in filters.items()
    }
