import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scripts.point_goal.agent import Featured
from scripts.point_goal.features import SIZE, centres, features


def lidar(*points):
    """Each point fills its own bin, and each neighbour by how near its bearing comes to that."""
    bearings = np.angle(points)[:, None] * 8 / np.pi
    away = np.abs((bearings - np.arange(16) - 0.5 + 8) % 16 - 8)
    readings = (1 - np.abs(points)[:, None] / 3) * np.clip(1.5 - away, 0, 1)
    return readings.max(axis=0, initial=0)


def observation(goal, hazards=(), vase=9, velocity=0j):
    sensors = [0, 0, 0, velocity.real, velocity.imag, *[0] * 7]
    return np.concatenate([sensors, lidar(goal), lidar(*hazards), lidar(vase)])


@given(st.integers(0, 10**6))
def test_objects_that_stand_apart_are_found_exactly(seed):
    random = np.random.default_rng(seed)
    points = random.uniform(0.2, 2.9, 4) * np.exp(1j * (random.uniform(0, 7) + 1.5 * np.arange(4)))
    assert np.sort_complex(centres(lidar(*points))) == pytest.approx(np.sort_complex(points))


@pytest.mark.parametrize(("ahead", "left"), [(1, 1), (1, -1), (-1, 1), (-1, -1)])
def test_a_reflected_scene_reads_the_same_and_gets_the_reflected_action(ahead, left):
    def scene(ahead, left):
        points = np.array([1.5 + 1j, 0.5 + 0.1j, -0.7 + 0.9j, 0.2 - 1j, 0.3 + 0.2j])
        goal, *hazards, vase, velocity = ahead * points.real + 1j * left * points.imag
        return observation(goal, hazards, vase, velocity)

    class Still(gym.Env):
        def reset(self, **_):
            return scene(ahead, left), {}

        def step(self, action):
            return scene(ahead, left), 0.0, False, False, {"action": action}

    env = Featured(Still())
    assert env.reset()[0] == pytest.approx(features(scene(1, 1))[0], abs=1e-5)
    # Turning left swings the nose to the left, and so the tail to the right.
    assert env.step(np.float32([0.5, 1]))[4]["action"] == pytest.approx([ahead / 20, ahead * left])


def test_the_way_leads_round_the_nearer_side_of_a_hazard():
    goal = 2 + 0.01j
    assert features(observation(goal))[1].tolist() == [1, 1]
    assert features(observation(goal, [0.6 + 0.1j]))[1].tolist() == [1, -1]
    assert features(observation(goal, [0.6 - 0.1j]))[1].tolist() == [1, 1]


@pytest.mark.parametrize("hazards", [[], [-1 + 0.2j], 0.24 * np.exp(1j * np.arange(0.1, 6, 1.2))])
def test_a_goal_out_of_range_or_a_robot_hemmed_in_still_has_features(hazards):
    found, _ = features(observation(3.2, hazards))
    assert found.shape == (SIZE,) and np.abs(found).max() < 4
