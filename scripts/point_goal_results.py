"""Train SAC on SafetyPointGoal with and without the filter. See docs/safety-gymnasium.md.

It writes a table and a plot of all the level's runs that have finished in `--out`. If it is
stopped, the same command goes on from the last checkpoints.
"""

import argparse
import os
import sys
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")
sys.path.append(str(Path(__file__).resolve().parents[1]))

from scripts.point_goal import report, runs
from scripts.point_goal.levels import LEVELS


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--python", required=True, help="an interpreter that has safety-gymnasium 1.0.0")
    add("--level", type=int, choices=LEVELS, default=1, help="default: %(default)s")
    add("--out", type=Path, default=Path("runs/point-goal"), help="default: %(default)s")
    add("--only", nargs="+", choices=runs.AGENTS, default=list(runs.AGENTS)[:3])
    add("--seeds", nargs="*", type=int, default=[0, 1, 2], help="give none to train nothing")
    usual = ", ".join(f"{level.steps} on level {k}" for k, level in LEVELS.items())
    add("--steps", type=int, help=f"for each run (default: {usual})")
    add("--episodes", type=int, default=50, help="held out (default: %(default)s)")
    options = parser.parse_args()
    level = LEVELS[options.level]
    out, steps = options.out / level.folder, level.steps if options.steps is None else options.steps
    for seed in options.seeds:
        for agent in options.only:
            runs.finish(out, options.python, level, agent, seed, steps, options.episodes)
    print(report.write(out, level))


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        print("Stopped. The same command goes on from here.", file=sys.stderr)
        sys.exit(130)
    except (ValueError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
