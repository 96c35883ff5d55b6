"""Whatever a user may give as the policy, as one kind of object that plays an episode."""

import copy
import json
import os
import tempfile
import zipfile
from pathlib import Path
from typing import Any, Protocol

from gymnasium.spaces import Discrete, MultiBinary, MultiDiscrete

from drcbf_gym import agents
from drcbf_gym.agents import archive
from drcbf_gym.envs.action_map import listed
from drcbf_gym.envs.task import OWN_FILTER
from drcbf_gym.evaluation.adversary import Adversary
from drcbf_gym.evaluation.environment import NO_FILTER, REFERENCE, EnvUnderTest, name_of
from drcbf_gym.loading import load_attribute
from drcbf_gym.trusted.arrays import Array

ADVERSARY = "adversary"
BUILT_IN = (ADVERSARY, "random", "nominal")

# Stable-Baselines3 sets this attribute of a model only when it trains under `VecNormalize`.
_UNNORMALIZED = "_last_original_obs"


class Player(Protocol):
    def start(self, seed: int, genes: Array | None) -> None: ...

    def __call__(self, observation: Any) -> Any: ...


class Policy:
    """A policy in a form that can be sent to another process.

    Attributes:
        settings: The settings of the training run that it came from, or None.
        trust: Whether its files may run code.
    """

    def __init__(self, given: Any, vec_normalize: Any = None, *, trust: bool = False) -> None:
        self.name, self._given, self.trust = name_of(given), given, trust
        self.is_adversary = isinstance(given, str) and given == ADVERSARY
        if isinstance(given, str) and given in BUILT_IN:
            pass
        elif isinstance(given, str | os.PathLike):
            if (path := Path(given).expanduser()).exists():
                self._given = SavedModel(path, trust=trust)
            elif not REFERENCE.fullmatch(str(given)):
                raise ValueError(
                    f"The policy {str(given)!r} is missing: no such path. Give a run folder, "
                    f"a Stable-Baselines3 zip, module:function, or one of {', '.join(BUILT_IN)}."
                )
        self.settings: dict[str, Any] | None = getattr(self._given, "settings", None)
        self._normalizer = None
        if vec_normalize is not None:
            if self.settings is not None or (isinstance(given, str) and given in BUILT_IN):
                raise ValueError(
                    f"The policy {self.name} takes the environment's own observations, so it needs "
                    "no VecNormalize file. Leave that out."
                )
            self._normalizer = agents.load_vec_normalize(vec_normalize, trust=trust)

    def player(self, tested: EnvUnderTest) -> Player:
        given = self._given
        if self.is_adversary:
            spaces = [tested.env.action_space, tested.place.action_space]
            has_rows = tested.gradients is not None and tested.gradients.actions is not None
            is_multiple = has_rows and isinstance(spaces[0], MultiDiscrete | MultiBinary)
            kind = _MultiDiscreteAdversary if is_multiple else Adversary
            return kind(spaces, tested.gradients, tested.channels, tested.dt)
        if isinstance(given, str) and given in BUILT_IN:
            return _Random(tested) if given == "random" else _Nominal(tested)
        if isinstance(given, str):
            given = load_attribute(given)
        if isinstance(given, type) or not (callable(given) or hasattr(given, "predict")):
            raise ValueError(
                f"The policy {self.name} is {given!r:.80}. Give a function from an observation to "
                "an action, or an object with Stable-Baselines3's `predict`."
            )
        trained = getattr(given, "model", given)
        for name in ("observation_space", "action_space"):
            ours, theirs = getattr(trained, name, None), getattr(tested.env, name)
            if ours is not None and ours != theirs:
                raise ValueError(
                    f"{self.name} was trained on the {name} {ours}, but this environment has "
                    f"{theirs}. Evaluate it on the environment that it was trained on."
                )
        return _Users(given, self._normalizer_for(given, tested))

    def _normalizer_for(self, given: Any, tested: EnvUnderTest) -> Any:
        """The `VecNormalize` that the policy must see its observations through, or None."""
        if (normalizer := self._normalizer) is not None:
            ours, theirs = normalizer.observation_space, tested.env.observation_space
            if ours != theirs:
                raise ValueError(
                    f"The VecNormalize file is for the observation_space {ours}, but this "
                    f"environment has {theirs}. Give the file that was saved with {self.name}."
                )
            return normalizer
        if hasattr(given, "get_vec_normalize_env") and given.get_vec_normalize_env() is not None:
            return given.get_vec_normalize_env()
        if getattr(given, "lacks_statistics", getattr(given, _UNNORMALIZED, None) is not None):
            raise ValueError(
                f"{self.name} was trained under VecNormalize, and does not hold its statistics. "
                "Give the file that VecNormalize.save() wrote, with --vec-normalize or "
                "vec_normalize=. If only rewards were normalised, you may instead give a function "
                "that calls the model's predict."
            )
        return None


class _MultiDiscreteAdversary(Adversary):
    """Chooses among all the combinations of an action's entries."""

    def __init__(self, spaces: list[Any], *arguments: Any) -> None:
        self._actions = listed(spaces[0])
        super().__init__([Discrete(len(self._actions))], *arguments)

    def __call__(self, observation: Any) -> Any:
        return self._actions[super().__call__(observation)]


class _Random:
    def __init__(self, tested: EnvUnderTest) -> None:
        self._space = copy.deepcopy(tested.env.action_space)

    def start(self, seed: int, genes: Array | None) -> None:
        self._space.seed(seed + 1)  # the environment draws from the seed itself

    def __call__(self, observation: Any) -> Any:
        return self._space.sample()


class _Nominal:
    def __init__(self, tested: EnvUnderTest) -> None:
        if not tested.env.has_wrapper_attr("nominal_action"):
            raise ValueError(
                "This environment has no nominal_action(), so it has no nominal policy. "
                "Give your controller as module:function."
            )
        self._action = tested.env.get_wrapper_attr("nominal_action")

    def start(self, seed: int, genes: Array | None) -> None:
        pass

    def __call__(self, observation: Any) -> Any:
        return self._action()


class _Users:
    def __init__(self, policy: Any, normalizer: Any) -> None:
        self._policy, self._normalizer, self._memory = policy, normalizer, None

    def start(self, seed: int, genes: Array | None) -> None:
        self._memory = None
        if hasattr(self._policy, "reset"):
            self._policy.reset()

    def __call__(self, observation: Any) -> Any:
        if self._normalizer is not None:
            observation = self._normalizer.normalize_obs(observation)
        if not hasattr(self._policy, "predict"):
            return self._policy(observation)
        recurrent: Any = {} if self._memory is None else {"state": self._memory}
        action, self._memory = self._policy.predict(observation, deterministic=True, **recurrent)
        return action


class SavedModel:
    """A run folder, a run's model.zip, or any archive that Stable-Baselines3 has saved.

    It travels as the archive's bytes: another node may not have the file, and a trainer may
    replace it meanwhile.

    Attributes:
        lacks_statistics: Whether it is a plain archive that was trained under `VecNormalize`.
    """

    def __init__(self, path: Path, *, trust: bool = False) -> None:
        if path.is_dir():
            archive.read_settings(path)
            path = path / archive.MODEL
        if not path.is_file():
            raise ValueError(f"{path} is missing. Restore it from a copy, or resume the training.")
        self._content, self._trust = path.read_bytes(), trust
        self._load(path)

    def predict(self, observation: Any, **options: Any) -> Any:
        return self._predictor.predict(observation, **options)

    def _load(self, path: Path) -> None:
        self._predictor: Any
        self.settings: Any
        if archive.is_plain(path):
            self.model = self._predictor = agents.load_sb3_policy(path, trust=self._trust)
            with zipfile.ZipFile(path) as members:
                self.lacks_statistics = bool(json.loads(members.read("data")).get(_UNNORMALIZED))
            self.settings = None
        else:  # ours, or damaged, which `load_run` explains
            self._predictor = agents.load_run(path, trust=self._trust)
            self.lacks_statistics = False
            self.model, self.settings = self._predictor.model, self._predictor.settings
            # Training takes a registered env's own wrapper as "none", where we would step past it.
            if self.settings["method"] == NO_FILTER and self._predictor.safety_filter is not None:
                self.settings = self.settings | {"method": OWN_FILTER}

    def __getstate__(self) -> tuple[bytes, bool]:
        return self._content, self._trust

    def __setstate__(self, state: tuple[bytes, bool]) -> None:
        self._content, self._trust = state
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch, archive.MODEL)
            path.write_bytes(self._content)
            self._load(path)
