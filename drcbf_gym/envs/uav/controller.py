"""A geometric tracking controller: from the body's and the reference's state to rotor commands.

    f = a + g − drift(p) − drag(v) − kp·e − kd·ė

is the thrust wanted for each kilogram, where p, v and a are the reference's and e is the
body's position less p. The body's z axis is turned toward f, with the turning rate of f fed
forward. Tilt has first call on the rotors, then thrust, then heading. The wind is unknown.

The danger is a descent in an updraught. There f is short, so small commands swing it fast; the
torque to follow raises the rotors' total thrust, the body rises, and f shortens further. Three
limits break that loop: on the tilt, on the turning rate fed forward, and on the thrust added
for torque's sake. Run scripts/tube_search.py after changing any number here.
"""

import math

from drcbf_gym.envs.uav import airframe
from drcbf_gym.envs.uav.airframe import (
    GRAVITY,
    INERTIA,
    LEVER,
    MASS,
    MAX_ROTOR_THRUST,
    PITCH_SIGNS,
    ROLL_SIGNS,
    YAW_LEVER,
    YAW_SIGNS,
    Thrusts,
)
from drcbf_gym.envs.uav.vectors import Quaternion, Vector, add, cross, dot, norm, scale, to_body
from drcbf_gym.trusted.native.jit import compiled

POSITION_GAIN = 14.0  # 1/s²: kp
VELOCITY_GAIN = 6.0  # 1/s: kd
TILT_GAIN = 220.0  # 1/s²
TILT_RATE_GAIN = 26.0  # 1/s
HEADING_GAIN = 9.0  # 1/s²
HEADING_RATE_GAIN = 6.0  # 1/s
JERK_SHARE = 0.8  # of the reference's jerk, fed forward

_MOST_TILT = math.radians(55)
_MOST_ADDED_THRUST = 0.5  # N, each rotor
_MOST_ERROR_RATE = 1.0  # m/s: past it f is at its limits, and no longer turns with the error
# Limits on f, in m/s². They keep the drone upright behind a reference that it cannot catch.
_LEAST_LIFT = 0.2 * GRAVITY
_MOST_LIFT = 2.0 * GRAVITY
_MOST_SIDEWAYS = 1.5 * GRAVITY


@compiled
def wanted_thrust(
    error: Vector,
    error_rate: Vector,
    position: Vector,
    velocity: Vector,
    acceleration: Vector,
    jerk: Vector,
) -> tuple[Vector, Vector]:
    """f and the known part of its rate, given the tracking error and the reference's motion."""
    air = add(airframe.drift(position), airframe.drag(velocity), 1.0)
    feedback = add(scale(error, -POSITION_GAIN), error_rate, -VELOCITY_GAIN)
    x, y, z = add(add(acceleration, air, -1.0), feedback, 1.0)
    lift = min(max(z + GRAVITY, _LEAST_LIFT), _MOST_LIFT)
    sideways = min(_MOST_SIDEWAYS, lift * math.tan(_MOST_TILT))
    shrink = sideways / max(math.hypot(x, y), sideways)
    capped = _MOST_ERROR_RATE / max(norm(error_rate), _MOST_ERROR_RATE)
    rate = add(scale(jerk, JERK_SHARE), error_rate, -POSITION_GAIN * capped)
    return (shrink * x, shrink * y, lift), scale(rate, shrink)


@compiled
def rotor_commands(
    thrust: Vector, thrust_rate: Vector, orientation: Quaternion, angular_velocity: Vector
) -> Thrusts:
    """Each rotor's command in newtons, from f, its rate and the body's rotation (world axes)."""
    wanted = to_body(orientation, thrust)
    size = norm(wanted)
    swing = cross(wanted, to_body(orientation, thrust_rate))
    wanted_spin = scale(swing, 1 / (size * max(size, GRAVITY)))  # in full, 1 / size²
    spin = to_body(orientation, angular_velocity)

    # The shortest turn from the body's z axis to f, as axis times angle.
    aside = math.hypot(wanted[0], wanted[1])
    turn = math.atan2(aside, wanted[2]) / max(aside, 1e-12)
    roll = TILT_GAIN * turn * -wanted[1] + TILT_RATE_GAIN * (wanted_spin[0] - spin[0])
    pitch = TILT_GAIN * turn * wanted[0] + TILT_RATE_GAIN * (wanted_spin[1] - spin[1])
    heading = 2 * math.atan2(orientation[2] * math.copysign(1, orientation[3]), abs(orientation[3]))
    yaw = -HEADING_GAIN * heading - HEADING_RATE_GAIN * spin[2]

    momentum = (INERTIA[0] * spin[0], INERTIA[1] * spin[1], INERTIA[2] * spin[2])
    torque = (INERTIA[0] * roll, INERTIA[1] * pitch, INERTIA[2] * yaw)
    return _allocate(MASS * wanted[2], MASS * size, add(torque, cross(spin, momentum), 1.0))


@compiled
def _allocate(thrust: float, thrust_once_turned: float, torque: Vector) -> Thrusts:
    roll, pitch = torque[0] / (4 * LEVER), torque[1] / (4 * LEVER)
    spread = abs(roll) + abs(pitch)
    most = min(thrust_once_turned / 4 + _MOST_ADDED_THRUST, MAX_ROTOR_THRUST / 2)
    if spread > most:
        roll, pitch, spread = roll * most / spread, pitch * most / spread, most
    mean = min(max(thrust / 4, spread), MAX_ROTOR_THRUST - spread)
    room = min(mean, MAX_ROTOR_THRUST - mean) - spread
    yaw = min(max(torque[2] / (4 * YAW_LEVER), -room), room)
    shares = (roll, pitch, yaw)
    return (
        mean + dot(shares, (ROLL_SIGNS[0], PITCH_SIGNS[0], YAW_SIGNS[0])),
        mean + dot(shares, (ROLL_SIGNS[1], PITCH_SIGNS[1], YAW_SIGNS[1])),
        mean + dot(shares, (ROLL_SIGNS[2], PITCH_SIGNS[2], YAW_SIGNS[2])),
        mean + dot(shares, (ROLL_SIGNS[3], PITCH_SIGNS[3], YAW_SIGNS[3])),
    )
