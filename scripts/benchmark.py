"""Time the filter, side by side with its peers. Needs `pip install -e ".[benchmark]"`."""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import platform
from pathlib import Path

from benchmarks import backup, calls, envs, large, plans, robots, sizes

from drcbf_gym.trusted.native.cache import host_cpu

PARTS = {
    "calls": ("One call, in µs: median (99th percentile)", calls.against_peers),
    "tight": ("One call with tight=True, in µs", calls.tight_against_peer),
    "scaling": ("Ten times the problem", calls.scaling),
    "plan": ("A step of the backup filter, against a predictive filter", plans.against_ipopt),
    "backup": ("The backup filter", backup.against_release),
    "arm": ("A seven-joint arm, from a cold cache", large.arm_from_cold),
    "remainder": ("The largest remainder on that arm, in rad/s²", large.remainders),
    "robot": ("A call for a velocity-commanded iiwa", robots.against_frax),
    "wrapper": ("A step of the car, in µs", envs.wrapper_cost),
    "training": ("Share of the time of SB3's default PPO", envs.training_share),
    "vector": ("1,024 wrapped envs", envs.vector_envs),
    "start": ("From a new process to its first wrapped step", envs.start_up),
    "sizes": ("Large models, from a cold cache", sizes.cold_starts),
    "memory": ("Filters that are built and dropped", sizes.dropped_filters),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--release", type=Path, help="a checkout to set beside the backup filter")
    options = parser.parse_args()
    parts, backup.RELEASE = options.only, options.release and options.release.resolve()
    cpu, features = host_cpu()
    width = 512 if "+avx512f" in features else 256 if "+avx2" in features else 128
    print(f"{cpu}, with vectors of {width} bits")
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for part in parts:
        title, measure = PARTS[part]
        print(f"\n## {title}\n", flush=True)
        measure()


if __name__ == "__main__":
    main()
