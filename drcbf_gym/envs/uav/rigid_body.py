"""The quadrotor's body as the filter models it: its state, its equations and its filter."""

import math
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from drcbf_gym.envs.task import SafetyTask, off_policy_preset
from drcbf_gym.envs.uav.airframe import (
    GRAVITY,
    HOVER_THRUST,
    INERTIA,
    LEVER,
    LINEAR_DRAG,
    MASS,
    MOTOR_LAG,
    PHYSICS_DT,
    PITCH_SIGNS,
    QUADRATIC_DRAG,
    ROLL_SIGNS,
    YAW_LEVER,
    YAW_SIGNS,
)
from drcbf_gym.envs.uav.body import BodyState
from drcbf_gym.envs.uav.design import paper_drift
from drcbf_gym.envs.uav.flight import CONTROL_DT
from drcbf_gym.envs.uav.scene import BAND, MOST_ROTOR_WIND, ROTOR_WIND, Scene
from drcbf_gym.envs.uav.vectors import to_world
from drcbf_gym.filters import Bounds, Moving, System
from drcbf_gym.filters.backup_filter import BackupFilter, Tuning
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.shield.snapshot import forget_originals

MOST_TILT = 0.7  # rad, of roll and of pitch
MOST_RATES = (6.0, 6.0, 3.0)  # rad/s, about the body's axes

# In these four the rotors' effects are apart, so a box around them is far tighter than around
# the four thrusts. Each is an acceleration beyond that at hover.
STATES: tuple[str, ...] = ("x", "y", "z", "vx", "vy", "vz", "roll", "pitch", "yaw")
STATES += (
    "roll_rate",
    "pitch_rate",
    "yaw_rate",
    "lift",
    "roll_torque",
    "pitch_torque",
    "yaw_torque",
)
MIXER = HOVER_THRUST * np.array(
    [
        np.ones(4) / MASS,
        LEVER / INERTIA[0] * np.array(ROLL_SIGNS),
        LEVER / INERTIA[1] * np.array(PITCH_SIGNS),
        YAW_LEVER / INERTIA[2] * np.array(YAW_SIGNS),
    ]
)

_FAR = 1e6  # m: the range of an obstacle's centre, where there are no walls
_HALF_STEP = PHYSICS_DT / 2
_SMOOTHING = 0.5  # m/s, which takes the tip off the speed's cone
_GYROSCOPIC = (INERTIA[2] - INERTIA[0]) / INERTIA[0]


# For the states and then the inputs. The weights are midway between those that a search found for
# the narrowest settled tube and for the strongest wind. Any others would be as safe.
_SCALES = (2, 2, 2, 3, 3, 3, 0.7, 0.7, 1, 6, 6, 3, 9.8, 216, 216, 17, 1, 1, 1, 1)
_WEIGHTS = (90, 90, 2500, 180, 180, 27000, 40, 40, 250, 14, 14, 20, 310, 3, 3, 1.5, 1, 1, 1, 1)
# Those for the strongest wind, in which the swaying costs this much lift on average, in m/s².
_STRONG_WEIGHTS = (185, 185, 68, 540, 540, 3600, 300, 300, 30000, 68, 68, 600, 35, 0.25, 0.25, 29)
_LOST_LIFT = 0.17
_STEPS, _BLOCK, _SLICES, _REDUCTION = 48, 128, 4, 0.003
# Of a plan that must also climb above what moves: in the default wind, and in the strongest.
_CLIMBING_STEPS = 64, 96

# A filtered step costs more than an update, so SAC, which needs the fewest steps, is the quickest.
_SAC = {"n_steps": 5, "ent_coef": "auto_0.01", "target_entropy": -6, "gradient_steps": 2}
_PRESETS = {"sac": off_policy_preset(240_000, 0.05, 1.5e-3, **_SAC)}

_NOTES = (
    "The model is the rigid body. What is left of PyBullet's integration error is declared as a "
    "disturbance, whose bound is measured, and the monitor checks it at every step.",
)


def rotor_task(scene: Scene) -> SafetyTask:
    return SafetyTask(
        filters={"backup": partial(body_filter, scene)},
        presets=_PRESETS,
        highlight="highlight",
        tube="tube",
        notes=_NOTES,
        parameters="parameters",
        delay=0,
    )


@lru_cache(maxsize=32)
def body_filter(scene: Scene) -> BackupFilter:
    # Near a corner, clear of the obstacles where they are in the middle of their range.
    far, rest, steps = scene.arena_size / 2 - 1.2, np.zeros(len(_SCALES)), _STEPS
    rest[:3] = far, far, scene.ceiling / 2
    if scene.obstacle_speed:  # midway between their reach and the ceiling
        rest[2] = (scene.safe_altitude + scene.ceiling - scene.body_radius) / 2
        steps = round(np.interp(scene.rotor_wind, (ROTOR_WIND, MOST_ROTOR_WIND), _CLIMBING_STEPS))
    sizes = (*[2.0] * (scene.obstacles + 3), MOST_TILT, MOST_TILT, *MOST_RATES)
    tuning = Tuning(
        steps,
        _BLOCK,
        0,
        (*_SCALES, *sizes),
        _WEIGHTS,
        [rest.tolist()],
        slices=_SLICES,
        is_boxed=True,
        reduction_tolerance=_REDUCTION,
        anchors=[STATES.index("yaw")],  # askew, the wind's box would reach further along each arm
    )
    if scene.rotor_wind > ROTOR_WIND:
        trim = -_LOST_LIFT * (scene.rotor_wind / MOST_ROTOR_WIND) ** 2 * (np.array(STATES) == "vz")
        weights, axes = (*_STRONG_WEIGHTS, 1, 1, 1, 1), (np.sign(MIXER) / 2).tolist()
        tuning = replace(
            tuning, weights=weights, block=2 * _BLOCK, order=2, input_axes=axes, trim=trim.tolist()
        )
    return forget_originals(
        BackupFilter(body_system(scene), constraints(scene), CONTROL_DT, tuning)
    )


def state_of(body: BodyState, thrusts: Array) -> Array:
    """The attitude is a yaw, then a pitch, then a roll."""
    x, y, z, w = body.orientation
    roll = math.atan2(2 * (w * x + y * z), 1 - 2 * (x * x + y * y))
    pitch = math.asin(min(max(2 * (w * y - z * x), -1.0), 1.0))
    yaw = math.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))
    rates = to_world((-x, -y, -z, w), body.angular_velocity)
    rotors = MIXER @ (thrusts / HOVER_THRUST - 1)
    return np.array([*body.position, *body.velocity, roll, pitch, yaw, *rates, *rotors])


def dynamics(x: Any, u: Any) -> list[Any]:
    """The rigid body, with the largest terms of the error of PyBullet's semi-implicit Euler step.

    That step moves each thrust, then each rate, then the pose. So a thrust leads the rate that it
    moves by half a physics step, a rate leads the attitude, and the attitude lags the force.
    """
    velocity, (roll, pitch, yaw), (p, q, r) = x[3:6], x[6:9], x[9:12]
    commands, lead = MIXER @ u, _HALF_STEP / MOTOR_LAG
    lift, *torques = (1 - lead) * x[12:] + lead * commands
    turning = [torques[0] - _GYROSCOPIC * q * r, torques[1] + _GYROSCOPIC * p * r, torques[2]]

    p, q, r = x[9:12] + _HALF_STEP * np.array(torques)
    swing = q * np.sin(roll) + r * np.cos(roll)
    angles = p + swing * np.tan(pitch), q * np.cos(roll) - r * np.sin(roll), swing / np.cos(pitch)

    roll, pitch = x[6:8] - _HALF_STEP * x[9:11]
    forward, left = np.sin(pitch) * np.cos(roll), -np.sin(roll)
    up = (
        np.cos(yaw) * forward - np.sin(yaw) * left,
        np.sin(yaw) * forward + np.cos(yaw) * left,
        np.cos(pitch) * np.cos(roll),
    )
    drag = LINEAR_DRAG + QUADRATIC_DRAG * np.sqrt(sum(velocity**2) + _SMOOTHING**2)
    acceleration = (GRAVITY + lift) * np.array(up) - drag * velocity
    acceleration = acceleration + np.array(paper_drift(x)) - (0, 0, GRAVITY)
    return [*velocity, *acceleration, *angles, *turning, *(commands - x[12:]) / MOTOR_LAG]


def spread(wind: float, x: Any) -> Any:
    """h, for disturbances within ±1: the wind and the rest of that error, in twelve rates."""
    rates = sum((x[9:12] / MOST_RATES) ** 2) + sum((x[13:] / np.abs(MIXER[1:]).sum(axis=1)) ** 2)
    pace = sum((x[3:6] / 10) ** 2) + sum((x[6:8] / MOST_TILT) ** 2) + (x[12] / GRAVITY) ** 2
    rest = [*[0.005 + 0.012 * pace] * 3, *[wind + 0.011 + 0.045 * rates] * 3]
    rest += [*[0.003 + 0.01 * rates] * 3, *[0.1 + 2 * rates] * 2, 0.02]
    return np.eye(len(STATES), len(rest)) * np.array(rest)


def body_system(scene: Scene) -> System:
    half = scene.arena_size / 2
    sizes = np.array([3, 3, 2, MOST_TILT, MOST_TILT, math.pi, 3, 3, 1.5, 5, 50, 50, 5])
    return System(
        STATES,
        dynamics=dynamics,
        disturbance_matrix=partial(spread, scene.rotor_wind),
        inputs=Bounds([-1] * 4, [1] * 4),
        disturbances=Bounds([-1] * 12, [1] * 12),
        domain=Bounds([-half, -half, 0, *-sizes], [half, half, scene.ceiling, *sizes]),
        parameters={"obstacles": obstacles_of(scene)},
    )


def obstacles_of(scene: Scene, noise: Bounds | None = None) -> Bounds:
    """The declaration of their centres, end to end."""
    half, count = min(scene.arena_size / 2, _FAR), scene.obstacles
    centres = Bounds([-half, -half, BAND[0]] * count, [half, half, BAND[1]] * count)
    if not (scene.obstacle_speed or noise):
        return centres
    speeds = np.tile(scene.obstacle_limits, count)
    return Moving(centres, Bounds(-speeds, speeds), noise=noise)


def constraints(scene: Scene) -> dict[str, Any]:
    wall, contact = (
        scene.arena_size / 2 - scene.body_radius,
        scene.obstacle_radius + scene.body_radius,
    )
    found: dict[str, Any] = {
        f"obstacle {i}": partial(clearance, i, contact) for i in range(scene.obstacles)
    }
    ranges = {
        "east and west walls": (0, -wall, wall),
        "north and south walls": (1, -wall, wall),
        "floor and ceiling": (2, scene.body_radius, scene.ceiling - scene.body_radius),
        "roll": (6, -MOST_TILT, MOST_TILT),
        "pitch": (7, -MOST_TILT, MOST_TILT),
        **{STATES[9 + i]: (9 + i, -most, most) for i, most in enumerate(MOST_RATES)},
    }
    return found | {name: partial(_within, *each) for name, each in ranges.items()}


def clearance(index: int, contact: float, x: Any, p: Any) -> Any:
    return np.linalg.norm(x[:3] - p.obstacles[3 * index : 3 * index + 3]) - contact


def _within(index: int, low: float, high: float, x: Any) -> Any:
    return np.minimum(x[index] - low, high - x[index])
