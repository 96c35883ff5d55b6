"""The car's model, its filters and its training presets."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from drcbf_gym.envs.acc import task
from drcbf_gym.envs.acc.limits import MAX_GAP, CarLimits, drag
from drcbf_gym.envs.action_map import ActionMap
from drcbf_gym.envs.task import SafetyTask, off_policy_preset, ppo_preset
from drcbf_gym.filters import (
    HOCBF,
    KDRCBF,
    RDRCBF,
    Bounds,
    BrakingCurve,
    ISSfCBF,
    ObservedSystem,
    ObserverCBF,
    RobustCBF,
    SafetyFilter,
    System,
)
from drcbf_gym.synthesis import certify, tune
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.barrier.barriers import Barrier
from drcbf_gym.trusted.barrier.gains import Gain
from drcbf_gym.trusted.errors import DesignError
from drcbf_gym.trusted.shield.snapshot import forget_originals

# Proved for the default limits and this step, by a test. Anything else is tuned afresh.
_DEFAULT_STEP = 0.1
_DEFAULT_GAINS = (BrakingCurve(2.9, slope=1.5), 12.0)
_TIME_LIMIT = 120  # seconds: far more than is needed, so that a slow machine gets the same gains
_LEAD_JERK = 10.0  # m/s³, which the observer assumes
_KINDS: dict[str, Callable[..., Barrier]] = {
    "kdrcbf": KDRCBF,
    "rdrcbf": partial(RDRCBF, k=(50.0, 10.0), r=(0.02, 0.8)),
    "hocbf": HOCBF,
    "robust": RobustCBF,
    "issf": partial(ISSfCBF, epsilon=0.03, fade=0.3),
    "observer": ObserverCBF,
}
# The filter does the looking ahead, so a short horizon will do. It keeps the lead's random driving
# out of the advantages.
_PRESETS = {
    "ppo": ppo_preset(307_200, 0.33, 3e-3, -1.0, n_steps=64, gamma=0.9, gae_lambda=1.0),
    "sac": off_policy_preset(48_000, 0.3, 2e-3, gamma=0.92, ent_coef="auto_0.02"),
    "td3": off_policy_preset(48_000, 0.5, 2e-3, gamma=0.92, action_noise=0.2),
}


def car_task(
    limits: CarLimits, dt: float, noise: Bounds | None = None, delay: int = 0
) -> SafetyTask:
    sensing: Any = (noise, delay) if noise or delay else ()
    inputs = Bounds([-limits.max_braking], [limits.max_acceleration])
    slowing = (limits.max_braking + limits.matched_bound + drag(limits.max_speed)) * dt
    fastest = limits.max_speed - (limits.max_acceleration + limits.matched_bound) * dt
    if fastest <= slowing:  # no speed is clear of both limits
        slowing, fastest = -2.0, -1.0
    return SafetyTask(
        filters={method: partial(car_filter, limits, dt, method, *sensing) for method in _KINDS},
        action_map=ActionMap(task.action_space(), inputs, rest=np.zeros(1)),
        presets=_PRESETS,
        saturation=Bounds([-np.inf, 0, -np.inf], [np.inf, limits.max_speed, np.inf]),
        saturation_proof="the car's speed limits, in docs/guarantee.md",
        unsaturated=Bounds([-np.inf, slowing, -np.inf], [np.inf, fastest, np.inf]),
        is_exact=True,
        delay=0,
        highlight="highlight",
    )


def car_system(limits: CarLimits, longest_gap: float = MAX_GAP) -> System:
    bound = np.array([limits.unmatched_share, limits.matched_bound, limits.lead_max_acceleration])
    return System(
        states=("gap", "speed", "lead_speed"),
        drift=lambda x: [x[2] - x[1], -drag(x[1]), 0],
        input_matrix=lambda x: [[0], [1], [0]],
        # In proportion to the lead's speed, or the filter would ask a stopped car to reverse.
        disturbance_matrix=lambda x: [[x[2], 0, 0], [0, 1, 0], [0, 0, 1]],
        inputs=Bounds([-limits.max_braking], [limits.max_acceleration]),
        disturbances=Bounds(-bound, bound),
        domain=Bounds(
            [limits.min_gap, 0, 0], [longest_gap, limits.max_speed, limits.lead_max_speed]
        ),
    )


@lru_cache(maxsize=32)
def car_filter(
    limits: CarLimits, dt: float, method: str, noise: Bounds | None = None, delay: int = 0
) -> SafetyFilter:
    """The methods share their gains, so that they differ only in how they meet the disturbance.

    docs/paper.md says how the baselines' own parameters were chosen.
    """
    is_default = (limits, dt, noise, delay) == (CarLimits(), _DEFAULT_STEP, None, 0)
    gains = _DEFAULT_GAINS if is_default else _tuned(limits, dt, noise, delay)
    barrier = _KINDS[method](lambda x: x[0] - limits.min_gap, gains, name="gap")
    system = observed_car(limits, 4 / dt) if method == "observer" else car_system(limits)
    return forget_originals(SafetyFilter(system, [barrier], dt, noise=noise, delay=delay))


def observed_car(limits: CarLimits, bandwidth: float) -> ObservedSystem:
    """The rates are those of disturbance="case2", since the other disturbances have none."""
    rates = (limits.unmatched_share * 25 / 3.5, limits.matched_bound * 22 / 3, _LEAD_JERK)
    return ObservedSystem(car_system(limits), bandwidth, rates)


def state_from(observation: Any, min_gap: float = CarLimits.min_gap) -> Array:
    """The car's state, as closely as one float32 observation gives it."""
    room, speed, lead_speed, _ = np.asarray(observation, dtype=np.float64)
    return np.array([min_gap + 50 * room / (2 - abs(room)), 20 * speed + 20, 20 * lead_speed + 20])


@lru_cache(maxsize=32)
def _tuned(
    limits: CarLimits, dt: float, noise: Bounds | None = None, delay: int = 0
) -> tuple[Gain, ...]:
    # Gains are judged by the share of the domain that they keep, so look where they matter.
    nearby = car_system(limits, longest_gap=limits.min_gap + 5 * limits.max_speed)
    try:
        (barrier,) = tune(
            nearby,
            [KDRCBF(lambda x: x[0] - limits.min_gap, name="gap")],
            dt,
            time_limit=_TIME_LIMIT,
            noise=noise,
            delay=delay,
        ).barriers
        proof = certify(SafetyFilter(car_system(limits), [barrier], dt, noise=noise, delay=delay))
        if proof.verdict != "proved":
            raise ValueError(str(proof))
    except ValueError as error:
        raise DesignError(
            f"No filter can be proved for this car at dt={dt:g}. Its brakes must outdo the lead's "
            "and the disturbance: raise max_braking, or lower lead_max_acceleration, "
            f"matched_bound, unmatched_share{', sensor_noise' * bool(noise)}"
            f"{', action_delay' * bool(delay)} or dt. {error}"
        ) from error
    assert barrier.gains is not None
    return barrier.gains
