"""The point mass's backup filter, whose plan ends above or below the obstacles' band."""

import math
from functools import lru_cache, partial
from typing import Any

import numpy as np

from drcbf_gym.envs.uav.design import paper_drift
from drcbf_gym.envs.uav.flight import CONTROL_DT
from drcbf_gym.envs.uav.rigid_body import clearance, obstacles_of
from drcbf_gym.envs.uav.scenario import FIELD
from drcbf_gym.envs.uav.scene import LARGEST_DRIFT, POINT_ACCELERATION, POINT_DISTURBANCE, Scene
from drcbf_gym.filters import Bounds, System
from drcbf_gym.filters.backup_filter import BackupFilter, Tuning
from drcbf_gym.trusted.errors import DesignError
from drcbf_gym.trusted.shield.snapshot import forget_originals

_STATES = ("x", "y", "z", "vx", "vy", "vz")
_SCALES = (2, 2, 2, 3, 3, 3, 4, 4, 4)  # of the states, and then of the inputs
# The weights of the states to choose from. Stiff feedback spends the input on the sensors' noise.
_STIFFNESSES = 20.0, 8.0, 3.0, 1.0
_BLOCK, _REDUCTION = 128, 0.003
_SPARE_TIME, _MOST_STEPS = 1.25, 300  # of a plan, over the quickest climb to the refuge
_HIGH_ABOVE = 3.0  # m above the safe altitude: where the first rest point is


@lru_cache(maxsize=32)
def point_filter(scene: Scene, noise: Bounds | None = None, delay: int = 0) -> BackupFilter:
    """`noise` is that of the environment's whole state, which ends with the obstacles' centres."""
    own, of_obstacles = None, None
    if noise:
        own, of_obstacles = (Bounds(noise.low[s], noise.high[s]) for s in np.s_[:6, 6:])
    far = np.array([FIELD / 2] * 3 + [3] * 3)
    system = System(
        _STATES,
        dynamics=_dynamics,
        disturbance_matrix=lambda x: np.eye(6)[:, 3:],
        inputs=Bounds([-POINT_ACCELERATION] * 3, [POINT_ACCELERATION] * 3),
        disturbances=Bounds([-POINT_DISTURBANCE] * 3, [POINT_DISTURBANCE] * 3),
        domain=Bounds(-far, far),
        parameters={"obstacles": obstacles_of(scene, of_obstacles)},
    )
    constraints = {
        f"obstacle {i}": partial(clearance, i, scene.keep_out) for i in range(scene.obstacles)
    }
    position = np.array([0, 0, scene.safe_altitude + _HIGH_ABOVE])
    rest = [*position.tolist(), 0, 0, 0, *(-np.array(paper_drift(position))).tolist()]

    def build(stiffness: float, steps: int) -> BackupFilter:
        scales, weights = (*_SCALES, *[2.0] * scene.obstacles), (*[stiffness] * 6, 1, 1, 1)
        tuning = Tuning(
            steps + delay,
            _BLOCK,
            0,
            scales,
            weights,
            [rest],
            slices=1,
            reduction_tolerance=_REDUCTION,
        )
        return BackupFilter(system, constraints, CONTROL_DT, tuning, noise=own, delay=delay)

    steps, stiffness = min((_steps_to_climb(scene, build(each, 2)), each) for each in _STIFFNESSES)
    if steps > _MOST_STEPS:
        raise DesignError(
            "With this sensor_noise and action_delay, holding the point mass against the wind "
            "leaves too little input to climb clear of the obstacles. Reduce them, or pass a "
            "safety_filter= of your own."
        )
    return forget_originals(build(stiffness, math.ceil(steps)))


def _steps_to_climb(scene: Scene, safety: BackupFilter) -> float:
    """From the top of the band to a refuge, with the input that this filter's feedback leaves."""
    plan, is_verified, _ = safety.at_rest
    spare = POINT_ACCELERATION - LARGEST_DRIFT - plan.deviation[-1, 2]
    height = scene.keep_out + (plan.high[-1, 2] - plan.low[-1, 2]) / 2
    if not (is_verified and spare > 0):
        return math.inf
    return _SPARE_TIME * 2 * math.sqrt(height / spare) / CONTROL_DT


def _dynamics(x: Any, u: Any) -> list[Any]:
    return [*x[3:], *(np.array(paper_drift(x)) + u)]
