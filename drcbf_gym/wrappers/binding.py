"""Fitting a filter to an environment: its actions, its state, its step, and what voids a proof."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from drcbf_gym.envs.action_map import ActionMap
from drcbf_gym.envs.plant import Plant
from drcbf_gym.safety import Bounds, SafetyFilter, System
from drcbf_gym.safety.checks import positive
from drcbf_gym.safety.rows import RESERVE
from drcbf_gym.safety.sets import magnitudes
from drcbf_gym.safety.system import input_limits
from drcbf_gym.wrappers.fleet import Fleet
from drcbf_gym.wrappers.meddling import meddling

StateReader = Callable[[Any], Any]
RESET_ATTEMPTS = 1000


@dataclass(frozen=True)
class Binding:
    safety: SafetyFilter
    action_map: ActionMap
    read_state: StateReader
    step: float | None  # the environment's, in seconds
    plant: Plant | None
    is_own_filter: bool
    void: str  # why no step can be guaranteed, or ""


def bind(
    env: Any,
    space: Any,
    method: str,
    safety: SafetyFilter | None,
    state: StateReader | None,
    env_dt: float | None,
) -> Binding:
    """`space` is the action space of one environment."""
    plant = plant_of(env)
    is_own_filter = safety is None
    if not isinstance(method, str):
        raise TypeError(f"method must be a name, not {method!r}. Pass a filter as safety_filter=.")
    if method == "none":
        raise ValueError('There is no method "none". For no filter, use the base id unwrapped.')
    if plant is None and (safety is None or state is None):
        check_space(space)
        raise ValueError(
            f"{type(env.unwrapped).__name__} does not come with a model. Pass "
            "safety_filter=SafetyFilter(...) and state=lambda env: ..., which returns the "
            "filter's state."
        )
    if safety is None:
        assert plant is not None
        safety = plant.filter_for(method)
    elif not isinstance(safety, SafetyFilter):
        raise TypeError(f"safety_filter must be a SafetyFilter, not {safety!r}.")
    elif method != "kdrcbf":
        raise ValueError(
            f"method={method!r} chooses one of the environment's own filters, but safety_filter "
            "is given too. Pass one or the other."
        )
    if state is not None and not callable(state):
        raise TypeError("state must be a function, as in `lambda env: env.unwrapped.state`.")

    action_map = action_map_for(space, safety.system, plant)
    safety = _within_reach(safety, action_map.reachable)
    step = step_length(env, env_dt) or safety.dt
    if plant is not None and env_dt is not None and env_dt < env.unwrapped.dt:
        raise ValueError(
            f"env_dt is {env_dt} s, but this environment holds each action for "
            f"{env.unwrapped.dt} s. Leave env_dt out."
        )
    void = _why_void(safety, action_map, step) or meddling(env, plant is not None)
    return Binding(safety, action_map, state or own_state, step, plant, is_own_filter, void)


def bind_all(
    fleet: Fleet,
    method: str,
    safety: SafetyFilter | None,
    state: StateReader | None,
    env_dt: float | None,
) -> Binding:
    """One binding for all of a vector environment's members."""
    first, *rest = (
        bind(member, fleet.action_space, method, safety, state, env_dt)
        for member in fleet.members()
    )

    def model(binding: Binding) -> tuple[Any, ...]:
        return binding.step, binding.action_map.reachable, binding.is_own_filter and binding.safety

    if any(model(other) != model(first) for other in rest):
        raise ValueError(
            "The environments differ in their limits or their step, so one filter cannot serve "
            "them all. Wrap each in its own DRCBFWrapper."
        )
    voids = [binding.void for binding in (first, *rest)] + fleet.meddling(first.plant is not None)
    return replace(first, void=max(voids))


def no_safe_start(safety: SafetyFilter, x: np.ndarray) -> RuntimeError:
    return RuntimeError(
        f"{RESET_ATTEMPTS} resets in a row started outside the safe set. The last was at {x}, "
        f"outside {', '.join(map(repr, safety._broken_at(x)))}. Start farther from that barrier "
        "and more slowly, or give it larger gains."
    )


def own_state(env: Any) -> Any:
    return env.unwrapped.state


def plant_of(env: Any) -> Plant | None:
    is_ours = any(kind.__module__.startswith("drcbf_gym.") for kind in type(env.unwrapped).__mro__)
    return env.unwrapped.plant() if is_ours else None


def step_length(env: Any, given: float | None) -> float | None:
    if given is not None:
        return positive(given, "env_dt")
    found = getattr(env.unwrapped, "dt", None)
    return None if found is None else positive(found, "The environment's dt")


def check_space(space: Any) -> None:
    if not isinstance(space, Box) or not np.issubdtype(space.dtype, np.floating):
        raise ValueError(
            f"The action space is {space}, but a filter moves an action by any amount, so it needs "
            "a Box of floats. Filter the continuous environment, and discretise outside that."
        )


def action_map_for(space: Any, system: System, plant: Plant | None) -> ActionMap:
    check_space(space)
    if math.prod(space.shape) != system.input_size:
        raise ValueError(
            f"The action space has shape {space.shape}, but the system has {system.input_size} "
            "inputs. Give input_matrix one column for each entry of the action."
        )
    if plant is None:
        return ActionMap(space, input_limits(system))
    if (space.low != -1).any() or (space.high != 1).any():
        raise ValueError(
            f"A wrapper inside DRCBFWrapper has changed the action space to {space}, so the filter "
            "cannot tell which input an action applies. Put that wrapper outside DRCBFWrapper."
        )
    return plant.action_map


def _within_reach(safety: SafetyFilter, reachable: Bounds) -> SafetyFilter:
    """The environment's limits belong in the QP, or it would clip the filter's answer."""
    limits = input_limits(safety.system)
    low, high = np.maximum(limits.low, reachable.low), np.minimum(limits.high, reachable.high)
    if np.array_equal(low, limits.low) and np.array_equal(high, limits.high):
        return safety
    if limits.is_finite:
        raise ValueError(
            f"The filter counts on inputs in {limits}, but the environment applies only "
            f"{reachable}. Give the System those inputs, in the same units."
        )
    return safety._for_system(safety.system.replace(inputs=Bounds(low, high)))


def _why_void(safety: SafetyFilter, action_map: ActionMap, step: float | None) -> str:
    if safety._doubt:
        return safety._doubt
    if safety.dt is None:
        return (
            "the filter is for continuous time (dt=None), but the environment holds each action "
            "for a step. Build the filter with dt= the environment's step"
        )
    if step is not None and safety.dt < step * (1 - 1e-15):
        return (
            f"the filter's dt of {safety.dt} s is shorter than the environment's step of {step} s. "
            f"Build the filter with dt={step}"
        )
    limits = input_limits(safety.system)
    too_coarse = action_map.rounding > RESERVE / 2 * magnitudes(limits)
    if safety._rows.may_rest:  # such a row counts on an input of zero staying zero
        at_rest = action_map.to_inputs(action_map.to_actions(np.zeros(len(limits))))
        too_coarse |= (limits.low == -limits.high) & (at_rest != 0)
    if too_coarse.any():
        return (
            f"rounding an action to {action_map.dtype} moves it by more than the filter's reserve. "
            "Centre the action space on zero, or make it float64"
        )
    return ""
