"""The drones' escape claim, by a fine-step simulation that starts on the edge of the safe set."""

import gymnasium as gym
import numpy as np
import pytest

from drcbf_gym import Status, certify
from drcbf_gym.envs.uav.design import drone_filter
from drcbf_gym.envs.uav.scene import BAND

SCENES = {
    "point": ("UAVPoint", {}),
    "arena": ("UAVArena", {}),
    "fast and low": ("UAV", {"obstacle_speed": 0.75, "ceiling": 5.9}),
}
DT, SUBSTEPS, RUNS = 0.02, 4, 250


def built(name):
    task, arguments = SCENES[name]
    scene = gym.make(f"DRCBF/{task}-v0", **arguments).unwrapped.scene
    return scene, drone_filter(scene, "kdrcbf")


def mapped(function, x):
    return function.symbolic(x.T).full().T


def clearances(safety, x):
    return np.hstack([mapped(each, x) for each in safety.escape.clearance.values()])


def on_the_edge(scene, safety):
    random, count = np.random.default_rng(0), scene.obstacles
    speed, top = (6, 5) if scene.is_point else (2.1, scene.ceiling)
    x = random.uniform([-8, -8, 0, *[-speed] * 3], [8, 8, top, *[speed] * 3], (8 * RUNS, 6))
    centres = x[:, None, :3] + random.uniform(-7, 7, (len(x), count, 3))
    centres[..., 2] = random.choice([*BAND, BAND[1]], (len(x), count))
    x = np.hstack([x, centres.reshape(len(x), -1)])
    inside = clearances(safety, x).min(axis=1) >= 0
    safe, unsafe = x[inside][:RUNS], x[~inside][:RUNS]
    unsafe[::2] = safe[::2]
    unsafe[::2, 2], unsafe[::2, 6:8] = 1.2, safe[::2, :2]  # on top of an obstacle
    for _ in range(45):
        middle = (safe + unsafe) / 2
        inside = clearances(safety, middle).min(axis=1, keepdims=True) >= 0
        safe, unsafe = np.where(inside, middle, safe), np.where(inside, unsafe, middle)
    return safe


def flown(scene, safety, x, steps, speeding=1.0):
    """Yield the states, under pursuit and the worst push. Actions pass through float32."""
    x, h = x.copy(), DT / SUBSTEPS
    limits = speeding * scene.obstacle_speed * np.array([1, 1, 0.5])
    for _ in range(steps):
        wanted = mapped(safety.escape.action, x)
        assert np.abs(wanted).max() <= scene.acceleration
        u = (wanted / scene.acceleration).astype(np.float32).astype(float) * scene.acceleration
        for _ in range(SUBSTEPS):
            centres = x[:, 6:].reshape(len(x), -1, 3)
            away = np.sign(x[:, None, :3] - centres)
            push = 1.2 * np.column_stack([-away[:, 0, :2], -np.ones(len(x))]) * scene.is_point
            x[:, :3] += h * x[:, 3:6] + h * h / 2 * (u + push)
            x[:, 3:6] += h * (u + push)
            centres = centres + h * limits * away
            centres[..., 2] = np.clip(centres[..., 2], *BAND)
            x[:, 6:] = centres.reshape(len(x), -1)
            yield x


@pytest.mark.parametrize("name", SCENES)
def test_from_the_edge_the_manoeuvre_keeps_the_set_and_every_distance(name):
    scene, safety = built(name)
    start = on_the_edge(scene, safety)
    assert np.median(clearances(safety, start).min(axis=1)) < 1e-9
    for k, x in enumerate(flown(scene, safety, start, 220)):
        if k < 40 or k % 23 == 0:
            assert clearances(safety, x).min() > -1e-12
        offsets = x[:, 6:].reshape(len(x), -1, 3) - x[:, None, :3]
        assert np.linalg.norm(offsets, axis=2).min() >= scene.keep_out
        if not scene.is_point:
            assert np.abs(x[:, :2]).max() <= scene.arena_size / 2 - 0.535 + 1e-12
            assert 0.535 - 1e-12 <= x[:, 2].min() <= x[:, 2].max() <= scene.ceiling - 0.535 + 1e-12
            assert np.abs(x[:, 3:6]).max() <= 2

    # It does not keep the drone: a pilot who asks to fly back to the middle is obeyed.
    if not scene.is_point:
        x[:, 6:8] = x[:, :2]
        homeward = np.column_stack([-np.sign(x[:, :2]), np.zeros(len(x))])
        homeward[:, 2] = np.where(x[:, 2] > scene.hover_altitude + 0.2, -0.1, 0)
        assert set(safety(x, homeward).status) <= {Status.UNCHANGED, Status.CORRECTED}


@pytest.mark.parametrize("name", SCENES)
def test_faster_obstacles_do_break_it(name):
    scene, safety = built(name)
    *_, x = flown(scene, safety, on_the_edge(scene, safety), 5, speeding=1.3)
    assert clearances(safety, x).min() < -1e-3


def test_certify_proves_it_and_lists_what_it_rests_on():
    proof = certify(built("point")[1])  # the command's own tests prove every id
    assert proof.verdict == "proved"
    assert "altitude of 0.9 to 1.5 m" in str(proof)
    assert "proved in writing" in str(proof)
