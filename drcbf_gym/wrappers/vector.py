"""The wrapper for Gymnasium's vector environments."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode, VectorEnv, VectorObservationWrapper, VectorWrapper
from gymnasium.wrappers.vector import NormalizeObservation, NormalizeReward, RecordEpisodeStatistics

from drcbf_gym.filters import Filter
from drcbf_gym.wrappers.adapter import StateReader
from drcbf_gym.wrappers.batch_adapter import BatchAdapter
from drcbf_gym.wrappers.copying import Copyable
from drcbf_gym.wrappers.members import Members
from drcbf_gym.wrappers.single import NO_COST, DRCBFWrapper


class DRCBFVectorWrapper(Copyable, VectorWrapper):
    """`DRCBFWrapper` for a vector environment, with one call to the filter for all of its envs.

    It takes the same arguments, and gives what a `SyncVectorEnv` of wrapped envs would. Here
    `state` is a function of the vector environment, and returns a row for each env. So is
    `parameters`, which returns a dict for each env, or one dict whose values may have such rows.
    """

    _is_in_spec = False  # whether the id's entry point makes this wrapper
    _arguments: dict[str, Any] | None = None  # those of a `DRCBFWrapper` that does the same

    def __init__(
        self,
        env: VectorEnv,
        method: str | None = None,
        safety_filter: Filter | None = None,
        state: StateReader | None = None,
        penalty: float = 0.0,
        *,
        on_alarm: str = "warn",
        env_dt: float | None = None,
        parameters: StateReader | None = None,
    ) -> None:
        super().__init__(env)
        # Before Gymnasium 1.4, vector envs of one class share their metadata.
        mode = getattr(env.unwrapped, "autoreset_mode", None) or env.metadata.get("autoreset_mode")
        if mode == AutoresetMode.SAME_STEP:
            raise ValueError(
                "Resetting on the same step hides each episode's last state from the monitor. Use "
                "the default autoreset mode, or wrap each env in DRCBFWrapper."
            )
        members, space = Members(env), env.single_action_space
        if name := members.around().get("DictInfoToList"):
            raise ValueError(
                f"{name} turns the info into a list, but the filter reads and extends it as a "
                f"dict. Put {name} outside DRCBFVectorWrapper."
            )
        binding = members.bind(space, method, safety_filter, state is not None, env_dt)
        self._adapter = BatchAdapter(binding, state, penalty, on_alarm, members, parameters)
        self._active: np.ndarray | None = None  # the envs that will take the next action
        if state is None and parameters is None:
            own = {"method": method, "safety_filter": safety_filter, "penalty": penalty}
            self._arguments = own | {"on_alarm": on_alarm, "env_dt": env_dt}

    @property
    def safety_filter(self) -> Filter:
        """The filter in use."""
        return self._adapter.binding.safety

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        """A spec that rebuilds each env with its filter, or fails. Gymnasium's would omit it."""
        spec = self.env.spec
        if spec is None or self._is_in_spec:
            return spec
        kwargs = dict(spec.kwargs)
        if kwargs.get("vectorization_mode") != "async":
            kwargs["vectorization_mode"] = "sync"
        # Outermost, and so after any wrappers that `gym.make_vec` was given.
        wrapper = _refuse if self._arguments is None else partial(DRCBFWrapper, **self._arguments)
        kwargs["wrappers"] = [*kwargs.get("wrappers", ()), wrapper]
        return replace(spec, kwargs=kwargs)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Reset, and draw again each start that is outside the safe set."""
        everyone = np.ones(self.num_envs, dtype=bool)
        mask = (options or {}).get("reset_mask", everyone)
        with self._leaving_alone(np.logical_not(mask) & (self._active is not None)):
            observations, info = self.env.reset(seed=seed, options=options and dict(options))
        active, self._active = self._active, None
        observations = self._start(mask, observations, info, options or {})
        self._active = everyone if active is None else active | mask
        return observations, info

    def action_masks(self) -> np.ndarray:
        """As `DRCBFWrapper`'s, with a row for each env. One about to be reset allows everything."""
        if self._active is None:
            raise gym.error.ResetNeeded("Call reset() on the wrapper before action_masks().")
        return self._adapter.action_masks(self._active)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        if (active := self._active) is None:
            raise gym.error.ResetNeeded("Call reset() on the wrapper before step().")
        adapter = self._adapter
        decision = adapter.decide(actions, active)
        observations, rewards, terminated, truncated, info = self.env.step(decision.applied.copy())
        self._active = ~(terminated | truncated)
        added, error = adapter.review(decision, rewards, info.get("cost", 0.0), active)
        if not active.all():
            observations = self._start(~active, observations, info, {})
            for values in added.values():
                values[~active] = None if values.dtype == object else 0
        info = {**info, **added, **{f"_{key}": active.copy() for key in added}}
        rewards = rewards - adapter.penalty * decision.corrections
        transition = observations, rewards, terminated, truncated, info
        if error:
            error.transition = transition
            raise error
        return transition

    def _start(
        self, mask: np.ndarray, observations: Any, info: dict[str, Any], options: dict[str, Any]
    ) -> Any:
        def draw_again(again: np.ndarray) -> None:
            nonlocal observations
            with self._leaving_alone(~again):
                observations, fresh = _redrawn(self.env, {**options, "reset_mask": again.copy()})
            for key in fresh.keys() & info.keys():
                if isinstance(fresh[key], np.ndarray):
                    info[key][again] = fresh[key][again]

        info["redrawn_starts"] = self._adapter.restart(mask, draw_again)
        info["_redrawn_starts"] = mask.copy()
        return observations

    @contextmanager
    def _leaving_alone(self, others: np.ndarray) -> Iterator[None]:
        """Refuse to go on if a partial reset within this has moved the other environments too."""
        if not others.any():
            yield
            return
        states = self._adapter.states
        before = states()
        yield
        before, after = before[others], states()[others]
        is_same = partial(np.array_equal, equal_nan=True)
        # A reader that adds fresh noise at each call gives no evidence.
        if not is_same(before, after) and is_same(after, states()[others]):
            self._active = None
            raise ValueError(
                f"{self.env} ignores the option reset_mask and resets all of its environments, so "
                "a start outside the safe set cannot be drawn again. Make it with "
                'gym.make_vec(..., vectorization_mode="sync"), and let any wrapper of your own '
                "pass the options of a reset on."
            )


class VectorCostStep(VectorWrapper):
    """`CostStep` for a vector environment. An env that is being reset has a cost of 0."""

    _have_all_ended = False

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Any, dict[str, Any]]:  # type: ignore[override]
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        if "cost" not in info and not self._have_all_ended:
            raise ValueError(NO_COST)
        self._have_all_ended = bool(np.all(terminated | truncated))
        costs = np.asarray(info.get("cost", np.zeros(self.num_envs)), np.float64)
        return observations, rewards, costs, terminated, truncated, info


def _redrawn(env: Any, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Reset some envs again, past the wrappers that have already begun their new episodes.

    Gymnasium's own refuse a partial reset, or take it for a whole one.
    """
    reset = type(env).reset
    if reset in (VectorWrapper.reset, RecordEpisodeStatistics.reset, NormalizeReward.reset):
        return _redrawn(env.env, options)
    if reset not in (VectorObservationWrapper.reset, NormalizeObservation.reset):
        return env.reset(options=options)
    observations, info = _redrawn(env.env, options)
    if not (isinstance(env, NormalizeObservation) and env.update_running_mean):
        return env.observations(observations), info
    env.update_running_mean = False  # it has counted this step's observations
    try:
        return env.observations(observations), info
    finally:
        env.update_running_mean = True


def _refuse(env: gym.Env[Any, Any]) -> None:
    env.close()
    raise ValueError(
        "A spec cannot rebuild a DRCBFVectorWrapper that was given state= or parameters=. Make "
        "the vector environment from its id, and wrap it again."
    )
