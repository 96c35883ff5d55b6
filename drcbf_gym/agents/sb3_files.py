"""Opening the files that Stable-Baselines3 writes. Its own loaders run any pickle in them."""

import base64
import json
import os
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.vec_env import VecNormalize

from drcbf_gym.agents import archive
from drcbf_gym.trusted.errors import StoredFileError
from drcbf_gym.unpickling import unpickle

_PICKLE = ":serialized:"
_NETWORK = ("policy_class", "observation_space", "action_space", "policy_kwargs", "use_sde")


def load_sb3_policy(path: str | os.PathLike[str], *, trust: bool = False) -> BasePolicy:
    """The policy in a zip that Stable-Baselines3's `model.save` wrote, whatever the algorithm.

    Only the network is read, so a learning-rate schedule of your own needs no `trust`.

    Args:
        path: The zip.
        trust: Let the file run code, as a policy or a features extractor of your own must.

    Raises:
        UntrustedFileError: The network needs code, and `trust` is false.
        StoredFileError: The file is damaged, or is no model.
    """
    path = Path(path).expanduser()
    remedy = "Give the zip that model.save() wrote, and make its code importable."
    with path.open("rb") as file:
        members = archive.members_of(file, path, remedy)
        data = read_data(members, path, trust=trust, only=_NETWORK)
        try:
            _, weights, _ = load_from_zip_file(file, load_data=False, device="cpu")
            options = {"use_sde": True} if data.get("use_sde") else {}
            kind, given = data["policy_class"], [data["observation_space"], data["action_space"]]
            if not kind.__module__.startswith("sb3_contrib.ars"):  # ARS's has no optimiser
                given.append(lambda _: 0.0)
            policy = kind(*given, **options | data["policy_kwargs"])
            policy.load_state_dict(weights["policy"])
        except Exception as error:  # SB3 and torch check little of what they are given
            raise _no_model(path, error) from error
    return policy


def load_vec_normalize(path: str | os.PathLike[str], *, trust: bool = False) -> VecNormalize:
    """What `VecNormalize.save` wrote, with no env and its statistics frozen.

    Its `normalize_obs` gives an observation as the policy saw it in training.

    Args:
        path: The pickle.
        trust: Let the file run code, as a subclass of your own must.

    Raises:
        UntrustedFileError: The file wants to run code, and `trust` is false.
        StoredFileError: The file is damaged, or holds something else.
    """
    path = Path(path).expanduser()
    with path.open("rb") as file:
        found = unpickle(file, str(path), trust=trust)
    if not isinstance(found, VecNormalize):
        raise StoredFileError(
            f"{path} holds a {type(found).__name__}. Give the file that VecNormalize.save() wrote."
        )
    found.training = False
    return found


def read_data(
    members: zipfile.ZipFile,
    path: Path,
    *,
    trust: bool,
    only: Iterable[str] | None = None,
    replaced: str | None = None,
) -> dict[str, Any]:
    """The attributes in a model's `data` member. `replaced` is a key of its `policy_kwargs`."""
    try:
        data = json.loads(members.read("data").decode())
        data = dict(data) if only is None else {name: data[name] for name in only if name in data}
        pickles = {
            name: base64.b64decode(value[_PICKLE])
            for name, value in data.items()
            if isinstance(value, dict) and _PICKLE in value and name != "env"
        }
    except (KeyError, ValueError, TypeError) as error:
        raise _no_model(path, error) from error
    if "env" in data:  # SB3 would give a string to `gym.make`, which imports the module in it
        data["env"] = None
    for name, pickled in pickles.items():
        without = replaced if name == "policy_kwargs" else None
        data[name] = unpickle(pickled, f"The {name} in {path}", trust=trust, without=without)
    return data


def _no_model(path: Path, error: Exception) -> StoredFileError:
    return StoredFileError(
        f"{path} is damaged, or is not a Stable-Baselines3 model ({type(error).__name__}: "
        f"{error}). Give the zip that model.save() wrote, and make its code importable."
    )
