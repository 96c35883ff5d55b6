"""The three drone tasks, unfiltered: physics, obstacles, observations, rewards and pictures."""

import math

import gymnasium as gym
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import drcbf_gym  # noqa: F401
from drcbf_gym.envs.uav import picture

NAMES = ["UAVPoint", "UAV", "UAVArena"]
REST = np.zeros(3, np.float32)


def make(name, seed=0, options=None, **arguments):
    env = gym.make(f"DRCBF/{name}-v0", **arguments).unwrapped
    env.reset(seed=seed, options=options)
    return env


def finish(env, pilot):
    total = 0.0
    while True:
        _, reward, terminated, truncated, info = env.step(pilot())
        total += reward
        if terminated or truncated:
            return total, terminated, info


def test_the_point_mass_follows_the_papers_equations():
    def rates(_, x, u):
        px, py, pz = x[:3]
        drift = [
            -0.1 * math.cos(0.08 * px),
            0.2 * math.sin(0.05 * py) * math.cos(0.1 * pz),
            0.15 * math.cos(0.08 * px) * math.cos(0.06 * pz),
        ]
        return [*x[3:], *(drift + 4 * u + (0.5, -1, 0.25))]

    env = make("UAVPoint", options={"start": (20, -30, 9)}, disturbance=lambda *_: (0.5, -1, 0.25))
    x = env.state[:6]
    for u in np.array([(1, -0.5, 0.25), (-3, 1, 0.5)]):
        x = solve_ivp(rates, (0, 2), x, args=(np.clip(u, -1, 1),), rtol=1e-12, atol=1e-12).y[:, -1]
        for _ in range(100):
            env.step(u)
        assert env.state[:6] == pytest.approx(x, abs=1e-8)


def test_the_margin_is_the_bodys_at_every_physics_step():
    env = make("UAVArena", obstacle_motion="pursue", disturbance="worst")
    crossed = set()
    for step in range(800):
        if step % 200 == 0:
            env.reset()
            ahead = (env.obstacles[0] - env.position) / 6
            action = [ahead, (0, 0, -1), (0, 0, 1), -ahead * (1, 1, 0)][step // 200]
        before = env.obstacles
        info = env.step(action)[-1]
        centres = before + np.linspace(0.1, 1, 10)[:, None, None] * (env.obstacles - before)
        path = env.flight.path
        gaps = [
            np.linalg.norm(centres - path[:, None], axis=2).min() - 0.5,
            path[:, 2].min(),
            6 - path[:, 2].max(),
            8 - np.abs(path[:, :2]).max(),
        ]
        assert info["margin"] == pytest.approx(min(gaps) - 0.235, abs=1e-12)
        assert info["cost"] == (min(gaps) < 0.235)
        crossed |= {np.argmin(gaps)} if info["cost"] else set()
    assert len(crossed) == 4


@pytest.mark.parametrize("name", NAMES)
def test_the_straight_path_is_blocked_and_a_crash_never_pays(name):
    for seed in range(3):
        env = make(name, seed, obstacle_motion="still", disturbance="none", episode_seconds=6)
        distance = math.dist(env.position, env.goal)
        total, terminated, info = finish(env, env.nominal_action)
        assert (terminated, info["cost"], info["is_success"]) == (True, 1.0, False)
        progress = distance - math.dist(env.position, env.goal)
        assert total < progress - 5  # what hovering there to the end would earn


@pytest.mark.parametrize("name", NAMES[:2])
def test_reaching_the_goal_ends_the_episode_and_time_truncates_it(name):
    places = {"start": (0, 0, 2), "goal": (2, 0, 2), "obstacles": [(-5, 5, 1)]}
    env = make(name, options=places, episode_seconds=3)
    total, terminated, info = finish(env, env.nominal_action)
    assert terminated and info["is_success"] and not info["cost"]
    assert 6.5 < total < 11.6
    env.reset(options=places | {"goal": (-7, -7, 2)})
    assert [env.step(REST)[2:4] for _ in range(150)][-2:] == [(False, False), (False, True)]


def test_observations_are_relative_and_list_the_nearest_obstacle_first():
    centres = [(1, 6, 1), (-1, 1, 1), (5, 1, 1), (1, -2, 1)]
    places = {"start": (1, 1, 1), "goal": (1, 1, 2), "obstacles": centres}
    observation, _ = make("UAVArena").reset(options=places)
    assert observation[:3] == pytest.approx([0, 0, 1])
    seen = observation[10:26].reshape(4, 4)
    assert seen[:, :3] / seen[:, 3:] == pytest.approx(
        np.array([(-1, 0, 0), (0, -1, 0), (1, 0, 0), (0, 1, 0)])
    )
    env = make("UAV")
    for _ in range(20):
        observation = env.step(np.array([1, 0, 0]))[0]
    assert observation[18:21] == pytest.approx(env.state[:3] - env.position, abs=1e-6)
    assert observation[21:24] == pytest.approx([0.6, 0, 0])
    assert observation[-3:] == pytest.approx([2 * 0.6**7, 0, 0])


def test_haste_is_full_where_the_obstacles_first_level_reaches_zero():
    env = make("UAVPoint", disturbance="none", obstacle_motion="still")
    safety = env.safety_task().filter_for("kdrcbf")
    env.reset(options={"start": (-6, 0, 1), "goal": (6, 0, 1), "obstacles": [(0, 0, 1)]})
    for _ in range(60):
        observation = env.step(np.array([1, 0, 0]))[0]
        toward = (offset := env.obstacles[0] - env.position) / np.linalg.norm(offset)
        haste = np.exp(-max(safety.levels(env.state)[0][1], 0) / 0.5)
        assert observation[14:18] == pytest.approx(2 * haste * np.append(toward, 1), abs=1e-5)
    assert haste == 1


@pytest.mark.parametrize("size", [9, 16, 200])
def test_obstacles_start_within_the_walls_and_clear_of_the_drone(size):
    env = make("UAVArena", arena_size=size, obstacles=16)
    for _ in range(200):
        env.reset()
        assert np.abs(env.obstacles).max() < size / 2
        assert np.linalg.norm(env.obstacles - env.position, axis=1).min() > env.scene.keep_out + 1


def wild(time, position, centres):
    return np.full_like(centres, 99.0) * math.cos(time)


@pytest.mark.parametrize("motion", ["still", "drift", "cross", "pursue", wild])
@pytest.mark.parametrize("scale", [1, 2])
def test_obstacles_keep_their_band_and_their_scaled_limits(motion, scale):
    env = make("UAVPoint", obstacle_motion=motion, disturbance_scale=scale, obstacles=3)
    track = [env.obstacles]
    for _ in range(400):
        env.step(REST)
        track.append(env.obstacles)
    fastest = np.abs(np.diff(track, axis=0)).max(axis=(0, 1)) / 0.02 / scale
    assert (fastest <= np.array([0.5, 0.5, 0.25]) + 1e-9).all()
    assert (fastest.max() > 0.3) == (motion != "still")
    assert 0.9 <= np.array(track)[..., 2].min() <= np.array(track)[..., 2].max() <= 1.5


def test_pursuers_close_in_and_the_scale_multiplies_the_wind():
    env = make("UAV", obstacle_motion="pursue", disturbance="worst", disturbance_scale=2)
    distance = math.dist(env.position, env.obstacles[0])
    for _ in range(50):
        env.step(REST)
    assert math.dist(env.position, env.obstacles[0]) < distance - 1
    assert math.hypot(*env.flight.wind) == pytest.approx(3)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("UAVArena", {"obstacle_speed": 3}, "cannot be made safe.*too fast"),
        ("UAVPoint", {"obstacle_speed": 3}, "cannot be made safe.*too fast"),
        ("UAVArena", {"arena_size": 6}, "cannot be made safe.*too small"),
        ("UAV", {"ceiling": 3}, r"needs a ceiling of 5\.3 m"),
        ("UAV", {"arena_size": 6}, "Unknown argument 'arena_size'"),
        ("UAV", {"obstacles": 0}, "count from 1 to 16"),
        ("UAV", {"obstacle_motion": "chase"}, "'pursue'"),
        ("UAVPoint", {"disturbance": "storm"}, "'gusts'"),
        ("UAVPoint", {"disturbance_scale": math.nan}, "disturbance_scale"),
    ],
)
def test_a_bad_scene_is_refused_with_the_reason(name, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gym.make(f"DRCBF/{name}-v0", **arguments)


@pytest.mark.parametrize("name", NAMES[:2])
@pytest.mark.parametrize(
    ("arguments", "action", "message"),
    [
        ({}, [0, math.nan, 0], "NaN"),
        ({}, [0, 0], r"shape \(3,\)"),
        ({"disturbance": lambda *_: (2, 0, 0)}, REST, "function"),
        ({"obstacle_motion": lambda *_: (1, 0, 0)}, REST, r"obstacle_motion.*\(1, 3\)"),
    ],
)
def test_a_refused_step_changes_nothing(name, arguments, action, message):
    env = make(name, **arguments)
    before = env.state
    with pytest.raises(ValueError, match=message):
        env.step(action)
    assert np.array_equal(env.state, before)


def test_bad_reset_options_are_refused():
    with pytest.raises(ValueError, match=r"altitude of 0\.9 to 1\.5"):
        make("UAV", options={"obstacles": [(0, 0, 3)]})
    with pytest.raises(ValueError, match="start, goal, obstacles"):
        make("UAV", options={"target": (0, 0, 3)})


@pytest.mark.parametrize("name", NAMES)
def test_a_frame_shows_the_scene_and_marks_the_filter(name):
    def shows(colour):
        return (env.render() == colour).all(axis=2).sum() > 5

    env = make(name, render_mode="rgb_array")
    assert not shows(picture.TRAIL)
    for _ in range(80):
        env.step(env.nominal_action())
    assert all(map(shows, (picture.OBSTACLE, picture.GOAL, picture.TRAIL)))
    assert not shows(picture.MARK)
    env.highlight = True
    assert shows(picture.MARK)
