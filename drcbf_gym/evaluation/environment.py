"""The environment under test: made from an id or a user's function, under one method."""

import inspect
import math
import pickle
import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker

from drcbf_gym import storage
from drcbf_gym.envs.task import OWN_FILTER, task_of, with_full_paths
from drcbf_gym.errors import SafetyWarning
from drcbf_gym.evaluation.adversary import BarrierGradients, Channels
from drcbf_gym.kernel.arrays import Array
from drcbf_gym.loading import allow_local_imports, load_attribute
from drcbf_gym.safety import SafetyFilter, Status
from drcbf_gym.safety.parameters import joined
from drcbf_gym.wrappers import DRCBFWrapper, make_env
from drcbf_gym.wrappers.factory import making
from drcbf_gym.wrappers.single import Transition, adapter_in

REFERENCE = re.compile(r"[A-Za-z_][\w.]*:[A-Za-z_][\w.]*")
NO_FILTER = "none"

_ARRAY_SPACES = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)
_LEAST_BARRIER = "least_barrier"


@dataclass(frozen=True)
class Recipe:
    """All that another process needs in order to make the environment."""

    source: str | Callable[..., gym.Env[Any, Any]]
    env_args: dict[str, Any]

    @classmethod
    def of(cls, env: Any, env_args: dict[str, Any] | None) -> "Recipe":
        if isinstance(env, gym.Env):
            if env_args:
                raise ValueError("env_args cannot change a finished environment. Pass a function.")
            env = Copier(env)
        if not (isinstance(env, str) or callable(env)):
            raise ValueError(
                f"env must be an id, module:function, a function or an env, not {env!r}."
            )
        return cls(env, dict(env_args or {}))

    @property
    def name(self) -> str:
        return name_of(self.source)

    def make(self, method: str | None, render_mode: str | None) -> tuple[Any, bool]:
        """The environment, and whether a user's function has chosen its filter by `method`."""
        factory, arguments = self._factory(), dict(self.env_args)
        parameters = inspect.signature(factory).parameters
        is_open = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
        if render_mode and (is_open or "render_mode" in parameters):
            arguments.setdefault("render_mode", render_mode)
        chooses = "method" in parameters and method not in (None, OWN_FILTER)
        with making(self.name):
            env = factory(**arguments | ({"method": method} if chooses else {}))
        if not isinstance(env, gym.Env):
            raise ValueError(f"{self.name} returned {env!r:.80}. Return one Gymnasium environment.")
        while isinstance(env, OrderEnforcing | PassiveEnvChecker):  # they would only cost time
            env = env.env
        return env, chooses

    def _factory(self) -> Callable[..., Any]:
        if not isinstance(self.source, str):
            return self.source
        allow_local_imports()
        by_id = partial(make_env, self.source, NO_FILTER)
        if not REFERENCE.fullmatch(self.source):
            return by_id
        try:
            found = load_attribute(self.source)
        except ValueError:  # Gymnasium's ids may hold a colon too
            if any(spec.name == self.source.partition(":")[2] for spec in gym.registry.values()):
                return by_id
            raise
        if isinstance(found, gym.Env):
            return Copier(found)
        if not callable(found):
            raise ValueError(f"{self.source} is {found!r}. Name a function that returns an env.")
        return found


class Copier:
    """Makes copies of an environment, so that the caller's own is never stepped or closed."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        self.__name__ = env.spec.id if env.spec else type(env.unwrapped).__name__
        try:
            self._pickled = cloudpickle.dumps(env)
        except (pickle.PicklingError, TypeError) as error:
            raise ValueError(
                f"The environment cannot be copied ({error}). Pass a function that makes it."
            ) from error

    def __call__(self) -> Any:
        return storage.loads(self._pickled, "The stored environment")


class EnvUnderTest:
    """Steps an environment so that nothing is missed: its cost, its margin and the latency.

    It listens to the wrapper itself, since those outside it may repeat an action or drop info.

    Args:
        recipe: The environment.
        method: Its filter. With None, a wrapped one keeps its own, and another gets its default.
        driven: The channels that the adversary drives, or None for all that are free.
        render_mode: For the environment, if it takes one.

    Attributes:
        latencies: For each filter call since the reset, the ns from proposal to applied action.
        by_barriers: Whether a step since the reset took its cost or margin from the barriers.
    """

    def __init__(
        self,
        recipe: Recipe,
        method: str | None,
        driven: Sequence[str] | None,
        render_mode: str | None = None,
    ) -> None:
        with warnings.catch_warnings(record=True) as caught, ExitStack() as on_failure:
            warnings.simplefilter("always", SafetyWarning)
            env, has_chosen = recipe.make(method, render_mode)
            on_failure.callback(env.close)
            self._task = task = task_of(env)
            if (wrapper := adapter_in(env)[0]) is None:
                method = method or (task and task.default_method) or NO_FILTER
                env = env if method == NO_FILTER else _wrapped(env, method, recipe.name, bool(task))
            elif not has_chosen:
                method = self._checked_method(wrapper, method, recipe.name)
            self.env, self.method = env, str(method)
            self.wrapper, self._adapter = adapter_in(env)
            if not isinstance(env.action_space, _ARRAY_SPACES):
                raise ValueError(
                    f"Actions must be arrays, not {env.action_space}. Flatten the space."
                )
            self.gradients = self._gradients()
            self.channels = Channels(
                task.channels if task else {}, driven, self.gradients, task.noise if task else None
            )
            on_failure.pop_all()
        self.recipe = Recipe(recipe.source, with_full_paths(recipe.env_args, task))
        self.cautions = [
            *dict.fromkeys(str(w.message) for w in caught if w.category is SafetyWarning)
        ]
        self.latencies: list[int] = []
        self.by_barriers, self._heard = False, list[dict[str, Any]]()
        if self._adapter:
            self._adapter.listener, self._adapter.is_bypassed = self._hear, method == NO_FILTER
            self._adapter.shield.on_alarm = "warn"  # an alarm is a finding, not a reason to stop

    @property
    def dt(self) -> float | None:
        """The step in seconds, where that is known."""
        if self._adapter:
            return self._adapter.binding.step
        dt = getattr(self.env.unwrapped, "dt", None)
        return float(dt) if isinstance(dt, int | float) and dt > 0 else None

    def checked(self, action: Any) -> Any:
        """The action in the space's own type, which is how it is saved and replayed."""
        space = self.env.action_space
        try:
            array = np.array(action, space.dtype).reshape(space.shape or ())
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"The policy gave {action!r:.80}. Return an action of {space}."
            ) from error
        if any(map(math.isnan, array.ravel().tolist())):
            raise ValueError(f"The policy gave the action {array}. It has probably diverged.")
        return array[()]

    def reset(self, seed: int) -> Any:
        self.latencies, self.by_barriers = [], False
        return self.env.reset(seed=seed)[0]

    def step(self, action: Any) -> Transition:
        heard = self._heard
        heard.clear()
        observation, reward, terminated, truncated, info = self.env.step(action)
        if len(heard) > 1:
            info = info | _merged(heard)
        elif heard and heard[0] is not info:
            info = heard[0] | info
        if "margin" not in info and _LEAST_BARRIER in info:
            info, self.by_barriers = info | {"margin": info[_LEAST_BARRIER]}, True
        if "cost" not in info and "margin" in info:
            info = info | {"cost": float(not info["margin"] >= 0)}
        return observation, float(reward), terminated, truncated, info

    def _hear(self, info: dict[str, Any], latency: int | None) -> None:
        if latency is not None:
            self.latencies.append(latency)
        if "margin" not in info and self.gradients:
            info = info | {_LEAST_BARRIER: self.gradients.least()}
        self._heard.append(info)

    def _gradients(self) -> BarrierGradients | None:
        adapter, task, inner = self._adapter, self._task, self.env.unwrapped
        if adapter and self.wrapper:
            safety, env = adapter.binding.safety, self.wrapper.env
            if safety.system.layout:
                return BarrierGradients(safety, partial(adapter.filter_state, env))
            return BarrierGradients(safety, partial(adapter.state, env))
        if task is None:
            return None
        try:
            safety = task.filter_for()
        except ValueError:  # a plant that no filter can protect may still be driven without one
            return None

        def read() -> Array:
            x, system = np.asarray(getattr(inner, task.state), float), safety.system
            if not system.layout:
                return x
            own = getattr(inner, task.parameters) if task.parameters else {}
            return joined(system, x, {k: v for k, v in own.items() if k in system.parameters})

        return BarrierGradients(safety, read)

    def _checked_method(self, wrapper: DRCBFWrapper, method: str | None, name: str) -> str:
        safety = wrapper.safety_filter
        barriers = safety.barriers if isinstance(safety, SafetyFilter) else ()
        kinds = {type(barrier).__name__.lower() for barrier in barriers}
        own = kinds.pop() if len(kinds) == 1 else OWN_FILTER
        if method not in (None, own, OWN_FILTER, NO_FILTER):
            raise ValueError(
                f"{name} comes with its filter, so its methods are {own} and {NO_FILTER}, "
                f"not {method!r}. To compare others, give the function a `method` parameter."
            )
        return method or own


def name_of(thing: Any) -> str:
    if isinstance(thing, str | Path):
        return str(thing)
    thing = getattr(thing, "func", thing)
    return str(getattr(thing, "__name__", type(thing).__name__))


def _wrapped(env: gym.Env[Any, Any], method: str, name: str, has_task: bool) -> DRCBFWrapper:
    if not has_task:
        raise ValueError(
            f"{name} has no filter, so there is no method {method!r}. Give it a safety_task(), or "
            "give module:function, for a function that returns it inside DRCBFWrapper."
        )
    return DRCBFWrapper(env, method=method)


def _least(values: list[float]) -> float:
    return math.nan if any(map(math.isnan, values)) else min(values)


def _most(values: list[float]) -> float:
    return -_least([-float(value) for value in values])


def _merged(infos: list[dict[str, Any]]) -> dict[str, Any]:
    """Several of the filter's steps as one, which is as bad as the worst of them."""
    rules: dict[str, Any] = {
        "cost": _most,
        "margin": _least,
        _LEAST_BARRIER: _least,
        "correction": _most,
        "task_reward": sum,
        "guaranteed": all,
        "alarm": lambda alarms: next(filter(None, alarms), ""),
        "status": lambda statuses: max(statuses, key=list(Status).index),
    }
    if "guaranteed" not in infos[-1]:  # with no filter, a status is the environment's own
        del rules["status"]
    found = {key: [info[key] for info in infos if key in info] for key in rules}
    return infos[-1] | {key: rules[key](values) for key, values in found.items() if values}
