"""A box that holds every state to which a policy can take a QP filter from its domain.

`certify` proves that the QP is feasible within the domain. Nothing keeps the state there, so a
filter holds for every policy only if its QP is feasible all over this larger box.

The state cannot leave the box through a side for one of two reasons. Either no state on that side
is in the safe set, or the state's greatest rate toward it cannot cover the distance in the time.
"""

import numpy as np

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.barrier.filter import BarrierFilter
from drcbf_gym.trusted.expressions.graph import variables
from drcbf_gym.trusted.expressions.intervals import Interval, enclose
from drcbf_gym.trusted.model import motion
from drcbf_gym.trusted.model.parameters import ends_of
from drcbf_gym.trusted.model.sets import RESERVE, Bounds, magnitudes
from drcbf_gym.trusted.native.program import Program, run_wide

_OFFSETS = (1e-6, 0.25, 1.0, 4.0)  # of the domain's width: where to look for the safe set's end
_MOST_BOXES, _MOST_SPLITS = 2**12, 60  # in showing that a side holds no safe state
_PADDING = 1.01  # of a distance, which covers its rounding
LOW, HIGH = 0, 1


class Envelope:
    """The search for the box. A box is an array of its low end and its high end.

    Args:
        safety: The filter, whose system has a finite domain.
        duration: The time for which the box must hold the state, in seconds.
    """

    def __init__(self, safety: BarrierFilter, duration: float) -> None:
        system, qp, domain = safety.system, safety.qp, safety.qp.domain_of(safety.system)
        self._qp, self._reads, self._duration = qp, safety.reads, duration
        assert domain.box is not None
        self._size, self._domain = len(system.states), np.array([domain.box.low, domain.box.high])
        uncertain = ends_of(system.uncertain)
        self._start = self._domain.copy()
        self._start[:, self._size : self._size + uncertain.shape[1]] = uncertain
        moving = np.flatnonzero(~domain.free[: self._size]).tolist()
        self._sides = [(end, i) for i in moving for end in (LOW, HIGH)]

        ends, cast = variables(2 * len(qp.x)), RESERVE / 2 * magnitudes(qp.limits)
        box = {x: Interval(*ends[i :: len(qp.x)]) for i, x in enumerate(qp.x)}
        inputs = motion.intervals(Bounds(qp.limits.low - cast, qp.limits.high + cast))
        rates, signals = motion.rates(qp.equations, qp.x, inputs, qp.system.disturbances)
        bounds = enclose(rates, box | signals)
        self._outward_rates = Program(ends, [-b.low for b in bounds] + [b.high for b in bounds])
        (inside,) = enclose([qp.truly_inside], box)
        self._inside = Program(ends, [inside.low, inside.high])

    def estimates(self) -> Bounds | None:
        """A box of all that the filter may be told of such a state, or None if none was found."""
        if (box := self._true_states()) is None:
            return None
        estimator, n = self._qp.estimator, self._size
        if not estimator.predicts_within(box):
            return None
        box[:, n:] = self._domain[:, n:]
        if error := estimator.belief.error:
            box += [error.low, error.high]
        box = np.where(self._reads, box, self._domain)
        return Bounds(*box) if np.isfinite(box).all() else None

    def _true_states(self) -> Array | None:
        """Move each side out until it holds. The last pass moves none, and so is the proof."""
        box, widths = self._start.copy(), self._start[HIGH] - self._start[LOW]
        offsets = {side: iter(_OFFSETS) for side in self._sides}
        for _ in range(len(_OFFSETS) + self._size + 2):
            has_moved = False
            for end, i in self._sides:
                farthest = self._farthest(box, end, i)
                if farthest <= abs(box[end, i] - self._start[end, i]) or self._is_unsafe(
                    box, end, i
                ):
                    continue
                distance = min(
                    _PADDING * farthest, next(offsets[end, i], np.inf) * (widths[i] or 1)
                )
                box[end, i] = self._start[end, i] + (distance if end == HIGH else -distance)
                has_moved = True
            if not has_moved:
                return box
        return None

    def _farthest(self, box: Array, end: int, i: int) -> float:
        """How far state i can get beyond this end of the domain, while all is within the box."""
        beyond = box.copy()
        beyond[1 - end, i] = self._start[end, i]
        rate = self._outward_rates(beyond.ravel()).reshape(2, -1)[end, i]
        return np.inf if np.isnan(rate) else max(rate, 0.0) * self._duration * _PADDING

    def _is_unsafe(self, box: Array, end: int, i: int) -> bool:
        """Whether branch and bound shows that this side holds no state of the safe set."""
        side = box.copy()
        side[:, i], size = box[end, i], box.shape[1]
        axes = np.flatnonzero((side[LOW] < side[HIGH]) & np.isfinite(side).all(0) & self._reads)
        boxes = side.reshape(1, -1)
        for split in range(_MOST_SPLITS):
            surely, possibly = run_wide(self._inside, boxes).T
            boxes = boxes[possibly != 0]
            if not (0 < len(boxes) <= _MOST_BOXES and len(axes)) or (surely == 1).any():
                break
            axis, upper = axes[split % len(axes)], boxes.copy()
            upper[:, axis] = boxes[:, size + axis] = (boxes[:, axis] + boxes[:, size + axis]) / 2
            boxes = np.vstack([boxes, upper])
        return not len(boxes)
