"""The backup filters among obstacles that move."""

import gymnasium as gym
import numpy as np
import pytest

from drcbf_gym import Bounds, DesignError, certify
from drcbf_gym.envs.uav.point_backup import point_filter
from drcbf_gym.wrappers import DRCBFVectorWrapper, DRCBFWrapper, SafetyWarning

POINT, ROTORS = "DRCBF/UAVPoint-v0", "DRCBF/Quadrotor-v0"
PURSUED = {"obstacle_motion": "pursue", "disturbance": "worst"}
IMPERFECT = {"sensor_noise": (0.02, 0.05), "action_delay": 2}
DRONES = {"rotors": (ROTORS, {}), "point": (POINT, {}), "imperfect point": (POINT, IMPERFECT)}


def fly(env, steps, **options):
    env.reset(seed=0, options=options)
    infos = []
    for _ in range(steps):
        *_, terminated, truncated, info = env.step(env.unwrapped.nominal_action())
        infos.append(info)
        if terminated or truncated:
            break
    return infos


@pytest.mark.parametrize("name", DRONES)
def test_a_drone_that_heads_for_a_pursuer_climbs_out_of_its_way(name):
    env_id, arguments = DRONES[name]
    plain = gym.make(env_id, obstacles=1, **PURSUED, **arguments)
    scene = {"start": (-1.5, 0, 1.8), "obstacles": [(1.5, 0, 1.5)], "goal": (4, 0, 1.2)}
    assert fly(plain, 250, **scene)[-1]["cost"]
    env = DRCBFWrapper(plain, "backup")
    infos = fly(env, 250, **scene)
    assert all(each["guaranteed"] and not each["cost"] for each in infos)
    assert min(each["margin"] for each in infos) < 0.3 and env.unwrapped.position[0] > 1
    assert certify(env.safety_filter).machine_checked


def test_the_rotors_obstacles_stand_still_unless_they_are_asked_to_move():
    for arguments, distance in (({}, 0), ({"obstacle_motion": "cross"}, 0.1)):
        env = gym.make(ROTORS, **arguments).unwrapped
        env.reset(seed=0)
        before = env.obstacles
        for _ in range(10):
            env.step(np.zeros(4, np.float32))
        assert np.linalg.norm(env.obstacles - before, axis=1) == pytest.approx([distance] * 3)
        assert ("obstacle_motion" in env.safety_task().channels) == bool(arguments)


def test_obstacles_that_are_faster_than_declared_are_an_alarm():
    env = gym.make(
        "DRCBF/SafeQuadrotor-v0",
        obstacle_motion="pursue",
        disturbance="none",
        disturbance_scale=1.2,
    )
    with pytest.warns(SafetyWarning, match=r"the parameter obstacles\[\d\] went from"):
        assert not fly(env, 1)[0]["guaranteed"]


def test_a_ceiling_that_leaves_no_refuge_is_refused():
    gym.make(ROTORS, ceiling=3)
    with pytest.raises(ValueError, match=r"needs a ceiling of 3\.3 m"):
        gym.make(ROTORS, ceiling=3, obstacle_motion="pursue")


@pytest.mark.parametrize("mode", ["sync", "vector_entry_point"])
def test_a_batch_of_imperfect_point_masses_gets_the_backup_by_default(mode):
    envs = DRCBFVectorWrapper(gym.make_vec(POINT, 2, mode, **IMPERFECT))
    envs.reset(seed=0)
    assert all(envs.step(np.ones((2, 3), np.float32))[4]["guaranteed"].all() for _ in range(10))


def test_a_filter_must_allow_for_the_noise_in_the_obstacles_too():
    env = gym.make(POINT, sensor_noise=(0.02, 0.05))
    sizes = np.array([0.02] * 3 + [0.05] * 3 + [0.01] * 3)
    with pytest.warns(SafetyWarning, match="more noise than the filter allows for"):
        DRCBFWrapper(env, safety_filter=point_filter(env.unwrapped.scene, Bounds(-sizes, sizes)))


def test_noise_that_leaves_no_input_to_climb_is_refused():
    with pytest.raises(DesignError, match="too little input to climb"):
        gym.make("DRCBF/SafeUAVPoint-v0", sensor_noise=(0.3, 0.3))
