"""The library's exceptions. Each is also the built-in exception that a caller would expect."""

import sys
import warnings
from typing import Any


class DRCBFError(Exception):
    """The base of the others. A plainly wrong argument is a bare `ValueError` or `TypeError`."""


class TracingError(DRCBFError, ValueError):
    """A model or constraint function cannot be recorded as an expression."""


class DesignError(DRCBFError, ValueError):
    """No filter can be built, or proved, from these barriers on this system."""


class StoredFileError(DRCBFError, ValueError):
    """A stored filter, run or episode is damaged, too large, too new, or for another Python."""


class UntrustedFileError(StoredFileError):
    """A stored file wants to run code, and was opened without `trust=True`."""


class NoSafeStartError(DRCBFError, RuntimeError):
    """Every reset of an environment starts outside the safe set."""


class ModelMismatchError(DRCBFError, RuntimeError):
    """The plant did what its model rules out.

    Attributes:
        verdict: What `Shield.check` would have returned.
        transition: From a wrapper, what `step` would have returned.
    """

    verdict: Any = None
    transition: tuple[Any, ...] | None = None


class SafetyWarning(UserWarning):
    """A step is not guaranteed, or an assumption behind a proof has failed."""


def untrusted(holder: str, wanted: str) -> UntrustedFileError:
    shown = "".join(each if each.isprintable() else "?" for each in wanted)
    return UntrustedFileError(
        f"{holder} wants to run {shown}. If you trust the file as you would a program, open it "
        "with --trust, or with trust=True in Python."
    )


def warn(message: str) -> None:
    """Give a `SafetyWarning` at the user's own line, however deep in the library this is."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("drcbf_gym."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SafetyWarning, level)
