"""The baseline with no filter: an agent that pays a price for each unit of cost.

Train on the id `PRICED`, with `env_args={"task": ...}` and the callback `Lagrangian`.
"""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

PRICED = f"{__name__}:Priced-v0"


@dataclass(frozen=True)
class Price:
    """The Lagrange multiplier of a budget for cost, and the rule for its dual ascent:

        price ← max(0, price + step_size × (mean cost in `per_steps` steps − budget))

    With no step size, it is a fixed penalty.
    """

    start: float
    step_size: float = 0.0
    budget: float = 0.0
    per_steps: int = 1000


class Priced(gym.Wrapper):
    price = 0.0

    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        info["task_reward"] = reward
        return observation, reward - self.price * info["cost"], terminated, truncated, info

    def set_price(self, price: float) -> None:
        self.price = price


class Lagrangian(BaseCallback):
    """Moves the price after each rollout or, off-policy, after each round of episodes.

    A replay buffer is repriced at each move. The price is kept on the model and the costs on the
    buffer, so that each checkpoint has its own.
    """

    def __init__(self, price: Price) -> None:
        super().__init__()
        self._rule = price

    def _on_training_start(self) -> None:
        self._buffer = getattr(self.model, "replay_buffer", None)
        if self._buffer is not None and not hasattr(self._buffer, "costs"):
            self._buffer.costs = np.zeros_like(self._buffer.rewards)
        self._charge(getattr(self.model, "price", self._rule.start))

    def _on_step(self) -> bool:
        costs = [info["cost"] for info in self.locals["infos"]]
        self._costs += costs
        if self._buffer is not None:
            self._buffer.costs[self._buffer.pos] = costs  # the row that this step is about to fill
        return True

    def _on_rollout_end(self) -> None:
        if self._buffer is not None and not self.locals["dones"].all():
            return
        excess = self._rule.per_steps * sum(self._costs) / len(self._costs) - self._rule.budget
        price = max(0.0, self.model.price + self._rule.step_size * excess)
        if self._buffer is not None:
            self._buffer.rewards -= (price - self.model.price) * self._buffer.costs
        self._charge(price)

    def _charge(self, price: float) -> None:
        self.model.price, self._costs = price, []
        self.training_env.env_method("set_price", price)


def _priced(task: str, **arguments) -> Priced:
    return Priced(gym.make(task, **arguments))


gym.register("Priced-v0", _priced, disable_env_checker=True)
