"""Constraints that keep the links' spheres clear of a plane, of a ball and of each other.

Each is a distance in metres. One that is shown to hold wherever the joints are within their stops
is left out, and so is one that no joint can change.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import casadi as ca
import numpy as np

from drcbf_gym.robots.kinematics import Pose, frames, minus
from drcbf_gym.robots.separation import placed, sampled_frames, shape_gaps, stay_open
from drcbf_gym.robots.shapes import Link, Shape
from drcbf_gym.robots.spheres import Spheres, end_spheres, fit
from drcbf_gym.robots.systems import traced
from drcbf_gym.robots.tree import WORLD, Tree
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.checks import as_tuple
from drcbf_gym.trusted.errors import DesignError
from drcbf_gym.trusted.expressions.tracing import Traced

Names = Sequence[str] | None

_TOLERANCE = 0.025  # of the robot's length
_BOXES, _POSES = 4096, 256
_UNCHANGED = 1e-9  # m
# Two links get finer spheres while theirs forbid more than this share of the poses without need.
_NEEDLESS, _REFINEMENTS = 0.2, 3
_MOST_PAIRS = 128  # of two links' spheres. Beyond that, coarser ones are tried first.


class Clearances:
    """`x` is the state, which starts with the joints' positions."""

    def __init__(self, tree: Tree, links: list[Link], x: ca.SX, tolerance: float | None) -> None:
        if not links:
            raise DesignError("No link of the robot has a collision shape. Add some to the file.")
        self._tree, self._links, self._x, self._pose = tree, links, x, Pose(tree, x)
        self._tolerance = tolerance or _TOLERANCE * max(map(self._length, links))
        self._may_coarsen = tolerance is None
        self._fits: dict[tuple[Link, int], Spheres] = {}

    def above(self, height: float, names: Names) -> dict[str, Traced]:
        found = {}
        for link in self._named(names):
            # A plane touches a sphere or a capsule first at an end, so those need no fitting.
            is_round = all(len(shape.points) <= 2 for shape in link.shapes)
            spheres = end_spheres(link.shapes) if is_round else self._spheres(link)
            floors = height + spheres.radii + link.margin

            def gaps(centres: Array, floors: Array = floors) -> Array:
                return (centres[..., 2] - floors)[..., None]

            for i, _ in self._needed(link.joint, WORLD, spheres, gaps):
                b = self._centre(link, spheres, i)[2] - float(floors[i])
                found[f"{link.name}[{i}] above {height!r}"] = traced("b", [self._x], b, ())
        return found

    def clear_of(self, centre: Array, radius: float, names: Names) -> dict[str, Traced]:
        found, ball = {}, Spheres(centre[None], np.array([radius]), 0.0)
        label = f"the ball of radius {radius!r} at {centre.tolist()}"
        for link in self._named(names):
            for i, _, b in self._apart(link, self._spheres(link), WORLD, ball, link.margin):
                found[f"{link.name}[{i}] clear of {label}"] = b
        return found

    def clear_of_any(self, radius: float, names: Names, label: str) -> dict[str, Traced]:
        """As functions of the state and then of the ball's centre."""
        found, centre = {}, ca.SX.sym("centre", 3)
        for link in self._named(names):
            spheres = self._spheres(link)
            places = placed(spheres.centres, *sampled_frames(self._tree, link.joint, WORLD, _POSES))
            for i in np.flatnonzero(np.ptp(places, axis=0).max(axis=1) > _UNCHANGED).tolist():
                offset = minus(self._centre(link, spheres, i), ca.vertsplit(centre))
                b = _norm(offset) - float(spheres.radii[i] + radius + link.margin)
                found[f"{link.name}[{i}] clear of {label}"] = traced("b", [self._x, centre], b, ())
        return found

    def between_links(self, names: Names) -> dict[str, Traced]:
        found = {}
        for inner, outer in itertools.combinations(self._named(names, fixed_too=True), 2):
            if self._are_neighbours(inner, outer) or (fits := self._pair(inner, outer)) is None:
                continue
            margin = max(inner.margin, outer.margin)
            for i, k, b in self._apart(outer, fits[1], inner.joint, fits[0], margin):
                found[f"{outer.name}[{i}] clear of {inner.name}[{k}]"] = b
        return found

    def at(self, q: Array) -> dict[str, tuple[list[Shape], Spheres]]:
        """Each link's shapes and spheres in the world, at these positions of the joints."""
        found = {}
        for link in self._links:
            (rotation,), (origin,) = frames(self._tree, q[None], link.joint, WORLD)
            shapes = [shape.moved(rotation, origin) for shape in link.shapes]
            found[link.name] = shapes, self._spheres(link).moved(rotation, origin)
        return found

    def _named(self, names: Names, fixed_too: bool = False) -> list[Link]:
        known = [link.name for link in self._links]
        for name in (wanted := known if names is None else as_tuple(names)):
            if name not in known:
                raise ValueError(f"There is no link {name!r} with a shape. There are {known}.")
        links = [link for link in self._links if link.name in wanted]
        return [link for link in links if fixed_too or link.joint != WORLD]

    def _spheres(self, link: Link, refinement: int = 0) -> Spheres:
        if (link, refinement) not in self._fits:
            self._fits[link, refinement] = fit(link.shapes, self._tolerance * 0.6**refinement)
        return self._fits[link, refinement]

    def _count(self, one: Link, other: Link, refinement: int) -> int:
        return math.prod(len(self._spheres(link, refinement).radii) for link in (one, other))

    def _length(self, link: Link) -> float:
        """From the first joint to the link's far end, with the arm stretched out."""
        if link.joint == WORLD:
            return 0.0
        mounts = [self._tree.joints[j].mount.origin for j in self._tree.chain(link.joint)[:-1]]
        own = max(np.linalg.norm(each.points, axis=1).max() + each.radius for each in link.shapes)
        return float(sum(map(np.linalg.norm, mounts)) + own)

    def _centre(self, link: Link, spheres: Spheres, i: int, frame: int = WORLD) -> list[ca.SX]:
        return self._pose.point(spheres.centres[i].tolist(), link.joint, frame)

    def _needed(
        self, start: int, end: int, spheres: Spheres, gaps: Callable[[Array], Array]
    ) -> list[list[int]]:
        """The pairs of a sphere and an obstacle that need a constraint, given their gaps."""

        def at(rotations: Array, origins: Array) -> Array:
            return gaps(placed(spheres.centres, rotations, origins))

        changes = np.ptp(at(*sampled_frames(self._tree, start, end, _POSES)), axis=0) > _UNCHANGED
        is_open = stay_open(self._tree, start, end, spheres.centres[:, None], at, _BOXES)
        return np.argwhere(changes & ~is_open).tolist()

    def _apart(
        self, link: Link, own: Spheres, frame: int, others: Spheres, margin: float
    ) -> Iterator[tuple[int, int, Traced]]:
        """The constraints between a link's spheres and others that are fixed in a frame."""
        gaps = partial(_sphere_gaps, own.radii + margin, others)
        for i, k in self._needed(link.joint, frame, own, gaps):
            offset = minus(self._centre(link, own, i, frame), others.centres[k].tolist())
            b = _norm(offset) - float(own.radii[i] + margin + others.radii[k])
            yield i, k, traced("b", [self._x], b, ())

    def _are_neighbours(self, inner: Link, outer: Link) -> bool:
        """Whether they move as one, or are excluded, or are parent and child."""
        if inner.joint == outer.joint or inner.name in outer.excluded:
            return True
        shaped = {link.joint for link in self._links}
        for child, parent in ((inner, outer), (outer, inner)):
            carriers = [*self._tree.chain(child.joint), WORLD][1:]
            if next((j for j in carriers if j in shaped), None) == parent.joint:
                return True
        return False

    def _pair(self, inner: Link, outer: Link) -> tuple[Spheres, Spheres] | None:
        """Spheres that are fine enough to keep two links apart, or None if they need none."""
        between = self._tree, outer.joint, inner.joint
        poses, margin = sampled_frames(*between, _POSES), max(inner.margin, outer.margin)

        def true_gaps(rotations: Array, origins: Array) -> Array:
            pairs = itertools.product(outer.shapes, inner.shapes)
            gaps = np.min([shape_gaps(a, b, rotations, origins) for a, b in pairs], axis=0)
            return gaps[:, None, None] - margin

        is_clear = true_gaps(*poses).ravel() > 0
        if not is_clear.any():
            return None
        first = 0
        while (
            self._may_coarsen
            and first > -_REFINEMENTS
            and self._count(inner, outer, first) > _MOST_PAIRS
        ):
            first -= 1
        for refinement in range(first, _REFINEMENTS + 1):
            fixed, moving = self._spheres(inner, refinement), self._spheres(outer, refinement)
            gaps = _sphere_gaps(moving.radii + margin, fixed, placed(moving.centres, *poses))
            is_forbidden = gaps.min(axis=(1, 2)) <= 0
            if refinement == first and is_forbidden.any():
                corners = np.vstack([shape.points for shape in outer.shapes])[None]
                if stay_open(*between, corners, true_gaps, _BOXES).all():
                    return None
            if is_forbidden[is_clear].mean() <= _NEEDLESS:
                break
        return fixed, moving


def _sphere_gaps(radii: Array, others: Spheres, centres: Array) -> Array:
    distances = np.linalg.norm(centres[:, :, None] - others.centres, axis=-1)
    return distances - radii[:, None] - others.radii


def _norm(vector: Sequence[ca.SX]) -> ca.SX:
    return ca.norm_2(ca.vertcat(*vector))
