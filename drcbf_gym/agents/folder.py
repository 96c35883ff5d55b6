"""Writing a run's model, its checkpoint and its filter, and reading them back."""

import io
import json
import warnings
import zipfile
from functools import cached_property
from importlib import metadata
from pathlib import Path
from typing import IO, Any

import cloudpickle
import gymnasium as gym
from stable_baselines3 import HerReplayBuffer
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv

from drcbf_gym.agents import archive, normalization
from drcbf_gym.agents.algorithms import ALGORITHMS
from drcbf_gym.agents.policies import POLICIES, inputs_of
from drcbf_gym.agents.sb3_files import read_data
from drcbf_gym.agents.settings import Settings
from drcbf_gym.envs import ActionMap
from drcbf_gym.envs.action_map import DiscreteMap
from drcbf_gym.safety import Bounds, Filter
from drcbf_gym.safety.filter_file import STORABLE, differences, from_json, to_json
from drcbf_gym.storage import replacing, write_json
from drcbf_gym.unpickling import unpickle
from drcbf_gym.wrappers.single import adapter_in

_FILTER, _PICKLED_FILTER, _INPUTS = "drcbf/filter.json", "drcbf/filter.pkl", "drcbf/inputs.json"
_PROGRESS_MEMBER = "drcbf/progress.json"
_REPLAY_MEMBER = "drcbf/replay_buffer.pkl"
# A layer's policy holds a pickle of the filter, for SB3's `load`. We take the archive's instead.
_LAYER_FILTER = ("drcbf_gym", "functools:partial")

_NO_CHECKPOINT = (
    "The run cannot be resumed without it: restore it, or start anew in another folder."
)
_PACKAGES = ("drcbf-gym", "stable-baselines3", "torch", "gymnasium", "numpy", "casadi")


def settings_json(settings: Settings) -> dict[str, Any]:
    return (
        archive.HEADER
        | settings.to_json()
        | {"versions": {name: _version(name) for name in _PACKAGES}}
    )


def save(
    folder: Path,
    model: BaseAlgorithm,
    stored_settings: dict[str, Any],
    kept_filter: dict[str, bytes],
    progress: dict[str, Any],
    summary: dict[str, Any],
) -> None:
    """Write the checkpoint, and then the model and the summary, which a resume can write again."""
    content = io.BytesIO()
    model.save(content)
    with zipfile.ZipFile(content, "a", zipfile.ZIP_DEFLATED) as members:
        members.writestr(archive.SETTINGS_MEMBER, json.dumps(stored_settings))
        statistics = normalization.statistics(model.get_vec_normalize_env())
        members.writestr(archive.NORMALIZATION_MEMBER, json.dumps(statistics))
        for name, kept in kept_filter.items():
            members.writestr(name, kept)
    with replacing(folder / archive.CHECKPOINT) as file:
        file.write(content.getvalue())
        with zipfile.ZipFile(file, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as members:
            members.writestr(_PROGRESS_MEMBER, json.dumps(progress))
            if isinstance(model, OffPolicyAlgorithm):
                with members.open(_REPLAY_MEMBER, "w", force_zip64=True) as member:
                    cloudpickle.dump(model.replay_buffer, member, protocol=5)
    with replacing(folder / archive.MODEL) as file:
        file.write(content.getvalue())
    write_json(folder / archive.SUMMARY, summary)


def load_model(
    file: IO[bytes], algo: str, kept: "KeptFilter", *, trust: bool, **options: Any
) -> BaseAlgorithm:
    """SB3 is handed every attribute ready-made, so that it unpickles nothing itself."""
    members, path = zipfile.ZipFile(file), Path(file.name)
    data = read_data(members, path, trust=trust, skipped=_LAYER_FILTER)
    try:
        if data["policy_class"] in POLICIES.values():
            data["policy_kwargs"]["safety"] = kept.safety
        with warnings.catch_warnings():
            # SB3 takes the n-step buffer that it chose itself for a custom one.
            warnings.filterwarnings("ignore", r"`n_steps=\d+` is ignored.*`NStepReplayBuffer`")
            return ALGORITHMS[algo].load(file, custom_objects=data, **options)  # type: ignore[arg-type]
    except Exception as error:  # SB3 and torch check little of what they are given
        raise ValueError(
            f"Cannot load {path}: {type(error).__name__}: {error}. It needs the code, the "
            f"environment and the versions that it was trained with; {archive.SETTINGS} lists them."
        ) from error


def kept_filter(folder: Path, *, trust: bool) -> "KeptFilter":
    with archive.open_archive(folder / archive.CHECKPOINT, _NO_CHECKPOINT) as (_, members):
        archive.parse_settings(members.read(archive.SETTINGS_MEMBER), folder / archive.CHECKPOINT)
        return KeptFilter(members, trust=trust)


def load_checkpoint(
    folder: Path, settings: Settings, envs: VecEnv, kept: "KeptFilter", *, trust: bool
) -> tuple[BaseAlgorithm, dict[str, Any]]:
    """The model with its optimiser, normalisation and replay buffer, and the saved progress."""
    path = folder / archive.CHECKPOINT
    with archive.open_archive(path, _NO_CHECKPOINT) as (file, members):
        if _PROGRESS_MEMBER not in members.namelist():
            raise ValueError(f"{path} is a model, not a checkpoint. {_NO_CHECKPOINT}")
        device = settings.algo_args.get("device", "cpu")
        model = load_model(file, settings.algo, kept, trust=trust, env=envs, device=device)
        statistics = json.loads(members.read(archive.NORMALIZATION_MEMBER))
        normalization.restore(model.get_vec_normalize_env(), statistics)
        if isinstance(model, OffPolicyAlgorithm):
            with members.open(_REPLAY_MEMBER) as member:
                _take_buffer(model, unpickle(member, f"The replay buffer in {path}", trust=trust))
        return model, json.loads(members.read(_PROGRESS_MEMBER))


def _take_buffer(model: OffPolicyAlgorithm, buffer: Any) -> None:
    """As SB3's `load_replay_buffer`. The episodes under way end here, since the envs start anew."""
    model.replay_buffer, buffer.device = buffer, model.device
    if isinstance(buffer, HerReplayBuffer):
        assert model.env is not None
        buffer.set_env(model.env)
        buffer.truncate_last_trajectory()
    elif getattr(buffer, "n_steps", 1) > 1:
        cut = buffer.dones[buffer.pos - 1] == 0
        buffer.dones[buffer.pos - 1, cut] = buffer.timeouts[buffer.pos - 1, cut] = 1


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


class KeptFilter:
    """A run's filter, and the inputs that the policy's actions stand for. It is built when used."""

    def __init__(self, members: zipfile.ZipFile, *, trust: bool) -> None:
        names = {*members.namelist()} & {_FILTER, _PICKLED_FILTER, _INPUTS}
        self._members, self._trust = {name: members.read(name) for name in names}, trust
        self._name = f"The filter in {members.filename}"
        if _PICKLED_FILTER in names and not trust:  # refused now, and not at its first use
            self._unpickled()

    @cached_property
    def safety(self) -> Filter | None:
        if _FILTER in self._members:
            return from_json(self._members[_FILTER], "The run's filter")
        return self._unpickled() if _PICKLED_FILTER in self._members else None

    def _unpickled(self) -> Filter:
        return unpickle(self._members[_PICKLED_FILTER], self._name, trust=self._trust)

    def action_map(self, space: gym.Space) -> ActionMap:
        actions = getattr(self.safety, "actions", None)
        if (inputs := json.loads(self._members[_INPUTS])) == {} and actions is not None:
            return DiscreteMap(space, actions, Bounds(actions.min(axis=0), actions.max(axis=0)))
        if inputs is None:
            raise ValueError(
                "The run's environment changes actions outside DRCBFWrapper, so the input that an "
                "action stands for is unknown. Step the environment from make_env() instead."
            )
        return ActionMap(space, Bounds(inputs["low"], inputs["high"]), inputs["centre"])

    def changes(self, env: gym.Env) -> list[str]:
        """How the env's filter differs from this one, in phrases."""
        wrapper, inputs = adapter_in(env)[0], inputs_of(env)
        found = differences(self.safety, wrapper.safety_filter if wrapper else None)
        if not found and (kept := json.loads(self._members[_INPUTS])) != inputs:
            found.append(f"the actions stood for the inputs {kept}, and now stand for {inputs}")
        return found


def filter_members(env: gym.Env) -> dict[str, bytes]:
    """What the model's archive keeps of the env's `DRCBFWrapper`."""
    members, wrapper = {_INPUTS: json.dumps(inputs_of(env)).encode()}, adapter_in(env)[0]
    if wrapper and isinstance(wrapper.safety_filter, STORABLE):
        members[_FILTER] = to_json(wrapper.safety_filter)
    elif wrapper:  # a user's own kind of filter is code
        members[_PICKLED_FILTER] = cloudpickle.dumps(wrapper.safety_filter)
    return members
