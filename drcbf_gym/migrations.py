"""Everything that exists only to open an older file: the names in its pickles, and its settings."""

from pathlib import Path
from typing import Any

# From the name that a release stored to where that object is today, both relative to `drcbf_gym`.
# When a class moves, change its right-hand side, or add its line. Never remove one.
_NAMES = {
    # Stored by the releases that wrote run format 2, and many of them by those before.
    ".envs.drive_cycles.cycle:DriveCycle": ".envs:DriveCycle",
    ".envs.task:FallingRate": ".envs.task:FallingRate",
    ".kernel.tracing:Traced": ".trusted.expressions.tracing:Traced",
    ".safety.backup.escape:Escape": ":Escape",
    ".safety.backup.escape:_Claim": ".trusted.barrier.escape:_Claim",
    ".safety.backup.filter:BackupFilter": ":BackupFilter",
    ".safety.backup.filter:Tuning": ".filters.backup_filter:Tuning",
    ".safety.barriers:Barrier": ":Barrier",
    ".safety.barriers:HOCBF": ":HOCBF",
    ".safety.barriers:KDRCBF": ":KDRCBF",
    ".safety.barriers:RDRCBF": ":RDRCBF",
    ".safety.barriers:RoundKDRCBF": ".trusted.barrier.barriers:RoundKDRCBF",
    ".safety.baselines.barriers:ISSfCBF": ":ISSfCBF",
    ".safety.baselines.barriers:RobustCBF": ":RobustCBF",
    ".safety.baselines.observer:ObservedSystem": ":ObservedSystem",
    ".safety.baselines.observer:Observer": ":Observer",
    ".safety.baselines.observer:ObserverCBF": ":ObserverCBF",
    ".safety.filter:SafetyFilter": ":SafetyFilter",
    ".safety.gains:BrakingCurve": ":BrakingCurve",
    ".safety.interface:Filter": ":Filter",
    ".safety.interface:FilterResult": ":FilterResult",
    ".safety.interface:Status": ":Status",
    ".safety.sets:Ball": ":Ball",
    ".safety.sets:Bounds": ":Bounds",
    ".safety.shield:Shield": ":Shield",
    ".safety.system:System": ":System",
    # Stored only by the releases that wrote run format 1.
    ".agents.presets:Falling": ".envs.task:FallingRate",
    ".envs.plant:Plant": ".migrations:Gone",
    ".envs.uav.design:RoundKDRCBF": ".trusted.barrier.barriers:RoundKDRCBF",
    ".envs.viewer:Viewer": ".envs.single:Viewer",
    ".evaluation.subject:_Copier": ".evaluation.environment:Copier",
    ".safety.escape:Escape": ":Escape",
    ".safety.escape:_Claim": ".trusted.barrier.escape:_Claim",
    ".safety.rivals.issf:ISSfCBF": ":ISSfCBF",
    ".safety.rivals.observed:ObservedSystem": ":ObservedSystem",
    ".safety.rivals.observed:ObserverCBF": ":ObserverCBF",
    ".safety.rivals.observer:Observer": ":Observer",
    ".safety.rivals.robust:RobustCBF": ":RobustCBF",
    ".wrappers.binding:Binding": ".migrations:Gone",
    ".wrappers.binding:own_state": ".migrations:Gone",
    ".wrappers.cost:CostStep": ".wrappers:CostStep",
    ".wrappers.watch:Watch": ".migrations:Gone",
}
NAMES = {f"drcbf_gym{stored}": f"drcbf_gym{today}" for stored, today in _NAMES.items()}

# What filter files of format 1, and pickles, call these fields of a backup's tuning.
TUNING_KEYS = {"settling_steps": "linger", "reduction_tolerance": "leeway"}

_LEAD_OPTIONS = ["lead_unit", "lead_column"]


class Gone:
    """Holds the attributes of an object whose class no longer exists, for its owner to read."""


def reference_for(module: str, name: str) -> str:
    """Today's `module:name` for what a pickle names, such as a class or one of its methods."""
    owner, dot, member = name.partition(".")
    stored = f"{module}:{owner}"
    return NAMES.get(stored, stored) + dot + member


def tuning_fields(stored: dict[str, Any]) -> dict[str, Any]:
    today = {key: name for name, key in TUNING_KEYS.items()}
    return {today.get(key, key): value for key, value in stored.items()}


def run_settings(stored: dict[str, Any]) -> dict[str, Any]:
    """Those of a run folder of format 1, which knew of one file argument."""
    lead = {"sha256": stored.get("lead_sha256"), "options": _LEAD_OPTIONS}
    return stored | {"files": {"lead": lead} if lead["sha256"] else {}}


def file_arguments(env_args: dict[str, Any]) -> dict[str, list[str]]:
    """Of an environment with no `SafetyTask`, for which runs have always tracked this one."""
    lead = env_args.get("lead")
    is_file = isinstance(lead, str | Path) and Path(lead).expanduser().is_file()
    return {"lead": _LEAD_OPTIONS} if is_file else {}
