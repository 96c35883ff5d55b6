"""One suite over both solvers."""

import copy
import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from drcbf_gym import HOCBF, KDRCBF, RDRCBF, Bounds, SafetyFilter, Status, System
from drcbf_gym.solvers import osqp_backend
from scripts.testbed.plants import CAR, CART, UAV, draw, following, gap, inside

SAFE = [60.0, 20.0, 15.0]
TIGHT = [25.0, 20.0, 15.0]
# On the cart, the first leaves the action alone and the second must correct it.
CART_STATES = np.array([[-9.0, 0], [-0.2, 0.75]])


@pytest.fixture(params=["auto", "osqp"])
def solver(request):
    return request.param


def problems(plant, count):
    x = draw(plant.starts, count)
    return x, np.random.default_rng(1).normal(size=(count, plant.system.input_size)) * 6


def test_a_safe_proposal_comes_back_bit_for_bit_in_a_new_array(solver):
    for proposal in np.array([[0.1], [-0.0], [2.94], [5e-324]]):
        result = CAR.filter(0.1, solver)(SAFE, proposal)
        assert result.action.tobytes() == proposal.tobytes()
        assert not np.shares_memory(result.action, proposal)
        assert result.status is Status.UNCHANGED and result.guaranteed is True


@pytest.mark.parametrize("dt", [None, 0.2])
def test_a_correction_is_the_nearest_action_that_meets_the_rows(solver, dt):
    safety, (x, u) = UAV.filter(dt, solver), problems(UAV, 60)
    result, rivals = safety(x, u), draw(UAV.system.inputs, 3000)
    assert (np.abs(result.action) <= 6).all()
    assert ((result.status == Status.OUTSIDE) == ~inside(safety, x)).all()
    corrected = np.flatnonzero(result.status == Status.CORRECTED)
    assert len(corrected) > 15 and (result.guaranteed[corrected] == bool(dt)).all()
    for k in corrected:
        gains, offsets = safety.constraints(x[k])
        assert (gains @ result.action[k] + offsets > -1e-12).all()
        allowed = rivals[(rivals @ gains.T + offsets >= 0).all(axis=1)]
        assert ((allowed - result.action[k]) @ (u[k] - result.action[k]) <= 1e-6).all()


@pytest.mark.parametrize(("plant", "dt"), [(CAR, 0.1), (UAV, None), (UAV, 0.2)])
def test_osqp_gives_its_own_answer_and_it_agrees(plant, dt, monkeypatch):
    nearest, answers = osqp_backend.nearest, []
    monkeypatch.setattr(
        osqp_backend, "nearest", lambda *a: answers.append(nearest(*a)) or answers[-1]
    )
    x, u = problems(plant, 60)
    exact = plant.filter(dt)(x, u)
    assert not answers
    corrected = exact.status == Status.CORRECTED
    result = plant.filter(dt, "osqp")(x[corrected], u[corrected])
    used = [np.array_equal(*pair) for pair in zip(answers, result.action, strict=True)]
    assert len(used) > 10 and np.mean(used) >= 0.9
    np.testing.assert_allclose(result.action, exact.action[corrected], atol=1e-6)


def test_limits_are_part_of_the_problem_and_not_a_clip(solver):
    system = System(1, lambda x: [0], lambda x: [[1, 1]], inputs=Bounds([-1, -5], [1, 5]))
    result = SafetyFilter(system, KDRCBF(lambda x: x[0], 1), solver=solver)([0], [-1, -4])
    np.testing.assert_allclose(result.action, [1, -1], atol=1e-7)  # a clip would give (1, −1.5)


def test_infeasible_and_outside_give_the_least_violating_action(solver):
    weak = SafetyFilter(CAR.system, KDRCBF(gap, (5, 8)), 0.1, solver)
    full_braking = pytest.approx([-7.85])
    assert weak([15, 20, 0], [2]) == (full_braking, Status.INFEASIBLE, False)
    assert weak([9, 20, 0], [2]) == (full_braking, Status.OUTSIDE, False)
    assert weak([9.9, 0, 3], [-7]) == (-7, Status.OUTSIDE, False)


def test_newtons_give_the_same_braking_as_accelerations(solver):
    heavy = SafetyFilter(System(**following(mass=1650)), KDRCBF(gap, CAR.gains), 0.1, solver)
    expected = CAR.filter(0.1)(TIGHT, [2.9])
    assert expected.status == Status.CORRECTED
    assert heavy(TIGHT, [1e5]).action == pytest.approx(1650 * expected.action, rel=1e-6)


@pytest.mark.parametrize("huge", [1e9, 1e100, 1e308])
def test_huge_numbers_give_finite_actions(solver, huge):
    safety = CAR.filter(0.1, solver)
    assert safety(TIGHT, [huge]).action == pytest.approx(safety(TIGHT, [3]).action, abs=1e-6)
    assert safety(TIGHT, [-huge]).action == pytest.approx(-7.85)
    action, _, guaranteed = safety([60, huge, -huge], [1])
    assert -7.85 <= action[0] <= 2.94 and not guaranteed


@pytest.mark.parametrize("count", [1, 7, 131])
def test_a_batch_equals_single_calls(solver, count):
    safety, (x, u) = CAR.filter(0.1, solver), problems(CAR, count)
    batch = safety(x, u)
    singles = [safety(*pair) for pair in zip(x, u, strict=True)]
    assert batch.action.tobytes() == np.array([each.action for each in singles]).tobytes()
    assert batch.status.tolist() == [each.status for each in singles]
    assert batch.guaranteed.tolist() == [each.guaranteed for each in singles]
    np.testing.assert_equal(safety.constraints(x)[1], [safety.constraints(s)[1] for s in x])
    np.testing.assert_equal(safety.levels(x)[0], [safety.levels(s)[0] for s in x])


def test_an_empty_batch(solver):
    safety, x = CAR.filter(0.1, solver), np.empty((0, 3))
    assert [each.shape for each in safety(x, np.empty((0, 1)))] == [(0, 1), (0,), (0,)]
    assert [each.shape for each in safety.constraints(x)] == [(0, 1, 1), (0, 1)]
    assert safety.levels(x)[0].shape == (0, 2)


LAYOUTS = {
    "strided": lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
    "reversed": lambda a: np.flip(np.flip(a).copy()),
    "by columns": np.asfortranarray,
    "read-only": lambda a: np.frombuffer(a.tobytes()).reshape(a.shape),
    "unaligned": lambda a: np.frombuffer(b"." + a.tobytes(), offset=1).reshape(a.shape),
    "big-endian": lambda a: a.astype(">f8"),
    "float32": lambda a: a.astype(np.float32),
    "whole": lambda a: a.astype(int),
    "list": lambda a: a.tolist(),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout_gives_the_same_answer(solver, layout):
    safety = UAV.filter(0.2, solver)
    x, u = (np.round(each) for each in problems(UAV, 6))
    for state, proposal in ((x, u), (x[0], u[0])):
        result = safety(LAYOUTS[layout](state), LAYOUTS[layout](proposal))
        np.testing.assert_equal(tuple(result), tuple(safety(state, proposal)))


@pytest.mark.parametrize(
    ("x", "u", "message"),
    [
        ([np.nan, 20, 15], [0], r"state is not finite: entry \[0"),
        (SAFE, [np.inf], "action is not finite"),
        (SAFE, [None], "action is not finite"),
        ([SAFE, [1, np.nan, 1]], [[0], [0]], r"entry \[1, 1\]"),
        (SAFE[:2], [0], r"state has shape \(2,\). Pass shape \(3,\)"),
        (SAFE, [0, 0], r"action has shape \(2,\)"),
        (SAFE, 0.0, r"action has shape \(\)"),
        (None, [0], r"state has shape \(\)"),
        ([[SAFE]], [[[0]]], r"state has shape \(1, 1, 3\)"),
        ([SAFE, SAFE], [0], "one action for each state"),
        ([SAFE, SAFE], [[0]] * 3, "one action for each state"),
        (SAFE, [[0]], "one action for each state"),
        ([SAFE, [1]], [[0], [0]], "state is not an array of numbers"),
        ({"gap": 60}, [0], "state is not an array of numbers"),
        (SAFE, ["fast"], "action is not an array of numbers"),
    ],
)
def test_a_bad_call_is_named_and_leaves_the_filter_usable(solver, x, u, message):
    safety = CAR.filter(0.1, solver)
    before = safety(TIGHT, [2.9])
    with pytest.raises(ValueError, match=message):
        safety(x, u)
    assert safety(TIGHT, [2.9]) == before


KNOWN, BLIND = KDRCBF(CART.b, (1, 5)), HOCBF(CART.b, (1, 5))
RECIPROCAL = RDRCBF(CART.b, (1, 5), k=1, r=0.01)


@pytest.mark.parametrize(
    ("barriers", "held"),
    [
        ([KNOWN], True),
        ([KDRCBF(CART.b, (1, 5), k=1)], True),
        ([BLIND], False),
        ([RECIPROCAL], False),
        ([KNOWN, BLIND], False),
        ([RECIPROCAL, KNOWN], False),
    ],
)
def test_which_barriers_are_guaranteed(solver, barriers, held):
    calm = CART.system.replace(disturbance_matrix=None, disturbances=None)
    for dt, expected in ((None, False), (0.1, held)):
        safety, u = SafetyFilter(CART.system, barriers, dt, solver), np.full((2, 1), 2.0)
        result = safety(CART_STATES, u)
        assert result.status.tolist() == [Status.UNCHANGED, Status.CORRECTED]
        assert result.guaranteed.tolist() == [expected] * 2
        assert safety(CART_STATES[1], u[1]).guaranteed is expected
    assert SafetyFilter(calm, barriers, 0.1, solver)(CART_STATES, u).guaranteed.all()


def test_a_pickle_holds_no_lambda_and_gives_the_same_answers(solver):
    safety, (x, u) = UAV.filter(0.2, solver), problems(UAV, 10)
    for clone in (pickle.loads(pickle.dumps(safety)), copy.deepcopy(safety)):
        assert (clone.dt, clone.solver) == (0.2, solver)
        np.testing.assert_equal(tuple(clone(x, u)), tuple(safety(x, u)))


def test_threads_build_filters_and_share_one(solver):
    shared, (x, u) = CAR.filter(0.1, solver), problems(CAR, 70)

    def work(_):
        own = SafetyFilter(shared.system, shared.barriers, 0.1, solver)
        return own(x, u).action, [shared(*pair).action for pair in zip(x, u, strict=True)]

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_equal(list(pool.map(work, range(4))), [(shared(x, u).action,) * 2] * 4)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_child_uses_the_filter_and_compiles_its_own():
    safety, context = CAR.filter(0.1), multiprocessing.get_context("fork")
    expected, (receiver, sender) = safety(TIGHT, [2.9]), context.Pipe()

    def work():
        other = SafetyFilter(CAR.system, KDRCBF(gap, CAR.gains), 0.0917)
        sender.send((safety(TIGHT, [2.9]), other(TIGHT, [2.9]).status))

    child = context.Process(target=work, daemon=True)
    child.start()
    assert receiver.poll(60)
    assert receiver.recv() == (expected, Status.CORRECTED)
    child.join()
