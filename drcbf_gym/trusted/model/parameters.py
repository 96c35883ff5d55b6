"""A system's parameters, which the filters treat as further states.

The *extended state* is x, then each uncertain parameter, then each known one. Nothing can measure
an uncertain one, so its entries hold the middle of its range.
"""

import inspect
import keyword
from collections.abc import Callable, Collection, Mapping
from types import SimpleNamespace
from typing import Any, Protocol

import numpy as np

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.checks import vectors
from drcbf_gym.trusted.errors import TracingError
from drcbf_gym.trusted.expressions.tracing import Layout, Traced, trace
from drcbf_gym.trusted.model.limits import check_size
from drcbf_gym.trusted.model.moving import Moving, with_rates
from drcbf_gym.trusted.model.sets import Bounds

Values = Mapping[str, Any] | None


class Declarations(Protocol):
    """What this module reads of a `System`."""

    @property
    def states(self) -> tuple[str, ...]: ...
    @property
    def parameters(self) -> Mapping[str, Bounds]: ...
    @property
    def uncertain(self) -> Mapping[str, Bounds]: ...
    @property
    def layout(self) -> Layout: ...


def declared(given: Mapping[str, Bounds] | None, role: str) -> dict[str, Bounds]:
    if not isinstance(given, Mapping | None):
        raise TypeError(
            f'{role} must be a dict, as in {{"mass": Bounds([1], [2])}}, not {given!r}.'
        )
    for name, bounds in (given or {}).items():
        if not (isinstance(name, str) and name.isidentifier()) or keyword.iskeyword(name):
            raise ValueError(f"{role} has the name {name!r}. Use one that can be read as p.name.")
        if not (isinstance(bounds, Bounds) and bounds.is_finite):
            raise ValueError(f"{role}[{name!r}] must be finite Bounds(low, high), not {bounds!r}.")
        if role == "uncertain" and isinstance(bounds, Moving):
            raise ValueError(
                f"uncertain[{name!r}] is Moving, which is measured at each step. Put it in "
                "parameters=. What varies and is never measured is a disturbance."
            )
    return with_rates(given or {})


def moving_in(system: Declarations) -> dict[str, Moving]:
    return {name: each for name, each in system.parameters.items() if isinstance(each, Moving)}


def readings_of(system: Declarations) -> dict[str, Bounds]:
    """The values that may be given for each known parameter."""
    moving = moving_in(system)
    return dict(system.parameters) | {name: each.readings for name, each in moving.items()}


def ends_of(ranges: Mapping[str, Bounds]) -> Array:
    """The lowest values end to end, and below them the highest."""
    return np.hstack([np.zeros((2, 0)), *([each.low, each.high] for each in ranges.values())])


def traced_on(
    system: Declarations, function: Callable[..., Any], role: str, inputs: int = 0
) -> Traced:
    """A snapshot as a function of the extended state, and then of u if there are `inputs`."""
    traced = _snapshot(system, function, role, inputs)
    check_size(traced.symbolic.n_nodes(), "operations", role)
    return traced


def _snapshot(system: Declarations, function: Callable[..., Any], role: str, inputs: int) -> Traced:
    size, layout = len(system.states), system.layout
    end = size + sum(length for _, length in layout)
    own = function.layout if isinstance(function, Traced) else ()
    if isinstance(function, Traced) and own == layout:
        return trace(function, end + inputs, role)
    takes_p = not isinstance(function, Traced) and required_arguments(function) > 1 + bool(inputs)
    if missing := [name for name, length in own if (name, length) not in layout]:
        raise TracingError(f"{role} reads p.{missing[0]}. Declare it in the System as it was.")
    if layout and _has_default_p(function, layout):
        raise TracingError(
            f"{role} has a default for p, so it would never see the parameters. Remove the default."
        )
    if takes_p and not layout:
        raise TracingError(
            f"{role} takes one argument too many. It gets the state as one array"
            f"{', then u' * bool(inputs)}. If the last is p, give the System parameters= or "
            "uncertain=."
        )
    if not (layout or inputs) or not callable(function):
        return trace(function, size, role)

    def extended(z: Any) -> Any:
        values, start = {}, size
        for name, length in layout:
            values[name], start = z[start : start + length], start + length
        if isinstance(function, Traced):  # from a system with other parameters
            return function(np.concatenate([z[:size], *(values[n] for n, _ in own), z[end:]]))
        return function(z[:size], *[z[end:]] * bool(inputs), *[SimpleNamespace(**values)] * takes_p)

    extended.__name__ = getattr(function, "__name__", "b")
    traced = trace(extended, end + inputs, role)
    traced.layout = layout
    if isinstance(function, Traced) and not (function.original or function.is_detached):
        traced.original = None  # it reads nothing that can change, so it needs no comparing
    return traced


def layout_of(ranges: Mapping[str, Bounds]) -> Layout:
    return tuple((name, len(each)) for name, each in ranges.items())


def joined(system: Declarations, x: Any, parameters: Values) -> Array:
    """The extended state, checked. In a batch, a value serves every row or has a row for each."""
    x = vectors(x, len(system.states), "state")
    return x if parameters is None and not system.layout else beside(system, x, parameters, ())


def as_read(system: Declarations, x: Any, parameters: Values) -> Array:
    """The same in a running loop, where a `Moving` that is out of range or NaN is only an alarm."""
    x = vectors(x, len(system.states), "state")
    if parameters is None and not system.layout:
        return x
    return beside(system, x, parameters, moving_in(system))


def beside(system: Declarations, x: Array, parameters: Values, unchecked: Collection[str]) -> Array:
    """x and then the parameters, of which those that are `unchecked` may have any values."""
    known = system.parameters
    if not isinstance(parameters, Mapping | None):
        raise TypeError(f"parameters must be a dict of values by name, not {parameters!r:.80}.")
    given = parameters or {}
    for name in given.keys() - known.keys():
        cause = "is uncertain, so no filter may be told it" if name in system.uncertain else ""
        raise ValueError(
            f"The parameter {name!r} {cause or 'is not declared'}. The System's parameters are "
            f"{list(known)}."
        )
    parts = [x, *(each.low / 2 + each.high / 2 for each in system.uncertain.values())]
    for name, bounds in known.items():
        if name not in given:
            raise ValueError(
                f"The parameter {name!r} has no value. Pass parameters={{{name!r}: ...}}, or to a "
                "wrapper a function of the environment that returns such a dict."
            )
        parts.append(_shaped(name, given[name], bounds, x.shape[:-1]))
        if name not in unchecked:
            _check_range(name, parts[-1], bounds)
    z, start = np.empty((*x.shape[:-1], sum(part.shape[-1] for part in parts))), 0
    for part in parts:
        z[..., start : (start := start + part.shape[-1])] = part
    return z


def split(system: Declarations, z: Array) -> tuple[Array, dict[str, Any]]:
    """An extended state as x, and the keyword arguments that go with it in a call."""
    values, start = {}, len(system.states) + ends_of(system.uncertain).shape[1]
    for name, bounds in readings_of(system).items():
        values[name] = np.clip(z[..., start : start + len(bounds)], bounds.low, bounds.high)
        start += len(bounds)
    return z[..., : len(system.states)], {"parameters": values} if values else {}


def call_at(method: Any, z: Array, *more: Any) -> Any:
    """Call a filter, or one of its methods, at an extended state."""
    x, keywords = split(getattr(method, "__self__", method).system, z)
    return method(x, *more, **keywords)


def _shaped(name: str, given: Any, bounds: Bounds, batch: tuple[int, ...]) -> Array:
    try:
        value = np.asarray(given, np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The parameter {name!r} is not an array of numbers ({error}).") from error
    if len(bounds) == 1 and value.shape in ((), batch):
        value = value[..., None]
    if value.shape not in ((len(bounds),), (*batch, len(bounds))):
        rows = f", or {(*batch, len(bounds))} for a row each" if batch else ""
        raise ValueError(
            f"The parameter {name!r} has shape {value.shape}. Pass shape ({len(bounds)},){rows}."
        )
    return value


def check_ranges(system: Declarations, known: Array) -> None:
    """For rows of the known parameters, end to end."""
    start = 0
    for name, bounds in system.parameters.items():
        _check_range(name, known[:, start : (start := start + len(bounds))], bounds)


def _check_range(name: str, value: Array, bounds: Bounds) -> None:
    allowed = bounds.readings if isinstance(bounds, Moving) else bounds
    if not (is_within := (allowed.low <= value) & (value <= allowed.high)).all():
        row = np.atleast_2d(value)[np.atleast_2d(is_within).all(axis=1).argmin()]
        raise ValueError(
            f"The parameter {name!r} is {row.tolist()}, outside its declared {bounds}, where "
            "nothing is proved. Widen that range, and build the filter again."
        )


def _arguments(function: Any) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):
        return {}


def reads_input(system: Declarations, function: Any, may_read_input: bool) -> bool:
    """Whether a function that need not take u does: by the name of its second argument."""
    if isinstance(function, Traced):
        return function.state_size > len(system.states) + sum(n for _, n in function.layout)
    is_named = [*_arguments(function)][1:2] == ["u"]
    if is_named and required_arguments(function) < 2 and may_read_input:
        raise TracingError(
            "disturbance_matrix has a default for u, so it would never see the input. Remove the "
            "default, or give that argument another name."
        )
    return is_named and required_arguments(function) > 1


def is_on_input(b: Any) -> bool:
    """Whether a constraint is one on the state and the input together."""
    if isinstance(b, Traced):
        return b.inputs > 0
    if [*_arguments(b)][1:2] != ["u"]:
        return False
    default = _arguments(b)["u"].default
    # A number may be a loop's variable, bound as `u=u`. Zero more likely stands in for the input.
    if default is not inspect.Parameter.empty and not (np.isscalar(default) and default):
        raise TracingError(
            "A constraint has a default for u, so it would never see the input. Remove the "
            "default, or give that argument another name."
        )
    return default is inspect.Parameter.empty


def required_arguments(function: Any) -> int:
    """How many positional arguments have no default."""
    found = _arguments(function).values()
    return sum(p.kind <= p.POSITIONAL_OR_KEYWORD and p.default is p.empty for p in found)


def _has_default_p(function: Any, layout: Layout) -> bool:
    """One that stands in for the parameters, and not a loop's variable that is bound as `p=p`."""
    if (p := _arguments(function).get("p")) is None or p.default is p.empty:
        return False
    names = [name for name, _ in layout if not hasattr(np.ndarray, name)]
    return p.default is None or any(hasattr(p.default, name) for name in names)
