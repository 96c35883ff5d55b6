"""The verifier's finer methods, against exact worst cases and simulations."""

import itertools

import numpy as np
import pytest

from drcbf_gym import BackupFilter, Bounds, System
from drcbf_gym.filters.backup_filter import Tuning
from drcbf_gym.trusted.tube import terminal
from drcbf_gym.trusted.tube.loop import new_loop
from drcbf_gym.trusted.tube.plan import new_plan
from drcbf_gym.trusted.tube.tube import UNBOUNDED, VERIFIED, VIOLATED
from drcbf_gym.trusted.tube.verifier import new_verifier, offer
from scripts.testbed.tubes import runge_kutta, verified
from tests.safety.test_tube import LINEAR, WIDE, exact_reach, linear_system

SUM_AND_DIFFERENCE = np.array([[1, 1], [1, -1]]) / np.sqrt(2)


@pytest.mark.parametrize("name", LINEAR)
@pytest.mark.parametrize(
    "options",
    [
        {"order": 2},
        {"order": 1, "is_boxed": True},
        {"pieces": 3},
        {"horizon": 200},
        {"pieces": 2, "reduction_tolerance": 0.1},
    ],
)
def test_each_holds_a_linear_plants_exact_reach(name, options):
    *matrices, gain, dt = LINEAR[name]
    tube = verified(linear_system(*matrices), dt, (0.3, 1), np.zeros((9, 2)), 0, [gain], **options)
    exact = exact_reach(*matrices, gain, dt, (0.3, 1), 100)
    assert tube.outcome == VERIFIED
    assert max(tube.excess(k, end) for k, ends in enumerate(exact) for end in ends) <= 0
    if name in ("cart", "unstable"):
        assert (tube.high[-1] < 1.5 * np.abs(exact[8:]).max(axis=(0, 1))).all()


def test_a_switch_within_a_step_moves_a_state_that_a_held_disturbance_does_not():
    """The feedback undoes all that a held disturbance does to the first state."""
    matrices, gain, dt = ([[0, 1], [0, 0]], [0, 1], [-0.5, 1]), [0, -2], 0.5
    tube = verified(linear_system(*matrices), dt, (0, 0), np.zeros((41, 2)), 0, [gain], horizon=8)
    exact = exact_reach(*matrices, gain, dt, (0, 0), 40)
    assert max(tube.excess(k, end) for k, ends in enumerate(exact) for end in ends) <= 0
    assert 0.24 < exact[39, 1, 0] < tube.high[39, 0] < 0.4


@pytest.mark.parametrize("turn", np.linspace(0.01, 0.03, 12))
def test_a_peak_between_the_steps_that_the_proof_at_rest_measures(turn):
    a = 0.998 * np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    tube = verified(
        updated(a, [0, 0], [0, 0], 1), 0.1, [1, 0], np.zeros((3, 2)), 0, [[0, 0]], block=1024
    )
    peak = max(0.998**k * np.sin(k * turn) for k in range(400))
    assert tube.outcome == VERIFIED and peak <= tube.high[-1, 1] / terminal._PADDING < 1.15 * peak


def updated(a, b, h, substeps):
    return System(
        len(a),
        step=lambda x, u: np.array(a) @ x + np.array(b) * u[0],
        disturbance_matrix=lambda x: h,
        inputs=WIDE,
        disturbances=Bounds([-1], [1]),
        substeps=substeps,
    )


UPDATES = {  # A, B, H and K
    "cart": ([[1, 0.02], [0, 1]], [0, 0.02], [0, 0.002], [-4, -3]),
    "ringing": ([[-0.9, 0], [0.1, 0.5]], [0.1, 0], [0.01, 0.01], [0, 0]),
    "turning": ([[0.3, 0.9], [-0.9, 0.3]], [0, 0.1], [0, 0.01], [0.1, 0]),
}


@pytest.mark.parametrize("name", UPDATES)
@pytest.mark.parametrize(("pieces", "order"), [(1, 0), (2, 2), (6, 0)])
def test_the_tube_holds_the_exact_reach_after_every_substep(name, pieces, order):
    a, b, h, gain = map(np.array, UPDATES[name])
    plan = 0.1, (0.3, 0.5), np.zeros((9, 2)), 0, [gain]
    tube = verified(updated(a, b, h, 6), *plan, pieces=pieces, order=order)
    assert tube.outcome == VERIFIED
    effects, widest = np.array([[0.3], [0.5]]), 0
    for k in range(40):
        held = gain @ effects
        for _ in range(6):
            radius = np.abs(effects[:, 1:]).sum(axis=1)
            assert max(tube.excess(k, effects[:, 0] + side * radius) for side in (-1, 1)) <= 0
            widest = np.maximum(widest, (np.abs(effects[:, 0]) + radius) * (k >= 8))
            effects, held = (
                np.column_stack([a @ effects + np.outer(b, held), h]),
                np.append(held, 0),
            )
    assert name != "cart" or (tube.high[-1] < 1.5 * widest).all()


def test_a_constraint_must_hold_after_each_substep():
    """Each control step ends near where it began, on the safe side."""
    flipping, plan = updated([[-0.9]], [0], [0], 2), (0.1, [1], np.zeros((3, 1)), 0, [[0]])
    assert verified(flipping, *plan, lambda x: x[0] + 0.85).outcome == VIOLATED
    assert verified(flipping, *plan, lambda x: x[0] + 9).outcome == VERIFIED


@pytest.mark.parametrize("substeps", [1, 5])
@pytest.mark.parametrize(
    ("start", "drift", "noise", "outcome"),
    [
        (0, 0.01, 0, VERIFIED),
        (0, 0.11, 0, VIOLATED),
        (-1e-9, 0, 0, VIOLATED),
        (0, 0, 1e-3, VIOLATED),
    ],
)
def test_a_plant_may_start_on_a_constraints_very_edge(substeps, start, drift, noise, outcome):
    """It moves off by 0.1 in the first substep, less the disturbance."""
    system, options = updated([[0.9]], [0.1], [drift], substeps), {}
    if noise:
        options["noise"] = Bounds([-noise], [noise])
    plan = 0.1, [start], np.full((60, 1), 9.0), [[1]] + [[9]] * 59, [[0]]
    assert verified(system, *plan, lambda x: x[0], **options).outcome == outcome


@pytest.mark.parametrize(("drift", "outcome"), [(0.005, VERIFIED), (0.02, VIOLATED)])
def test_but_not_if_a_disturbance_can_push_it_over_in_the_first_substep(drift, outcome):
    system = updated([[1, 1], [0, 0]], [0, 1], [drift, 0], 3)
    path, inputs = [[0, 0.01], [2, 1], [3, 0], [3, 0]], [[1], [0], [0], [0]]
    tube = verified(system, 0.1, path[0], path, inputs, [[-0.2, 0]], lambda x: x[0])
    assert tube.outcome == outcome


def test_so_may_one_whose_constraints_are_on_a_tape():
    system = System(2, step=lambda x, u: [x[0] + 0.01 * u[0], 0 * x[1]], inputs=WIDE, substeps=4)
    plan = 0.1, [-0.5, 0], [[-0.5, 0], [-0.48, 0], [-0.46, 0]], [[0.5], [0.5], [0]], [[-5, 0]]
    assert (
        verified(system, *plan, lambda x: np.minimum(x[0] + 0.5, many_discs(x))).outcome == VERIFIED
    )


def rotors(x, u):
    """It feels the sum of two inputs and, far more strongly and not linearly, their difference."""
    difference = u[0] - u[1]
    return np.array([u[0] + u[1] + 3 * difference**2, x[2] + x[0] ** 2, 8 * difference])


@pytest.mark.parametrize("order", [0, 2])
@pytest.mark.parametrize("pieces", [1, 2])
def test_bounds_along_the_inputs_own_axes_hold_and_are_tighter(order, pieces):
    system = System(
        3,
        dynamics=rotors,
        disturbance_matrix=lambda x: [[1, 0], [0, 0], [0, 3]],
        inputs=Bounds([-9, -9], [9, 9]),
        disturbances=Bounds([-0.1, -0.1], [0.1, 0.1]),
    )
    gain = [[-2, -0.6, -0.35], [-2, 0.6, 0.35]]
    plan = system, 0.1, [0.05, 0.1, 0], np.zeros((13, 3)), 0, gain
    boxed = verified(*plan, order=order, pieces=pieces)
    tube = verified(*plan, order=order, pieces=pieces, input_axes=SUM_AND_DIFFERENCE)
    assert tube.high[11].sum() < boxed.high[11].sum()
    assert tube.outcome == VERIFIED or not order
    for signs, period in itertools.product(itertools.product((-1, 1), repeat=2), (4, 99)):
        x = np.array([0.05, 0.1, 0])
        for k in range(30 if tube.outcome == VERIFIED else 12):
            u, d = (
                tube.command(k, x),
                0.1 * (-1) ** (k // period) * np.array([signs[0], 0, 3 * signs[1]]),
            )
            for _ in range(4):
                x = runge_kutta(lambda x, u=u, d=d: rotors(x, u) + d, x, 0.025)
                assert tube.excess(k, x) <= 0


def test_the_remainder_covers_the_inputs_range_along_each_axis():
    system = System(
        2,
        step=lambda x, u: [0 * x[0], (u[0] - u[1]) ** 2],
        disturbance_matrix=lambda x: [1, 0],
        inputs=Bounds([-9, -9], [9, 9]),
        disturbances=Bounds([-1], [1]),
    )
    plan = 0.1, [0, 0], np.zeros((5, 2)), 0, [[3, 0], [2, 0]]
    tube = verified(system, *plan, order=2, input_axes=SUM_AND_DIFFERENCE)
    assert 1 <= tube.high[2, 1] < 1.001 and 1 <= tube.high[-1, 1] < 1.2


def test_the_top_of_an_arc_counts_where_the_input_is_bounded_along_axes():
    """The feedback turns each disturbed speed round, so the position peaks between two samples."""
    system = System(
        2,
        dynamics=lambda x, u: [x[1], u[0] + u[1]],
        disturbance_matrix=lambda x: [-0.5, 1],
        inputs=Bounds([-9, -9], [9, 9]),
        disturbances=Bounds([-1], [1]),
    )
    plan = system, 1.0, [0, 0], np.zeros((4, 2)), 0, [[0, -1], [0, -1]]
    boxed, tube = verified(*plan), verified(*plan, input_axes=SUM_AND_DIFFERENCE)
    assert tube.high[:3] == pytest.approx(boxed.high[:3], rel=1e-6)


def test_a_remainder_of_one_sign_moves_the_tube_and_widens_it_half_as_much():
    system = System(
        2,
        step=lambda x, u: [0 * x[0] + u[0], x[1] + x[0] ** 2],
        disturbance_matrix=lambda x: [1, 0],
        inputs=WIDE,
        disturbances=Bounds([-1], [1]),
    )
    tube = verified(system, 0.1, [0, 0], np.zeros((9, 2)), 0, [[0, 0]], order=2)
    assert -1e-3 < tube.low[7, 1] <= 0 and 6 <= tube.high[7, 1] < 6.001
    leaking = system.replace(step=lambda x, u: [0 * x[0] + u[0], 0.9 * x[1] + x[0] ** 2])
    assert (
        10
        <= verified(leaking, 0.1, [0, 0], np.zeros((3, 2)), 0, [[0, 0]], order=2).high[-1, 1]
        < 11
    )


@pytest.mark.parametrize("delay", [0, 1])
def test_with_no_disturbance_a_discrete_plants_tube_is_its_one_path(delay):
    system = System(2, step=lambda x, u: x + 0.1 * np.array([x[1], u[0]]), inputs=WIDE)
    gain, start = [[-4, -3, 0, 0][: 3 + delay]], np.array([0.313, 1.17])
    tube = verified(system, 0.1, start, np.zeros((30, 2)), 0, gain, actions=[-2, 2], delay=delay)
    x, carry, pending, has_clipped = start, 0, [[0]] * delay, False
    for k in range(19):
        assert tube.excess(k, x) <= 0 and (tube.high[k] - tube.low[k] < 1e-3).all()
        command = tube.command(k, x, [carry], pending)[0]
        wanted, has_clipped = np.clip(command, -2, 2) + carry, has_clipped or abs(command) > 2
        issued = 2 * np.sign(wanted)
        (u,), *pending = *pending, [issued]
        x, carry = x + 0.1 * np.array([x[1], u]), wanted - issued
    assert has_clipped


def test_a_discrete_input_is_known_only_while_its_doubts_cannot_change_it():
    """The commands' doubts add up in the carry, until a small disturbance can tip the choice."""
    system = System(
        2,
        step=lambda x, u: [0 * x[0], x[1] + u[0]],
        disturbance_matrix=lambda x: [1, 0],
        inputs=WIDE,
        disturbances=Bounds([-0.02], [0.02]),
    )
    tube = verified(system, 0.1, [0, 0], np.zeros((60, 2)), 0, [[1, 0, 0]], actions=[-1, 0, 1])
    for d in (-0.02, 0.02):
        x, carry = np.zeros(2), 0
        for k in range(59):
            assert tube.excess(k, x) <= 0
            wanted = tube.command(k, x, [carry])[0] + carry
            x, carry = np.array([d, x[1] + round(wanted)]), wanted - round(wanted)
        assert abs(x[1]) == 1 and tube.high[20, 1] < 1e-3


def many_discs(x):
    """So long that it is bounded on its tape. It is least for the disc at (1, 0)."""
    angles = np.linspace(0, 2 * np.pi, 90, endpoint=False)
    centres = (1 + angles) * np.array([np.cos(angles), np.sin(angles)])
    return np.min(np.hypot(x[0] - centres[0], x[1] - centres[1])) - 0.5


@pytest.mark.parametrize(("end", "outcome"), [(0.45, VERIFIED), (0.501, VIOLATED)])
def test_a_long_constraint_is_bounded_on_its_tape(end, outcome):
    system = System(2, dynamics=lambda x, u: [u[0], -x[1]], inputs=WIDE)
    path, inputs = np.outer([0, 0.5, 1, 1], [end, 0]), [[5 * end]] * 2 + [[0]] * 2
    assert verified(system, 0.1, [0, 0], path, inputs, [[-1, 0]], many_discs).outcome == outcome


class TestTheProofAtRest:
    """One verifier, which keeps its responses from one plan to the next."""

    def setup_method(self):
        system = System(
            1,
            dynamics=lambda x, u, p: p.a * x + x**3 + u,
            disturbance_matrix=lambda x: [1],
            inputs=WIDE,
            disturbances=Bounds([-0.01], [0.01]),
            parameters={"a": Bounds([-2], [2])},
        )
        tuning = Tuning(8, 64, 0, [1] * 3, [1] * 2, [[0, 0]])
        self.model = BackupFilter(system, {"b": lambda x: 9 - x[0]}, 0.1, tuning).model
        self.verifier = new_verifier(self.model)

    def offered(self, verifier, a=0.0, gain=-1.0, rest=0.0, linearised_at=0.0, steps=8):
        plan, loop = new_plan(self.model), new_loop(self.model)
        plan.reference[:], plan.gains[:], plan.steps = (rest, -a * rest - rest**3), gain, steps
        plan.linearised_at[0], loop.state[0], loop.parameters[0] = linearised_at, rest, a
        return offer()(verifier, loop, plan, False), plan.high.tolist(), loop

    @pytest.mark.parametrize("change", [{"a": 0.5}, {"gain": -2.0}, {"linearised_at": 0.2}])
    def test_what_it_keeps_never_changes_an_answer(self, change):
        first = self.offered(self.verifier)[:2]
        fresh = self.offered(new_verifier(self.model), **change)[:2]
        assert first != fresh == self.offered(self.verifier, **change)[:2]

    def test_a_linear_model_from_elsewhere_cannot_hide_an_unstable_rest(self):
        assert self.offered(self.verifier, rest=0.1)[0] == VERIFIED
        assert self.offered(self.verifier, rest=0.7)[0] == UNBOUNDED

    @pytest.mark.parametrize(("steps", "stored"), [(-5, 1), (3, 3), (10**9, 8)])
    def test_a_plan_of_any_length_is_stored_as_it_was_verified(self, steps, stored):
        outcome, high, loop = self.offered(self.verifier, steps=steps)
        assert outcome == VERIFIED and loop.plan.steps == stored and 0.01 <= high[stored][0] < 0.02


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pieces": 4}, "6 substeps cannot be cut into 4"),
        ({"pieces": 2, "delay": 1}, "no delay or noise"),
        ({"input_axes": [[1.001]]}, "orthonormal"),
        ({"order": 3}, "order is 1 or 2"),
    ],
)
def test_a_tuning_that_the_proof_does_not_cover_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        verified(updated([[0.5]], [1], [0], 6), 0.1, [0], np.zeros((5, 1)), 0, [[0]], **options)
