"""Writing a run's model and its checkpoint, and reading them back."""

import io
import json
import warnings
import zipfile
from importlib import metadata
from pathlib import Path
from typing import IO, Any

import cloudpickle
from stable_baselines3 import HerReplayBuffer
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv

from drcbf_gym.agents import archive, normalization
from drcbf_gym.agents.algorithms import ALGORITHMS
from drcbf_gym.agents.kept_filter import KeptFilter
from drcbf_gym.agents.sb3_files import read_data
from drcbf_gym.agents.settings import Settings
from drcbf_gym.storage import replacing, write_json
from drcbf_gym.unpickling import unpickle

_PROGRESS_MEMBER = "drcbf/progress.json"
_REPLAY_MEMBER = "drcbf/replay_buffer.pkl"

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
    more_members: dict[str, bytes],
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
        for name, kept in more_members.items():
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
    file: IO[bytes], algo: str, has_layer: bool, kept: KeptFilter, *, trust: bool, **options: Any
) -> BaseAlgorithm:
    """SB3 is handed every attribute ready-made, so that it unpickles nothing itself."""
    members, path = zipfile.ZipFile(file), Path(file.name)
    # A layer's policy holds a pickle of the filter, for SB3's `load`. The archive's own is data.
    data = read_data(members, path, trust=trust, replaced="safety" if has_layer else None)
    try:
        if has_layer:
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


def kept_filter(folder: Path, *, trust: bool) -> KeptFilter:
    with archive.open_archive(folder / archive.CHECKPOINT, _NO_CHECKPOINT) as (_, members):
        archive.parse_settings(members.read(archive.SETTINGS_MEMBER), folder / archive.CHECKPOINT)
        return KeptFilter(members, trust=trust)


def load_checkpoint(
    folder: Path, settings: Settings, envs: VecEnv, kept: KeptFilter, *, trust: bool
) -> tuple[BaseAlgorithm, dict[str, Any]]:
    """The model with its optimiser, normalisation and replay buffer, and the saved progress."""
    path = folder / archive.CHECKPOINT
    with archive.open_archive(path, _NO_CHECKPOINT) as (file, members):
        if _PROGRESS_MEMBER not in members.namelist():
            raise ValueError(f"{path} is a model, not a checkpoint. {_NO_CHECKPOINT}")
        options = {"env": envs, "device": settings.algo_args.get("device", "cpu")}
        model = load_model(file, settings.algo, settings.layer, kept, trust=trust, **options)
        statistics = json.loads(members.read(archive.NORMALIZATION_MEMBER))
        normalization.restore(model.get_vec_normalize_env(), statistics)
        if isinstance(model, OffPolicyAlgorithm):
            with members.open(_REPLAY_MEMBER) as member:
                _take_buffer(model, unpickle(member, f"The replay buffer in {path}", trust=trust))
        progress = json.loads(members.read(_PROGRESS_MEMBER))
        if archive.CURVE_MEMBER in members.namelist():
            progress["curve"] = json.loads(members.read(archive.CURVE_MEMBER))
        return model, progress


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
