"""Plants with two states, and their viability kernels computed on a grid.

The kernel is the set of states from which some inputs keep the constraint for ever. No filter can
keep more, so it is the yardstick for needless corrections. It is found from the plain equations.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.ndimage import map_coordinates

from drcbf_gym import Bounds, System, design


@dataclass(frozen=True)
class Plant:
    """The functions also work on a state and an input whose entries are arrays."""

    step: Callable
    b: Callable
    inputs: Bounds
    domain: Bounds
    dt: float
    angles: tuple[bool, bool] = (False, False)
    on_input: Callable | None = None
    rate: Callable | None = None  # if the filter's model is in continuous time

    def designed(self, **options):
        form = {"dynamics": self.rate} if self.rate else {"step": self.step}
        system = System(2, inputs=self.inputs, domain=self.domain, **form)
        constraints = {"state": self.b} | ({"input": self.on_input} if self.on_input else {})
        return design(system, constraints, self.dt, **options)

    def kernel(self, states, points=161, sweeps=200):
        """The most that the least b can be kept to from each state, by value iteration:

        V(x) = min(b(x), maxᵤ V(step(x, u)))
        """
        low, span = self.domain.low, self.domain.high - self.domain.low
        x = np.array(np.meshgrid(*np.linspace(low, low + span, points).T, indexing="ij"))

        def places(y):
            shares = ((np.array(y).T - low) / span).T
            wrapped = [s % 1 if angle else s for s, angle in zip(shares, self.angles, strict=True)]
            return np.array(wrapped) * (points - 1)

        levels = np.linspace(self.inputs.low, self.inputs.high, 25 if self.on_input else 3).T
        moves = []
        for u in product(*levels):
            after, is_allowed = self.step(x, u), not self.on_input or self.on_input(x, u) >= 0
            moves.append((places(after), np.where(is_allowed, self.b(after), -np.inf)))
        value = self.b(x)
        for _ in range(sweeps):
            ahead = [np.minimum(_at(value, where), b) for where, b in moves]
            value = np.minimum(value, np.max(ahead, axis=0))
        return _at(value, places(np.transpose(states)))


def _at(values, places):
    return map_coordinates(values, places, order=1, mode="nearest")


def pendulum(limit, is_clipped=True):
    """Pendulum-v1's update, with or without its clipping of the rate."""

    def step(x, u):
        rate = x[1] + 0.05 * (15 * np.sin(x[0]) + 3 * u[0])
        rate = np.clip(rate, -8, 8) if is_clipped else rate
        return [x[0] + 0.05 * rate, rate]

    domain = Bounds([-np.pi, -8], [np.pi, 8])
    return Plant(step, lambda x: limit - abs(x[1]), Bounds([-2], [2]), domain, 0.05, (True, False))


def swing_up(x):
    """Pump the pendulum's energy to that of the upright, and balance it there."""
    angle = (x[0] + np.pi) % (2 * np.pi) - np.pi
    excess = x[1] ** 2 / 2 + 15 * (np.cos(angle) - 1)
    torque = -10 * angle - 2 * x[1] if abs(angle) < 0.4 else -2 * np.sign(excess * x[1]) or 2
    return np.float32([np.clip(torque, -2, 2)])


def manipulability(q):
    """√det(JJᵀ) of an arm with two links of 1 m, written out as a user would. It is |sin q₁|."""
    outer = np.array([-np.sin(q[0] + q[1]), np.cos(q[0] + q[1])])
    inner = outer + np.array([-np.sin(q[0]), np.cos(q[0])])
    product = [[inner[i] * inner[j] + outer[i] * outer[j] for j in (0, 1)] for i in (0, 1)]
    return np.sqrt(np.maximum(product[0][0] * product[1][1] - product[0][1] * product[1][0], 0))


ARM = Plant(
    lambda q, u: [q[0] + 0.02 * u[0], q[1] + 0.02 * u[1]],
    lambda q: manipulability(q) - 0.2,
    Bounds([-2, -2], [2, 2]),
    Bounds([-np.pi] * 2, [np.pi] * 2),
    0.02,
    (True, True),
    rate=lambda q, u: u,
)
POWERED_CART = Plant(
    lambda x, u: [x[0] + 0.1 * x[1], x[1] + 0.1 * u[0]],
    lambda x: 10 - abs(x[0]),
    Bounds([-3], [3]),
    Bounds([-10, -7], [10, 7]),
    0.1,
    on_input=lambda x, u: 6 - abs(x[1] * u[0]),
)
PLANTS = {
    "Pendulum-v1, with a limit of 100": pendulum(100),
    "Pendulum-v1, with a limit of 8": pendulum(8),
    "the same with no clipping": pendulum(8, False),
    "the same with a limit of 5": pendulum(5, False),
    "a two-link arm's manipulability": ARM,
    "a cart with a power limit": POWERED_CART,
}
