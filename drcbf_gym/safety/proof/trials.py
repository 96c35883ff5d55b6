"""Trying many gains quickly, by sampling. This guides `tune`, and proves nothing."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drcbf_gym.kernel import projection
from drcbf_gym.kernel.arrays import Array
from drcbf_gym.kernel.program import Program
from drcbf_gym.safety.barriers import Barrier
from drcbf_gym.safety.chain import relative_degree
from drcbf_gym.safety.filter import SafetyFilter
from drcbf_gym.safety.gains import BrakingCurve, CurveInState
from drcbf_gym.safety.proof.certify import finite_domain
from drcbf_gym.safety.proof.search import edge_between, samples
from drcbf_gym.safety.sets import Bounds
from drcbf_gym.safety.system import Equations, System, input_limits

_SAMPLES = 4096
_PAIRS = 512  # of a safe and an unsafe state, between which the safe set's edge is found
# The safe set does not depend on the last gain, and a larger one only allows more actions.
_LAST_GAIN_STEPS = 3.0  # over dt: the last level may lose 95% of itself in a step
_CONTINUOUS_STEP = 0.03  # stands in for dt in choosing the size of gains


@dataclass(frozen=True)
class Trial:
    kept: float  # the share of the domain in the safe set
    tested: int
    failures: Array  # safe states with no feasible input, followed by the parameters
    depth: float  # the worst violation among them, over its constraint's authority


class Trials:
    """Every gain but a barrier's last is a braking curve, with two parameters to choose."""

    def __init__(self, system: System, barriers: Sequence[Barrier], dt: float | None) -> None:
        self._system, self._barriers, self._dt = system, barriers, dt
        self.step = dt or _CONTINUOUS_STEP
        equations = Equations(system)
        self._curves = [0 if b.gains else relative_degree(equations, b) - 1 for b in barriers]
        self.size = 2 * sum(self._curves)
        count = len(system.states)
        curves = [CurveInState(count + i) for i in range(0, self.size, 2)]
        widened = [b._with(b=lambda x, b=b.b: b(x[:count])) for b in self._given(curves)]
        self._safety = SafetyFilter(_with_constants(system, self.size), widened, dt)
        self._inside = Program(self._safety.qp.x, [self._safety.qp.inside])
        self._constraints = self._safety.qp.program(self._safety.qp.quick_constraints)
        domain, random = finite_domain(system), np.random.default_rng(0)
        self._even = random.uniform(domain.low, domain.high, (_SAMPLES, count))
        self._testing = samples(domain, _SAMPLES, random)

    def filter_for(self, parameters: Array) -> SafetyFilter:
        curves = [BrakingCurve(a, slope) for a, slope in parameters.reshape(-1, 2).tolist()]
        return SafetyFilter(self._system, self._given(curves), self._dt)

    def authorities(self) -> list[float]:
        """For each curve, the typical push that the input has on its barrier's last level."""
        owners = self._safety.qp.owners
        constraints = self._constraints(_beside(self._even, np.ones(self.size)))[:, :-1]
        constraints = np.nan_to_num(
            np.abs(constraints.reshape(len(constraints), len(owners), -1)), posinf=0
        )
        limits = input_limits(self._system)
        ends = np.nan_to_num(np.abs([limits.low, limits.high]), posinf=0).max(axis=0)
        typical = np.median(constraints[..., 1:] @ np.tile(ends, 2) / 2, axis=0)
        if (
            not limits.is_finite
        ):  # the input's unit says nothing, so go by what the constraints hold
            typical = np.maximum(typical, np.median(constraints[..., 0], axis=0) * self.step / 10)
        curves = [self._curves[owner] for owner in owners]
        return np.repeat(np.where(typical > 0, typical, 1.0), curves).tolist()

    def remember(self, counterexample: Array) -> None:
        """Look here and nearby from now on: the edge of the safe set moves with the gains."""
        domain, random = finite_domain(self._system), np.random.default_rng(0)
        spread = 10 ** random.uniform(-4, -1, (63, 1)) * (domain.high - domain.low)
        moved = random.normal(size=spread.shape) * (random.random(spread.shape) < 0.5)
        nearby = np.clip(counterexample + spread * moved, domain.low, domain.high)
        self._testing = np.vstack([counterexample, nearby, self._testing])

    def run(self, parameters: Array, limits: Bounds) -> Trial:
        """Test the safe set, and above all its edge, against these input limits."""
        states = _beside(self._testing, parameters)
        inside = self._is_inside(states)
        safe, unsafe = states[inside], states[~inside]
        if len(safe) and len(unsafe):
            safe = np.vstack([safe[:_PAIRS], self._edge(safe, unsafe)])
        actions, outcomes = self.solve(safe, limits)
        failed = outcomes >= projection.INFEASIBLE
        kept = self._is_inside(_beside(self._even, parameters)).mean()
        return Trial(
            float(kept), len(safe), safe[failed], self._depth(safe[failed], actions[failed])
        )

    def solve(self, states: Array, limits: Bounds) -> tuple[Array, np.ndarray]:
        qp = self._safety.qp
        return projection.solve_constraints(
            qp.constants_for(limits), self._constraints(states), len(limits)
        )

    def _depth(self, states: Array, actions: Array) -> float:
        inputs = actions.shape[1]
        constraints = self._constraints(states)[:, :-1]
        constraints = constraints.reshape(len(states), len(self._safety.qp.owners), 1 + 2 * inputs)
        low, high, u = (
            constraints[..., 1 : 1 + inputs],
            constraints[..., 1 + inputs :],
            actions[:, None],
        )
        authority = np.maximum(-low, high) @ self._safety.qp.constants[-inputs:]
        with np.errstate(all="ignore"):
            depths = -(constraints[..., 0] + np.minimum(low * u, high * u).sum(axis=-1)) / authority
        return float(np.nan_to_num(depths, nan=1e6).clip(0, 1e6).max(initial=0))

    def _edge(self, safe: Array, unsafe: Array) -> Array:
        shape = _PAIRS, safe.shape[1]
        safe, unsafe = np.resize(safe, shape), np.resize(unsafe, shape)
        # Half the pairs are made to differ in one state alone, and so stay on the domain's faces.
        index = np.arange(0, _PAIRS, 2)
        side = index // 2 % len(self._system.states)
        moved = unsafe.copy()
        moved[index, side] = safe[index, side]
        safe = np.where(self._is_inside(moved)[:, None], moved, safe)
        return edge_between(safe, unsafe, self._is_inside)

    def _is_inside(self, states: Array) -> np.ndarray:
        return self._inside(states)[:, 0] == 1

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
    given = {name: getattr(barrier, name) for name in barrier._per_level}
    single = {name: each * len(gains) for name, each in given.items() if each and len(each) == 1}
    return barrier._with(**single, gains=gains)


def _beside(states: Array, parameters: Array) -> Array:
    return np.hstack([states, np.broadcast_to(parameters, (len(states), len(parameters)))])


def _with_constants(system: System, count: int) -> System:
    """The system, with `count` more states that never change."""
    size = len(system.states)

    def padded(matrix: object) -> object:
        if not callable(matrix):
            return None
        return lambda x: np.pad(
            np.asarray(matrix(x[:size])).reshape(size, -1), ((0, count), (0, 0))
        )

    return system.replace(
        states=size + count,
        drift=padded(system.drift),
        input_matrix=padded(system.input_matrix),
        disturbance_matrix=padded(system.disturbance_matrix),
        domain=None,
    )
