"""A user's plain function of the state, recorded as a CasADi expression and checked against it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.errors import TracingError
from drcbf_gym.trusted.expressions import portable
from drcbf_gym.trusted.expressions.captures import arose_in_simulator, captured, is_environment
from drcbf_gym.trusted.expressions.graph import evaluate, variables
from drcbf_gym.trusted.expressions.intervals import Interval, enclose
from drcbf_gym.trusted.expressions.lowering import lower
from drcbf_gym.trusted.expressions.symbols import (
    ARRAY_HINT,
    BRANCHES,
    Symbol,
    SymbolArray,
    UntraceableError,
    current,
    recording,
    to_sx,
)

Layout = tuple[tuple[str, int], ...]


class Traced:
    """A snapshot of a function: later changes to the original do not reach it.

    Attributes:
        doubt: Why the snapshot may not mean what the function does, or "".
        original: The function, for comparing the two later. A pickle leaves it out.
        is_detached: Whether a pickle has left out an original that read an environment.
        layout: The name and length of each parameter that follows the state in its argument.
        inputs: For a constraint that reads the input, the length of that. It follows the rest.
        in_motion: For a constraint from `unless_at_rest`, the b that holds while the plant moves.
    """

    doubt, is_detached = "", False
    layout: Layout = ()
    inputs = 0
    original: Callable[[Any], Any] | None = None
    in_motion: Traced | None = None
    _sources: tuple[Traced, ...] = ()  # the snapshots that the original calls

    def __init__(self, function: ca.Function, shape: tuple[int, ...], name: str) -> None:
        self.symbolic = function
        self.shape = shape
        self.__name__ = name

    @property
    def state_size(self) -> int:
        return int(self.symbolic.numel_in(0))

    def __call__(self, x: Any) -> Any:
        if np.asarray(x).dtype == object:  # another function, being traced, builds on this one
            current().sources.append(self)
            return SymbolArray.of(self.symbolic(ca.vertcat(*map(to_sx, x))), self.shape)
        return self.symbolic(np.asarray(x, dtype=np.float64)).full().reshape(self.shape)[()]

    def is_current(self) -> bool:
        """Whether tracing the original now gives this very expression."""
        if self.original is None:
            return True
        try:
            now, _ = _record(self.original, self.state_size, "")
        except ValueError:
            return False
        is_same = now.symbolic.serialize() == self.symbolic.serialize() or same_function(now, self)
        return is_same and all(each.is_current() for each in now._sources)

    def written(self) -> dict[str, Any]:
        """As plain values, for JSON."""
        operations, entries = portable.written(self.symbolic)
        about = {"name": self.__name__, "states": self.state_size, "shape": list(self.shape)}
        about |= {"parameters": list(map(list, self.layout))} if self.layout else {}
        about |= {"inputs": self.inputs} if self.inputs else {}
        about |= {"in_motion": self.in_motion.written()} if self.in_motion else {}
        return about | {"doubt": self.doubt, "operations": operations, "entries": entries}

    @staticmethod
    def read(written: dict[str, Any]) -> Traced:
        name, doubt, shape = written["name"], written["doubt"], tuple(written["shape"])
        is_shape = len(shape) <= 2 and all(type(length) is int and length > 0 for length in shape)
        if not (is_shape and math.prod(shape) == len(written["entries"])):
            raise ValueError(f"a function's entries do not fill the shape {shape!r:.40}")
        if not (isinstance(name, str) and isinstance(doubt, str)):
            raise ValueError("a function's name or doubt is not text")
        rows = shape[0] if shape else 1
        function = portable.read(written["operations"], written["entries"], written["states"], rows)
        traced = Traced(function, shape, name)
        traced.doubt, traced.inputs = doubt, int(written.get("inputs", 0))
        traced.layout = tuple((str(name), int(n)) for name, n in written.get("parameters", ()))
        if inner := written.get("in_motion"):
            traced.in_motion = Traced.read(inner | {"states": written["states"], "shape": []})
        return traced

    def __reduce__(self) -> tuple[Any, ...]:
        if self.is_detached or any(map(is_environment, captured(self.original))):
            return Traced.read, (self.written(),), {"is_detached": True}
        return Traced.read, (self.written(),)

    def __deepcopy__(self, _: Any) -> Traced:
        return self

    def __repr__(self) -> str:
        return self.__name__


def probe_states(size: int, count: int) -> Array:
    """Fixed states of mixed sign and size, at which to look at a function."""
    random = np.random.default_rng(0)
    states = random.normal(size=(count, size)) * random.choice([0.3, 1.0, 5.0], size=(count, 1))
    states[::2] = np.abs(states[::2])
    return states


def trace(function: Callable[[Any], Any], size: int, role: str) -> Traced:
    """Record `function` of a state with `size` entries. `role` names it in errors."""
    if not callable(function):
        raise TypeError(f"{role} must be a function of the state, as in `lambda x: ...`.")
    if isinstance(function, Traced) and function.state_size == size:
        return function
    traced, casts = _record(function, size, role)
    recorded = traced.symbolic
    operations = list(map(recorded.instruction_id, range(recorded.n_instructions())))
    constants = [
        recorded.instruction_constant(k) for k, op in enumerate(operations) if op == ca.OP_CONST
    ]
    if not np.isfinite(constants).all():
        raise TracingError(
            f"{role} holds a NaN or an infinity. Check its constants, and use numpy's "
            "functions on the state (np.sin, not math.sin)."
        )
    if difference := _difference(traced, probe_states(size, 4)):
        if traced.doubt:
            raise TracingError(f"{role} {traced.doubt}.")
        raise TracingError(
            f"{role} {difference}. It must depend on x alone: no random numbers, no counters, and "
            "no tests of x's type."
        )
    if not traced.doubt:
        traced.doubt = _difference(traced, _telling_states(constants, casts))
    return traced


def plain_values(function: Callable[[Any], Any], x: Array) -> Array:
    """The function's entries at x, row by row."""
    value = function(x.copy())
    if isinstance(value, float):
        return np.array([value])
    return _entries(value).astype(np.float64).ravel()


def within_rounding(function: Traced, x: Array, plain: Array, among: Any = ...) -> bool:
    """Where terms cancel, or at a jump, two evaluations of one expression can differ by much."""
    symbols, states = ca.SX.sym("x", len(x)), variables(len(x))
    slack = 2.0**-48 * np.abs(x)
    box = dict(zip(states, map(Interval.of, x - slack, x + slack), strict=True))
    bounds = enclose(lower([function.symbolic(symbols).T], symbols, states), box)
    low, high = np.reshape(evaluate([e for b in bounds for e in (b.low, b.high)]), (-1, 2)).T
    if plain.shape != low.shape:
        return False
    with np.errstate(all="ignore"):
        slack = 1e-6 * np.abs(plain) + 16 * np.minimum(high - low, 1e-6)
        is_within = np.isnan(high - low) | ((low - slack <= plain) & (plain <= high + slack))
    return bool(is_within[among].all())


def same_function(first: Traced | None, second: Traced | None) -> bool:
    """Whether two functions are the very same expression, however often each was recorded."""
    if first is None or second is None:
        return first is second
    if any(
        getattr(first, key) != getattr(second, key) for key in ("shape", "state_size", "layout")
    ):
        return False
    x = ca.SX.sym("x", first.state_size)
    values = [ca.densify(each.symbolic(x)) for each in (first, second)]
    nodes = lower(values, x, variables(first.state_size))
    half = len(nodes) // 2
    return all(a is b for a, b in zip(nodes[:half], nodes[half:], strict=True))


def _record(function: Callable[[Any], Any], size: int, role: str) -> tuple[Traced, ca.Function]:
    """The snapshot, and a function that tells at which states each of its casts matters."""
    x = ca.SX.sym("x", size)
    with recording() as found:
        try:
            entries = _entries(function(SymbolArray.of(x, (size,))))
        except Exception as error:
            if arose_in_simulator(error):
                raise TracingError(
                    f"{role} calls a simulator, and compiled code cannot be traced. "
                    "drcbf_gym.robots.Robot makes the model from a MuJoCo environment or a URDF "
                    "file. For any other plant, write out its equations with numpy."
                ) from error
            if isinstance(error, UntraceableError):
                raise TracingError(f"{role} {error}.") from error
            raise TracingError(
                f"{role} failed on a symbolic state of {size} entries ({type(error).__name__}: "
                f"{error}). It must take that one array, use only arithmetic and numpy's "
                f"elementary functions, and return numbers or lists of equal length. {ARRAY_HINT}."
            ) from error
        matrix = _matrix(entries, role)
    if found.has_branched:
        raise TracingError(f"{role} {BRANCHES}.")
    name = getattr(function, "__name__", "b")
    recorded = ca.Function("traced", [x], [matrix])
    traced = Traced(recorded, entries.shape, name if name.isidentifier() else "b")
    traced.original, traced._sources = function, tuple(dict.fromkeys(found.sources))
    traced.doubt = max([*found.doubts, *(each.doubt for each in found.sources), ""])
    return traced, ca.Function("casts", [x], [ca.vertcat(ca.SX(1), *found.casts)])


def _entries(value: Any) -> np.ndarray:
    """The result as an array of symbols and floats."""
    if isinstance(value, ca.SX):
        shape = tuple(length for length in value.shape if length != 1)
        return np.asarray(SymbolArray.of(value, shape), dtype=object)
    if isinstance(value, Symbol):
        return np.asarray(value)
    if isinstance(value, ca.DM):
        return value.full().squeeze()
    if isinstance(value, np.ndarray) and value.dtype == object:
        return _entries(np.ndarray.tolist(value))
    if isinstance(value, list | tuple) and not all(isinstance(item, int | float) for item in value):
        return np.stack([_entries(item) for item in value])
    if value is None or np.iscomplexobj(value):
        raise TypeError(f"it returned {value}")
    return np.asarray(value, dtype=np.float64)


def _matrix(entries: np.ndarray, role: str) -> ca.SX:
    if entries.ndim > 2 or entries.size == 0:
        raise TracingError(f"{role} returned shape {entries.shape}. Return a vector or a matrix.")
    grid = entries.reshape(len(entries) if entries.ndim else 1, -1)
    matrix = ca.SX(*grid.shape)
    for (i, j), entry in np.ndenumerate(grid):
        if isinstance(entry, Symbol) or entry != 0:
            matrix[i, j] = to_sx(entry)
    return matrix


def _telling_states(constants: list[float], casts: ca.Function) -> Array:
    """States around the thresholds that the constants suggest, and some where each cast matters."""
    random = np.random.default_rng(0)
    shape = 4096 if casts.numel_out() > 1 else 32, casts.numel_in()
    sizes = random.choice(sorted({*np.abs(constants), 1.0} - {0}), shape)
    states = sizes * random.uniform(0.5, 3, shape) * random.choice([-1, 1], shape)
    chosen = {k for matters in casts(states.T).full() for k in np.flatnonzero(matters)[:32]}
    return states[sorted(chosen)[:256]]


def _difference(traced: Traced, states: Array) -> str:
    """A net under the tracer, for functions that read more than x. Agreement proves nothing."""
    assert traced.original is not None
    for x in states:
        try:
            with np.errstate(all="ignore"):
                plain = plain_values(traced.original, x)
        except (ArithmeticError, ValueError, Warning):  # it need not be defined everywhere
            continue
        symbolic = np.ravel(traced(x))
        if plain.shape == symbolic.shape:
            defined = np.isfinite(plain) & np.isfinite(symbolic)
            if np.allclose(plain[defined], symbolic[defined], rtol=1e-6, atol=1e-9):
                continue
            if within_rounding(traced, x, plain, defined):
                continue
        return f"gives {plain} at x = {x}, but {symbolic} when traced"
    return ""
