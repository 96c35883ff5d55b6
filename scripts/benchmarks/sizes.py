"""What large models wait for, from a cold cache, and what a dropped filter leaves in memory.

Each case runs in a new process: `python -m benchmarks.sizes CASE` prints its seconds.
"""

import gc
import os
import resource
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np

from drcbf_gym import KDRCBF, Bounds, SafetyFilter, System


def dense(states, inputs=2):
    """Stable and linear, with every entry of A and B in use."""
    random = np.random.default_rng(0)
    a = random.normal(size=(states, states)) / states - np.eye(states)
    b, c = random.normal(size=(states, inputs)), random.normal(size=states) / states
    system = System(
        states, lambda x: a @ x, lambda x: b, inputs=Bounds([-1] * inputs, [1] * inputs)
    )
    return SafetyFilter(system, KDRCBF(lambda x: 1 - c @ x, 2), dt=0.02), np.zeros(states)


def many_inputs(count=24):
    system = System(count, dynamics=lambda x, u: u - x, inputs=Bounds([-1] * count, [1] * count))
    return SafetyFilter(system, KDRCBF(lambda x: 1 - x @ x, 2), dt=0.02), np.full(count, 0.2)


def long_chain(degree=6):
    system = System(
        degree,
        dynamics=lambda x, u: [*x[1:], u[0] - np.sin(x[0])],
        disturbance_matrix=lambda x: np.eye(degree),
        inputs=Bounds([-50], [50]),
        disturbances=Bounds([-0.01] * degree, [0.01] * degree),
    )
    barrier = KDRCBF(lambda x: 1 - x[0] ** 2, range(1, degree + 1))
    return SafetyFilter(system, barrier, dt=0.02), np.eye(degree)[0] / 2


def unproved_escape():
    """The arena's filter, at a state in which it flies its manoeuvre."""
    import gymnasium as gym

    from drcbf_gym import Escape

    own = gym.make("DRCBF/UAVArena-v0").unwrapped.safety_task().filter_for()
    escape = Escape(own.escape.action, own.escape.clearance, own.escape.assumptions)
    obstacles = [1.9, 0, 1.2, -5, 5, 1.2, 5, 5, 1.2, 5, -5, 1.2]
    x = np.array([0, 0, 1.2, 0.5, 0, 0, *obstacles])
    return SafetyFilter(own.system, own.barriers, own.dt, escape=escape), x


CASES = {
    "dense, 10 states": partial(dense, 10),
    "dense, 30 states": partial(dense, 30),
    "dense, 100 states": partial(dense, 100),
    "24 inputs": many_inputs,
    "relative degree 6": long_chain,
    "an escape with no proof": unproved_escape,
}


def first_calls(case):
    times = [perf_counter()]
    safety, x = CASES[case]()
    u = safety.system.inputs.high
    for arguments in ((x, u), (np.tile(x, (1024, 1)), np.tile(u, (1024, 1))), (x, u)):
        safety(*arguments)
        times.append(perf_counter())
    first, batch, later = np.diff(times)
    print(f"{first:.1f} s | {batch:.1f} s | {later * 1e3:.2g} ms")


def cold_starts():
    print("| Model | Build and first call | First batch | A later call |\n" + "| --- " * 4 + "|")
    for case in CASES:
        print(f"| {case} | {_cold('-m', 'benchmarks.sizes', case)[0].strip()} |", flush=True)
    seconds = _cold("-m", "drcbf_gym.cli", "certify", "DRCBF/ACC-v0")[1]
    print(f"\nThe first `drcbf-gym certify DRCBF/ACC-v0` takes {seconds:.1f} s of processor time.")


def _cold(*arguments):
    """What the command prints, and its processor time."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
    with tempfile.TemporaryDirectory() as cache:
        printed = subprocess.check_output(
            [sys.executable, *arguments],
            cwd=Path(__file__).parents[1],
            env=os.environ | {"DRCBF_GYM_CACHE": cache},
            stderr=subprocess.DEVNULL,
            text=True,
        )
    return printed, resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - before


def dropped_filters(count=200):
    """Each has its own gain, and so its own code. It reads the resident size from Linux's /proc."""

    def resident_after(gains):
        for gain in gains:
            cart = System(2, dynamics=lambda x, u: [x[1], u[0]], inputs=Bounds([-2], [2]))
            SafetyFilter(cart, KDRCBF(lambda x: x[0], (gain, 5)), dt=0.1)([1, -1], [-2])
        gc.collect()
        return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()

    before, after = map(resident_after, np.random.default_rng().uniform(1, 2, (2, count)))
    print(f"Each leaves {(after - before) / count / 1e6:.3f} MB.")


if __name__ == "__main__":
    first_calls(sys.argv[1])
