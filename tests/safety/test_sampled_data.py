"""The guarantee between samples, against a fine-step simulation."""

import numpy as np
import pytest

from drcbf_gym import HOCBF, KDRCBF, RDRCBF, Bounds, SafetyFilter, Status, System, certify
from scripts.testbed import plants
from scripts.testbed.plants import CAR, CART, SERVO, UNICYCLE, draw, inside, simulate

NAMES = ["CART", "PENDULUM", "UNICYCLE", "UAV", "JERK", "SERVO"]


@pytest.mark.parametrize("dt", [0.02, 0.07, 0.2])
@pytest.mark.parametrize("name", NAMES)
def test_no_barrier_is_crossed_under_the_worst_disturbance(name, dt):
    plant = getattr(plants, name)
    record = simulate(plant, plant.filter(dt), dt)
    assert record.least_level >= 0
    assert 0 <= record.least_b.min() < 0.3
    assert record.guaranteed == 1 or (name, dt) == ("PENDULUM", 0.2)  # its torque runs out
    assert record.guaranteed > 0.9


@pytest.mark.parametrize("name", NAMES)
def test_most_runs_cross_without_the_filter(name):
    plant = getattr(plants, name)
    assert (simulate(plant, plant.filter(0.2), 0.2, filtered=False).least_b < 0).mean() > 0.5


@pytest.mark.parametrize("name", NAMES)
def test_continuous_rows_cross_when_they_are_held(name):
    plant = getattr(plants, name)
    assert simulate(plant, plant.filter(None), 0.2).least_b.min() < -0.01


@pytest.mark.parametrize("name", NAMES)
def test_a_guaranteed_step_from_the_very_edge_stays_inside(name):
    plant, dt, random = getattr(plants, name), 0.2, np.random.default_rng(0)
    safety, starts = plant.filter(dt), plant.starts
    x = draw(
        Bounds(1.5 * starts.low - 0.5 * starts.high, 1.5 * starts.high - 0.5 * starts.low), 3000
    )
    x, beyond = (
        np.resize(x[inside(safety, x) == side], (63, x.shape[1])) for side in (True, False)
    )
    for _ in range(16):
        middle = (x + beyond) / 2
        is_inside = inside(safety, middle)[:, None]
        x, beyond = np.where(is_inside, middle, x), np.where(is_inside, beyond, middle)
    result = safety(x, random.normal(size=(len(x), plant.system.input_size)) * 10)
    x, u = x[result.guaranteed], result.action[result.guaranteed].astype(np.float32)
    assert len(x) >= 10
    for _ in range(50):
        x = plant.advance(x, u, plant.worst(x, lambda s: safety.levels(s)[0]), dt / 50)
        assert inside(safety, x).all()


def test_the_room_given_away_shrinks_with_the_step():
    rooms = [simulate(CAR, CAR.filter(dt), dt).least_b.min() for dt in (0.2, 0.1, 0.02)]
    assert 0.5 > rooms[0] > rooms[1] > rooms[2] > 0
    assert rooms[2] < rooms[0] / 5


def test_ignoring_the_disturbance_crosses():
    safety = SafetyFilter(CART.system, HOCBF(CART.b, CART.gains), 0.02)
    record = simulate(CART, safety, 0.02, seconds=5)
    assert record.least_b.min() < -0.01
    assert record.guaranteed == 0


@pytest.mark.parametrize("dt", [None, 0.02])
def test_an_rdrcbf_steers_back_from_outside(dt):
    safety = SafetyFilter(CART.system, RDRCBF(CART.b, (1, 5), k=1, r=0.05), dt)
    x = np.array([[1.0, 0], [1, 0.5], [1 + 1e-300, 1], [1.5, 0], [3, 1], [0.9, 2]])
    u = np.full((len(x), 1), 2.0)
    result = safety(x, u)
    assert {*result.status} == {Status.OUTSIDE}
    assert ((result.action >= -2) & (result.action < 0)).all()
    came_back = np.zeros(len(x), bool)
    for _ in range(500):
        x = CART.advance(x, safety(x, u).action, np.zeros_like(x), 0.02)
        came_back |= inside(safety, x)
    assert came_back.all()


def test_an_rdrcbf_with_no_limits_has_a_finite_action_everywhere():
    safety = SafetyFilter(CART.system.replace(inputs=None), RDRCBF(CART.b, (1, 5), k=1, r=1))
    x = np.array([[1 + gap, v] for gap in (0, 1e-15, -1e-15, 1e9) for v in (0, 1, -1, 1e200)])
    assert np.isfinite(safety(x, np.ones((len(x), 1))).action).all()


@pytest.mark.parametrize("slowest", [0, -1], ids=["forward only", "reversing"])
def test_a_unicycle_may_stand_against_the_disc_and_is_proved(slowest):
    system = UNICYCLE.system.replace(inputs=Bounds([slowest, -2], [1, 2]))
    safety = SafetyFilter(system, KDRCBF(UNICYCLE.b, 30), 0.1)
    for heading in np.linspace(-np.pi, np.pi, 9):
        assert safety([1, 0, heading], [0, 2]).status == Status.UNCHANGED
    facing = safety([1, 0, np.pi], [1, 2])
    assert facing.guaranteed and facing.action.tolist() == [0, 2]
    assert safety([1, 0, 0], [1, 2]).status == Status.UNCHANGED
    assert certify(safety, 20).verdict == "proved"


def test_a_unicycle_that_pushes_for_ever_never_creeps_through():
    safety, x = UNICYCLE.filter(0.1), np.array([[-1.5, 0, 0], [-1.5, 0.3, 0], [-1 - 1e-9, 0, 0]])
    for _ in range(500):
        result = safety(x, np.tile([1.0, 0], (3, 1)))
        assert result.guaranteed.all()
        # An environment takes its action in ±1, as float32.
        x[:, 0] += 0.1 * (np.float32(2 * result.action[:, 0] - 1).astype(float) + 1) / 2
    assert ((UNICYCLE.b(x.T) >= 0) & (UNICYCLE.b(x.T) < 1e-6)).all()


def test_a_step_with_no_box_is_infeasible_and_not_guaranteed():
    system = System(1, lambda x: [x[0] ** 2], lambda x: [1], inputs=Bounds([-1], [1]))
    safety = SafetyFilter(system, KDRCBF(lambda x: 100 - x[0], 5), 0.1)
    assert safety([1], [0]).guaranteed
    action, status, guaranteed = safety([20], [1])  # infinite within 0.05 s
    assert (action, status, guaranteed) == (pytest.approx(-1), Status.INFEASIBLE, False)
    assert safety.constraints([20])[1] == -np.inf
    # The quick box fails here, and only a finer split shows the step to be safe.
    assert np.isnan(safety.qp.quick(np.array([4.0]))[0])
    assert safety([4], [1]).guaranteed


@pytest.mark.parametrize("name", NAMES)
def test_ordinary_states_never_need_the_finer_split(name):
    plant = getattr(plants, name)
    for dt in (0.02, 0.07, 0.2):
        assert np.isfinite(plant.filter(dt).qp.quick(draw(plant.starts, 60))).all()


def test_a_state_that_the_barrier_cannot_feel_needs_no_box():
    system = System(2, lambda x: [0, x[1] ** 2], lambda x: [1, 0], inputs=Bounds([-1], [1]))
    assert SafetyFilter(system, KDRCBF(CART.b, 5), 0.1)([0, 9.9], [0]).guaranteed


def test_an_actuator_far_faster_than_the_step_can_hold_the_edge():
    assert SERVO.filter(0.2)([0.99, 0], [1]).status == Status.CORRECTED


def test_the_jump_of_an_angle_counts_only_where_it_reaches_the_barrier():
    dt = 0.1
    plane = System(2, lambda x: [0, 0], lambda x: np.eye(2), inputs=Bounds([-1, -1], [1, 1]))
    bare = SafetyFilter(plane, KDRCBF(lambda x: np.arctan2(x[1], x[0]) + 1, 5), dt)
    smooth = SafetyFilter(plane, KDRCBF(lambda x: np.cos(np.arctan2(x[1], x[0]) - 3), 5), dt)
    assert not bare([-2, 0], [0, -1]).guaranteed
    assert bare([-2, 1], [0, -1]).guaranteed
    assert smooth([-2, 0.01], [0, -1]).guaranteed


@pytest.mark.parametrize("dt", [0.02, 0.2])
def test_the_box_covers_a_disturbance_that_builds_up_within_the_step(dt):
    """A boat at the bank, in a current that may turn toward it at 5 m/s²."""
    boat = System(
        ("distance", "current"),
        lambda x: [x[1], 0],
        lambda x: [[1], [0]],
        lambda x: [[0], [1]],
        inputs=Bounds([-3], [3]),
        disturbances=Bounds([-5], [5]),
    )

    def least_distance(step):
        (u,) = SafetyFilter(boat, [KDRCBF(lambda x: x[0], 2)], dt=step)([0, -1], [-3]).action
        t = np.linspace(0, dt, 100)
        return ((u - 1) * t - 5 * t**2 / 2).min(), u

    least, u = least_distance(dt)
    assert least >= 0
    assert u == pytest.approx(1 + 5 * dt, abs=1e-5)
    assert least_distance(None)[0] < 0
