"""The states from which a run may start, which the safe set must hold."""

import math
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from drcbf_gym.filters.proof_search import edge_between, samples
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.checks import vectors
from drcbf_gym.trusted.expressions.graph import all_of, in_order, variables
from drcbf_gym.trusted.expressions.intervals import Interval, enclose
from drcbf_gym.trusted.model.domain import describe
from drcbf_gym.trusted.model.parameters import call_at
from drcbf_gym.trusted.model.sets import Bounds
from drcbf_gym.trusted.native.program import Program, padded, run_wide
from drcbf_gym.trusted.native.work import work_done
from drcbf_gym.trusted.shield.filter import Filter

_SAMPLES, _FEW_SAMPLES = 2048, 128  # the second where each takes a search for a plan
_MOST_BOXES = 2**15  # open at once


class Starts:
    """A box of states or a list of them, less those that break a constraint.

    They must be kept for every value of the parameters.

    Attributes:
        states: Extended. Those listed, or samples of the box, many at its faces or a b's zero.
    """

    def __init__(self, safety: Filter, given: Bounds | ArrayLike) -> None:
        self._functions = [b for _, b in safety.constraint_functions]
        size = len(safety.system.states)
        domain, known = safety.proof_domain.finite_box(), safety.proof_domain
        free, angles = known.free[:size], known.angles[:size]
        low, high = domain.low[:size], domain.high[:size]
        if isinstance(given, Bounds):
            if len(given) != size:
                raise ValueError(
                    f"starts has {len(given)} entries. Give one for each of {size} states."
                )
            ends = np.array([given.low, given.high])
            is_any = free & ~np.isfinite(ends).all(axis=0)
            ends = np.where(is_any, [low, high], ends)
        else:
            ends = np.atleast_2d(vectors(given, size, "list of starts"))
        middle = ends.mean(axis=0) if isinstance(given, Bounds) else ends
        with np.errstate(invalid="ignore"):
            turns = np.where(angles, np.round((middle - (low + high) / 2) / math.tau), 0)
        near = ends - math.tau * np.nan_to_num(turns, posinf=0, neginf=0)
        for k, i in np.argwhere(~free & ((near < low) | (near > high)))[:1]:
            raise ValueError(
                f"The starts reach {safety.system.states[i]} = {ends[k, i]:g}, beyond the domain's "
                f"{low[i]:g} to {high[i]:g}, where nothing is proved. Widen the domain."
            )
        count = _SAMPLES if safety.invariant().is_safe_set else _FEW_SAMPLES
        random = np.random.default_rng(0)
        ranges = np.array([domain.low, domain.high])[:, size:]
        self._box = Bounds(*np.hstack([ends, ranges])) if isinstance(given, Bounds) else None
        self._is_listed = self._box is None and (ranges[0] == ranges[1]).all()
        if self._box:
            drawn = samples(self._box, count, random)
        elif self._is_listed:
            drawn = np.hstack([ends, np.tile(ranges[0], (len(ends), 1))])
        else:
            ends = np.resize(ends, (max(len(ends), count), size))
            drawn = np.hstack([ends, samples(Bounds(*ranges), len(ends), random)])
        counts = self._counts(drawn)
        self.states = drawn[counts]
        if not counts.any():
            raise ValueError(
                "No start meets every constraint"
                + (f": not {describe(safety.system, drawn[0])}" if len(drawn) else "")
                + ". Check the starts, and the sign of each b (safe means b(x) ≥ 0)."
            )
        if self._box and not counts.all():
            beyond = np.resize(drawn[~counts], self.states.shape)
            self.states = np.vstack([self.states, edge_between(self.states, beyond, self._counts)])

    def check(self, safety: Filter, seconds: float) -> Array | Literal["proved", "sampled"]:
        """A start that the safe set leaves out, or else how it is known that there is none."""
        x, functions, inside, _, is_safe_set = safety.invariant()
        if (missed := self._missed(safety, self.states, is_safe_set)) is not None:
            return missed
        if self._is_listed:
            return "sampled" if safety.noise and not is_safe_set else "proved"
        is_exact = not (safety.noise or safety.delay or safety.system.has_inexact_parameters)
        if self._box is None or not (is_safe_set and is_exact):
            return "sampled"
        ends, size, deadline = variables(2 * len(x)), len(x), work_done() + seconds
        box = {state: Interval(*ends[i::size]) for i, state in enumerate(x)}
        (allowed,) = enclose([all_of(b >= 0 for b in functions)], box)
        (kept,) = enclose([inside], box, functions)
        program = Program(ends, [allowed.high & (1 - kept.low)])
        read = set(in_order([inside]))
        sides = [i for i in np.flatnonzero(self._box.low < self._box.high) if x[i] in read]
        boxes, depth = np.concatenate([self._box.low, self._box.high])[None], 0
        while len(boxes := boxes[run_wide(program, boxes)[:, 0] != 0]):
            middles = (boxes[:, :size] + boxes[:, size:]) / 2
            if (missed := self._missed(safety, middles[self._counts(middles)], True)) is not None:
                return missed
            if len(boxes) > _MOST_BOXES or depth >= 50 * len(sides) or work_done() > deadline:
                return "sampled"
            side, upper = sides[depth % len(sides)], boxes.copy()
            upper[:, side] = boxes[:, size + side] = middles[:, side]
            boxes, depth = np.vstack([boxes, upper]), depth + 1
        return "proved"

    def _counts(self, states: Array) -> np.ndarray:
        if not len(states):  # CasADi would take no columns for one of zeros
            return np.zeros(0, dtype=bool)
        holds = [b.symbolic(states.T).full()[0] >= 0 for b in self._functions]
        return np.all([np.ones(len(states), bool), *holds], axis=0)

    @staticmethod
    def _missed(safety: Filter, states: Array, is_quick: bool) -> Array | None:
        if (
            not len(states)
            or (inside := call_at(safety.contains, padded(states) if is_quick else states)).all()
        ):
            return None
        return states[np.argmin(inside)].copy()
