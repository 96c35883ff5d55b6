"""Trying many gains quickly, by sampling. This guides `tune`, and proves nothing."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from drcbf_gym.filters.cells import Cells, local_constraints, worst_violation
from drcbf_gym.filters.proof_search import edge_between, samples
from drcbf_gym.filters.qp_filter import SafetyFilter
from drcbf_gym.synthesis.starts import Starts
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.barrier.barriers import Barrier
from drcbf_gym.trusted.barrier.chain import relative_degree
from drcbf_gym.trusted.barrier.check import solve_and_check
from drcbf_gym.trusted.barrier.gains import BrakingCurve, CurveInState
from drcbf_gym.trusted.model.sets import Bounds
from drcbf_gym.trusted.model.system import System, affine_equations, input_limits
from drcbf_gym.trusted.native.program import Program, run_wide
from drcbf_gym.trusted.shield.session import INFEASIBLE

_SAMPLES = 4096
_FEW = 128
_PAIRS = 512  # of a safe and an unsafe state, between which the safe set's edge is found
# The safe set does not depend on the last gain, and a larger one only allows more actions.
_LAST_GAIN_STEPS = 3.0  # over dt: the last level may lose 95% of itself in a step
# In a longer chain only the last is a curve: each derivative of one multiplies the graph's size.
_MOST_CURVES = 3
_CONTINUOUS_STEP = 0.03  # stands in for dt in choosing the size of gains


@dataclass(frozen=True)
class Trial:
    kept: float  # the share of the domain in the safe set
    tested: int
    failures: Array  # safe states with no feasible input, followed by the parameters
    depth: float  # the worst violation among them, over its constraint's authority
    missed: float  # the share of the starts outside the safe set

    @property
    def is_passed(self) -> bool:
        return not (len(self.failures) or self.missed)


class Trials:
    """Every gain but a barrier's last has two parameters to choose, those of a braking curve."""

    def __init__(
        self,
        system: System,
        barriers: Sequence[Barrier],
        dt: float | None,
        tight: bool,
        starts: Bounds | ArrayLike | None,
        noise: Bounds | None,
        delay: int,
    ) -> None:
        self._system, self._barriers = system, barriers
        self._build = partial(SafetyFilter, dt=dt, tight=tight, noise=noise, delay=delay)
        self.step = dt or _CONTINUOUS_STEP
        equations = affine_equations(system)
        self._curves = [0 if b.gains else relative_degree(equations, b) - 1 for b in barriers]
        self.size = 2 * sum(self._curves)
        count = len(system.extended.states)
        self._is_straight = [n > _MOST_CURVES and i < n - 1 for n in self._curves for i in range(n)]
        curves = [CurveInState(count + 2 * i, each) for i, each in enumerate(self._is_straight)]
        self._safety = self._build(
            _with_gains_as_parameters(system, self.size), self._given(curves)
        )
        self._inside = Program(self._safety.qp.x, [self._safety.qp.inside])
        self._constraints = self._safety.qp.program(self._safety.qp.quick_constraints)
        self._cells: dict[Bounds, Cells] = {}
        whole, random = self._safety.proof_domain.finite_box(), np.random.default_rng(0)
        self._domain = domain = Bounds(whole.low[:count], whole.high[:count])
        self._starts = np.empty((0, count))
        if starts is not None:
            self._starts = Starts(self._safety, starts).states[:, :count]
        true = (
            self._safety.qp.domain_of(self._safety.system).box if noise or delay else None
        ) or whole
        self._even = random.uniform(true.low[:count], true.high[:count], (_SAMPLES, count))
        self._testing = samples(domain, _SAMPLES, random)

    def filter_for(self, parameters: Array) -> SafetyFilter:
        pairs = zip(parameters.reshape(-1, 2).tolist(), self._is_straight, strict=True)
        curves = [s if is_straight else BrakingCurve(a, s) for (a, s), is_straight in pairs]
        return self._build(self._system, self._given(curves))

    def authorities(self) -> list[float]:
        """For each curve, the typical effect that the input has on its barrier's last level."""
        constraints = self._constraints(_beside(self._even, np.ones(self.size)))[:, :-1]
        constraints = np.nan_to_num(
            np.abs(constraints.reshape(len(constraints), len(self._barriers), -1)), posinf=0
        )
        limits = input_limits(self._system)
        ends = np.nan_to_num(np.abs([limits.low, limits.high]), posinf=0).max(axis=0)
        typical = np.median(constraints[..., 1:] @ np.tile(ends, 2) / 2, axis=0)
        if (
            not limits.is_finite
        ):  # the input's unit says nothing, so go by what the constraints hold
            typical = np.maximum(typical, np.median(constraints[..., 0], axis=0) * self.step / 10)
        return np.repeat(np.where(typical > 0, typical, 1.0), self._curves).tolist()

    def remember(self, counterexample: Array, is_start: bool) -> None:
        """Look here and nearby from now on: the edge of the safe set moves with the gains."""
        if is_start:
            self._starts = np.vstack([counterexample, self._starts])
            return
        domain, random = self._domain, np.random.default_rng(0)
        spread = 10 ** random.uniform(-4, -1, (63, 1)) * (domain.high - domain.low)
        moved = random.normal(size=spread.shape) * (random.random(spread.shape) < 0.5)
        nearby = np.clip(counterexample + spread * moved, domain.low, domain.high)
        self._testing = np.vstack([counterexample, nearby, self._testing])

    def look_within(self, box: Bounds) -> None:
        """From now on, also test states between the domain and this box, at every scale."""
        random, inner = np.random.default_rng(0), self._testing[-_PAIRS:]
        shares = 10 ** random.uniform(-8, 0, inner.shape)
        self._testing = np.vstack(
            [inner + shares * (samples(box, _PAIRS, random) - inner), self._testing]
        )

    def run(self, parameters: Array, limits: Bounds) -> Trial:
        """Test the safe set, and above all its edge, against these input limits."""
        states = _beside(self._testing, parameters)
        inside = self._is_inside(states)
        safe, unsafe = states[inside], states[~inside]
        if len(safe) and len(unsafe):
            safe = np.vstack([safe[:_PAIRS], self._edge(safe, unsafe)])
        failures, depths = self._failures(safe, limits)
        kept = self._contains(_beside(self._even, parameters)).mean()
        missed = (~self._contains(_beside(self._starts, parameters))).sum()
        depth, share = float(depths.max(initial=0)), missed / max(len(self._starts), 1)
        return Trial(float(kept), len(safe), failures, depth, float(share))

    def solve(self, states: Array, limits: Bounds) -> tuple[Array, np.ndarray]:
        """On the first-order constraints."""
        constants = self._safety.qp.constants_for(limits)
        return solve_and_check(
            self._safety.solvers.nearest, constants, run_wide(self._constraints, states)
        )

    def _failures(self, states: Array, limits: Bounds) -> tuple[Array, Array]:
        qp, (actions, outcomes) = self._safety.qp, self.solve(states, limits)
        failed, inputs = outcomes >= INFEASIBLE, len(limits)
        states = states[failed]
        if self._safety.tight_qp:
            if limits not in self._cells:
                self._cells[limits] = Cells(
                    limits, partial(local_constraints, self._safety.tight_qp)
                )
            # Poor gains fail nearly everywhere, which a few states are enough to show.
            for tried in (states[:: len(states) // _FEW + 1], states):
                depths, _ = self._cells[limits].search(tried)
                if depths.any() or len(tried) == len(states):
                    break
            return tried[depths > 0], depths
        constraints = run_wide(self._constraints, states)[:, :-1]
        constraints = constraints.reshape(len(states), len(qp.chains), 1 + 2 * inputs)
        return states, worst_violation(constraints, actions[failed], qp.constants[-inputs:])

    def _edge(self, safe: Array, unsafe: Array) -> Array:
        shape = _PAIRS, safe.shape[1]
        safe, unsafe = np.resize(safe, shape), np.resize(unsafe, shape)
        # Half the pairs are made to differ in one state alone, and so stay on the domain's faces.
        index = np.arange(0, _PAIRS, 2)
        side = index // 2 % len(self._domain)
        moved = unsafe.copy()
        moved[index, side] = safe[index, side]
        safe = np.where(self._is_inside(moved)[:, None], moved, safe)
        return edge_between(safe, unsafe, self._is_inside)

    def _is_inside(self, states: Array) -> np.ndarray:
        return run_wide(self._inside, states)[:, 0] == 1

    def _contains(self, states: Array) -> np.ndarray:
        """For true states, where `_is_inside` is for estimates."""
        if self._safety.qp.is_exact or not len(states):
            return self._is_inside(states)
        return np.asarray(self._safety.qp.holds_from(states).all(axis=-1))

    def _given(self, curves: Sequence[object]) -> list[Barrier]:
        remaining, last = iter(curves), float(f"{_LAST_GAIN_STEPS / self.step:.3g}")
        return [
            b if b.gains else _with_gains(b, (*(next(remaining) for _ in range(count)), last))
            for b, count in zip(self._barriers, self._curves, strict=True)
        ]


def narrowed(system: System, slack: float) -> Bounds:
    """The input limits, less a share of their range at each finite end.

    For an input that is limited on one side only, zero stands in for the other end.
    """
    limits = input_limits(system)
    low, high = np.nan_to_num([limits.low, limits.high], posinf=0.0, neginf=0.0)
    cut = slack * np.abs(high - low)
    return Bounds(limits.low + cut, limits.high - cut)


def _with_gains(barrier: Barrier, gains: tuple[object, ...]) -> Barrier:
    """A single weight, given before the number of levels was known, serves for each of them."""
    given = {name: getattr(barrier, name) for name in barrier.per_level}
    single = {name: each * len(gains) for name, each in given.items() if each and len(each) == 1}
    return barrier.changed(**single, gains=gains)


def _beside(states: Array, parameters: Array) -> Array:
    return np.hstack([states, np.broadcast_to(parameters, (len(states), len(parameters)))])


def _with_gains_as_parameters(system: System, count: int) -> System:
    """They come last in the extended state. Only the QP's own programs are run, on any values."""
    name = "_".join(["gains", *dict(system.layout)])
    gains = {name: Bounds(np.ones(count), np.ones(count))} if count else {}
    return system.replace(parameters={**system.parameters, **gains}) if count else system
