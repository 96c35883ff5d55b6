"""What earlier releases stored: the module paths that their pickles name, and their settings.

Never remove an entry.
"""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

# For each module of today, those whose names it took over.
_MOVED = {
    "agents.clf": "agents.clf_qp",
    "envs.single": "envs.viewer",
    "envs.task": "envs.plant agents.presets",
    "envs.uav.design": "envs.uav.manoeuvre",
    "evaluation.environment": "evaluation.subject",
    "evaluation.runner": "evaluation.episode",
    "evaluation.policies": "evaluation.models",
    "errors": "wrappers.watch",
    "safety.backup.escape": "safety.escape",
    "safety.baselines": "safety.rivals",
    "safety.baselines.barriers": "safety.rivals.issf safety.rivals.robust",
    "safety.baselines.observer": "safety.rivals.observed safety.rivals.observer",
    "safety.gains": "safety.weights",
    "safety.interface": "safety.result",
    "safety.proof.certify": "safety.proof.certificate",
    "wrappers.adapter": "wrappers.binding wrappers.batch wrappers.fleet",
    "wrappers.single": "wrappers.cost",
}
_RENAMED = {"Falling": "FallingRate", "_Copier": "Copier"}
# These held a wrapper's state, which the wrapper reads out of a `Stored` as it is unpickled.
_GONE = {
    "Binding",
    "BatchFilter",
    "Watch",
    "Fleet",
    "GymnasiumFleet",
    "SB3Fleet",
    "Decision",
    "own_state",
}
_LEAD_OPTIONS = ["lead_unit", "lead_column"]

_HOMES = {
    f"drcbf_gym.{old}": f"drcbf_gym.{new}" for new, olds in _MOVED.items() for old in olds.split()
}


class Stored:
    """Holds the attributes of an object whose class is gone."""


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _HOMES else None

    def exec_module(self, module: ModuleType) -> None:
        def moved(name: str) -> Any:
            if name in _GONE:
                return Stored
            return getattr(import_module(_HOMES[module.__name__]), _RENAMED.get(name, name))

        vars(module)["__getattr__"] = moved


def run_settings(stored: dict[str, Any]) -> dict[str, Any]:
    """Those of a run folder of format 1, which knew of one file argument."""
    lead = {"sha256": stored.get("lead_sha256"), "options": _LEAD_OPTIONS}
    return stored | {"files": {"lead": lead} if lead["sha256"] else {}}


def file_arguments(env_args: dict[str, Any]) -> dict[str, list[str]]:
    """Of an environment with no `SafetyTask`, for which runs have always tracked this one."""
    lead = env_args.get("lead")
    is_file = isinstance(lead, str | Path) and Path(lead).expanduser().is_file()
    return {"lead": _LEAD_OPTIONS} if is_file else {}


def keep_old_paths() -> None:
    sys.meta_path.append(_Finder())
