"""The agents of a parallel environment that share a filter, as the rows of one batch."""

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.errors import ModelMismatchError
from drcbf_gym.trusted.model.parameters import call_at, joined
from drcbf_gym.wrappers.adapter import Binding
from drcbf_gym.wrappers.batch_adapter import BatchAdapter, Decision
from drcbf_gym.wrappers.members import Members

Agent = Hashable
AgentReader = Callable[[Any, Any], Any]


class Team:
    """To its adapter, it is a natively batched environment, whose states are the last readings.

    The row of an agent that is absent takes no step, and holds some other reading.

    Attributes:
        is_running: For each agent, whether its shield has started and its episode goes on.
    """

    def __init__(
        self,
        agents: Sequence[Agent],
        binding: Binding,
        state: AgentReader,
        parameters: AgentReader | None,
        penalty: float,
        on_alarm: str,
    ) -> None:
        self.agents, self.num_envs, self.unwrapped = agents, len(agents), self
        self.is_running = np.zeros(len(agents), bool)
        self._system, self._read_state = binding.safety.system.measured, state
        self._read_parameters = parameters if self._system.parameters else None
        self._states: list[Array] = []
        self._values: list[Any] = []
        read_values = Team.values if self._read_parameters else None
        self.adapter = BatchAdapter(
            binding, Team.states, penalty, on_alarm, Members(self), read_values
        )
        # The shield would name a row, so the wrapper reports each alarm in its place.
        self.adapter.shield.on_alarm = "raise"

    def states(self) -> list[Array]:
        return self._states

    def values(self) -> list[Any]:
        return self._values

    def among(self, agents: Collection[Agent]) -> np.ndarray:
        return np.array([agent in agents for agent in self.agents])

    def start(self, env: Any, rows: np.ndarray) -> list[Agent]:
        """Start these agents' shields. Returns those of them that are outside the safe set."""
        if not rows.any():
            return []
        self._read(env, rows)
        for k in np.flatnonzero(rows).tolist():
            with _naming(self.agents[k]):
                joined(self._system, self._states[k], self._values[k])
        adapter = self.adapter
        is_safe = adapter.shield.reset(adapter.states(), rows, adapter.parameters(self))
        if adapter.meter:
            adapter.meter.reset(rows)
        adapter.mask, self.is_running = None, self.is_running | rows
        return [self.agents[k] for k in np.flatnonzero(rows & ~is_safe).tolist()]

    def describe_start(self, agent: Agent) -> str:
        adapter = self.adapter
        z = adapter.shield.filter_state(adapter.states(), adapter.parameters(self))
        row = self.agents.index(agent)
        names = ", ".join(map(repr, call_at(adapter.binding.safety.broken_at, z[row])))
        return f"{agent!r} at {self._states[row]}, outside {names}"

    def checked(self, actions: Mapping[Agent, Any]) -> np.ndarray:
        """A row for each agent."""
        action_map = self.adapter.binding.action_map
        rows = np.full((len(self.agents), *action_map.shape), action_map.idle, action_map.dtype)
        for k in np.flatnonzero(self.is_running).tolist():
            with _naming(self.agents[k]):
                rows[k] = action_map.checked(actions[self.agents[k]])
        return rows

    def decide(self, env: Any, proposed: np.ndarray) -> Decision:
        self._read(env, self.is_running)
        return self.adapter.decide(proposed, self.is_running)

    def masks(self, env: Any) -> dict[Agent, np.ndarray]:
        self._read(env, self.is_running)
        return self.by_agent(self.adapter.action_masks(self.is_running))

    def review(
        self, env: Any, decision: Decision, rewards: Mapping[Agent, Any], infos: Mapping[Agent, Any]
    ) -> tuple[dict[Agent, dict[str, Any]], list[Agent], ModelMismatchError | None]:
        """What the step adds to each agent's info, the agents that are gone, and any alarm."""
        is_live = self.among(env.agents)
        is_seen = self._read(env, self.is_running, may_be_gone=~is_live)
        costs = [np.max(infos.get(agent, {}).get("cost", 0.0)) for agent in self.agents]
        own_rewards = [rewards.get(agent, 0.0) for agent in self.agents]
        columns, error = self.adapter.review(decision, own_rewards, costs, is_seen)
        columns["guaranteed"] = columns["guaranteed"] & is_seen
        if error:
            row = np.flatnonzero(error.verdict.alarm)[0]
            whose = f"for the agent {self.agents[row]!r},"
            error.args = (str(error).replace(f"in environment {row},", whose, 1),)
        lists = (
            each if key.endswith("_action") else each.tolist() for key, each in columns.items()
        )
        added = [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]
        gone = [self.agents[k] for k in np.flatnonzero(self.is_running & ~is_seen).tolist()]
        found = self.by_agent(added)
        self.is_running = self.is_running & is_live
        return found, gone, error

    def by_agent(self, rows: Any) -> dict[Agent, Any]:
        return {self.agents[k]: rows[k] for k in np.flatnonzero(self.is_running).tolist()}

    def _read(self, env: Any, rows: np.ndarray, may_be_gone: Any = False) -> np.ndarray:
        """Take the readings of these agents. Returns the rows that gave one."""
        is_seen, may_be_gone = rows.copy(), rows & may_be_gone
        for k in np.flatnonzero(rows).tolist():
            with _naming(agent := self.agents[k], has_finished=may_be_gone[k]):
                if (state := self._read_state(env, agent)) is None and may_be_gone[k]:
                    is_seen[k] = False
                    continue
                x, values = self._checked_state(state), self._parameters_of(env, agent)
            if not self._states:
                self._states, self._values = [x] * len(rows), [values] * len(rows)
            self._states[k], self._values[k] = x, values
        # An agent's last reading may have been a faulty one, which must not outlive it.
        for k in np.flatnonzero(~(rows | self.is_running)).tolist() if is_seen.any() else ():
            other = is_seen.argmax()
            self._states[k], self._values[k] = self._states[other], self._values[other]
        return is_seen

    def _checked_state(self, state: Any) -> Array:
        x, names = np.array(state, np.float64), self._system.states
        if state is None or x.shape != (len(names),):
            raise ValueError(
                f"The state {'is None' if state is None else f'has shape {x.shape}'}, but the "
                f"filter's system has the {len(names)} states {names}. Pass state=, a function "
                "that returns exactly those."
            )
        return x

    def _parameters_of(self, env: Any, agent: Agent) -> Any:
        if self._read_parameters is None:
            return None
        if not isinstance(values := self._read_parameters(env, agent), Mapping):
            raise TypeError(f"parameters must return a dict of values by name, not {values!r:.80}.")
        return {name: np.array(value) for name, value in values.items()}


@contextmanager
def _naming(agent: Agent, has_finished: bool = False) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note(f"That was for the agent {agent!r}.")
        if has_finished:
            error.add_note(
                "It has just finished, and is read once more to check its last step. If the "
                "environment has forgotten it by then, let state= return None."
            )
        raise
