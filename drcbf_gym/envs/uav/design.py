"""The drones' models, their filters, and the escape: brake, and climb above the obstacles' band.

The state is a position, a velocity and each obstacle's centre. docs/guarantee.md proves the escape.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from drcbf_gym.envs.action_map import ActionMap
from drcbf_gym.envs.task import SafetyTask, off_policy_preset, ppo_preset
from drcbf_gym.envs.uav import task
from drcbf_gym.envs.uav.flight import CONTROL_DT, TUBE, TUBE_SPEED
from drcbf_gym.envs.uav.scenario import FIELD
from drcbf_gym.envs.uav.scene import (
    APPROACH,
    BAND,
    CLIMB_SPEED,
    EASING,
    LARGEST_DRIFT,
    POINT_DISTURBANCE,
    Scene,
)
from drcbf_gym.envs.uav.wind import WIND_BOUND
from drcbf_gym.filters import (
    HOCBF,
    KDRCBF,
    RDRCBF,
    Bounds,
    BrakingCurve,
    Escape,
    SafetyFilter,
    System,
)
from drcbf_gym.trusted.barrier.barriers import Barrier, RoundKDRCBF
from drcbf_gym.trusted.errors import DesignError
from drcbf_gym.trusted.shield.snapshot import forget_originals

_LAST_GAIN = 8.0
_SIDE_GAINS = (BrakingCurve(2.4, slope=3.0), _LAST_GAIN)
_SPEED_GAIN = 20.0
METHODS = ("kdrcbf", "rdrcbf", "hocbf")

# At 50 Hz, noise averages out before it moves the drone, and a reward comes many steps late.
_PRESETS = {
    "ppo": ppo_preset(307_200, 0.1, 1e-3, -0.3, n_steps=128, gae_lambda=0.97),
    "sac": off_policy_preset(160_000, 0.1, 1.5e-3, n_steps=10, ent_coef="auto_0.01"),
    "td3": off_policy_preset(160_000, 0.05, 1.5e-3, n_steps=10, action_noise=0.5),
}
_ARENA_PRESETS = _PRESETS | {"ppo": _PRESETS["ppo"] | {"steps": 716_800, "penalty": 0.04}}

_POINT_NOTES = ("Nothing rests on a measurement: the point mass follows the model exactly.",)
_QUADROTOR_NOTES = (
    "The proof is for the virtual reference, which starts at rest, and not for the PyBullet body.",
    f"Measured, not proved: in a wind of up to {WIND_BOUND:g} m/s², the body stays within a tube "
    f"of {TUBE:.2f} m about the reference (scripts/tube_search.py). Each barrier is that much "
    "wider.",
    "The tube is monitored at every physics step. Once it fails, no step is guaranteed until the "
    "next reset.",
)


def drone_task(scene: Scene) -> SafetyTask:
    return SafetyTask(
        filters={method: partial(drone_filter, scene, method) for method in METHODS},
        action_map=ActionMap(task.action_space(), _inputs(scene)),
        presets=_PRESETS if scene.arena_size == math.inf else _ARENA_PRESETS,
        is_exact=True,
        delay=0,
        alarm=None if scene.is_point else "alarm",
        highlight="highlight",
        notes=_POINT_NOTES if scene.is_point else _QUADROTOR_NOTES,
    )


def refuse_noise_and_delay() -> SafetyFilter:
    raise DesignError(
        "The point mass's barriers cannot follow sensor_noise or action_delay: the written proof "
        "of their escape manoeuvre needs an exact state and an action that is applied at once. Use "
        'method="backup", or leave both arguments out.'
    )


def drone_system(scene: Scene) -> System:
    """The point mass, or the quadrotor's lead point z. The obstacles' velocities disturb it."""
    centres = [f"obstacle_{i}_{axis}" for i in range(scene.obstacles) for axis in "xyz"]
    identity = np.eye(6 + len(centres))
    bound = np.tile(scene.obstacle_limits, scene.obstacles)
    if scene.is_point:
        bound = np.concatenate([np.full(3, POINT_DISTURBANCE), bound])

    def drift(x: Any) -> list[Any]:
        return [*x[3:6], *(paper_drift(x) if scene.is_point else (0, 0, 0)), *[0] * len(centres)]

    return System(
        states=("x", "y", "z", "vx", "vy", "vz", *centres),
        drift=drift,
        input_matrix=lambda x: identity[:, 3:6],
        disturbance_matrix=lambda x: identity[:, -len(bound) :],
        inputs=_inputs(scene),
        disturbances=Bounds(-bound, bound),
        domain=_domain(scene),
    )


@lru_cache(maxsize=32)
def drone_filter(scene: Scene, method: str) -> SafetyFilter:
    """The baselines share the gains, and have no escape."""
    kinds: dict[str, Callable[..., Barrier]] = {
        "kdrcbf": partial(RoundKDRCBF, speed=scene.closing_speed),
        "rdrcbf": partial(RDRCBF, k=(1.0, 1.0), r=(0.5, 1.0)),
        "hocbf": HOCBF,
    }
    barriers = [
        kinds[method](partial(_distance, scene, i), (APPROACH, _LAST_GAIN), name=f"obstacle {i}")
        for i in range(scene.obstacles)
    ]
    # No disturbance reaches the other barriers, so the rDRCBF would have nothing to reject.
    plain = KDRCBF if method == "kdrcbf" else HOCBF
    barriers += [
        plain(partial(_gap, axis, sign, limit), _SIDE_GAINS, name=name)
        for name, axis, sign, limit in scene.sides
    ]
    if not scene.is_point:
        barriers += [
            plain(partial(spare_speed, axis, sign), _SPEED_GAIN, name=name)
            for name, axis, sign in SPEED_LIMITS
        ]
    escape = brake_and_climb(scene) if method == "kdrcbf" else None
    return forget_originals(SafetyFilter(drone_system(scene), barriers, CONTROL_DT, escape=escape))


def paper_drift(x: Any) -> tuple[Any, Any, Any]:
    return (
        -0.1 * np.cos(0.08 * x[0]),
        0.2 * np.sin(0.05 * x[1]) * np.cos(0.1 * x[2]),
        0.15 * np.cos(0.08 * x[0]) * np.cos(0.06 * x[2]),
    )


def _distance(scene: Scene, index: int, x: Any) -> Any:
    return np.linalg.norm(x[:3] - x[6 + 3 * index : 9 + 3 * index]) - scene.keep_out


def _gap(axis: int, sign: int, limit: float, x: Any) -> Any:
    return limit - sign * x[axis]


def _inputs(scene: Scene) -> Bounds:
    return Bounds([-scene.acceleration] * 3, [scene.acceleration] * 3)


def _domain(scene: Scene) -> Bounds:
    """Every state that a filtered episode can reach."""
    seconds = scene.episode_seconds + CONTROL_DT
    speed = TUBE_SPEED
    if scene.is_point:
        speed = (scene.acceleration + POINT_DISTURBANCE + LARGEST_DRIFT) * seconds
    far, roam = (
        math.ceil(FIELD / 2 + pace * seconds)
        if scene.arena_size == math.inf
        else scene.arena_size / 2
        for pace in (speed, scene.obstacle_speed)
    )
    bottom, top = (-far, far) if scene.is_point else (0, scene.ceiling)
    return Bounds(
        [-far, -far, bottom, *[-speed] * 3, *[-roam, -roam, BAND[0]] * scene.obstacles],
        [far, far, top, *[speed] * 3, *[roam, roam, BAND[1]] * scene.obstacles],
    )


SPEED_LIMITS = [
    (f"{name} speed {word}", axis, sign)
    for axis, name in enumerate("xyz")
    for word, sign in (("forward", 1), ("back", -1))
]


def brake_and_climb(scene: Scene) -> Escape:
    clearances = {
        f"obstacle {i}": partial(_from_obstacle, scene, i) for i in range(scene.obstacles)
    }
    for name, axis, sign, limit in scene.sides:
        clearances[name] = partial(_from_side, scene, axis, sign, limit)
    if not scene.is_point:
        for name, axis, sign in SPEED_LIMITS:
            clearances[name] = partial(spare_speed, axis, sign)
    band = f"every obstacle's centre stays at an altitude of {BAND[0]:g} to {BAND[1]:g} m"
    return Escape(
        action=partial(_action, scene),
        clearance=clearances,
        assumptions={band: _within_band},
        proof="the drones' escape, in docs/guarantee.md",
    )


def spare_speed(axis: int, sign: int, x: Any) -> Any:
    return TUBE_SPEED - sign * x[3 + axis]


def _action(scene: Scene, x: Any) -> Any:
    most = scene.acceleration
    climb: Any = CLIMB_SPEED + most * EASING  # so that the input is full up to CLIMB_SPEED
    if not scene.is_point:
        climb = np.where(_lowest(scene, x) < scene.hover_altitude, climb, 0.0)
    return [np.clip(change / EASING, -most, most) for change in (-x[3], -x[4], climb - x[5])]


def _stopping_distance(scene: Scene, speed: Any) -> Any:
    speed = np.maximum(speed, 0)
    return speed**2 / (2 * scene.braking) + EASING * speed


def _lowest(scene: Scene, x: Any) -> Any:
    return x[2] - _stopping_distance(scene, -x[5])


def _from_side(scene: Scene, axis: int, sign: int, limit: float, x: Any) -> Any:
    return limit - sign * x[axis] - _stopping_distance(scene, sign * x[3 + axis])


def _from_obstacle(scene: Scene, index: int, x: Any) -> Any:
    """Between two boxes: where the drone and the obstacle can be before the climb is over."""
    lost = np.maximum(CLIMB_SPEED - x[5], 0) ** 2 / (2 * scene.braking)
    seconds = np.maximum(scene.safe_altitude - x[2] + lost, 0) / CLIMB_SPEED
    creep = scene.acceleration * EASING  # the speed below which the brake eases off
    gaps = [_lowest(scene, x) - BAND[1]]
    for axis in (0, 1):
        ahead, speed = x[6 + 3 * index + axis] - x[axis], x[3 + axis]
        forward, back = (
            sign * ahead - np.maximum(sign * speed - creep, 0) ** 2 / (2 * scene.braking)
            for sign in (1, -1)
        )
        gaps.append(np.maximum(forward, back) - (scene.obstacle_speed + creep) * seconds)
    return np.sqrt(sum(np.maximum(gap, 0) ** 2 for gap in gaps)) - scene.keep_out


def _within_band(x: Any) -> Any:
    return np.min(np.minimum(x[8::3] - BAND[0], BAND[1] - x[8::3]))
