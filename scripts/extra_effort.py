"""How much input the sampled-data constraints ask for beyond what the exact step needs.

A proposal drives at the barrier with all that it has. The exact step is the least correction, along
the line to the filter's action, after which a fine simulation keeps ψ(t) ≥ ψ(x)(1 − λt): the bound
that both constraints prove. What the filter moves beyond that is extra effort.
"""

import sys
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).resolve().parents[1]))

from drcbf_gym import KDRCBF, Bounds, SafetyFilter, Status, System
from scripts.testbed.plants import Plant, draw

DT, SUBSTEPS, STATES = 0.1, 20, 20_000


def _plant(drift, input_matrix, limits, b, gains, starts, attack):
    inputs = Bounds(-np.array(limits), limits)
    model = {"states": len(starts), "drift": drift, "input_matrix": input_matrix, "inputs": inputs}
    return Plant(model, b, gains, starts, attack, seconds=0)


def _full(x):
    return np.full((len(x), 1), 2.0)


PLANTS = {
    "double integrator": _plant(
        lambda x: [x[1], 0],
        lambda x: [[0], [1]],
        [2],
        lambda x: 1 - x[0],
        (2.0, 5.0),
        Bounds([-1, -1], [1, 1]),
        _full,
    ),
    "pendulum": _plant(
        lambda x: [x[1], 15 * np.sin(x[0])],
        lambda x: [[0], [3]],
        [2],
        lambda x: 0.25 - x[0],
        (2.0, 5.0),
        Bounds([-0.25, -0.5], [0.25, 0.5]),
        _full,
    ),
    "unicycle beside a disc": _plant(
        lambda x: [x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), 0, 0],
        lambda x: [[0, 0], [0, 0], [0, 1], [1, 0]],
        [1, 1],
        lambda x: x[0] ** 2 + x[1] ** 2 - 1,
        (1.0, 2.0),
        Bounds([-2.5, -2.5, -np.pi, 0], [2.5, 2.5, np.pi, 1]),
        lambda x: np.c_[np.ones(len(x)), np.sign(np.sin(np.arctan2(-x[:, 1], -x[:, 0]) - x[:, 2]))],
    ),
}


def keeps_the_bound(plant, safety, x, u):
    start, holds = safety.levels(x)[0][:, -1], np.ones(len(x), dtype=bool)
    decay = -np.expm1(-plant.gains[-1] * DT)
    # The first instant counts too, since the bound's slope may bind there.
    times = np.array([0, 1e-4, *np.arange(1, SUBSTEPS + 1) / SUBSTEPS])
    for share, step in zip(times[1:], np.diff(times), strict=True):
        x = plant.advance(x, u, None, step * DT)
        holds &= safety.levels(x)[0][:, -1] >= start * (1 - decay * share)
    return holds


def extra_effort(plant, tight, states=STATES):
    """At each state where the filter steps in, as a share of the limit. And the share that fail."""
    system = System(**plant.model)
    safety = SafetyFilter(system, KDRCBF(plant.b, plant.gains), DT, tight=tight)
    x = draw(plant.starts, states)
    x = x[safety.contains(x)]
    proposal = plant.attack(x)
    action, status, _ = safety(x, proposal)
    moved = status == Status.CORRECTED
    x, proposal, action = x[moved], proposal[moved], action[moved]
    assert keeps_the_bound(plant, safety, x, action).all()
    low, high = np.zeros((len(x), 1)), np.ones((len(x), 1))
    for _ in range(20):
        middle = (low + high) / 2
        holds = keeps_the_bound(plant, safety, x, proposal + middle * (action - proposal))[:, None]
        low, high = np.where(holds, low, middle), np.where(holds, middle, high)
    extra = np.abs((1 - high) * (action - proposal)) / system.inputs.high
    return extra.max(axis=1), float((status == Status.INFEASIBLE).mean())


def main():
    print("| Plant | Constraint | Median | 95th percentile | Infeasible |\n" + "| --- " * 5 + "|")
    for name, plant in PLANTS.items():
        for tight in (False, True):
            extra, failed = extra_effort(plant, tight)
            figures = [*np.percentile(extra, [50, 95]), failed]
            cells = [name, "tight" if tight else "plain", *(f"{each:.1%}" for each in figures)]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
