"""Set the adversary on every environment under every method, and print the table of the docs.

    python scripts/safety_table.py --out runs/safety            # about 10 minutes on one core
    python scripts/safety_table.py --out runs/faults --faults   # filters with planted faults

Each row is an evaluation with a folder and a report of its own. Run the command again to continue
after a stop. It exits with 1 if a shipped kDRCBF lets a violation through.
"""

import argparse
import json
import shutil
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym

from drcbf_gym import Bounds, SafetyFilter
from drcbf_gym.evaluation import evaluate
from drcbf_gym.wrappers import DRCBFWrapper

CAR, ARENA = "DRCBF/ACC-v0", "DRCBF/UAVArena-v0"
# Episodes under the kDRCBF, and under each other method. A car's step costs the least.
EPISODES = {
    "DRCBF/UAVPoint-v0": (1_000, 40),
    "DRCBF/UAV-v0": (400, 40),
    ARENA: (300, 40),
    CAR: (14_000, 200),
}
FAULT_EPISODES = 100
UNDERSTATEMENTS = (20, 10, 9, 8, 7)  # percent


def methods_of(env_id: str) -> list[str]:
    with gym.make(env_id) as env:
        return list(env.unwrapped.safety_task().filters)


def with_fault(
    env_id: str, understated: float = 0, sampled: bool = True, **env_args: Any
) -> gym.Env:
    """The shipped kDRCBF with no escape, and with any further fault that is asked for."""
    env = gym.make(env_id, **env_args)
    sound = env.unwrapped.safety_task().filter_for("kdrcbf")
    bound, share = sound.system.disturbances, 1 - understated / 100
    system = sound.system.replace(disturbances=Bounds(share * bound.low, share * bound.high))
    safety = SafetyFilter(system, sound.barriers, sound.dt if sampled else None)
    return DRCBFWrapper(env, safety_filter=safety)


def measured(out: Path, env: Any, episodes: int, **options: Any) -> dict[str, Any]:
    """One method's figures, from `out` if they are there already."""
    summary = None
    if (out / "summary.json").exists():
        summary = json.loads((out / "summary.json").read_text())
        if summary["kind"] != "evaluate" or summary["planned_episodes"] != episodes:
            sys.exit(f"{out} holds another run. Choose another --out.")
        if summary["partial"]:
            shutil.rmtree(out)
    if summary is None or summary["partial"]:
        summary = evaluate(env, episodes=episodes, out=out, progress=True, **options)
    (figures,) = summary["methods"].values()
    return figures


def shipped_rows(out: Path, share: float, jobs: int, sound: list[Any]) -> Iterator[list[str]]:
    """Also collects the kDRCBF's figures in `sound`."""
    yield [
        *("Environment", "Method", "Steps", "Violations", "Violating episodes"),
        *("Least margin (m)", "Steps not guaranteed"),
    ]
    for env_id, (many, few) in EPISODES.items():
        for method in [*methods_of(env_id), "none"]:
            name = env_id.removeprefix("DRCBF/")
            episodes = max(round(share * (many if method == "kdrcbf" else few)), 1)
            each = measured(out / f"{name}-{method}", env_id, episodes, methods=method, jobs=jobs)
            if method == "kdrcbf":
                sound.append(each)
            open_steps = each["steps_not_guaranteed"]
            yield [
                *(name, method, f"{each['steps']:,}", f"{each['violations']:,}", _episodes(each)),
                f"{each['least_margin']:.3f}",
                "all" if open_steps == each["steps"] else f"{open_steps:,}",
            ]


def fault_rows(out: Path, share: float, jobs: int) -> Iterator[list[str]]:
    faults = {
        "Arena, escape off": partial(with_fault, ARENA),
        "Car, continuous-time constraints held for a step": partial(with_fault, CAR, sampled=False),
        **{f"Car, bound understated by {n}%": partial(with_fault, CAR, n) for n in UNDERSTATEMENTS},
    }
    episodes = max(round(share * FAULT_EPISODES), 1)
    yield ["Fault", "Adversary: violating episodes", "Least margin (m)", "Random actions"]
    for i, (name, env) in enumerate(faults.items()):
        strong, weak = (
            measured(out / f"fault-{i}-{policy}", env, episodes, policy=policy, jobs=jobs)
            for policy in ("adversary", "random")
        )
        yield [name, _episodes(strong), f"{strong['least_margin']:.2g}", _episodes(weak)]


def _episodes(figures: dict[str, Any]) -> str:
    return f"{figures['violating_episodes']:,} of {figures['episodes']:,}"


def print_table(rows: Iterator[list[str]]) -> None:
    heading = next(rows)
    print("|", " | ".join(heading), "|\n|" + " --- |" * len(heading))
    for row in rows:
        print("|", " | ".join(row), "|", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("runs/safety"))
    parser.add_argument("--faults", action="store_true", help="attack planted faults instead")
    parser.add_argument("--share", type=float, default=1.0, help="of the usual episodes")
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    if options.faults:
        print_table(fault_rows(options.out, options.share, options.jobs))
        return 0
    sound: list[Any] = []
    print_table(shipped_rows(options.out, options.share, options.jobs, sound))
    steps, violations = (sum(each[name] for each in sound) for name in ("steps", "violations"))
    print(f"\nUnder the kDRCBF: {violations:,} violations in {steps:,} steps.")
    return int(violations > 0)


if __name__ == "__main__":
    sys.exit(main())
