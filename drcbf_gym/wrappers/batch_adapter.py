"""What the vector wrappers share: one shield for many environments, wherever those are."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from drcbf_gym.errors import ModelMismatchError
from drcbf_gym.kernel.arrays import Array
from drcbf_gym.safety import Filter
from drcbf_gym.safety.filter_file import differences
from drcbf_gym.wrappers.adapter import (
    ACTION_WRAPPER,
    Adapter,
    Binding,
    Member,
    StateReader,
    bind,
    member_of,
    wrong_order,
)

# A wrapper in another process may not pickle, so it is known by attributes that it has.
MARKS = {
    "DRCBFWrapper": ("safety_filter", "_adapter"),
    "StickyAction": ("repeat_action_probability",),
    "StickyActionEnv": ("action_repeat_probability",),
    "MaxAndSkipObservation": ("_skip", "_obs_buffer"),
    "RepeatAction": ("num_repeats",),
    ACTION_WRAPPER: ("action",),
}


class Members:
    """Looks inside a vector environment, whether its members are arrays, objects or processes."""

    def __init__(self, env: Any) -> None:
        self.env, self._inner, self.size = env, env.unwrapped, int(env.num_envs)
        self._is_sb3 = hasattr(self._inner, "env_method")
        self._is_native = not (
            self._is_sb3 or isinstance(self._inner, SyncVectorEnv | AsyncVectorEnv)
        )

    def each(self) -> list[Member]:
        """A natively batched environment is its own only member."""
        if self._is_native:
            return [member_of(self.env)]
        if hasattr(self._inner, "envs"):
            return [member_of(env) for env in self._inner.envs]
        nothing = [None] * self.size
        tasks = self._call("safety_task") if all(self._has("safety_task")) else nothing
        steps = self.read("dt") if all(self._has("dt")) else nothing
        marked = {
            kind: np.all([*map(self._has, marks)], axis=0).any() for kind, marks in MARKS.items()
        }
        where = self._call("__str__")[0]
        wrappers = {kind: f"{kind} in {where}" for kind, is_there in marked.items() if is_there}
        return [
            Member("The environment", *pair, wrappers) for pair in zip(tasks, steps, strict=True)
        ]

    def around(self) -> dict[str, str]:
        """The wrappers around the whole batch."""
        return {} if self._is_sb3 else member_of(self.env).wrappers

    def read(self, name: str) -> Any:
        """An attribute's value in each environment."""
        return getattr(self._inner, name) if self._is_native else self._inner.get_attr(name)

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
        voids = [each.void for each in (first, *rest)]
        void = max(*voids, wrong_order(self.around(), first.task is not None))
        return replace(first, void=void, peers=tuple(peers))

    def _has(self, name: str) -> Sequence[bool]:
        return self._call("has_wrapper_attr", name)

    def _call(self, method: str, *arguments: Any) -> Sequence[Any]:
        return (self._inner.env_method if self._is_sb3 else self._inner.call)(method, *arguments)


class Decision(NamedTuple):
    proposed: np.ndarray
    applied: np.ndarray
    corrections: Array
    statuses: np.ndarray
    may_saturate: Any


class BatchAdapter(Adapter):
    """A row for each environment, and masks for those concerned."""

    def __init__(
        self,
        binding: Binding,
        state: StateReader | None,
        penalty: float,
        on_alarm: str,
        members: Members,
        parameters: StateReader | None = None,
    ) -> None:
        super().__init__(binding, state, penalty, on_alarm, parameters)
        self._members = members
        self._alarms = np.full(members.size, "", dtype=object)  # each env's own, as last seen

    def restart(self, mask: np.ndarray, draw_again: Callable[[np.ndarray], None]) -> np.ndarray:
        """Draw again each masked environment that has just started unsafe, and say how often."""
        self._alarms[mask] = ""
        redrawn = self.start(self._members.env, self.states, mask, draw_again)
        self.note_states(self.states, self._own_states)
        return redrawn

    def decide(self, actions: Any, active: np.ndarray) -> Decision:
        """An environment that is not active is about to be reset, and ignores its action."""
        action_map, task, count = self.binding.action_map, self.binding.task, self._members.size
        proposed, x = action_map.checked(actions, count), self.states()
        if not active.all():
            proposed[~active], x[~active] = action_map.idle, np.nan_to_num(x[~active])
        proposals = action_map.to_inputs(proposed).reshape(count, -1)
        u, statuses, _ = self.shield(x, proposals, active, self.parameters(self._members.env))
        flat, applied = proposed.reshape(count, -1), action_map.to_actions(u).reshape(count, -1)
        applied = np.where((u == proposals).all(axis=1)[:, None], flat, applied)
        distances = np.linalg.norm(applied.astype(np.float64) - flat, axis=1)
        corrections = np.minimum(distances, action_map.farthest) * active
        if task and task.highlight:
            self._members.show(task.highlight, corrections > 0)
        may_saturate = self.may_saturate(self._own_states)
        return Decision(
            proposed, applied.reshape(proposed.shape), corrections, statuses, may_saturate
        )

    def review(
        self, decision: Decision, rewards: Any, costs: Any, seen: np.ndarray
    ) -> tuple[dict[str, np.ndarray], ModelMismatchError | None]:
        """The info of a step. `seen` marks the environments that still show how it ended."""
        task, alarms = self.binding.task, ""
        if task and task.alarm:
            alarms = self._alarms  # type: ignore[assignment]
            self._alarms[seen] = np.array(self._members.read(task.alarm), dtype=object)[seen]
        verdict, error = self.check(
            self.states(),
            cost=np.asarray(costs if task else 0.0, np.float64),
            alarm=alarms,
            may_have_saturated=decision.may_saturate,
            seen=seen,
        )
        info = {
            "guaranteed": verdict.guaranteed,
            "status": decision.statuses,
            "proposed_action": decision.proposed,
            "applied_action": decision.applied,
            "correction": decision.corrections,
            "task_reward": np.array(rewards, dtype=np.float64),
            "alarm": verdict.alarm,
            "in_domain": verdict.in_domain,
            **self.arrived(decision.applied.shape),
        }
        return info, error

    def states(self) -> Array:
        read, members = self.read_state, self._members
        try:
            x = np.array(read(members.env) if read else self._own_states(), dtype=np.float64)
        except AttributeError as error:
            error.add_note(
                "Here state= is a function of the whole vector environment, as in "
                '`lambda envs: envs.unwrapped.get_attr("state")`.'
            )
            raise
        if x.shape != (members.size, len(self.state_names)):
            raise ValueError(
                f"The states have shape {x.shape}. Pass state=, a function of the vector "
                f"environment that returns {members.size} rows of {self.state_names}."
            )
        return x

    def _attribute(self, env: Any, name: str) -> Any:
        return self._members.read(name)

    def _gathered(self, values: Any) -> Any:
        """A dict for each environment becomes one dict with a row for each."""
        if not (isinstance(values, list | tuple) and all(isinstance(v, Mapping) for v in values)):
            return values
        names = [name for name in values[0] if all(name in each for each in values)]
        return {name: [np.atleast_1d(each[name]) for each in values] for name in names}

    def _own_states(self) -> Any:
        assert self.binding.task is not None
        return self._members.read(self.binding.task.state)
