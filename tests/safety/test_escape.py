"""An escape on a user's plant: a robot in a dead end steps out of the lane of a trolley."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from drcbf_gym import HOCBF, KDRCBF, Bounds, Escape, SafetyFilter, Status, System, certify

DT, TROLLEY_SPEED = 0.1, 0.5
ROBOT = System(
    states=("x", "y", "trolley"),
    drift=lambda x: [0, 0, 0],
    input_matrix=lambda x: [[1, 0], [0, 1], [0, 0]],
    disturbance_matrix=lambda x: [[0], [0], [1]],
    inputs=Bounds([-1, -1], [1, 1]),
    disturbances=Bounds([-TROLLEY_SPEED], [TROLLEY_SPEED]),
    domain=Bounds([0, -1, -5], [10, 3, 15]),
)


def from_trolley(x):
    return (x[0] - x[2]) ** 2 + x[1] ** 2 - 1


def clearance(x, closing=TROLLEY_SPEED):
    seconds = np.maximum(1 - x[1], 0) / 0.99
    return np.maximum(np.abs(x[2] - x[0]) - 1 - closing * seconds, x[1] - 1)


SIDESTEP = Escape(
    action=lambda x: [0, np.where(x[1] < 2, 1, 0)],
    clearance={"trolley": clearance, "wall": lambda x: x[0]},
    proof="the robot's manual",
)
ESCAPES = {
    "none": None,
    "proved": SIDESTEP,
    "unproved": replace(SIDESTEP, proof=None),
    "false": Escape(SIDESTEP.action, lambda x: clearance(x, closing=0.3)),
    "too strong": replace(SIDESTEP, action=lambda x: [0, 1.5]),
    "assuming": replace(SIDESTEP, assumptions={"the trolley is on its rails": lambda x: 9 - x[2]}),
}


@cache
def robot(escape, solver="auto", kind=KDRCBF):
    barriers = [kind(lambda x: x[0], 5, name="wall"), kind(from_trolley, 5, name="trolley")]
    return SafetyFilter(ROBOT, barriers, DT, solver, escape=ESCAPES[escape])


def cornered(safety):
    """The robot would stay where it is, while the trolley drives up to the wall."""
    x, results, margin = np.array([1.0, 0.0, 4.0]), [], np.inf
    for _ in range(80):
        results.append(safety(x, [0.0, 0.0]))
        for _ in range(10):
            x = x + DT / 10 * np.array([*results[-1].action.astype(np.float32), -TROLLEY_SPEED])
            margin = min(margin, x[0], from_trolley(x))
    return results, margin


def scattered(count=3000):
    random = np.random.default_rng(0)
    return random.uniform([-0.2, -1, 0], [2, 2.5, 4], (count, 3)), random.uniform(-2, 2, (count, 2))


def test_without_an_escape_the_robot_is_run_over():
    results, margin = cornered(robot("none"))
    assert margin < -0.1
    assert Status.INFEASIBLE in [result.status for result in results]


@pytest.mark.parametrize("escape", ["proved", "unproved"])
def test_with_one_every_step_is_guaranteed_and_control_comes_back(escape):
    results, margin = cornered(robot(escape))
    assert margin >= 0
    assert all(result.guaranteed for result in results)
    assert Status.ESCAPE in [result.status for result in results]
    assert results[-1].status is Status.UNCHANGED


@pytest.mark.parametrize("escape", ["proved", "unproved", "false"])
def test_a_guaranteed_step_stays_in_the_safe_set_even_if_the_claim_is_false(escape):
    x, u = scattered()
    actions, statuses, guaranteed = robot(escape)(x, u)
    least = np.full(len(x), np.inf)
    for speed in (-TROLLEY_SPEED, TROLLEY_SPEED):
        for t in np.linspace(0, DT, 21):
            y = (x + t * np.column_stack([actions, np.full(len(x), speed)])).T
            claimed = clearance(y, 0.3 if escape == "false" else TROLLEY_SPEED)
            least = np.min([least, claimed, y[0], from_trolley(y)], axis=0)
    assert (least[guaranteed] >= 0).all()
    escaping = statuses == Status.ESCAPE
    assert (escaping & guaranteed).sum() > 10
    assert (least[escaping] < 0).any() == (escape == "false")


def test_the_qp_keeps_its_answer_unless_that_risks_the_trap():
    x, u = scattered()
    plain, guarded = robot("none")(x, u), robot("proved")(x, u)
    kept = (guarded.status == Status.UNCHANGED) | (guarded.status == Status.CORRECTED)
    assert np.array_equal(guarded.action[kept], plain.action[kept])
    assert np.array_equal(guarded.status[kept], plain.status[kept])
    assert kept[plain.guaranteed & (clearance(x.T) > 0.25)].all()
    assert not (guarded.status == Status.INFEASIBLE).any()
    outside = (clearance(x.T) < 0) | (x[:, 0] < 0)
    assert np.array_equal(guarded.status == Status.OUTSIDE, outside)
    assert np.array_equal(guarded.guaranteed, ~outside)


def test_outside_the_set_it_escapes_until_a_barrier_is_crossed_and_then_steers_back():
    late, through_the_wall = [0.5, 0, 1.7], [-0.1, 0, 8]
    actions, statuses, _ = robot("proved")([late, through_the_wall], np.zeros((2, 2)))
    assert list(statuses) == [Status.OUTSIDE] * 2
    assert actions[0].tolist() == [0, 1]
    assert actions[1, 0] > 0
    assert robot("proved").broken_at(np.array(late)) == ["trolley"]


def test_single_states_batches_osqp_and_copies_agree():
    x, u = scattered(200)
    batch = robot("proved")(x, u)
    for other in (robot("proved", "osqp"), pickle.loads(pickle.dumps(robot("proved")))):
        for k in range(len(x)):
            action, status, guaranteed = other(x[k], u[k])
            assert (status, guaranteed) == (batch.status[k], batch.guaranteed[k])
            assert action == pytest.approx(batch.action[k], abs=1e-4)


def test_a_manoeuvre_beyond_the_limits_is_clipped_and_never_guaranteed():
    action, status, guaranteed = robot("too strong")([0, 0, 1.53], [0, 0])
    assert (action.tolist(), status, guaranteed) == ([0, 1], Status.INFEASIBLE, False)
    assert robot("proved")([0, 0, 1.53], [0, 0])[1:] == (Status.ESCAPE, True)


def test_no_step_is_guaranteed_where_an_assumption_fails():
    safety = robot("assuming")
    assert safety([2, 0, 8.9], [0, 0]).guaranteed
    assert safety([2, 0, 9.1], [0, 0])[1:] == (Status.OUTSIDE, False)
    assert "on its rails" in safety.broken_at(np.array([2, 0, 9.1]))[0]
    assert any("on its rails" in each for each in certify(safety, time_limit=0).assumptions)


def test_an_escape_does_not_make_a_baseline_guaranteed():
    safety = robot("proved", kind=HOCBF)
    assert not safety(*scattered(50)).guaranteed.any()
    assert certify(safety).verdict == "unknown"


def test_only_a_written_proof_proves_and_it_is_listed():
    proof = certify(robot("proved"))
    assert proof.verdict == "proved"
    assert "the robot's manual" in proof.assumptions[-1]
    assert certify(robot("unproved")).verdict == "unknown"
    assert certify(robot("proved"), time_limit=0).verdict == "unknown"


def test_a_false_claim_is_refuted_whatever_its_proof_says():
    proof = certify(robot("false"))
    x = proof.counterexample
    assert (proof.verdict, proof.conflict) == ("refuted", ("the escape",))
    after = x + DT * np.array([0, 1, np.sign(x[0] - x[2]) * TROLLEY_SPEED])
    assert clearance(x, 0.3) >= 0 > clearance(after, 0.3)
    too_strong = certify(robot("too strong"))
    assert too_strong.verdict == "refuted"
    assert "input limits" in too_strong.reason


@pytest.mark.parametrize(
    ("delay", "verdict"), [(0, "refuted"), (DT / 2, "refuted"), (DT, "proved")]
)
def test_certify_sees_that_a_held_brake_overruns_the_continuous_stopping_distance(delay, verdict):
    """With half a step's delay the set is left only between steps, by under a millimetre."""
    cart = System(
        states=("gap", "speed"),
        drift=lambda x: [-x[1], 0],
        input_matrix=lambda x: [[0], [1]],
        inputs=Bounds([-2], [2]),
        domain=Bounds([0, -10], [100, 10]),
    )
    brake = Escape(
        action=lambda x: [np.clip(-x[1] / DT, -2, 2)],
        clearance=lambda x: x[0] - np.maximum(x[1], 0) * (x[1] / 4 + delay),
        proof="a napkin",
    )
    safety = SafetyFilter(cart, KDRCBF(lambda x: x[0], (1, 5)), DT, escape=brake)
    assert certify(safety).verdict == verdict


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dt": None}, "Give the filter a dt"),
        ({"escape": clearance}, "must be an Escape"),
        ({"escape": Escape(lambda x: [0], clearance)}, "Return a list of 2"),
        ({"escape": Escape(SIDESTEP.action, lambda x: x[:2])}, "Return one number"),
        ({"escape": Escape(lambda x: [0, 1 if x[1] < 2 else 0], clearance)}, "np.where"),
        ({"system": ROBOT.replace(disturbances=None)}, "needs a bound"),
    ],
)
def test_a_filter_refuses_an_escape_that_it_cannot_use(changes, message):
    arguments = {"system": ROBOT, "barriers": HOCBF(from_trolley, 5), "dt": DT, "escape": SIDESTEP}
    with pytest.raises((TypeError, ValueError), match=message):
        SafetyFilter(**arguments | changes)


@pytest.mark.parametrize(
    "changes",
    [{"action": [0, 1]}, {"clearance": {}}, {"assumptions": ["level ground"]}, {"proof": True}],
)
def test_an_escape_names_its_wrong_argument(changes):
    with pytest.raises(TypeError, match=next(iter(changes))):
        replace(SIDESTEP, **changes)
