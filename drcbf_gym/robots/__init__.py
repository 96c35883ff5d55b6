"""Models and constraints for a robot, from its MuJoCo or URDF file."""

from importlib.util import find_spec

if find_spec("mujoco") is None:
    raise ModuleNotFoundError(
        'MuJoCo reads a robot\'s file. Install it with: pip install "drcbf-gym[robots]"',
        name="mujoco",
    )

from drcbf_gym.robots.robot import Robot

__all__ = ["Robot"]
