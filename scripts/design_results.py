"""The figures of docs/design.md: each example against the adversary, how much it allows, and PPO.

Each result is stored in `--out` as it comes, so a stopped run resumes.
"""

import argparse
import json
import os
import runpy
import sys
import time
from functools import cache
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")
ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT))

import casadi as ca  # noqa: E402
import numpy as np  # noqa: E402
from scipy import sparse  # noqa: E402
from scipy.linalg import expm  # noqa: E402
from scipy.optimize import linprog  # noqa: E402

from drcbf_gym import Bounds, certify  # noqa: E402
from drcbf_gym.evaluation import evaluate  # noqa: E402
from drcbf_gym.trusted.model.system import Equations  # noqa: E402
from drcbf_gym.trusted.native.jit import working_time  # noqa: E402
from drcbf_gym.wrappers import DRCBFWrapper  # noqa: E402
from scripts.testbed.simulated import Simulated  # noqa: E402

EXAMPLES = sorted(path.stem for path in (ROOT / "examples").glob("*.py"))
EXAMPLES.remove("aircraft")  # which orbit_results.py measures
# For the plants whose constraints are a box: its half-widths, and the input at rest.
BOXES = {
    "inverted_pendulum": ([0.95, 0.2, np.inf, np.inf], [0]),
    "cart_pole": ([2.4, np.inf, 0.209, np.inf], [0]),
    "planar_quadrotor": ([2, 2, 0.6, np.inf, np.inf, np.inf], [2.4525] * 2),
}
_INFEASIBLE = 2
STATES, SECONDS_TO_REST = 600, 5


@cache
def example(name):
    """Its filter, its wrapped env, a reader of the state, and the seconds that it took."""
    began = working_time()
    names = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    safety, size = names["safety"], len(names["model"].states)
    seconds, starts = working_time() - began, Bounds([-0.2] * size, [0.2] * size)
    env = names.get("env") or DRCBFWrapper(Simulated(safety, starts, 500))
    return safety, env, names.get("state", lambda env: env.unwrapped.state), seconds


def adversary(name, options):
    safety, env, _, seconds = example(name)
    counts = dict.fromkeys(("steps", "violations", "steps_not_guaranteed", "corrections"), 0)
    began, seed = time.monotonic(), 0
    while counts["steps"] < options.steps:
        (found,) = evaluate(env, episodes=40, seed=seed, max_steps=500)["methods"].values()
        counts, seed = {key: value + found[key] for key, value in counts.items()}, seed + 1
    each_step = round(1e3 * (time.monotonic() - began) / counts["steps"], 2)
    about = {"filter": str(safety), "design_s": round(seconds), "ms_a_step": each_step}
    return about | {"machine_checked": certify(safety).machine_checked} | counts


def can_come_to_rest(safety, halves, rest, states):
    """By a linear program for each state, on the undisturbed plant linearised at the origin."""
    equations, (n, m) = Equations(safety.system), (len(halves), len(rest))
    z, steps = ca.vertcat(equations.x, equations.u), round(SECONDS_TO_REST / safety.dt)
    ahead = ca.Function("slopes", [z], [ca.jacobian(equations.rate, z)])([0] * n + rest).full()
    if not safety.system.step:
        ahead = expm(np.vstack([ahead, np.zeros((m, n + m))]) * safety.dt)[:n]

    def at(rows, offset, matrix):
        return sparse.kron(sparse.eye(rows, steps + 1, offset), matrix)

    state, limits = np.eye(n, n + m), safety.system.inputs
    rows = [at(1, 0, state), at(steps, 0, ahead) - at(steps, 1, state), at(1, steps, ahead - state)]
    ranges = [(-h, h) for h in halves] + list(
        zip(limits.low - rest, limits.high - rest, strict=True)
    )
    problem = {"A_eq": sparse.vstack(rows), "bounds": ranges * (steps + 1)}
    cost, zeros = np.zeros((n + m) * (steps + 1)), np.zeros(n * (steps + 1))
    # A state that the solver cannot decide counts against the filter.
    problem |= {"method": "highs-ipm", "options": {"time_limit": 1}}
    found = [linprog(cost, b_eq=np.append(x, zeros), **problem).status for x in states]
    return np.not_equal(found, _INFEASIBLE)


def allowed(name, _):
    safety, env, state, _ = example(name)
    domain, (halves, rest) = safety.system.domain, BOXES[name]
    states = np.random.default_rng(1).uniform(domain.low, domain.high, (STATES, len(domain)))
    viable = states[can_come_to_rest(safety, halves, rest, states)]
    # A pilot who flies for a point beyond the first wall, with the backup's own feedback.
    gain, limits = safety.at_rest.plan.gains[-1, :, : len(domain)], safety.system.inputs
    env.reset(seed=0)
    farthest = 0.0
    for k in range(round(20 / safety.dt)):
        goal = np.eye(len(domain))[0] * halves[0] * min(k * safety.dt / 5, 1.3)
        share = (rest + gain @ (state(env) - goal) - limits.low) / (limits.high - limits.low)
        if hasattr(env.action_space, "n"):
            env.step(int(share[0] > 0.5))
        else:
            low, high = env.action_space.low, env.action_space.high
            env.step(low + share.clip(0, 1) * (high - low))
        farthest = max(farthest, state(env)[0])
    kept, gap = safety.contains(viable).mean(), (halves[0] - farthest) / (2 * halves[0])
    return {"viable": len(viable), "kept": round(kept, 3), "gap_to_wall": round(gap, 4)}


def learning(name, options):
    from stable_baselines3 import PPO
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.monitor import Monitor

    safety, shielded, state, _ = example(name)
    counts = {}
    for label in ("filtered", "unfiltered"):
        env, failures = shielded.env, []
        if label == "filtered":
            env = DRCBFWrapper(env, safety_filter=safety, state=state, penalty=0.5)

        def watch(names, _, failures=failures):
            info, is_over = names["infos"][0], names["dones"][0]
            has_fallen = is_over and not info["TimeLimit.truncated"]
            failures.append(has_fallen or not info.get("guaranteed", True))
            return True

        model = PPO("MlpPolicy", env, seed=0, device="cpu").learn(options.ppo_steps, watch)
        tests = {"behind_filter": shielded} if label == "filtered" else {}
        counts[label] = {"failures": int(np.sum(failures))} | {
            where: float(evaluate_policy(model, Monitor(each), 10)[0])
            for where, each in (tests | {"alone": shielded.env}).items()
        }
    return counts


PARTS = {
    "adversary": (adversary, EXAMPLES),
    "allowed": (allowed, list(BOXES)),
    "learning": (learning, ["inverted_pendulum", "cart_pole"]),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--examples", nargs="+", choices=EXAMPLES, default=EXAMPLES)
    parser.add_argument("--steps", type=int, default=100_000, help="against the adversary")
    parser.add_argument("--ppo-steps", type=int, default=50_000)
    parser.add_argument("--out", type=Path, default=Path("runs/design"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    for part in options.only:
        measure, names = PARTS[part]
        for name in (each for each in names if each in options.examples):
            if not (path := options.out / f"{part}-{name}.json").exists():
                path.write_text(json.dumps(measure(name, options)))
            print(part, name, path.read_text(), flush=True)


if __name__ == "__main__":
    main()
