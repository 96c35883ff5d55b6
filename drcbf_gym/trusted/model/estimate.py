"""Where the true state can be when an action takes effect, given noise, delay and uncertainty.

This file is trusted. docs/guarantee.md has the proof.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.checks import whole
from drcbf_gym.trusted.errors import DesignError
from drcbf_gym.trusted.expressions.derivatives import gradient, jumps
from drcbf_gym.trusted.expressions.graph import (
    Node,
    all_of,
    constant,
    evaluate,
    maximum,
    minimum,
    variables,
)
from drcbf_gym.trusted.expressions.intervals import Interval, enclose
from drcbf_gym.trusted.model import motion
from drcbf_gym.trusted.model.parameters import ends_of, readings_of
from drcbf_gym.trusted.model.sets import RESERVE, Bounds, magnitudes
from drcbf_gym.trusted.model.system import Equations, System, extend, input_limits
from drcbf_gym.trusted.native.program import Program

MOST_DELAY = 20  # steps
_PIECES = 8  # Euler steps in a step
FAR = 1e6  # the least size up to which a state with no limit is predicted
_RATE_ERROR = 1e-10  # of a rate's greatest size: what evaluating it may cost
_PADDING = 1 + 2.0**-30  # covers the rounding of the bounds' own sums


def checked_noise(noise: Any, size: int) -> Bounds | None:
    if noise is None:
        return None
    if not isinstance(noise, Bounds):
        raise TypeError(f"noise must be Bounds(low, high), not {noise!r}.")
    if len(noise) != size or not noise.is_finite:
        raise ValueError(
            f"noise is {noise}. Give a finite bound for each of the {size} states, with 0 for one "
            "that is exact."
        )
    return noise if magnitudes(noise).any() else None


def checked_delay(delay: Any, name: str = "delay") -> int:
    if (steps := whole(delay, name, 0)) > MOST_DELAY:
        raise ValueError(
            f"{name} is {steps} steps, and the most is {MOST_DELAY}. Use longer steps."
        )
    return steps


def idle_input(system: System) -> Array:
    """What a plant with a delay gets until the first action arrives."""
    limits = input_limits(system)
    return np.clip(0.0, limits.low, limits.high)


@dataclass(frozen=True)
class Belief:
    """From an estimate of the extended state to a box that holds the true one."""

    size: int = 0  # of x
    error: Bounds | None = None  # the estimate less the true extended state
    hidden: tuple[tuple[float, float], ...] = ()  # the range of each uncertain entry

    @classmethod
    def of(cls, system: System, noise: Bounds | None) -> "Belief":
        """Where the estimate is the reading, of which x has this noise."""
        size, ends = len(system.states), np.zeros((2, len(system.extended.states)))
        ends[:, system.moving_entries] = np.outer([-1, 1], system.motions.noise)
        if noise:
            ends[:, :size] = noise.low, noise.high
        hidden = tuple(map(tuple, ends_of(system.uncertain).T.tolist()))
        return cls(size, Bounds(*ends) if ends.any() else None, hidden)

    @property
    def is_exact(self) -> bool:
        return self.error is None and not self.hidden

    def around(self, estimate: Sequence[Node]) -> list[Interval]:
        box = list(map(Interval.of, estimate))
        for i, error in enumerate(motion.intervals(self.error) if self.error else ()):
            box[i] -= error * Interval.of(1 / _PADDING, _PADDING) if not error.equals(0) else error
        box[self.size : self.size + len(self.hidden)] = [Interval.of(*e) for e in self.hidden]
        return box


class Forecast(NamedTuple):
    estimate: Array  # of the extended state, once the pending inputs have been applied
    is_valid: np.ndarray  # for each row, whether the bounds on the error hold
    hulls: Array  # (rows, steps, 2, entries): the corners of the predicted path in each step


class Estimator:
    """Euler steps through the pending inputs, with one bound on their error for the whole domain.

    It predicts x and the `Moving` parameters. Those are the *entries* that its bounds are for.

    Attributes:
        belief: What is known of the true state, given the estimate.
        system: The extended system. Its domain holds every estimate of a state in the true one.
    """

    def __init__(self, system: System, dt: float | None, noise: Bounds | None, delay: int) -> None:
        self._given, self._noise, self._delay, self._dt = system, noise, delay, dt or 0.0
        self._entries = np.append(np.arange(len(system.states)), system.moving_entries)
        self._size, self.belief = len(self._entries), Belief.of(system, noise)
        whole = np.zeros((2, len(system.extended.states)))
        if error := self.belief.error:
            whole[:] = error.low, error.high
        ends = whole[:, self._entries]
        self._bias, self._radii = ends.mean(axis=0), [(ends[1] - ends[0]) / 2 * _PADDING]
        self._programs: dict[Bounds | None, Program] = {}
        if delay:
            self._bound_errors()
            whole[:, self._entries] = -self._radii[-1], self._radii[-1]
            self.belief = replace(self.belief, error=Bounds(*whole))
        error = self.belief.error
        self.system = extend(system, error) if error and system.domain else system.extended

    def forecast(
        self,
        z: Array,
        pending: Array | None,
        saturation: Bounds | None = None,
        is_true: bool = False,
    ) -> Forecast:
        """For rows of extended states, each with the inputs that are on their way, oldest first.

        With None, those are as at a reset. `is_true` says that z is not a measurement.
        """
        n, size, count = self._size, z.shape[1], len(z)
        centre, is_valid = z[:, self._entries] - self._bias * (not is_true), np.ones(count, bool)
        if not self._delay:
            return Forecast(z, is_valid, np.repeat(centre[:, None, None], 2, axis=2))
        if (program := self._programs.get(saturation)) is None:
            program = self._programs[saturation] = self._step(saturation)
        rows, hulls = np.empty((count, program.input_size)), np.empty((count, self._delay, 2 * n))
        rows[:, :size] = z
        rows[:, self._entries] = centre
        for k in range(self._delay):
            rows[:, size:] = idle_input(self._given) if pending is None else pending[:, k]
            found = program(rows)
            rows[:, self._entries], hulls[:, k] = found[:, 1 : 1 + n], found[:, 1 + n :]
            is_valid &= found[:, 0] == 1
        estimate = rows[:, :size]
        if not is_valid.all():
            estimate = np.where(np.isfinite(estimate), estimate, z)
        return Forecast(estimate, is_valid, hulls.reshape(count, self._delay, 2, n))

    def boxes(self, forecast: Forecast, is_true: bool = False) -> Array:
        """For each row and step, two corners that hold the extended state until the estimate.

        After a forecast from the true state, they hold the boxes of any measurement of it.
        """
        n, hulls = self.belief.size, forecast.hulls
        radii = np.array(self._radii[-hulls.shape[1] :]) * (1 + is_true)
        radii = radii + (radii + np.abs(self._bias) > 0) * 2.0**-50 * np.abs(hulls).max(axis=2)
        boxes = np.empty((*hulls.shape[:3], forecast.estimate.shape[1]))
        boxes[:] = forecast.estimate[:, None, None]
        boxes[..., self._entries] = hulls + np.stack([-radii, radii], axis=-2)
        boxes[..., n : n + len(self.belief.hidden)] = ends_of(self._given.uncertain)
        return boxes

    def of_readings(self) -> "Estimator":
        """One that predicts nothing, and so takes each reading as the estimate."""
        return Estimator(self._given, None, self._noise, 0)

    def predicts_within(self, box: Array) -> bool:
        """Whether every forecast is valid while the true extended state stays in this box."""
        if not self._delay:
            return True
        # The predicted path's error, and that again as a forecast asks.
        margin, (low, high) = 3 * self._radii[-1], box[:, self._entries]
        return bool(((self._region[0] <= low - margin) & (high + margin <= self._region[1])).all())

    def _bound_errors(self) -> None:
        """Find a region that holds the domain with the errors that its own bounds give."""
        system, n = self._given, self._size
        equations, limits = Equations(system), input_limits(system)
        self._z, cast = variables(equations.x.numel()), RESERVE / 2 * magnitudes(limits)
        inputs = motion.intervals(Bounds(limits.low - cast, limits.high + cast))
        rates, signals = motion.rates(equations, self._z, inputs, equations.system.disturbances)
        self._rates, self._signals = [rates[i] for i in self._entries], list(signals)
        constants = np.setdiff1d(range(len(self._z)), self._entries)
        # What the rates read: the entries, the parameters that stand still, and the signals.
        self._read = [*(self._z[i] for i in (*self._entries, *constants)), *self._signals]
        ranges = np.tile([[-math.inf], [math.inf]], len(system.states))
        if system.domain:
            ranges[:] = system.domain.low, system.domain.high
        ranges = np.hstack([ranges, ends_of({**system.uncertain, **readings_of(system)})])
        ends = np.reshape(evaluate([e for s in signals.values() for e in (s.low, s.high)]), (-1, 2))
        self._fixed = np.hstack([ranges[:, constants], ends.T])
        self._spreads = (self._fixed[1] - self._fixed[0]) / 2
        known = len(constants)
        self._spreads[ends_of(system.uncertain).shape[1] : known] = 0
        self._spreads[known : known + len(cast)] = cast
        held = jumps(self._rates)
        self._slopes = [each for rate in self._rates for each in gradient(rate, self._read, held)]

        endless, domain = np.tile([[-math.inf], [math.inf]], n), ranges[:, self._entries]
        self._far = np.maximum(16 * np.abs(np.nan_to_num(domain, posinf=0, neginf=0)).max(0), FAR)
        margin = np.zeros(n)
        for _ in range(8):
            region = domain + np.outer([-1, 1], margin)
            least = self._errors(region)[0][-1]
            for i in range(n):  # a state whose range makes no difference needs no limit
                wider = np.where(np.arange(n) == i, endless, region)
                if (self._errors(wider)[0][-1] <= 1.01 * least + 1e-9).all():
                    region = wider
            radii, self._tolerances = self._errors(region)
            if (3 * radii[-1] <= margin).all() and np.isfinite(margin).all():
                self._radii, self._region = radii, region.clip(-self._far, self._far)
                return
            margin = 4 * radii[-1]
        raise DesignError(
            f"The state cannot be predicted over a delay of {self._delay} steps: the model's "
            "slopes are too steep in or near the domain, or have no bound. Give the System a "
            "narrower domain and bounded disturbances, or let `design` choose a backup plan."
        )

    def _errors(self, region: Array) -> tuple[list[Array], Array]:
        """The error at each sample while all is within the region, and each rate's tolerance."""
        n, h = self._size, self._dt / _PIECES

        def bounds(nodes: list[Node], states: Array) -> Array:
            ranges = map(Interval.of, *np.hstack([states, self._fixed]).tolist())
            found = enclose(nodes, dict(zip(self._read, ranges, strict=True)))
            return np.reshape(evaluate([e for b in found for e in (b.low, b.high)]), (-1, 2)).T

        def sizes(ends: Array) -> Array:
            return np.nan_to_num(np.abs(ends).max(axis=0), nan=math.inf, posinf=math.inf)

        rates, slopes = bounds(self._rates, region), sizes(bounds(self._slopes, region))
        slopes, speeds = slopes.reshape(n, -1), sizes(rates)
        near = sizes(bounds(self._rates, region.clip(-self._far, self._far)))
        tolerances = _RATE_ERROR * near + 1e-12
        is_continuous = [not jumps([rate]) for rate in self._rates]
        radii, error = self._radii[:1], self._radii[0]
        with np.errstate(invalid="ignore", over="ignore"):
            widths = np.nan_to_num(rates[1] - rates[0], nan=math.inf, posinf=math.inf)
            for piece in range(1, self._delay * _PIECES + 1):
                apart = np.append(error + h / 2 * speeds, self._spreads)
                terms = np.where((slopes == 0) | (apart == 0), 0, slopes * apart).sum(axis=1)
                miss = np.where(is_continuous, np.minimum(terms, widths), widths) + tolerances
                error = (error + h * miss + 2.0**-50 * (self._far + h * near)) * _PADDING
                radii = radii + [error] * (piece % _PIECES == 0)
        return radii, tolerances

    def _step(self, saturation: Bounds | None) -> Program:
        """From an estimate and an input to whether the bounds hold, the next entries, a hull."""
        n, h, u = self._size, self._dt / _PIECES, variables(self._given.input_size)
        middles = self._fixed.mean(axis=0)[len(self._z) - n + len(u) :]
        others = [*self._read[n : len(self._z)], *u, *map(constant, middles)]

        def held(x: list[Node]) -> list[Node]:
            if saturation is None:
                return x
            ends = zip(x, saturation.low.tolist(), saturation.high.tolist(), strict=False)
            clipped = [minimum(maximum(each, low), high) for each, low, high in ends]
            return clipped + x[len(clipped) :]

        path, checks = [held(self._read[:n])], []
        for _ in range(_PIECES):
            here = map(Interval.of, [*path[-1], *others])
            rates = enclose(self._rates, dict(zip(self._read, here, strict=True)))
            checks += [
                r.high - r.low <= most for r, most in zip(rates, self._tolerances, strict=True)
            ]
            path.append(held([x + h * r.low for x, r in zip(path[-1], rates, strict=True)]))
        low, high = (
            [reduce(pick, way) for way in zip(*path, strict=True)] for pick in (minimum, maximum)
        )
        inner = self._region + np.outer([1, -1], self._radii[-1] * _PADDING)
        checks += [end > float(least) for end, least in zip(low, inner[0], strict=True)]
        checks += [end < float(most) for end, most in zip(high, inner[1], strict=True)]
        return Program([*self._z, *u], [all_of(checks), *path[-1], *low, *high])
