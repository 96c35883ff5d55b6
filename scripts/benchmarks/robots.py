"""A velocity-commanded iiwa, against frax's kinematics in cbfpy's filter.

Both keep the joint limits, a floor and three balls. frax has spheres that were placed by hand, and
a continuous-time constraint. Ours are fitted to the meshes, and are kept throughout each step.
"""

from pathlib import Path

import numpy as np
import pybullet_data

from benchmarks.calls import interleaved
from drcbf_gym import Status, design
from drcbf_gym.robots import Robot

DT, SPEED, RADIUS, GAIN = 0.02, 1.5, 0.1, 25.0
BALLS = np.array([[0.45, 0, 0.45], [-0.15, 0.4, 0.55], [-0.2, -0.35, 0.5]])
START = np.array([0, -0.3, 0, -1.6, 0, 1.4, 0.8])
FILE = Path(pybullet_data.getDataPath(), "kuka_iiwa/model.urdf")


def frax_filter(domain):
    """The filter, at cbfpy's default tolerance and with its fastest back end, and its size."""
    from benchmarks.peers import CBF, CBFConfig, jax, jnp  # with JAX's options set

    from frax.robots.kuka_iiwa import load_iiwa  # isort: skip

    robot = load_iiwa()

    def barriers(q):
        centres, radii = robot.link_collision_data(q)
        gaps = jnp.linalg.norm(centres[:, None] - BALLS, axis=-1) - radii[:, None] - RADIUS
        return jnp.concatenate(
            [q - domain.low, domain.high - q, centres[:, 2] - radii, gaps.ravel()]
        )

    class Config(CBFConfig):
        def f(self, z):
            return jnp.zeros(7)

        def g(self, z):
            return jnp.eye(7)

        def h_1(self, z):
            return barriers(z)

        def alpha(self, h):
            return GAIN * h

    config = Config(7, 7, np.full(7, -SPEED), np.full(7, SPEED), backend="elastiqp")
    solve = jax.jit(CBF.from_config(config).safety_filter)
    return lambda x, u: np.asarray(solve(x, u)), len(barriers(START))


def flown(safety, steps=20_000):
    """The states and proposals of a pilot who holds random speeds, by what the filter did."""
    random, x, cases = np.random.default_rng(0), START, {}
    for step in range(steps):
        if step % 50 == 0:
            u = random.uniform(-SPEED, SPEED, 7)
        action, status, _ = safety(x, u)
        cases.setdefault(status, []).append((x, u))
        x = x + DT * action
    return cases


def against_frax():
    arm = Robot.from_file(FILE, DT, "velocity", SPEED)
    constraints = arm.joint_limits() | arm.above(0)
    for centre in BALLS:
        constraints |= arm.clear_of(centre, RADIUS)
    theirs, count = frax_filter(arm.system.domain)
    print(f"frax has {count} constraints. Times are in µs: median (99th percentile).\n")
    print("| Our constraints | Actions | Ours | frax, cbfpy | frax ÷ ours |")
    print("| --- | --- | --- | --- | --- |")
    for kept in (constraints, constraints | arm.self_collision()):
        safety = design(arm.system, kept, DT)
        found = flown(safety)
        for status in (Status.UNCHANGED, Status.CORRECTED):
            cases = found[status][:: len(found[status]) // 400]
            times = interleaved({"ours": safety, "frax": theirs}, cases, rounds=8).values()
            cells = [f"{np.median(each):.1f} ({np.percentile(each, 99):.0f})" for each in times]
            ours, peer = map(np.median, times)
            print(f"| {len(kept)} | {status.lower()} | {' | '.join(cells)} | {peer / ours:.1f} |")
