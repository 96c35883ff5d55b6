"""Reinforcement learning that cannot crash while it learns. Importing registers the env ids."""

from typing import TYPE_CHECKING

from drcbf_gym.loading import lazy_names
from drcbf_gym.registration import register_envs
from drcbf_gym.trusted.errors import (
    DesignError,
    DRCBFError,
    NoSafeStartError,
    StoredFileError,
    TracingError,
    UntrustedFileError,
)

if TYPE_CHECKING:
    from drcbf_gym.envs import SafetyTask
    from drcbf_gym.filters import *  # noqa: F403
    from drcbf_gym.synthesis import certify, design, tune

# ruff: noqa: F405
__all__ = [
    "HOCBF",
    "KDRCBF",
    "RDRCBF",
    "BackupFilter",
    "Ball",
    "Barrier",
    "Bounds",
    "BrakingCurve",
    "Certificate",
    "DRCBFError",
    "DesignError",
    "Escape",
    "Filter",
    "FilterResult",
    "ISSfCBF",
    "Moving",
    "NoSafeStartError",
    "ObservedSystem",
    "Observer",
    "ObserverCBF",
    "RobustCBF",
    "SafetyFilter",
    "SafetyTask",
    "Session",
    "Shield",
    "Status",
    "StoredFileError",
    "System",
    "TracingError",
    "UntrustedFileError",
    "Verdict",
    "certify",
    "design",
    "load_filter",
    "optimal_k",
    "tune",
    "unless_at_rest",
]

register_envs()

# CasADi and numba take half a second to load, which `drcbf-gym --help` should not wait for.
_PACKAGES = ("agents", "envs", "evaluation", "robots", "wrappers")
_LAZY = {name: f"drcbf_gym.filters:{name}" for name in __all__}
_LAZY |= {name: f"drcbf_gym.synthesis:{name}" for name in ("certify", "design", "tune")}
_LAZY |= {name: f"drcbf_gym.{name}:" for name in _PACKAGES}
_LAZY["SafetyTask"] = "drcbf_gym.envs:SafetyTask"
__getattr__, __dir__ = lazy_names(__name__, _LAZY)
