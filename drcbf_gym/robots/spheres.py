"""A few spheres that enclose a link's shapes.

A search places the centres, and may do so badly. The radii do not rest on it: planes cut each shape
into one convex piece for each centre, and a sphere that holds a piece's vertices holds the piece.

A sphere whose centre is at the depth d within a convex shape stands out from it by its radius
less d.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from drcbf_gym.robots.shapes import Shape, hull_of
from drcbf_gym.trusted.arrays import Array

MOST_SPHERES = 32  # for one link. If the tolerance needs more, these stand out farther.
_TARGETS, _CANDIDATES, _NEARBY = 600, 600, 60
_PADDING = 1e-6  # m, for the rounding in a mesh's vertices and in the cuts
_FEW = 12  # points, of which every pair may as well count as an edge


class Spheres(NamedTuple):
    centres: Array
    radii: Array
    excess: float  # by how much they stand out

    @property
    def rows(self) -> Array:
        return np.column_stack([self.centres, self.radii])

    def moved(self, rotation: Array, origin: Array) -> Spheres:
        return self._replace(centres=self.centres @ rotation.T + origin)


def fit(shapes: list[Shape], tolerance: float) -> Spheres:
    """About the fewest spheres that stand out by no more than the tolerance."""
    if all(len(shape.points) == 1 for shape in shapes):
        return end_spheres(shapes)
    search = _Search(shapes, tolerance)
    while True:
        search.add_centre()
        is_last = len(search.centres) == MOST_SPHERES
        for _ in range(3):
            if search.excess > 1.15 * tolerance and not is_last:
                break
            search.polish()
            if search.excess > tolerance and not is_last:
                break
            spheres, farthest = _enclosing(shapes, search)
            if spheres.excess <= tolerance or is_last:
                return spheres
            search.add_targets(farthest)


def end_spheres(shapes: list[Shape]) -> Spheres:
    """One on each of the shapes' points. They have the same convex hull as the shapes."""
    rows = np.unique([(*p, shape.radius) for shape in shapes for p in shape.points], axis=0)
    centres, radii = rows[:, :3], rows[:, 3]
    is_within = cdist(centres, centres) + radii[:, None] < radii
    kept = ~is_within.any(axis=1)
    return Spheres(centres[kept], radii[kept], 0.0)


def _enclosing(shapes: list[Shape], search: _Search) -> tuple[Spheres, Array]:
    """The spheres about the search's centres, and the point that decides each radius.

    The pieces are the cells of a power diagram, which share out all of space whatever the weights.
    """
    centres, depths = search.centres, search.depth(search.centres)
    powers = (centres**2).sum(axis=1) - (depths + search.excess) ** 2
    used, farthest = [], []
    for i, centre in enumerate(centres):
        pieces = [shape.polytope for shape in shapes]
        for k in np.argsort(np.linalg.norm(centres - centre, axis=1)):
            normal, offset = 2 * (centres[k] - centre), powers[k] - powers[i]
            pieces = [_cut(piece, piece @ normal - offset) for piece in pieces]
        if len(points := np.vstack(pieces)):
            used.append(i)
            farthest.append(points[np.linalg.norm(points - centre, axis=1).argmax()])
    radii = np.linalg.norm(farthest - centres[used], axis=1) + _PADDING
    return Spheres(centres[used], radii, float((radii - depths[used]).max())), np.array(farthest)


def _cut(points: Array, heights: Array) -> Array:
    """Points whose hull is the part of these points' hull where an affine height is at most 0."""
    if not (is_above := heights > 0).any() or is_above.all():
        return points[~is_above]
    if len(points) <= _FEW:
        kept, edges = np.arange(len(points)), np.column_stack(np.triu_indices(len(points), 1))
    else:
        hull = hull_of(points)
        kept, edges = hull.vertices, hull.simplices[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
    a, b = np.unique(np.sort(edges[is_above[edges].sum(axis=1) == 1]), axis=0).T
    shares = (heights[a] / (heights[a] - heights[b]))[:, None]
    return np.vstack([points[kept[~is_above[kept]]], points[a] + shares * (points[b] - points[a])])


class _Search:
    """Places centres so that they reach sampled target points while standing out little."""

    def __init__(self, shapes: list[Shape], tolerance: float) -> None:
        self._random, self._tolerance = np.random.default_rng(0), tolerance
        hulls = [hull_of(shape.polytope) for shape in shapes]
        self._faces = [hull.equations for hull in hulls]
        shares = np.array([hull.area for hull in hulls]) / sum(hull.area for hull in hulls)
        targets, candidates = [], []
        for hull, share in zip(hulls, shares, strict=True):
            triangles, count = hull.points[hull.simplices], int(share * _CANDIDATES) + 8
            ends = [self._on_surface(triangles, count) for _ in range(2)]
            candidates.append((ends[0] + ends[1]) / 2)
            targets += [hull.points[hull.vertices], ends[0], candidates[-1][::4]]
        self._candidates, self.centres = np.vstack(candidates), np.zeros((0, 3))
        self._targets = _spread(np.vstack(targets), _TARGETS)
        self._candidate_costs = self._costs(self._candidates)

    @property
    def excess(self) -> float:
        return float(self._excesses(self.centres).min(axis=0).max())

    def depth(self, points: Array) -> Array:
        """Within the shape in which each point lies deepest. It is negative outside them all."""
        depths = [-(points @ faces[:, :3].T + faces[:, 3]).max(axis=1) for faces in self._faces]
        return np.max(depths, axis=0)

    def add_centre(self) -> None:
        self.centres = np.vstack([self.centres, self._candidates[:1]])
        own = self._costs(self.centres)
        for i in [*range(len(self.centres))][::-1] * 2:
            self._move(i, own, self._candidates, self._candidate_costs)
        self.polish(rounds=3)

    def add_targets(self, points: Array) -> None:
        self._targets = np.vstack([self._targets, points])
        self._candidate_costs = self._costs(self._candidates)

    def polish(self, rounds: int = 12) -> None:
        own = self._costs(self.centres)
        for step in np.geomspace(0.5, 0.05, rounds) * self._tolerance:
            for i, centre in enumerate(self.centres):
                nearby = centre + self._random.normal(0, step, (_NEARBY, 3))
                self._move(i, own, nearby, self._costs(nearby))

    def _move(self, i: int, own: Array, points: Array, costs: Array) -> None:
        """Move centre i to the best of these points, if that is better."""
        others = np.delete(own, i, axis=0).min(axis=0, initial=np.inf)
        totals = np.minimum(costs, others).sum(axis=1)
        if totals.min() < np.minimum(own[i], others).sum():
            self.centres[i], own[i] = points[totals.argmin()], costs[totals.argmin()]

    def _excesses(self, centres: Array) -> Array:
        """How far a sphere about each centre stands out, if it reaches each target."""
        return cdist(centres, self._targets) - self.depth(centres)[:, None]

    def _costs(self, centres: Array) -> Array:
        """A high power, so that a sum of these is nearly a maximum."""
        costs = np.maximum(self._excesses(centres), 0) / self._tolerance
        for _ in range(4):
            costs *= costs
        return costs

    def _on_surface(self, triangles: Array, count: int) -> Array:
        areas = np.linalg.norm(
            np.cross(*(triangles[:, 1:] - triangles[:, :1]).swapaxes(0, 1)), axis=1
        )
        chosen = triangles[self._random.choice(len(areas), count, p=areas / areas.sum())]
        return np.einsum("nk,nkd->nd", self._random.dirichlet(np.ones(3), count), chosen)


def _spread(points: Array, count: int) -> Array:
    """Some of the points, each the farthest from those before it."""
    chosen, distances = [0], np.full(len(points), np.inf)
    while len(chosen) < min(count, len(points)):
        distances = np.minimum(distances, cdist(points[chosen[-1:]], points)[0])
        chosen.append(int(distances.argmax()))
    return points[chosen]
