"""The figures of docs/moving.md: the walkers, the arm and the swap, with and without the filter.

Each result is stored in `--out` as it comes, so a stopped run resumes.
"""

import argparse
import os
import sys
import time
from functools import partial
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")
sys.path.append(str(Path(__file__).resolve().parents[1]))

from scripts.testbed.encounters import cross_hall, example, swap_places, total, work_beside_hand
from scripts.testbed.measurements import stored_in

CHUNK = 10  # episodes
TWIN_EPISODES = 20
# For each example: each case's name, the function that plays an episode, and how many are played.
CASES = {
    "walkers": [
        ("pursuers", partial(cross_hall, pursuers=True), 260),
        ("ignored", partial(cross_hall, pursuers=False), 200),
    ],
    "arm": [
        ("darting", work_beside_hand, 20),
        ("reckless", partial(work_beside_hand, is_reckless=True), 80),
        *((f"{d}m", partial(work_beside_hand, distance=d), 10) for d in (1.0, 0.5, 0.25)),
    ],
    "swap": [
        ("keep_right", partial(swap_places, pilot="keep_right"), 30),
        ("straight", partial(swap_places, pilot="straight"), 10),
        # Robots that ram each other have jammed within ten seconds.
        ("reckless", partial(swap_places, pilot="reckless", steps=80), 80),
    ],
}


def measure(name, play, seeds, is_filtered):
    example(name)
    began = time.process_time()
    found = total([play(seed, is_filtered=is_filtered) for seed in seeds])
    return found | {"cpu_seconds": time.process_time() - began}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/moving"))
    parser.add_argument("--only", nargs="*", choices=CASES, default=CASES)
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)

    for name in options.only:
        for case, play, episodes in CASES[name]:
            for side, count in ("filtered", episodes), ("plain", min(episodes, TWIN_EPISODES)):
                chunks = [
                    stored_in(
                        options.out,
                        f"{name}-{case}-{side}-{first}",
                        measure,
                        *(name, play, range(first, first + CHUNK), side == "filtered"),
                    )
                    for first in range(0, count, CHUNK)
                ]
                shown = {key: round(value, 4) for key, value in total(chunks).items()}
                print(f"{name}, {case}, {side}:", shown, flush=True)


if __name__ == "__main__":
    main()
