"""Searching for a safe state from which an escape manoeuvre fails. This never proves anything.

Random walks along the safe set's edge find a broad flaw. Branch and bound finds a narrow one: an
interval bound over a box shows a flaw however little of the box it takes up.
"""

from collections.abc import Callable, Iterator
from itertools import chain

import casadi as ca
import numpy as np

from drcbf_gym.filters.escape_rollout import rollout_of
from drcbf_gym.filters.proof_search import edge_between, samples
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.barrier.filter import BarrierFilter
from drcbf_gym.trusted.expressions.continuity import singularities
from drcbf_gym.trusted.expressions.graph import all_of, select, variables
from drcbf_gym.trusted.expressions.intervals import Interval, enclose
from drcbf_gym.trusted.expressions.lowering import lower
from drcbf_gym.trusted.model import motion
from drcbf_gym.trusted.model.sets import Bounds
from drcbf_gym.trusted.native.jit import working_time
from drcbf_gym.trusted.native.program import Program

_WALKERS, _MOVES, _RESTARTS = 256, 60, 2
_STARTS = 2**15  # states drawn, of which the safe ones start the walkers
_ROUNDS, _BATCH = 240, 128  # of branch and bound, and the boxes that it splits in each
_DIVE = 60  # rounds for which a box's worse half is followed down
_MOST_WAITING = 2**13
_SLICES = 4  # of a step, for its bounds
_FAIR_EVERY = 5  # rounds; one in so many splits the widest side, so that none is starved


class EscapeSearch:
    """One run. Afterwards there is a counterexample, or none was found."""

    def __init__(self, safety: BarrierFilter, domain: Bounds) -> None:
        switch, x = safety.qp.switch, safety.qp.x
        assert switch is not None
        self._switch, self._domain, self._bounds = switch, domain, _StepBounds(safety)
        self._rollout = rollout_of(safety.qp)
        self._random = np.random.default_rng(0)
        self._inside = Program(x, [all_of(holds for _, holds in switch.conditions)])
        self._manoeuvre = Program(x, [*switch.manoeuvre, *switch.headroom])
        self.counterexample: Array | None = None
        self.broken = ""  # the name of what fails there, or "" for the input limits
        self.steps, self.boxes, self.seconds, self.is_finished = 0, 0, 0.0, False

    def run(self, time_limit: float, progress: Callable[[float], None] | None) -> None:
        began = working_time()
        for done, _ in enumerate(chain([None], self._walk(), self._branch())):
            self.seconds = working_time() - began
            if self.counterexample is not None or self.seconds >= time_limit:
                return
            if progress:
                progress(done / (_RESTARTS * _MOVES + _ROUNDS))
        self.is_finished = True

    def _walk(self) -> Iterator[None]:
        """Each walker seeks the state that leaves one value lowest. It keeps to the safe set."""
        for _ in range(_RESTARTS):
            x = anchors = self._safe_states()
            lowest = np.full(_WALKERS, np.inf)
            for move in range(_MOVES):
                tried = self._moved(x) if move else x
                safe = np.where(self._is_safe(tried)[:, None], tried, anchors)
                tried = edge_between(safe, tried, self._is_safe)
                values = self._try(tried)
                own = values[np.arange(_WALKERS), np.arange(_WALKERS) % values.shape[1]]
                x, lowest = np.where((own <= lowest)[:, None], tried, x), np.minimum(own, lowest)
                yield

    def _branch(self) -> Iterator[None]:
        """Half of each batch is the waiting boxes with the worst bounds. The other half dives."""
        waiting = np.concatenate([self._domain.low, self._domain.high])[None]
        bounds, divers, aims = self._bounds(waiting), waiting[:0], np.zeros(0, int)
        for turn in range(_ROUNDS):
            is_open = (bounds < 0).any(axis=1)
            waiting, bounds = waiting[is_open], bounds[is_open]
            if not len(waiting) + len(divers):
                return
            # Values differ in their units, so a box goes by its best rank in any of them.
            ranks = np.where(bounds < 0, bounds.argsort(axis=0).argsort(axis=0), np.inf)
            order = ranks.min(axis=1).argsort(kind="stable")[:_MOST_WAITING]
            if turn % _DIVE == _DIVE // 4:
                divers, aims = divers[:0], aims[:0]
            best, rest = order[: _BATCH // 2], order[_BATCH // 2 :]
            fresh = self._random.permutation(rest)[: _BATCH // 2 - len(divers)]
            chosen, rest = np.concatenate([best, fresh]), rest[~np.isin(rest, fresh)]
            boxes = np.vstack([waiting[chosen], divers])
            aims = np.concatenate([ranks[chosen].argmin(axis=1), aims])
            halves = self._split(boxes, aims, is_fair=turn % _FAIR_EVERY == _FAIR_EVERY - 1)
            found = self._bounds(halves)
            self.boxes += len(halves)
            self._sample(halves[(found < 0).any(axis=1)])

            own = found[np.arange(len(halves)), np.repeat(aims, 2)].reshape(-1, 2)
            is_tied = np.isclose(own[:, 0], own[:, 1], rtol=1e-9, atol=0)
            side = np.where(is_tied, self._random.integers(2, size=len(own)), own.argmin(axis=1))
            dives = np.flatnonzero((np.arange(len(own)) >= len(best)) & (own.min(axis=1) < 0))
            waits = np.ones(len(halves), bool)
            waits[2 * dives + side[dives]] = False
            divers, aims = halves[~waits], aims[dives]
            waiting = np.vstack([waiting[rest], halves[waits]])
            bounds = np.vstack([bounds[rest], found[waits]])
            yield

    def _split(self, boxes: Array, aims: np.ndarray, is_fair: bool) -> Array:
        """Halve each box along the state that, known exactly, would most raise its aim's bound."""
        (count, size), index = (len(boxes), len(self._domain)), np.arange(len(boxes))
        middle = (boxes[:, :size] + boxes[:, size:]) / 2
        ranges = self._domain.high - self._domain.low
        scores = (boxes[:, size:] - boxes[:, :size]) / np.where(ranges > 0, ranges, 1)
        if not is_fair:
            thin = np.repeat(boxes[None], size + 1, axis=0)
            for i in range(size):
                thin[i, :, i] = thin[i, :, size + i] = middle[:, i]
            bounds = self._bounds(thin.reshape(-1, 2 * size)).reshape(size + 1, count, -1)
            own = np.minimum(bounds[:, index, aims], 0)
            gains = np.round(1 - own[:-1] / np.minimum(own[-1], -1e-300), 3).T
            scores = np.where(scores > 2.0**-40, gains + 1e-4 * scores, -1)
        sides, halves = scores.argmax(axis=1), np.repeat(boxes, 2, axis=0)
        halves[2 * index, size + sides] = halves[2 * index + 1, sides] = middle[index, sides]
        return halves

    def _sample(self, boxes: Array) -> None:
        """Try a safe state of each box, on the safe set's edge if the box is seen to hold it."""
        low, high = np.split(boxes, 2, axis=1)
        x = low + (high - low) * self._random.random((16, *low.shape))
        is_safe = self._is_safe(x.reshape(-1, low.shape[1])).reshape(16, -1)
        index = np.flatnonzero(is_safe.any(axis=0))
        safe, other = (x[pick(is_safe, axis=0)[index], index] for pick in (np.argmax, np.argmin))
        self._try(edge_between(safe, other, self._is_safe))

    def _try(self, x: Array) -> Array:
        """Each kept value's least in a step of the manoeuvre, and then the inputs' headroom."""
        u, headroom = map(np.ascontiguousarray, np.hsplit(self._manoeuvre(x), 2))
        lowest = self._rollout.lowest(np.ascontiguousarray(x), u)
        values = np.hstack([lowest, np.nan_to_num(headroom, nan=-np.inf)])
        self.steps += len(x)
        if (values < 0).any():
            row, k = np.unravel_index(values.argmin(), values.shape)
            self.counterexample, self.broken = (
                x[row].copy(),
                [*self._switch.names, ""][min(k, lowest.shape[1])],
            )
        return values

    def _is_safe(self, x: Array) -> np.ndarray:
        return self._inside(x)[:, 0] == 1

    def _safe_states(self) -> Array:
        states = samples(self._domain, _STARTS, self._random)
        states = states[self._is_safe(states)]
        if not len(states):
            raise ValueError(
                f"None of {_STARTS:,} states of the domain is in the escape's safe set. Check the "
                "sign of each clearance, assumption and b (safe means ≥ 0), or narrow the domain."
            )
        return np.resize(states, (_WALKERS, len(self._domain)))

    def _moved(self, x: Array) -> Array:
        low, high, random = self._domain.low, self._domain.high, self._random
        sizes = 10 ** random.uniform(-4, 0, (len(x), 1)) * (high - low)
        is_moved = random.random(x.shape) < random.uniform(0.1, 1, (len(x), 1))
        return np.clip(x + sizes * is_moved * random.normal(size=x.shape), low, high)


class _StepBounds:
    """Lower bounds on what `EscapeSearch._try` gives, for the safe states of boxes.

    A box is a row of its lowest values and then its highest. One with no safe state gets zeros.
    """

    def __init__(self, safety: BarrierFilter) -> None:
        switch, qp = safety.qp.switch, safety.qp
        assert switch is not None and safety.dt is not None
        equations, self._slice = qp.equations, safety.dt / _SLICES
        size, inputs, count = len(qp.x), len(switch.manoeuvre), len(switch.kept)
        self._sizes = 2 * size, 2 * inputs, count
        x_ends, u_ends = variables(2 * size), variables(2 * inputs)
        x = [Interval(*x_ends[i::size]) for i in range(size)]
        u = [Interval(*u_ends[j::inputs]) for j in range(inputs)]

        inside = all_of(holds for _, holds in switch.conditions)
        outputs = [inside, *switch.manoeuvre, *switch.kept, *switch.headroom]
        may_be_inside, *found = enclose(outputs, dict(zip(qp.x, x, strict=True)))
        highs = [each.high for each in found[:inputs]]
        lows = [each.low for each in found]
        self._start = Program(x_ends, [may_be_inside.high, *lows[:inputs], *highs, *lows[inputs:]])

        region = safety.system.disturbances
        flow = motion.flow(equations, qp.x, u, region)
        reach = flow.reach(self._slice, motion.pieces_for(equations, self._slice), x)
        during = dict(zip(qp.x, reach.during, strict=True))
        rates, signals = motion.rates(equations, qp.x, u, region)
        direction = ca.SX.sym("direction", size)
        slopes = lower(
            [
                ca.jtimes(each.symbolic(equations.x), equations.x, direction)
                for each in switch.functions
            ],
            ca.vertcat(equations.x, direction),
            qp.x + rates,
        )
        falls = []
        for value, slope in zip(switch.kept, enclose(slopes, signals | during), strict=True):
            jumps = singularities([value])
            zeros = enclose([each.zero for each in jumps], during)
            is_smooth = all_of(j.is_avoided(z) for j, z in zip(jumps, zeros, strict=True))
            falls.append(select(is_smooth, slope.low, np.nan))
        ends = [*(each.low for each in reach.after), *(each.high for each in reach.after)]
        direct = [select(reach.checked, each.low, np.nan) for each in enclose(switch.kept, during)]
        self._step = Program([*x_ends, *u_ends], [*ends, *direct, *falls])

    def __call__(self, boxes: Array) -> Array:
        states, inputs, count = self._sizes
        with np.errstate(all="ignore"):
            inside, u, values, headroom = np.hsplit(
                self._start(boxes), np.cumsum([1, inputs, count])
            )
            values = lowest = np.fmax(values, 0)
            for _ in range(_SLICES):
                found = self._step(np.hstack([boxes, u]))
                boxes, direct, falls = np.hsplit(found, [states, states + count])
                values = np.fmax(direct, values + self._slice * falls)
                lowest = np.minimum(lowest, values)
            bounds = np.nan_to_num(np.hstack([lowest, headroom]), nan=-1e100, neginf=-1e100)
        return np.where(inside == 1, bounds, 0)
