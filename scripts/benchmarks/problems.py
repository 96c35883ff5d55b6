"""The problems that are timed, written once for numpy and for JAX (`xp` is either)."""

from dataclasses import dataclass

import numpy as np

from drcbf_gym import HOCBF, KDRCBF, Bounds, SafetyFilter, Status, System

FIRST_GAIN, LAST_GAIN = 1.0, 4.0


class Problem:
    """Barriers of degree 1 (`fast`) come before those of degree 2 (`slow`), as in cbfpy."""

    def filters(self):
        """Ours with the sampled-data guarantee, and ours for the peers' undisturbed problem."""
        system = System(
            len(self.domain),
            lambda x: self.drift(x, np),
            lambda x: self.input_matrix,
            lambda x: self.disturbance_matrix,
            self.inputs,
            self.disturbances,
        )
        parts = [(b, (LAST_GAIN,)) for b in self.fast] + [
            (b, (FIRST_GAIN, LAST_GAIN)) for b in self.slow
        ]
        return (
            SafetyFilter(system, [KDRCBF(*part) for part in parts], dt=self.dt),
            SafetyFilter(system, [HOCBF(*part) for part in parts]),
        )

    def cases(self, filters, status, count):
        """States and proposals to which both filters answer with this status."""
        random, found = np.random.default_rng(0), []
        while sum(len(x) for x, _ in found) < count:
            x = random.uniform(self.domain.low, self.domain.high, (4096, len(self.domain)))
            u = random.uniform(self.inputs.low, self.inputs.high, (4096, len(self.inputs)))
            wanted = np.all([safety(x, u).status == status for safety in filters], axis=0)
            found.append((x[wanted], u[wanted]))
        return tuple(np.concatenate(part)[:count] for part in zip(*found, strict=True))


class Car(Problem):
    name, dt = "car", 0.1
    input_matrix, disturbance_matrix = np.array([[0.0], [1.0], [0.0]]), np.eye(3)
    inputs, disturbances = Bounds([-7.85], [2.94]), Bounds([-1, -0.5, -3.1], [1, 0.5, 3.1])
    domain = Bounds([10, 0, 0], [30, 40, 36])
    fast, slow = (), (lambda x: x[0] - 10,)

    def drift(self, x, xp):
        return xp.array([x[2] - x[1], -2e-4 * x[1] ** 2, 0])

    def stacked(self, x, xp):
        return xp.zeros(0), x[:1] - 10

    def rows(self, x):
        """By hand: A u + c ≥ 0."""
        closing = x[2] - x[1]
        level = closing + FIRST_GAIN * (x[0] - 10)
        offset = 2e-4 * x[1] ** 2 + FIRST_GAIN * closing + LAST_GAIN * level
        return np.array([[-1.0]]), np.array([offset])


@dataclass
class Drone(Problem):
    """The paper's UAV, with a floor, a ceiling, six speed limits and moving obstacles."""

    obstacles: int
    dt, radius, ceiling, top_speed = 0.02, 1.0, 5.0, 2.0
    inputs = Bounds([-3] * 3, [3] * 3)

    def __post_init__(self):
        count = self.obstacles
        self.name = "drone, nine barriers" if count == 1 else f"drone, {count} obstacles"
        self.input_matrix = np.eye(6 + 3 * count)[:, 3:6]
        self.disturbance_matrix = np.eye(6 + 3 * count)[:, 3:]
        bound = np.array([0.3] * 3 + [0.2] * 3 * count)
        self.disturbances = Bounds(-bound, bound)
        spread = 4 * count**0.5  # the same density of obstacles, however many
        self.domain = Bounds(
            [-2, -2, 0, -2, -2, -2] + [-spread, -spread, 0] * count,
            [2, 2, 5, 2, 2, 2] + [spread, spread, 5] * count,
        )
        self.fast = [
            lambda x, i=i, sign=sign: self.top_speed - sign * x[3 + i]
            for sign in (1, -1)
            for i in range(3)
        ]
        self.slow = [lambda x: x[2], lambda x: self.ceiling - x[2]] + [
            lambda x, i=i: np.sum((x[:3] - x[i : i + 3]) ** 2) - self.radius**2
            for i in range(6, 6 + 3 * count, 3)
        ]

    def drift(self, x, xp):
        push = [
            -0.1 * xp.cos(0.08 * x[0]),
            0.2 * xp.sin(0.05 * x[1]) * xp.cos(0.1 * x[2]),
            0.15 * xp.cos(0.08 * x[0]) * xp.cos(0.06 * x[2]),
        ]
        return xp.concatenate([x[3:6], xp.array(push), xp.zeros(3 * self.obstacles)])

    def stacked(self, x, xp):
        gaps = xp.sum((x[:3] - x[6:].reshape(-1, 3)) ** 2, axis=1) - self.radius**2
        speeds = xp.concatenate([self.top_speed - x[3:6], self.top_speed + x[3:6]])
        return speeds, xp.concatenate([x[2:3], self.ceiling - x[2:3], gaps])

    def rows(self, x):
        velocity, push, away = x[3:6], self.drift(x, np)[3:6], x[:3] - x[6:].reshape(-1, 3)
        speeds, gaps = self.stacked(x, np)
        gains = np.vstack([-np.eye(3), np.eye(3), [[0, 0, 1], [0, 0, -1]], 2 * away])
        slow = (FIRST_GAIN + LAST_GAIN) * (gains[6:] @ velocity) + FIRST_GAIN * LAST_GAIN * gaps
        slow[2:] += 2 * velocity @ velocity
        return gains, gains @ push + np.concatenate([LAST_GAIN * speeds, slow])


KINDS = {"corrected": Status.CORRECTED, "idle": Status.UNCHANGED}
