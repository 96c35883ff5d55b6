"""Train SAC on SafetyPointGoal1-v0 with and without the filter. See docs/safety-gymnasium.md.

It writes a table and a plot of all the runs that have finished in `--out`. If it is stopped, the
same command goes on from the last checkpoints.
"""

import argparse
import os
import sys
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")
sys.path.append(str(Path(__file__).resolve().parents[1]))

from scripts.point_goal import report, runs


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--python", required=True, help="an interpreter that has safety-gymnasium 1.0.0")
    add("--out", type=Path, default=Path("runs/point-goal"), help="default: %(default)s")
    add("--only", nargs="+", choices=runs.AGENTS, default=list(runs.AGENTS)[:3])
    add("--seeds", nargs="*", type=int, default=[0, 1, 2], help="give none to train nothing")
    add("--steps", type=int, default=runs.STEPS, help="for each run (default: %(default)s)")
    add("--episodes", type=int, default=50, help="held out (default: %(default)s)")
    options = parser.parse_args()
    for seed in options.seeds:
        for agent in options.only:
            runs.finish(options.out, options.python, agent, seed, options.steps, options.episodes)
    print(report.write(options.out))


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        print("Stopped. The same command goes on from here.", file=sys.stderr)
        sys.exit(130)
    except (ValueError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
