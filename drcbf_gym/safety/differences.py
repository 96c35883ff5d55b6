"""How one filter differs from another, in words."""

from collections.abc import Iterator
from typing import Any

from drcbf_gym.kernel.tracing import Traced, same_function
from drcbf_gym.safety.filter import SafetyFilter


def differences(old: SafetyFilter | None, new: SafetyFilter | None) -> list[str]:
    """A phrase for each thing that has changed. Functions are compared as expressions."""
    if old is None or new is None:
        return [] if old is new else ["it had none" if old is None else "it now has none"]
    before, after = dict(_parts(old)), dict(_parts(new))
    found = []
    for name in before | after:
        was, now = before.get(name), after.get(name)
        if isinstance(was, Traced) or isinstance(now, Traced):
            if not same_function(was, now):
                found.append(
                    f"{name} {'is new' if not was else 'has changed' if now else 'is gone'}"
                )
        elif was != now and (name in before) == (name in after):
            found.append(f"{name} was {was!r} and is now {now!r}")
    return found


def _parts(safety: SafetyFilter) -> Iterator[tuple[str, Any]]:
    yield from safety._functions().items()
    system = safety.system
    for name in ("states", "inputs", "disturbances", "domain"):
        yield name, getattr(system, name)
    yield "dt", safety.dt
    yield "solver", safety.solver
    yield "the escape's proof", safety.escape and safety.escape.proof
    for i, barrier in enumerate(safety.barriers):
        yield f"the kind of barrier {i}", type(barrier).__name__
        for name, value in vars(barrier).items():
            if not (name in ("b", "name") or name.startswith("_")):
                yield f"{name} of barrier {i}", value
