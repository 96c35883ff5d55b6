"""What the commands share: their options, and a user's mistake as one message and exit status 2."""

import ast
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from drcbf_gym.loading import load_attribute

Lead = Annotated[
    str | None,
    typer.Option(metavar="FILE", help="The car's lead: a drive-cycle file, traffic, or m/s."),
]
LeadUnit = Annotated[
    str | None,
    typer.Option(metavar="UNIT", help="m/s, km/h, mph or ft/s, if the drive cycle does not say."),
]
LeadColumn = Annotated[
    str | None,
    typer.Option(metavar="HEADING", help="The speed column, if the drive cycle has several."),
]
LeadTimeColumn = Annotated[
    str | None,
    typer.Option(metavar="HEADING", help="The time column, if the drive cycle has several."),
]
LeadTimeUnit = Annotated[
    str | None,
    typer.Option(metavar="UNIT", help="Such as s, ms, d or mm:ss, if the file does not say."),
]
Disturbance = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Such as none, random or worst, or module:function."),
]
EnvArgs = Annotated[
    list[str] | None,
    typer.Option("--env-arg", metavar="KEY=VALUE", help="Any env argument. Repeat for more."),
]
Trust = Annotated[
    bool,
    typer.Option("--trust", help="Let the files that are opened run the code that they hold."),
]

_WORDS = {"true": True, "false": False, "null": None, "inf": float("inf"), "-inf": float("-inf")}
# Two characters or more before the colon, unlike a Windows drive.
_REFERENCE = re.compile(r"[A-Za-z_][\w.]+:[A-Za-z_][\w.]*")


def env_arguments(
    pairs: list[str] | None,
    lead: str | None = None,
    lead_unit: str | None = None,
    lead_column: str | None = None,
    disturbance: str | None = None,
    lead_time_column: str | None = None,
    lead_time_unit: str | None = None,
) -> dict[str, Any]:
    """The keyword arguments for the env. Options that were not given are left out."""
    arguments = parse_pairs(pairs, "--env-arg")
    named = {
        "lead": lead,
        "lead_unit": lead_unit,
        "lead_column": lead_column,
        "lead_time_column": lead_time_column,
        "lead_time_unit": lead_time_unit,
        "disturbance": disturbance,
    }
    for name, text in named.items():
        if text is None:
            continue
        if name in arguments:
            option = "--" + name.replace("_", "-")
            raise ValueError(f"{name} is given both by {option} and by --env-arg. Keep one.")
        is_value = name == "disturbance" or (name == "lead" and not Path(text).is_file())
        arguments[name] = parse_value(text) if is_value else text
    return arguments


def parse_pairs(pairs: list[str] | None, option: str) -> dict[str, Any]:
    """KEY=VALUE texts as a dict. A dot in a key opens a nested dict."""
    parsed: dict[str, Any] = {}
    for pair in pairs or ():
        key, equals, text = pair.partition("=")
        *parents, name = names = key.strip().split(".")
        if not equals or not all(part.isidentifier() for part in names):
            raise ValueError(f"{option} takes KEY=VALUE, not {pair!r}.")
        level: Any = parsed
        for parent in parents:
            level = level.setdefault(parent, {}) if isinstance(level, dict) else None
        if not isinstance(level, dict) or name in level:
            raise ValueError(f"{option} sets {key} twice. Keep one.")
        level[name] = parse_value(text.strip())
    return parsed


def parse_value(text: str) -> Any:
    """A Python literal, or the object that `module:name` refers to, or else the text itself."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if _REFERENCE.fullmatch(text):
        return load_attribute(text)
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError):
        if text.startswith(("[", "{", "(")):
            raise ValueError(
                f"{text!r} is not a Python literal. Close its brackets and quote its strings."
            ) from None
        return text


WRONG_CALL = 2


@contextmanager
def mistakes_reported() -> Iterator[None]:
    """The library raises ValueError for bad input, and OSError for a file that it cannot use."""
    try:
        yield
    except (ValueError, OSError) as error:
        if os.environ.get("DRCBF_GYM_TRACEBACK"):
            raise
        message = str(error)
        if isinstance(error, OSError) and error.filename and error.strerror:
            message = f"{error.filename}: {error.strerror}. Check the path."
        typer.echo(f"Error: {message}", err=True)
        raise typer.Exit(WRONG_CALL) from None
