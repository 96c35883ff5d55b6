"""The objects that a Python function can read besides its arguments, and what it calls."""

import gc
import traceback
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

_SIMULATORS = {"Box2D", "dm_control", "gym", "gymnasium", "mujoco", "pinocchio", "pybullet"}
_SIMULATOR_CALLS = {"mj_forward", "mj_step", "mj_step1", "resetJointState", "stepSimulation"}


def captured(function: Any) -> Iterator[Any]:
    """All that its closure, defaults and globals lead to, short of an environment's insides."""
    seen, pending = {}, [function]
    while pending:
        if id(value := pending.pop()) in seen or isinstance(value, ModuleType | type):
            continue
        seen[id(value)] = value
        yield value
        if isinstance(value, FunctionType):
            pending += [value.__closure__, value.__defaults__, value.__kwdefaults__]
            pending += globals_read(value)
        elif not is_environment(value):
            pending += gc.get_referents(value)


def globals_read(function: FunctionType) -> list[Any]:
    names, codes = set[str](), [function.__code__]
    while codes:
        code = codes.pop()
        names.update(code.co_names)
        codes += [each for each in code.co_consts if isinstance(each, CodeType)]
    return [function.__globals__[name] for name in names & function.__globals__.keys()]


def is_environment(value: Any) -> bool:
    """Gymnasium's and SB3's have this in common, with their wrappers and batches."""
    return hasattr(type(value), "unwrapped")


def arose_in_simulator(error: BaseException) -> bool:
    """Whether a function failed within a simulator's package, or beside one of its usual calls."""
    return any(
        frame.f_globals.get("__name__", "").partition(".")[0] in _SIMULATORS
        or not _SIMULATOR_CALLS.isdisjoint(frame.f_code.co_names)
        for frame, _ in traceback.walk_tb(error.__traceback__)
    )
