"""The virtual reference that the action drives and the body tracks.

    z̈ = u,    τṗ + p = z

The action u accelerates the lead point z = p + τv, an exact double integrator. The body
follows its low-pass p, whose acceleration a obeys τȧ + a = u and so never jumps.

p cuts corners, by at most τ²‖u‖max/2 from z(t − τ). For p(t) is the mean of z(t − s) over
an exponential s of mean τ and variance τ². Expand z about t − τ: the linear term averages
to zero, and the remainder is at most ‖u‖max (s − τ)²/2. A constant u attains the bound.
This needs a start at rest, with z taken to have stood still before it.
"""

import math
from typing import NamedTuple

from drcbf_gym.envs.uav.vectors import Vector, add, scale
from drcbf_gym.trusted.native.jit import compiled

LAG = 0.3  # s: τ
MAX_ACCELERATION = 3.0  # m/s², each axis of u
CORNER_CUT = LAG**2 * math.sqrt(3) * MAX_ACCELERATION / 2  # m


class Reference(NamedTuple):
    """The reference's state, in world axes. Any three of the five vectors fix the rest."""

    lead: Vector  # z
    lead_velocity: Vector  # ż
    position: Vector  # p
    velocity: Vector  # v
    acceleration: Vector  # a


@compiled
def advance(
    lead: Vector, lead_velocity: Vector, acceleration: Vector, action: Vector, duration: float
) -> tuple[Vector, Vector, Vector, Vector, Vector]:
    """The fields of the `Reference` after `action` has been held for `duration`, exactly."""
    lead = add(add(lead, lead_velocity, duration), action, duration**2 / 2)
    lead_velocity = add(lead_velocity, action, duration)
    acceleration = add(acceleration, add(action, acceleration, -1.0), -math.expm1(-duration / LAG))
    velocity = add(lead_velocity, acceleration, -LAG)
    return lead, lead_velocity, add(lead, velocity, -LAG), velocity, acceleration


@compiled
def jerk(acceleration: Vector, action: Vector) -> Vector:
    return scale(add(action, acceleration, -1.0), 1 / LAG)
