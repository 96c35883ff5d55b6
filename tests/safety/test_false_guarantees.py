"""Models whose plain b goes negative unless the filter sees what their derivatives hide."""

from dataclasses import replace

import numpy as np
import pytest

from drcbf_gym import KDRCBF, Bounds, Escape, SafetyFilter, Status, System, certify
from drcbf_gym.wrappers import SafetyWarning
from tests.safety.test_escape import ROBOT, SIDESTEP, from_trolley

DT = 0.1


def point(size, reach=3, **changes):
    """ẋ = u, with |u| ≤ 1."""
    ones = np.ones(size)
    limits = {"inputs": Bounds(-ones, ones), "domain": Bounds(-reach * ones, reach * ones)}
    return System(size, lambda x: 0 * ones, lambda x: np.eye(size), **limits).replace(**changes)


def drive(safety, b, x, proposal, seconds, step=None):
    """For ẋ = u: the least b in any guaranteed step, the share guaranteed, and the last state."""
    x, step = np.array(x, float), step or safety.dt
    least, flags = np.inf, []
    for _ in range(round(seconds / step)):
        u, _, guaranteed = safety(x, proposal)
        flags.append(guaranteed)
        if guaranteed:
            least = min(least, *(b(x + t * u) for t in np.linspace(0, step, 4)))
        x = x + step * u
    return least, np.mean(flags), x


def test_a_reduction_keeps_its_initial_value():
    def b(x):
        return x[0] - np.max(x[1:3], initial=-20)

    safety, start = SafetyFilter(point(3), KDRCBF(b, 5), DT), [-19.99, -30, -30]
    assert safety.levels(start)[0] == pytest.approx(0.01)
    least, share, _ = drive(safety, b, start, [-1, 0, 0], 1)
    assert least >= 0 and share == 1


def test_truth_values_in_the_drift_add_as_numpy_adds_them():
    system = point(3, drift=lambda x: [(x[1] > 20) + (x[2] > 20), 0, 0])
    # Were the drift 2, full reverse would still keep x[0] from falling.
    action, _, guaranteed = SafetyFilter(system, KDRCBF(lambda x: x[0], 5), DT)(
        [0, 30, 30], [-1] * 3
    )
    assert guaranteed and action[0] > -1
    assert system.drift([0, 30, 30])[0] == 1


def test_a_function_whose_meaning_is_in_doubt_guarantees_nothing_and_says_why():
    system = point(2, drift=lambda x: np.array([x[0] > 20, x[1] > 0]) + np.array([x[1] > 20] * 2))
    with pytest.warns(SafetyWarning, match="No step will be guaranteed: drift computes with truth"):
        safety = SafetyFilter(system, KDRCBF(lambda x: x[0], 5), DT)
    assert safety([1, 1], [0, 0])[1:] == (Status.UNCHANGED, False)
    proof = certify(safety)
    assert proof.verdict == "unknown" and "1.0 * (x[0] > 0)" in proof.reason


JUMPS = {
    "an angle through the origin": lambda x: 0.5 - 0.05 * x[0] + np.cos(np.arctan2(0.0, -x[0])),
    "a number as a condition": lambda x: 1 - 0.1 * x[0] - np.where(np.maximum(x[0], 0), 2, 0),
    "a pole under a saturation": lambda x: np.arctan(-1 / x[0]) + 1,
}


@pytest.mark.parametrize("name", JUMPS)
def test_no_step_across_a_jump_is_guaranteed_and_those_far_from_it_are(name):
    b = JUMPS[name]
    safety = SafetyFilter(point(1), KDRCBF(b, 5, name="ledge"), DT)
    assert b(np.array([-0.05])) > 0 > b(np.array([0.05]))
    for start in (-0.05, -0.955):
        assert drive(safety, b, [start], [1], 2)[0] >= 0
    assert safety([-1], [1])[1:] == (Status.UNCHANGED, True)
    proof = certify(safety)
    assert proof.verdict == "refuted" and "'ledge' may jump" in proof.reason


def test_a_jump_well_within_the_safe_set_costs_nothing():
    def b(x):
        return 3 - x[0] - np.where(np.maximum(x[0], 0), 1, 0)

    least, share, x = drive(SafetyFilter(point(1), KDRCBF(b, 5), DT), b, [-1], [1], 5)
    assert least >= 0 and share == 1 and x[0] > 1.99


RIDGES = {
    "minimum": lambda x: np.minimum(x[0], x[1]),
    "clipped": lambda x: np.clip(2 * np.min(x), -5, 5),
    "absolute": lambda x: x[0] + x[1] - abs(x[0] - x[1]),
    "within a maximum": lambda x: np.maximum(-np.maximum(-x[0], -x[1]), x[0] - 7),
}


@pytest.mark.parametrize("b", [*RIDGES.values(), lambda x: np.tanh(np.min(x))])
def test_a_ridge_is_held_by_the_slopes_of_both_sides(b):
    least, share, x = drive(SafetyFilter(point(2), KDRCBF(b, 1), DT), b, [0.5, 0.51], [-1, -1], 9)
    assert least >= 0 and share == 1 and np.abs(x).max() < 0.05


def test_an_edge_beyond_which_b_is_undefined_is_not_crossed_with_a_guarantee():
    def b(x):  # at least 1 wherever it is defined
        return 1 + x[0] ** 0.3

    safety = SafetyFilter(point(1), KDRCBF(b, 1), DT)
    assert safety([1], [-1]).guaranteed and not safety([1e-3], [-1]).guaranteed


def test_a_filter_with_no_dt_guarantees_no_step_since_a_held_action_can_cross():
    def b(x):
        return x[0]

    continuous, x = SafetyFilter(point(1), KDRCBF(b, 30)), np.array([0.05])
    action, status, guaranteed = continuous(x, [-1])
    assert b(x + DT * action) < 0 and status == Status.UNCHANGED and not guaranteed
    assert not continuous([x, x], [[-1], [1]]).guaranteed.any()
    proof = certify(continuous)
    assert proof.verdict == "unknown" and proof.is_feasible and "dt=None" in proof.reason
    action, _, guaranteed = SafetyFilter(point(1), KDRCBF(b, 30), DT)(x, [-1])
    assert b(x + DT * action) >= 0 and guaranteed


def test_the_sign_of_a_zero_on_the_cut_of_an_angle_is_not_trusted():
    system = point(3, drift=lambda x: [0, 0, 0.2 * np.arctan2(0.0 - x[1], 0.0 - x[0])])
    safety = SafetyFilter(system, KDRCBF(lambda x: 1 - x[2], 1), DT)
    action, _, guaranteed = safety([3, 0, 1], [0, 0, 1])
    assert guaranteed and action[2] + 0.2 * np.pi <= 0


def test_constants_that_cancel_but_for_their_rounding_do_cancel():
    for angle in np.linspace(0.1, 1.5, 15):
        along, across = (
            np.array([np.cos(angle), np.sin(angle)]),
            np.array([-np.sin(angle), np.cos(angle)]),
        )
        gain = [[1.7 * along[0], 0], [1.7 * along[1], 0], [0, 1]]
        rail = System(3, lambda x, n=across: [*(n * x[2]), 0], lambda x, gain=gain: gain)
        assert not SafetyFilter(rail, KDRCBF(lambda x, n=across: n @ x[:2], (1, 1))).qp.doubt


def test_the_tip_of_a_cone_is_not_crossed_with_a_guarantee():
    def b(x):
        return x[0] + x[1] - np.sqrt(3 * (x[0] - x[1]) ** 2)

    safety = SafetyFilter(point(2), KDRCBF(b, 1), 0.01)
    assert drive(safety, b, [0.5, 0.51], [-1, -1], 4)[0] >= 0
    assert safety([1, 1.1], [0, 0]).guaranteed


def test_a_term_that_vanishes_only_where_it_was_sampled_voids_the_guarantee():
    def pair(patch):
        gain = lambda x: [[1, 0], [1 - patch / (1 + ((x[0] - 50) / 0.05) ** 24), 0], [0, 1]]  # noqa: E731
        system = System(3, lambda x: [0, x[2], 0], gain, inputs=Bounds([-1, -1], [1, 1]))
        return SafetyFilter(system, KDRCBF(lambda x: x[1] - x[0], (5, 5), name="lead"), DT)

    with pytest.warns(SafetyWarning, match="level 0 of 'lead' are not shown to cancel"):
        assert not pair(1)([49.97, 49.98, 0], [1, 0]).guaranteed
    assert pair(0)([49.97, 49.98, 0], [1, 0]).guaranteed


@pytest.mark.parametrize("dt", [DT, None])
@pytest.mark.parametrize("solver", ["auto", "osqp"])
def test_an_input_that_is_pinned_to_zero_lends_no_tolerance(dt, solver):
    def edge(drift):
        inputs = Bounds([-1, 0], [1, 0])
        system = System(1, lambda x: [drift], lambda x: [[1, 1e13]], inputs=inputs)
        return SafetyFilter(system, KDRCBF(lambda x: x[0], 5), dt, solver)([0], [0, 0])

    assert edge(-2)[1:] == (Status.INFEASIBLE, False)
    assert edge(-0.5).guaranteed == bool(dt) and edge(-0.5).action[0] >= 0.5


@pytest.mark.parametrize(("most", "gain"), [(1e12, 1), (np.inf, 1e12)])
def test_a_vast_input_in_the_wrong_direction_lends_none_in_continuous_time(most, gain):
    system = System(1, lambda x: [-0.5], lambda x: [-gain], inputs=Bounds([0], [most]))
    safety = SafetyFilter(system, KDRCBF(lambda x: x[0], 5))
    assert safety([0], [0])[1:] == (Status.INFEASIBLE, False)
    assert safety([0.2], [1]).status == Status.CORRECTED


def cart(escape, push=0.0, b=lambda x: x[0]):
    system = System(
        ("gap", "speed"),
        lambda x: [-x[1], 0],
        lambda x: [[0], [1]],
        lambda x: [[0], [1]],
        Bounds([-2], [2]),
        Bounds([-push], [push]),
        Bounds([0, -10], [100, 10]),
    )
    return SafetyFilter(system, KDRCBF(b, (1, 5)), DT, escape=escape)


def brake(x):
    return np.clip(-x[1] / DT, -2, 2)


def room(x):
    return x[0] - np.maximum(x[1], 0) * (x[1] / 4 + DT)


def test_a_written_proof_yields_to_a_step_that_the_model_shows_to_fail():
    safety = cart(Escape(lambda x: [-2.0], lambda x: x[0], proof="anything"))
    x = np.array([[0.01, 5], [0.48, 5], [0.5, 5]])  # a step of braking covers 0.49 m
    assert safety(x[0], [0.0])[1:] == (Status.ESCAPE, False)
    _, statuses, guaranteed = safety(x, np.zeros((3, 1)))
    assert {*statuses} == {Status.ESCAPE} and guaranteed.tolist() == [False, False, True]
    assert certify(safety).verdict == "refuted"


def test_it_yields_to_the_worst_disturbance_too():
    safety = cart(Escape(lambda x: [-2.0], lambda x: x[0], proof="anything"), push=1)
    assert safety([[0.494, 5], [0.496, 5]], [[0], [0]]).guaranteed.tolist() == [False, True]


def test_it_yields_to_a_thin_wall_that_the_step_passes_through():
    escape = Escape(lambda x: [-2.0], lambda x: abs(x[0] - 1) - 1e-4, proof="anything")
    assert cart(escape)([1.2345, 5], [0.0])[1:] == (Status.ESCAPE, False)


def near(value, centre):
    return np.abs(value - centre) < 0.0005


@pytest.mark.parametrize(
    ("action", "clearance", "state", "centre"),
    [
        (lambda x: np.where(near(x[0], 7.3123), 2, brake(x)), room, 0, 7.3123),
        (lambda x: np.where(near(x[1], 3.217), -1.7, brake(x)), room, 1, 3.217),
        (lambda x: np.where(near(x[0], 61.2345) & near(x[1], 1.234), -3, brake(x)), room, 1, 1.234),
        (lambda x: brake(x) * np.minimum(abs(x[0] - 13.217) / 0.0005, 1), room, 0, 13.217),
        (brake, lambda x: room(x) + np.where(near(x[1], 6.1), 1, 0), 1, 6.1),
    ],
)
def test_certify_finds_a_flaw_in_an_escape_that_is_a_thousandth_wide(
    action, clearance, state, centre
):
    proof = certify(cart(Escape(lambda x: [action(x)], clearance, proof="a napkin")))
    assert proof.verdict == "refuted" and near(proof.counterexample[state], centre)


def test_it_finds_one_in_a_disturbed_plant_too():
    system = ROBOT.replace(drift=lambda x: [0, -0.5 * np.exp(-(((x[0] - 6.1234) / 5e-4) ** 2)), 0])
    barriers = [KDRCBF(lambda x: x[0], 5), KDRCBF(from_trolley, 5)]
    proof = certify(SafetyFilter(system, barriers, DT, escape=SIDESTEP))
    assert proof.verdict == "refuted" and proof.counterexample[0] == pytest.approx(6.1234, abs=2e-3)


def test_the_verdict_says_whether_a_machine_checked_it():
    written = certify(cart(Escape(lambda x: [brake(x)], room, proof="a napkin")))
    assert written and not written.machine_checked
    assert str(written).startswith("proved: in writing, not machine-checked")
    checked = certify(SafetyFilter(point(1), KDRCBF(lambda x: x[0], 5), DT))
    assert checked.machine_checked and str(checked).startswith("proved: machine-checked")
    assert not certify(SafetyFilter(point(1), KDRCBF(lambda x: x[0], 5), DT), 0).machine_checked


@pytest.mark.parametrize("proof", ["a napkin", None])
def test_no_guaranteed_action_breaks_an_assumption(proof):
    slow = {"the cart is slow": lambda x: 1 - x[1]}
    escape = Escape(lambda x: [brake(x)], room, slow, proof)

    def fastest(safety):
        x, top = np.array([90.0, 0]), 0
        for _ in range(30):
            (u,), _, guaranteed = safety(x, [2.0])
            assert guaranteed
            x += [-DT * (x[1] + DT * u / 2), DT * u]
            top = max(top, x[1])
        return top

    assert 0.7 < fastest(cart(escape)) <= 1 < fastest(cart(replace(escape, assumptions={})))

    # This manoeuvre is safe while the assumption holds, and is what breaks it.
    reversing = Escape(lambda x: [-2.0], room, {"it rolls forward": lambda x: x[1] + 0.1}, proof)
    assert cart(reversing)([0.001, 0], [2.0])[1:] != (Status.ESCAPE, True)
    assert cart(reversing)([5, 0], [-2.0])[1:] == (Status.ESCAPE, False)
    assert certify(cart(reversing)).conflict == ("the assumption that it rolls forward",)
