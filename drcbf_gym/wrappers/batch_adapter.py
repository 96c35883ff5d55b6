"""What the vector wrappers share: one shield for many environments, wherever those are."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.errors import ModelMismatchError
from drcbf_gym.trusted.model.parameters import Values
from drcbf_gym.wrappers.adapter import Adapter, Binding, StateReader
from drcbf_gym.wrappers.members import Members


class Decision(NamedTuple):
    proposed: np.ndarray
    applied: np.ndarray
    corrections: Array
    statuses: np.ndarray
    may_saturate: Any
    parameters: Values
    binding: np.ndarray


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

    def restart(self, mask: np.ndarray, draw_again: Callable[[np.ndarray], None]) -> np.ndarray:
        """Draw again each masked environment that has just started unsafe, and say how often."""
        env = self._members.env
        redrawn = self.start(env, self.states, mask, draw_again)
        self._members.stale_snapshots(
            lambda: self.shield.filter_state(self.states(), self.parameters(env)), is_reset=True
        )
        self.note_states(self.states, self._own_states)
        return redrawn

    def decide(self, actions: Any, active: np.ndarray) -> Decision:
        """An environment that is not active is about to be reset, and ignores its action."""
        action_map, task, count = self.binding.action_map, self.binding.task, self._members.size
        proposed, x = action_map.checked(actions, count), self.states()
        if not active.all():
            proposed[~active], x[~active] = action_map.idle, np.nan_to_num(x[~active])
        proposals = action_map.to_inputs(proposed).reshape(count, -1)
        values = self.parameters(self._members.env)
        decide = partial(self.shield, x, mask=active, parameters=values)
        mask, self.mask = self.mask, None
        u, statuses, _ = mask.decide(decide, proposed) if mask else decide(proposals)
        flat, applied = proposed.reshape(count, -1), action_map.to_actions(u).reshape(count, -1)
        applied = np.where((u == proposals).all(axis=1)[:, None], flat, applied)
        distances = np.linalg.norm(applied.astype(np.float64) - flat, axis=1)
        corrections = np.minimum(distances, action_map.farthest) * active
        if task and task.highlight:
            self._members.show(task.highlight, corrections > 0)
        may_saturate = self.may_saturate(self._own_states)
        binding = np.full(count, "", object)
        if corrections.any():
            binding = self.binding_constraints(x, values, proposals, u, corrections > 0)
        if self.meter:
            self.meter.record(self.extended(x, values), applied, active)
        shaped = applied.reshape(proposed.shape)
        return Decision(proposed, shaped, corrections, statuses, may_saturate, values, binding)

    def action_masks(self, active: np.ndarray) -> np.ndarray:
        x = self.states()
        x[~active] = np.nan_to_num(x[~active])
        mask = self.new_mask(x, self.parameters(self._members.env))
        return mask.flags(self._members.own_masks()) | ~active[:, None]

    def review(
        self, decision: Decision, rewards: Any, costs: Any, active: np.ndarray
    ) -> tuple[dict[str, np.ndarray], ModelMismatchError | None]:
        """The info of a step, which the active environments took."""
        task, members, x = self.binding.task, self._members, self.states()
        alarms: Any = np.array(members.read(task.alarm), object) if task and task.alarm else ""
        stale = members.stale_snapshots(
            lambda: self.shield.filter_state(np.nan_to_num(x), decision.parameters), is_reset=False
        )
        if any(stale):
            alarms = np.where(np.array(stale, bool), np.array(stale, object), alarms)
        costs, values = np.asarray(costs, np.float64), self.parameters(members.env)
        verdict, error = self.check(
            x,
            cost=costs.max(axis=1) if costs.ndim == 2 else costs,  # an env may report several
            alarm=alarms,
            may_have_saturated=decision.may_saturate,
            seen=active,
            parameters=values,
        )
        broken = np.full(members.size, "", object)
        if (is_doubtful := active & ~verdict.guaranteed).any():
            broken[is_doubtful] = self.broken_constraints(x, values)[is_doubtful]
        info = {
            "guaranteed": verdict.guaranteed,
            "status": decision.statuses,
            "proposed_action": decision.proposed,
            "applied_action": decision.applied,
            "correction": decision.corrections,
            "task_reward": np.array(rewards, dtype=np.float64),
            "alarm": verdict.alarm,
            "in_domain": verdict.in_domain,
            "binding_constraint": decision.binding,
            "broken_constraint": broken,
            **self.arrived(decision.applied.shape),
        }
        return info, error

    def states(self) -> Array:
        read, members = self.read_state, self._members
        try:
            x = self.as_state(read(members.env) if read else self._own_states())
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
