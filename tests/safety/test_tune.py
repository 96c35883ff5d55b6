import re
import sys

import numpy as np
import pytest

import drcbf_gym
from drcbf_gym import HOCBF, KDRCBF, Bounds, BrakingCurve, SafetyFilter, System, certify, tune
from drcbf_gym.filters import proof_search as search
from drcbf_gym.synthesis import evolution, gain_search
from drcbf_gym.synthesis import progress as report
from scripts.testbed.plants import CAR, CART, PENDULUM, SERVO, draw, following, gap, inside


@pytest.mark.parametrize(
    ("brake", "lead", "slip", "mass", "dt"),
    [(7.85, 3.1, 1, 1, 0.1), (6, 0, 0.2, 1650, 0.2), (np.inf, 3.1, 1, 1650, None)],
    ids=["car", "newtons", "unlimited newtons"],
)
def test_nine_tenths_of_the_viable_states_are_kept(brake, lead, slip, mass, dt):
    system = System(**following(brake, lead, 0.5, slip, drag=0, mass=mass, far=100))
    if brake == np.inf:
        system = system.replace(inputs=None)
    safety, x = tune(system, [KDRCBF(gap)], dt), draw(system.domain, 50_000)
    closing = np.maximum(x[:, 1] - x[:, 2] + slip, 0)
    viable = gap(x.T) >= closing**2 / (2 * (brake - lead - 0.5))
    kept = inside(safety, x)
    assert viable[kept].all()
    assert kept.sum() > 0.9 * viable.sum()


def test_the_choice_is_proved_and_pastes_back_as_code():
    def wall(x):
        return 1 - x[0]

    def speed(x):
        return 3 - x[1]

    given = KDRCBF(lambda x: x[1] + 4, 7, name="reverse")
    safety = tune(CART.system, [KDRCBF(wall), KDRCBF(speed), given], 0.1)
    assert [len(each.gains) for each in safety.barriers] == [2, 1, 1]
    assert safety.barriers[2].gains == (7,)
    names = {name: getattr(drcbf_gym, name) for name in drcbf_gym.__all__}
    names |= {"system": CART.system, "wall": wall, "speed": speed, "b": given.b}
    pasted, x = eval(repr(safety), names), draw(CART.starts, 20)
    np.testing.assert_equal(pasted.constraints(x), safety.constraints(x))
    assert certify(pasted)


@pytest.mark.slow
def test_a_pendulum_between_two_limits():
    system = PENDULUM.system.replace(domain=Bounds([-0.3, -3], [0.3, 3]))
    safety = tune(system, [KDRCBF(lambda x: 0.3 - x[0]), KDRCBF(lambda x: 0.3 + x[0])], 0.05)
    assert inside(safety, np.array([[0, 0], [0.27, 0], [0, 0.8], [0, -0.8]])).all()


@pytest.mark.slow
def test_a_third_order_plant():
    system = System(
        3,
        lambda x: [x[1], x[2], 0],
        lambda x: [0, 0, 1],
        inputs=Bounds([-6], [6]),
        domain=Bounds([-6, -2, -2], [1, 2, 2]),
    )
    safety = tune(system, KDRCBF(CART.b), 0.1)
    assert len(safety.barriers[0].gains) == 3
    assert inside(safety, draw(system.domain, 5000)).mean() > 0.7


def test_a_lagging_actuator():
    system = SERVO.system.replace(domain=Bounds([0, -1], [1, 1]))
    assert inside(tune(system, KDRCBF(SERVO.b), 0.02), np.array([0.9, 0.5]))


def test_a_limit_on_one_side_leaves_slack_too():
    safety = tune(CART.system.replace(inputs=Bounds([-2], [np.inf])), KDRCBF(CART.b))
    assert 1.7 < safety.barriers[0].gains[0].deceleration < 1.9


def test_a_single_weight_is_kept_for_each_level():
    assert tune(CART.system, KDRCBF(CART.b, k=2), 0.1).barriers[0].k == (2, 2)


@pytest.mark.slow
def test_the_weak_limit_is_named():
    with pytest.raises(ValueError, match=r"lower limit of input 0, -3, is too weak.* need -3\.6"):
        tune(System(**following(brake=3, drag=0)), KDRCBF(gap), 0.1, time_limit=600)
    with pytest.raises(ValueError, match=r"upper limit of input 0, 0\.1, is too weak"):
        tune(
            CART.system.replace(inputs=Bounds([-2], [0.1])),
            KDRCBF(lambda x: x[1]),
            0.1,
            time_limit=600,
        )


def test_what_no_gains_can_mend():
    with pytest.raises(ValueError, match="Use a KDRCBF"):
        tune(CART.system, HOCBF(CART.b, (1, 1)), 0.1)
    with pytest.raises(ValueError, match="safe set is empty"):
        tune(CART.system, KDRCBF(lambda x: x[1] - 100), 0.1)
    with pytest.raises(ValueError, match="domain=Bounds"):
        tune(CAR.system.replace(domain=None), KDRCBF(gap), 0.1)


def walls(*limits):
    return [
        KDRCBF(lambda x, i=i, s=s, end=end: end - s * x[i])
        for i, end in enumerate(limits)
        for s in (1, -1)
    ]


@pytest.fixture
def clock(monkeypatch):
    """Time passes by a fixed amount each time that it is read."""
    now = [0.0]

    def read():
        now[0] += 0.002
        return now[0]

    for module in (gain_search, search, evolution, report):
        monkeypatch.setattr(module, "work_done", read)
    return now


def carts(count):
    return System(
        2 * count,
        lambda x: [*x[count:], *[0] * count],
        lambda x: np.eye(2 * count)[:, count:],
        inputs=Bounds([-2] * count, [2] * count),
        domain=Bounds([-1] * count + [-2] * count, [1] * count + [2] * count),
    )


def test_at_the_time_limit_the_best_proved_filter_is_returned(clock):
    shares = []
    safety = tune(carts(2), walls(1, 1), 0.1, time_limit=1.5, progress=shares.append)
    assert clock[0] < 1.6
    assert certify(safety) and safety.contains(draw(safety.system.domain, 1000)).mean() > 0.2
    assert shares == sorted(shares) and shares[0] < 0.1 and 0.2 < shares[-1] <= 1


@pytest.mark.slow
def test_a_problem_that_is_too_large_ends_at_the_time_limit_too(clock):
    with pytest.raises(ValueError, match=r"unknown: .* Allow more time"):
        tune(carts(5), walls(*[1] * 5), 0.1, time_limit=0.3)
    assert clock[0] < 0.4


def test_a_terminal_is_shown_progress(capsys, monkeypatch):
    tune(CART.system, KDRCBF(CART.b), 0.1)
    assert not capsys.readouterr().err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    tune(CART.system, KDRCBF(CART.b), 0.1)
    shown = capsys.readouterr().err
    assert "tune: proving gains that keep" in shown


def test_the_starts_are_kept_where_the_largest_safe_set_leaves_them_out():
    system = System(**following(far=1e7))
    starts = Bounds([125, 28, 0], [130, 29, 1])
    free, kept = (tune(system, KDRCBF(gap), 0.1, starts=each) for each in (None, starts))
    assert kept.contains(draw(starts, 1000)).all()
    proof = certify(kept, starts=starts)
    assert proof and proof.starts == "proved" and "holds the starts (proved)" in str(proof)
    proof = certify(free, starts=starts)
    assert proof.verdict == "refuted" and not free.contains(proof.counterexample)
    assert proof.conflict == ("barrier 0",) and proof.starts is None


def test_starts_that_break_a_constraint_do_not_count():
    safety = SafetyFilter(carts(1), KDRCBF(lambda x: 0.5 - x[0], (0.5, 30)), 0.1)
    assert certify(safety, starts=Bounds([0, -1], [1, -0.1])).starts == "proved"
    assert certify(safety, starts=[[0, 0], [0.9, 2]]).starts == "proved"
    # At rest on the edge the level is exactly zero, which outward rounding cannot show.
    assert certify(safety, starts=Bounds([0, -1], [1, 0])).starts in ("proved", "sampled")
    assert certify(safety, starts=Bounds([0, -1], [1, 0.01])).verdict == "refuted"


def test_one_narrow_gap_in_the_starts_is_found():
    def pitted(x):
        return 2 - x[0] - 1e-5 * np.tanh((x[0] - 0.123) / 1e-6)

    safety = SafetyFilter(carts(1), KDRCBF(pitted, (1, 30)), 0.1)
    proof = certify(safety, starts=Bounds([0, 0.4], [0.5, 0.5]))
    assert "the start" in proof.reason and proof.counterexample[0] == pytest.approx(0.123, abs=1e-5)


@pytest.mark.parametrize(
    ("starts", "message"),
    [
        (Bounds([0], [1]), "one for each of 2 states"),
        (Bounds([0, 0], [0, 9]), r"x\[1\] = 9, beyond the domain"),
        ([[0, np.nan]], "not finite"),
        ([1, 2, 3], "has shape"),
        (np.empty((0, 2)), "No start meets"),
        (Bounds([0.6, 0], [0.9, 0]), "No start meets"),
    ],
)
def test_bad_starts(starts, message):
    with pytest.raises(ValueError, match=message):
        tune(carts(1), KDRCBF(lambda x: 0.5 - x[0]), 0.1, starts=starts)


def test_starts_that_cannot_be_kept_are_named():
    with pytest.raises(ValueError, match=r"The starts ask too much.* is outside the safe set"):
        tune(carts(1), KDRCBF(lambda x: 1 - x[0]), 0.1, starts=[0.9, 2], time_limit=600)


@pytest.mark.parametrize("degree", [5, 6])
@pytest.mark.slow
def test_a_long_chain(degree, clock):
    system = System(
        degree,
        lambda x: [*x[1:], 0],
        lambda x: np.eye(degree)[-1],
        inputs=Bounds([-50], [50]),
        domain=Bounds([-5] + [-1] * (degree - 1), [1] * degree),
    )
    safety = tune(system, KDRCBF(lambda x: 1 - x[0]), 0.05, time_limit=4)
    assert len(safety.barriers[0].gains) == degree
    assert safety.contains(draw(system.domain, 1000)).mean() > 0.3


@pytest.mark.parametrize(("degree", "dt"), [(4, None), (5, None), (5, 0.05)])
def test_a_braking_curve_has_no_corner_at_the_barrier(degree, dt):
    """There a curve with a vast deceleration is the linear gain of its slope."""
    system = System(
        degree, lambda x: [*x[1:], 0], lambda x: np.eye(degree)[-1], inputs=Bounds([-9], [9])
    )
    curved, straight = (
        SafetyFilter(system, KDRCBF(lambda x: -x[0], [first] + [1] * (degree - 1)), dt)
        for first in (BrakingCurve(1e6, 2), 2)
    )
    x = [0, -0.1, -0.2, -0.3, -0.1][:degree]
    np.testing.assert_allclose(curved.levels(x), straight.levels(x), atol=1e-5)
    np.testing.assert_allclose(curved.constraints(x)[1], straight.constraints(x)[1], rtol=0.05)


def test_a_remedy_is_one_that_works():
    system = System(
        1, lambda x: [3 * x[0]], lambda x: [1], inputs=Bounds([-2], [2]), domain=Bounds([-1], [1])
    )
    with pytest.raises(ValueError, match="`tune` finds gains and proves them") as caught:
        tune(system, walls(1), 0.02, time_limit=600)
    inputs = eval(re.search(r"With inputs=(Bounds\(.*?\))", str(caught.value))[1])
    assert tune(system.replace(inputs=inputs), walls(1), 0.02).barriers[0].gains
    with pytest.raises(ValueError, match="With the given gains left out"):
        tune(carts(1), KDRCBF(lambda x: 1 - x[0], (9, 9)), 0.1, time_limit=600)


def test_no_remedy_is_named_where_none_works():
    system = System(
        2,
        lambda x: [0, 1],
        lambda x: [1, 0],
        inputs=Bounds([-1], [1]),
        domain=Bounds([-1, 0], [1, 1]),
    )
    closing = [KDRCBF(lambda x, s=s: 1 - x[1] - s * x[0]) for s in (1, -1)]
    with pytest.raises(ValueError, match=r"None were proved with tight=True, or with inputs="):
        tune(system, closing, 0.1, time_limit=600)


def test_starts_that_leave_little_slack_are_still_proved(clock):
    """Gains with the least slack are slow to prove, and those with much leave the start out."""
    system = carts(1).replace(inputs=Bounds([-1], [1]), domain=Bounds([0, -3], [10, 3]))
    assert tune(
        system, KDRCBF(lambda x: x[0]), 0.1, tight=True, starts=[5, -3], time_limit=3
    ).contains([5, -3])


@pytest.mark.parametrize("kind", [ValueError, TimeoutError])
def test_progress_may_cancel_the_search(kind):
    calls = []

    def cancel(share):
        if calls.append(share) or len(calls) == 2:
            raise kind("enough")

    with pytest.raises(kind, match="enough"):
        tune(CART.system, KDRCBF(CART.b), 0.1, progress=cancel)


def test_where_a_barrier_is_undefined_is_outside_the_safe_set():
    system = carts(1).replace(domain=Bounds([-1, -1], [4, 1]))
    assert certify(SafetyFilter(system, KDRCBF(lambda x: np.sqrt(x[0]) - 1, (0.5, 20)), 0.05))
