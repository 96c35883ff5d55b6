"""Many point masses, stepped in one compiled call."""

from collections import deque
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from drcbf_gym.envs.batched import BatchedEnv, batch_info
from drcbf_gym.envs.uav import point, task
from drcbf_gym.envs.uav.env import Drones
from drcbf_gym.envs.uav.picture import TRAIL_STEPS, draw
from drcbf_gym.envs.uav.scenario import NAN_ACTION, POINT, Scenario
from drcbf_gym.envs.uav.scene import EPISODE
from drcbf_gym.envs.uav.vectors import LEVEL
from drcbf_gym.trusted.arrays import Array, Flags, Floats, Records
from drcbf_gym.trusted.checks import real_array, whole
from drcbf_gym.trusted.native.jit import compiled


class PointVectorEnv(Drones, BatchedEnv):
    """`num_envs` of `PointEnv`, whose arguments it takes."""

    metadata = BatchedEnv.metadata | {"render_fps": 50}
    _crashed: frozenset[int] = frozenset()  # for drawing

    def __init__(
        self,
        num_envs: int = 1,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        **arguments: Any,
    ) -> None:
        self._scenario = Scenario(POINT, arguments)
        spaces = task.action_space(), task.observation_space(self.scene)
        super().__init__(num_envs, render_mode, *spaces)
        self._link = self._scenario.link(arguments, self.num_envs)
        self._most_steps = None
        if max_episode_steps is not None:  # gym.make_vec leaves this to the environment
            self._most_steps = whole(max_episode_steps, "max_episode_steps", 1)
        self._states = np.zeros((self.num_envs, 6 + 3 * self.scene.obstacles))
        self._episodes = np.zeros(self.num_envs, EPISODE)
        self._observations = np.zeros(self.observation_space.shape or (), np.float32)
        self._trails: dict[int, deque[Array]] = {}

    @property
    def state(self) -> Array:
        """A row for each drone: its position, its velocity, and each obstacle's centre."""
        return self._states.copy()

    def step(self, actions: ArrayLike) -> tuple[Floats, Array, Flags, Flags, dict[str, Any]]:
        count, scenario, ended = self.num_envs, self._scenario, self._ended
        self._require_reset()
        actions = real_array(actions, "The actions", (count, 3))
        if np.isnan(actions).any() and (bad := np.isnan(actions).any(axis=1) & ~ended).any():
            raise ValueError(NAN_ACTION.format(f" of drone {bad.argmax()}"))
        if scenario.has_functions:
            for i in np.flatnonzero(~ended).tolist():
                scenario.ask_functions(self._episodes[i], self._states[i, :6], self._states[i])
        figures, flags = np.zeros((2, count)), np.zeros((3, count), np.bool_)
        world = self._states, self._episodes, scenario.settings
        arriving = self._link.arriving(actions) if self._link else actions
        _advance_all(*world, arriving, ended, self._observations, figures, flags)
        if self._link:
            self._link.after_step(actions, self._generators_of(np.flatnonzero(~ended)))
            self._observe_measured(np.flatnonzero(~ended).tolist())
        (rewards, margins), (terminated, truncated, successes) = figures, flags
        if self.render_mode is not None:
            for i, position in enumerate(self._states[:, :3].copy()):
                self._trails[i].append(position)
            self._crashed = frozenset(np.flatnonzero(margins < 0).tolist())
        self._start(ended.nonzero()[0].tolist(), {}, margins)
        if self._most_steps is not None:
            truncated |= self._episodes["steps"] >= self._most_steps
        self._ended = terminated | truncated
        info = batch_info(np.ones(count, np.bool_), margins, is_success=successes)
        return self._observations.copy(), rewards, terminated, truncated, info

    def nominal_action(self) -> Floats:
        """Each plain pilot's action: straight for the goal, blind to the obstacles."""
        goals = self._episodes["goal"]
        return task.goal_seeking_action(self._states, goals, self.scene.acceleration)

    def _checked_options(self, options: dict[str, Any], mask: Flags) -> dict[str, Array]:
        return self._scenario.placed(options)

    def _restart(self, mask: Flags, given: dict[str, Array]) -> tuple[Floats, dict[str, Any]]:
        margins = np.zeros(self.num_envs)
        self._start(np.flatnonzero(mask).tolist(), given, margins)
        return self._observations.copy(), batch_info(mask, margins, is_success=np.zeros_like(mask))

    def _frame(self, member: int, highlight: bool) -> NDArray[np.uint8]:
        state, episode = self._states[member], self._episodes[member]
        trail, has_crashed = np.array(self._trails[member]), member in self._crashed
        return draw(self.scene, state, episode, trail, LEVEL, highlight, has_crashed, None)

    def _start(self, drones: list[int], given: dict[str, Array], margins: Array) -> None:
        scenario, episodes = self._scenario, self._episodes
        for i in drones:
            self._states[i] = state = scenario.start(self._generators[i], episodes[i], given)
            margins[i] = point.begin(state, episodes, scenario.settings, i, self._observations[i])
            if self.render_mode is not None:
                self._trails[i] = deque([state[:3]], TRAIL_STEPS)
                self._crashed -= {i}
        if self._link:
            self._link.after_reset(self._generators_of(drones))
            self._observe_measured(drones)

    def _observe_measured(self, drones: list[int]) -> None:
        measured, settings = self.measured_state, self._scenario.settings
        for i in drones:
            point.begin(measured[i], self._episodes, settings, i, self._observations[i])


@compiled
def _advance_all(
    states: Array,
    episodes: Records,
    settings: Records,
    actions: Array,
    skipped: Flags,
    observations: Floats,
    figures: Array,
    flags: Flags,
) -> None:
    for i in range(len(states)):
        if not skipped[i]:
            x, y, z = actions[i, 0], actions[i, 1], actions[i, 2]
            outcome = point.advance(states[i], episodes, settings, i, x, y, z, observations[i])
            figures[0, i], figures[1, i], flags[0, i], flags[1, i], flags[2, i] = outcome
