"""What each of numpy's ufuncs means for scalar expressions."""

import math
import operator
from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np

BOOL, INT, FLOAT = np.dtype(np.bool_), np.dtype(np.int64), np.dtype(np.float64)

_SAME_NAME = "sqrt exp expm1 log log1p sin cos tan sinh cosh tanh hypot floor ceil sign fabs erf"
_INVERSES = "sin cos tan tan2 sinh cosh tanh"
LOGICAL: dict[str, Callable[..., ca.SX]] = {
    **dict.fromkeys(("logical_and", "bitwise_and"), ca.logic_and),
    **dict.fromkeys(("logical_or", "bitwise_or"), ca.logic_or),
    **dict.fromkeys(("logical_not", "invert"), ca.logic_not),
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
}
# From truth values these give a truth value, and from whole numbers a whole number.
_KEEP_TYPE: dict[str, Callable[..., ca.SX]] = {
    **dict.fromkeys(("minimum", "fmin"), ca.fmin),
    **dict.fromkeys(("maximum", "fmax"), ca.fmax),
    **dict.fromkeys(("positive", "conjugate"), lambda a: a),
    **{name: getattr(ca, name) for name in ("floor", "ceil", "sign")},
    "multiply": operator.mul,
    "absolute": ca.fabs,
    "square": lambda a: a**2,
    "power": operator.pow,
    "clip": lambda a, low, high: ca.fmin(ca.fmax(a, low), high),
}
_KEEP_WHOLE: dict[str, Callable[..., ca.SX]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "negative": operator.neg,
    "floor_divide": lambda a, b: ca.floor(a / b),
    "remainder": lambda a, b: a - b * ca.floor(a / b),
}
UFUNCS: dict[str, Callable[..., ca.SX]] = {
    **{name: getattr(ca, name) for name in _SAME_NAME.split()},
    **{f"arc{name}": getattr(ca, f"a{name}") for name in _INVERSES.split()},
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * (180 / math.pi)),
    "float_power": operator.pow,
    "divide": operator.truediv,
    "reciprocal": lambda a: 1 / a,
    "exp2": lambda a: ca.exp(a * math.log(2)),
    "log2": lambda a: ca.log(a) / math.log(2),
    "log10": lambda a: ca.log(a) / math.log(10),
    "expit": lambda a: 0.5 + 0.5 * ca.tanh(a / 2),
    "logaddexp": lambda a, b: ca.log(ca.exp(a) + ca.exp(b)),
    **LOGICAL,
    **_KEEP_TYPE,
    **_KEEP_WHOLE,
}


def rank(dtype: np.dtype) -> int:
    """0 for truth values, 1 for whole numbers and 2 for the rest."""
    return {"b": 0, "i": 1, "u": 1}.get(dtype.kind, 2)


def holding(name: str, operands: Sequence[np.dtype]) -> np.dtype:
    """The narrowest of BOOL, INT and FLOAT that holds the result of `UFUNCS[name]`."""
    if name in LOGICAL:
        return BOOL
    least = 0 if name in _KEEP_TYPE or name == "where" else 1 if name in _KEEP_WHOLE else 2
    return (BOOL, INT, FLOAT)[max(least, *map(rank, operands))]
