"""A comparison of a finished model with MuJoCo itself, which catches what no refusal names."""

import copy

import mujoco
import numpy as np

from drcbf_gym.robots.forces import Actuator
from drcbf_gym.robots.tree import Tree
from drcbf_gym.trusted.errors import DesignError
from drcbf_gym.trusted.model.parameters import joined
from drcbf_gym.trusted.model.system import System

_STATES, _TOLERANCE = 8, 1e-7


def compare(model: mujoco.MjModel, tree: Tree, actuators: list[Actuator], system: System) -> None:
    """At random states, with no contact, stop or friction."""
    model = copy.copy(model)
    model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CONSTRAINT)
    data, random = mujoco.MjData(model), np.random.default_rng(0)
    joints = [joint.source for joint in tree.joints]
    positions, dofs = model.jnt_qposadr[joints], model.jnt_dofadr[joints]
    assert system.domain and system.inputs
    for _ in range(_STATES):
        x, u = (random.uniform(each.low, each.high) for each in (system.domain, system.inputs))
        mujoco.mj_resetData(model, data)
        data.qpos[positions], data.qvel[dofs] = np.split(x, 2)
        for actuator, entry in zip(actuators, u, strict=True):
            if actuator.source is None:
                data.qfrc_applied[dofs[actuator.joint]] = entry
            else:
                data.ctrl[model.actuator_ctrladr[actuator.source]] = entry
        if system.step:
            mujoco.mj_step(model, data)
            ours, theirs = (
                system.step(np.append(joined(system, x, None), u)),
                np.append(data.qpos[positions], data.qvel[dofs]),
            )
        else:  # by forces, which is also right where other joints are held
            assert system.dynamics
            mujoco.mj_forward(model, data)
            accelerations, forces = np.zeros((2, model.nv))
            accelerations[dofs] = system.dynamics(np.append(x, u))[len(tree) :]
            mujoco.mj_mulM(model, data, forces, accelerations)
            ours, theirs = forces[dofs], data.qfrc_smooth[dofs]
        errors = np.abs(ours - theirs) / (1 + np.abs(theirs).max())
        if not errors.max() <= _TOLERANCE:
            joint = tree.joints[int(errors.argmax()) % len(tree)]
            raise DesignError(
                f"MuJoCo moves the joint {joint.name!r} otherwise than the model does, so the file "
                "uses a feature that is not modelled. Simplify the file, or write the model "
                "yourself as a System."
            )
