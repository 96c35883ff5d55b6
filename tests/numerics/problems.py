"""Random QPs in the solver's own layout, many at a time."""

from dataclasses import dataclass

import numpy as np

from drcbf_gym.solvers import osqp_backend
from drcbf_gym.solvers.qp import nearest
from drcbf_gym.trusted.barrier.check import pack, solve_and_check

KINDS = ("plain", "degenerate", "parallel", "whole", "scaled", "signs", "unlimited", "far")


@dataclass
class Problems:
    rows: np.ndarray  # (problem, row, offset + low gains + high gains)
    low: np.ndarray
    high: np.ndarray
    proposals: np.ndarray

    def solve(self, tolerance=1e-12):
        count = len(self.rows)
        constants = pack(self.rows.shape[1], tolerance, self.low, self.high)
        outputs = np.hstack([self.rows.reshape(count, -1), np.ones((count, 1))])
        return solve_and_check(nearest, constants, outputs, np.ascontiguousarray(self.proposals))

    def terms(self, u):
        low, high = np.split(self.rows[..., 1:], 2, axis=-1)
        return np.minimum(low * u[:, None], high * u[:, None])

    def values(self, u):
        return self.rows[..., 0] + self.terms(u).sum(axis=-1)

    def authorities(self):
        low, high = np.split(self.rows[..., 1:], 2, axis=-1)
        size = np.maximum(np.abs(self.low), np.abs(self.high))
        return np.maximum(-low, high) @ np.where(np.isfinite(size) & (size > 0), size, 1)

    def linear(self, k):
        """Problem k as A u + c ≥ 0, with one row for each sign pattern."""
        low, high = np.split(self.rows[k, :, 1:], 2, axis=-1)
        return osqp_backend.written_out(self.rows[k], low != high)


def feasible(kind, count, rows, inputs, random):
    """Problems built around a point that meets every row, often with nothing to spare."""
    size = 10 ** random.uniform(-3, 5, inputs) if kind == "scaled" else np.ones(inputs)
    low, high = -size * random.choice([0, 0.3, 1], inputs), size
    gains = random.normal(size=(count, rows, inputs))
    point = np.clip(random.normal(size=(count, inputs)) * size * 0.7, low, high)
    spare = random.exponential(size=(count, rows))
    if kind != "plain":
        spare *= random.random((count, rows)) < 0.4
    if kind == "degenerate":
        gains = gains[:, random.integers(0, rows, rows)] * random.choice(
            [-1, 0, 1], (count, rows, 1)
        )
    elif kind == "parallel":
        tilt = 10 ** random.uniform(-16, -2, (count, rows, 1))
        gains = (gains[:, :1] + tilt * gains) * random.choice([-1, 1], (count, rows, 1))
    elif kind == "whole":
        gains, point, spare = np.round(gains), np.clip(np.round(point), low, high), np.round(spare)
    elif kind == "scaled":
        scale = 10 ** random.uniform(-9, 9, (count, rows))
        gains, spare = gains * scale[..., None] / size, spare * scale
    width = np.zeros_like(gains)
    if kind == "signs":
        width = random.exponential(size=gains.shape) * (random.random(gains.shape) < 0.6)
        point *= random.random(point.shape) < 0.6
    proposals = random.normal(size=(count, inputs)) * 2 * size
    if kind == "far":
        proposals *= 10 ** random.uniform(0, random.choice([20, 300]), (count, 1))
    if kind == "unlimited":
        low, high = np.where(low == 0, 0, -np.inf), np.full(inputs, np.inf)
    table = np.concatenate([spare[..., None], gains - width, gains + width], axis=-1)
    problems = Problems(table, low, high, proposals)
    table[..., 0] -= problems.terms(point).sum(axis=-1)
    return problems
