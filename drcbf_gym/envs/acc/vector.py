"""Many cars, stepped in one compiled call."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from drcbf_gym.envs.acc import stepping, task
from drcbf_gym.envs.acc.env import IS_SPEED, Cars
from drcbf_gym.envs.acc.scenario import EPISODE, NAN_ACTION, Scenario, check_states, given_starts
from drcbf_gym.envs.acc.scene import draw_scene
from drcbf_gym.envs.acc.stepping import step_with_functions
from drcbf_gym.envs.batched import BatchedEnv, batch_info
from drcbf_gym.envs.link import Link
from drcbf_gym.trusted.arrays import Array, Flags, Floats
from drcbf_gym.trusted.checks import real_array, whole


class CarVectorEnv(Cars, BatchedEnv):
    """`num_envs` of `CarEnv`, whose arguments it takes."""

    metadata = BatchedEnv.metadata | {"render_fps": 10}

    def __init__(
        self,
        num_envs: int = 1,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        **arguments: Any,
    ) -> None:
        super().__init__(num_envs, render_mode, task.action_space(), task.observation_space())
        self._link = Link.of(arguments, IS_SPEED, self.num_envs, 1)
        self._scenario = Scenario(**arguments)
        if max_episode_steps is not None:  # gym.make_vec leaves this to the environment
            most = whole(max_episode_steps, "max_episode_steps", 1)
            self._scenario.settings["episode_steps"] = min(most, self._scenario.episode_steps)
        self.metadata = {**self.metadata, "render_fps": 1 / self.dt}
        self._states = np.zeros((self.num_envs, 3))
        self._episodes = np.zeros(self.num_envs, EPISODE)

    @property
    def state(self) -> Array:
        """A row (gap, speed, lead_speed) for each car. A later step leaves the array as it is."""
        return self._states

    @state.setter
    def state(self, value: ArrayLike) -> None:
        states = real_array(value, "The state", (self.num_envs, 3))
        check_states(states, self.limits)
        self._states = states

    def step(self, actions: ArrayLike) -> tuple[Floats, Array, Flags, Flags, dict[str, Any]]:
        count, scenario, ended = self.num_envs, self._scenario, self._ended
        self._require_reset()
        pedals = real_array(actions, "The actions", (count, 1)).ravel()
        if (car := stepping.first_invalid(self._states, scenario.settings, pedals, ended)) >= 0:
            check_states(self._states[car : car + 1], self.limits)
            raise ValueError(NAN_ACTION.format(f" of car {car}"))

        states, sent = self._states.copy(), pedals[:, None]
        if self._link:
            pedals = self._link.arriving(sent).ravel()
        rewards, margins = np.zeros(count), np.zeros(count)
        terminated, truncated = np.zeros(count, np.bool_), np.zeros(count, np.bool_)
        if scenario.has_functions:
            episodes = self._episodes.copy()
            for car in np.flatnonzero(~ended).tolist():
                outcome = step_with_functions(states, episodes, scenario, car, pedals[car])
                rewards[car], margins[car], terminated[car], truncated[car] = outcome
            self._episodes = episodes
        else:
            outcomes = (rewards, margins, terminated, truncated)
            stepping.step_many(
                states, self._episodes, scenario.settings, scenario.cycle, pedals, ended, outcomes
            )
        self._states = states
        if self._link:
            self._link.after_step(sent, self._generators_of(np.flatnonzero(~ended)))
        if len(cars := ended.nonzero()[0]):
            self._start(cars)
            margins[cars] = states[cars, 0] - self.limits.min_gap
        self._ended = terminated | truncated
        info = batch_info(np.ones(count, np.bool_), margins)
        return self._observe(), rewards, terminated, truncated, info

    def nominal_action(self) -> Floats:
        """Each car's cruise controller's action: toward the set speed, blind to the lead."""
        return task.cruise_action(self._states[:, 1:2], self.limits, self.dt)

    def _checked_options(self, options: dict[str, Any], mask: Flags) -> Array | None:
        return given_starts(options, self._scenario, (3,), self._states.shape, cars=mask)

    def _restart(self, mask: Flags, given: Array | None) -> tuple[Floats, dict[str, Any]]:
        self._states = self._states.copy()
        self._start(np.flatnonzero(mask))
        if given is not None:
            self._states[mask] = given
        margins = np.where(mask, self._states[:, 0] - self.limits.min_gap, 0.0)
        return self._observe(), batch_info(mask, margins)

    def _frame(self, member: int, highlight: bool) -> NDArray[np.uint8]:
        state, episode = self._states[member], self._episodes[member]
        return draw_scene(state, episode, self.limits, self.dt, highlight)

    def _start(self, cars: NDArray[np.intp]) -> None:
        draws = np.array([self._generators[car].random() for car in cars.tolist()])
        stepping.start(self._states, self._episodes, self._scenario.settings, cars, draws)
        if self._link:
            self._link.after_reset(self._generators_of(cars))

    def _observe(self) -> Floats:
        observations = np.empty((self.num_envs, task.OBSERVATIONS), np.float32)
        stepping.observe(self.measured_state, self._scenario.settings, observations)
        return observations
