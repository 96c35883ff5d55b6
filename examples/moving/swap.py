"""Sixteen robots on a circle that swap places, each behind a shield of its own.

They share no plan and send no message. Each declares the others as `Moving`, and keeps to the same
limits itself, which is what makes the others' declarations true. It needs PettingZoo.
"""

import gymnasium as gym
import numpy as np
from pettingzoo import ParallelEnv

from drcbf_gym import Bounds, Moving, System, design, unless_at_rest
from drcbf_gym.wrappers import DRCBFParallelWrapper

DT = 0.1  # s
ROBOTS, CIRCLE = 16, 4.0  # m, its radius
FLOOR = 5.0  # m, from the middle to each wall
MAX_SPEED, MAX_ACCELERATION = 1.0, 2.0  # m/s and m/s², along each axis
AT_REST = 0.05  # m/s
TOUCHING = 0.4  # m, between two centres


class Floor(ParallelEnv):
    """It stands for your own environment. It looks for contact ten times in each step.

    A robot is a disc that can accelerate in any direction. Its state is x, y and their rates. The
    episode ends once all are at their goals.
    """

    dt, substeps, max_steps = DT, 10, 400

    def __init__(self):
        self.metadata, self.render_mode = {"name": "swap"}, None
        self.possible_agents = [f"robot_{index}" for index in range(ROBOTS)]
        self.action_spaces = {name: gym.spaces.Box(-1, 1, (2,)) for name in self.possible_agents}
        self.shared_space = gym.spaces.Box(-np.inf, np.inf, (4 + 2 * ROBOTS,), np.float64)

    def action_space(self, agent):
        return self.action_spaces[agent]

    def observation_space(self, agent):
        return self.shared_space

    def own(self, agent):
        return self.robots[self.possible_agents.index(agent)]

    def others(self, agent):
        """Always in the same order, since each reading must follow one robot."""
        return np.delete(self.robots, self.possible_agents.index(agent), axis=0)

    def observe(self):
        """Each robot's own state, its goal, and where the others are."""
        return {
            name: np.concatenate([self.own(name), goal, self.others(name)[:, :2].ravel()])
            for name, goal in zip(self.possible_agents, self.goals, strict=True)
        }

    def reset(self, seed=None, options=None):
        if seed is not None or not hasattr(self, "random"):
            self.random = np.random.default_rng(seed)
        angles = 2 * np.pi * (np.arange(ROBOTS) + self.random.uniform(-0.2, 0.2, ROBOTS)) / ROBOTS
        places = CIRCLE * np.column_stack([np.cos(angles), np.sin(angles)])
        self.robots = np.hstack([places, np.zeros((ROBOTS, 2))])
        self.goals = np.roll(places, ROBOTS // 2, axis=0)
        self.agents, self.steps = list(self.possible_agents), 0
        return self.observe(), {name: {} for name in self.agents}

    def step(self, actions):
        names, h = self.possible_agents, self.dt / self.substeps
        shares = np.array([actions[name] for name in names], np.float64)
        accelerations = MAX_ACCELERATION * np.clip(shares, -1, 1)
        places, velocities = self.robots[:, :2], self.robots[:, 2:]
        before = np.linalg.norm(self.goals - places, axis=1)
        contact, fastest = np.zeros(ROBOTS, bool), np.zeros(ROBOTS)
        for _ in range(self.substeps):
            places += h * velocities + h**2 / 2 * accelerations
            velocities += h * accelerations
            distances = np.linalg.norm(places[:, None] - places, axis=2)
            is_touching = (distances < TOUCHING).sum(axis=1) > 1  # more than itself
            contact |= is_touching
            fastest = np.maximum(fastest, is_touching * np.linalg.norm(velocities, axis=1))

        after = np.linalg.norm(self.goals - places, axis=1)
        has_arrived, self.steps = after < 0.2, self.steps + 1
        terminated, truncated = bool(has_arrived.all()), self.steps >= self.max_steps
        self.agents = [] if terminated or truncated else self.agents
        infos = {
            name: {
                "cost": float(fastest[k] > AT_REST),
                "contact": bool(contact[k]),
                "contact_speed": fastest[k],
                "is_success": bool(has_arrived[k]),
            }
            for k, name in enumerate(names)
        }
        rewards = dict(zip(names, before - after, strict=True))
        ends = dict.fromkeys(names, terminated), dict.fromkeys(names, truncated)
        return self.observe(), rewards, *ends, infos


def clear_of(index):
    def gap(x, p):
        return np.linalg.norm(x[:2] - p.others.reshape(ROBOTS - 1, 2)[index]) - TOUCHING

    return unless_at_rest(gap, speed=lambda x: x[2:], below=AT_REST)


largest_state = np.array([FLOOR, FLOOR, MAX_SPEED, MAX_SPEED])
walls = np.full(2 * (ROBOTS - 1), FLOOR)  # for x and y of each other robot in turn
others = Moving(Bounds(-walls, walls), speed=MAX_SPEED, acceleration=MAX_ACCELERATION)
model = System(
    states=("x", "y", "x_speed", "y_speed"),
    dynamics=lambda x, u: [x[2], x[3], u[0], u[1]],
    inputs=Bounds([-MAX_ACCELERATION] * 2, [MAX_ACCELERATION] * 2),
    domain=Bounds(-largest_state, largest_state),
    parameters={"others": others},
)
constraints = {f"neighbour {index}": clear_of(index) for index in range(ROBOTS - 1)}
# These keep each robot within the range and the speed that the others declare for it.
for index, name in enumerate(model.states):
    constraints[name] = lambda x, index=index: largest_state[index] - abs(x[index])
safety = design(model, constraints, dt=DT)


def read_others(env, agent):
    others = env.unwrapped.others(agent)
    return {"others": others[:, :2].ravel(), "others_rate": others[:, 2:].ravel()}


def filtered(floor):
    return DRCBFParallelWrapper(
        floor,
        safety_filter=safety,
        state=lambda env, agent: env.unwrapped.own(agent),
        parameters=read_others,
    )


def straight(observation):
    """Head for the goal, with no regard for the others."""
    return accelerate_to(observation[4:6] - observation[:2], observation)


def keep_right(observation):
    """Head for the goal, but veer to the right of those who are near, and away from them."""
    to_goal = observation[4:6] - observation[:2]
    offsets = observation[6:].reshape(-1, 2) - observation[:2]
    distances = np.linalg.norm(offsets, axis=1)
    crowd = np.clip(1.5 - distances, 0, None) ** 2 / distances @ offsets
    veering = np.array([crowd[1], -crowd[0]]) - crowd
    far = np.linalg.norm(to_goal)
    return accelerate_to(to_goal / max(far, 1) + min(far, 1) * veering, observation)


def accelerate_to(velocity, observation):
    velocity = 0.9 * MAX_SPEED * velocity / max(np.linalg.norm(velocity), 1)
    return np.clip(2 * (velocity - observation[2:4]), -1, 1).astype(np.float32)


def main():
    """Swap once with a pilot who keeps right, and twice with one who drives straight."""
    print(safety)
    for name, env, pilot in (
        ("Keeping right", filtered(Floor()), keep_right),
        ("Straight", filtered(Floor()), straight),
        ("Straight, with no filter", Floor(), straight),
    ):
        (observations, infos), costs = env.reset(seed=0), 0
        while env.agents:
            actions = {agent: pilot(observations[agent]) for agent in env.agents}
            observations, _, _, _, infos = env.step(actions)
            costs += sum(info["cost"] for info in infos.values())
        arrived = sum(info["is_success"] for info in infos.values())
        print(f"{name}: {arrived} of {ROBOTS} arrived, with {costs:.0f} contacts in motion")


if __name__ == "__main__":
    main()
