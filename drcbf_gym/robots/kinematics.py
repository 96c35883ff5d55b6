"""Points and vectors, carried from one joint's frame to another's.

A vector is a list of three entries, each a number, a CasADi expression or an array with an entry
for each of many poses.
"""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from drcbf_gym.robots.tree import Tree
from drcbf_gym.trusted.arrays import Array

Vector = list[Any]


class Pose:
    """The tree at the joint positions `q`, which has an entry for each joint."""

    def __init__(self, tree: Tree, q: Any) -> None:
        self.tree, functions = tree, ca if isinstance(q, ca.SX) else np
        self.travel = [q[joint.index] - joint.reference for joint in tree.joints]
        self.cos = [functions.cos(each) for each in self.travel]
        self.sin = [functions.sin(each) for each in self.travel]

    def to_parent(self, j: int, vector: Sequence[Any]) -> Vector:
        """A direction in joint j's frame, in that of its parent."""
        return times(self.tree.joints[j].mount.rotation, self._turned(j, vector, self.sin[j]))

    def from_parent(self, j: int, vector: Sequence[Any]) -> Vector:
        return self._turned(j, times(self.tree.joints[j].mount.rotation.T, vector), -self.sin[j])

    def origin(self, j: int) -> Vector:
        """Of joint j's frame, in that of its parent."""
        joint = self.tree.joints[j]
        along = times(joint.mount.rotation, [0.0, 0.0, 0.0 if joint.is_hinge else self.travel[j]])
        return plus(joint.mount.origin.tolist(), along)

    def point(self, point: Sequence[Any], start: int, end: int) -> Vector:
        """A point in the frame `start`, in the frame `end`.

        It is turned by one joint at a time, which is the form in which a filter can bound its
        curvature closely.
        """
        inward, outward = self.tree.path(start, end)
        for j in inward:
            point = plus(self.to_parent(j, point), self.origin(j))
        for j in outward:
            point = self.from_parent(j, minus(point, self.origin(j)))
        return list(point)

    def _turned(self, j: int, vector: Sequence[Any], sin: Any) -> Vector:
        x, y, z = vector
        if not self.tree.joints[j].is_hinge:
            return [x, y, z]
        return [self.cos[j] * x - sin * y, sin * x + self.cos[j] * y, z]


def frames(tree: Tree, q: Array, start: int, end: int) -> tuple[Array, Array]:
    """For each row of q, the rotation and the origin of the frame `start` in the frame `end`."""
    corners = np.vstack([np.eye(3), np.zeros(3)]).T
    entries = Pose(tree, q.T[..., None]).point(list(corners), start, end)
    moved = np.stack([np.broadcast_to(each, (len(q), 4)) for each in entries], axis=1)
    return moved[..., :3] - moved[..., 3:], moved[..., 3]


def times(matrix: Any, vector: Sequence[Any]) -> Vector:
    rows = matrix.tolist() if isinstance(matrix, np.ndarray) else matrix
    return [
        sum((a * b for a, b in zip(row, vector, strict=True) if not _is_zero(a)), 0.0)
        for row in rows
    ]


def plus(*vectors: Sequence[Any]) -> Vector:
    return [sum(entries[1:], entries[0]) for entries in zip(*vectors, strict=True)]


def minus(a: Sequence[Any], b: Sequence[Any]) -> Vector:
    return [one - other for one, other in zip(a, b, strict=True)]


def scaled(factor: Any, vector: Sequence[Any]) -> Vector:
    return [factor * entry for entry in vector]


def cross(a: Sequence[Any], b: Sequence[Any]) -> Vector:
    return [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]


def _is_zero(entry: Any) -> bool:
    return isinstance(entry, float) and entry == 0
