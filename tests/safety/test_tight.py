import pickle
from functools import cache

import numpy as np
import pytest
from scipy.optimize import brentq

from drcbf_gym import KDRCBF, Bounds, Escape, SafetyFilter, Status, System, certify, load_filter
from scripts.extra_effort import PLANTS, extra_effort
from scripts.testbed.plants import (
    CAR,
    CART,
    JERK,
    PENDULUM,
    SERVO,
    UAV,
    UNICYCLE,
    draw,
    inside,
    simulate,
)

NAMED = {"car": CAR, "cart": CART, "pendulum": PENDULUM, "unicycle": UNICYCLE}
NAMED |= {"uav": UAV, "jerk": JERK, "servo": SERVO}
POINT = System(2, lambda x: [0, 0], lambda x: np.eye(2), inputs=Bounds([-1, -1], [1, 1]))
LINE = System(1, lambda x: [0], lambda x: [[1]], inputs=Bounds([-1], [1]))


@cache
def tight(plant, dt):
    return SafetyFilter(plant.system, KDRCBF(plant.b, plant.gains), dt, tight=True)


def cart_pole(force):
    """With the masses and the length of MuJoCo's InvertedPendulum."""
    cart, pole, arm, inertia = 10.47, 5.02, 0.3, 0.64

    def accelerations(x, push):
        sine, cosine = np.sin(x[1]), np.cos(x[1])
        coupling, determinant = pole * arm * cosine, (cart + pole) * inertia
        determinant -= coupling**2
        along, around = push if push else (pole * arm * sine * x[3] ** 2, pole * arm * 9.81 * sine)
        return [
            (inertia * along - coupling * around) / determinant,
            ((cart + pole) * around - coupling * along) / determinant,
        ]

    return System(
        4,
        lambda x: [x[2], x[3], *accelerations(x, None)],
        lambda x: [0, 0, *accelerations(x, (1, 0))],
        inputs=Bounds([-force], [force]),
    )


@pytest.mark.parametrize("name", NAMED)
def test_no_level_falls_below_zero_in_a_guaranteed_step(name):
    plant, dt = NAMED[name], 0.1
    record = simulate(plant, tight(plant, dt), dt)
    assert record.least_level >= 0 and record.least_b.min() >= 0
    assert record.guaranteed > 0.95
    assert simulate(plant, tight(plant, dt), dt, filtered=False).least_b.min() < 0


@pytest.mark.parametrize("name", NAMED)
def test_the_last_level_stays_above_its_line_all_through_the_step(name):
    plant, dt = NAMED[name], 0.1
    safety, x = tight(plant, dt), draw(plant.starts, 3000)
    u, _, guaranteed = safety(x, plant.attack(x))
    x, u = x[guaranteed], u[guaranteed].astype(np.float32).astype(float)

    def last(states):
        return safety.levels(states)[0][:, -1:]

    start, decay = last(x), -np.expm1(-plant.gains[-1] * dt)
    for share in np.arange(1, 41) / 40:
        x = plant.advance(x, u, plant.worst(x, last), dt / 40)
        room = last(x) - start * (1 - decay * share)
        assert room.min() >= 0
    assert room.min() < 0.05 * np.median(start)


@pytest.mark.parametrize("name", NAMED)
def test_it_never_allows_less_than_the_plain_filter(name):
    plant = NAMED[name]
    x, u = draw(plant.starts, 2000), draw(plant.system.inputs, 2000, seed=1)
    plain, finer = plant.filter(0.1)(x, u), tight(plant, 0.1)(x, u)
    both = plain.guaranteed
    assert finer.guaranteed[both].all()
    moves = [np.linalg.norm(each.action - u, axis=1)[both] for each in (plain, finer)]
    assert (moves[1] <= moves[0] + 0.02 * plant.system.inputs.high.max()).all()
    assert moves[1].sum() <= moves[0].sum()


@pytest.mark.parametrize("name", PLANTS)
def test_the_extra_effort_is_under_a_twentieth_of_the_limit(name):
    assert np.percentile(extra_effort(PLANTS[name], True, 2000)[0], 95) < 0.05
    assert np.median(extra_effort(PLANTS[name], False, 2000)[0]) > 0.1


def test_the_double_integrator_gets_the_exact_answer():
    plant, x = PLANTS["double integrator"], np.array([0.5, 0.6])

    def room(u):
        def level(position, speed):
            return 2 * (1 - position) - speed

        end = level(x[0] + 0.1 * x[1] + 0.005 * u, x[1] + 0.1 * u)
        first_rate = -2 * x[1] - u + level(*x) * -np.expm1(-0.5) / 0.1
        return min(end - np.exp(-0.5) * level(*x), first_rate)

    assert tight(plant, 0.1)(x, [2.0]).action[0] == pytest.approx(brentq(room, -2, 2), abs=1e-5)


def test_a_strong_motor_does_not_make_the_cart_pole_infeasible():
    barriers = [KDRCBF(lambda x, s=s: 0.2 - s * x[1], (10, 20)) for s in (1, -1)]
    plain, finer = (SafetyFilter(cart_pole(300), barriers, 0.04, tight=t) for t in (False, True))
    assert plain(np.zeros(4), [0.0]).status == Status.INFEASIBLE
    assert finer(np.zeros(4), [0.0]).status == Status.UNCHANGED
    result = finer(np.zeros(4), [300.0])
    assert result.guaranteed and 50 < result.action[0] < 300


@pytest.mark.parametrize("is_tight", [False, True])
def test_a_point_slides_past_a_disc(is_tight):
    safety, x = (
        SafetyFilter(POINT, KDRCBF(lambda x: x @ x - 0.25, 2), 0.1, tight=is_tight),
        [-2, 0.08],
    )
    for _ in range(45):
        action, _, guaranteed = safety(x, [1, 0])
        x = x + 0.1 * action
        assert guaranteed and x @ x >= 0.25
    assert (x[0] > 0.5) == is_tight


@pytest.mark.parametrize("is_tight", [False, True])
@pytest.mark.parametrize(("start", "proposal"), [(0.1, 1), (0.1, -1), (-0.01, 0), (0, 1), (0, -1)])
def test_it_steers_out_of_an_obstacle(is_tight, start, proposal):
    safety, x = SafetyFilter(LINE, KDRCBF(lambda x: x[0] ** 2 - 1, 2), 0.2, tight=is_tight), [start]
    assert safety(x, [proposal]).status == Status.OUTSIDE
    for _ in range(20):
        x = x + 0.2 * safety(x, [proposal]).action
    assert abs(x[0]) > 0.99


@pytest.mark.parametrize("dt", [0.05, None])
def test_a_barrier_that_cannot_be_met_costs_no_earlier_one(dt):
    """A disc sweeps over the tip of an arm, faster than it can move and toward a joint limit."""

    def disc(x):
        tip = np.array([np.cos(x[0]) + np.cos(x[0] + x[1]), np.sin(x[0]) + np.sin(x[0] + x[1])])
        return (tip[0] - 1.7) ** 2 + (tip[1] - x[2]) ** 2 - 0.6**2

    arm = System(3, lambda x: [0, 0, 1.0], lambda x: np.eye(3)[:, :2], inputs=POINT.inputs)
    limits = [KDRCBF(lambda x, j=j, s=s: 0.3 - s * x[j], 5) for j in (0, 1) for s in (1, -1)]

    def widest(barriers, is_tight):
        safety, x, seen = (
            SafetyFilter(arm, barriers, dt, tight=is_tight),
            np.array([0, 0, -1.5]),
            [],
        )
        for _ in range(60):
            action, status, _ = safety(x, [0, 0])
            assert (safety(x[None], [[0, 0]]).action[0] == action).all()
            x = x + 0.05 * np.array([*action, 1])
            seen.append((np.abs(x[:2]).max(), status))
        assert {Status.INFEASIBLE, Status.OUTSIDE} & {status for _, status in seen}
        return max(angle for angle, _ in seen)

    assert widest([*limits, KDRCBF(disc, 5)], True) <= 0.3 + 1e-6
    assert widest([*limits, KDRCBF(disc, 5)], False) > 0.35
    assert widest([KDRCBF(disc, 5), *limits], True) > 0.35


def test_a_batch_a_pickle_and_a_file_give_the_same_answers(tmp_path):
    safety, x = tight(PENDULUM, 0.1), draw(PENDULUM.system.domain, 100)
    safety.save(tmp_path / "filter.json")
    u = draw(PENDULUM.system.inputs, 100, seed=1)
    expected = safety(x, u)
    assert {*expected.status} >= {Status.UNCHANGED, Status.CORRECTED, Status.OUTSIDE}
    for other in (load_filter(tmp_path / "filter.json"), pickle.loads(pickle.dumps(safety))):
        assert other.tight and "tight=True" in repr(other)
        np.testing.assert_equal(
            [other(*each).action for each in zip(x, u, strict=True)], expected.action
        )


def test_certify_proves_what_only_the_tight_filter_can_do():
    system = PENDULUM.system.replace(domain=Bounds([-0.3, -2], [0.3, 2]))
    walls = [KDRCBF(lambda x, s=s: 0.3 - s * x[0], (3, 30)) for s in (1, -1)]
    assert certify(SafetyFilter(system, walls, 0.1)).verdict == "refuted"
    safety = SafetyFilter(system, walls, 0.1, tight=True)
    assert certify(safety).machine_checked
    x = draw(system.domain, 20_000)
    x = x[inside(safety, x)]
    assert safety(x, draw(system.inputs, len(x), seed=1)).guaranteed.all()


def test_certify_finds_a_narrow_flaw_and_blames_its_barrier():
    system = System(
        2,
        lambda x: [3 * np.exp(-(((x[1] - 0.37) / 1e-3) ** 2)), 0],
        lambda x: [1, 0],
        inputs=Bounds([-2], [2]),
        domain=Bounds([-1, -1], [1, 1]),
    )
    walls = [KDRCBF(lambda x, s=s: 1 - s * x[0], 5, name=str(s)) for s in (1, -1)]
    safety = SafetyFilter(system, walls, 0.1, tight=True)
    proof = certify(safety)
    assert proof.verdict == "refuted" and proof.conflict == ("1",)
    assert safety(proof.counterexample, [0]).status == Status.INFEASIBLE


def test_an_escape_checks_the_tight_action_too():
    halt = Escape(lambda x: [np.clip(-10 * x[0], -1, 1)], lambda x: 0.5 - x[0])
    safety, x = SafetyFilter(LINE, KDRCBF(lambda x: 1 - x[0], 5), 0.1, escape=halt, tight=True), [0]
    statuses = set()
    for _ in range(30):
        action, status, _ = safety(x, [1])
        x = x + 0.1 * action
        statuses.add(status)
        assert x[0] <= 0.5
    assert Status.ESCAPE in statuses


def test_the_gradient_is_that_of_the_projection():
    plain = SafetyFilter(POINT, KDRCBF(lambda x: 1 - x[0] - x[1], 2), 0.1)
    safety = SafetyFilter(POINT, plain.barriers, 0.1, tight=True)
    x, u = np.array([[0.4, 0.4], [0, -3]]), np.array([[0.9, 0.5], [0.1, 0.2]])
    found = safety.jacobian(x, u, safety(x, u))
    np.testing.assert_allclose(found, [[[0.5, -0.5], [-0.5, 0.5]], np.eye(2)], atol=1e-6)


def test_bad_arguments():
    with pytest.raises(TypeError, match="True or False"):
        SafetyFilter(LINE, KDRCBF(lambda x: x[0], 1), 0.1, tight="yes")
    with pytest.raises(ValueError, match='solver="auto"'):
        SafetyFilter(LINE, KDRCBF(lambda x: x[0], 1), 0.1, "osqp", tight=True)
