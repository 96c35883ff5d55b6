"""The verifier against exact worst cases and fine simulations, on plans that no planner made."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.linalg import expm

from drcbf_gym import Ball, Bounds, System
from drcbf_gym.trusted.tube.tube import UNBOUNDED, VERIFIED, VIOLATED
from scripts.testbed.tubes import runge_kutta, verified

WIDE = Bounds([-100], [100])
# A, B, H, K and the step
LINEAR = {
    "cart": ([[0, 1], [0, 0]], [0, 1], [0, 1], [-4, -3], 0.1),
    "spring, on long steps": ([[0, 3], [-3, -0.8]], [0, 1], [0.3, 1], [0, 0], 1.0),
    "fast actuator": ([[0, 1], [0, -50]], [0, 50], [1, 20], [-3, 0], 0.1),
    "unstable": ([[0, 1], [16, 0]], [0, 1], [0, 1], [-40, -10], 0.05),
}


def linear_system(a, b, h, inputs=WIDE):
    return System(
        len(a), lambda x: np.array(a) @ x, lambda x: b, lambda x: h, inputs, Bounds([-0.1], [0.1])
    )


def exact_reach(a, b, h, gain, dt, x, steps, parts=20):
    """Each step's true range, under disturbances that may switch twenty times in it."""
    n = len(a)
    piece = expm(np.vstack([np.column_stack([a, b, h]), np.zeros((2, n + 2))]) * dt / parts)[:n]
    effects, ranges = np.array(x, float)[:, None], []
    for _ in range(steps):
        held, seen = np.array(gain) @ effects, []
        for _ in range(parts + 1):
            radius = np.abs(effects[:, 1:]).sum(axis=1)
            seen += [effects[:, 0] - radius, effects[:, 0] + radius]
            if len(seen) <= 2 * parts:
                moved = piece[:, :n] @ effects + np.outer(piece[:, n], held)
                effects, held = np.column_stack([moved, 0.1 * piece[:, n + 1]]), np.append(held, 0)
        ranges.append((np.min(seen, axis=0), np.max(seen, axis=0)))
    return np.array(ranges)


@pytest.mark.parametrize("name", LINEAR)
@pytest.mark.parametrize(("start", "block"), [((0, 0), 64), ((0.3, 0.5), 64), ((-0.5, 2), 24)])
def test_the_tube_holds_a_linear_plants_exact_reach_and_little_more(name, start, block):
    *matrices, gain, dt = LINEAR[name]
    tube = verified(linear_system(*matrices), dt, start, np.zeros((9, 2)), 0, [gain], block=block)
    assert tube.outcome == VERIFIED
    exact = exact_reach(*matrices, gain, dt, start, 150)
    assert max(tube.excess(k, end) for k, ends in enumerate(exact) for end in ends) <= 0
    if block == 64 and "long" not in name:
        widest = np.abs(exact[8:]).max(axis=(0, 1))
        assert (tube.high[-1] < (5 if "fast" in name else 1.5) * widest).all()


@pytest.mark.parametrize("name", LINEAR)
def test_so_does_a_tube_whose_disturbance_is_boxed(name):
    *matrices, gain, dt = LINEAR[name]
    tube = verified(
        linear_system(*matrices), dt, (0, 1), np.zeros((9, 2)), 0, [gain], is_boxed=True
    )
    exact = exact_reach(*matrices, gain, dt, (0, 1), 150)
    assert max(tube.excess(k, end) for k, ends in enumerate(exact) for end in ends) <= 0
    assert tube.outcome == VERIFIED


@pytest.mark.parametrize("name", LINEAR)
@pytest.mark.parametrize("reduction_tolerance", [0.003, 0.1, 10])
def test_so_does_a_tube_that_drops_generators(name, reduction_tolerance):
    *matrices, gain, dt = LINEAR[name]
    plan = linear_system(*matrices), dt, (0, 1), np.zeros((40, 2)), 0, [gain]
    tube, whole = verified(*plan, reduction_tolerance=reduction_tolerance), verified(*plan)
    exact = exact_reach(*matrices, gain, dt, (0, 1), 80)
    assert max(tube.excess(k, end) for k, ends in enumerate(exact) for end in ends) <= 0
    assert tube.outcome == VERIFIED and (tube.high >= whole.high - 1e-9).all()
    assert (tube.high != whole.high).any()
    assert reduction_tolerance > 0.003 or (tube.high[-1] < 1.1 * whole.high[-1]).all()


def test_a_lagging_state_stays_between_its_two_ends():
    lag = System(1, dynamics=lambda x, u: 3 * (u - x), inputs=WIDE)
    tube = verified(lag, 1.0, [0], np.ones((3, 1)), 1, [[0]])
    assert -1e-4 < tube.low[0, 0] <= 0 and 0 <= tube.high[0, 0] - (1 - np.exp(-3)) < 1e-4


def exact_reach_of_a_loop(a, b, gain, dt, x, noise, delay, steps):
    """The true range at each sample, with fresh noise in each measurement, the first included."""
    n = len(a)
    step = expm(np.vstack([np.column_stack([a, b]), np.zeros(n + 1)]) * dt)[:n]
    effects, ranges = np.zeros((n + delay, 1 + n * (steps + 1))), []
    effects[:n, 0], effects[:n, 1 : 1 + n] = x, -np.diag(noise)
    for k in range(steps):
        radius = np.abs(effects[:n, 1:]).sum(axis=1)
        ranges.append((effects[:n, 0] - radius, effects[:n, 0] + radius))
        issued = np.array(gain) @ effects
        issued[1 + n * k : 1 + n * (k + 1)] += np.array(gain[:n]) * noise
        inputs = np.vstack([effects[n:], issued])
        effects = np.vstack([step @ np.vstack([effects[:n], inputs[0]]), inputs[1:]])
    return np.array(ranges)


@pytest.mark.parametrize(("noise", "delay"), [(0.02, 0), (0, 2), (0.02, 1), (0.02, 3)])
@pytest.mark.parametrize("name", ["cart", "unstable"])
def test_the_tube_holds_the_exact_reach_under_noise_and_delay(name, noise, delay):
    a, b, _, gain, dt = LINEAR[name]
    step = expm(np.vstack([np.column_stack([a, b]), np.zeros(3)]) * dt)[:2]
    for _ in range(delay):  # feedback on the predicted state
        gain = [*gain[:2] @ step, *gain[2:]]
    system, sizes = System(2, lambda x: a @ x, lambda x: b, inputs=WIDE), np.full(2, noise)
    options = {"noise": Bounds(-sizes, sizes), "delay": delay}
    tube = verified(system, dt, (0.1, 0.2), np.zeros((9, 2)), 0, [gain], **options)
    exact = exact_reach_of_a_loop(a, b, gain, dt, (0.1, 0.2), sizes, delay, 150)
    assert tube.outcome == VERIFIED
    assert max(tube.excess(k, end) for k, ends in enumerate(exact) for end in ends) <= 0
    assert (tube.high[-1] < 1.5 * np.abs(exact[8:]).max(axis=(0, 1))).all()


@pytest.mark.parametrize("delay", [0, 1])
@pytest.mark.parametrize(("limit", "outcome"), [(0.15, VIOLATED), (0.3, VERIFIED)])
def test_the_noise_that_the_feedback_passes_on_must_fit_the_limits(limit, outcome, delay):
    """The state strays by 0.1 at most, and its measurement by 0.2."""
    system = System(1, dynamics=lambda x, u: u, inputs=Bounds([-limit], [limit]))
    options = {"noise": Bounds([-0.1], [0.1]), "delay": delay}
    gain = [[-1, -0.1][: 1 + delay]]
    for gains in (gain, [np.zeros_like(gain)] * 4 + [gain]):  # the second has feedback only at rest
        assert verified(system, 0.1, [0], np.zeros((5, 1)), 0, gains, **options).outcome == outcome


@pytest.mark.parametrize("order", [0, 1, 2])
def test_an_uncertain_parameter_counts_where_it_has_no_slope(order):
    system = System(
        1, step=lambda x, u, p: x + u + p.k**2, inputs=WIDE, uncertain={"k": Bounds([-1], [1])}
    )
    assert 2 <= verified(system, 0.1, [0], np.zeros((5, 1)), 0, [[0]], order=order).high[2, 0] < 4.1


@pytest.mark.parametrize("law", [lambda u, k: u / k, lambda u, k: u / k**2, lambda u, k: u * k])
@pytest.mark.parametrize("order", [0, 2])
def test_the_tube_holds_the_plant_for_every_value_of_an_uncertain_parameter(law, order):
    ranges = {"uncertain": {"k": Bounds([0.8], [1.2])}, "parameters": {"c": Bounds([2], [2])}}
    system = System(1, dynamics=lambda x, u, p: law(u, p.k) * p.c, inputs=WIDE, **ranges)
    tube = verified(system, 0.1, [0], 0.2 * np.arange(7)[:, None], 1, [[-0.5]], order=order)
    for value in (0.8, 1, 1.2):
        x = np.zeros(1)
        for k in range(6):
            x = x + 0.2 * law(tube.command(k, x), value)
            assert tube.excess(k, x) <= 0
    assert tube.high[5, 0] < 2.6


def test_a_switch_within_a_step_can_do_more_than_any_held_disturbance():
    """Over a whole turn of the spring, a constant push has no effect at all."""
    matrices = [[0, 1], [-1, -0.02]], [0, 1], [0, 1]
    tube = verified(linear_system(*matrices), 2 * np.pi, (0, 0), np.zeros((9, 2)), 0, [[0, 0]])
    exact = exact_reach(*matrices, [0, 0], 2 * np.pi, (0, 0), 8)
    assert exact[-1].max() > 2 and max(tube.excess(k, each[1]) for k, each in enumerate(exact)) <= 0


def test_the_top_of_an_arc_between_two_samples_counts():
    ball = System(2, dynamics=lambda x, u: [x[1], u[0]], inputs=WIDE)
    plan = (
        [[0, 1], [0, -1], [0, 0], [0, 0]],
        [[-2], [4], [0], [0]],
        [[[0, 0]]] * 2 + [[[-0.3, -0.8]]] * 2,
    )
    assert 0.25 <= verified(ball, 1.0, [0, 1], *plan).high[0, 0] < 0.2501


SCALAR = {
    "a curved drift": (lambda x, u: [x[0] ** 2 + u[0]], lambda x: [0]),
    "an input that is not affine": (lambda x, u: [(u[0] + 0.5) ** 2 * 2], lambda x: [0.3]),
    "a corner": (lambda x, u: [np.abs(x[0] - 0.6) + u[0]], lambda x: [0]),
    "a jump": (lambda x, u: [np.where(x[0] > 0.55, 1.0, 0.3) + u[0]], lambda x: [0]),
    "a disturbance that grows": (lambda x, u: [u[0]], lambda x: [x[0] ** 2]),
}


@pytest.mark.parametrize("name", SCALAR)
@pytest.mark.parametrize("form", ["dynamics", "step"])
@pytest.mark.parametrize("order", [0, 1, 2])
def test_a_poor_nominal_path_only_widens_the_tube(name, form, order):
    """The plan claims to stay at 0.5, while the plant runs off."""
    (rate, spread), dt = SCALAR[name], 0.1
    given = {"dynamics": rate, "step": lambda x, u: x + dt * np.array(rate(x, u))}[form]
    scale = dt if form == "step" else 1
    system = System(
        1,
        **{form: given},
        disturbance_matrix=lambda x: scale * np.array(spread(x)),
        inputs=WIDE,
        disturbances=Ball(1),
    )
    tube = verified(system, dt, [0.5], np.full((7, 1), 0.5), 0.1, [[0.2]], order=order)
    for d in (1, -1):
        x = np.array([0.5])
        for k in range(6):
            u = tube.command(k, x)

            def moving(x, u=u, d=d):
                return np.array(rate(x, u)) + d * np.array(spread(x))

            for _ in range(1 if form == "step" else 100):
                assert tube.excess(k, x) <= 0
                x = x + dt * moving(x) if form == "step" else runge_kutta(moving, x, dt / 100)
    assert np.isfinite(tube.high[:6]).all() and tube.high[5, 0] < 2.5


def test_the_cast_of_an_action_to_float32_is_allowed_for():
    system = System(1, step=lambda x, u: x + u, inputs=Bounds([-1], [1]))
    tube = verified(system, 1.0, [0], 0.6 * np.arange(5)[:, None], 0.6, [[0]])
    assert float(np.float32(0.6)) - 0.6 > 2e-8
    assert 3 * float(np.float32(0.6)) <= tube.high[3, 0] < 1.8 + 1e-5


def test_rounding_far_from_the_origin_is_allowed_for():
    system = System(1, dynamics=lambda x, u: [0.1 + u[0]], inputs=Bounds([0], [0]))
    tube = verified(system, 1.0, [1e9], 1e9 + 0.1 * np.arange(41)[:, None], 0, [[0]])
    for k in range(40):
        assert tube.low[k, 0] <= 10**9 + k * Fraction(0.1)
        assert 10**9 + (k + 1) * Fraction(0.1) <= tube.high[k, 0]


@pytest.mark.parametrize("horizon", [1000, 100_000])
def test_a_state_that_nothing_holds_drifts_for_the_whole_horizon(horizon):
    system = linear_system([[0, 0], [0, 0]], [1, 0], [0, 1e-3])
    plan = 0.1, [0, 0.5], np.zeros((3, 2)), 0, [[-5, 0]]
    drift = 0.5 + horizon * 1e-5
    assert drift <= verified(system, *plan, horizon=horizon).high[-1, 1] < 2.2 * drift
    assert verified(system, *plan).outcome == UNBOUNDED


def test_an_unstable_rest_point_is_no_rest():
    system = System(1, dynamics=lambda x, u: 0.001 * x + u, inputs=WIDE)
    assert verified(system, 0.1, [0], np.zeros((3, 1)), 0, [[0]]).outcome == UNBOUNDED
    assert verified(system, 0.1, [0], np.zeros((3, 1)), 0, [[-1]]).outcome == VERIFIED


def test_a_point_that_is_not_quite_at_rest_settles_elsewhere():
    system = System(1, dynamics=lambda x, u: 0.2 + u, inputs=WIDE)
    assert 0.2 <= verified(system, 0.1, [0], np.zeros((3, 1)), 0, [[-1]]).high[-1, 0] < 0.25


@pytest.mark.parametrize(("start", "rows"), [((0, 0), 3), ((0.2, 0.5), 60)])
def test_the_feedback_must_fit_within_the_input_limits(start, rows):
    """In the first case only the settled tube is too wide, and in the second only the start."""
    *matrices, gain, dt = LINEAR["cart"]
    outcomes = [
        verified(
            linear_system(*matrices, Bounds([-most], [most])),
            dt,
            start,
            np.zeros((rows, 2)),
            0,
            [gain],
        ).outcome
        for most in ((0.1, 0.3) if rows == 3 else (0.5, 3))
    ]
    assert outcomes == [VIOLATED, VERIFIED]


@pytest.mark.parametrize(("start", "rows"), [((0, 0), 3), ((0.2, 0.5), 60)])
def test_a_constraint_must_hold_on_the_way_and_at_rest(start, rows):
    *matrices, gain, dt = LINEAR["cart"]
    farthest = exact_reach(*matrices, gain, dt, start, 100)[..., 0].max()
    for share, outcome in ((0.999, VIOLATED), (1.3, VERIFIED)):
        plan = dt, start, np.zeros((rows, 2)), 0, [gain]
        found = verified(linear_system(*matrices), *plan, lambda x, s=share: s * farthest - x[0])
        assert found.outcome == outcome


@pytest.mark.parametrize("carry_gain", [0, -0.3])
def test_discrete_actions_stay_within_the_tube(carry_gain):
    *matrices, gain, dt = LINEAR["cart"]
    system, levels, random = (
        linear_system(*matrices),
        np.array([-3, 0, 2.0]),
        np.random.default_rng(0),
    )
    for start in random.uniform(-0.1, 0.1, (5, 2)):
        plan = np.zeros((12, 2)), 0, [[*gain, carry_gain]]
        tube, x, carry = verified(system, dt, start, *plan, actions=levels), start, 0
        assert tube.outcome != UNBOUNDED
        for k in range(100):
            wanted = tube.command(k, x, [carry])[0] + carry
            u = levels[np.abs(levels - wanted).argmin()]
            carry, push = wanted - u, u + 0.1 * np.sign(x[1])
            for _ in range(5):
                x = x + dt / 5 * np.array([x[1] + push * dt / 10, push])
                assert tube.excess(k, x) <= 0


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e300])
def test_no_plan_with_a_wild_number_in_it_is_kept(value):
    *matrices, gain, dt = LINEAR["cart"]
    system, parts = (
        linear_system(*matrices),
        [np.zeros((4, 2)), np.zeros((4, 1)), np.tile(gain, (4, 1, 1)) * 1.0],
    )
    assert verified(system, dt, [0.1, 0.1], *parts).outcome == VERIFIED
    for which, row in np.ndindex(3, 3):
        spoilt = [each.copy() for each in parts]
        spoilt[which][row + 1].flat[0] = value
        assert verified(system, dt, [0.1, 0.1], *spoilt).outcome != VERIFIED
