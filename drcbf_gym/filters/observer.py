"""A disturbance observer: the extended plant, the barrier that uses it, and its estimate."""

import copy
import math
from functools import cached_property, lru_cache
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.barrier import margins
from drcbf_gym.trusted.barrier.barriers import Barrier, Gains
from drcbf_gym.trusted.checks import as_tuple, not_negative, positive, vectors
from drcbf_gym.trusted.expressions.tracing import probe_states
from drcbf_gym.trusted.model.sets import Ball, Bounds
from drcbf_gym.trusted.model.system import Equations, StateFunction, System, affine_equations
from drcbf_gym.trusted.native.program import Program
from drcbf_gym.trusted.shield.session import FilterResult, Session


class ObservedSystem(System):
    """A plant whose state is extended to (x, d̂, ē): an estimate of d, and a bound on its error.

        ẋ = f + g u + h d̂ + h e,      d̂′ = λ e,      ē′ = ν − λ ē

    The error e = d − d̂ takes the disturbance's place. |e| ≤ ē holds entry by entry while
    |ḋ| ≤ ν. An `Observer` supplies d̂ and ē, and `DRCBFWrapper` runs one by itself.

    Args:
        plant: The system to observe. It needs a bound on d, which is the error at the start.
        bandwidth: λ, in 1/s.
        rates: ν, the fastest that each entry of d changes, per second. One number serves for all.
    """

    def __init__(self, plant: System, bandwidth: float, rates: ArrayLike) -> None:
        if not isinstance(plant, System) or isinstance(plant, ObservedSystem):
            raise TypeError(f"plant must be a System with no observer of its own, not {plant!r}.")
        if plant.layout:
            raise ValueError("An observer takes no parameters. Give it a plant with fixed values.")
        affine_equations(plant)
        matrix, size, count = plant.disturbance_matrix, len(plant.states), plant.disturbance_size
        if matrix is None or plant.disturbances is None:
            raise ValueError(
                "An observer starts from a bound on the disturbance. Give the System a "
                "disturbance_matrix, and disturbances=Bounds(...) or Ball(...)."
            )
        _check_distinguishable(plant)
        self.plant, self.bandwidth = plant, positive(bandwidth, "bandwidth")
        self.rates = _rates(rates, count)

        def h(z: Any) -> Any:
            return np.reshape(matrix(z[:size]), (size, count))

        def drift(z: Any) -> Any:
            estimate, error = z[size : size + count], z[size + count :]
            motion = np.ravel(plant.drift(z[:size])) + h(z) @ estimate
            return [*motion, *np.zeros(count), *(np.array(self.rates) - self.bandwidth * error)]

        def input_matrix(z: Any) -> Any:
            g = np.reshape(plant.input_matrix(z[:size]), (size, plant.input_size))
            return [*g, *np.zeros((2 * count, plant.input_size))]

        def error_matrix(z: Any) -> Any:
            return [*h(z), *self.bandwidth * np.eye(count), *np.zeros((count, count))]

        added = [f"{kind}[{j}]" for kind in ("estimate", "error_bound") for j in range(count)]
        # It declares no bound on e, so no barrier can rest a guarantee on the estimate.
        super().__init__([*plant.states, *added], drift, input_matrix, error_matrix, plant.inputs)

    @property
    def measured(self) -> System:
        return self.plant

    def replace(self, **changes: Any) -> "ObservedSystem":
        """A copy with another `bandwidth` or other `rates`, or with these changes to its plant."""
        own = {name: changes.pop(name, getattr(self, name)) for name in ("bandwidth", "rates")}
        return ObservedSystem(self.plant.replace(**changes), **own)

    def __repr__(self) -> str:
        return f"ObservedSystem({self.plant!r}, bandwidth={self.bandwidth}, rates={self.rates})"


class ObserverCBF(Barrier):
    """The barrier for an `ObservedSystem`: each level cancels d̂, and pays for the error ē alone.

    It is never guaranteed. ē bounds the error of an observer that runs continuously on a
    disturbance that cannot jump, and neither a `System` nor a sampled `Observer` promises that.

    Args:
        b: The constraint, safe where b(x) ≥ 0. The plant's states come first in x.
        gains: α₁ … α_m, each a positive number or a `BrakingCurve`.
        name: What messages call this barrier.
    """

    def __init__(self, b: StateFunction, gains: Gains, *, name: str | None = None) -> None:
        super().__init__(b, gains, name=name)

    def _margins(self, equations: Equations, is_sampled: bool) -> margins.Margins:
        system = equations.system
        if not isinstance(system, ObservedSystem):
            raise ValueError(
                "An ObserverCBF needs an estimate of the disturbance. Build the filter on "
                "ObservedSystem(system, bandwidth=..., rates=...)."
            )
        size, count = len(system.plant.states), system.disturbance_size

        def margin(i: int, level: ca.SX, gradient: ca.SX) -> margins.Margin:
            if i == 0 and ca.depends_on(level, equations.x[size:]):
                raise ValueError(
                    f"The function of {self.name!r} reads the observer's states, which follow the "
                    f"plant's in x. Index from the front, or use x[:{size}]."
                )
            above = len(self.gains or ()) - 1 - i
            kind = margins.exact if above <= is_sampled else margins.rounded
            total = ca.SX(0)
            for j in range(count):
                channel = copy.copy(equations)
                channel.h = equations.h[:, j]
                total += equations.x[size + count + j] * kind(channel, Ball(1.0), gradient).value
            return margins.smooth(equations, total)

        return margin


def disturbance_box(plant: System) -> tuple[Array, Array]:
    """The least and greatest value of each entry of d."""
    region = plant.disturbances
    if isinstance(region, Bounds):
        return region.low, region.high
    assert region is not None
    radii = np.full(plant.disturbance_size, region.radius)
    return -radii, radii


def _rates(rates: Any, count: int) -> tuple[float, ...]:
    numbers = tuple(not_negative(rate, "A rate") for rate in as_tuple(rates))
    if len(numbers) not in (1, count):
        raise ValueError(
            f"rates has {len(numbers)} entries. Give one number, or {count}: one for each column "
            "of disturbance_matrix."
        )
    return numbers * (count // len(numbers))


def _check_distinguishable(plant: System) -> None:
    assert plant.disturbance_matrix is not None
    states = probe_states(len(plant.states), 16)
    matrices = [plant.disturbance_matrix.symbolic(x).full() for x in states]
    ranks = [np.linalg.matrix_rank(each) for each in matrices if np.isfinite(each).all()]
    if ranks and max(ranks) < plant.disturbance_size:
        raise ValueError(
            "The columns of disturbance_matrix are dependent, so no observer can tell the "
            "disturbances apart. Merge those that act alike into one."
        )


class Observer:
    """Keeps d̂ and ē of an `ObservedSystem` from step to step, so that its filter keeps nothing.

        observer.reset(x)
        while running:
            u = safety(observer.extend(x), proposal).action
            x, before = step(u), x
            observer.update(before, u, x)

    Each argument may have a leading batch axis, with a row for each plant.

    Args:
        system: The observed system.
        dt: The time between two states, in seconds.
    """

    def __init__(self, system: ObservedSystem, dt: float) -> None:
        if not isinstance(system, ObservedSystem):
            raise TypeError(f"system must be an ObservedSystem, not {system!r}.")
        self._system, self._dt = system, positive(dt, "dt")
        self._size = len(system.plant.states)
        self._memory: Array | None = None  # (d̂, ē) of each plant

    @property
    def estimate(self) -> Array:
        """d̂, the estimate of each entry of the disturbance."""
        return self._started()[..., : self._system.disturbance_size].copy()

    @property
    def error_bound(self) -> Array:
        """ē, the bound on the error of each entry of d̂."""
        return self._started()[..., self._system.disturbance_size :].copy()

    def reset(self, x: ArrayLike, mask: ArrayLike | None = None) -> None:
        """Start afresh at the states x, or only in the rows where `mask` is true."""
        state = vectors(x, self._size, "state")
        low, high = disturbance_box(self._system.plant)
        start = np.concatenate([(low + high) / 2, (high - low) / 2])
        fresh = np.tile(start, (*state.shape[:-1], 1))
        if mask is not None and self._memory is not None:
            rows = np.asarray(mask)
            if rows.dtype != bool or rows.shape != state.shape[:-1]:
                raise ValueError(
                    f"mask must hold one bool for each state, in shape {state.shape[:-1]}, not "
                    f"{rows.dtype} in shape {rows.shape}."
                )
            fresh = np.where(rows[..., None], fresh, self._started(state))
        self._memory = fresh

    def extend(self, x: ArrayLike) -> Array:
        """(x, d̂, ē), the state that the filter takes."""
        state = vectors(x, self._size, "state")
        return np.concatenate([state, self._started(state)], axis=-1)

    def update(self, before: ArrayLike, u: ArrayLike, after: ArrayLike) -> None:
        """Take in one step, through which the input u was held."""
        parts = [
            vectors(before, self._size, "state"),
            vectors(u, self._system.input_size, "action"),
            vectors(after, self._size, "state"),
        ]
        memory = self._started(*parts)
        self._memory = _update(self._system, self._dt)(np.concatenate([*parts, memory], axis=-1))

    def _started(self, *arrays: Array) -> Array:
        if self._memory is None:
            raise RuntimeError("The observer has not started. Call reset(x) first.")
        for array in arrays:
            if array.shape[:-1] != self._memory.shape[:-1]:
                raise ValueError(
                    f"The observer was reset with batch shape {self._memory.shape[:-1]}, but got "
                    f"an array of shape {array.shape}. Pass one row for each plant."
                )
        return self._memory


class ObserverSession(Session):
    """Runs an `Observer` for a filter on an `ObservedSystem`. Its states are the plant's own."""

    def __init__(self, safety: Any, batch_shape: tuple[int, ...]) -> None:
        super().__init__(batch_shape)
        self._safety, self._last_step = safety, (np.empty(0), np.empty(0))

    @cached_property
    def observer(self) -> Observer:
        assert self.dt is not None
        return Observer(self._safety.system, self.dt)

    def reset(self, state: Array, mask: Any = None) -> Any:
        self.observer.reset(state, mask)
        return self._safety.contains(self.observer.extend(state))

    def decide(self, state: Array, proposal: Any, mask: Any = None) -> FilterResult:
        result = self._safety(self.observer.extend(state), proposal)
        self._last_step = state.copy(), result.action.copy()
        return result

    def observe(self, state: Array, mask: Any = None) -> Any:
        if np.isfinite(state).all():  # any other state is the monitor's to report
            self.observer.update(*self._last_step, state)
        return ""

    def filter_state(self, state: Array) -> Array:
        return self.observer.extend(state)

    def copy(self) -> "ObserverSession":
        other = copy.copy(self)
        other.observer = copy.copy(self.observer)
        return other


@lru_cache(maxsize=32)
def _update(system: ObservedSystem, dt: float) -> Program:
    """d̂′ = λ(d − d̂) solved over a step, with d read off the motion that the model leaves over."""
    plant, count = system.plant, system.disturbance_size
    assert plant.disturbance_matrix is not None
    sizes = [len(plant.states), plant.input_size, len(plant.states), count, count]
    symbols = [ca.SX.sym("v", size) for size in sizes]
    before, u, after, estimate, error = symbols

    def mean(function: ca.Function) -> ca.SX:
        return (function(before) + 4 * function((before + after) / 2) + function(after)) / 6

    f, g, h = (
        mean(each.symbolic) for each in (plant.drift, plant.input_matrix, plant.disturbance_matrix)
    )
    surprise = (after - before) / dt - f - g @ u - h @ estimate
    # Least squares. Where a column of h vanishes, its entry of d̂ is left as it is.
    normal = ca.densify(h.T @ h)
    normal += ca.diag(1e-12 * ca.diag(normal) + 1e-200)
    innovation = ca.ldl_solve(ca.densify(h.T @ surprise), *ca.ldl(normal))
    share, (low, high) = -math.expm1(-system.bandwidth * dt), disturbance_box(plant)
    # d lies within its bounds, so holding the estimate there can only lessen the error.
    new_estimate = ca.fmin(ca.fmax(estimate + share * innovation, low), high)
    new_error = error + share * (ca.DM(system.rates) / system.bandwidth - error)
    return Program.of([new_estimate, new_error], *symbols)
