"""What is not modelled, and what is wrong with a file, is named."""

import shutil

import gymnasium as gym
import mujoco
import pytest

from drcbf_gym import DesignError, System, TracingError
from drcbf_gym.robots import Robot, scope
from tests.robots.models import IIWA, PANDA, Simulation, pendulum

BALL = '<body><joint name="hip" type="ball"/><geom size="0.1"/></body>'
UNMODELLED = {
    "ball joint 'hip'": pendulum(body=BALL),
    "fluid": pendulum(option='viscosity="0.1"'),
    "integrator 'implicit'": pendulum(option='integrator="implicit"'),
    "tendon 'cable'": pendulum(
        rest='<tendon><fixed name="cable"><joint joint="elbow" coef="1"/></fixed></tendon>'
    ),
    "tendon 'rope'": pendulum(
        rest='<tendon><spatial name="rope"><site site="top"/><site site="end"/></spatial></tendon>'
    ),
    "equality 'gears'": pendulum(
        rest='<equality><joint name="gears" joint1="elbow" joint2="shoulder"/></equality>'
    ),
    "equality 'pin'": pendulum(
        rest='<equality><connect name="pin" body1="lower" anchor="0 0 0"/></equality>'
    ),
    "nonlinear spring of the joint 'shoulder'": pendulum(joint='stiffness="1 2"'),
    "filter dynamics of the actuator 'lag'": pendulum(
        actuator='<general name="lag" joint="elbow" dyntype="filter" ctrlrange="-1 1"/>'
    ),
    "site transmission of the actuator 'jet'": pendulum(
        actuator='<motor name="jet" site="end" ctrlrange="-1 1"/>'
    ),
    "'servo' has no ctrlrange": pendulum(actuator='<position name="servo" joint="elbow"/>'),
    "No actuator": pendulum(actuator=" "),
}


@pytest.mark.parametrize("feature", UNMODELLED)
def test_what_is_not_modelled_is_refused_by_name(feature):
    with pytest.raises(DesignError, match=feature):
        Robot.from_env(Simulation(UNMODELLED[feature]))


def test_a_floating_base_is_refused_but_a_loose_object_is_not():
    with pytest.raises(DesignError, match="free joint 'root'"):
        Robot.from_env(gym.make("Ant-v5"))
    loose = '<body pos="1 1 1"><freejoint/><geom size="0.1"/></body>'
    assert Robot.from_env(Simulation(pendulum(world=loose))).joints == ("shoulder", "elbow")


def test_a_feature_that_no_refusal_knows_is_caught_by_the_comparison(monkeypatch):
    monkeypatch.setattr(scope, "check_dynamics", lambda *_: None)
    with pytest.raises(DesignError, match="MuJoCo moves the joint"):
        Robot.from_env(Simulation(UNMODELLED["fluid"]))


def test_wrong_arguments_are_named():
    env = Simulation(pendulum())
    with pytest.raises(ValueError, match="'elbow' moves with"):
        Robot.from_env(env, joints=["shoulder"])
    with pytest.raises(ValueError, match="no joint 'knee'"):
        Robot.from_env(env, joints=["knee"])
    with pytest.raises(ValueError, match="disturbance must be 0 or more"):
        Robot.from_env(env, disturbance=-1)
    with pytest.raises(ValueError, match="no body or site 'hand'"):
        Robot.from_env(env).position("hand")
    with pytest.raises(TypeError, match="from_file"):
        Robot.from_env(gym.make("Pendulum-v1"))
    with pytest.raises(ValueError, match="'lbr_iiwa_joint_1' carries"):
        Robot.from_file(IIWA, 0.02, joints=["lbr_iiwa_joint_2"])


def test_a_missing_mesh_and_a_damaged_file_are_named(tmp_path):
    shutil.copy(IIWA, tmp_path)
    with pytest.raises(DesignError, match=r"meshes/link_0\.stl"):
        Robot.from_file(tmp_path / IIWA.name, 0.02)
    for name, text in (("cut.urdf", IIWA.read_text()[:4000]), ("cut.xml", pendulum()[:200])):
        (tmp_path / name).write_text(text)
        with pytest.raises(DesignError, match=f"{name} cannot be read"):
            Robot.from_file(tmp_path / name, 0.02)


def test_a_mesh_is_found_in_a_package_above_the_file(tmp_path):
    package = tmp_path / "kuka"
    shutil.copytree(IIWA.parent / "meshes", package / "meshes")
    (package / "urdf").mkdir()
    path = package / "urdf" / "arm.urdf"
    path.write_text(IIWA.read_text().replace('"meshes/', '"package://kuka/meshes/'))
    assert len(Robot.from_file(path, 0.02, "velocity").joints) == 7


def test_a_gripper_is_left_out_or_refused():
    arm = Robot.from_file(PANDA, 0.02, "velocity")
    assert arm.system.inputs.high.tolist() == [2.175] * 4 + [2.61] * 3
    with pytest.raises(DesignError, match="'panda_finger_joint2', which mimics"):
        Robot.from_file(PANDA, 0.02)
    assert len(Robot.from_file(PANDA, 0.02, joints=arm.joints).system.states) == 14


def test_a_model_that_calls_the_simulator_is_pointed_to_robot():
    env = Simulation(pendulum())

    def step(x, u):
        env.data.qpos[:], env.data.qvel[:], env.data.ctrl[:] = x[:2], x[2:], u
        mujoco.mj_step(env.model, env.data)
        return [*env.data.qpos, *env.data.qvel]

    with pytest.raises(TracingError, match=r"drcbf_gym\.robots\.Robot"):
        System(4, step=step, inputs=Robot.from_env(env).system.inputs)
