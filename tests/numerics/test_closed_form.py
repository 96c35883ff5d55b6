"""The QP's closed form, against the active-set solver on the same rows."""

import numpy as np
import pytest

from drcbf_gym import Bounds
from drcbf_gym.solvers import closed_form
from drcbf_gym.solvers.qp import nearest
from drcbf_gym.trusted.barrier.check import Row, direct_program, pack, solve_and_check
from drcbf_gym.trusted.expressions.graph import constant, variables
from drcbf_gym.trusted.expressions.intervals import Interval
from drcbf_gym.trusted.shield import session

# For each row, the inputs that it reads.
LAYOUTS = {
    "one input": [[0], [0], [0]],
    "a box and one row": [[0], [1], [2], [0, 1, 2]],
    "three coupled rows": [[0, 1], [1, 2], [0, 1, 2], [2]],
}


def both_answers(layout, limit, spoil=None, count=20_000):
    inputs = 1 + max(map(max, layout))
    random = np.random.default_rng(0)
    used = np.array([[j in reads for j in range(inputs)] for reads in layout])
    low = random.normal(size=(count, *used.shape)) * (random.random((count, *used.shape)) < 0.9)
    high = low + random.exponential(0.3, low.shape) * (random.random(low.shape) < 0.7)
    rows = np.concatenate(
        [random.normal(0.8, 1, (count, len(used), 1)), low * used, high * used], 2
    )
    rows *= 10 ** random.uniform(-6, 6, (count, len(used), 1))
    proposals = random.normal(0, 1.5, (count, inputs))
    if spoil is not None:
        column = random.choice(np.flatnonzero(np.hstack([used[:, :1] | True, used, used])), count)
        rows.reshape(count, -1)[np.arange(count), column] = spoil

    entries = [variables(1 + 2 * inputs) for _ in layout]
    zero = Interval.of(0)
    symbolic = [
        Row(
            row[0], [Interval(*row[1 + j :: inputs]) if j in reads else zero for j in range(inputs)]
        )
        for row, reads in zip(entries, layout, strict=True)
    ]
    ends = np.full(inputs, -limit), np.full(inputs, 0.7 * limit)
    x = [entry for row in entries for entry in row]
    program = direct_program(closed_form.nearest, x, symbolic, constant(1), Bounds(*ends))
    flat = rows.reshape(count, -1)
    direct = program(np.hstack([flat, proposals]))
    constants = pack(len(layout), 1e-12, *ends)
    solved = solve_and_check(nearest, constants, np.hstack([flat, np.ones((count, 1))]), proposals)
    return (direct[:, :-1], direct[:, -1]), solved


@pytest.mark.parametrize("limit", [1.0, np.inf])
@pytest.mark.parametrize("name", LAYOUTS)
def test_the_closed_form_agrees_or_gives_up(name, limit):
    (actions, outcomes), (expected, expected_outcomes) = both_answers(LAYOUTS[name], limit)
    answered = outcomes != session.UNDEFINED
    assert np.array_equal(outcomes[answered], expected_outcomes[answered])
    np.testing.assert_allclose(actions[answered], expected[answered], rtol=1e-8, atol=1e-9)
    share = answered[expected_outcomes == session.CORRECTED].mean()
    assert share > (0.5 if name == "three coupled rows" else 0.9)


@pytest.mark.parametrize("spoil", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("name", LAYOUTS)
def test_a_row_that_is_not_finite_is_never_answered(name, spoil):
    (_, outcomes), _ = both_answers(LAYOUTS[name], 1.0, spoil, count=2000)
    assert (outcomes == session.UNDEFINED).all()
