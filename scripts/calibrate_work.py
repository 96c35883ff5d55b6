"""Fits the prices of the work clock to this machine's processor time, and says how well they fit.

It runs `design` and `tune` on plants of many kinds, and samples both clocks as they go.
"""

import argparse
import json
import os
import runpy
import sys
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

os.environ |= {"OMP_NUM_THREADS": "1", "DRCBF_GYM_THREADS": "1"}
ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT))

import numpy as np  # noqa: E402
from scipy.optimize import nnls  # noqa: E402

import drcbf_gym  # noqa: E402
from drcbf_gym.trusted.native import jit, work  # noqa: E402
from scripts.testbed import imperfect  # noqa: E402

EXAMPLES = "mountain_car", "cart_pole", "unicycle", "planar_quadrotor", "reacher"
EXAMPLES += "robots/double_pendulum", "robots/pusher"


def tuned(case, **options):
    ranges, more = imperfect.CASES[case]
    system = imperfect.cart(**ranges)
    barrier = drcbf_gym.KDRCBF(imperfect.wall_of(system))
    drcbf_gym.tune(system, barrier, imperfect.DT, time_limit=8, **more, **options)


RUNS = {name: partial(runpy.run_path, str(ROOT / f"examples/{name}.py")) for name in EXAMPLES}
RUNS |= {"tune": partial(tuned, "all"), "tight tune": partial(tuned, "known", tight=True)}


@contextmanager
def sampling(rows):
    """Adds a row for each report of progress: the counts since the last, and then the seconds."""

    def sampled(search, *arguments, **options):
        last = None

        def progress(_):
            nonlocal last
            busy = processor_time()
            now = np.array([*work.counts().values(), busy], float)
            rows.extend([] if last is None else [(now - last).tolist()])
            last = now

        return search(*arguments, **options, progress=progress)

    originals = drcbf_gym.design, drcbf_gym.tune, jit.working_time

    def processor_time():  # so that `compiling` measures in it too
        return time.process_time() - jit._COMPILING.seconds

    drcbf_gym.design, drcbf_gym.tune = (partial(sampled, each) for each in originals[:2])
    jit.working_time = processor_time
    try:
        yield
    finally:
        drcbf_gym.design, drcbf_gym.tune, jit.working_time = originals


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/work"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    samples = {}
    for name, run in RUNS.items():
        if not (path := options.out / f"{name.replace('/', '-')}.json").exists():
            with sampling(rows := []):
                run()
            path.write_text(json.dumps(rows))
        samples[name] = np.array(json.loads(path.read_text()))
    weighted = np.vstack(
        [rows / np.sqrt(rows[:, -1].sum() * (rows[:, -1:] + 0.2)) for rows in samples.values()]
    )
    sizes = np.linalg.norm(weighted[:, :-1], axis=0) + 1e-300
    fitted = nnls(weighted[:, :-1] / sizes, weighted[:, -1])[0] / sizes * 1e9
    print({kind: float(f"{price:.2g}") for kind, price in zip(work.PRICES, fitted, strict=True)})
    for name, rows in samples.items():
        *counts, seconds = rows.sum(axis=0)
        own, best = (np.dot(counts, prices) / 1e9 for prices in ([*work.PRICES.values()], fitted))
        print(f"{name}: {seconds:.1f} s, counted as {own:.1f} s, or with those prices {best:.1f} s")


if __name__ == "__main__":
    main()
