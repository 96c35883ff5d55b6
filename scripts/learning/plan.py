"""What is trained: each row of the tables, and its arguments for `train`."""

from dataclasses import dataclass, field
from typing import Any

from drcbf_gym.agents.settings import new_settings
from scripts.lagrangian import Price

CAR, UAV, ARENA = "DRCBF/ACC-v0", "DRCBF/UAV-v0", "DRCBF/UAVArena-v0"
FILTERED, CRASH_PENALTY, LAGRANGIAN = "Filtered", "Crash penalty", "Lagrangian"


@dataclass(frozen=True)
class Agent:
    """With a `price` it trains unfiltered. All that `options` leaves out is the env's preset."""

    env_id: str
    name: str
    algo: str = "ppo"
    price: Price | None = None
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def folder(self) -> str:
        name = "-".join(self.name.lower().replace(",", "").split())
        return f"{self.env_id.partition('/')[2]}/{self.algo}-{name}"


def _ways(algo: str) -> list[Agent]:
    penalty = new_settings({"env_id": CAR, "algo": algo}).penalty
    ways: dict[str, dict[str, Any]] = {
        "Nothing": {"penalty": 0.0},
        FILTERED: {},
        "Applied action": {"replay": "applied"},
        "Layer": {"layer": True},
        "Layer and penalty": {"layer": True, "penalty": penalty},
    }
    if algo == "ppo":
        del ways["Applied action"]
    return [Agent(CAR, name, algo, options=options) for name, options in ways.items()]


def _horizon(gamma: float, gae_lambda: float) -> dict[str, Any]:
    """With no filter to look ahead for it, the car needs a longer horizon than its preset's."""
    return {"algo_args": {"gamma": gamma, "gae_lambda": gae_lambda}}


# The drones' own reward takes 10 for a crash, and ends the episode.
PARTS = {
    "car": [
        Agent(CAR, FILTERED),
        Agent(CAR, CRASH_PENALTY, price=Price(1.0), options=_horizon(0.97, 0.97)),
        Agent(
            CAR,
            LAGRANGIAN,
            price=Price(0.0, step_size=0.003, budget=1.0),
            options=_horizon(0.95, 1.0),
        ),
    ],
    "uav": [
        Agent(UAV, FILTERED),
        Agent(UAV, CRASH_PENALTY, price=Price(0.0)),
        Agent(UAV, LAGRANGIAN, price=Price(0.0, step_size=0.3, budget=0.03)),
    ],
    "arena": [Agent(ARENA, FILTERED)],
    "ways": [*_ways("ppo"), *_ways("td3"), *_ways("sac")],
}
