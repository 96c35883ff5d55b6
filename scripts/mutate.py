"""Do the tests bite? Break the safety code in a copy, one way at a time, and expect a failure."""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

CHECKOUT = Path(__file__).resolve().parents[1]
FUZZER = "the fuzzer"  # in place of a test file: a run that stops at its first failure


class Fault(NamedTuple):
    file: str
    right: str
    wrong: str
    tests: str


FAULTS = {
    "a reach box from the estimate alone": Fault(
        "safety/qp.py", "self._pieces, self._start)", "self._pieces)", "fuzz/test_soundness.py"
    ),
    "a level at the estimate alone": Fault(
        "safety/sampled.py",
        "enclose([psi], start)",
        "enclose([psi], {each: Interval.of(each) for each in x})",
        "safety/test_noise_and_delay.py",
    ),
    "an estimate's error without Euler's": Fault(
        "safety/estimate.py", "error + h / 2 * speeds", "error", "safety/test_noise_and_delay.py"
    ),
    "an estimate that is trusted from the start": Fault(
        "safety/memory.py", "&= self._held & ", "&= ", "safety/test_noise_and_delay.py"
    ),
    "a margin's sign": Fault(
        "safety/chain.py",
        "drift - margin.value + value",
        "drift + margin.value + value",
        "safety/test_constraints.py",
    ),
    "no robust term in the sampled-data constraint": Fault(
        "safety/sampled.py",
        "chain.drift - over_box",
        "chain.drift",
        "safety/test_sampled_data.py",
    ),
    "a reach box for half the step": Fault(
        "safety/qp.py",
        ".reach(self.dt, pieces",
        ".reach(self.dt / 2, pieces",
        "safety/test_sampled_data.py",
    ),
    "a reach box without the disturbance": Fault(
        "safety/qp.py",
        "self.system.disturbances if reads_bound else None",
        "None",
        "safety/test_sampled_data.py",
    ),
    "an unchecked reach box": Fault(
        "kernel/reach.py", "if guesses:", "if False:", "safety/test_sampled_data.py"
    ),
    "the continuous gain for sampled data": Fault(
        "safety/sampled.py",
        "-math.expm1(-chain.last_gain * dt) / dt",
        "chain.last_gain",
        "safety/test_sampled_data.py",
    ),
    "no reserve for the float32 cast": Fault(
        "safety/sampled.py", "margin_now + reserve", "margin_now", "safety/test_sampled_data.py"
    ),
    "no second-order term": Fault(
        "safety/sampled.py", "start + half * change", "start", "safety/test_tight.py"
    ),
    "no disturbance in the second-order term": Fault(
        "safety/sampled.py",
        "calm + _dot(pushes[len(centre) :], disturbances)",
        "calm",
        "safety/test_tight.py",
    ),
    "no input in the second-order term": Fault(
        "safety/sampled.py", "g + half * slope", "g", "safety/test_tight.py"
    ),
    "no constraint on the first instant": Fault(
        "safety/sampled.py",
        "self._constraint(start, coefficients, _width(start), step, felt, False),",
        "self._constraint(start + half * change, ends, spread, step, felt, False),",
        "safety/test_tight.py",
    ),
    "a cell's constraints serve beyond it": Fault(
        "safety/proof/cells.py",
        "ends = self._low[cell] - centre, self._high[cell] - centre",
        "ends = 9 * self._limits.low, 9 * self._limits.high",
        "safety/test_tight.py",
    ),
    "a dropped generator leaves no box": Fault(
        "kernel/zonotope.py",
        "box[i] += scratch[_REST, i] +",
        "box[i] +=",
        "kernel/test_zonotope.py",
    ),
    "no outward rounding": Fault(
        "kernel/intervals.py",
        "Interval(nudge(low, -error), nudge(high, error))",
        "Interval(low, high)",
        "kernel/test_intervals.py",
    ),
    "the closed form goes unchecked": Fault(
        "kernel/closed_form.py",
        "*(constraint.is_met(u) for constraint in constraints),",
        "",
        "kernel/test_closed_form.py",
    ),
    "an infeasible QP counts as solved": Fault(
        "kernel/projection.py",
        "CORRECTED if is_met else INFEASIBLE",
        "CORRECTED",
        "safety/test_filter.py",
    ),
    "a sampled rDRCBF claims a guarantee": Fault(
        "safety/barriers.py",
        "return not (is_sampled and equations.is_disturbed)",
        "return True",
        "safety/test_filter.py",
    ),
    "the escape's check is skipped": Fault(
        "safety/backup/switching.py",
        "(outcome <= CORRECTED) & stays",
        "(outcome <= CORRECTED)",
        "safety/test_escape.py",
    ),
    "running out of time is a proof": Fault(
        "safety/proof/search.py",
        "self.is_finished = not self._waiting and self._abandoned == 0",
        "self.is_finished = True",
        "safety/test_certify.py",
    ),
    "the monitor looks one way only": Fault(
        "safety/monitor.py",
        "maximum(bounds.low - after, after - bounds.high)",
        "after - bounds.high",
        "wrappers/test_monitoring.py",
    ),
    "a reduction drops its initial value": Fault(
        "kernel/symbols.py",
        "array.ravel(), keepdims=keepdims, **start",
        "array.ravel(), keepdims=keepdims",
        FUZZER,
    ),
    "truth values add as numbers": Fault(
        "kernel/symbols.py", " and _numpy_caller() in _COUNTING:", ":", FUZZER
    ),
    "a jump goes unnoticed": Fault("safety/sampled.py", "has_box & is_smooth,", "has_box,", FUZZER),
    "a minimum keeps one constraint": Fault(
        "safety/smoothness.py",
        "found if len(found) > 1 else [level], parts",
        "[level], parts",
        FUZZER,
    ),
    "a corner goes unnoticed": Fault(
        "safety/smoothness.py", "singularities(smooth_parts or (), True)", "()", FUZZER
    ),
    "the wrapper applies the proposal": Fault(
        "wrappers/single.py",
        "env.step(applied.copy())",
        "env.step(proposed.copy())",
        "wrappers/test_car.py",
    ),
}

# Each term of the backup verifier's bound, dropped in turn: its file, its text, and what is left.
TERMS = {
    "the remainder of the slopes": (
        "tube",
        "work.results[i * lanes + k] / plant.slices",
        "0.0",
    ),
    "the size of a jump": (
        "model",
        "known | dict(zip(held, enclose(held, box | known), strict=True))",
        "known",
    ),
    "the variation of h": ("model", "]) * Interval.of(half)", "]) * _ZERO"),
    "the mean disturbance": (
        "tube",
        "fresh[i, j] *= plant.table[DISTURBANCE, j]",
        "fresh[i, j] = 0",
    ),
    "a switching disturbance": (
        "tube",
        "matrices[SWAY, i], v[_SHOVE], n",
        "matrices[SWAY, i], v[_SHOVE], 0",
    ),
    "the bow of a path": ("tube", "weigh(matrices[BOW, i], v[SPEED], n) + ", ""),
    "the noise within a step": (
        "tube",
        "v[SPEED], n) + weigh(matrices[GAIN, i], v[_PUSH], n)",
        "v[SPEED], n)",
    ),
    "the bow of a driven state": ("tube", "n - i - 1) == 0", "n - i - 1) >= 0"),
    "the cast": ("filter", "RESERVE / 2 *", "0 *"),
    "the rounding": ("tube", "ROUNDING = 2.0**-35", "ROUNDING = 2.0**-99"),
    "the carry": ("tube", "- issued[i, j]) *", ") *"),
    "the noise in the feedback": ("tube", "loop[i, k] * plant.table[SENSOR, k]", "0"),
    "the noise at the start": ("tube", "plant.table[START, i] if i < count else 0.0", "0.0"),
    "the noise in a command at rest": (
        "terminal",
        "v[_RADII, size + j] + heard",
        "v[_RADII, size + j]",
    ),
    "the pending inputs": ("tube", "loop[i, i + m] = 1.0", "loop[i, i + m] = 0.0"),
    "an uncertain parameter's remainder": ("model", "row + columns[self._outer :]", "row"),
    "the command's spread": (
        "tube",
        "<= command - spread and command + spread <=",
        "<= command <=",
    ),
    "the tube that enters the terminal set": (
        "terminal",
        "so_far + responses[k, i, units]",
        "so_far",
    ),
    "the rate that is left at rest": (
        "terminal",
        "v[_WEIGHTS, i] = v[tube.NOISE, i] + lapse",
        "v[_WEIGHTS, i] = lapse",
    ),
    "the bend between measured steps": ("terminal", "here[at] = bend", "here[at] = 0.0"),
    "later blocks' transient": ("terminal", " + weigh(matrices[_MOST, i], v[_FIRST], size)", ""),
    "later blocks' drift": ("terminal", "+= weigh(matrices[_ALL, i], v[_DRIFT], size)", "+= 0.0"),
}
FAULTS |= {
    f"the tube without {term}": Fault(
        f"safety/backup/{file}.py", right, wrong, "safety/test_tube.py"
    )
    for term, (file, right, wrong) in TERMS.items()
}


def failing_test(fault):
    """The first test that the fault makes fail, or None."""
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch)
        for folder in ("drcbf_gym", "tests", "scripts"):
            shutil.copytree(CHECKOUT / folder, copy / folder)
        shutil.copy(CHECKOUT / "pyproject.toml", copy)
        path = copy / "drcbf_gym" / fault.file
        if path.read_text().count(fault.right) != 1:
            sys.exit(f"{fault.right!r} is no longer in {fault.file} exactly once. Update FAULTS.")
        path.write_text(path.read_text().replace(fault.right, fault.wrong))
        command = ["-m", "pytest", "-xq", "--tb=line", f"tests/{fault.tests}"]
        if fault.tests == FUZZER:
            command = ["scripts/fuzz.py", "--stop-at-failure"]
        result = subprocess.run(
            [sys.executable, *command],
            cwd=copy,
            env=os.environ | {"PYTHONPATH": scratch},
            capture_output=True,
            text=True,
        )
    if result.returncode not in (0, 1):
        sys.exit(f"The tests could not run:\n{result.stdout}{result.stderr}")
    failure = re.search(r"^(?:FAILED )?(tests/\S+|\{'.*'failed'.*\})", result.stdout, re.MULTILINE)
    return failure and failure[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="words in the faults' names")
    words = parser.parse_args().only
    if not (chosen := [name for name in FAULTS if any(word in name for word in words)]):
        parser.error(f"No fault has such a name. They are: {', '.join(FAULTS)}.")
    survivors = 0
    for name in chosen:
        caught_by = failing_test(FAULTS[name])
        survivors += not caught_by
        print(f"{name}: {caught_by or 'NOT CAUGHT'}", flush=True)
    return int(survivors > 0)


if __name__ == "__main__":
    sys.exit(main())
