"""Choosing a backup filter's rest points, scales, gains and plan length. None of it is trusted."""

import copy
import itertools
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from drcbf_gym.filters.backup_filter import BackupFilter, Tuning
from drcbf_gym.solvers.plan_search import Search, find_rest
from drcbf_gym.solvers.planner import new_search, stay_at
from drcbf_gym.solvers.refuge import bound_at_rest
from drcbf_gym.synthesis.evolution import evolve
from drcbf_gym.synthesis.libraries import scipy
from drcbf_gym.synthesis.plan_length import ABOUT, COASTED, LENGTHS, LengthSearch
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.errors import DesignError
from drcbf_gym.trusted.expressions.tracing import Traced
from drcbf_gym.trusted.model.domain import Domain, describe
from drcbf_gym.trusted.model.estimate import idle_input
from drcbf_gym.trusted.model.parameters import call_at, moving_in
from drcbf_gym.trusted.model.sets import Ball, Bounds
from drcbf_gym.trusted.model.system import Equations, System
from drcbf_gym.trusted.native.work import work_done
from drcbf_gym.trusted.tube.model import limits_of
from drcbf_gym.trusted.tube.plan import tube_state
from drcbf_gym.trusted.tube.tube import UNBOUNDED, VERIFIED
from drcbf_gym.trusted.tube.verifier import verify

_SEEDS, _RESTS, _STATES, _FEW = 256, 24, 256, 16
_STATES_OF_LARGE = 64  # for a model on a tape, whose plans take longer to find
_OTHER_PARAMETERS = 3  # values that are tried, if the middle of their ranges has no rest point
_REDUCTION = 0.003
_BLOCKS = 32, 64, 128, 256, 512
_WEIGHT_RANGE = 7.0  # of a weight's logarithm, on each side of 0
_FEW_WEIGHTS = 12  # among more, a search finds little unless it starts from a fair guess
_MOST_SCALE = 30  # of a constraint, over its value at the best rest point
_NO_ROOM = 1e-9  # of a scale: what is left of zero after rounding
_OFFSET = 1e-4  # of each scale in a step: an offset that makes gains matter where nothing disturbs
_INPUT_ERROR = 0.1  # of each input: an error that stands for uncertainty, which may vanish at rest
_CREEP_WEIGHT = 0.1  # of the share of `unless_at_rest`'s speed that the tube at rest takes


class Tuner:
    """Finds a backup filter by `deadline`, on the clock of `work_done`."""

    def __init__(
        self,
        system: System,
        constraints: Mapping[str, Traced],
        dt: float,
        actions: Array | None,
        horizon: int,
        report: Callable[[str], None],
        noise: Bounds | None,
        delay: int,
    ) -> None:
        self._noise, self._delay = noise, delay
        self._least_creep = math.inf  # of any gains so far: the speed at rest, less `below`
        self._system, self._constraints, self._dt, self._actions = system, constraints, dt, actions
        self._horizon, self._report, self._random = horizon, report, np.random.default_rng(0)
        self._limits, whole = limits_of(system, actions), _finite_domain(system, constraints)
        self._n, self._both = len(system.states), len(system.states) + system.input_size
        self._domain = domain = Bounds(whole.low[: self._n], whole.high[: self._n])
        self._middle = (whole.low + whole.high)[self._n :] / 2  # of the parameters
        shares = _evenly(64 * _STATES, len(whole))
        drawn, volume = whole.low + shares * (whole.high - whole.low), 1.0
        if (is_allowed := (self._values(drawn) >= 0).all(axis=1)).sum() < _STATES:
            # Limits on each of many states leave almost none of the domain's volume.
            first, last = _within_limits(whole, constraints)
            drawn = whole.low + (first + shares * (last - first)) * (whole.high - whole.low)
            is_allowed, volume = (
                (self._values(drawn) >= 0).all(axis=1),
                float(np.prod(last - first)),
            )
        self.allowed, self.states = float(volume * is_allowed.mean()), drawn[is_allowed][:_STATES]
        halves = np.append(domain.high - domain.low, self._limits.high - self._limits.low) / 2
        scales = [*np.where(halves > 0, halves, 1), *[1] * len(constraints)]
        tuning = Tuning(2 + delay, 1, 0, scales, np.ones(self._both), np.zeros((1, self._both)))
        self.draft = self._filter(tuning, None, system)  # good for finding rest points alone
        if not (system.disturbances or self.draft.bounds.uncertain or noise):  # the tube is thin
            self.draft = self._filter(replace(tuning, slices=1), None, system)
        if self.draft.bounds.is_large:
            self.states = self.states[:_STATES_OF_LARGE]

    def run(self, deadline: float, starts: Array) -> BackupFilter:
        self._report("finding where the plant can rest")
        tuning = self._rest_points_for_some_parameters()
        coasting = self._coasting(tuning, starts, _part(deadline, 0.5))
        try:
            steered = self._steered(tuning, starts, deadline)
        except DesignError:
            if coasting is None:
                raise
            return coasting
        if coasting and (steered is None or _is_better(coasting, steered, starts)):
            return coasting
        if steered is None:
            creeping = self._creeping()  # before easier plants are tried
            raise DesignError(self._obstacle(tuning, deadline) + creeping)
        return steered

    def _coasting(self, tuning: Tuning, starts: Array, deadline: float) -> BackupFilter | None:
        """A backup with no feedback, for a plant that comes to rest if it is left alone."""
        if self._actions is not None:
            return None
        rest = np.append(tuning.rests[0][: self._n], idle_input(self._system))
        anchors = tuple(range(self._n, self._both))
        steps = LENGTHS[-1] + self._delay
        tuning = replace(
            tuning,
            steps=steps,
            block=_BLOCKS[2],
            rests=_plain([rest]),
            anchors=anchors,
            reduction_tolerance=_REDUCTION,
        )
        for horizon in (None, self._horizon):
            safety = self._filter(tuning, horizon, self._system)
            if (
                safety.at_rest.is_verified
                and call_at(safety.contains, self.states[:_FEW]).mean() > COASTED
            ):
                with suppress(DesignError):
                    return self._length(tuning, horizon, starts, deadline)
        return None

    def _steered(self, tuning: Tuning, starts: Array, deadline: float) -> BackupFilter | None:
        self._report("choosing the backup's gains")
        end = work_done() + (deadline - work_done()) / 3
        tries = [(None, _INPUT_ERROR)] * bool(self.draft.bounds.uncertain) + [
            (None, 0),
            (self._horizon, 0),
        ]
        for horizon, input_error in tries:
            share = 0.6 if horizon is None else 1
            found = self._gains(self._system, tuning, horizon, _part(end, share), input_error)
            if found is not None:
                return self._length(found, horizon, starts, deadline)
        return None

    def _filter(self, tuning: Tuning, horizon: int | None, system: System) -> BackupFilter:
        given = self._actions, horizon, self._noise, self._delay
        return BackupFilter(system, self._constraints, self._dt, tuning, *given)

    def _values(self, states: Array) -> Array:
        """At extended states, or at plain ones with the typical parameters."""
        if states.shape[1] == self._n:
            states = np.hstack([states, np.tile(self._middle, (len(states), 1))])
        return np.column_stack([b.symbolic(states.T).full()[0] for b in self._constraints.values()])

    def _values_for_all_time(self, rests: Array) -> Array:
        """At rows of a state and an input, wherever what moves may get to."""
        if not self._system.motions.count:
            return self._values(rests[:, : self._n])
        model = self.draft.model_for(self.draft.tuning)
        model = model.replace(steps_at_rest=float(self._horizon))
        ilqr = new_search(model, self.draft.planner_model, self.draft.tuning).ilqr
        values = np.empty((len(rests), len(self._constraints)))
        bound_at_rest()(ilqr, np.ascontiguousarray(rests), values)
        return values

    def _rest_points_for_some_parameters(self) -> Tuning:
        """In the middle of its range, an obstacle may leave the plant nowhere to rest."""
        try:
            return self._rest_points()
        except DesignError:
            hidden = sum(map(len, self._system.uncertain.values()))
            for state in self.states[: _OTHER_PARAMETERS * bool(self._system.parameters)]:
                self._middle[hidden:] = known = state[self._n + hidden :]
                tuning = replace(self.draft.tuning, typical_parameters=tuple(known.tolist()))
                self.draft = self._filter(tuning, None, self._system)
                with suppress(DesignError):
                    return self._rest_points()
            raise

    def _rest_points(self) -> Tuning:
        """Equilibria within the constraints and limits, and scales that fit the best of them."""
        domain, limits, n = self._domain, self._limits, self._n
        low, high = np.append(domain.low, limits.low), np.append(domain.high, limits.high)
        tuning = self.draft.tuning
        halves = np.array(tuning.scales[: self._both])
        tracking = new_search(self.draft.model, self.draft.planner_model, tuning).tracking
        seeds = self._random.uniform(low, high, (_SEEDS, self._both))
        seeds[: len(self.states), :n], found = self.states[:, :n], []
        seeds[-1], seeds[-2] = (low + high) / 2, np.clip(0, low, high)
        for point in seeds[::-1].copy():
            if find_rest()(tracking, point):
                found.append(point)
        rests = np.reshape(found, (-1, self._both))
        rests = rests[
            ((low - 1e-9 * halves <= rests) & (rests <= high + 1e-9 * halves))[:, :n].all(1)
        ]
        if not len(rests):
            raise DesignError(
                "No equilibrium was found in the domain, and a backup plan must bring the plant to "
                "rest. Leave out any state that never stops, such as a clock, or widen the domain."
            )
        values, span = self._values_for_all_time(rests), (high - low)[n:] > 0
        input_room = (np.minimum(rests - low, high - rests) / halves)[:, n:][:, span]
        values -= _NO_ROOM * np.abs(np.nan_to_num(self._values(seeds[:, :n]))).mean(axis=0)
        is_inside = (values > 0).all(axis=1)
        if not (is_usable := is_inside & (input_room > _NO_ROOM).all(axis=1)).any():
            raise DesignError(self._no_rest(rests, values, is_inside))
        rests, values, input_room = rests[is_usable], values[is_usable], input_room[is_usable]
        room = np.hstack([values / np.median(values, axis=0), 2 * input_room]).min(axis=1)
        rests = rests[np.argsort(-room, kind="stable")]
        scales = np.append(self._extents(rests[0, :n], halves[:n]), halves[n:])
        spread = [rests[0]]
        for _ in range(_RESTS - 1):
            roomy = rests[: max(len(rests) * 3 // 4, 1)]
            gaps = np.linalg.norm((roomy[:, None] - spread) / scales, axis=-1).min(axis=1)
            spread += [roomy[gaps.argmax()]] if gaps.max() > 0.05 else []
        # The lower quartile, since a squared distance grows without end far from its obstacle.
        sizes = np.quantile(
            np.vstack([self._values(self.states), self._values(rests[:1, :n])]), 0.25, axis=0
        )
        sizes = np.where(np.isfinite(sizes) & (sizes > 0), 2 * sizes, 1)
        sizes = np.minimum(sizes, _MOST_SCALE * self._values_for_all_time(rests[:1])[0])
        return replace(tuning, scales=(*scales.tolist(), *sizes.tolist()), rests=_plain(spread))

    def _extents(self, rest: Array, halves: Array) -> Array:
        """Along each state from the rest point, how far the constraints let it go on average."""
        shares = np.geomspace(1e-3, 1, 48)
        reach = np.zeros(self._n)
        for i, sign in np.ndindex(self._n, 2):
            line = rest + np.outer((2 * sign - 1) * shares * halves[i], np.eye(self._n)[i])
            holds = (self._values(line) >= 0) | self.draft.bounds.is_passive
            is_free = np.logical_and.accumulate(holds.all(axis=1))
            reach[i] += shares[max(is_free.sum() - 1, 0)] * halves[i] / 2
        return reach

    def _no_rest(self, rests: Array, values: Array, is_inside: Any) -> str:
        if is_inside.any():
            rest = rests[is_inside][np.abs(rests[is_inside, self._n :]).sum(axis=1).argmin()]
            return (
                "No equilibrium was found within the constraints that the inputs can hold with "
                f"room to spare. At {describe(self._system, rest[: self._n])} it takes u = "
                f"{rest[self._n :].round(6).tolist()}, and the inputs are {self._limits}."
            )
        if len(cornered := self._without_refuge(rests, values)):
            return (
                f"There is no refuge from {' and '.join(moving_in(self._system))}: at no rest "
                "point "
                f"that was found is {cornered[0]!r} sure to hold, wherever that moves. No filter "
                "can avoid a pursuer that reaches everywhere. Narrow its range or its speed, or "
                "ask only that the plant has stopped before any contact: "
                "unless_at_rest(b, speed=lambda x: ...)."
            )
        best = np.nan_to_num(values, nan=-np.inf).min(axis=1).argmax()
        broken = [
            name for name, b in zip(self._constraints, values[best], strict=True) if not b > 0
        ]
        return (
            "No equilibrium was found within the constraints, and a backup plan must bring the "
            f"plant to rest. The nearest, {describe(self._system, rests[best, : self._n])}, breaks "
            f"{' and '.join(map(repr, broken))}, or lies on its very edge. Check the sign of each "
            "b (safe means b(x) ≥ 0), and leave a little room around rest."
        )

    def _without_refuge(self, rests: Array, values: Array) -> list[str]:
        """The constraints that a rest point meets at some readings, but not for all time."""
        if not self._system.motions.count:
            return []
        readings = np.resize(self.states[:, self._n :], (len(rests), len(self._middle)))
        is_free = (self._values(np.hstack([rests[:, : self._n], readings])) > 0).all(axis=1)
        failures = (~(values[is_free] > 0)).sum(axis=0)
        return [[*self._constraints][failures.argmax()]] if failures.any() else []

    def _gains(
        self,
        system: System,
        tuning: Tuning,
        horizon: int | None,
        deadline: float,
        input_error: float = 0,
    ) -> Tuning | None:
        """The weights whose settled tube takes the least room, or None if none is verified."""
        safety, both = self._filter(tuning, horizon, system), self._both
        rests = [np.array(each) for each in tuning.rests[:4]]
        scales, is_passive = np.array(tuning.scales[:both]), np.array(safety.bounds.is_passive)
        rest_speeds = self._values_for_all_time(np.array(rests))[:, is_passive]

        def taken(logarithms: Array, block: int) -> float:
            """Below 1 where the first rest point is verified."""
            self._report("choosing the backup's gains")
            tried = replace(tuning, block=block, weights=np.exp(logarithms))
            model = safety.model_for(tried)
            model.cast_error[:] += input_error * scales[self._n :]
            search, total = new_search(model, safety.planner_model, tried), 0.0
            for i, rest in enumerate(rests):
                outcome = stay_at(search, safety.planner_model, rest)
                if horizon is None and outcome != UNBOUNDED:
                    start = rest[: self._n] + _OFFSET * scales[: self._n] * (-1.0) ** i
                    outcome = verify(
                        search.verifier, search.plan, tube_state(model, start, rest[self._n :])
                    )
                shares = _settled_radius(search) / scales
                if outcome == UNBOUNDED or not np.isfinite(shares).all():
                    if i == 0:
                        return 3 + _lag(search, scales)
                    total += 1
                    continue
                size = (
                    2 * shares[: self._n].mean()
                    + shares[self._n :].mean()
                    + _effort(search, scales)
                )
                size += 0.01 * _lag(search, scales)
                if is_passive.any():  # `below` is far smaller than the speed's scale
                    room = search.verifier.terminal.step.constraint_bounds[is_passive]
                    size += _CREEP_WEIGHT * float((1 - room / rest_speeds[i]).max())
                    if i == 0:
                        self._least_creep = min(self._least_creep, -room.min())
                if i == 0 and outcome != VERIFIED:
                    return 1 + size / (1 + size)
                total += size / (1 + size)
            return total / len(rests)

        ranges = np.tile([-_WEIGHT_RANGE, _WEIGHT_RANGE], (both, 1))
        found: list[tuple[float, int, Array]] = []
        best = np.zeros(both)
        if both > _FEW_WEIGHTS:
            best = min(_grouped_weights(tuning, self._n), key=partial(taken, block=_BLOCKS[1]))
        for block in _BLOCKS[1:]:
            if found and (work_done() > deadline or found[-1][0] < 1):
                break
            best = evolve(partial(taken, block=block), ranges, best, _part(deadline, 0.5))
            found.append((taken(best, block), block, best))
        least, _, best = min(found, key=lambda each: each[0])
        if least >= 1:
            return None
        sizes = [taken(best, block) for block in _BLOCKS]
        block = next(
            b
            for b, size in zip(_BLOCKS, sizes, strict=True)
            if size <= 1.1 * min(sizes) + 0.003 and size < 1
        )
        weights = tuple(float(f"{each:.3g}") for each in np.exp(best))
        return replace(
            tuning, block=block, weights=weights, settling_steps=0 if horizon is None else block
        )

    def _length(
        self, tuning: Tuning, horizon: int | None, starts: Array, deadline: float
    ) -> BackupFilter | None:
        build = partial(self._filter, horizon=horizon, system=self._system)
        search = LengthSearch(build, self.states, starts, self._report, deadline)
        if (found := search.run(tuning, self._delay)) is None:
            return None
        chosen, kept = found
        return build(replace(chosen, kept=round(float(kept * self.allowed), 3)))

    def _creeping(self) -> str:
        if not 0 < self._least_creep < math.inf:
            return ""
        return (
            " While it is held still, the plant could not be shown to stay slower than "
            f"unless_at_rest's `below`. That would have to be about {self._least_creep:.2g} "
            "larger. A shorter dt helps too."
        )

    def _obstacle(self, tuning: Tuning, deadline: float) -> str:
        """Why no rest point could be held. A smaller disturbance is named only if one is held."""
        system, where = self._system, describe(self._system, np.array(tuning.rests[0][: self._n]))
        self._report("no rest point was proved; finding out why")
        for share in (0.5, 0.1, 0.0) if system.disturbances else ():
            milder = system.replace(disturbances=_scaled(system.disturbances, share))
            if self._gains(milder, tuning, self._horizon, _part(deadline, 0.4)):
                return (
                    f"The inputs could not be shown to hold the plant near {where} against the "
                    f"disturbance. They can with disturbances={milder.disturbances}."
                )
        quiet, prompt = copy.copy(self), copy.copy(self)
        quiet._noise, prompt._delay = None, 0
        for cause, given, easier in (("noise", self._noise, quiet), ("delay", self._delay, prompt)):
            if given and easier._gains(system, tuning, self._horizon, _part(deadline, 0.4)):
                return (
                    f"The inputs could not be shown to hold the plant near {where} with this "
                    f"{cause}. They can without it, so reduce the {cause}."
                )
        if system.uncertain:
            exact = {k: Bounds(*[(v.low + v.high) / 2] * 2) for k, v in system.uncertain.items()}
            if self._gains(system.replace(uncertain=exact), tuning, self._horizon, deadline):
                return (
                    f"The inputs could not be shown to hold the plant near {where} for every value "
                    f"of {' and '.join(exact)}. They can for the middle one, so narrow the range."
                )
        rounding = ", even by switching between the actions" if self._actions is not None else ""
        return (
            f"No feedback was found that holds the plant near {where}{rounding}, for "
            f"{self._horizon:,} steps of {self._dt:g} s, even with no disturbance. Check that the "
            "inputs can steer every unstable motion, and quickly enough for that step. Leave out "
            "any state that never settles and that no constraint depends on."
        )


def _is_better(one: BackupFilter, other: BackupFilter, starts: Array) -> bool:
    keeps_more = one.tuning.kept > other.tuning.kept + ABOUT
    return keeps_more and (not len(starts) or bool(call_at(one.contains, starts).all()))


def _finite_domain(system: System, constraints: Mapping[str, Traced]) -> Bounds:
    equations = Equations(system)
    box = Domain(equations, [b.symbolic(equations.x) for b in constraints.values()]).box
    if box is None or not box.is_finite:
        raise ValueError(
            "design needs to know which states matter. Give the System a finite "
            "domain=Bounds(low, high)."
        )
    return box


def _within_limits(box: Bounds, constraints: Mapping[str, Traced]) -> tuple[Array, Array]:
    """As shares of each side of the box: the range left by the constraints on that state alone."""
    first, last, shares = np.zeros(len(box)), np.ones(len(box)), np.linspace(0, 1, 1025)
    diagonal = box.low + np.outer(shares, box.high - box.low)
    for b in constraints.values():
        read = b.symbolic.jac_sparsity(0, 0).get_col()
        if len(read) == 1 and len(held := shares[b.symbolic(diagonal.T).full()[0] >= 0]):
            first[read], last[read] = max(first[read[0]], held[0]), min(last[read[0]], held[-1])
    return first, np.maximum(first, last)


def _grouped_weights(tuning: Tuning, n: int) -> list[Array]:
    """As logarithms: one weight for the states that may rest anywhere, and one for the others."""
    is_free = np.ptp(tuning.rests, axis=0)[:n] > 1e-6 * np.array(tuning.scales[:n])
    levels, inputs = np.linspace(-1, 1, 7) * (_WEIGHT_RANGE - 0.1), len(tuning.rests[0]) - n
    pairs = itertools.product(levels[2:], levels[:5])
    return [np.append(np.where(is_free, *pair), np.zeros(inputs)) for pair in pairs]


def _evenly(count: int, size: int) -> Array:
    """Random points would misjudge a share by more than what decides between two filters."""
    return scipy("stats.qmc").Sobol(size, seed=0).random(count)


def _part(deadline: float, share: float) -> float:
    return work_done() + share * (deadline - work_done())


def _plain(rows: list[Array]) -> tuple[tuple[float, ...], ...]:
    return tuple(tuple(row.tolist()) for row in rows)


def _scaled(region: Bounds | Ball | None, share: float) -> Bounds | Ball:
    if isinstance(region, Ball):
        return Ball(share * region.radius)
    assert region is not None
    middle, half = (region.low + region.high) / 2, share * (region.high - region.low) / 2
    return Bounds(middle - half, middle + half)


def _settled_radius(search: Search) -> Array:
    """How far each state and input strays from the rest point of the plan last verified."""
    plan, n = search.plan, search.model.n
    rest = plan.reference[-1, :n]
    with np.errstate(over="ignore"):  # of a tube that has no bound
        deviation = 1.05 * plan.deviation[-1]
    return np.append(np.maximum(rest - plan.low[-1], plan.high[-1] - rest), deviation)


def _effort(search: Search, scales: Array) -> float:
    """A little for large gains, which would spend the input on the planner's own errors."""
    n = search.model.n
    return 1e-3 * float((np.abs(search.plan.gains[-1, :, :n]) @ scales[:n] / scales[n:]).mean())


def _lag(search: Search, scales: Array) -> float:
    """From 0 to 1: how far the loop is from having settled at the end of a block."""
    n, block, responses = search.model.n, search.model.block, search.verifier.terminal.responses
    with np.errstate(all="ignore"):
        change = responses[block, :n, :n] - responses[block * 3 // 4, :n, :n]
        size = float((np.abs(change) @ scales[:n] / scales[:n]).max())
    return size / (1 + size) if math.isfinite(size) else 1.0
