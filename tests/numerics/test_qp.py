import numpy as np
import pytest
from scipy.optimize import linprog, nnls

from drcbf_gym.solvers import osqp_backend
from drcbf_gym.trusted.shield.session import CORRECTED, INFEASIBLE, UNCHANGED, UNDEFINED
from tests.numerics.problems import KINDS, Problems, feasible

SIZES = [(1, 1), (4, 1), (3, 2), (9, 3), (6, 4), (12, 5)]


def one(rows, low, high, proposal):
    """Solve for rows written as [offset, *gains]."""
    table = np.array([[[*row, *row[1:]] for row in rows]], dtype=float)
    actions, outcomes = Problems(table, *map(np.array, (low, high, [proposal]))).solve()
    return actions[0], outcomes[0]


def distance_from_optimal(problems, k, u):
    """The KKT residual: the step from the proposal must be a positive sum of tight normals."""
    gains, offsets = problems.linear(k)
    finite = np.isfinite(np.concatenate([problems.low, problems.high]))
    gains = np.vstack([gains, np.vstack([np.eye(len(u)), -np.eye(len(u))])[finite]])
    offsets = np.concatenate([offsets, np.concatenate([-problems.low, problems.high])[finite]])
    lengths, step = np.linalg.norm(gains, axis=1), u - problems.proposals[k]
    slack = 1e-9 * np.abs(gains) @ np.where(np.isfinite(problems.high), problems.high, 1)
    tight = (gains @ u + offsets <= slack) & (lengths > 0)
    assert tight.any()
    return nnls((gains[tight] / lengths[tight, None]).T, step / np.linalg.norm(step))[1]


@pytest.mark.parametrize("kind", KINDS)
def test_a_feasible_problem_gets_an_answer_that_meets_its_rows(kind):
    # Rounding made about one in 20,000 of these cycle, so there must be many.
    random = np.random.default_rng(0)
    for rows, inputs in SIZES:
        problems = feasible(kind, 10_000, rows, inputs, random)
        u, outcomes = problems.solve()
        assert (outcomes <= CORRECTED).all()
        assert ((problems.low <= u) & (u <= problems.high)).all()
        allowed = 1e-12 * (problems.authorities() + np.abs(problems.terms(u)).sum(axis=-1))
        assert (problems.values(u) >= -allowed).all()
        same = outcomes == UNCHANGED
        assert u[same].tobytes() == problems.proposals[same].tobytes()


@pytest.mark.parametrize("kind", ["plain", "degenerate", "whole", "scaled", "signs", "unlimited"])
def test_the_answer_is_the_nearest(kind):
    random, checked = np.random.default_rng(1), 0
    for rows, inputs in SIZES:
        problems = feasible(kind, 40, rows, inputs, random)
        u, outcomes = problems.solve()
        for k in np.flatnonzero(outcomes == CORRECTED):
            assert distance_from_optimal(problems, k, u[k]) < 1e-6
            checked += 1
    assert checked > 150


@pytest.mark.parametrize("kind", ["plain", "degenerate", "scaled", "signs", "unlimited"])
def test_osqp_agrees(kind):
    random, compared = np.random.default_rng(2), 0
    for rows, inputs in SIZES[:4]:
        problems = feasible(kind, 12, rows, inputs, random)
        problems.rows[..., 0] += 0.01 * problems.authorities()  # OSQP needs some room
        for k, u in enumerate(problems.solve()[0]):
            proposal = problems.proposals[k]
            other = osqp_backend.nearest(*problems.linear(k), problems.low, problems.high, proposal)
            if other is not None:
                assert np.linalg.norm(other - u) <= 1e-6 * np.linalg.norm(u - proposal)
                compared += 1
    assert compared >= (24 if kind == "scaled" else 44)


@pytest.mark.parametrize("kind", ["plain", "degenerate", "scaled", "signs"])
def test_an_infeasible_problem_gets_the_least_violation_that_a_linear_program_finds(kind):
    random, infeasible = np.random.default_rng(3), 0
    for rows, inputs in SIZES[:5]:
        problems = feasible(kind, 12, rows, inputs, random)
        authorities, size = problems.authorities(), problems.high
        problems.rows[..., 0] -= random.exponential(0.3, authorities.shape) * authorities
        shares = np.where(authorities > 0, authorities, 1)
        scaled = Problems(problems.rows / shares[..., None], problems.low, size, None)
        u, outcomes = problems.solve()
        for k, worst in enumerate(np.maximum(-scaled.values(u).min(axis=1), 0)):
            gains, offsets = scaled.linear(k)
            least = linprog(
                [0] * inputs + [1],
                -np.c_[gains * size, np.ones(len(gains))],
                offsets,
                bounds=[*zip(problems.low / size, [1] * inputs, strict=True), (0, None)],
            ).fun
            assert worst == pytest.approx(least, abs=1e-7)
            assert (outcomes[k] == INFEASIBLE) == (least > 1e-9)
            infeasible += least > 1e-9
    assert infeasible >= 15


def test_osqp_offers_nothing_for_an_infeasible_problem_and_prints_nothing(capfd):
    limit = np.array([5.0])
    gains, offsets = np.array([[1.0], [-1.0]]), np.array([-2.0, 1.0])
    assert osqp_backend.nearest(gains, offsets, -limit, limit, np.zeros(1)) is None
    assert osqp_backend.nearest(gains[:1], offsets[:1], -limit, limit, limit * 0) == pytest.approx(
        2
    )
    assert capfd.readouterr() == ("", "")


def test_the_scale_of_a_row_changes_nothing():
    random = np.random.default_rng(4)
    problems = feasible("signs", 500, 6, 3, random)
    problems.rows[..., 0] -= random.exponential(0.3, (500, 6))
    before = problems.solve()
    problems.rows *= 2.0 ** random.integers(-200, 200, (500, 6, 1))
    after = problems.solve()
    assert {*before[1]} >= {CORRECTED, INFEASIBLE}
    np.testing.assert_array_equal(after[1], before[1])
    np.testing.assert_allclose(after[0], before[0], atol=1e-9)


def test_a_conflict_does_not_loosen_the_other_rows():
    u, outcome = one([[-1, 1, 0], [-1, -1, 0], [-0.5, 0, 1]], [-2, -2], [2, 2], [2, -2])
    assert outcome == INFEASIBLE
    np.testing.assert_allclose(u, [0, 0.5], atol=1e-9)


@pytest.mark.parametrize("huge", [1e6, 1e30, 1e308])
def test_a_huge_proposal_lands_exactly_on_the_row(huge):
    assert one([[0.3, -1]], [-1], [1], [huge])[0] == pytest.approx(0.3, abs=1e-15)
    assert one([[0.3, -1]], [-np.inf], [np.inf], [huge])[0] == pytest.approx(0.3, abs=1e-15)


def test_rows_that_no_input_helps():
    assert one([[-1, 0]], [-1], [1], [0.5]) == (0.5, INFEASIBLE)
    assert one([[-np.inf, 2]], [-1], [1], [-1]) == (pytest.approx(1), INFEASIBLE)
    assert one([[-np.inf, 2]], [-np.inf], [np.inf], [-1]) == (0, INFEASIBLE)


@pytest.mark.parametrize("row", [[np.nan, 1], [1, np.nan], [np.inf, 1], [1, np.inf]])
def test_an_undefined_row_is_never_met(row):
    assert one([[1, 1], row], [-1], [1], [0.5])[1] == UNDEFINED
