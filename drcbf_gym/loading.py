"""Importing on demand: a user's `module:name`, a stored env id, and a package's slow names."""

import pkgutil
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym

from drcbf_gym.trusted.errors import untrusted

# `module:name` or `module:id`. Two characters or more before the colon, unlike a Windows drive.
_IMPORTING = re.compile(r"[A-Za-z_][\w.]+:[A-Za-z_][\w./-]*")


def load_attribute(reference: str) -> Any:
    allow_local_imports()
    try:
        return pkgutil.resolve_name(reference)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(
            f"Cannot import {reference}: {error}. Write module:name, for a module that is "
            "installed or in the current directory."
        ) from error


def allow_local_imports() -> None:
    """Find the user's modules in the current directory, as `python -m` would."""
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)


def check_stored_env(
    env_id: str, env_args: Mapping[str, Any], holder: str, *, trust: bool, named: Any = None
) -> None:
    """Refuse an env id, or an argument for it, by which a file would have code imported.

    Args:
        env_id: The id that is about to be made.
        env_args: Those of its decoded arguments that come from the file.
        holder: What the error calls the file.
        trust: Whether the file may run code.
        named: The id that the caller gave, if any. It needs no trust.
    """
    if trust:
        return
    if env_id != named and not _imports_nothing(env_id):
        raise untrusted(holder, env_id)
    # This package's envs import nothing by name, but another may take an entry point.
    if not env_id.startswith("DRCBF/") and (wanted := list(_references_in(env_args))):
        raise untrusted(holder, ", ".join(wanted))


def _imports_nothing(env_id: str) -> bool:
    """Gymnasium finds an id with no colon in its registry, or not at all."""
    module, colon, name = env_id.partition(":")
    if not colon:
        return True
    # An attribute of that name could be taken for a function that makes the env.
    is_loaded = module in sys.modules and not hasattr(sys.modules[module], name.partition(".")[0])
    return is_loaded and name in gym.registry


def _references_in(value: Any) -> Iterator[str]:
    if isinstance(value, str) and _IMPORTING.fullmatch(value):
        yield value
    elif isinstance(value, Mapping):
        yield from _references_in(list(value.items()))
    elif isinstance(value, list | tuple | set | frozenset):
        for item in value:
            yield from _references_in(item)


def lazy_names(
    package: str, references: Mapping[str, str]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """A package's `__getattr__` and `__dir__`, for names that load from `module:name` when used."""

    def get(name: str) -> Any:
        if name not in references:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return pkgutil.resolve_name(references[name])

    module = sys.modules[package]
    return get, lambda: sorted({*vars(module), *module.__all__})
