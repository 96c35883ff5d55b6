"""Proofs that a gap stays open wherever the joints are within their stops."""

from collections.abc import Callable
from typing import Any

import numpy as np

from drcbf_gym.robots.kinematics import frames
from drcbf_gym.robots.shapes import Shape
from drcbf_gym.robots.tree import Tree
from drcbf_gym.trusted.arrays import Array

# From n rotations and origins of the moving frame, to the gaps between its k parts and m obstacles.
Gaps = Callable[[Array, Array], Array]

_ITERATIONS = 24
_SAMPLED_SLIDE = 2.0  # m on each side, for a slide that has no stops


def sampled_frames(tree: Tree, start: int, end: int, count: int) -> tuple[Array, Array]:
    low, high = tree.travel(_SAMPLED_SLIDE)
    q = np.random.default_rng(0).uniform(low, high, (count, len(tree)))
    return frames(tree, q, start, end)


def stay_open(
    tree: Tree, start: int, end: int, corners: Array, gaps: Gaps, budget: int
) -> np.ndarray:
    """For each part and obstacle, whether branch and bound shows their gap to be positive.

    From the middle of a box of joint positions, any other is reached by moving one joint at a time,
    starting with the one that is farthest from the part. Each then moves the part as far as it
    would from the middle, so the sum of those distances bounds what the gap can lose.

    Args:
        tree: The robot.
        start: The frame of the parts.
        end: The frame of the obstacles.
        corners: Of shape (k, points, 3): for each part, points whose hull holds it.
        gaps: Lower bounds, of shape (n, k, m).
        budget: The most boxes to examine.
    """
    joints, (low, high) = [j for part in tree.path(start, end) for j in part], tree.travel()
    may_hold: Any = (gaps(*sampled_frames(tree, start, end, budget // 16)) > 0).all(axis=0)
    if np.isinf(low[joints]).any():
        return np.zeros_like(may_hold)
    middles, halves = np.zeros((2, 1, len(tree)))
    middles[0, joints], halves[0, joints] = (
        (high[joints] + low[joints]) / 2,
        (high - low)[joints] / 2,
    )
    is_hinge = np.array([joint.is_hinge for joint in tree.joints])
    halves = np.where(is_hinge, np.minimum(halves, np.pi), halves)
    undecided = may_hold[None]
    while undecided.any() and (budget := budget - len(middles)) >= 0:
        at_middle = frames(tree, middles, start, end)
        shifts = np.empty((len(middles), len(corners), len(joints)))
        for column, j in enumerate(joints):
            at_side = frames(tree, middles + halves * np.eye(len(tree))[j], start, end)
            moves = placed(corners, at_side[0] - at_middle[0], at_side[1] - at_middle[1])
            shifts[..., column] = np.linalg.norm(moves, axis=-1).max(axis=-1)
        values = gaps(*at_middle)
        may_hold = may_hold & (values > 0).all(axis=0)
        undecided = undecided & may_hold & ~(values > shifts.sum(axis=-1)[..., None] + 1e-9)

        kept = undecided.any(axis=(1, 2))
        blame = (shifts * undecided.any(axis=2)[..., None]).sum(axis=1)[kept]
        steps = halves[kept] * np.eye(len(tree))[joints][blame.argmax(axis=1)] / 2
        middles = np.vstack([middles[kept] - steps, middles[kept] + steps])
        halves, undecided = (
            np.tile(halves[kept] - steps, (2, 1)),
            np.tile(undecided[kept], (2, 1, 1)),
        )
    return may_hold & ~undecided.any(axis=0)


def placed(points: Array, rotations: Array, origins: Array) -> Array:
    """The points in each of n frames, along a new first axis."""
    moved = points.reshape(-1, 3) @ rotations.swapaxes(1, 2) + origins[:, None]
    return moved.reshape(len(origins), *points.shape)


def shape_gaps(moving: Shape, fixed: Shape, rotations: Array, origins: Array) -> Array:
    """For each frame of the first shape, a lower bound on the distance between the two.

    Their gap along any direction is one. Gilbert's algorithm looks for the best direction.
    """
    nearest = rotations @ moving.points.mean(axis=0) + origins - fixed.points.mean(axis=0)
    best = np.full(len(origins), -np.inf)
    for _ in range(_ITERATIONS):
        direction = nearest / np.maximum(np.linalg.norm(nearest, axis=1, keepdims=True), 1e-12)
        own = np.einsum("ni,nij->nj", direction, rotations)
        lowest = moving.points[(own @ moving.points.T).argmin(axis=1)]
        highest = fixed.points[(direction @ fixed.points.T).argmax(axis=1)]
        between = np.einsum("nij,nj->ni", rotations, lowest) + origins - highest
        best = np.maximum(best, (direction * between).sum(axis=1))
        step = between - nearest
        share = -(nearest * step).sum(axis=1) / np.maximum((step**2).sum(axis=1), 1e-24)
        nearest = nearest + share.clip(0, 1)[:, None] * step
    return best - moving.radius - fixed.radius
