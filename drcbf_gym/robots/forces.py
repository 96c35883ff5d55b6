"""The forces at the joints: those of the actuators, the springs and the dampers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import mujoco
import numpy as np

from drcbf_gym.robots.scope import driven_joint, is_disabled, name_of
from drcbf_gym.robots.tree import Tree
from drcbf_gym.trusted.errors import DesignError
from drcbf_gym.trusted.model.sets import Bounds

Range = tuple[float, float]
_UNLIMITED = -np.inf, np.inf


@dataclass(frozen=True)
class Actuator:
    """Its force is gain·u + bias·(1, length, rate), where its length is gear·q."""

    joint: int | None  # None if it drives something other than the robot
    source: int | None  # in MuJoCo's model. None for a URDF's effort.
    inputs: Range
    gear: float = 1.0
    gain: float = 1.0
    bias: tuple[float, ...] = (0.0, 0.0, 0.0)
    limits: Range = _UNLIMITED  # of its force

    @property
    def reach(self) -> Range:
        """Of its force, before the limits."""
        if any(self.bias[1:]):
            return _UNLIMITED
        return _ordered([self.gain * u + self.bias[0] for u in self.inputs])


class JointForces:
    """All that acts at the joints. Its arrays have an entry for each.

    Attributes:
        friction: The greatest force of dry friction, which is not in `total`.
        armature: The inertia of the rotors.
    """

    def __init__(self, model: mujoco.MjModel, tree: Tree, actuators: list[Actuator]) -> None:
        joints = [joint.source for joint in tree.joints]
        dofs, self.actuators = model.jnt_dofadr[joints], actuators
        self.friction = model.dof_frictionloss[dofs]
        self.armature, self.damping = model.dof_armature[dofs], model.dof_damping[dofs]
        for each in actuators:
            if each.joint is not None and each.source is not None:
                self.armature[each.joint] += each.gear**2 * model.actuator_armature[each.source]
                self.damping[each.joint] += each.gear**2 * model.actuator_damping[each.source]
        self.damping *= not is_disabled(model, "damper")
        self._stiffness = model.jnt_stiffness[joints] * (not is_disabled(model, "spring"))
        self._relaxed = model.qpos_spring[model.jnt_qposadr[joints]]
        self._limits = [_range(model.jnt_actfrclimited, model.jnt_actfrcrange, j) for j in joints]

    @property
    def inputs(self) -> Bounds:
        return Bounds(*zip(*(each.inputs for each in self.actuators), strict=True))

    def total(self, q: ca.SX, v: ca.SX, u: ca.SX) -> list[Any]:
        forces = []
        for j, limits in enumerate(self._limits):
            spring = float(self._stiffness[j]) * (q[j] - float(self._relaxed[j]))
            damper = float(self.damping[j]) * v[j]
            forces.append(_clipped(*self._driving(j, q, v, u), limits) - spring - damper)
        return forces

    def servo_damping(self, q: ca.SX, v: ca.SX, u: ca.SX) -> list[Any]:
        """−∂force/∂v of each joint's actuators. There is none where the force is at a limit."""
        found = []
        for j, limits in enumerate(self._limits):
            damping = ca.SX(0)
            for each, force in self._on(j, q, v, u):
                damping -= each.gear**2 * each.bias[2] * _is_within(force, each.limits)
            found.append(damping * _is_within(self._driving(j, q, v, u)[0], limits))
        return found

    def _driving(self, j: int, q: ca.SX, v: ca.SX, u: ca.SX) -> tuple[ca.SX, Range]:
        """What the actuators apply to joint j before its own limits, and the range of that."""
        total, reach = ca.SX(0), np.zeros(2)
        for each, force in self._on(j, q, v, u):
            total += each.gear * _clipped(force, each.reach, each.limits)
            reach += _ordered(each.gear * np.clip(each.reach, *each.limits))
        return total, _ordered(reach)

    def _on(self, j: int, q: ca.SX, v: ca.SX, u: ca.SX) -> list[tuple[Actuator, ca.SX]]:
        """The actuators of joint j, each with its force before the limits."""
        found = []
        for k, each in enumerate(self.actuators):
            if each.joint == j and each.gear:
                feedback = each.bias[1] * each.gear * q[j] + each.bias[2] * each.gear * v[j]
                found.append((each, each.gain * u[k] + each.bias[0] + feedback))
        return found


def own_actuators(model: mujoco.MjModel, tree: Tree) -> list[Actuator]:
    """One for each entry of MuJoCo's `ctrl`."""
    indices, found = {joint.source: joint.index for joint in tree.joints}, []
    for a in range(model.nactuator):
        joint, first = indices.get(driven_joint(model, a)), model.actuator_ctrladr[a]  # type: ignore[arg-type]
        for control in range(first, first + model.actuator_ctrlnum[a]):
            inputs = _range(model.actuator_ctrllimited, model.actuator_ctrlrange, control)
            found.append(_actuator(model, a, joint, inputs))
    if all(each.joint is None for each in found):
        raise DesignError(
            'No actuator drives these joints. Add some to the file, or pass control="velocity".'
        )
    return found


def efforts(model: mujoco.MjModel, tree: Tree) -> list[Actuator]:
    """A motor for each joint of a URDF that has an effort limit. Any other joint is passive."""
    found = [
        Actuator(joint.index, None, _ordered(model.jnt_actfrcrange[joint.source]))
        for joint in tree.joints
        if model.jnt_actfrcrange[joint.source].any()
    ]
    if not found:
        raise DesignError(
            'No joint has a <limit effort="...">, so none is driven. Give each motor\'s in the '
            'file, or pass control="velocity".'
        )
    return found


def _actuator(model: mujoco.MjModel, a: int, joint: int | None, inputs: Range) -> Actuator:
    has_bias = mujoco.mjtBias(model.actuator_biastype[a]) == mujoco.mjtBias.mjBIAS_AFFINE
    bias = tuple((model.actuator_biasprm[a, :3] * has_bias).tolist())
    gear = float(model.actuator_gear[model.actuator_outadr[a], 0])
    gain = float(model.actuator_gainprm[a, 0])
    limits = _range(model.actuator_forcelimited, model.actuator_forcerange, a)
    if inputs == _UNLIMITED and gain and not any(bias):  # a motor, which its force limits
        inputs = _ordered([limit / gain for limit in limits])
    if inputs == _UNLIMITED:
        raise DesignError(
            f"The actuator {name_of(model, 'actuator', a)!r} has no ctrlrange, and a filter must "
            "know the limits of each input. Give it one in the file."
        )
    return Actuator(joint, a, inputs, gear, gain, bias, limits)


def _clipped(force: ca.SX, reach: Range, limits: Range) -> ca.SX:
    """A limit that cannot bind is left out, since a corner loosens the verifier's bounds."""
    force = ca.fmax(force, limits[0]) if reach[0] < limits[0] else force
    return ca.fmin(force, limits[1]) if reach[1] > limits[1] else force


def _is_within(force: ca.SX, limits: Range) -> Any:
    return 1 if limits == _UNLIMITED else ca.logic_and(limits[0] < force, force < limits[1])


def _range(is_limited: np.ndarray, ranges: np.ndarray, index: int) -> Range:
    return _ordered(ranges[index]) if is_limited[index] else _UNLIMITED


def _ordered(ends: Sequence[float] | np.ndarray) -> Range:
    return float(min(ends)), float(max(ends))
