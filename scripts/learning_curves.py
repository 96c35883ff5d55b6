"""Train filtered and unfiltered agents on several seeds, and compare them on held-out episodes.

It writes tables.md and two figures, which docs/learning.md explains. If it is stopped, the same
command goes on from the last checkpoints.
"""

import argparse
import json
import os
import signal
import sys
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")
sys.path.append(str(Path(__file__).resolve().parents[1]))

from scripts.learning import figures, jobs, tables
from scripts.learning.plan import PARTS


def count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("it must be 1 or more")
    return int(text)


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--out", type=Path, default=Path("runs/learning"), help="default: %(default)s")
    add("--only", nargs="+", choices=PARTS, default=list(PARTS), help="the parts to run")
    add("--seeds", type=count, default=5, help="train seeds 0 to N − 1 (default: 5)", metavar="N")
    add("--steps", type=count, help="for each run (default: its preset's)", metavar="N")
    add("--episodes", type=count, default=50, help="held out (default: 50)", metavar="N")
    add("--workers", type=count, default=2, help="processes (default: 2)", metavar="N")
    add("--ray", help="a Ray cluster to train on instead", metavar="ADDRESS")
    add("--report", action="store_true", help="train nothing: report the runs that have finished")
    return parser.parse_args()


def claim(out: Path, sizes: dict) -> None:
    """Results of different sizes must not end up in one table."""
    path = out / "experiment.json"
    if path.is_file() and (before := json.loads(path.read_text())) != sizes:
        raise ValueError(f"{out} holds results for {before}. Ask for those, or give another --out.")
    out.mkdir(parents=True, exist_ok=True)
    jobs.write_json(path, sizes)


def main() -> None:
    options = parse()
    out, seeds = options.out, range(options.seeds)
    claim(out, {"steps": options.steps, "episodes": options.episodes})
    agents = {agent.folder: agent for part in options.only for agent in PARTS[part]}
    paths = {(name, s): jobs.result_path(out, agents[name], s) for s in seeds for name in agents}
    workers = {"ray": options.ray} if options.ray else {"jobs": options.workers}
    for name, agent in agents.items():
        if not (options.report or all(paths[name, seed].is_file() for seed in seeds)):
            print(name, file=sys.stderr, flush=True)
            jobs.run_agent(out, agent, seeds, options.steps, options.episodes, **workers)

    results: dict[str, list[dict]] = {}
    for (name, _), path in paths.items():
        if path.is_file():
            results.setdefault(name, []).append(json.loads(path.read_text()))
    parts = {
        part: found
        for part in options.only
        if (
            found := [
                (each, results[each.folder]) for each in PARTS[part] if each.folder in results
            ]
        )
    }
    if not parts:
        raise ValueError(f"No run in {out} has finished. Leave out --report.")
    ways = parts.pop("ways", [])
    tasks = {rows[0][0].env_id: rows for rows in parts.values()}
    nominal = {env_id: jobs.nominal_scores(out, env_id, options.episodes) for env_id in tasks}
    report = tables.report(tasks, nominal, ways)
    (out / "tables.md").write_text(report, encoding="utf-8")
    if tasks:
        figures.curves(tasks, nominal, out / "learning-curves.png")
    if ways:
        figures.ways(ways, out / "learning-ways.png")
    print(report)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        main()
    except KeyboardInterrupt:
        print("Stopped. The same command goes on from here.", file=sys.stderr)
        sys.exit(130)
    except (ValueError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
