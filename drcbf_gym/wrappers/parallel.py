"""The wrapper for PettingZoo's parallel environments."""

import inspect
from collections.abc import Iterator, Mapping
from importlib.util import find_spec
from typing import Any

import gymnasium as gym
import numpy as np

from drcbf_gym.filters import Filter
from drcbf_gym.trusted.errors import NoSafeStartError, warn
from drcbf_gym.wrappers.adapter import RESET_ATTEMPTS, Member, bind
from drcbf_gym.wrappers.copying import Copyable
from drcbf_gym.wrappers.team import Agent, AgentReader, Team

if find_spec("pettingzoo") is None:
    raise ModuleNotFoundError(
        'This wrapper needs PettingZoo. Install it with: pip install "drcbf-gym[pettingzoo]"',
        name="pettingzoo",
    )

from pettingzoo import ParallelEnv
from pettingzoo.utils import BaseParallelWrapper

ByAgent = dict[Agent, Any]


class DRCBFParallelWrapper(Copyable, BaseParallelWrapper):
    """`DRCBFWrapper` for a PettingZoo `ParallelEnv`. Each agent has its own shield.

    An agent's info gains the same keys, and its reward the same penalty. Agents that share a filter
    and an action space are filtered in one call. It needs `pip install "drcbf-gym[pettingzoo]"`.

    Args:
        env: An environment that lists its `possible_agents`. A `cost` above 0 in an agent's info
            reports a violation.
        safety_filter: One filter for all agents, or a dict with one for each. An agent whose entry
            is None is not filtered, and its `guaranteed` is always False.
        state: A function of the environment and an agent, which returns that agent's state. It is
            also called after the agent's last step. If it then returns None, that step cannot be
            checked, and is not guaranteed.
        penalty: What each unit of `correction` takes off the agent's reward.
        on_alarm: "warn" once, or "raise" a `ModelMismatchError`, when a model does not hold.
        env_dt: The environment's step in seconds, if `env.unwrapped.dt` does not give it. With
            neither, each filter's `dt` is taken for it.
        parameters: A function of the environment and an agent, which returns the values of its
            filter's `parameters` by name, such as the positions of the other agents.
    """

    def __init__(
        self,
        env: Any,
        safety_filter: Filter | Mapping[Any, Filter | None],
        state: AgentReader,
        penalty: float = 0.0,
        *,
        on_alarm: str = "warn",
        env_dt: float | None = None,
        parameters: AgentReader | None = None,
    ) -> None:
        _check_env(env)
        super().__init__(env)
        self._filters = _filters_of(env.possible_agents, safety_filter)
        _check_readers(self._filters, state, parameters)
        plant = env.unwrapped
        wrappers = {kind.__name__: kind.__name__ for kind in map(type, _layers(env))}
        member = Member(type(plant).__name__, None, getattr(plant, "dt", None), wrappers, False)
        self._teams = []
        for safety, space, agents in _alike(env, self._filters):
            try:
                binding = bind(member, space, None, safety, True, env_dt)
            except ValueError as error:
                error.add_note(f"That was for the agent {agents[0]!r}.")
                raise
            self._teams.append(Team(agents, binding, state, parameters, penalty, on_alarm))
            self._filters |= dict.fromkeys(agents, binding.safety)
        self._penalty, self._on_alarm, self._readers = penalty, on_alarm, [state, parameters]
        self._started, self._warned = False, set[str]()

    @property
    def safety_filters(self) -> dict[Any, Filter | None]:
        """The filter in use for each agent."""
        return dict(self._filters)

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ByAgent, ByAgent]:
        """Reset, and draw again while any agent starts outside its safe set.

        Each info's `redrawn_starts` is the number of starts that were rejected.
        """
        self._started = False
        for redrawn in range(RESET_ATTEMPTS):
            observations, infos = self.env.reset(seed=None if redrawn else seed, options=options)
            for team in self._teams:
                team.is_running = team.among(())
            if not (unsafe := self._start_newcomers()):
                self._started = True
                added = {agent: {"redrawn_starts": redrawn} for agent in self.env.agents}
                return observations, _extended(infos, added)
        team, agent = unsafe[0]
        raise NoSafeStartError(
            f"{RESET_ATTEMPTS} resets in a row started an agent outside its safe set. The last had "
            f"{team.describe_start(agent)}. Start the agents farther from that, and more slowly."
        )

    def action_masks(self) -> dict[Any, np.ndarray]:
        """As `DRCBFWrapper`'s, for each live agent that has a filter."""
        masks: ByAgent = {}
        for team in self._running_teams("action_masks"):
            masks |= team.masks(self.env)
        return masks

    def step(self, actions: Mapping[Any, Any]) -> tuple[ByAgent, ...]:
        teams, live = self._running_teams("step"), list(self.env.agents)
        self._check_actions(actions, live)
        # Every action is checked before any shield takes a step.
        proposals = [team.checked(actions) for team in teams]
        decisions = [team.decide(self.env, u) for team, u in zip(teams, proposals, strict=True)]
        applied = {agent: actions[agent] for agent in live}
        for team, decision in zip(teams, decisions, strict=True):
            applied |= team.by_agent(decision.applied.copy())

        observations, rewards, terminated, truncated, infos = self.env.step(applied)

        added: ByAgent = {agent: {"guaranteed": False} for agent in live}
        rewards, first_error = dict(rewards), None
        for team, decision in zip(teams, decisions, strict=True):
            found, gone, error = team.review(self.env, decision, rewards, infos)
            added, first_error = added | found, first_error or error
            for agent, info in found.items():
                rewards[agent] = info["task_reward"] - self._penalty * info["correction"]
            for agent in gone:
                self._warn_once(
                    "gone",
                    f"The agent {agent!r} had no state after its last step, so that step could "
                    "not be checked, and is not guaranteed. From now on see info['guaranteed'].",
                )
        transition = observations, rewards, terminated, truncated, _extended(infos, added)
        if first_error and self._on_alarm == "raise":
            first_error.transition = transition
            raise first_error
        if first_error:
            self._warn_once("alarm", f"{first_error} From now on see info['alarm'].")
        return transition

    def _running_teams(self, caller: str) -> list[Team]:
        if not self._started:
            raise gym.error.ResetNeeded(f"Call reset() on the wrapper before {caller}().")
        for team, agent in self._start_newcomers():
            self._warn_once(
                "joined",
                "An agent has joined outside its safe set, so its steps are a best effort and not "
                f"guaranteed until it is back within: {team.describe_start(agent)}.",
            )
        return [team for team in self._teams if team.is_running.any()]

    def _start_newcomers(self) -> list[tuple[Team, Agent]]:
        """Returns those that start outside their safe sets."""
        live = self.env.agents
        for agent in (agent for agent in live if agent not in self._filters):
            raise ValueError(f"The agent {agent!r} has no filter. List it in possible_agents.")
        return [
            (team, agent)
            for team in self._teams
            for agent in team.start(self.env, team.among(live) & ~team.is_running)
        ]

    def _check_actions(self, actions: Any, live: list[Agent]) -> None:
        if not isinstance(actions, Mapping):
            raise TypeError(f"actions must be a dict by agent, not {actions!r:.80}.")
        if unknown := [agent for agent in actions if agent not in self._filters]:
            raise ValueError(f"There is no agent {unknown[0]!r}. The live ones are {live}.")
        if missing := [agent for agent in live if agent not in actions]:
            raise ValueError(
                f"There is no action for {missing}. Give one for each of env.agents, since a "
                "filter must act in every step."
            )

    def _filters_and_readers(self) -> tuple[list[Filter], list[Any]]:
        return [team.adapter.binding.safety for team in self._teams], self._readers

    def _warn_once(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            warn(message)


def _check_env(env: Any) -> None:
    if not isinstance(env, ParallelEnv):
        raise TypeError(
            f"{env!r:.80} is not a PettingZoo ParallelEnv. Make it with parallel_env(), or convert "
            "it with pettingzoo.utils.aec_to_parallel. For one agent, use DRCBFWrapper."
        )
    if not hasattr(env, "possible_agents"):
        raise ValueError("The environment has no possible_agents. List all that may ever join.")


def _layers(env: Any) -> Iterator[Any]:
    while isinstance(env, BaseParallelWrapper):
        yield env
        env = env.env


def _filters_of(agents: list[Agent], given: Any) -> dict[Agent, Filter | None]:
    filters = dict(given) if isinstance(given, Mapping) else dict.fromkeys(agents, given)
    if unknown := [agent for agent in filters if agent not in agents]:
        raise ValueError(f"safety_filter names {unknown}, but the possible agents are {agents}.")
    if missing := [agent for agent in agents if agent not in filters]:
        raise ValueError(
            f"safety_filter has no entry for {missing}. Give each agent a filter, or None to leave "
            "it unfiltered."
        )
    wrong = [each for each in filters.values() if not isinstance(each, Filter | None)]
    if wrong or not any(filters.values()):
        raise TypeError(
            f"safety_filter must be a filter, or a dict of filters by agent, not {given!r:.80}."
        )
    return filters


def _check_readers(filters: Mapping[Agent, Filter | None], state: Any, parameters: Any) -> None:
    needed = [name for each in filters.values() if each for name in each.system.parameters]
    if needed and parameters is None:
        raise ValueError(
            f"A filter needs the values of {[*dict.fromkeys(needed)]}. Pass "
            f"parameters=lambda env, agent: {{{needed[0]!r}: ...}}."
        )
    if parameters is not None and not needed:
        raise TypeError("parameters is given, but no filter's System has parameters=.")
    for name, reader in [("state", state), *[("parameters", parameters)] * bool(needed)]:
        try:
            inspect.signature(reader).bind("env", "agent")
        except TypeError:
            raise TypeError(
                f"{name} must be a function of the environment and an agent, as in "
                "`lambda env, agent: ...`."
            ) from None


def _alike(
    env: Any, filters: Mapping[Agent, Filter | None]
) -> list[tuple[Filter, Any, list[Agent]]]:
    """Each pair of a filter and an action space, with its agents."""
    groups: list[tuple[Filter, Any, list[Agent]]] = []
    for agent, safety in filters.items():
        if safety is None:
            continue
        space = env.action_space(agent)
        for other, other_space, agents in groups:
            if other is safety and _is_same(space, other_space):
                agents.append(agent)
                break
        else:
            groups.append((safety, space, [agent]))
    return groups


def _is_same(space: Any, other: Any) -> bool:
    """Two Boxes are equal if their limits are merely close, but each has a map of its own."""
    if space != other or not isinstance(space, gym.spaces.Box):
        return bool(space == other)
    return np.array_equal([space.low, space.high], [other.low, other.high])


def _extended(infos: Mapping[Agent, Any], added: ByAgent) -> ByAgent:
    """A copy, since an environment may hand out the same dicts at every step."""
    return {**infos, **{agent: {**infos.get(agent, {}), **more} for agent, more in added.items()}}
