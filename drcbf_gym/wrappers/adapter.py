"""Fitting a filter to an environment: its actions, its state, its step, and what voids a proof."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from gymnasium import ActionWrapper
from gymnasium.spaces import Box
from gymnasium.vector import VectorActionWrapper

from drcbf_gym.envs import ActionMap, SafetyTask
from drcbf_gym.envs.action_map import DISCRETE_SPACES, DiscreteMap
from drcbf_gym.envs.task import task_of
from drcbf_gym.filters import Bounds, Filter, Shield, System, Verdict
from drcbf_gym.filters.blame import Blame
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.checks import not_negative, positive
from drcbf_gym.trusted.errors import ModelMismatchError, NoSafeStartError
from drcbf_gym.trusted.model.estimate import Belief
from drcbf_gym.trusted.model.parameters import Values, beside, call_at
from drcbf_gym.trusted.model.sets import RESERVE, magnitudes
from drcbf_gym.trusted.model.system import input_limits
from drcbf_gym.trusted.shield.shield import Loop
from drcbf_gym.wrappers.copying import DETACHED, is_detached
from drcbf_gym.wrappers.input_meter import InputMeter
from drcbf_gym.wrappers.masks import Mask

StateReader = Callable[[Any], Any]
RESET_ATTEMPTS = 1000

_FILTERS = {"DRCBFWrapper", "DRCBFVectorWrapper", "DRCBFParallelWrapper"}
# Gymnasium's and SB3's wrappers that repeat or replace an action.
_REPEATERS = {
    "MaxAndSkipEnv",
    "MaxAndSkipObservation",
    "RepeatAction",
    "StickyAction",
    "StickyActionEnv",
}
# What `gym.make` puts around an environment, with their base classes.
_PLAIN_WRAPPERS = {"OrderEnforcing", "PassiveEnvChecker", "TimeLimit", "RecordConstructorArgs"}
_PLAIN_WRAPPERS |= {"Wrapper", "Env", "Generic", "object"}
_ACTION_WRAPPER = "an ActionWrapper"


@dataclass(frozen=True)
class Member:
    """What can be seen of one environment, which may be in another process."""

    name: str
    task: SafetyTask | None
    dt: Any
    wrappers: dict[str, str]  # the class names of those around it, each with what to call it
    is_detached: bool  # whether a filter of its task reads another environment, as after a copy


@dataclass(frozen=True)
class Binding:
    safety: Filter
    action_map: ActionMap
    step: float | None  # the environment's, in seconds
    task: SafetyTask | None  # less its functions, which may hold the environment
    is_own_filter: bool
    void: str  # why no step can be guaranteed, or ""
    peers: tuple[Filter, ...] = ()
    delay: int = 0  # the environment's, as far as that is known, and otherwise the filter's
    detour: str = ""  # why an action may not reach the plant as it was passed on, or ""

    def new_meter(self) -> InputMeter | None:
        """None if no constraint reads the input, or if there is no telling what that is."""
        if self.detour or not self.safety.input_constraints:
            return None
        return InputMeter(self.safety, self.action_map, self.delay)


class Adapter:
    """What the single and the vector wrappers share. The shield that it holds does the judging.

    Attributes:
        redrawn_starts: How many starts the last reset rejected, for each environment of a batch.
            It is 0 once the listeners have heard of the episode's first step.
        mask: The action mask of the next step, if one was asked for.
        meter: Follows the inputs, if a constraint reads them.
    """

    read_parameters: StateReader | None = None
    redrawn_starts: Any = 0
    mask: Mask | None = None
    meter: InputMeter | None = None

    def __init__(
        self,
        binding: Binding,
        state: StateReader | None,
        penalty: float,
        on_alarm: str,
        parameters: StateReader | None = None,
    ) -> None:
        names = list(binding.safety.system.parameters)
        if parameters is not None and not (callable(parameters) and names):
            raise TypeError(
                "parameters must be a function of the environment that returns a dict, for a "
                "filter whose System has parameters=."
            )
        if names and parameters is None and not (binding.task and binding.task.parameters):
            raise ValueError(
                f"The filter needs the values of {names}. Pass "
                f"parameters=lambda env: {{{names[0]!r}: ...}}."
            )
        self.read_parameters = parameters
        if state is not None and not callable(state):
            raise TypeError("state must be a function, as in `lambda env: env.unwrapped.state`.")
        self.binding, self.read_state = binding, state
        self.penalty = not_negative(penalty, "penalty")
        self.state_names = binding.safety.system.measured.states
        task = binding.task or SafetyTask({})
        # A saturation is in the environment's own states, and another filter's may differ.
        self._may_differ = state is not None and task.saturation is not None
        self._unsaturated: Bounds | None = None
        loop = Loop(
            void=binding.void,
            saturation=task.saturation,
            may_saturate=binding.is_own_filter and task.saturation_proof is not None,
            is_exact=task.is_exact,
            covers_cost=binding.is_own_filter,
            checks_itself=False,
            peers=binding.peers,
        )
        self.shield = Shield(binding.safety, dt=binding.step, on_alarm=on_alarm, loop=loop)
        self._blame, self.meter = Blame(binding.safety), binding.new_meter()

    def as_state(self, value: Any) -> Array:
        """What `state=` gave or, without that, the filter's part of the task's state."""
        if self.read_state or not ((task := self.binding.task) and task.parameters):
            return np.array(value, np.float64)
        return task.state_for(self.binding.safety.system, value)

    def parameters(self, env: Any) -> Values:
        """Their values now, or None if the filter has none."""
        if self.read_parameters:
            return self._gathered(self.read_parameters(env))
        task = self.binding.task
        if not (task and task.parameters and self.binding.safety.system.parameters):
            return None
        own = self._gathered(self._attribute(env, task.parameters))
        return {name: own[name] for name in self.binding.safety.system.parameters if name in own}

    def arrived(self, shape: tuple[int, ...]) -> dict[str, Any]:
        """For a step's info, where there is a delay."""
        if not self.binding.safety.delay:
            return {}
        inputs = self.shield.arrived
        assert inputs is not None
        action_map = self.binding.action_map
        found = action_map.to_actions(inputs)
        if isinstance(action_map, DiscreteMap):  # the input before the first may be no action's
            is_action = (action_map.to_inputs(found).reshape(inputs.shape) == inputs).all(axis=-1)
            found = found.astype(np.int64).reshape(*is_action.shape, -1)
            found[~is_action] = action_map.no_action
        return {"arrived_action": found.reshape(shape)[()]}

    def binding_constraints(
        self, x: Array, values: Values, proposals: Array, actions: Array, is_corrected: np.ndarray
    ) -> np.ndarray:
        """A name or "" for each environment. Call it before the step is checked."""
        z = np.array(self.shield.filter_state(x, values), np.float64, order="C", ndmin=2)
        proposals = np.array(proposals, np.float64, order="C", ndmin=2)
        actions = np.array(actions, np.float64, order="C", ndmin=2)
        return self._blame.binding(self.shield.session, z, proposals, actions, is_corrected)

    def broken_constraints(self, x: Array, values: Values) -> np.ndarray:
        """Their names or "" for each environment, for the step that has ended at the state x."""
        z = self.extended(x, values)
        return self._blame.broken(z, self.meter.points(z) if self.meter else None)

    def extended(self, x: Array, values: Values) -> Array:
        """A row for each environment: its state, and its parameters whatever their values."""
        system = self.binding.safety.system.measured
        return np.atleast_2d(beside(system, x, values, system.parameters) if system.layout else x)

    def new_mask(self, x: Array, values: Values) -> Mask:
        """Ask the filter about each action at the state x, and hold it to that in the next step."""
        if not isinstance(action_map := self.binding.action_map, DiscreteMap):
            raise ValueError(
                "An action mask needs discrete actions, and this action space is a Box. For a "
                "Discrete or MultiDiscrete environment, pass actions= to `design`."
            )
        self.mask = Mask(action_map, lambda u: self.shield.preview(x, u, values), x.shape[:-1])
        return self.mask

    def relabelled(self, reward: Any, infos: Any) -> Any:
        """What a goal environment's `compute_reward` gave, less the penalty of those steps."""
        if not self.penalty:
            return reward
        try:
            if isinstance(infos, Mapping):
                return reward - self.penalty * infos["correction"]
            return reward - self.penalty * np.array([info["correction"] for info in infos])
        except (KeyError, TypeError):
            raise ValueError(
                "compute_reward was not given the step's info, so the reward would lose its "
                'penalty. With HerReplayBuffer, pass replay_buffer_kwargs={"copy_info_dict": True}.'
            ) from None

    def _attribute(self, env: Any, name: str) -> Any:
        return getattr(env.unwrapped, name)

    def _gathered(self, values: Any) -> Any:
        return values

    def start(
        self, env: Any, read: Callable[[], Array], mask: Any, draw_again: Callable[[Any], None]
    ) -> Any:
        """After a reset, of those in `mask` for a batch, draw again until each start is safe.

        Returns how many starts were rejected, for each environment of a batch.
        """
        started, self.mask = True if mask is None else mask, None
        redrawn = np.zeros(np.shape(mask), np.int64)
        if self.meter:
            self.meter.reset(mask)
        for attempt in range(1, RESET_ATTEMPTS + 1):
            x, values = read(), self.parameters(env)
            unsafe = ~np.asarray(self.shield.reset(x, mask, values)) & (
                True if mask is None else mask
            )
            if not unsafe.any():
                break
            if attempt == RESET_ATTEMPTS:
                last = self.shield.filter_state(x, values)[unsafe][0]
                names = ", ".join(map(repr, call_at(self.binding.safety.broken_at, last)))
                raise NoSafeStartError(
                    f"{RESET_ATTEMPTS} resets in a row started outside the safe set. The last was "
                    f"at {last}, outside {names}. Start farther from that barrier and more slowly, "
                    "or give it larger gains."
                )
            redrawn += unsafe
            mask = None if mask is None else unsafe
            draw_again(mask)
        self.redrawn_starts = np.where(started, redrawn, self.redrawn_starts)[()]
        return redrawn

    def note_states(self, read: Callable[[], Array], own: Callable[[], Any]) -> None:
        """Find out whether the filter's states are the environment's own."""
        if self._may_differ and not np.array_equal(read(), own()):
            task, loop = self.binding.task, self.shield.loop
            assert task is not None
            self._may_differ, self.shield.loop = False, replace(loop, saturation=None)
            if not loop.may_saturate:
                self._unsaturated = task.unsaturated or Bounds([0], [0])

    def may_saturate(self, own: Callable[[], Any]) -> Any:
        """Whether the next step may reach a saturation that the monitor cannot see."""
        if (clear := self._unsaturated) is None:
            return False
        x = np.asarray(own())
        return ~((clear.low < x) & (x < clear.high)).all(axis=-1)

    def check(self, x: Array, **evidence: Any) -> tuple[Verdict, ModelMismatchError | None]:
        """An error is handed back, to be raised once the step's result is whole."""
        try:
            return self.shield.check(x, **evidence), None
        except ModelMismatchError as error:
            return error.verdict, error


def member_of(env: Any) -> Member:
    wrappers: dict[str, str] = {}
    for wrapper in _inner_wrappers(env):
        name = type(wrapper).__name__
        wrappers |= {kind.__name__: name for kind in type(wrapper).__mro__}
        if isinstance(wrapper, ActionWrapper | VectorActionWrapper):
            wrappers[_ACTION_WRAPPER] = name
    inner = env.unwrapped
    task = task_of(env)
    filters = task.filters.values() if task and isinstance(task.filters, Mapping) else ()
    is_stale = any(is_detached(each, inner) for each in filters if isinstance(each, Filter))
    return Member(type(inner).__name__, task, getattr(inner, "dt", None), wrappers, is_stale)


def bind(
    member: Member,
    space: Any,
    method: str | None,
    safety: Filter | None,
    has_state: bool,
    env_dt: float | None,
) -> Binding:
    """`space` is the action space of one environment."""
    task, is_own_filter = member.task, safety is None
    if not isinstance(method, str | None):
        raise TypeError(f"method must be a name, not {method!r}. Pass a filter as safety_filter=.")
    if method == "none":
        raise ValueError('There is no method "none". For no filter, use the base id unwrapped.')
    if (safety is None and not (task and task.default_method)) or not (task or has_state):
        if not isinstance(space, DISCRETE_SPACES) or safety is None:
            check_space(space)
        raise ValueError(
            f"{member.name} does not come with a model. Give it a safety_task() method, or pass "
            "safety_filter=SafetyFilter(...) and state=lambda env: ..., which returns the "
            "filter's state."
        )
    if safety is None:
        assert task is not None
        safety = task.filter_for(method)
    elif not isinstance(safety, Filter):
        raise TypeError(f"safety_filter must be a SafetyFilter, not {safety!r}.")
    elif method not in (None, "kdrcbf"):  # which used to be the default
        raise ValueError(
            f"method={method!r} chooses one of the environment's own filters, but safety_filter "
            "is given too. Pass one or the other."
        )

    action_map = action_map_for(space, safety.system, task, getattr(safety, "actions", None))
    safety = _within_reach(safety, action_map.reachable)
    step = step_length(member.dt, env_dt) or safety.dt
    if task and env_dt is not None and member.dt is not None and env_dt < member.dt:
        raise ValueError(
            f"env_dt is {env_dt} s, but this environment holds each action for {member.dt} s. "
            "Leave env_dt out."
        )
    detour = wrong_order(member.wrappers, task is not None)
    void = _why_too_coarse(safety, action_map) or detour
    void = void or _why_unlike(safety, task, has_state, member.wrappers)
    if member.is_detached if is_own_filter else is_detached(safety):
        void = void or DETACHED
    delay = _delay_of(safety, task, member.wrappers)
    return Binding(
        safety, action_map, step, _stripped(task), is_own_filter, void, (), delay, detour
    )


def rebound(binding: Binding, safety: Filter) -> Binding:
    """A task's proofs may depend on its filter's kinds of barrier, though not on their gains."""
    kinds = [[*map(type, getattr(each, "barriers", ()))] for each in (binding.safety, safety)]
    return replace(
        binding,
        safety=safety,
        void=binding.void or _why_too_coarse(safety, binding.action_map),
        is_own_filter=binding.is_own_filter and kinds[0] == kinds[1],
    )


def wrong_order(wrappers: dict[str, str], has_task: bool) -> str:
    """Why a wrapper between the filter and the plant voids the guarantee, or ""."""
    if _FILTERS & wrappers.keys():
        return (
            "the environment already has a filter, which may overrule this one. Wrap it once, "
            "with one filter that has all the barriers (a Safe id is wrapped already)"
        )
    # Without a task, the user's model may well describe the environment with that wrapper on.
    suspects: Iterable[str] = [*_REPEATERS, *[_ACTION_WRAPPER] * has_task]
    for name in (wrappers[kind] for kind in suspects if kind in wrappers):
        return f"{name} changes or repeats the filtered action. Put it outside DRCBFWrapper"
    return ""


def step_length(own: Any, given: float | None) -> float | None:
    if given is not None:
        return positive(given, "env_dt")
    return None if own is None else positive(own, "The environment's dt")


def check_space(space: Any) -> None:
    if not isinstance(space, Box) or not np.issubdtype(space.dtype, np.floating):
        remedy = (
            "For this space, pass actions= to `design`."
            if isinstance(space, DISCRETE_SPACES)
            else "With actions= in `design`, it also takes a Discrete or MultiDiscrete space."
        )
        raise ValueError(
            f"The action space is {space}, but a filter moves an action by any amount, so it needs "
            f"a Box of floats. {remedy} Otherwise filter the continuous environment, and "
            "discretise outside that."
        )


def action_map_for(
    space: Any, system: System, task: SafetyTask | None, actions: Array | None = None
) -> ActionMap:
    if isinstance(space, DISCRETE_SPACES) and actions is not None:
        return DiscreteMap(space, actions, input_limits(system))
    check_space(space)
    if math.prod(space.shape) != system.input_size:
        raise ValueError(
            f"The action space has shape {space.shape}, but the system has {system.input_size} "
            "inputs. Give input_matrix one column for each entry of the action."
        )
    if task is None or task.action_map is None:
        return ActionMap(space, input_limits(system))
    if not task.action_map.fits(space):
        raise ValueError(
            f"A wrapper inside DRCBFWrapper has changed the action space to {space}, so the filter "
            "cannot tell which input an action applies. Put that wrapper outside DRCBFWrapper."
        )
    return task.action_map


def _inner_wrappers(env: Any) -> Iterator[Any]:
    while env is not env.unwrapped:
        yield env
        env = env.env


def _stripped(task: SafetyTask | None) -> SafetyTask | None:
    return task and replace(task, filters={}, channels={}, presets={})


def _within_reach(safety: Filter, reachable: Bounds) -> Filter:
    """The environment's limits belong in the QP, or it would clip the filter's answer."""
    limits = input_limits(safety.system)
    low, high = np.maximum(limits.low, reachable.low), np.minimum(limits.high, reachable.high)
    if np.array_equal(low, limits.low) and np.array_equal(high, limits.high):
        return safety
    if (narrowed := safety.with_inputs(Bounds(low, high))) is None:
        raise ValueError(
            f"The filter counts on inputs in {limits}, but the environment applies only "
            f"{reachable}. Give the System those inputs, in the same units."
        )
    return narrowed


def _delay_of(safety: Filter, task: SafetyTask | None, wrappers: dict[str, str]) -> int:
    if task is None or task.delay is None:
        return safety.delay
    # A wrapper of the user's own may add to the delay, and then only the monitor can tell.
    may_add = bool(wrappers.keys() - _PLAIN_WRAPPERS)
    return max(task.delay, safety.delay) if may_add else task.delay


def _why_unlike(
    safety: Filter, task: SafetyTask | None, has_state: bool, wrappers: dict[str, str]
) -> str:
    if task and safety.delay != _delay_of(safety, task, wrappers):
        return (
            f"the environment delays each action by {task.delay} steps, and the filter expects "
            f"{safety.delay}. Build the filter with delay={task.delay}"
        )
    if task and (noise := task.noise) and not has_state and not _allows_for(safety, noise):
        return (
            "the environment's state is measured with more noise than the filter allows for. "
            f"Build the filter with noise={noise}"
        )
    return ""


def _allows_for(safety: Filter, noise: Bounds) -> bool:
    """The noise is that of the task's state, which may end with the filter's parameters."""
    system = safety.system.measured
    if len(noise) not in (len(system.states), len(system.extended.states)):
        return False
    own = Belief.of(system, safety.noise).error
    low, high = np.array([own.low, own.high])[:, : len(noise)] if own else (0, 0)
    return bool(((low <= noise.low) & (noise.high <= high)).all())


def _why_too_coarse(safety: Filter, action_map: ActionMap) -> str:
    limits = input_limits(safety.system)
    too_coarse = action_map.rounding > RESERVE / 2 * magnitudes(limits)
    if safety.needs_exact_zero:  # such a constraint counts on an input of 0 staying 0
        at_rest = action_map.to_inputs(action_map.to_actions(np.zeros(len(limits))))
        too_coarse |= (limits.low == -limits.high) & (at_rest != 0)
    if too_coarse.any():
        return (
            f"rounding an action to {action_map.dtype} moves it by more than the filter's reserve. "
            "Centre the action space on zero, or make it float64"
        )
    return ""
