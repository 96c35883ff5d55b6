"""A trained run as a policy with its filter."""

import json
import os
from collections.abc import Mapping
from contextlib import closing, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike
from stable_baselines3.common.base_class import BaseAlgorithm

from drcbf_gym.agents import archive, folder, normalization
from drcbf_gym.agents.environments import build_env
from drcbf_gym.agents.kept_filter import KeptFilter
from drcbf_gym.agents.policies import drop_state
from drcbf_gym.agents.settings import stored_env_args
from drcbf_gym.envs.action_map import ActionMap
from drcbf_gym.filters import Filter, FilterResult, Shield
from drcbf_gym.trusted.errors import warn


class Run:
    """What `load_run` returns.

    Attributes:
        model: The SB3 model. It expects normalised observations if the run had them.
        settings: The run's settings, as in `settings.json`.
    """

    def __init__(
        self,
        model: BaseAlgorithm,
        settings: dict[str, Any],
        statistics: dict[str, Any],
        kept: KeptFilter,
        trust: bool,
    ) -> None:
        self.model, self.settings = model, settings
        self._statistics, self._kept, self._trust = statistics, kept, trust
        self._in_episode = False

    @property
    def safety_filter(self) -> Filter | None:
        """The filter that the policy was trained behind, or None if it had none."""
        return self._kept.safety

    @cached_property
    def _action_map(self) -> ActionMap:
        return self._kept.action_map(self.model.action_space)

    @cached_property
    def shield(self) -> Shield:
        """The shield that `act` runs. Its `check` judges the step that was taken last."""
        return self._kept.new_shield()

    def reset(
        self,
        state: ArrayLike,
        mask: ArrayLike | None = None,
        parameters: Mapping[str, Any] | None = None,
    ) -> Any:
        """Start an episode for `act` at the plant's `state`, or in the rows where `mask` is true.

        Returns whether the state is in the safe set. From elsewhere no step is guaranteed until
        the filter has steered back.
        """
        inside = self.shield.reset(state, mask, parameters)
        self._in_episode = True
        return inside

    def act(
        self,
        observation: Any,
        state: ArrayLike,
        deterministic: bool = True,
        *,
        mask: ArrayLike | None = None,
        parameters: Mapping[str, Any] | None = None,
    ) -> FilterResult:
        """The policy's action, filtered at the plant's `state`, in the system's input units.

        After `reset`, each call is the next step of one episode: the filter keeps its plan and its
        pending inputs, and the step before is checked against the model. With no `reset`, a filter
        that remembers anything starts its episode at the first call, and any other answers each
        call by itself.

        Args:
            observation: The env's own. With a leading batch axis here and on `state`, each field
                of the result is an array.
            state: The plant's state, as it is measured.
            deterministic: Whether the policy gives its likeliest action.
            mask: In a batch, the rows that take a step. By default, all of them.
            parameters: The values of the system's `parameters`, by name.
        """
        shield = self.shield
        action, _ = self.predict(observation, deterministic=deterministic)
        batch = action.shape[: action.ndim - len(self._action_map.shape)]
        proposal = self._action_map.to_inputs(action).reshape(*batch, -1)
        if not self._in_episode:
            shield.reset(state, parameters=parameters)
            safety = shield.safety_filter
            is_estimated = safety.noise or safety.system.has_inexact_parameters
            is_observed = safety.system.measured is not safety.system
            self._in_episode = bool(safety.remembers or is_estimated or is_observed)
        return shield(state, proposal, mask, parameters)

    def predict(
        self,
        observation: Any,
        state: tuple[np.ndarray, ...] | None = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...] | None]:
        """SB3's `predict`, for the env's own observations. The action is not yet filtered."""
        observation = normalization.apply(observation, self._statistics)
        return self.model.predict(observation, state, episode_start, deterministic)

    def make_env(self, **env_args: Any) -> gym.Env:
        """The run's environment, wrapped as in training. `env_args` replace the saved ones.

        It warns if the environment's code now gives another filter than the run's.
        """
        env = self._build_env(env_args)
        for name in ("observation_space", "action_space"):
            if (ours := getattr(self.model, name)).shape != (theirs := getattr(env, name)).shape:
                env.close()
                raise ValueError(
                    f"The policy was trained on the {name} {ours}, but this environment has "
                    f"{theirs}. Leave out the arguments that change it."
                )
        found = self._changes(env)
        if found and env_args:  # these may be meant to give another filter
            with suppress(ValueError), closing(self._build_env({})) as as_saved:
                found = self._changes(as_saved)
        if found:
            message = f"The environment's filter is not the run's own: {'; '.join(found)}."
            warn(f"{message} The run's is `run.safety_filter`.")
        return env

    def _build_env(self, env_args: dict[str, Any]) -> gym.Env:
        settings = self.settings
        env_args = stored_env_args(settings, env_args, "The run", trust=self._trust)
        return build_env(settings["env_id"], settings["method"], settings["penalty"], env_args)

    def _changes(self, env: gym.Env) -> list[str]:
        try:
            return self._kept.changes(env)
        except ValueError as error:
            return [f"the two cannot be compared ({error})"]


def load_run(path: str | os.PathLike[str], *, trust: bool = False) -> Run:
    """Load a run folder, or its `model.zip` alone. No environment is made.

    Args:
        path: The folder or the zip.
        trust: Let the run execute the code that it holds or names, here and in `make_env`: a
            function or a class of your own, or the module of an env that is not yet registered.

    Raises:
        UntrustedFileError: The run wants to execute code, and `trust` is false.
        StoredFileError: The model is missing or damaged, or the run is of a newer format.
    """
    path = Path(path).expanduser()
    remedy = "Give a run folder or the model.zip of one."
    if path.is_dir():
        archive.read_settings(path)  # a newer format may keep its model elsewhere
        path = path / archive.MODEL
        remedy = "Restore it from a copy, or have `drcbf-gym train --resume` write it again."
    with archive.open_archive(path, remedy) as (file, members):
        settings = archive.parse_settings(members.read(archive.SETTINGS_MEMBER), path)
        kept = KeptFilter(members, trust=trust)
        algo, has_layer = settings["algo"], bool(settings.get("layer"))
        # Given its seed, SB3 would reseed the caller's global generators.
        model = folder.load_model(file, algo, has_layer, kept, trust=trust, device="cpu", seed=None)
        if has_layer:
            drop_state(model)
        statistics = json.loads(members.read(archive.NORMALIZATION_MEMBER))
        return Run(model, settings, statistics, kept, trust)
