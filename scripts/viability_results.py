"""The figures of docs/design.md on needless corrections, against viability kernels on a grid."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))

import numpy as np

from drcbf_gym import Shield, Status
from scripts.testbed.plants import draw
from scripts.testbed.viability import PLANTS

STATES, EPISODES, STEPS = 2000, 20, 200


def needless_share(plant, safety, starts):
    """Of random proposals that the kernel allows, the share that the running filter changes."""
    random, shield, rows = np.random.default_rng(0), Shield(safety), []
    for x in starts[:EPISODES]:
        shield.reset(x)
        for k in range(STEPS):
            if k % 10 == 0:
                proposal = random.uniform(plant.inputs.low, plant.inputs.high)
            action, status, guaranteed = shield(x, proposal)
            assert guaranteed
            is_allowed = not plant.on_input or plant.on_input(x, proposal) >= 0
            rows.append([*plant.step(x, proposal), is_allowed, status != Status.UNCHANGED])
            x = np.array(plant.step(x, action))
    rows = np.array(rows)
    is_viable = (plant.kernel(rows[:, :2]) >= 0) & (plant.b(rows[:, :2].T) >= 0) & (rows[:, 2] > 0)
    return rows[is_viable, 3].mean()


def main():
    print("| Plant | Kernel, of the domain | Kept, of the kernel | Viable proposals corrected |")
    for name, plant in PLANTS.items():
        safety, states = plant.designed(), draw(plant.domain, STATES)
        is_viable, is_kept = plant.kernel(states) >= 0, safety.contains(states)
        needless = needless_share(plant, safety, states[is_kept])
        figures = f"{is_viable.mean():.0%} | {is_kept[is_viable].mean():.1%} | {needless:.1%}"
        print(f"| {name} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
