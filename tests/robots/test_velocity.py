"""Velocity-commanded arms: the curvature bound, the constraint, and the proof by standing still."""

import casadi as ca
import numpy as np
import pytest

from drcbf_gym import (
    KDRCBF,
    Bounds,
    DesignError,
    SafetyFilter,
    Status,
    System,
    certify,
    design,
    load_filter,
)
from drcbf_gym.robots import Robot
from drcbf_gym.trusted.barrier.curvature import Linkage, NotALinkageError
from drcbf_gym.trusted.expressions.graph import Node, evaluate, variables
from drcbf_gym.trusted.expressions.intervals import Interval, enclose
from drcbf_gym.trusted.expressions.lowering import lower
from tests.robots.models import IIWA, RANDOM, pendulum, random_tree


def arm_of(xml, folder, dt=0.02, speed=1.0, **options):
    (path := folder / "arm.xml").write_text(xml)
    return Robot.from_file(path, dt, "velocity", speed, **options)


def values(constraints, states):
    return np.column_stack([b.symbolic(states.T).full()[0] for b in constraints.values()])


@pytest.fixture(scope="module")
def iiwa():
    arm = Robot.from_file(IIWA, 0.02, "velocity", 1.5)
    constraints = arm.joint_limits() | arm.above(0) | arm.clear_of([0.5, 0, 0.5], 0.1)
    return arm, constraints, design(arm.system, constraints, arm.dt)


def bound_and_truth(function, size, speeds, states):
    """Of Σᵢ‖∂²y/∂xᵢ∂xⱼ‖·speedᵢ, for each state and each j."""
    symbols, x = ca.SX.sym("x", size), variables(size)
    y, linkage = function(symbols), Linkage(dict(zip(x, speeds, strict=True)), 0.1)
    changes = linkage.derivatives([linkage.terms(e) for e in lower([y], symbols, x)]).changes
    second = ca.Function("second", [symbols], [ca.jacobian(ca.jacobian(y, symbols), symbols)])
    bounds, truths = [], []
    for state in states:
        box = dict(zip(x, map(Interval.of, state), strict=True))
        found = [
            evaluate([enclose([c], box)[0].high])[0] if isinstance(c, Node) else c for c in changes
        ]
        later = state + 0.1 * speeds * RANDOM.choice([-1, 1], size)
        bounds.append(found)
        truths.append(np.linalg.norm(second(later).full().reshape(size, -1, size), axis=1) @ speeds)
    return np.array(bounds), np.array(truths)


@pytest.mark.parametrize("seed", range(6))
def test_the_curvature_bound_holds_on_generated_trees(seed, tmp_path):
    arm = arm_of(random_tree(seed), tmp_path)
    size, point = len(arm.joints), arm.position("s4").symbolic
    speeds, states = RANDOM.uniform(0.5, 3, size), RANDOM.uniform(-3, 3, (12, size))
    for function in (point, lambda x: point(x)[2]):
        bounds, truths = bound_and_truth(function, size, speeds, states)
        assert (truths <= bounds).all()


def test_the_curvature_bound_is_close_on_an_arm(iiwa):
    point, states = (
        iiwa[0].position("lbr_iiwa_link_7", [0.1, 0, 0]),
        RANDOM.uniform(-3, 3, (300, 7)),
    )
    bounds, truths = bound_and_truth(point.symbolic, 7, np.ones(7), states)
    assert (truths <= bounds).all() and (bounds[0] < 2.5 * truths.max(axis=0)).all()


def test_the_curvature_bound_allows_for_a_slide_that_extends_within_the_step():
    def boom(x):
        return ca.vertcat(x[1] * ca.cos(x[0]), x[1] * ca.sin(x[0]))

    bounds, truths = bound_and_truth(boom, 2, np.array([3.0, 1.0]), np.zeros((1, 2)))
    assert (truths <= bounds).all() and bounds == pytest.approx(truths, rel=0.02)


def test_a_constraint_keeps_a_reserve_for_the_cast_of_the_action(iiwa):
    _, constraints, safety = iiwa
    x, straight = RANDOM.uniform(-2, 2, (1, 7)), list(safety.qp.straight)
    rows = safety.qp.values(x)[0, :-1].reshape(len(constraints), -1)[straight]
    allowed = values(constraints, x)[0, straight] * (1 - np.exp(-0.5)) / 0.02
    assert (allowed - rows[:, 0] >= 2**-21 * 1.5 * np.abs(rows[:, 1:8]).sum(axis=1)).all()


@pytest.mark.parametrize(
    "function",
    [
        lambda x: ca.sin(x[0]) * ca.cos(x[0]),
        lambda x: ca.sin(2 * x[0]),
        lambda x: ca.sin(x[0] + x[1]),
        lambda x: x[0] * ca.sin(x[0]),
        lambda x: x[0] * x[1],
        lambda x: ca.sin(x[0]) * ca.exp(x[1]),
        lambda x: ca.fmax(ca.sin(x[0]), 0),
    ],
)
def test_an_expression_that_is_no_linkage_gets_no_bound(function):
    with pytest.raises(NotALinkageError):
        bound_and_truth(function, 2, np.ones(2), [])


@pytest.mark.parametrize("seed", range(3))
def test_each_constraint_is_below_the_true_rate_throughout_a_long_step(seed, tmp_path):
    arm = arm_of(random_tree(seed), tmp_path, dt=0.2, speed=2.0, tolerance=0.2)
    constraints = arm.above(-0.1) | arm.clear_of([0.2, 0, 0.1], 0.1) | arm.self_collision()
    constraints |= arm.joint_limits()
    safety = SafetyFilter(arm.system, [KDRCBF(b, 3.0) for b in constraints.values()], arm.dt)
    size, straight = len(arm.joints), list(safety.qp.straight)
    x, u = RANDOM.uniform(-1, 1.5, (2000, size)), RANDOM.choice([-2.0, 0, 2], (2000, size))
    rows = safety.qp.values(x)[:, :-1].reshape(len(x), len(constraints), -1)[:, straight]
    low, high = rows[..., 1 : 1 + size] * u[:, None], rows[..., 1 + size :] * u[:, None]
    promised, start = rows[..., 0] + np.minimum(low, high).sum(axis=2), values(constraints, x)
    assert len(straight) > 2
    for t in (0.001, 0.1, 0.2):
        true = (values(constraints, x + t * u) - start) / t + start * (1 - np.exp(-0.6)) / 0.2
        assert (promised <= true[:, straight]).all()


def test_a_swing_that_only_the_curvature_term_stops(tmp_path):
    """At the top of its arc the tip has no vertical speed, yet a step takes it down by 7 cm."""
    arm = arm_of(pendulum(), tmp_path, dt=0.5)
    constraints = {"floor": lambda x: arm.position("end", [0.3, 0, 0])(x)[2] - 0.59}
    safety, top = design(arm.system, constraints, arm.dt), np.array([-np.pi / 2, 0])
    action, status, guaranteed = safety(top, [1, 0])
    assert guaranteed and status == Status.CORRECTED and action[0] > 0.01
    assert (
        constraints["floor"](top + 0.5 * action)
        >= 0
        > constraints["floor"](top + np.array([0.5, 0]))
    )


def test_design_gives_a_proved_qp_that_a_reckless_pilot_cannot_break(iiwa):
    _, constraints, safety = iiwa
    proof = certify(safety, time_limit=0)
    assert isinstance(safety, SafetyFilter) and proof.machine_checked and proof.boxes == 0
    x = unfiltered = np.zeros((64, 7))
    lowest = twin = np.inf
    for step in range(200):
        if step % 100 == 0:
            u = RANDOM.uniform(-1.5, 1.5, x.shape)
        action, _, guaranteed = safety(x, u)
        assert guaranteed.all()
        x, unfiltered = x + 0.02 * action.astype(np.float32), unfiltered + 0.02 * u
        if step % 10 == 9:
            lowest = min(lowest, values(constraints, x)[:, 14:].min())
            twin = min(twin, values(constraints, unfiltered)[:, 14:].min())
    assert twin < 0 <= lowest < 0.005


def test_where_the_qp_has_no_answer_the_arm_stands_still(tmp_path):
    arm = arm_of(pendulum(), tmp_path)
    height = arm.position("end")
    walls = [KDRCBF(lambda x: height(x)[2], 5), KDRCBF(lambda x: -height(x)[2], 5)]
    safety = SafetyFilter(arm.system, walls, arm.dt)
    action, status, guaranteed = safety([0, 0], [1, 1])
    assert action.tolist() == [0, 0] and status == Status.CORRECTED and guaranteed
    assert not safety([0.1, 0], [0, 0]).guaranteed


@pytest.mark.parametrize(
    "change",
    [
        {"drift": lambda x: [0.1, 0]},
        {"inputs": Bounds([0.1, -1], [1, 1])},
        {"disturbance_matrix": lambda x: np.eye(2), "disturbances": Bounds([-2, 0], [2, 0])},
    ],
)
def test_a_plant_that_cannot_stand_still_has_no_such_proof(change, tmp_path):
    arm = arm_of(pendulum(), tmp_path)
    barrier = KDRCBF(lambda x: arm.position("end")(x)[2], 5)
    assert certify(SafetyFilter(arm.system, barrier, arm.dt), time_limit=0)
    assert not certify(SafetyFilter(arm.system.replace(**change), barrier, arm.dt), time_limit=0)


def test_the_stops_are_among_the_constraints_of_every_filter(tmp_path):
    arm = arm_of(pendulum(joint='range="-1 1"'), tmp_path)
    system = arm.system.replace(parameters={"floor": Bounds([-1], [0])})
    mine = {"shoulder upper stop": lambda x, p: arm.position("end")(x)[2] - p.floor[0]}
    design(system, mine, arm.dt).save(tmp_path / "filter.json")
    safety = load_filter(tmp_path / "filter.json")
    assert safety.broken_at([-1.1, 0], {"floor": -1}) == ["shoulder lower stop"]
    assert safety.broken_at([1.1, 0], {"floor": -1}) == ["the model's shoulder upper stop"]
    with pytest.raises(DesignError, match="valid only where 'shoulder lower stop'"):
        SafetyFilter(safety.system, safety.barriers[:1], arm.dt)


def test_a_plant_leaves_the_centre_of_a_ball_that_it_must_stay_in():
    box = Bounds([-1] * 5, [1] * 5)
    system = System(5, lambda x: np.zeros(5), lambda x: np.eye(5), inputs=box, domain=box)
    safety = design(system, lambda x: 0.9 - np.linalg.norm(x), dt=0.02)
    assert safety(np.zeros(5), np.ones(5)).status == Status.UNCHANGED


def test_a_stored_filter_answers_alike(iiwa, tmp_path):
    _, _, safety = iiwa
    safety.save(tmp_path / "filter.json")
    loaded, x = load_filter(tmp_path / "filter.json"), RANDOM.uniform(-2, 2, (20, 7))
    assert loaded.qp.values(x) == pytest.approx(safety.qp.values(x)) and certify(loaded, 0)


def test_a_layer_has_the_filters_gradient(iiwa):
    import torch

    from drcbf_gym.agents import SafetyLayer

    _, constraints, safety = iiwa
    x, u = np.array([0, 0, 0, -0.4, 0, 0.3, 0]), np.array([0.1, 1.2, 0.1, -0.9, 0.1, 0.1, 0.1])
    while safety(x, u).status == Status.UNCHANGED:
        x = x + 0.02 * u
    assert values(constraints, x[None])[0, 14:].min() < 0.1
    layer, proposal = SafetyLayer(safety), torch.tensor(u, requires_grad=True)
    assert torch.autograd.gradcheck(lambda each: layer(x, each), proposal)


def point(**options):
    ones = np.ones(3)
    return System(
        3,
        dynamics=lambda x, u: u,
        inputs=Bounds(-ones, ones),
        domain=Bounds(-2 * ones, 2 * ones),
        **options,
    )


def test_a_norm_that_cancels_to_zero_gives_no_false_guarantee():
    def b(x):
        return np.sqrt(x[0] ** 2 + x[2] ** 2 + x[1] ** 2 - x[2] ** 2) + 1 - x[2]

    x = np.array([5e-9, 0, 0.999])
    action, _, guaranteed = SafetyFilter(point(), KDRCBF(b, 5.0), 0.1)(x, [0.01, 0, 1])
    assert b(x + 0.1 * np.array([0.01, 0, 1])) < 0
    assert not guaranteed or b(x + 0.1 * action) >= 0


def test_no_constraint_is_lost_to_another_of_its_name():
    def ball(centre):
        return lambda x: np.linalg.norm(x - centre) - 0.1

    system = point(valid_where={"a": ball(1)})
    safety = design(system, {"a": ball(-1), "the model's a": ball(0.5)}, 0.1)
    assert not safety.contains(np.outer([1, -1, 0.5], np.ones(3))).any()
    with pytest.raises(ValueError, match="read the same"):
        design(system, {1: ball(-1), "1": ball(0.5)}, 0.1)
