"""The quadrotor that is flown by its rotors: its model against PyBullet, and its filter."""

import casadi as ca
import gymnasium as gym
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from drcbf_gym import certify
from drcbf_gym.envs.uav import airframe, picture, rigid_body
from drcbf_gym.envs.uav.body import Body, BodyState
from drcbf_gym.evaluation import evaluate
from drcbf_gym.trusted.model.system import Equations

PLAIN, SAFE = "DRCBF/Quadrotor-v0", "DRCBF/SafeQuadrotor-v0"


def residuals(count):
    """For single physics steps: the model's error in each rate, and the bound declared for it."""
    system = rigid_body.body_system(gym.make(PLAIN, wind=0).unwrapped.scene)
    equations, wind = Equations(system), ca.SX.sym("wind", 3)
    pushed = equations.rate + ca.vertcat(ca.SX(3, 1), wind, ca.SX(equations.x.numel() - 6, 1))
    model = ca.simpleRK(
        ca.Function("f", [equations.x, ca.vertcat(equations.u, wind)], [pushed]), 4, 4
    )
    body, random, hover, h = (
        Body(),
        np.random.default_rng(0),
        airframe.HOVER_THRUST,
        airframe.PHYSICS_DT,
    )

    def edge(size):
        signs = random.choice([-1, 1], size)
        return np.where(random.random(size) < 0.6, signs, random.uniform(-1, 1, size))

    for _ in range(count):
        vigour = random.choice([1, 1, 0.3, 0.05], 4)
        turn = Rotation.from_euler("xyz", edge(3) * [*[vigour[0] * rigid_body.MOST_TILT] * 2, 3])
        spin = turn.apply(vigour[1] * edge(3) * rigid_body.MOST_RATES)
        start = BodyState(*map(tuple, (5 * edge(3), turn.as_quat(), 8 * vigour[2] * edge(3), spin)))
        thrusts, u, gust = hover * (1 + vigour[3] * edge(4)), edge(4), 0.5 * edge(3)
        x = rigid_body.state_of(start, thrusts)

        def drive(_, *state, given=(thrusts, tuple(hover * (1 + u)), tuple(gust))):
            return airframe.wrench(*given, state[:3], state[3:7], state[7:10])

        after = rigid_body.state_of(body.advance(start, drive, 1), thrusts)
        expected = model(np.pad(x, (0, equations.x.numel() - 16)), [*u, *gust], h).full()[:16, 0]
        yield np.abs(after - expected) / h, rigid_body.spread(0, x).sum(axis=1)


def test_pybullets_integration_error_is_within_the_declared_disturbance():
    errors, bounds = map(np.array, zip(*residuals(3000), strict=True))
    shares = (errors[:, :12] / bounds[:, :12]).max(axis=0)
    assert shares.min() > 0.3 and shares.max() < 0.9
    assert errors[:, 12:].max() < 1e-4  # the rotors are exact, and this is Runge-Kutta's


def test_an_action_of_zero_hovers_and_each_rotor_turns_the_body_its_own_way():
    env = gym.make(PLAIN, disturbance="none").unwrapped
    for action, signs in ((0, [0, 0, 0]), ([1, 0, 0, 0], [1, -1, -1]), ([0, 0, 1, 0], [-1, 1, -1])):
        env.reset(seed=0)
        for _ in range(5):
            env.step(np.broadcast_to(np.float32(action) / 4, 4))
        assert np.sign(env.state[9:12].round(9)).tolist() == signs
        assert action != 0 or np.abs(env.state[3:6]).max() < 0.02


def test_the_plain_pilot_reaches_the_goal_behind_the_filter_and_crashes_without_it():
    endings = {}
    for env_id in (PLAIN, SAFE):
        env = gym.make(env_id, disturbance="worst")
        env.reset(
            options={"start": (-2, 0, 1.5), "goal": (2, 0, 1.5), "obstacles": [(0, 0.4, 1.2)] * 3}
        )
        done = False
        while not done:
            *_, terminated, truncated, info = env.step(env.unwrapped.nominal_action())
            done = terminated or truncated
            assert info.get("guaranteed", True)
        endings[env_id] = info["is_success"], info["cost"]
    assert endings == {PLAIN: (False, 1), SAFE: (True, 0)}
    proof = certify(env.safety_filter)
    assert proof.machine_checked and "writing" not in str(proof)


def test_the_adversary_crashes_it_only_without_the_filter():
    found = evaluate(PLAIN, methods=["backup", "none"], episodes=1, max_steps=150)
    safe, bare = found["methods"].values()
    assert found["adversary_drives"] == ["action", "disturbance"]
    assert safe["violations"] == safe["steps_not_guaranteed"] == 0 < bare["violations"]


@pytest.mark.filterwarnings("ignore::drcbf_gym.wrappers.SafetyWarning")
def test_a_stronger_wind_is_an_alarm():
    env = gym.make(SAFE, disturbance="worst", disturbance_scale=1.3)
    env.reset(seed=0)
    info = env.step(np.zeros(4, np.float32))[4]
    assert info["alarm"] and not info["guaranteed"]


def has(frame, colour):
    return (np.abs(frame.astype(int) - colour).sum(axis=-1) < 12).any()


def test_a_frame_shows_the_tube_behind_the_filter_and_marks_a_crash():
    safe, plain = (gym.make(env_id, render_mode="rgb_array") for env_id in (SAFE, PLAIN))
    for env in (safe, plain):
        env.reset(seed=0)
        env.step(np.zeros(4, np.float32))
    assert has(safe.render(), picture.PLAN) and not has(plain.render(), picture.PLAN)
    low, high = safe.unwrapped.tube[0]
    assert (low <= safe.unwrapped.state).all() and (safe.unwrapped.state <= high).all()
    assert not has(plain.render(), picture.CRASH)
    while not plain.step(-np.ones(4, np.float32))[2]:
        pass
    assert has(plain.render(), picture.CRASH)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ceiling": 2}, "too small"),
        ({"arena_size": 5}, "too small"),
        ({"action_delay": 1}, "Unknown"),
    ],
)
def test_a_scene_that_cannot_be_flown_is_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gym.make(PLAIN, **arguments)


def test_the_strongest_wind_is_proved_and_a_stronger_one_refused():
    def costs(env_id):
        env = gym.make(env_id, wind=0.9, disturbance="worst")
        env.reset(seed=0)
        infos = [
            env.step(np.array([1, -1, -1, 1], np.float32))[4]
            for _ in range(40 if "Safe" in env_id else 200)
        ]
        assert all(info.get("guaranteed", True) for info in infos)
        return sum(info["cost"] for info in infos)

    assert costs("DRCBF/SafeQuadrotor-v0") == 0 < costs(PLAIN)
    with pytest.raises(ValueError, match=r"up to 0\.9 m/s²"):
        gym.make(PLAIN, wind=0.91)
