"""What `design` has chosen, kept on disk, so that the same call returns at once the next time."""

import json
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

from drcbf_gym.filters.filter_file import encoded, to_json
from drcbf_gym.filters.loading import from_json, with_functions_of
from drcbf_gym.trusted.model.system import System
from drcbf_gym.trusted.native import cache
from drcbf_gym.trusted.shield.filter import Filter


def remembered(
    search: Callable[[], Filter], system: System, constraints: dict[str, Any], *options: Any
) -> Filter:
    """What `search` returns. The other arguments are all that it depends on."""
    code = cache.source_digest(Path(__file__).with_name("design.py"))
    asked = json.dumps(encoded([system, constraints, *options], system))
    key = cache.key_for(code, version("casadi"), version("scipy"), asked)
    if stored := cache.read(key):
        note, content = stored.split(b"\n", 1)
        safety = with_functions_of(
            from_json(content, "A cached design"), system, constraints.items()
        )
        vars(safety).update(json.loads(note))
        return safety
    safety = search()
    notes = {name: value for name, value in vars(safety).items() if name == "design_note"}
    cache.write(key, json.dumps(notes).encode() + b"\n" + to_json(safety))
    return safety
