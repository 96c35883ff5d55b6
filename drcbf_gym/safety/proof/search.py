"""Branch and bound: split the domain until each box is outside the safe set or proved feasible."""

from collections import deque
from collections.abc import Callable

import numpy as np

from drcbf_gym.kernel import projection
from drcbf_gym.kernel.arrays import Array
from drcbf_gym.kernel.jit import working_time
from drcbf_gym.kernel.program import WIDE_FROM
from drcbf_gym.safety.filter import SafetyFilter
from drcbf_gym.safety.proof.cells import padded, run_wide
from drcbf_gym.safety.proof.enclosure import Enclosure
from drcbf_gym.safety.sets import Bounds

_BATCH_ENTRIES = 2**15  # numbers in one batch of boxes
_BREADTH = 256  # batches that may wait before the search turns depth first, to bound its memory
_FIRST_SAMPLES = 8  # batches
_TRIED = 256  # open boxes in a batch that are sampled for a counterexample
_FINEST = 2.0**-50  # of a state's range: a box this thin is given up on
_UNSOLVED = projection.INFEASIBLE, projection.UNDEFINED
_BISECTIONS = 24
_FAIR_EVERY = 6  # splits; one in so many goes to the widest side, so that none is starved


class Search:
    """One run. Afterwards there is a counterexample, or else `undecided` says what is left."""

    def __init__(self, safety: SafetyFilter, domain: Bounds) -> None:
        self._safety, self._domain = safety, domain
        self._enclosure = Enclosure(safety)
        self._random = np.random.default_rng(0)
        self._batch = max(_BATCH_ENTRIES // (2 * len(domain)) // len(safety.barriers), WIDE_FROM)
        # Each entry is some boxes, and how often each has been halved.
        self._waiting = deque([(np.concatenate([domain.low, domain.high])[None], np.zeros(1))])
        self._abandoned = 0.0
        self.counterexample: Array | None = None
        self.has_safe_state = False
        self.is_finished = False
        self.boxes, self.seconds = 0, 0.0

    @property
    def undecided(self) -> float:
        return min(self._abandoned + sum(float((0.5**d).sum()) for _, d in self._waiting), 1.0)

    def run(self, time_limit: float, progress: Callable[[float], None] | None) -> None:
        start = working_time()
        samples_left = _FIRST_SAMPLES
        while self._waiting and self.counterexample is None and self.seconds < time_limit:
            if samples_left:
                self._try(samples(self._domain, self._batch, self._random))
                samples_left -= 1
            else:
                self._examine(*self._next_batch())
                if progress:
                    progress(1 - self.undecided)
            self.seconds = working_time() - start
        self.is_finished = not self._waiting and self._abandoned == 0

    def _next_batch(self) -> tuple[Array, Array]:
        take = self._waiting.pop if len(self._waiting) > _BREADTH else self._waiting.popleft
        parts = [take()]
        while self._waiting and sum(len(depths) for _, depths in parts) < self._batch // 2:
            parts.append(take())
        boxes, depths = map(np.concatenate, zip(*parts, strict=True))
        return boxes, depths

    def _examine(self, boxes: Array, depths: Array) -> None:
        self.boxes += len(boxes)
        findings = self._enclosure.judge(boxes)
        settled = findings.outside
        if self.has_safe_state:  # until then, a feasible box may yet turn out to be empty
            settled = settled | findings.feasible
        is_open = ~settled
        if is_open.any():
            boxes, depths = boxes[is_open], depths[is_open]
            # The boxes around a flaw stay open and multiply, so a few of each batch will find it.
            tried = self._random.permutation(len(boxes))[:_TRIED]
            low, high = np.split(boxes[tried], 2, axis=1)
            corners = np.where(self._random.random(low.shape) < 0.5, low, high)
            self._try(np.concatenate([(low + high) / 2, corners]))
            self._split(boxes, depths, findings.cells[is_open])

    def _try(self, states: Array) -> None:
        """Ask the filter itself, so that a counterexample is one beyond doubt."""
        qp, states = self._safety.qp, padded(states)
        u = np.zeros((len(states), len(qp.limits)))
        _, outcomes = qp.project(qp.quick, states, u)
        if qp.tight and (hard := np.isin(outcomes, _UNSOLVED)).any():
            outcomes[hard] = qp.tight.project(states[hard], u[hard])[1]
        undefined = np.flatnonzero(outcomes == projection.UNDEFINED)
        undefined = undefined[qp.holds(padded(states[undefined]))[: len(undefined)].all(1)]
        if undefined.size:
            self._enclosure.needs_careful_constraints = True
            again = padded(states[undefined])
            found = qp.project(qp.careful, again, np.zeros((len(again), u.shape[1])))
            outcomes[undefined] = found[1][: len(undefined)]
        self.has_safe_state |= bool((outcomes <= projection.INFEASIBLE).any())
        if qp.tight and (hard := outcomes == projection.INFEASIBLE).any():
            # Its closed form has slightly other constraints, and may yet have an answer.
            outcomes[hard] = np.minimum(
                run_wide(qp.direct, np.hstack([states, u])[hard])[:, -1], projection.INFEASIBLE
            )
        if (failed := outcomes == projection.INFEASIBLE).any():
            self.counterexample = states[np.argmax(failed)].copy()

    def _split(self, boxes: Array, depths: Array, cells: Array) -> None:
        low, high = np.split(boxes, 2, axis=1)
        middle, ranges = (low + high) / 2, self._domain.high - self._domain.low
        can_split = (high - low > _FINEST * ranges) & (low < middle) & (middle < high)
        can_split &= self._enclosure.relevant
        widths = (high - low) / np.where(ranges > 0, ranges, 1)
        blame = self._enclosure.blame(boxes, cells)
        blame[depths % _FAIR_EVERY == _FAIR_EVERY - 1] = 0
        sides = np.where(can_split, blame + 1e-6 * widths, -1).argmax(axis=1)

        kept = can_split.any(axis=1)
        if not kept.all():
            self._abandoned += max(float((0.5 ** depths[~kept]).sum()), 1e-300)
        halves = np.repeat(boxes[kept], 2, axis=0)
        index, sides = np.arange(kept.sum()), sides[kept]
        halves[2 * index, low.shape[1] + sides] = middle[kept][index, sides]
        halves[2 * index + 1, sides] = middle[kept][index, sides]
        depths = np.repeat(depths[kept] + 1, 2)
        for first in range(0, len(halves), self._batch):
            part = slice(first, first + self._batch)
            self._waiting.append((halves[part].copy(), depths[part].copy()))


def samples(domain: Bounds, count: int, random: np.random.Generator) -> Array:
    """States of the domain, many of them on or near its faces, where limits are tightest."""
    shape = count, len(domain)
    near = np.where(random.random(shape) < 0.5, 0.0, 10 ** random.uniform(-7, 0, shape))
    near = np.where(random.random(shape) < 0.5, near, 1 - near)
    shares = np.where(random.random(shape) < 0.6, random.random(shape), near)
    return np.clip(domain.low + shares * (domain.high - domain.low), domain.low, domain.high)


def edge_between(safe: Array, unsafe: Array, is_safe: Callable[[Array], np.ndarray]) -> Array:
    """For each pair of rows, a safe state just inside the safe set's edge between them."""
    for _ in range(_BISECTIONS):
        middle = (safe + unsafe) / 2
        inside = is_safe(middle)[:, None]
        safe, unsafe = np.where(inside, middle, safe), np.where(inside, unsafe, middle)
    return safe
