"""Gymnasium's CartPole-v1 behind a filter, so that no policy can drop the pole or leave the rail.

This shows a model in discrete time, and an environment with discrete actions. The model is the
environment's own Euler update, so it is exact and needs no disturbance.
"""

import gymnasium as gym
import numpy as np

from drcbf_gym import Bounds, System, design
from drcbf_gym.wrappers import DRCBFWrapper

GRAVITY = 9.8  # m/s²
POLE_MASS = 0.1  # kg
TOTAL_MASS = 1.1  # kg, of the cart and the pole
HALF_LENGTH = 0.5  # m, from the hinge to the pole's centre
FORCE = 10  # N: action 0 pushes left with this, and action 1 pushes right
DT = 0.02  # s

# The environment ends an episode just beyond these.
MAX_POSITION = 2.4  # m
MAX_ANGLE = 0.209  # rad


def step(x, u):
    """The state after one step from the state x, under the force u."""
    _, speed, angle, angular_speed = x
    sine, cosine = np.sin(angle), np.cos(angle)
    pole_moment = POLE_MASS * HALF_LENGTH

    force_per_mass = (u[0] + pole_moment * angular_speed**2 * sine) / TOTAL_MASS
    effective_length = HALF_LENGTH * (4 / 3 - POLE_MASS * cosine**2 / TOTAL_MASS)
    angular_acceleration = (GRAVITY * sine - cosine * force_per_mass) / effective_length
    acceleration = force_per_mass - pole_moment * angular_acceleration * cosine / TOTAL_MASS
    return x + DT * np.array([speed, acceleration, angular_speed, angular_acceleration])


def state(env):
    """The model's state, as the wrapper reads it from the environment."""
    return env.unwrapped.state


model = System(
    states=("position", "speed", "angle", "angular_speed"),
    step=step,
    inputs=Bounds([-FORCE], [FORCE]),
    domain=Bounds([-MAX_POSITION, -3, -MAX_ANGLE, -3], [MAX_POSITION, 3, MAX_ANGLE, 3]),
)

# A state is safe where every constraint is 0 or more.
constraints = {
    "rail": lambda x: MAX_POSITION**2 - x[0] ** 2,
    "pole": lambda x: MAX_ANGLE**2 - x[2] ** 2,
}

# The filter must accept every state that a reset can give, and may choose only the two forces.
starts = Bounds([-0.05] * 4, [0.05] * 4)
safety = design(model, constraints, dt=DT, starts=starts, actions=[-FORCE, FORCE])
env = DRCBFWrapper(gym.make("CartPole-v1"), safety_filter=safety, state=state)


def main():
    """Always push right, which drops the pole within a second if nothing steps in."""
    print(safety)
    env.reset(seed=0)
    guaranteed = []
    for _ in range(500):
        _, _, _, _, info = env.step(1)
        guaranteed.append(info["guaranteed"])
    print("Every step was guaranteed:", all(guaranteed))
    print("The last state:", state(env).round(2))


if __name__ == "__main__":
    main()
