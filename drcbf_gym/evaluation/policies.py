"""Whatever a user may give as the policy, as one kind of object that plays an episode."""

import copy
import io
import os
import tempfile
from pathlib import Path
from typing import Any, Protocol

from drcbf_gym import agents
from drcbf_gym.agents import archive
from drcbf_gym.envs.task import OWN_FILTER
from drcbf_gym.evaluation.adversary import Adversary
from drcbf_gym.evaluation.environment import NO_FILTER, REFERENCE, EnvUnderTest, name_of
from drcbf_gym.kernel.arrays import Array
from drcbf_gym.loading import load_attribute

ADVERSARY = "adversary"
BUILT_IN = (ADVERSARY, "random", "nominal")


class Player(Protocol):
    def start(self, seed: int, genes: Array | None) -> None: ...

    def __call__(self, observation: Any) -> Any: ...


class Policy:
    """A policy in a form that can be sent to another process.

    Attributes:
        settings: The settings of the training run that it came from, or None.
    """

    def __init__(self, given: Any) -> None:
        self.name, self._given = name_of(given), given
        self.is_adversary = isinstance(given, str) and given == ADVERSARY
        if isinstance(given, str) and given in BUILT_IN:
            pass
        elif isinstance(given, str | os.PathLike):
            if (path := Path(given).expanduser()).exists():
                self._given = SavedModel(path)
            elif not REFERENCE.fullmatch(str(given)):
                raise ValueError(
                    f"The policy {str(given)!r} is missing: no such path. Give a run folder, "
                    f"a Stable-Baselines3 zip, module:function, or one of {', '.join(BUILT_IN)}."
                )
        self.settings: dict[str, Any] | None = getattr(self._given, "settings", None)

    def player(self, tested: EnvUnderTest) -> Player:
        given = self._given
        if self.is_adversary:
            spaces = [each.action_space for each in (tested.env, tested.wrapper) if each]
            return Adversary(spaces, tested.gradients, tested.channels, tested.dt)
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
        return _Users(given)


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
    def __init__(self, policy: Any) -> None:
        self._policy, self._memory = policy, None

    def start(self, seed: int, genes: Array | None) -> None:
        self._memory = None
        if hasattr(self._policy, "reset"):
            self._policy.reset()

    def __call__(self, observation: Any) -> Any:
        if not hasattr(self._policy, "predict"):
            return self._policy(observation)
        recurrent: Any = {} if self._memory is None else {"state": self._memory}
        action, self._memory = self._policy.predict(observation, deterministic=True, **recurrent)
        return action


class SavedModel:
    """A run folder, a run's model.zip, or any archive that Stable-Baselines3 has saved.

    It travels as the archive's bytes: another node may not have the file, and a trainer may
    replace it meanwhile.
    """

    def __init__(self, path: Path) -> None:
        if path.is_dir():
            archive.read_settings(path)
            path = path / archive.MODEL
        if not path.is_file():
            raise ValueError(f"{path} is missing. Restore it from a copy, or resume the training.")
        self._content = path.read_bytes()
        self._load(path)

    def predict(self, observation: Any, **options: Any) -> Any:
        return self._predictor.predict(observation, **options)

    def _load(self, path: Path) -> None:
        self._predictor: Any
        self.settings: Any
        if archive.is_plain(path):
            self.model = self._predictor = _plain_policy(self._content, path)
            self.settings = None
        else:  # ours, or damaged, which `load_run` explains
            self._predictor = agents.load_run(path)
            self.model, self.settings = self._predictor.model, self._predictor.settings
            # Training takes a registered env's own wrapper as "none", where we would step past it.
            if self.settings["method"] == NO_FILTER and self._predictor.safety_filter is not None:
                self.settings = self.settings | {"method": OWN_FILTER}

    def __getstate__(self) -> bytes:
        return self._content

    def __setstate__(self, content: bytes) -> None:
        self._content = content
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch, archive.MODEL)
            path.write_bytes(content)
            self._load(path)


def _plain_policy(content: bytes, path: Path) -> Any:
    """The network alone, so that the algorithm need not be known."""
    from stable_baselines3.common.save_util import load_from_zip_file  # loads torch

    try:
        data, weights, _ = load_from_zip_file(io.BytesIO(content), device="cpu")
        assert data is not None, "it has no member named data"
        options = {"use_sde": True} if data.get("use_sde") else {}
        kind, given = data["policy_class"], [data["observation_space"], data["action_space"]]
        if not kind.__module__.startswith("sb3_contrib.ars"):  # ARS's has no optimiser
            given.append(lambda _: 0.0)
        policy = kind(*given, **options | data["policy_kwargs"])
        policy.load_state_dict(weights["policy"])
    except Exception as error:  # unpickling can raise anything
        raise ValueError(
            f"{path} is damaged, or is not a Stable-Baselines3 model ({type(error).__name__}: "
            f"{error}). Give the zip that model.save() wrote, and make its code importable."
        ) from error
    return policy
