"""A robot's model, against MuJoCo itself."""

import pickle

import gymnasium as gym
import mujoco
import numpy as np
import pytest

from drcbf_gym.robots import Robot
from tests.robots.models import IIWA, Simulation, pendulum, random_tree

INTEGRATORS = "Euler", "RK4", "implicitfast"


def put(env, robot, x):
    mujoco.mj_resetData(env.model, env.data)
    for name, q, v in zip(robot.joints, *np.split(x, 2), strict=True):
        env.data.joint(name).qpos, env.data.joint(name).qvel = q, v


def draws(robot, count, share=1.0):
    random, domain, inputs = np.random.default_rng(1), robot.system.domain, robot.system.inputs
    middle, half = (domain.high + domain.low) / 2, (domain.high - domain.low) / 2
    for _ in range(count):
        x = middle + share * half * random.uniform(-1, 1, len(half))
        yield x, random.uniform(inputs.low, inputs.high)


@pytest.mark.parametrize("integrator", INTEGRATORS)
@pytest.mark.parametrize("seed", range(6))
def test_a_step_of_a_generated_tree_is_mujocos(seed, integrator):
    env = Simulation(random_tree(seed, integrator))
    robot = Robot.from_env(env)
    for x, u in draws(robot, 10):
        put(env, robot, x)
        env.data.ctrl = u
        mujoco.mj_step(env.model, env.data)
        assert robot.system.step(np.append(x, u)) == pytest.approx(robot.state(env), abs=1e-9)


@pytest.mark.parametrize(
    "name", ["InvertedPendulum-v5", "InvertedDoublePendulum-v5", "Reacher-v5", "Pusher-v5"]
)
def test_a_step_is_the_environments(name):
    env = gym.make(name).unwrapped
    robot, compared = Robot.from_env(env), 0
    assert robot.dt == env.dt
    for x, u in draws(robot, 20, share=0.3):
        put(env, robot, x)
        env.step(u)
        for _ in range(robot.system.substeps):
            x = robot.system.step(np.append(x, u))
        if not env.data.qfrc_constraint[: len(robot.joints)].any():
            compared += 1
            assert x == pytest.approx(robot.state(env), abs=1e-9)
    assert compared >= 10


def test_the_pushers_step_is_short():
    assert Robot.from_env(gym.make("Pusher-v5")).system.step.symbolic.n_nodes() < 1000


@pytest.mark.parametrize("seed", range(3))
def test_a_file_gives_mujocos_accelerations(seed, tmp_path):
    (path := tmp_path / "tree.xml").write_text(xml := random_tree(seed))
    robot, env = Robot.from_file(path, dt=0.01), Simulation(xml)
    for x, u in draws(robot, 5):
        put(env, robot, x)
        env.data.ctrl = u
        mujoco.mj_forward(env.model, env.data)
        expected = np.append(env.data.qvel, env.data.qacc)
        assert robot.system.dynamics(np.append(x, u)) == pytest.approx(expected, abs=1e-9)
        assert robot.state(env) == pytest.approx(x)


def test_a_urdf_is_driven_by_torques_within_its_efforts():
    robot = Robot.from_file(IIWA, dt=0.01)
    model = mujoco.MjModel.from_xml_path(str(IIWA))
    model.opt.disableflags |= mujoco.mjtDisableBit.mjDSBL_CONTACT
    data, (x, u) = mujoco.MjData(model), next(draws(robot, 1))
    data.qpos, data.qvel, data.qfrc_applied = x[:7], x[7:], u
    mujoco.mj_forward(model, data)
    assert robot.system.inputs.high.tolist() == [300] * 7
    assert robot.system.dynamics(np.append(x, u))[7:] == pytest.approx(data.qacc, rel=1e-7)


def test_the_forces_in_the_stages_of_rk4_are_modelled_exactly():
    env, random = Simulation(random_tree(2, "RK4")), np.random.default_rng(0)
    robot = Robot.from_env(env, disturbance=0.2)
    assert robot.system.uncertain["stage_forces"].high.tolist() == [0.2] * 4 * env.model.nv
    for x, u in draws(robot, 10, share=0.8):
        put(env, robot, x)
        force = random.uniform(-0.2, 0.2, env.model.nv)
        env.data.ctrl, env.data.qfrc_applied = u, force
        mujoco.mj_step(env.model, env.data)
        found = robot.system.step([*x, *np.tile(force, 4), *u])
        assert found == pytest.approx(robot.state(env), abs=1e-9)


@pytest.mark.parametrize("integrator", ["Euler", "implicitfast"])
def test_the_disturbance_covers_a_torque_and_dry_friction(integrator):
    env, random = Simulation(random_tree(2, integrator, friction=0.3)), np.random.default_rng(0)
    robot = Robot.from_env(env, disturbance=0.2)
    system, shares = robot.system, []
    for x, u in draws(robot, 40, share=0.8):
        put(env, robot, x)
        env.data.ctrl, env.data.qfrc_applied = u, random.choice([-0.2, 0.2], env.model.nv)
        mujoco.mj_step(env.model, env.data)
        z = np.append(x, u)
        matrix = system.disturbance_matrix(z[: system.disturbance_matrix.state_size])
        d = np.linalg.lstsq(matrix, error := robot.state(env) - system.step(z))[0]
        assert matrix @ d == pytest.approx(error, abs=1e-9)
        shares.append(np.max(np.abs(d) / system.disturbances.high))
    assert 0.5 < max(shares) <= 1 + 1e-6


def test_joints_sets_the_order_of_the_state():
    env = Simulation(pendulum())
    usual, swapped = Robot.from_env(env), Robot.from_env(env, ["elbow", "shoulder"])
    x, order = np.array([0.3, -0.4, 1.0, 2.0]), [1, 0, 3, 2]
    assert swapped.system.step([*x[order], 0.5]) == pytest.approx(
        usual.system.step([*x, 0.5])[order]
    )


def test_a_limit_that_cannot_bind_leaves_the_model_affine(tmp_path):
    motor = '<motor joint="shoulder" ctrlrange="-1 1" forcerange="-{0} {0}"/>'
    for limit, is_affine in ((1, True), (0.5, False)):
        (path := tmp_path / "arm.xml").write_text(pendulum(actuator=motor.format(limit)))
        assert (Robot.from_file(path, dt=0.01).system.drift is not None) == is_affine


@pytest.mark.parametrize("seed", range(3))
def test_positions_are_mujocos(seed):
    env = Simulation(random_tree(seed))
    robot, offset = Robot.from_env(env), np.array([0.1, -0.2, 0.3])
    put(env, robot, x := next(draws(robot, 1))[0])
    mujoco.mj_forward(env.model, env.data)
    for name, frame in (("b4", env.data.body("b4")), ("s3", env.data.site("s3"))):
        expected = frame.xpos + frame.xmat.reshape(3, 3) @ offset
        assert robot.position(name, offset)(x) == pytest.approx(expected, abs=1e-10)


def test_a_stop_counts_from_its_margin():
    robot = Robot.from_env(Simulation(pendulum(joint='range="-1 2" margin="0.1"')))
    values = {name: b(np.zeros(4)) for name, b in robot.joint_limits().items()}
    assert values == pytest.approx({"shoulder lower stop": 0.9, "shoulder upper stop": 1.9})
    assert robot.speed_limits([2, 3])["elbow upper speed limit"]([0, 0, 0, 1.0]) == 2


def test_a_vector_environment_has_a_row_of_state_for_each():
    envs = gym.make_vec("Reacher-v5", 2, vectorization_mode="sync")
    envs.reset(seed=0)
    robot = Robot.from_env(envs.envs[0])
    assert robot.state(envs).tolist() == [robot.state(env).tolist() for env in envs.envs]


def test_a_robot_pickles():
    env = gym.make("Reacher-v5")
    env.reset(seed=0)
    robot = Robot.from_env(env)
    assert pickle.loads(pickle.dumps(robot)).state(env).tolist() == robot.state(env).tolist()
