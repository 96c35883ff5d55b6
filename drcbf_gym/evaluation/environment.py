"""The environment under test: made from an id or a user's function, under one method."""

import copy
import inspect
import io
import math
import pickle
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import WrapperSpec
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker

from drcbf_gym import storage
from drcbf_gym.envs.task import OWN_FILTER, SafetyTask, task_of, with_full_paths
from drcbf_gym.evaluation.adversary import BarrierGradients, Channels
from drcbf_gym.evaluation.tap import ARRAY_SPACES, FilterPlace, Tap, filter_place_in, stepped_in
from drcbf_gym.filters import Filter, SafetyFilter
from drcbf_gym.filters.blame import Blame
from drcbf_gym.loading import allow_local_imports, load_attribute
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.errors import SafetyWarning
from drcbf_gym.trusted.model.parameters import as_read
from drcbf_gym.wrappers import DRCBFWrapper, make_env
from drcbf_gym.wrappers.factory import making
from drcbf_gym.wrappers.input_meter import InputMeter
from drcbf_gym.wrappers.measuring import least_constraint, meter_for
from drcbf_gym.wrappers.single import adapter_in

REFERENCE = re.compile(r"[A-Za-z_][\w.]*:[A-Za-z_][\w.]*")
NO_FILTER = "none"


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

    def __repr__(self) -> str:
        return f"<a copy of the environment {self.__name__}>"

    def without_filter(self) -> "Copier":
        """For a saved episode, which must outlast any change to the wrapper or the filter."""
        env, copier = self(), copy.copy(self)
        _PlacePickler(file := io.BytesIO()).dump(env)
        env.close()
        copier._pickled = file.getvalue()
        return copier


class _PlacePickler(cloudpickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, DRCBFWrapper):
            return FilterPlace, (thing.env,)
        if isinstance(thing, WrapperSpec):  # an outer wrapper's spec lists the filter too
            return WrapperSpec, (thing.name, thing.entry_point, None)
        return super().reducer_override(thing)


@dataclass
class Constraints:
    """The constraints on a running environment, as a `Gauge` for its `Tap`.

    Attributes:
        safety: The filter that has them.
        read_state: Gives the state now, followed by the system's parameters.
        by_snapshots: Whether to measure by the filter's snapshots, and not the user's functions.
    """

    safety: Filter
    read_state: Callable[[], Array]
    by_snapshots: bool = False
    _meter: InputMeter | None = None
    _why_unmetered: str = ""

    @classmethod
    def of(cls, place: Any, task: SafetyTask | None) -> "Constraints | None":
        """Those of the wrapper's filter, or else of the task's default one."""
        if isinstance(place, DRCBFWrapper):
            adapter, safety = adapter_in(place)[1], place.safety_filter
            assert adapter is not None
            return cls.read_by(safety, place.env, adapter.state, adapter.parameters)
        try:
            return cls.read_by(task.filter_for(), place.env, None, None, task) if task else None
        except ValueError:  # a plant that no filter can protect may still be driven without one
            return None

    @classmethod
    def read_by(
        cls, safety: Filter, env: Any, state: Any, parameters: Any, task: Any = None
    ) -> "Constraints":
        """`state` and `parameters` are as for `DRCBFWrapper`, and by default the task's."""
        system = safety.system

        def read_state() -> Array:
            if state:
                x = np.array(state(env), float)
            else:
                x = task.state_for(system, getattr(env.unwrapped, task.state))
            if not system.parameters:
                return as_read(system, x, None) if system.layout else x
            own = (
                parameters(env) if parameters else getattr(env.unwrapped, task.parameters or "", {})
            )
            return as_read(system, x, {k: v for k, v in own.items() if k in system.parameters})

        return cls(safety, read_state)

    def start(self, stepped: Any) -> None:
        taker = stepped.env if isinstance(stepped, FilterPlace) else stepped
        self._meter, self._why_unmetered = meter_for(taker, self.safety)

    def begin_step(self) -> None:
        if self._meter:
            self._start = self.read_state()

    def end_step(self, applied: Any) -> None:
        if self._meter:
            self._meter.record(self._start, applied)

    def least(self) -> float:
        if self._why_unmetered:
            raise ValueError(
                f"The constraint {self.safety.input_constraints[0][0]!r} cannot be measured, since "
                f"the input that reaches the plant is unknown: {self._why_unmetered}. Or let the "
                "environment report info['margin']."
            )
        z = self.read_state()
        points = self._meter.points(z)[0] if self._meter else ()
        return least_constraint(self.safety, z, points, self.by_snapshots)

    def broken(self) -> str:
        z = self.read_state()[None]
        return str(self._blame.broken(z, self._meter.points(z) if self._meter else None)[0])

    @cached_property
    def _blame(self) -> Blame:
        return Blame(self.safety)


class EnvUnderTest:
    """An environment under one method, with what it takes to measure it and to attack it.

    Args:
        recipe: The environment.
        method: Its filter. With None, a wrapped one keeps its own, and another gets its default.
        driven: The channels that the adversary drives, or None for all that are free.
        render_mode: For the environment, if it takes one.

    Attributes:
        place: The wrapper that is the filter, or stands where one would be.
        tap: That of the episode under way.
        latencies: For each filter call of an episode, the ns from proposal to applied action.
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
            task, place = task_of(env), filter_place_in(env)
            if not isinstance(place, DRCBFWrapper):
                method = method or default_method(task)
                env = place = _wrapped(env, method, recipe.name, bool(task))
            elif not has_chosen:
                method = self._checked_method(place, method, recipe.name)
            self.env, self.place, self.method = env, place, str(method)
            if not isinstance(env.action_space, ARRAY_SPACES):
                raise ValueError(
                    f"Actions must be arrays, not {env.action_space}. Flatten the space."
                )
            self._constraints = constraints = Constraints.of(place, task)
            self.gradients = gradients_of(constraints)
            self.channels = channels_of(task, driven, self.gradients)
            on_failure.pop_all()
        self.recipe = Recipe(recipe.source, with_full_paths(recipe.env_args, task))
        self.cautions = [
            *dict.fromkeys(str(w.message) for w in caught if w.category is SafetyWarning)
        ]
        self.dt = step_length(place)
        self.latencies: list[int] = []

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

    @contextmanager
    def episode(
        self, seed: int, redraws: Sequence[int] = (), on_step: Callable[[int], None] | None = None
    ) -> Iterator[tuple[Tap, Any]]:
        """Reset, and give the means to step and the first observation. See `Tap`."""
        place, adapter = self.place, adapter_in(self.place)[1]
        tap = self.tap = Tap(
            self.env,
            place,
            stepped_in(place) if isinstance(place, FilterPlace) else place,
            safety=place if isinstance(place, DRCBFWrapper) and self.method != NO_FILTER else None,
            redraws=redraws,
            gauge=self._constraints,
            names_broken=True,
            on_step=on_step,
        )
        self.latencies = []
        with ExitStack() as stack:
            if adapter:
                stack.callback(setattr, adapter, "listener", adapter.listener)
                adapter.listener = lambda _, latency: self.latencies.append(latency or 0)
            yield tap, stack.enter_context(tap.episode(seed))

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


def default_method(task: SafetyTask | None) -> str:
    return (task and task.default_method) or NO_FILTER


def gradients_of(constraints: Constraints | None) -> BarrierGradients | None:
    return BarrierGradients(constraints.safety, constraints.read_state) if constraints else None


def channels_of(
    task: SafetyTask | None, driven: Sequence[str] | None, gradients: BarrierGradients | None
) -> Channels:
    return Channels(task.channels if task else {}, driven, gradients, task.noise if task else None)


def step_length(place: Any) -> float | None:
    """In seconds, where that is known."""
    adapter = adapter_in(place)[1]
    dt = adapter.binding.step if adapter else getattr(place.unwrapped, "dt", None)
    return float(dt) if isinstance(dt, int | float) and dt > 0 else None


def _wrapped(env: Any, method: str, name: str, has_task: bool) -> DRCBFWrapper | FilterPlace:
    if method == NO_FILTER:
        return FilterPlace(env)
    if not has_task:
        raise ValueError(
            f"{name} has no filter, so there is no method {method!r}. Give it a safety_task(), or "
            "give module:function, for a function that returns it inside DRCBFWrapper."
        )
    return DRCBFWrapper(env, method=method)
