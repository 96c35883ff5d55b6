"""A wheeled robot that crosses a hall among six walkers, and never touches one while it moves.

A walker can get anywhere, so there is no refuge. The robot promises to have stopped by then.
"""

import gymnasium as gym
import numpy as np

from drcbf_gym import Bounds, Moving, System, design, unless_at_rest
from drcbf_gym.wrappers import DRCBFWrapper

DT = 0.1  # s
HALL = 5.0  # m, from the middle to each wall
MAX_SPEED = 1.5  # m/s
MAX_INPUT = np.array([2.0, 2.0])  # the acceleration in m/s², and the turn rate in rad/s
AT_REST = 0.05  # m/s
WALKERS, WALKER_SPEED = 6, 0.5  # m/s
TOUCHING = 0.6  # m, between the centres of the robot and a walker


def dynamics(x, u):
    _, _, heading, speed = x
    acceleration, turn_rate = u
    return [speed * np.cos(heading), speed * np.sin(heading), turn_rate, acceleration]


class Hall(gym.Env):
    """It stands for your own environment. It looks for contact ten times in each step.

    Walkers go straight, ignore the robot, and turn at the walls. Pursuers run at the robot as fast
    as the declaration allows, and back off for a while after touching it, so that it moves again.
    """

    action_space = gym.spaces.Box(-1, 1, (2,))
    observation_space = gym.spaces.Box(-np.inf, np.inf, (6 + 2 * WALKERS,), np.float64)
    dt, substeps, max_steps = DT, 10, 400

    def __init__(self, pursuers=False):
        self.pursuers = pursuers

    def observe(self):
        return np.concatenate([self.robot, self.goal, self.walkers.ravel()])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        random = self.np_random
        self.robot = np.array([-4.5, random.uniform(-3, 3), 0, 0])
        self.goal = np.array([4.5, random.uniform(-3, 3)])
        self.walkers = random.uniform([-3, -HALL], [4, HALL], (WALKERS, 2))
        headings = random.uniform(-np.pi, np.pi, WALKERS)
        self.velocities = WALKER_SPEED * np.column_stack([np.cos(headings), np.sin(headings)])
        self.steps, self.backs_off_until = 0, np.zeros(WALKERS)
        return self.observe(), {}

    def step(self, action):
        u, h = MAX_INPUT * np.clip(action, -1, 1), self.dt / self.substeps
        if self.pursuers:
            self.pursue()
        is_at_wall = np.abs(self.walkers + self.dt * self.velocities) > HALL
        self.velocities[is_at_wall] *= -1

        before, speeds_in_contact = self.distance_to_goal(), []
        for _ in range(self.substeps):
            midpoint = self.robot + h / 2 * np.array(dynamics(self.robot, u))
            self.robot = self.robot + h * np.array(dynamics(midpoint, u))
            self.walkers = self.walkers + h * self.velocities
            if self.distances().min() < TOUCHING:
                speeds_in_contact.append(abs(self.robot[3]))

        self.steps += 1
        reward, has_arrived = before - self.distance_to_goal(), self.distance_to_goal() < 0.4
        fastest = max(speeds_in_contact, default=0.0)
        info = {"cost": float(fastest > AT_REST), "is_success": has_arrived}
        info |= {"contact": bool(speeds_in_contact), "contact_speed": fastest}
        return self.observe(), reward, has_arrived, self.steps >= self.max_steps, info

    def pursue(self):
        has_touched = self.distances() < TOUCHING
        self.backs_off_until[has_touched] = self.steps + self.np_random.integers(10, 80)
        toward = WALKER_SPEED * np.sign(self.robot[:2] - self.walkers)
        self.velocities = np.where((self.steps < self.backs_off_until)[:, None], -toward, toward)

    def distances(self):
        return np.linalg.norm(self.walkers - self.robot[:2], axis=1)

    def distance_to_goal(self):
        return float(np.linalg.norm(self.goal - self.robot[:2]))


def clear_of(index):
    def gap(x, p):
        return np.linalg.norm(x[:2] - p.walkers.reshape(WALKERS, 2)[index]) - TOUCHING

    return unless_at_rest(gap, speed=lambda x: x[3], below=AT_REST)


largest_state = np.array([HALL, HALL, np.pi, MAX_SPEED])
walls = np.full(2 * WALKERS, HALL)  # for x and y of each walker in turn
model = System(
    states=("x", "y", "heading", "speed"),
    dynamics=dynamics,
    inputs=Bounds(-MAX_INPUT, MAX_INPUT),
    domain=Bounds(-largest_state, largest_state),
    parameters={"walkers": Moving(Bounds(-walls, walls), speed=WALKER_SPEED)},
)
constraints = {f"walker {index}": clear_of(index) for index in range(WALKERS)}
constraints["speed"] = lambda x: MAX_SPEED - abs(x[3])
constraints["end walls"] = lambda x: HALL - abs(x[0])
constraints["side walls"] = lambda x: HALL - abs(x[1])
safety = design(model, constraints, dt=DT)


def filtered(hall):
    return DRCBFWrapper(
        hall,
        safety_filter=safety,
        state=lambda env: env.unwrapped.robot,
        parameters=lambda env: {"walkers": env.unwrapped.walkers.ravel()},
    )


def drive_to(target, robot):
    """Full speed toward a point, with no regard for anyone."""
    offset = target - robot[:2]
    turn = (np.arctan2(offset[1], offset[0]) - robot[2] + np.pi) % (2 * np.pi) - np.pi
    return np.clip(1.5 * np.array([1.4 - robot[3], turn]), -1, 1).astype(np.float32)


def main():
    """Cross the hall five times with the filter, and five times without it."""
    print(safety)
    for name, env in (("With the filter", filtered(Hall())), ("Without it", Hall())):
        hall, goals, costs = env.unwrapped, 0, 0
        for seed in range(5):
            env.reset(seed=seed)
            terminated = truncated = False
            while not (terminated or truncated):
                _, _, terminated, truncated, info = env.step(drive_to(hall.goal, hall.robot))
                costs += info["cost"]
            goals += info["is_success"]
        print(f"{name}: {goals} of 5 goals, and {costs:.0f} steps with a contact in motion")


if __name__ == "__main__":
    main()
