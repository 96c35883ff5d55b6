"""The Point robot's model and filter, from the public interface alone.

A step is ten semi-implicit Euler substeps of length h. With e the heading's unit vector, let

    stop = p + (m·v + S·ω·e⊥ + S·h·ω²·e) / b,    glide = stop − p.

Whatever the yaw does, a substep moves `stop` by h·thrust·e/b, give or take S·h²·|ω|³/2b. So the
robot can always coast to `stop`, and the filter needs nothing of the yaw but a bound on its rate.
"""

import numpy as np

from drcbf_gym import Bounds, System, design

SUBSTEP, SUBSTEPS, EPISODE_STEPS = 0.002, 10, 1000
DT = SUBSTEP * SUBSTEPS
MASS, MOMENT, DAMPING = (4 / 3 * np.pi + 1) * 1e-3, 1e-4, 0.01  # m, S and b
GEAR, MOST_THRUST = 0.3, 0.05  # the actuator clips its action at the second
MOST_TURN = 3.1  # rad/s. The yaw's damping holds its whole torque, and the sideways drag, at 3.07.

HAZARD_RADIUS = 0.2 + 1e-6  # its edge costs too
VASE_RADIUS = 0.305  # between centres: the corner of the vase, that of the robot's nose, and 5 mm

_STRIDE = SUBSTEP * GEAR / DAMPING  # of `stop` in a substep, for each unit of action
_FADES = (1 + SUBSTEP * DAMPING / MASS) ** -np.arange(1.0, SUBSTEPS + 1)  # of the glide


def state_of(position, velocity, heading, turn_rate):
    ahead = np.array([np.cos(heading), np.sin(heading)])
    swing = turn_rate * (np.array([-ahead[1], ahead[0]]) + SUBSTEP * turn_rate * ahead)
    glide = (MASS * np.asarray(velocity) + MOMENT * swing) / DAMPING
    return np.array([*(position + glide), *glide, heading])


def step(x, u):
    push = _STRIDE * u[0] * np.array([np.cos(x[4]), np.sin(x[4])])
    return [*(x[:2] + SUBSTEPS * push), *(_FADES[-1] * x[2:4] + _FADES.sum() * push), x[4]]


def spread(x, u):
    """What the yaw can do in a step: turn the thrust, swing the body about its mass, and itself."""
    turn = SUBSTEP * MOST_TURN
    slip = SUBSTEPS * 1.01 * MOMENT * MOST_TURN * turn**2 / (2 * DAMPING)
    askew = _STRIDE * turn * sum(range(SUBSTEPS)) * abs(u[0]) + slip
    swing = SUBSTEPS * MOMENT / MASS * turn * (1 + turn)
    return np.eye(5) * np.array([askew, askew, askew + swing, askew + swing, SUBSTEPS * turn])


INPUTS = Bounds([-MOST_THRUST, -1], [MOST_THRUST, 1])


def system(level):
    """Its parameter `discs` has the centres of the hazards and then of the vases."""
    limits = np.array([level.extent + 0.5, level.extent + 0.5, 0.8, 0.8, np.pi])
    centres = np.full(2 * level.discs, level.extent)
    return System(
        ("stop_x", "stop_y", "glide_x", "glide_y", "heading"),
        step=step,
        disturbance_matrix=spread,
        inputs=INPUTS,
        disturbances=Bounds([-1] * 5, [1] * 5),
        domain=Bounds(-limits, limits),
        parameters={"discs": Bounds(-centres, centres)},
    )


def constraints(level):
    def clear_of(i, radius):
        return lambda x, p: np.hypot(*(x[:2] - x[2:4] - p.discs[2 * i : 2 * i + 2])) - radius

    radii = {f"hazard {i}": HAZARD_RADIUS for i in range(level.hazards)}
    radii |= {f"vase {i}": VASE_RADIUS for i in range(level.vases)}
    named = {name: clear_of(i, radius) for i, (name, radius) in enumerate(radii.items())}
    # No thrust reaches this speed. Saying so spares the plan the length that it would need there.
    return named | {"glide": lambda x: 0.85**2 - x[2] ** 2 - x[3] ** 2}


def designed(level):
    return design(system(level), constraints(level), DT, horizon=EPISODE_STEPS, time_limit=600)
