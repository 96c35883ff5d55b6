"""What a run is asked to do: the caller's choices, completed from a preset or a saved run."""

import hashlib
import inspect
import json
import math
import tomllib
from contextlib import closing
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from drcbf_gym import storage
from drcbf_gym.agents import archive
from drcbf_gym.envs import SafetyTask
from drcbf_gym.envs.task import files_among, task_of, with_full_paths
from drcbf_gym.loading import check_stored_env
from drcbf_gym.trusted.checks import not_negative, whole
from drcbf_gym.wrappers.factory import make_env, making

# Where an environment has no preset. A penalty's weight depends on the reward's scale, so it is 0.
_USUAL: dict[str, Any] = {
    "steps": 100_000,
    "n_envs": 1,
    "normalize": "none",
    "penalty": 0.0,
    "replay": "proposed",
    "algo_args": {},
}
_REPLAY = {"buffer_size": 300_000, "learning_starts": 1000}
_PRESETS: dict[str, dict[str, Any]] = {
    "ppo": {"n_envs": 8, "normalize": "rewards", "algo_args": {"n_steps": 256, "batch_size": 128}},
    "sac": {"algo_args": _REPLAY},
    "td3": {"algo_args": _REPLAY | {"action_noise": 0.1}},
}
_CHOICES = {
    "algo": tuple(_PRESETS),
    "normalize": ("none", "rewards", "observations", "both"),
    "replay": ("proposed", "applied"),
}
_LEAST = {"steps": 1, "seed": 0, "n_envs": 1, "checkpoint_every": 1, "threads": 1}
_FREE_ON_RESUME = ("steps", "checkpoint_every", "threads", "subprocesses")


@dataclass(frozen=True)
class Settings:
    """The arguments of `train` with no gap left, and the digests of the env's files."""

    env_id: str
    steps: int
    n_envs: int
    normalize: str
    penalty: float
    replay: str
    env_args: dict[str, Any]
    algo_args: dict[str, Any]
    algo: str = "ppo"
    method: str = "kdrcbf"
    layer: bool = False
    seed: int = 0
    checkpoint_every: int = 10_000
    threads: int = 1
    subprocesses: bool = False
    files: dict[str, dict[str, Any]] = field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        return {each.name: storage.encode(getattr(self, each.name)) for each in fields(self)}


def new_settings(given: dict[str, Any]) -> Settings:
    """Complete the arguments that the caller gave from the env's preset."""
    given = _checked(given)
    if "env_id" not in given:
        raise ValueError("A new run needs an environment: give its id.")
    env_args = given.get("env_args", {})
    with making(given["env_id"]), closing(make_env(given["env_id"], "none", **env_args)) as env:
        task = task_of(env)
        refuse_text_for_flags(type(env.unwrapped), env_args, "The env argument")
    given = _checked({"algo": next(iter(task.presets if task else ()), Settings.algo)} | given)
    preset = preset_for(task, algo := given["algo"])
    steps = given.get("steps", preset["steps"])
    # Parallel envs step together, so only a count that divides the steps takes exactly that many.
    n_envs = given.get("n_envs", math.gcd(steps, preset["n_envs"]))
    algo_args = dict(preset["algo_args"])
    if algo == "ppo" and "n_steps" in algo_args:  # keep the size of a rollout
        algo_args["n_steps"] = max(2, algo_args["n_steps"] * preset["n_envs"] // n_envs)
    filtered = given.get("method") != "none"
    replay = given.get("replay", preset["replay"] if filtered else "proposed")
    if replay == "applied" and algo != "ppo":  # its buffer has no n-step returns
        algo_args.pop("n_steps", None)
    has_other_way = replay == "applied" or given.get("layer", False)
    defaults: dict[str, Any] = {
        "normalize": preset["normalize"],
        "penalty": preset["penalty"] if filtered and not has_other_way else 0.0,
        "method": (task and task.default_method) or Settings.method,
    }
    chosen: dict[str, Any] = {
        "steps": _whole_steps(steps, n_envs),
        "n_envs": n_envs,
        "replay": replay,
        "env_args": with_full_paths(env_args, task),
        "files": {
            name: {"sha256": _digest(env_args[name]), "options": options}
            for name, options in files_among(env_args, task).items()
        },
        "algo_args": _merged(algo_args, given.get("algo_args", {})),
    }
    settings = Settings(**(defaults | given | chosen))
    _check_combination(settings)
    return settings


def with_config(path: Path, given: dict[str, Any], *, trust: bool) -> dict[str, Any]:
    """The arguments in a JSON or TOML file, or in a run's settings.json, overruled by `given`."""
    text, names = storage.read_text(path.expanduser()), [f.name for f in fields(Settings)]
    names.remove("files")
    try:
        parse: Any = tomllib.loads if path.suffix.lower() == ".toml" else json.loads
        stored = parse(text)
    except ValueError as error:
        raise ValueError(f"{path} is neither JSON nor a .toml file ({error}).") from error
    if not isinstance(stored, dict):
        raise ValueError(f"{path} must hold the arguments by name, not a {type(stored).__name__}.")
    if "kind" in stored:
        stored = archive.parse_settings(text, path)
    elif unknown := stored.keys() - names:
        raise ValueError(f"{path} sets {min(unknown)!r}. It may set {', '.join(names)}.")
    for name in ("env_args", "algo_args"):
        if not isinstance(stored.setdefault(name, {}), dict):
            raise ValueError(f"{name} in {path} must be a table of arguments by name.")
    found = {
        name: storage.decode(stored[name], trust=trust)
        for name in names
        if name in stored and name != "env_args"
    }
    named = given["env_id"]
    stored["env_id"] = named or found.get("env_id", "")
    merged = {
        "env_args": stored_env_args(
            stored, given["env_args"] or {}, str(path), trust=trust, named=named
        ),
        "algo_args": _merged(found["algo_args"], given["algo_args"] or {}),
    }
    return found | {name: value for name, value in given.items() if value is not None} | merged


def preset_for(task: SafetyTask | None, algo: str) -> dict[str, Any]:
    preset = dict((task.presets if task else {}).get(algo, _PRESETS[algo]))
    if unknown := preset.keys() - _USUAL.keys():
        raise ValueError(f"A preset cannot set {min(unknown)!r}. It may set {', '.join(_USUAL)}.")
    return _USUAL | _checked(preset)


def stored_env_args(
    stored: dict[str, Any],
    given: dict[str, Any],
    holder: str = "The run",
    *,
    trust: bool = False,
    named: Any = None,
) -> dict[str, Any]:
    """A run's env arguments, with some replaced. A file's options go with it.

    The run's env id and its own arguments are checked, as by `check_stored_env`.
    """
    files = stored.get("files", {})
    dropped = {
        *given,
        *(each for name in given.keys() & files.keys() for each in files[name]["options"]),
    }
    saved = {
        name: storage.decode(value, trust=trust)
        for name, value in stored["env_args"].items()
        if name not in dropped
    }
    check_stored_env(str(stored["env_id"]), saved, holder, trust=trust, named=named)
    return saved | given


def resumed_settings(stored: dict[str, Any], given: dict[str, Any], *, trust: bool) -> Settings:
    """The saved run's settings. An argument that contradicts them is refused."""
    given = _checked(given)
    names = [each.name for each in fields(Settings) if each.name in stored]
    saved = Settings(
        **_checked({name: storage.decode(stored[name], trust=trust) for name in names})
    )
    repeated = storage.encode(given.get("env_args", {}))
    unnamed = {k: v for k, v in saved.env_args.items() if repeated.get(k) != stored["env_args"][k]}
    check_stored_env(saved.env_id, unnamed, "The run", trust=trust, named=given.get("env_id"))
    changes = {name: given.pop(name) for name in _FREE_ON_RESUME if name in given}
    for name, kept in saved.files.items():  # a file may have moved, but must say the same
        path = given.get("env_args", {}).pop(name, saved.env_args[name])
        if _digest(path) != kept["sha256"]:
            raise ValueError(
                f"The run was trained with {name}={saved.env_args[name]}, but {path} is missing or "
                f"has other contents. Give the original file as {name}, wherever it is now."
            )
        moved = {name: str(Path(path).expanduser().resolve())}
        changes["env_args"] = changes.get("env_args", saved.env_args) | moved
    _check_same(storage.outline(storage.encode(given)), storage.outline({"layer": False} | stored))
    changes["steps"] = _whole_steps(changes.get("steps", saved.steps), saved.n_envs)
    return replace(saved, **changes)


def check_total(taken: int, settings: Settings) -> None:
    if taken > settings.steps:
        raise ValueError(
            f"The run has already taken {taken:,} steps, more than the "
            f"{settings.steps:,} asked for. Steps are the run's total: ask for more."
        )


def _checked(given: dict[str, Any]) -> dict[str, Any]:
    given = {name: value for name, value in given.items() if value is not None}
    if not isinstance(given.get("env_id", ""), str):
        raise ValueError(
            f"env_id must be a registered id, not {given['env_id']!r}. "
            "Register your own environment with gymnasium.register."
        )
    for name in _CHOICES.keys() & given:
        given[name] = str(given[name]).lower()
        if given[name] not in _CHOICES[name]:
            raise ValueError(f"Unknown {name} {given[name]!r}. Use {', '.join(_CHOICES[name])}.")
    for name in _LEAST.keys() & given:
        given[name] = whole(given[name], name, _LEAST[name])
    if given.get("seed", 0) >= 2**32:
        raise ValueError(f"seed must be below 2**32, not {given['seed']}.")
    not_negative(given.get("penalty", 0.0), "penalty")
    for name in given.keys() & {"layer", "subprocesses"}:
        if not isinstance(given[name], bool):
            raise ValueError(f"{name} must be True or False, not {given[name]!r}.")
    if "env_args" in given:
        given["env_args"] = dict(given["env_args"])
    return given


def refuse_text_for_flags(kind: type, arguments: dict[str, Any], role: str) -> None:
    """Where a constructor expects True or False, any text would count as true, even "false"."""
    for base in kind.__mro__:
        for name, parameter in inspect.signature(base.__init__).parameters.items():  # type: ignore[misc]
            is_flag = isinstance(parameter.default, bool) or parameter.annotation in (bool, "bool")
            takes_text = "str" in str(parameter.annotation)
            if is_flag and not takes_text and isinstance(value := arguments.get(name), str):
                raise ValueError(f"{role} {name} must be True or False, not {value!r}.")


def _check_combination(settings: Settings) -> None:
    if settings.method == "none" and settings.penalty:
        raise ValueError(
            "Method 'none' corrects nothing, so there is nothing to penalise. "
            "Drop the penalty, or choose a filter."
        )
    if settings.layer:
        _check_layer(settings)
    if settings.replay != "applied":
        return
    if settings.algo == "ppo":
        raise ValueError(
            "PPO cannot learn from applied actions: its likelihoods are those of the actions that "
            "it proposed. Use a penalty, or SAC or TD3."
        )
    if settings.penalty:
        raise ValueError(
            "A penalty with replay 'applied' would punish the safe action that is stored, and not "
            "the unsafe proposal. Use one of the two."
        )
    if settings.algo_args.get("replay_buffer_class") or settings.algo_args.get("n_steps", 1) != 1:
        raise ValueError(
            "Replay 'applied' brings its own one-step buffer. Drop replay_buffer_class and "
            "n_steps, or use replay 'proposed'."
        )


def _check_layer(settings: Settings) -> None:
    if settings.replay == "applied":
        raise ValueError(
            "The layer's critics already judge the applied action. Use it or replay 'applied'."
        )
    if settings.normalize in ("observations", "both"):
        raise ValueError(
            "The layer reads the filter's state from the observation, so that cannot be "
            "normalised. Normalise 'rewards' or 'none'."
        )
    if settings.penalty and settings.algo != "ppo" and settings.normalize == "rewards":
        raise ValueError(
            "The layer's critics subtract the penalty at its true size, so rewards cannot be "
            "normalised. Normalise 'none', or drop the penalty."
        )
    options = settings.algo_args.get("policy_kwargs") or {}
    if "policy" in settings.algo_args or "features_extractor_class" in options:
        raise ValueError(
            "The layer brings its own policy and features extractor. Leave yours out, or use "
            "SafetyLayer in a policy of your own."
        )


def _check_same(given: dict[str, Any], stored: dict[str, Any]) -> None:
    for name, value in given.items():
        before = stored.get(name)
        if isinstance(value, dict) and isinstance(before, dict):
            _check_same(value, before)
        elif value != before:
            had = f"{name}={before!r}" if name in stored else f"no {name}"
            raise ValueError(
                f"The run was started with {had}, and cannot be resumed with {name}={value!r}. "
                "Leave that out, or start a new run in another folder."
            )


def _whole_steps(steps: int, n_envs: int) -> int:
    return steps + -steps % n_envs


def _merged(defaults: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    merged = dict(defaults)
    for name, value in overrides.items():
        both = isinstance(value, dict) and isinstance(merged.get(name), dict)
        merged[name] = _merged(merged[name], value) if both else value
    return merged


def _digest(path: Any) -> str | None:
    try:
        with Path(path).expanduser().open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except (OSError, TypeError):
        return None
