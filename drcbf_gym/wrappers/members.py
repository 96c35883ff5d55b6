"""The members of a vector environment, whether they are rows of arrays, objects or processes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from drcbf_gym.filters import Filter
from drcbf_gym.filters.filter_file import differences
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.shield.snapshot import SnapshotCheck, snapshot_check
from drcbf_gym.wrappers.adapter import Binding, Member, bind, member_of, wrong_order
from drcbf_gym.wrappers.masks import METHOD, own_mask

Result = TypeVar("Result")
_APPLY = "drcbf_gym_apply"


def map_members(batch: Any, function: Callable[[Any], Result]) -> Sequence[Result]:
    """Call a function on each environment of an unwrapped batch, in that environment's process.

    The batch is Gymnasium's or SB3's. The function and its results must pickle.
    """
    if hasattr(batch, "envs"):
        return [function(env) for env in batch.envs]
    call = batch.call if isinstance(batch, AsyncVectorEnv) else batch.env_method
    return call(_APPLY, _ForWorker(function))


class _ForWorker:
    """A function that, as a worker unpickles it, gives that process's envs a method to run it.

    A worker only looks attributes up by name, and answers with the outermost one. That cannot tell
    a wrapper's attribute from the environment's, nor say which wrappers there are.
    """

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (self._function,)


def _received(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    setattr(gym.Env, _APPLY, lambda env, function: function(env))
    return function


class Members:
    """Looks inside a vector environment. A natively batched one is its own only member."""

    _has_remote_checks = False
    _own_filters: Sequence[Filter | None] = ()  # of members in this process, but the first

    def __init__(self, env: Any) -> None:
        self.env, self._inner, self.size = env, env.unwrapped, int(env.num_envs)
        self._is_sb3 = hasattr(self._inner, "env_method")
        self._is_native = not (
            self._is_sb3 or isinstance(self._inner, SyncVectorEnv | AsyncVectorEnv)
        )

    def each(self) -> Sequence[Member]:
        return [member_of(self.env)] if self._is_native else map_members(self._inner, member_of)

    def around(self) -> dict[str, str]:
        """The wrappers around the whole batch."""
        return {} if self._is_sb3 else member_of(self.env).wrappers

    def read(self, name: str) -> Any:
        """An attribute of each environment itself, whatever its wrappers keep under that name."""
        if self._is_native:
            return getattr(self._inner, name)
        return map_members(self._inner, partial(_own_attribute, name))

    def own_masks(self) -> Sequence[Any]:
        """The action mask of each environment itself, or None for one that has none."""
        if not self._is_native:
            return map_members(self._inner, own_mask)
        return getattr(self._inner, METHOD, lambda: [None] * self.size)()

    def show(self, name: str, flags: np.ndarray) -> None:
        """Give each environment its flag, which only its picture reads."""
        if self._is_native:
            setattr(self._inner, name, flags)
        elif self._inner.render_mode and self._is_sb3:  # its set_attr stops at the outer wrapper
            for k, flag in enumerate(flags.tolist()):
                self._inner.env_method("set_wrapper_attr", name, flag, indices=k)
        elif self._inner.render_mode:
            self._inner.set_attr(name, flags.tolist())

    def bind(
        self,
        space: Any,
        method: str | None,
        safety: Filter | None,
        has_state: bool,
        env_dt: float | None,
    ) -> Binding:
        """One binding for all of them."""
        first, *rest = (
            bind(each, space, method, safety, has_state, env_dt) for each in self.each()
        )
        peers = [
            each.safety for each in rest if each.is_own_filter and each.safety is not first.safety
        ]

        def model(binding: Binding) -> tuple[Any, ...]:
            return (
                binding.step,
                binding.action_map.reachable,
                binding.task and (binding.task.saturation, binding.task.noise, binding.task.delay),
            )

        if any(model(each) != model(first) for each in rest) or any(
            differences(first.safety, each) for each in peers
        ):
            raise ValueError(
                "The environments differ in their limits or their step, so one filter cannot serve "
                "them all. Wrap each in its own DRCBFWrapper."
            )
        if first.is_own_filter and not (self._is_native or hasattr(self._inner, "envs")):
            self._has_remote_checks = any(map_members(self._inner, partial(_start_check, method)))
        elif peers:
            self._own_filters = [None, *(each.safety for each in rest)]
        around = wrong_order(self.around(), first.task is not None)
        void = max(around, *(each.void for each in (first, *rest)))
        detour = max(around, *(each.detour for each in (first, *rest)))
        return replace(first, void=void, detour=detour, peers=tuple(peers))

    def stale_snapshots(self, states: Callable[[], Array], is_reset: bool) -> Sequence[str]:
        """For each member, how its own functions differ from the filter's snapshot, or "".

        Each member's functions capture values of its own, which the shield does not watch.
        """
        if self._has_remote_checks:
            return map_members(self._inner, partial(_compare_in_worker, states(), is_reset))
        if not any(self._checks):
            return ()
        pairs = zip(self._checks, states(), strict=True)
        return [_compare(check, row[None], is_reset) for check, row in pairs]

    @cached_property
    def _checks(self) -> list[SnapshotCheck | None]:
        return [snapshot_check(safety, ()) if safety else None for safety in self._own_filters]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_checks"}


def _own_attribute(name: str, env: Any) -> Any:
    return getattr(env.unwrapped, name)


def _start_check(method: str | None, env: Any) -> bool:
    env.drcbf_gym_check = snapshot_check(env.unwrapped.safety_task().filter_for(method), ())
    return env.drcbf_gym_check is not None


def _compare_in_worker(states: Array, is_reset: bool, env: Any) -> str:
    return _compare(env.drcbf_gym_check, states, is_reset)


def _compare(check: SnapshotCheck | None, states: Array, is_reset: bool) -> str:
    if check is None:
        return ""
    (check.after_reset if is_reset else check.after_step)(states)
    return check.fault
