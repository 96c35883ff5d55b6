import pickle

import numpy as np
import pytest

from drcbf_gym import HOCBF, Ball, Bounds, ISSfCBF, RobustCBF, SafetyFilter, System, certify

GAINS = (2.0, 4.0)
MATCHED = System(
    ("position", "velocity"),
    drift=lambda x: [x[1], 0],
    input_matrix=lambda x: [[0], [2]],
    disturbance_matrix=lambda x: [[0], [2]],
    inputs=Bounds([-20], [20]),
    disturbances=Ball(1.0),
    domain=Bounds([0, -3], [3, 3]),
)
UNMATCHED = MATCHED.replace(
    disturbance_matrix=lambda x: np.eye(2), disturbances=Bounds([-1, -2], [0.5, 2])
)


def position(x):
    return x[0]


def pushed_at_the_wall(safety, push, dt=0.01):
    """The last state, the least position and each step's guarantee, solved exactly."""
    x, least, guarantees = np.array([2.0, 0.0]), np.inf, set()
    for _ in range(round(8 / dt)):
        (u,), _, guaranteed = safety(x, [-20.0])
        acceleration = 2 * u + push[1]
        t = np.linspace(0, dt, 5)
        path = x[0] + (x[1] + push[0]) * t + acceleration * t**2 / 2
        x, least = np.array([path[-1], x[1] + acceleration * dt]), min(least, path.min())
        guarantees.add(guaranteed)
    return x, least, guarantees


def test_the_robust_row_is_the_worst_case_of_the_last_level():
    safety = SafetyFilter(UNMATCHED, RobustCBF(position, GAINS))
    gains, offsets = safety.constraints([1.5, -0.5])
    psi = -0.5 + 2 * 1.5
    assert safety.levels([1.5, -0.5])[0] == pytest.approx([1.5, psi])
    assert gains.tolist() == [[2]]
    assert offsets == pytest.approx([2 * -0.5 - (2 * 1 + 2) + 4 * psi])


@pytest.mark.slow
def test_a_robust_cbf_holds_a_matched_disturbance_that_an_hocbf_does_not():
    robust, plain = (SafetyFilter(MATCHED, k(position, GAINS), 0.01) for k in (RobustCBF, HOCBF))
    _, least, guarantees = pushed_at_the_wall(robust, (0, -2))
    assert 0 <= least < 0.15 and guarantees == {True}
    assert pushed_at_the_wall(plain, (0, -2))[1] < -0.1
    assert certify(robust).verdict == "proved"


def test_a_robust_cbf_crosses_under_an_unmatched_disturbance_and_never_claims_otherwise():
    safety = SafetyFilter(UNMATCHED, RobustCBF(position, GAINS), 0.01)
    _, least, guarantees = pushed_at_the_wall(safety, (-1, -2))
    assert least < -0.3 and guarantees == {False}
    assert certify(safety).verdict == "unknown"


def test_being_matched_belongs_to_the_barrier_and_the_system_together():
    def is_guaranteed(system, barrier):
        return pickle.loads(pickle.dumps(SafetyFilter(system, barrier, 0.01)))(
            [1, 0], [0]
        ).guaranteed

    (kept,) = SafetyFilter(MATCHED, RobustCBF(position, GAINS)).barriers
    assert is_guaranteed(MATCHED, kept)
    assert not is_guaranteed(UNMATCHED, kept)
    assert is_guaranteed(UNMATCHED, RobustCBF(lambda x: 3 - x[1], 1.0))


def test_a_robust_cbf_needs_a_bound():
    with pytest.raises(ValueError, match="needs a bound"):
        SafetyFilter(MATCHED.replace(disturbances=None), RobustCBF(position, GAINS))


def test_the_issf_row():
    safety = SafetyFilter(MATCHED, ISSfCBF(position, GAINS, epsilon=0.5, fade=0.3))
    psi = -0.5 + 2 * 1.5
    expected = 2 * -0.5 - 2**2 / (0.5 * np.exp(0.3 * psi)) + 4 * psi
    assert safety.constraints([1.5, -0.5])[1] == pytest.approx([expected])
    assert "epsilon=0.5, fade=0.3" in repr(pickle.loads(pickle.dumps(safety)))


def test_an_issf_cbf_crosses_by_exactly_its_bound_and_is_never_guaranteed():
    # The bound −εδ²/(4p) is reached where ‖L_g ψ‖ = εδ/2.
    safety = SafetyFilter(MATCHED, ISSfCBF(position, GAINS, epsilon=4.0))
    x, least, guarantees = pushed_at_the_wall(safety, (0, -2))
    assert safety.levels(x)[0][1] == pytest.approx(-4 * 1**2 / (4 * 4), abs=1e-4)
    assert least < 0 and guarantees == {False}
    assert least > pushed_at_the_wall(SafetyFilter(MATCHED, HOCBF(position, GAINS)), (0, -2))[1]


def test_an_issf_cbf_is_guaranteed_where_nothing_disturbs_it():
    calm = MATCHED.replace(disturbance_matrix=None, disturbances=None)
    safety = SafetyFilter(calm, ISSfCBF(position, GAINS, 4.0), 0.01)
    _, least, guarantees = pushed_at_the_wall(safety, (0, 0))
    assert least > 0 and guarantees == {True}


@pytest.mark.parametrize(("epsilon", "fade"), [(0, 0), (np.inf, 0), (1, -1)])
def test_an_issf_cbf_checks_its_numbers(epsilon, fade):
    with pytest.raises(ValueError, match=r"epsilon|fade"):
        ISSfCBF(position, GAINS, epsilon, fade)
