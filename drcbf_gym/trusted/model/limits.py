"""The size of the largest model. Each limit is far beyond what can be built in a minute."""

from drcbf_gym.trusted.errors import DesignError

MOST_STATES = 10_000
_LIMITS = {
    "states": (MOST_STATES, "Leave out those that no constraint depends on"),
    "inputs": (1_000, "Leave out those that no constraint depends on"),
    "substeps": (256, "Control the plant more often, or model it in continuous time"),
    "barriers": (10_000, "Give only the nearest obstacles, as parameters"),
    "constraints": (10_000, "Give only the nearest obstacles, as parameters"),
    "operations": (500_000, "Simplify it, and count what that leaves out as a disturbance"),
}


def check_size(count: int, kind: str, owner: str) -> None:
    most, remedy = _LIMITS[kind]
    if count > most:
        raise DesignError(f"{owner} has {count:,} {kind}, and the limit is {most:,}. {remedy}.")
