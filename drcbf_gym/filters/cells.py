"""Choosing, for each state or box, the cell of inputs in which a tight filter has the most room."""

from collections.abc import Callable

import numpy as np

from drcbf_gym.solvers.qp import nearest
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.barrier.check import pack
from drcbf_gym.trusted.barrier.enclosure import solve_in_cells
from drcbf_gym.trusted.barrier.tight import TightQP, cells_of
from drcbf_gym.trusted.model.sets import Bounds, magnitudes
from drcbf_gym.trusted.native.program import run_wide

_ATTEMPTS = 2  # after the cell of all inputs


def local_constraints(tight: TightQP, states: Array, cells: Array) -> Array:
    return run_wide(tight.local, np.column_stack([states, cells, np.zeros(len(states))]))[:, :-1]


class Cells:
    """Works on a function that gives constraints in u − centre, for rows and their cells.

    The choice is a guess. Whether an input in the chosen cell meets them is the solver's word.
    """

    def __init__(self, limits: Bounds, constraints: Callable[[Array, Array], Array]) -> None:
        self._limits, self._constraints, self.all = limits, constraints, cells_of(limits)
        self._centres, self._low, self._high = np.split(self.all, 3, axis=1)
        self._sizes = np.where(magnitudes(limits) > 0, magnitudes(limits), 1)
        self._smallest_first = np.argsort(((self._high - self._low) / self._sizes).sum(axis=1))

    def search(self, rows: Array) -> tuple[Array, np.ndarray]:
        """Each row's least violation in any cell that was tried, 0 for none, and that cell."""
        least, best = np.full(len(rows), np.inf), np.zeros(len(rows), dtype=int)
        left, chosen = np.arange(len(rows)), best.copy()
        for attempt in range(_ATTEMPTS + 1):
            values = self.values(rows[left], chosen)
            violation = self.violation(values, chosen)
            is_better = (violation < least[left]) | (least[left] == np.inf)
            least[left[is_better]], best[left[is_better]] = violation[is_better], chosen[is_better]
            if attempt == 0:  # all inputs may give no bound at all, and so no direction
                chosen = np.full(len(left), 2)
                left, chosen = left[violation > 0], chosen[violation > 0]
                chosen = self._roomiest(self.values(rows[left], chosen), chosen)
            else:
                following = self._roomiest(values, chosen)
                is_open = (violation > 0) & (following != chosen)
                left, chosen = left[is_open], following[is_open]
            if not left.size:
                break
        for gentle in (1, 2):  # where a curve bends sharply, the roomiest input overshoots
            if (left := np.flatnonzero(least > 0)).size:
                chosen = np.full(len(left), gentle)
                met = left[self.violation(self.values(rows[left], chosen), chosen) == 0]
                least[met], best[met] = 0, gentle
        return least, best

    def values(self, rows: Array, chosen: np.ndarray) -> Array:
        """Of shape (rows, constraints, 1 + 2·inputs)."""
        flat = self._constraints(rows, self.all[chosen])
        width = 1 + 2 * len(self._limits)
        return flat.reshape(len(flat), flat.shape[1] // width, width)

    def violation(self, values: Array, chosen: np.ndarray) -> Array:
        """The least within each row's cell, over a constraint's authority. It is 0 only if met."""
        flat = values.reshape(len(values), values.shape[1] * values.shape[2])
        steps, is_met = solve_in_cells(nearest, flat, self.all, chosen)
        return np.where(is_met, 0, np.maximum(worst_violation(values, steps, self._sizes), 1e-12))

    def _roomiest(self, values: Array, chosen: np.ndarray) -> np.ndarray:
        """The smallest cell around the input that clears these constraints by the most."""
        values = np.nan_to_num(values, posinf=0, neginf=0)
        slopes = np.mean(np.split(values[..., 1:], 2, axis=-1), axis=0)
        offsets = values[..., 0] - (slopes * self._centres[chosen, None]).sum(axis=-1)
        # The least violating answer to constraints that are all out of reach has the most room.
        offsets -= 4 * np.abs(slopes) @ self._sizes
        lines = np.concatenate([offsets[..., None], slopes, slopes], axis=-1)
        count, width = lines.shape[1:]
        constants = pack(count, 0.0, self._limits.low, self._limits.high)
        outputs = np.column_stack([lines.reshape(-1, count * width), np.ones(len(lines))])
        u = nearest(constants, outputs, np.zeros((len(lines), len(self._limits))))[:, None]
        order = self._smallest_first
        return order[((self._low[order] <= u) & (u <= self._high[order])).all(-1).argmax(axis=1)]


def worst_violation(constraints: Array, u: Array, sizes: Array) -> Array:
    """For each row, over that constraint's authority."""
    low, high = np.split(constraints[..., 1:], 2, axis=-1)
    with np.errstate(all="ignore"):
        values = constraints[..., 0] + np.minimum(low * u[:, None], high * u[:, None]).sum(axis=-1)
        depths = -values / (np.maximum(-low, high) @ sizes)
    return np.nan_to_num(depths, nan=1e6).clip(0, 1e6).max(axis=1)
