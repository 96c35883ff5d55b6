"""What pushes the quadrotor, gravity aside: rotors, drag, the paper's drift and wind."""

import math

import numpy as np

from drcbf_gym.envs.uav.vectors import Quaternion, Vector, add, norm, scale, to_world
from drcbf_gym.trusted.native.jit import compiled

PHYSICS_DT = 0.002  # s
GRAVITY = 9.81  # m/s²
MASS = 1.0  # kg
INERTIA = (0.005, 0.005, 0.009)  # kg·m²
BODY_RADIUS = 0.235  # m: a ball about the centre of mass that holds the whole drone

MAX_ROTOR_THRUST = 2.5 * MASS * GRAVITY / 4  # N
HOVER_THRUST = MASS * GRAVITY / 4  # N, each rotor
MOTOR_LAG = 0.03  # s, of the thrust
LEVER = 0.11  # m, from the centre to a rotor, along x and along y
YAW_LEVER = 0.016  # m: a rotor's reaction torque for each newton of thrust

# The sign of each rotor's torque: front left, rear left, rear right, front right.
ROLL_SIGNS = (1.0, 1.0, -1.0, -1.0)
PITCH_SIGNS = (-1.0, 1.0, 1.0, -1.0)
YAW_SIGNS = (-1.0, 1.0, -1.0, 1.0)

LINEAR_DRAG = 0.2  # 1/s
QUADRATIC_DRAG = 0.02  # 1/m

Thrusts = tuple[float, float, float, float]

_MOTOR_RESPONSE = -math.expm1(-PHYSICS_DT / MOTOR_LAG)


@compiled
def drift(position: Vector) -> Vector:
    """The position-dependent acceleration of the paper's Example 2, in m/s²."""
    x, y, z = position
    return (
        -0.1 * math.cos(0.08 * x),
        0.2 * math.sin(0.05 * y) * math.cos(0.1 * z),
        0.15 * math.cos(0.08 * x) * math.cos(0.06 * z),
    )


@compiled
def drag(velocity: Vector) -> Vector:
    """−(c₁ + c₂‖v‖) v in m/s², through still air."""
    return scale(velocity, -(LINEAR_DRAG + QUADRATIC_DRAG * norm(velocity)))


@compiled
def wrench(
    thrusts: np.ndarray,
    commands: Thrusts,
    wind: Vector,
    position: Vector,
    orientation: Quaternion,
    velocity: Vector,
) -> tuple[Vector, Vector]:
    """Move `thrusts` one physics step toward `commands`; return world force and torque."""
    total = roll = pitch = yaw = 0.0
    for rotor in range(4):
        command = min(max(commands[rotor], 0.0), MAX_ROTOR_THRUST)
        thrusts[rotor] += _MOTOR_RESPONSE * (command - thrusts[rotor])
        total += thrusts[rotor]
        roll += LEVER * ROLL_SIGNS[rotor] * thrusts[rotor]
        pitch += LEVER * PITCH_SIGNS[rotor] * thrusts[rotor]
        yaw += YAW_LEVER * YAW_SIGNS[rotor] * thrusts[rotor]
    air = add(add(wind, drift(position), 1.0), drag(velocity), 1.0)
    force = add(to_world(orientation, (0.0, 0.0, total)), air, MASS)
    return force, to_world(orientation, (roll, pitch, yaw))
