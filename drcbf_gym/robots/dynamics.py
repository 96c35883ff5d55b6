"""The rigid-body equations M(q)·q̈ + c(q, q̇) = τ, as CasADi expressions.

The verifier's time grows with their length, so each link is treated in its own joint's frame, where
most constants are zero. M comes from composite rigid bodies, and c from Newton and Euler's
equations. Both are in Featherstone's "Rigid Body Dynamics Algorithms".
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import mujoco
import numpy as np

from drcbf_gym.robots.kinematics import Pose, Vector, cross, plus, scaled, times
from drcbf_gym.robots.scope import is_disabled
from drcbf_gym.robots.tree import WORLD, Joint, Tree, rotation_of
from drcbf_gym.trusted.arrays import Array

_ZERO = [0.0, 0.0, 0.0]
_CANCELLED = 1e-14  # of an inertia's largest entry: what rounding leaves of a zero


class Inertia(NamedTuple):
    """About a frame's origin, and along its axes."""

    mass: float
    moment: Vector  # the mass times its centre
    tensor: list[Vector]

    def joined(self, other: Inertia) -> Inertia:
        rows = list(map(plus, self.tensor, other.tensor))
        return Inertia(self.mass + other.mass, plus(self.moment, other.moment), rows)

    def turned(self, cos: Any, sin: Any) -> Inertia:
        """About z. It is written so that no cos² + sin² has to cancel."""
        (xx, xy, xz), (_, yy, yz), (_, _, zz) = self.tensor
        square, product = sin**2, sin * cos
        shift = (xx - yy) * square + 2 * xy * product
        xy = (xx - yy) * product + xy * (1 - 2 * square)
        xz, yz = cos * xz - sin * yz, sin * xz + cos * yz
        x, y, z = self.moment
        rows = [[xx - shift, xy, xz], [xy, yy + shift, yz], [xz, yz, zz]]
        return Inertia(self.mass, [cos * x - sin * y, sin * x + cos * y, z], rows)

    def placed(self, rotation: Array, origin: Sequence[Any]) -> Inertia:
        """In an outer frame, in which this one has that rotation and origin."""
        moment = times(rotation, self.moment)
        half_turned = [times(rotation, row) for row in self.tensor]
        rows = [times(rotation, column) for column in zip(*half_turned, strict=True)]
        lever = plus(moment, scaled(self.mass / 2, origin))
        for i in range(3):
            j, k = (i + 1) % 3, (i + 2) % 3
            rows[i][i] += 2 * origin[j] * lever[j] + 2 * origin[k] * lever[k]
            rows[j][k] = rows[k][j] = rows[j][k] - (origin[j] * lever[k] + origin[k] * lever[j])
        return Inertia(self.mass, plus(moment, scaled(self.mass, origin)), rows)


class RigidBodies:
    """The links of a tree, with their inertias."""

    def __init__(self, model: mujoco.MjModel, tree: Tree) -> None:
        self._tree = tree
        self._gravity = (model.opt.gravity * (not is_disabled(model, "gravity"))).tolist()
        self._inertias = _link_inertias(model, tree, np.ones(model.nbody))
        # Where gravity is compensated, a link's weight is not that of its mass.
        self._weights = None
        if model.body_gravcomp.any():
            self._weights = _link_inertias(model, tree, 1 - model.body_gravcomp)

    def mass_matrix(self, pose: Pose) -> dict[tuple[int, int], Any]:
        """The entries (i, j) for which j is i or carries it. The rest are zero, or mirror these."""
        composite, entries = list(self._inertias), {}
        for joint in self._tree.outward[::-1]:
            i, body = joint.index, composite[joint.index]
            force, torque = [0.0, 0.0, body.mass], [body.moment[1], -body.moment[0], 0.0]
            if joint.is_hinge:
                force, torque = [-body.moment[1], body.moment[0], 0.0], body.tensor[2]
            for j in self._tree.chain(i):
                entries[i, j] = torque[2] if self._tree.joints[j].is_hinge else force[2]
                force, torque = _to_parent(pose, j, force, torque)
            if joint.parent != WORLD:
                body = body.turned(pose.cos[i], pose.sin[i]) if joint.is_hinge else body
                body = body.placed(joint.mount.rotation, pose.origin(i))
                composite[joint.parent] = composite[joint.parent].joined(body)
        return entries

    def bias(self, pose: Pose, speeds: Sequence[Any]) -> list[Any]:
        """c: the joint forces that balance gravity and the Coriolis and centrifugal forces."""
        upward = scaled(-1.0, self._gravity)
        if self._weights is None:
            return self._newton_euler(pose, speeds, self._inertias, upward)
        weight = self._newton_euler(pose, [0.0] * len(speeds), self._weights, upward)
        return plus(weight, self._newton_euler(pose, speeds, self._inertias, _ZERO))

    def _newton_euler(
        self, pose: Pose, speeds: Sequence[Any], inertias: list[Inertia], base: Vector
    ) -> list[Any]:
        """The joint forces at which q̈ is zero, if the base has that acceleration."""
        motions, wrenches = {WORLD: (_ZERO, _ZERO, base)}, {}
        for joint in self._tree.outward:
            i, body = joint.index, inertias[joint.index]
            # The frame's angular velocity, its angular acceleration, and its origin's acceleration.
            omega, alpha, linear = motions[joint.parent]
            linear = plus(linear, _relative_acceleration(omega, alpha, pose.origin(i)))
            omega, alpha, linear = (pose.from_parent(i, each) for each in (omega, alpha, linear))
            rate = [0.0, 0.0, speeds[i]]
            if joint.is_hinge:
                omega, alpha = plus(omega, rate), plus(alpha, cross(omega, rate))
            else:
                linear = plus(linear, cross(omega, scaled(2.0, rate)))
            motions[i] = omega, alpha, linear
            force = plus(
                scaled(body.mass, linear), _relative_acceleration(omega, alpha, body.moment)
            )
            torque = plus(
                times(body.tensor, alpha),
                cross(omega, times(body.tensor, omega)),
                cross(body.moment, linear),
            )
            wrenches[i] = force, torque
        for joint in self._tree.outward[::-1]:
            if joint.parent != WORLD:
                force, torque = _to_parent(pose, joint.index, *wrenches[joint.index])
                own_force, own_torque = wrenches[joint.parent]
                wrenches[joint.parent] = plus(own_force, force), plus(own_torque, torque)
        return [wrenches[joint.index][joint.is_hinge][2] for joint in self._tree.joints]


class Factors:
    """M + diag(`extra`) = LᵀDL. Eliminating from the tips inward fills in none of M's zeros."""

    def __init__(self, tree: Tree, mass: dict[tuple[int, int], Any], extra: Sequence[Any]) -> None:
        self._inward = [tree.chain(joint.index) for joint in tree.outward[::-1]]
        self._lower: dict[tuple[int, int], Any] = {}
        self._reciprocals = {}
        entries = {(i, j): value + extra[i] if i == j else value for (i, j), value in mass.items()}
        for k, *carriers in self._inward:
            self._reciprocals[k] = 1 / ca.SX(entries[k, k])
            for i in carriers:
                self._lower[k, i] = entries[k, i] * self._reciprocals[k]
                for j in tree.chain(i):
                    entries[i, j] = entries[i, j] - self._lower[k, i] * entries[k, j]

    def solve(self, forces: Sequence[Any]) -> ca.SX:
        values = list(forces)
        for k, *carriers in self._inward:
            for i in carriers:
                values[i] = values[i] - self._lower[k, i] * values[k]
        for k, *carriers in self._inward[::-1]:
            values[k] = values[k] * self._reciprocals[k]
            for i in carriers:
                values[k] = values[k] - self._lower[k, i] * values[i]
        return ca.vertcat(*values)

    def inverse(self) -> ca.SX:
        columns = [self.solve(unit) for unit in np.eye(len(self._inward)).tolist()]
        return ca.triu2symm(ca.triu(ca.horzcat(*columns)))


def _relative_acceleration(omega: Vector, alpha: Vector, point: Vector) -> Vector:
    return plus(cross(alpha, point), cross(omega, cross(omega, point)))


def _to_parent(pose: Pose, j: int, force: Vector, torque: Vector) -> tuple[Vector, Vector]:
    force = pose.to_parent(j, force)
    return force, plus(pose.to_parent(j, torque), cross(pose.origin(j), force))


def _link_inertias(model: mujoco.MjModel, tree: Tree, shares: Array) -> list[Inertia]:
    """What each joint moves, with each body counted at its share.

    The part of a link that its own joint does not affect is handed to the parent, as in Gautier and
    Khalil's base parameters. That changes no equation, and leaves many more zeros.
    """
    links = [Inertia(0.0, _ZERO, [_ZERO] * 3)] * len(tree)
    for body, frame in tree.bodies.items():
        if frame.joint != WORLD:
            tensor = np.diag(shares[body] * model.body_inertia[body]).tolist()
            own = Inertia(float(shares[body] * model.body_mass[body]), _ZERO, tensor)
            centre = frame.then(rotation_of(model.body_iquat[body]), model.body_ipos[body])
            own = own.placed(centre.rotation, centre.origin.tolist())
            links[frame.joint] = links[frame.joint].joined(own)
    for joint in tree.outward[::-1]:
        links[joint.index], unaffected = _split(joint, links[joint.index])
        if joint.parent != WORLD:
            unaffected = unaffected.placed(joint.mount.rotation, joint.mount.origin.tolist())
            links[joint.parent] = links[joint.parent].joined(unaffected)
    return links


def _split(joint: Joint, link: Inertia) -> tuple[Inertia, Inertia]:
    tensor: Array = np.array(link.tensor)
    if not joint.is_hinge:
        return link._replace(tensor=[_ZERO] * 3), Inertia(0.0, _ZERO, link.tensor)
    symmetric = np.diag([tensor[1, 1], tensor[1, 1], 0.0])
    rest = tensor - symmetric
    rest[np.abs(rest) < _CANCELLED * np.abs(tensor).max()] = 0
    x, y, z = (0.0 if abs(each) < _CANCELLED * link.mass else each for each in link.moment)
    return (
        Inertia(0.0, [x, y, 0.0], rest.tolist()),
        Inertia(link.mass, [0.0, 0.0, z], symmetric.tolist()),
    )
