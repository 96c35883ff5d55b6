"""The cost of a call to the filter: against the peers, and as the problem grows."""

import tracemalloc
from time import perf_counter_ns

import numpy as np

from benchmarks.problems import KINDS, Car, Drone
from drcbf_gym import SafetyFilter
from drcbf_gym.trusted.native.program import LANES, RUNS_TO_COMPILE

AGREEMENT = 1e-2  # cbfpy's default tolerance is 1e-3
# From (obstacles, batch) to ten times the barriers, the obstacles or the batch.
GROWTHS = [
    ((2, 1), (92, 1)),
    ((2, 1024), (92, 1024)),
    ((10, 1024), (100, 1024)),
    ((1, 1024), (1, 10240)),
]


def interleaved(contenders, cases, rounds):
    """Microseconds for each call. Contenders take turns, so that they share any noise."""
    times = {name: [] for name in contenders}
    for repeat in range(rounds + 1):
        for name, call in contenders.items():
            for case in cases:
                start = perf_counter_ns()
                call(*case)
                elapsed = perf_counter_ns() - start
                if repeat:  # the first round compiles
                    times[name].append(elapsed / 1e3)
    return {name: np.array(each) for name, each in times.items()}


def _settle(safety):
    """A large model is interpreted at first. Compile it, as a long run would."""
    for program in (safety.direct, safety.qp.quick):
        _ = program.lasting_address, program.for_batch(RUNS_TO_COMPILE * LANES)


def against_peers():
    from benchmarks.peers import cbfpy_filters, osqp_filter

    print("| Problem | Actions | Ours | cbfpy | numpy, OSQP | cbfpy ÷ ours | Disagreement |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    batches = []
    for problem in (Car(), Drone(1), Drone(10), Drone(100)):
        sampled, nominal = filters = problem.filters()
        one, many = cbfpy_filters(problem)

        _settle(sampled)

        def ours(x, u, sampled=sampled):
            return sampled(x, u).action

        contenders = {"ours": ours, "cbfpy": one, "osqp": osqp_filter(problem)}
        for kind, status in KINDS.items():
            x, u = problem.cases(filters, status, 1024)
            cases = list(zip(x[:256], u[:256], strict=True))
            answers = [[contenders[name](*case) for case in cases] for name in ("cbfpy", "osqp")]
            worst = np.abs(np.array(answers) - nominal(x, u).action[:256]).max()
            if not worst < AGREEMENT:
                raise SystemExit(f"The answers on the {problem.name} differ by {worst:.3g}.")
            times = interleaved(contenders, cases, rounds=12)
            print(f"| {problem.name} | {kind} | {_cells(times)} | {worst:.0e} |", flush=True)
            times = interleaved({"ours": ours, "cbfpy": many}, [(x, u)] * 4, rounds=12)
            per_state = {name: each / len(x) for name, each in times.items()}
            batches.append(f"| {problem.name} | {kind} | {_cells(per_state)} |")
    print("\nA state in a batch of 1,024:\n")
    print("| Problem | Actions | Ours | cbfpy | cbfpy ÷ ours |\n| --- | --- | --- | --- | --- |")
    print("\n".join(batches))


def tight_against_peer():
    from benchmarks.peers import cbfpy_filters

    print("| Problem | Actions | Plain | Tight | cbfpy | cbfpy ÷ tight |\n" + "| --- " * 6 + "|")
    for problem in (Car(), Drone(1)):
        plain, _ = filters = problem.filters()
        tight = SafetyFilter(plain.system, plain.barriers, plain.dt, tight=True)
        contenders = {
            "plain": lambda x, u, safety=plain: safety(x, u).action,
            "ours": lambda x, u, safety=tight: safety(x, u).action,
            "cbfpy": cbfpy_filters(problem)[0],
        }
        for kind, status in KINDS.items():
            cases = list(zip(*problem.cases(filters, status, 256), strict=True))
            print(f"| {problem.name} | {kind} | {_cells(interleaved(contenders, cases, 12))} |")


def scaling():
    print("| From | To | Time | Memory |\n| --- | --- | --- | --- |")
    for small, large in GROWTHS:
        calls, peaks, labels = {}, [], []
        for obstacles, batch in (small, large):
            problem = Drone(obstacles)
            filters = problem.filters()
            x, u = problem.cases(filters, KINDS["corrected"], max(batch, 128))
            _settle(filters[0])
            cases = list(zip(x, u, strict=True)) if batch == 1 else [(x, u)]
            labels.append(f"{obstacles + 8} barriers, batch of {batch:,}")
            calls[labels[-1]] = lambda f=filters[0], cases=cases: [f(*c).action for c in cases]
            peaks.append(_peak_memory(filters[0], *cases[0]))
        first, second = (np.median(each) for each in interleaved(calls, [()] * 3, 20).values())
        print(f"| {' | '.join(labels)} | {second / first:.1f}× | {peaks[1] / peaks[0]:.1f}× |")


def _peak_memory(call, *arguments):
    """Numba's arrays are traced too, since it allocates through Python."""
    call(*arguments)
    tracemalloc.start()
    call(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _cells(times):
    cells = [f"{np.median(each):.3g} ({np.percentile(each, 99):.3g})" for each in times.values()]
    return " | ".join([*cells, f"{np.median(times['cbfpy']) / np.median(times['ours']):.0f}×"])
