"""A robot as a tree of joints, each with a frame of its own whose z axis is the joint's axis."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import mujoco
import numpy as np

from drcbf_gym.robots.scope import name_of
from drcbf_gym.trusted.arrays import Array

WORLD = -1
# A file gives a right angle to a dozen digits. Exact zeros and ones keep the expressions short.
_ROUNDING = 1e-11


class Placement(NamedTuple):
    """A frame, within that of a joint or of the `WORLD`. Its point p is rotation·p + origin."""

    joint: int
    rotation: Array
    origin: Array

    def then(self, rotation: Array, origin: Array) -> Placement:
        """A frame that is given within this one."""
        return Placement(self.joint, snapped(self.rotation @ rotation), self.of(origin))

    def of(self, points: Array) -> Array:
        return snapped(points @ self.rotation.T + self.origin)


@dataclass(frozen=True)
class Joint:
    """Its frame is `mount`, turned about z or moved along z by the position less `reference`."""

    name: str
    index: int  # in the state
    source: int  # in MuJoCo's model
    is_hinge: bool
    mount: Placement
    reference: float
    low: float  # the stops, each less its margin. They are infinite where there is none.
    high: float

    @property
    def parent(self) -> int:
        return self.mount.joint


@dataclass(frozen=True)
class Tree:
    """Any of the model's other joints that ride on these stay at their reference.

    Attributes:
        joints: In the order of the state.
        bodies: The frame of each body that these joints move or that is fixed, by MuJoCo's number.
    """

    joints: tuple[Joint, ...]
    bodies: dict[int, Placement]

    @classmethod
    def of(cls, model: mujoco.MjModel, chosen: list[int]) -> Tree:
        joints, bodies = {}, {0: Placement(WORLD, np.eye(3), np.zeros(3))}
        for body in range(1, model.nbody):
            own = np.flatnonzero(model.jnt_bodyid == body).tolist()
            if (parent := bodies.get(model.body_parentid[body])) is None:
                continue
            frame = parent.then(rotation_of(model.body_quat[body]), model.body_pos[body])
            for j in (j for j in own if j in chosen):
                axes, anchor = _axes_around(model.jnt_axis[j]), model.jnt_pos[j]
                joints[j] = _joint(model, j, chosen.index(j), frame.then(axes, anchor))
                frame = Placement(joints[j].index, axes.T, snapped(-axes.T @ anchor))
            if frame.joint != WORLD or not (own or model.body_mocapid[body] >= 0):
                bodies[body] = frame
        return cls(tuple(joints[j] for j in chosen), bodies)

    def __len__(self) -> int:
        return len(self.joints)

    @property
    def outward(self) -> list[Joint]:
        """The joints, each after its parent."""
        return sorted(self.joints, key=lambda joint: joint.source)

    def chain(self, index: int) -> list[int]:
        """A joint and those that carry it, from there to the base."""
        return [] if index == WORLD else [index, *self.chain(self.joints[index].parent)]

    def path(self, start: int, end: int) -> tuple[list[int], list[int]]:
        """The joints that are passed from one frame to another: inward, and then outward."""
        inward, outward = self.chain(start), self.chain(end)
        return (
            [j for j in inward if j not in outward],
            [j for j in outward[::-1] if j not in inward],
        )

    def travel(self, slide: float = np.inf) -> Array:
        """The lowest and highest positions: the stops, or else a whole turn or ± `slide`."""
        ends = np.array([(joint.low, joint.high) for joint in self.joints]).T
        free = np.array([np.pi if joint.is_hinge else slide for joint in self.joints])
        return np.where(np.isfinite(ends), ends, [-free, free])


def rotation_of(quaternion: Array) -> Array:
    matrix = np.empty(9)
    mujoco.mju_quat2Mat(matrix, quaternion)
    return matrix.reshape(3, 3)


def snapped(values: Array) -> Array:
    whole = np.round(values)
    return np.where(np.abs(values - whole) < _ROUNDING, whole, values) + 0.0


def _axes_around(axis: Array) -> Array:
    """A rotation whose third column is the axis."""
    first = np.cross(np.eye(3)[np.argmin(np.abs(axis))], axis)
    first /= np.linalg.norm(first)
    return snapped(np.column_stack([first, np.cross(axis, first), axis]))


def _joint(model: mujoco.MjModel, j: int, index: int, mount: Placement) -> Joint:
    name, (low, high) = name_of(model, "joint", j), (-np.inf, np.inf)
    if model.jnt_limited[j]:
        low, high = (model.jnt_range[j] + model.jnt_margin[j] * np.array([1, -1])).tolist()
    is_hinge = mujoco.mjtJoint(model.jnt_type[j]) == mujoco.mjtJoint.mjJNT_HINGE
    reference = float(model.qpos0[model.jnt_qposadr[j]])
    return Joint(name, index, j, is_hinge, mount, reference, low, high)
