"""Branch and bound: boxes that cover a region, until each is outside the safe set or feasible."""

from collections import deque

import numpy as np

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.barrier.enclosure import Enclosure
from drcbf_gym.trusted.model.sets import Bounds

_BREADTH = 256  # batches that may wait before the search turns depth first, to bound its memory
_FINEST = 2.0**-50  # of a state's range: a box this thin is given up on


class Cover:
    """Every state of the region is in a box that is settled, waiting, open or given up on.

    A search calls `take`, may `settle` with cells of its choice, and then calls `split`. Its
    choices affect only how soon the cover `is_settled`.

    Attributes:
        open: The boxes at hand that are not settled, each a row of its low and its high ends.
        depths: How often each of those has been halved.
    """

    def __init__(self, enclosure: Enclosure, region: Bounds, batch: int) -> None:
        self._enclosure, self._ranges, self._batch = enclosure, region.high - region.low, batch
        self._waiting = deque([(np.concatenate([region.low, region.high])[None], np.zeros(1))])
        self.open, self.depths = np.zeros((0, 2 * len(region))), np.zeros(0)
        self._abandoned = 0.0

    @property
    def has_work(self) -> bool:
        return bool(self._waiting)

    @property
    def is_settled(self) -> bool:
        return not (self._waiting or len(self.open) or self._abandoned)

    @property
    def undecided(self) -> float:
        """The share of the region's volume that is not settled."""
        depths = [self.depths, *(each for _, each in self._waiting)]
        return min(self._abandoned + sum(float((0.5**each).sum()) for each in depths), 1.0)

    def take(self, may_be_feasible: bool) -> int:
        """Open a batch, and settle what the plain constraints can. Returns the batch's size."""
        take = self._waiting.pop if len(self._waiting) > _BREADTH else self._waiting.popleft
        parts = [(self.open, self.depths), take()]
        while self._waiting and sum(len(depths) for _, depths in parts) < self._batch // 2:
            parts.append(take())
        self.open, self.depths = map(np.concatenate, zip(*parts, strict=True))
        count, is_settled = len(self.open), self._enclosure.is_outside(self.open)
        if may_be_feasible:
            is_settled |= self._enclosure.is_feasible(self.open)
        self._keep(~is_settled)
        return count

    def settle(self, rows: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Try these open boxes in these cells of a tight filter. Returns which boxes stay open."""
        is_open = np.ones(len(self.open), bool)
        is_open[rows] = ~self._enclosure.is_feasible_in(self.open[rows], cells)
        self._keep(is_open)
        return is_open

    def split(self, preferences: Array) -> None:
        """Halve each open box along the state that it prefers most. One below 0 is never chosen."""
        low, high = np.split(self.open, 2, axis=1)
        middle = (low + high) / 2
        can_split = (high - low > _FINEST * self._ranges) & (low < middle) & (middle < high)
        can_split &= preferences >= 0
        sides, kept = np.where(can_split, preferences, -1).argmax(axis=1), can_split.any(axis=1)
        if not kept.all():
            self._abandoned += max(float((0.5 ** self.depths[~kept]).sum()), 1e-300)
        halves, depths = np.repeat(self.open[kept], 2, axis=0), np.repeat(self.depths[kept] + 1, 2)
        index, sides = np.arange(kept.sum()), sides[kept]
        halves[2 * index, low.shape[1] + sides] = halves[2 * index + 1, sides] = middle[kept][
            index, sides
        ]
        for first in range(0, len(halves), self._batch):
            part = slice(first, first + self._batch)
            self._waiting.append((halves[part].copy(), depths[part].copy()))
        self._keep(np.zeros(len(self.open), bool))

    def _keep(self, is_open: np.ndarray) -> None:
        self.open, self.depths = self.open[is_open], self.depths[is_open]
