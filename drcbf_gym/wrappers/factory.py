"""Making environments by id, with or without their filter."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import gymnasium as gym
from gymnasium.envs.registration import load_env_creator

from drcbf_gym.wrappers.single import DRCBFWrapper
from drcbf_gym.wrappers.vector import DRCBFVectorWrapper

Wrapped = TypeVar("Wrapped", DRCBFWrapper, DRCBFVectorWrapper)


def make_env(
    env_id: str, method: str | None = None, penalty: float = 0.0, **env_kwargs: Any
) -> gym.Env[Any, Any]:
    """Make an environment, and wrap it unless `method` is "none". A Safe id means its base id.

    Args:
        env_id: A registered id.
        method: As for `DRCBFWrapper`, or "none".
        penalty: As for `DRCBFWrapper`.
        **env_kwargs: Passed on to `gym.make`.
    """
    env = gym.make(env_id.replace("DRCBF/Safe", "DRCBF/"), **env_kwargs)
    return env if method == "none" else _wrapped(DRCBFWrapper, env, method=method, penalty=penalty)


@contextmanager
def making(name: str) -> Iterator[None]:
    """Within this, a wrong id or argument for the environment is a ValueError that says so."""
    try:
        yield
    except gym.error.UnregisteredEnv as error:
        ours = ", ".join(env_id for env_id in gym.registry if env_id.startswith("DRCBF/"))
        raise ValueError(f"Cannot make {name}: {error} This package has {ours}.") from error
    except (gym.error.Error, ImportError, TypeError) as error:
        cause = str(error).partition(" was raised from the environment creator")[0]
        remedy = "" if cause.endswith((".", "?")) else ". Check its id and arguments."
        raise ValueError(f"Cannot make {name}: {cause}{remedy}") from error


def make_safe_env(base: str, **arguments: Any) -> DRCBFWrapper:
    """The entry point of the Safe ids, since `gym.make` gives its arguments to nothing else."""
    return _from_entry_point(DRCBFWrapper, gym.spec(base).entry_point, arguments)


# `gym.make` reads this from an entry point, to offer "rgb_array_list".
make_safe_env.metadata = {"render_modes": ["rgb_array", "human"]}  # type: ignore[attr-defined]


def make_safe_vector_env(base: str, **arguments: Any) -> DRCBFVectorWrapper:
    """The same for `gym.make_vec`."""
    return _from_entry_point(DRCBFVectorWrapper, gym.spec(base).vector_entry_point, arguments)


def _from_entry_point(wrapper: Callable[..., Wrapped], entry: Any, arguments: Any) -> Wrapped:
    names = ("method", "safety_filter", "state", "penalty", "on_alarm", "parameters")
    own = {name: arguments.pop(name) for name in names if name in arguments}
    env = _wrapped(wrapper, load_env_creator(entry)(**arguments), **own)
    env._is_in_spec = True
    return env


def _wrapped(wrapper: Callable[..., Wrapped], env: Any, **arguments: Any) -> Wrapped:
    try:
        return wrapper(env, **arguments)
    except BaseException:
        env.close()
        raise
