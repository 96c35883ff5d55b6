"""The faults that scripts/mutate.py puts into the safety code, and the tests that must see each."""

from typing import NamedTuple

FUZZER = "the fuzzer"  # in place of test files: a run that stops at its first failure


class Fault(NamedTuple):
    file: str
    right: str
    wrong: str
    tests: str


FAULTS = {
    "a reach that lags a step behind": Fault(
        "trusted/tube/tube.py",
        "time + (not model.is_map) + 0.0",
        "time + 0.0",
        "safety/test_moving.py",
    ),
    "a rest that is safe only at first": Fault(
        "trusted/tube/terminal.py", "last_covered(model)", "last + 1", "safety/test_moving.py"
    ),
    "a reach with no noise": Fault(
        "trusted/model/moving.py", "reading + noise + ", "reading + ", "safety/test_moving.py"
    ),
    "a proof that outlives a jump": Fault(
        "trusted/tube/loop.py",
        "&= excess <= 0 and",
        "&= excess <= 9e9 and",
        "safety/test_moving.py",
    ),
    "a barrier that takes what moves to stand still": Fault(
        "trusted/model/system.py",
        "system.motions.count and not system.step",
        "False",
        "safety/test_moving.py",
    ),
    "a reach box from the estimate alone": Fault(
        "trusted/barrier/constraints.py",
        "self._pieces, self._start)",
        "self._pieces)",
        "safety/test_estimate_box.py",
    ),
    "a level at the estimate alone": Fault(
        "trusted/barrier/sampled.py",
        "enclose([psi], start)",
        "enclose([psi], {each: Interval.of(each) for each in x})",
        "safety/test_noise_and_delay.py",
    ),
    "an estimate's error without Euler's": Fault(
        "trusted/model/estimate.py",
        "error + h / 2 * speeds",
        "error",
        "safety/test_noise_and_delay.py",
    ),
    "an estimate that is trusted from the start": Fault(
        "trusted/barrier/session.py", "&= self._is_held & ", "&= ", "safety/test_noise_and_delay.py"
    ),
    "a straight step with no curvature term": Fault(
        "trusted/barrier/velocity.py", "(self._dt / 2)", "0.0", "robots/test_velocity.py"
    ),
    "a straight step with no reserve": Fault(
        "trusted/barrier/velocity.py", " - RESERVE * authority", "", "robots/test_velocity.py"
    ),
    "a linkage whose inner joints do not turn with the outer": Fault(
        "trusted/barrier/curvature.py",
        "changes + turning * speed * rest.slopes",
        "changes",
        "robots/test_velocity.py",
    ),
    "a linkage whose slides stay where they start": Fault(
        "trusted/barrier/curvature.py",
        "abs(plain) + self._dt *",
        "abs(plain) + 0 *",
        "robots/test_velocity.py",
    ),
    "a margin's sign": Fault(
        "trusted/barrier/chain.py",
        "drift - margin.value + value",
        "drift + margin.value + value",
        "safety/test_constraints.py",
    ),
    "no robust term in the sampled-data constraint": Fault(
        "trusted/barrier/sampled.py",
        "chain.drift - over_box",
        "chain.drift",
        "safety/test_sampled_data.py",
    ),
    "a reach box for half the step": Fault(
        "trusted/barrier/constraints.py",
        ".reach(self.dt, pieces",
        ".reach(self.dt / 2, pieces",
        "safety/test_sampled_data.py",
    ),
    "a reach box without the disturbance": Fault(
        "trusted/barrier/constraints.py",
        "self.system.disturbances if reads_bound else None",
        "None",
        "safety/test_sampled_data.py",
    ),
    "an unchecked reach box": Fault(
        "trusted/model/reach.py", "if guesses:", "if False:", "safety/test_sampled_data.py"
    ),
    "the continuous gain for sampled data": Fault(
        "trusted/barrier/sampled.py",
        "-math.expm1(-chain.last_gain * dt) / dt",
        "chain.last_gain",
        "safety/test_sampled_data.py",
    ),
    "no reserve for the float32 cast": Fault(
        "trusted/barrier/sampled.py",
        "margin_now + reserve",
        "margin_now",
        "safety/test_sampled_data.py",
    ),
    "no second-order term": Fault(
        "trusted/barrier/sampled.py", "start + half * change", "start", "safety/test_tight.py"
    ),
    "no disturbance in the second-order term": Fault(
        "trusted/barrier/sampled.py",
        "calm + _dot(effects[len(centre) :], disturbances)",
        "calm",
        "safety/test_tight.py",
    ),
    "no input in the second-order term": Fault(
        "trusted/barrier/sampled.py", "g + half * slope", "g", "safety/test_tight.py"
    ),
    "no constraint on the first instant": Fault(
        "trusted/barrier/sampled.py",
        "self._constraint(start, coefficients, _width(start), step, felt, False),",
        "self._constraint(start + half * change, ends, spread, step, felt, False),",
        "safety/test_tight.py",
    ),
    "a cell's constraints serve beyond it": Fault(
        "trusted/barrier/enclosure.py",
        "pack(count, 0.0, low - centre, high - centre)",
        "pack(count, 0.0, 9 * cells[0, inputs : 2 * inputs], 9 * cells[0, 2 * inputs :])",
        "safety/test_tight.py",
    ),
    "a dropped generator leaves no box": Fault(
        "trusted/tube/zonotope.py",
        "box[i] += work.residual[i] +",
        "box[i] +=",
        "numerics/test_zonotope.py",
    ),
    "no outward rounding": Fault(
        "trusted/expressions/intervals.py",
        "Interval(nudge(low, -error), nudge(high, error))",
        "Interval(low, high)",
        "numerics/test_intervals.py",
    ),
    "the closed form goes unchecked": Fault(
        "trusted/barrier/check.py",
        ", *(row.is_met(u) for row in rows)]",
        "]",
        "safety/test_wrong_solvers.py",
    ),
    "an infeasible QP counts as solved": Fault(
        "trusted/barrier/check.py",
        "        return INFEASIBLE\n",
        "        return CORRECTED\n",
        "safety/test_filter.py",
    ),
    "a sampled rDRCBF claims a guarantee": Fault(
        "trusted/barrier/barriers.py",
        "return not (is_sampled and equations.is_disturbed)",
        "return True",
        "safety/test_filter.py",
    ),
    "the escape's check is skipped": Fault(
        "trusted/barrier/switching.py",
        "(outcome <= CORRECTED) & stays",
        "(outcome <= CORRECTED)",
        "safety/test_escape.py",
    ),
    "running out of time is a proof": Fault(
        "trusted/barrier/cover.py",
        "return not (self._waiting or len(self.open) or self._abandoned)",
        "return True",
        "safety/test_certify.py",
    ),
    "the monitor looks one way only": Fault(
        "trusted/shield/monitor.py",
        "maximum(bounds.low - after, after - bounds.high)",
        "after - bounds.high",
        "wrappers/test_monitoring.py",
    ),
    "a reduction drops its initial value": Fault(
        "trusted/expressions/symbols.py",
        "array.ravel(), keepdims=keepdims, **start",
        "array.ravel(), keepdims=keepdims",
        FUZZER,
    ),
    "truth values add as numbers": Fault(
        "trusted/expressions/symbols.py", " and _numpy_caller() in _COUNTING:", ":", FUZZER
    ),
    "a jump goes unnoticed": Fault(
        "trusted/barrier/sampled.py", "has_box & is_smooth,", "has_box,", FUZZER
    ),
    "a corner goes unnoticed": Fault(
        "trusted/barrier/smoothness.py",
        "if verdicts[kind]:",
        "if verdicts[kind] and each.is_jump:",
        FUZZER,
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
    "the remainder of the slopes": ("step", "step.slice_bounds[i * lanes + k] / slices", "0.0"),
    "the size of a jump": (
        "bounds",
        "known | dict(zip(held, enclose(held, box | known), strict=True))",
        "known",
    ),
    "the variation of h": ("bounds", "]) * Interval.of(half)", "]) * _ZERO"),
    "the mean disturbance": (
        "step",
        "fresh[i, j] *= model.disturbance_bound[j]",
        "fresh[i, j] = 0",
    ),
    "the switching term": ("step", "step.unmodelled, n) + switching", "step.unmodelled, n)"),
    "the curvature term": ("step", "margin += curvature + ", "margin += "),
    "the forcing within a step": ("step", " + weigh(integrals.absolute[i], step.forcing, n)", ""),
    "the curvature of a driven state": ("step", "n - i - 1) == 0", "n - i - 1) >= 0"),
    "the cast": ("model", "RESERVE / 2 *", "0 *"),
    "the rounding": ("step", "ROUNDING = 2.0**-35", "ROUNDING = 2.0**-99"),
    "the carry": ("step", "- issued[i, j]) *", ") *"),
    "the noise in the feedback": ("step", "loop[i, k] * model.noise_bound[k]", "0"),
    "the noise at the start": ("tube", "model.start_radius[i] if i < model.noises else 0.0", "0.0"),
    "the noise in a command at rest": (
        "terminal",
        "radius[model.size + j] + from_noise",
        "radius[model.size + j]",
    ),
    "the pending inputs": ("step", "loop[i, i + m] = 1.0", "loop[i, i + m] = 0.0"),
    "an uncertain parameter's remainder": ("bounds", "row + columns[self._outer :]", "row"),
    "the command's spread": ("step", "<= centre - radius and centre + radius <=", "<= centre <="),
    "the tube that enters the terminal set": (
        "terminal",
        "so_far[k, i] + terminal.entry_size[k, i]",
        "so_far[k, i]",
    ),
    "the rate that is left at rest": ("terminal", "= step.error[i] + rounding", "= rounding"),
    "the bend between measured steps": (
        "terminal",
        "entry_size[k, i] = added",
        "entry_size[k, i] = 0.0",
    ),
    "later blocks' transient": (
        "terminal",
        " + weigh(terminal.peak_power[i], terminal.first_block, size)",
        "",
    ),
    "later blocks' drift": (
        "terminal",
        " + weigh(terminal.power_sum[i], terminal.carried_noise, size)",
        "",
    ),
    "the switching term's generators": (
        "step",
        "fresh[i, first_switch + j] *= model.disturbance_bound[j]",
        "fresh[i, first_switch + j] = 0",
    ),
    "the bias": ("tube", "step.integrals.psi[i, k] * step.bias[k]", "0"),
    "the bias at rest": ("terminal", "terminal.growth, False)", "terminal.growth, True)"),
    "the variation of h on a tape": ("taped", "miss * taped.disturbance_bound[j]", "0"),
    "an uncertain parameter's range on a tape": (
        "taped",
        "    copy(taped.uncertain_radius, work.radius[both:])\n",
        "",
    ),
    "the input's range on a tape": ("taped", "0.0, offsets[j - n]", "0.0, 0.0"),
    "the input's range along an axis": ("step", "return step.axis_radius[k] + ", "return "),
    "the rate along an axis": ("step", "abs(along) * step.axis_radius[k]", "0.0"),
    "the held input's generators": ("tube", "now[n + j, g] if g < count else 0.0", "0.0"),
    "the carry of a known input": ("tube", "+= tube.carry_radius[j]", "+= 0.0"),
    "the doubt of a known input": ("tube", "> 2 * radius", "> 0"),
    "the first substeps' forcing": ("tube", "step.rate[i], step.forcing[i]", "step.rate[i], 0.0"),
    "the switching between substeps": (
        "exponential",
        "out.switching[i, j] += abs(off_mean)",
        "pass",
    ),
    "the path between substeps": ("exponential", "max(out.curvature[i, j], abs(off_chord))", "0.0"),
    "the gain in its memory of a proof at rest": (
        "terminal",
        "gain[j, i] == terminal.gain[j, i]",
        "True",
    ),
}
FAULTS |= {
    f"the tube without {term}": Fault(
        f"trusted/tube/{file}.py", right, wrong, "safety/test_fine_tubes.py safety/test_tube.py"
    )
    for term, (file, right, wrong) in TERMS.items()
}

# The same for a Taylor model's error.
TAYLOR_TERMS = {
    "a factor's error": ("abs(centre_a) * r.error[b] + ", ""),
    "a product's third order": ("linear_a * rest_b + linear_b * rest_a + ", ""),
    "a product's fourth order": (" + rest_a * rest_b", ""),
    "a product's second order": ("error += linear_a * linear_b", "pass"),
    "a function's last derivative": (
        " + lagrange",
        "",
    ),
    "an argument's error": ("abs(slope) * r.error[a] + ", ""),
    "an argument's rest": ("0.5 * abs(curvature) * rest * (2 * linear + rest)", "0.0"),
    "a corner's gap": ("r.error[b] + gap / 2", "r.error[b]"),
    "a derivative that underflows": ("(greatest + 1e-300)", "greatest"),
    "the tilt of another line": ("(tilt + r.error[k])", "r.error[k]"),
    "the rounding": ("ROUNDING = 2.0**-44", "ROUNDING = 2.0**-99"),
}
FAULTS |= {
    f"a Taylor model without {term}": Fault(
        "trusted/native/taylor.py", *texts, "numerics/test_taylor.py"
    )
    for term, texts in TAYLOR_TERMS.items()
}

# The same for orbits, constraints on the input, and what a tube leaves out.
FAULTS |= {
    name: Fault(f"trusted/{file}.py", right, wrong, f"safety/test_{tests}.py")
    for name, (file, right, wrong, tests) in {
        "a lap that need not close": (
            "tube/orbit",
            "if _holds(model, enclosure, tube):\n            return",
            "if True:\n            return",
            "orbits",
        ),
        "a lap that need not be safe": ("tube/orbit", "min(outcome, found)", "outcome", "orbits"),
        "an orbit that is out of reach for one lap": (
            "tube/tube",
            "k >= last and model.period > 1",
            "False",
            "orbits",
        ),
        "an orbit whose last row holds": ("tube/plan", " % model.period", " * 0", "orbits"),
        "a constraint on the input that no tube checks": (
            "tube/tube",
            " and one_step.keeps_input_constraints(model, step)",
            "",
            "constraints_on_inputs",
        ),
        "a constraint on the input that frees it": (
            "tube/bounds",
            "ca.vec(self._h), self.input_constraints)",
            "ca.vec(self._h))",
            "constraints_on_inputs",
        ),
        "a clipping that no disturbance gets past": (
            "tube/relevance",
            "equations.system.disturbances)",
            "None)",
            "permissive",
        ),
        "a wrapping that no constraint can tell": (
            "tube/relevance",
            "is_angle[is_changed].all()",
            "True",
            "permissive",
        ),
    }.items()
}
