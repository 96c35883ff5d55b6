"""Stand-ins for the state's entries, which record what a numpy function does to them.

An expression is a real number, but numpy's meaning depends on types: it adds two truth values as a
logical or. So each symbol has a dtype, which numpy itself works out from an example of the same
call. Where the type cannot be known and it matters, the recording notes a doubt.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, NoReturn

import casadi as ca
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from drcbf_gym.trusted.expressions.ufuncs import BOOL, FLOAT, INT, LOGICAL, UFUNCS, holding, rank

# np.array makes a plain array of objects, which numpy does not hand back to us.
ARRAY_HINT = "Gather expressions with np.hstack or np.block, not in a list or with np.array"
BRANCHES = (
    "branches on the state with `if`, `and`, `or`, min() or max(). Use np.where, np.minimum, "
    f"np.maximum or np.abs instead. {ARRAY_HINT}"
)
_UNKNOWN_TYPE = (
    "computes with truth values or whole numbers whose type cannot be followed. Make them floats "
    "first, as in 1.0 * (x[0] > 0), or combine them with & and |"
)
_NARROW_TYPE = "computes in {}, whose rounding the filter does not follow. Use float64"

# These take sums in C, or look at the dtype, so they are given floats and their result is cast.
_ON_FLOATS = {np.dot, np.vdot, np.inner, np.tensordot, np.einsum, np.convolve, np.correlate}
_ON_FLOATS |= {np.linalg.norm, np.average}
# The operands in which these tell −0.0 from 0.0, which an expression cannot.
_READ_SIGN_OF_ZERO = {"arctan2": (0, 1), "divide": (1,), "reciprocal": (0,)}
# Within these functions of numpy's, a sum counts truth values, whatever their array's type.
_COUNTING = {"_sum", "_mean", "_var", "_wrapreduction", "_wrapit", "_wrapfunc"}


class UntraceableError(Exception):
    """The function did something that cannot be recorded. The message says what to do instead."""


@dataclass
class Recording:
    """What came to light during one call of a function."""

    doubts: list[str] = field(default_factory=list)  # why the record may differ from the function
    has_branched: bool = False  # even if the function caught the error
    is_untyped: bool = False  # whether it may hold values in types that the symbols do not show
    casts: list[ca.SX] = field(default_factory=list)  # where each cast changes a value
    sources: list[Any] = field(default_factory=list)  # earlier records that it called


_RECORDING: ContextVar[Recording] = ContextVar("recording")


@contextmanager
def recording() -> Iterator[Recording]:
    token = _RECORDING.set(Recording())
    try:
        yield _RECORDING.get()
    finally:
        _RECORDING.reset(token)


def current() -> Recording:
    return _RECORDING.get(Recording())


class _Place(Enum):
    ALONE = auto()
    ENTRY = auto()  # of a SymbolArray, which has given it the array's type
    UNKNOWN = auto()  # numpy may hold it in an array of a wider type


class _Recorder:
    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc.__name__ not in UFUNCS and ufunc.signature is None:
            raise UntraceableError(
                f"uses np.{ufunc.__name__}, which cannot be differentiated here. Write it with "
                "arithmetic and elementary functions such as np.exp and np.sqrt"
            )
        if method == "at":
            array, index, *others = inputs
            places = np.arange(array.size).reshape(array.shape)[index]
            for place, *values in np.broadcast(places, *map(_plain, others)):
                entry = np.unravel_index(place, array.shape)
                array[entry] = ufunc(array[entry], *values)
            return None
        (target,) = options.pop("out", (None,))
        mask = True if method == "reduce" else options.pop("where", True)
        result = _ufunc(ufunc, method, inputs, options)
        if isinstance(target, Symbol) and target.is_array:
            target.is_overwritten = True  # numpy changes it in place, where a symbol is replaced
        if not isinstance(target, np.ndarray):
            _refuse_if(mask is not True, "where= with no out=, which leaves entries unset")
            return result
        target[...] = result if mask is True else np.where(mask, result, target)
        return target

    def __array_function__(self, function: Any, _: Any, args: Any, options: Any) -> Any:
        try:
            with np.errstate(all="ignore"):
                example = function(*_example(args), **_example(options))
        except Exception:  # as for a singular example. The entries' own types then stand.
            example = None
        is_known, target = _is_known((args, options)), args[0] if args else None
        before = _dtype(target) if isinstance(target, SymbolArray) else None
        if function in _ON_FLOATS:
            args, options = _each((args, options), _as_floats)
        else:  # copies, since numpy will gather them in plain arrays
            args = _each(args, _copied, Symbol)
        result = _FUNCTIONS.get(function, function._implementation)(*args, **options)
        if result is None and before is not None:  # it worked in place
            _cast(target, before, is_known=is_known)
        result = _like(example, result, narrows=function in _ON_FLOATS, is_known=is_known)
        if isinstance(result, Symbol):
            result.is_array = isinstance(example, np.ndarray)
        return result

    def astype(self, dtype: Any, *_: Any, copy: bool = True, **__: Any) -> Any:
        dtype = FLOAT if np.dtype(dtype).kind == "O" else np.dtype(dtype)  # as in astype(x.dtype)
        if dtype == _dtype(self) and not copy:
            return self
        if _dtype(self) == FLOAT and dtype.kind == "f" and dtype != FLOAT:
            current().doubts.append(_NARROW_TYPE.format(dtype))
        return _cast(self, dtype, narrows=True, copy=True)


class Symbol(_Recorder, NDArrayOperatorsMixin):
    """One scalar expression of the state. Unlike CasADi's own, it never turns into a NaN."""

    is_array = is_overwritten = False  # whether it stands for a 0-d array, and for its old value

    def __init__(self, sx: ca.SX, kind: np.dtype = FLOAT, place: _Place = _Place.ALONE) -> None:
        # Not `dtype`: numpy would then take it for a number of that type.
        self.sx, self.kind, self.place = sx, kind, place

    def __SX__(self) -> ca.SX:
        """Lets CasADi's functions take it."""
        return self.sx

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        if dtype is not None and np.dtype(dtype).kind != "O":
            bool(self) if np.dtype(dtype) == BOOL else float(self)
        self.place = _Place.UNKNOWN
        return _plain(self)

    def __getattr__(self, name: str) -> Any:
        # On a plain array of objects, np.sin calls each entry's `sin`.
        if name in UFUNCS and name != "clip" and hasattr(np, name):
            return lambda *others: getattr(np, name)(self, *others)
        raise AttributeError(name)

    def __bool__(self) -> NoReturn:
        current().has_branched = True
        raise UntraceableError(BRANCHES)

    def __float__(self) -> NoReturn:
        raise UntraceableError(
            "turns the state into a plain float, as math.sin, float(), dtype=float, np.interp and "
            "writing into a float array do. Use numpy's elementary functions (np.sin, not "
            "math.sin), and return a list. Compiled code cannot be traced at all"
        )

    __int__ = __float__


class SymbolArray(_Recorder, np.ndarray):  # type: ignore[misc]
    """An array of symbols and constants, all of one type."""

    @classmethod
    def of(cls, matrix: ca.SX, shape: tuple[int, ...]) -> Any:
        entries = np.empty(matrix.numel(), dtype=object)
        for i, entry in enumerate(ca.vertsplit(ca.vec(ca.densify(matrix.T)))):
            entries[i] = Symbol(entry)
        return entries.reshape(shape).view(cls)[()]

    @property
    def dtype(self) -> np.dtype:
        """To the user's code, an array of floats shows `object`, so that it can make others."""
        if _numpy_caller() or sys._getframe(1).f_globals.get("__name__", "").startswith(
            __package__
        ):
            return np.dtype(object)
        current().is_untyped = True
        return np.dtype(object) if _dtype(self) == FLOAT else _dtype(self)

    def tolist(self) -> Any:
        current().is_untyped = True  # Python's own truth values add as numbers
        return super().tolist()

    def item(self, *index: Any) -> Any:
        current().is_untyped = True
        return super().item(*index)

    def __getitem__(self, index: Any) -> Any:
        item = super().__getitem__(index)
        is_entry = isinstance(item, Symbol) and item.place is _Place.ENTRY
        return Symbol(item.sx, item.kind) if is_entry else item

    def __setitem__(self, index: Any, value: Any) -> None:
        # numpy's own code sees an array of objects, and so may write what it would not otherwise.
        options = {"narrows": not _numpy_caller(), "is_known": _is_known(self), "copy": True}
        _plain(self)[index] = _plain(_cast(_as_array(value), _dtype(self), **options))[()]

    # From numpy 2.5, an array of objects would ask each entry, and return a copy.
    real = property(lambda self: self)
    imag = property(lambda self: np.zeros(self.shape, _dtype(self)))

    def fill(self, value: Any) -> None:
        self[...] = value

    def dot(self, other: Any, out: Any = None) -> Any:
        return np.dot(self, other, out)

    def _on_floats(name: str) -> Any:  # type: ignore[misc]
        return lambda self, *args, **options: getattr(np.ndarray, name)(
            self.astype(FLOAT), *args, **options
        )

    mean, var, std = map(_on_floats, ("mean", "var", "std"))


def to_sx(value: Any) -> ca.SX:
    if isinstance(value, Symbol):
        if value.is_overwritten:
            current().doubts.append("changes a 0-d array in place, under two names. Assign instead")
        return value.sx
    _refuse_if(isinstance(value, complex), "complex numbers")
    return value if isinstance(value, ca.SX) else ca.SX(float(value))


def _ufunc(ufunc: Any, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    name, is_known = ufunc.__name__, _is_known(inputs)
    if options.get("dtype") is None or (options["dtype"] == object and name in LOGICAL):  # noqa: E721
        options.pop("dtype", None)
    elif options["dtype"] == object:  # noqa: E721
        options["dtype"] = FLOAT
    if any(isinstance(each, np.ma.MaskedArray) for each in inputs):
        current().doubts.append("uses a masked array. Use np.where")
    is_sure = is_known or "dtype" in options
    try:
        with np.errstate(all="ignore"):
            example = getattr(ufunc, method)(*_example(inputs), **_example(options))
    except TypeError:
        if is_known:
            raise
        if _numpy_caller():  # elsewhere the type must be the wider one, or the call would fail
            current().doubts.append(_UNKNOWN_TYPE)
        example = 1.0
    dtype = _dtype(example)
    if name == "add" and method == "__call__" and dtype == BOOL and _numpy_caller() in _COUNTING:
        dtype = INT
    if name == "add" and dtype == BOOL and is_known and "dtype" not in options:
        is_sure = not _may_be_untyped(inputs)
    if name == "invert" and dtype != BOOL:
        return -1 - inputs[0]
    if (name.startswith("bitwise") and dtype != BOOL) or (name == "invert" and not is_known):
        current().doubts.append(_UNKNOWN_TYPE)

    _refuse_if("signature" in options, "signature=")
    for harmless in ("casting", "order", "subok"):
        options.pop(harmless, None)
    count = ufunc.nin if method in ("__call__", "outer") else 1
    operands, indices = inputs[:count], inputs[count:]
    if options.pop("dtype", None) is not None and name not in LOGICAL:
        operands = tuple(_as_array(each).astype(dtype) for each in operands)
    if ufunc.signature is not None:
        floats = [_plain(_cast(_as_array(each), FLOAT, copy=True)) for each in operands]
        result = ufunc(*floats, **options)
    elif method == "reduce":
        result = _reduce(ufunc, operands[0], **options)
    else:
        result = getattr(_elementwise(name, ufunc.nin), method)(
            *map(_plain, operands), *indices, **options
        )
    if dtype not in (BOOL, INT, FLOAT, np.float32) and _dtype(result) != BOOL:
        current().doubts.append(_NARROW_TYPE.format(dtype))
    return _cast(result, dtype, narrows=is_sure, is_known=is_sure)


def _reduce(
    ufunc: Any, array: Any, axis: Any = 0, keepdims: bool = False, where: Any = True, **start: Any
) -> Any:
    if start.get("initial") is None or start["initial"] is np._NoValue:
        start.pop("initial", None)
    if where is not True:  # a ufunc with no identity, such as maximum, is idempotent
        array = np.where(
            where, array, start["initial"] if ufunc.identity is None else ufunc.identity
        )
    array, elementwise = np.asarray(_plain(array), dtype=object), _elementwise(ufunc.__name__, 2)
    if ufunc is np.hypot and "initial" not in start and 1 in (array.size, *array.shape):
        start["initial"] = 0.0  # of one entry, it is the absolute value
    if not array.size:
        start.setdefault("initial", ufunc.identity)
    if axis is not None:
        return elementwise.reduce(array, axis, keepdims=keepdims, **start)
    result = elementwise.reduce(array.ravel(), keepdims=keepdims, **start)
    return result.reshape((1,) * array.ndim) if keepdims else result


def _elementwise(name: str, arity: int) -> Any:
    function = ca.if_else if name == "where" else UFUNCS[name]

    def record(*args: Any) -> Symbol:
        values = args[1:] if name == "where" else args
        signed = [args[i] for i in _READ_SIGN_OF_ZERO.get(name, ())]
        is_right = name == "arctan2" and not _is_symbolic(args[1]) and args[1] > 0
        if not is_right and any(isinstance(e, Symbol) and e.sx.is_zero() for e in signed):
            current().doubts.append(f"gives np.{name} a term that is always zero. Leave it out")
        return Symbol(function(*map(to_sx, args)), holding(name, [*map(_dtype, values)]))

    return np.frompyfunc(record, arity, 1, identity=None)


def _numpy_caller() -> str:
    """The name of the function that called into this module, if it is one of numpy's."""
    frame: Any = sys._getframe()
    while frame.f_globals.get("__name__") in (__name__, NDArrayOperatorsMixin.__module__):
        frame = frame.f_back
    is_numpys = frame.f_globals.get("__name__", "").startswith("numpy.")
    return frame.f_code.co_name if is_numpys else ""


def _may_be_untyped(operands: Sequence[Any]) -> bool:
    """Whether these may be Python's own values, or entries of a plain array in the user's code."""
    frame: Any = sys._getframe()
    while frame and not current().is_untyped and frame.f_code.co_name != "_record":
        if frame.f_globals.get("__name__") != __name__:
            arrays = [
                v for v in frame.f_locals.values() if type(v) is np.ndarray and _is_symbolic(v)
            ]
            if any(entry is each for array in arrays for entry in array.flat for each in operands):
                return True
        frame = frame.f_back
    return current().is_untyped


def _as_floats(value: Any) -> Any:
    return value if _dtype(value) == FLOAT else _cast(value, FLOAT, copy=True)


def _refuse_if(is_used: bool, what: str) -> None:
    if is_used:
        raise UntraceableError(f"uses {what}. Write it with real arithmetic and np.where")


def _plain(value: Any) -> Any:
    """An operand that numpy will not hand back to us."""
    if isinstance(value, Symbol | ca.SX):
        array = np.empty((), dtype=object)
        array[()] = value if isinstance(value, Symbol) else Symbol(value)
        return array
    if isinstance(value, list | tuple) and not _is_numeric(value):
        return np.array(_each(value, _copied, Symbol), dtype=object)
    return value.view(np.ndarray) if isinstance(value, SymbolArray) else value


def _copied(symbol: Symbol) -> Symbol:
    return Symbol(to_sx(symbol), symbol.kind, symbol.place)


def _as_array(value: Any) -> SymbolArray:
    return np.asarray(_plain(value), dtype=object).view(SymbolArray)


def _is_symbolic(value: Any) -> bool:
    is_array = isinstance(value, np.ndarray) and value.dtype == object
    return is_array or isinstance(value, Symbol | ca.SX)


def _is_numeric(value: Any) -> bool:
    found: list[Any] = []
    _each(value, found.append)
    return not found


def _each(value: Any, change: Callable[[Any], Any], kind: type | None = None) -> Any:
    """Nested arguments, with each symbol or array of symbols changed."""
    if type(value) in (list, tuple):
        return type(value)(_each(item, change, kind) for item in value)
    if type(value) is dict:
        return {key: _each(item, change, kind) for key, item in value.items()}
    return change(value) if (isinstance(value, kind) if kind else _is_symbolic(value)) else value


def _dtype(value: Any) -> np.dtype:
    """The type that the value has when the function is called on numbers."""
    if not _is_symbolic(value):
        return FLOAT if value is None else np.asarray(value).dtype
    if not isinstance(value, np.ndarray):
        return value.kind if isinstance(value, Symbol) else FLOAT
    return np.result_type(*{*map(_dtype, _plain(value).flat)} or [FLOAT])


def _example(arguments: Any) -> Any:
    return _each(arguments, lambda each: np.ones(np.shape(_plain(each)), _dtype(each))[()])


def _is_known(arguments: Any) -> bool:
    """Whether `_dtype` is right for all of them. A plain array may be part of a wider one."""
    found: list[Any] = []
    _each(arguments, found.append)
    for each in found:
        expected = {Symbol: _Place.ALONE, SymbolArray: _Place.ENTRY}.get(type(each))
        places = [getattr(entry, "place", None) for entry in _plain(each).flat]
        if _dtype(each) != FLOAT and (expected is None or {*places} - {expected}):
            return False
    return True


def _like(example: Any, result: Any, **options: bool) -> Any:
    """The result, in the types of the example's."""
    if type(result) in (list, tuple):
        examples = example if type(example) is type(result) else [None] * len(result)
        return type(result)(_like(*pair, **options) for pair in zip(examples, result, strict=True))
    if not _is_symbolic(result):
        return result
    if example is None or _is_symbolic(example):
        return _cast(result, _dtype(result), is_known=False)
    return _cast(result, _dtype(example), **options)


def _cast(
    value: Any, dtype: np.dtype, *, narrows: bool = False, is_known: bool = True, copy: bool = False
) -> Any:
    """The value in another type. An array changes in place, so that views stay views.

    Unless it `narrows`, a cast that would change a value is left out, and noted as a doubt.
    """

    def cast(entry: Any, place: _Place) -> Any:
        place = place if is_known else _Place.UNKNOWN
        if not _is_symbolic(entry):
            _refuse_if(dtype.kind == "c" or isinstance(entry, complex), "complex numbers")
            if not is_known and dtype.type(entry or 0) != entry:
                current().doubts.append(_UNKNOWN_TYPE)
            number = float(dtype.type(0 if entry is None else entry))
            return number if dtype == FLOAT else Symbol(ca.SX(number), dtype, place)
        sx = to_sx(entry)
        if rank(dtype) < rank(_dtype(entry)):
            if not (narrows and is_known):
                current().doubts.append(_UNKNOWN_TYPE)
                return Symbol(sx, _dtype(entry), _Place.UNKNOWN)
            sx = sx != 0 if dtype == BOOL else ca.sign(sx) * ca.floor(ca.fabs(sx))
            current().casts.append(sx != to_sx(entry))
        return Symbol(sx, dtype, place)

    if not isinstance(value, np.ndarray):
        return cast(value, _Place.ALONE)
    entries = np.array(_plain(value), dtype=object, copy=copy or None)
    for index, entry in np.ndenumerate(entries):
        is_right = isinstance(entry, Symbol) and entry.kind == dtype
        is_right = is_right and (dtype == FLOAT or entry.place is _Place.ENTRY)
        if not (is_right or (type(entry) is float and dtype == FLOAT)):
            entries[index] = cast(entry, _Place.ENTRY)
    return value if isinstance(value, SymbolArray) and not copy else entries.view(SymbolArray)


def _square_matrix(value: Any) -> ca.SX:
    return ca.blockcat([[to_sx(entry) for entry in row] for row in _plain(_as_array(value))])


def _inverse(a: Any) -> Any:
    return SymbolArray.of(ca.inv(_square_matrix(a)), np.shape(a))


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    is_vector = isinstance(axis, int) or (axis is None and np.ndim(x) == 1)
    if is_vector and ord in (np.inf, -np.inf):
        return (np.max if ord > 0 else np.min)(np.abs(x), axis, keepdims=keepdims)
    return np.linalg.norm._implementation(x, ord, axis, keepdims)  # type: ignore[attr-defined]


def _clip(a: Any, *args: Any, **options: Any) -> Any:
    array = _cast(_as_array(a), _dtype(_as_array(a)), copy=True)
    return np.clip._implementation(array, *args, **options)  # type: ignore[attr-defined]


def _nan_to_num(x: Any, *_: Any, copy: bool = True, **__: Any) -> Any:
    """Where it matters the snapshot stays undefined, unless a later square cancels a root."""
    if any(to_sx(entry).is_op(ca.OP_SQRT) for entry in _plain(_as_array(x)).flat):
        current().doubts.append("uses np.nan_to_num on a root. Use np.maximum within the root")
    return x.copy() if copy and isinstance(x, np.ndarray) else _as_array(x)[()]


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: lambda *args: _elementwise("where", 3)(*map(_plain, args)),
    np.clip: _clip,
    np.nan_to_num: _nan_to_num,
    np.linalg.norm: _norm,
    np.linalg.inv: _inverse,
    np.linalg.solve: lambda a, b: _inverse(a) @ b,
    np.linalg.det: lambda a: Symbol(ca.det(_square_matrix(a))),
}
