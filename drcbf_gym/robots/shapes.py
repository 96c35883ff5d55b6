"""Each link's collision shapes, as convex sets that contain them."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cache, cached_property

import mujoco
import numpy as np
from mujoco import mjtGeom
from scipy.spatial import ConvexHull

from drcbf_gym.robots.kinematics import frames
from drcbf_gym.robots.scope import name_of, whole_trees
from drcbf_gym.robots.tree import Tree, rotation_of
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.errors import DesignError

_SIDES = 32  # of the polygon around a circle
_DIRECTIONS = 200  # the vertices of the polytope around a ball
_FEW = 8  # points, among which it is not worth finding the hull's


@dataclass(frozen=True, eq=False)
class Shape:
    """All that is within `radius` of the convex hull of `points`."""

    points: Array
    radius: float = 0.0

    @cached_property
    def polytope(self) -> Array:
        """The vertices of a polytope that contains it."""
        if not self.radius:
            return self.points
        return vertices((self.points[:, None] + self.radius * _around_ball()).reshape(-1, 3))

    def moved(self, rotation: Array, origin: Array) -> Shape:
        return Shape(self.points @ rotation.T + origin, self.radius)


@dataclass(frozen=True, eq=False)
class Link:
    """A body that has shapes. They are given in the frame of the joint that moves it."""

    name: str
    joint: int
    shapes: list[Shape]
    margin: float  # the distance from which MuJoCo may apply a contact's force
    excluded: frozenset[str]  # the links with which the file says that it does not collide


def links_of(model: mujoco.MjModel, tree: Tree) -> list[Link]:
    """The links of the robot and of its base. One with no collision shape has its visible ones."""
    chosen = [joint.source for joint in tree.joints]
    whole = Tree.of(model, chosen + [j for j in whole_trees(model, chosen) if j not in chosen])
    roots = model.body_rootid[model.jnt_bodyid[chosen]]
    pairs = [{each >> 16, each & 0xFFFF} for each in model.exclude_signature.tolist()]
    links = []
    for body, frame in whole.bodies.items():
        geoms = np.flatnonzero(model.geom_bodyid == body)
        colliding = geoms[(model.geom_contype | model.geom_conaffinity)[geoms] != 0]
        geoms = colliding if colliding.size else geoms
        if model.body_rootid[body] not in roots or not geoms.size:
            continue
        shapes, joint = [], frame.joint
        for geom in geoms.tolist():
            at = frame.then(rotation_of(model.geom_quat[geom]), model.geom_pos[geom])
            shapes.append(_shape(model, geom).moved(at.rotation, at.origin))
        while joint >= len(tree):
            shapes = [_swept(shape, whole, joint) for shape in shapes]
            joint = whole.joints[joint].parent
        others = [other for pair in pairs if body in pair for other in pair]
        excluded = frozenset(name_of(model, "body", other) for other in others)
        margin = float(model.geom_margin[geoms].max() + model.geom_margin.max())
        links.append(Link(name_of(model, "body", body), joint, shapes, margin, excluded))
    return links


def hull_of(points: Array) -> ConvexHull:
    """Qhull moves the points by a rounding's worth, so that flat sets have a hull too."""
    return ConvexHull(points, qhull_options="QJ")


def vertices(points: Array) -> Array:
    return points if len(points) <= _FEW else points[hull_of(points).vertices]


def _shape(model: mujoco.MjModel, geom: int) -> Shape:
    kind, size = mjtGeom(model.geom_type[geom]), model.geom_size[geom]
    ends = np.outer([-1, 1], [0, 0, size[1]])
    match kind:
        case mjtGeom.mjGEOM_SPHERE:
            return Shape(np.zeros((1, 3)), float(size[0]))
        case mjtGeom.mjGEOM_CAPSULE:
            return Shape(ends, float(size[0]))
        case mjtGeom.mjGEOM_BOX:
            return Shape(np.array([*itertools.product([-1, 1], repeat=3)]) * size)
        case mjtGeom.mjGEOM_ELLIPSOID:
            return Shape(_around_ball() * size)
        case mjtGeom.mjGEOM_CYLINDER:
            angles = np.arange(_SIDES) * math.tau / _SIDES
            ring = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
            ring *= size[0] / math.cos(math.pi / _SIDES)
            return Shape((ends[:, None] + ring).reshape(-1, 3))
        case mjtGeom.mjGEOM_MESH:
            mesh = model.geom_dataid[geom]
            points = model.mesh_vert[model.mesh_vertadr[mesh] :][: model.mesh_vertnum[mesh]]
            return Shape(vertices(points.astype(np.float64)))
    raise DesignError(
        f"No spheres can be fitted to {name_of(model, 'geom', geom)!r}, which is a "
        f"{kind.name.removeprefix('mjGEOM_').lower()}. Move it to the world, or make it a mesh."
    )


def _swept(shape: Shape, tree: Tree, j: int) -> Shape:
    """A shape that holds this one at every position of joint j, in the frame of its parent."""
    joint, (low, high) = tree.joints[j], tree.travel()[:, j]
    if np.isinf(low):
        raise DesignError(
            f"The slide {joint.name!r} has no stops. Give it some, or add it to joints."
        )
    count, bulge = 2, 0.0
    if joint.is_hinge:  # each point's arc strays from the chords between its samples
        high, count = min(high, low + math.tau), _SIDES + 1
        lever = np.linalg.norm(shape.points[:, :2], axis=1).max()
        bulge = lever * (1 - math.cos((high - low) / _SIDES / 2))
    q = np.outer(np.linspace(low, high, count), np.eye(len(tree))[j])
    copies = [shape.moved(*at).points for at in zip(*frames(tree, q, j, joint.parent), strict=True)]
    return Shape(vertices(np.vstack(copies)), shape.radius + bulge)


@cache
def _around_ball() -> Array:
    """A polytope whose nearest face touches the unit ball. Its vertices are on a golden spiral."""
    z = np.linspace(-1, 1, 2 * _DIRECTIONS + 1)[1::2]
    angles, widths = np.arange(_DIRECTIONS) * math.pi * (3 - math.sqrt(5)), np.sqrt(1 - z**2)
    points = np.column_stack([widths * np.cos(angles), widths * np.sin(angles), z])
    return points / -ConvexHull(points).equations[:, 3].max()
