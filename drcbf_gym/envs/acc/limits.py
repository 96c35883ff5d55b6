"""The car's constants, and the limits that it, its lead and its disturbances keep to."""

from dataclasses import dataclass
from typing import Any

from drcbf_gym.trusted.checks import not_negative, positive

# Example 1 of Wang, Xiao and Zhang, arXiv 2508.01601.
MASS = 1650.0  # kg
DRAG_CONSTANT = 0.1  # N
DRAG_LINEAR = 5.0  # N·s/m
DRAG_QUADRATIC = 0.25  # N·s²/m²
SET_SPEED = 35.0  # m/s

MAX_GAP = 1e7  # m; an episode long enough to reach it is refused

_TOP_SPEED = 200.0  # m/s; the observation's fixed Box holds speeds up to this
_TOP_ACCELERATION = 100.0  # m/s²; substeps are exact to rounding up to this


def drag(speed: Any) -> Any:
    """The deceleration in m/s² at `speed` m/s, which may be a number, an array or a symbol."""
    return (DRAG_CONSTANT + DRAG_LINEAR * speed + DRAG_QUADRATIC * speed * speed) / MASS


@dataclass(frozen=True)
class CarLimits:
    """What a filter may assume of the car. Each limit is a magnitude, so none is negative."""

    max_braking: float = 7.85  # m/s²
    max_acceleration: float = 2.94  # m/s²
    matched_bound: float = 0.5  # m/s², on the car's acceleration
    unmatched_share: float = 0.05  # of the lead's speed, on the gap's rate
    lead_max_acceleration: float = 4.2  # m/s², speeding up and braking
    lead_max_speed: float = 42.0  # m/s
    max_speed: float = 45.0  # m/s
    min_gap: float = 10.0  # m

    drag = staticmethod(drag)

    def __post_init__(self) -> None:
        for name, check, most in (
            ("max_braking", positive, _TOP_ACCELERATION),
            ("max_acceleration", positive, _TOP_ACCELERATION),
            ("matched_bound", not_negative, _TOP_ACCELERATION),
            ("unmatched_share", not_negative, 1.0),
            ("lead_max_acceleration", not_negative, _TOP_ACCELERATION),
            ("lead_max_speed", positive, _TOP_SPEED),
            ("max_speed", positive, _TOP_SPEED),
            ("min_gap", positive, 1000.0),
        ):
            object.__setattr__(self, name, check(getattr(self, name), name, most))
