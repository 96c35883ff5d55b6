import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch

from drcbf_gym import Bounds, Shield, Status, StoredFileError, certify, load_filter
from drcbf_gym.agents import SafetyLayer
from drcbf_gym.filters.backup_filter import BackupFilter
from drcbf_gym.filters.filter_file import differences, digest
from drcbf_gym.trusted.expressions.graph import constant, variables
from drcbf_gym.trusted.native.program import Program
from drcbf_gym.wrappers import DRCBFWrapper, SafetyWarning
from scripts.testbed.plants import draw
from tests.safety.designs import PLANTS, WALLS, cart, designed, simulated


def reckless(env, steps=400, period=70):
    env.reset(seed=0)
    space, infos = env.action_space, []
    for k in range(steps):
        side = k // period % 2
        action = (
            side * (space.n - 1)
            if hasattr(space, "n")
            else np.float32([2 * side - 1, 1])[: space.shape[0]]
        )
        infos.append(env.step(action)[4])
    return infos


def rolled(x, u, push=0.0):
    return x + 0.05 * np.array([x[1] + 0.025 * (u[0] + push), u[0] + push])


def rebuilt(safety, system=None, **changes):
    tuning = replace(safety.tuning, **changes)
    return BackupFilter(system or safety.system, safety.constraints, safety.dt, tuning)


@pytest.mark.parametrize("name", PLANTS)
def test_every_step_is_guaranteed_and_the_wall_is_reached(name):
    assert isinstance(designed(name), BackupFilter) and certify(designed(name)).machine_checked
    infos = reckless(DRCBFWrapper(simulated(name)))
    assert all(info["guaranteed"] and info["in_domain"] for info in infos)
    assert 0 <= min(info["margin"] for info in infos) < 0.1
    assert {Status.UNCHANGED, Status.CORRECTED} <= {info["status"] for info in infos}
    assert min(info["margin"] for info in reckless(simulated(name))) < 0


def test_it_keeps_most_of_the_states_that_can_stop_and_no_other():
    x = draw(Bounds([-1, -3], [1, 3]), 600)
    stops = np.abs(x[:, 0] + x[:, 1] * np.abs(x[:, 1]) / (2 * (2 - 0.3))) <= 1
    kept = designed("cart").contains(x)
    assert stops[kept].all() and kept.sum() > 0.9 * stops.sum()
    assert designed("cart")(x[kept], draw(Bounds([-9], [9]), kept.sum())).guaranteed.all()


def test_a_gentle_pilot_is_left_alone():
    shield, x = Shield(designed("cart")), np.array([0.5, 0])
    shield.reset(x)
    for _ in range(100):
        u = [-x[0] - x[1]]
        result = shield(x, u)
        assert result.status == Status.UNCHANGED and result.action[0] == u[0]
        x = rolled(x, u)


def test_with_no_plan_the_step_says_so_and_still_brakes():
    shield = Shield(designed("cart"))
    assert not shield.reset([0.9, 2.5])
    with pytest.warns(SafetyWarning, match="No backup plan"):
        result = shield([0.9, 2.5], [2])
    assert result.status == Status.OUTSIDE and not result.guaranteed and result.action[0] < -1.5
    assert designed("cart").broken_at([0.9, 2.5]) == ["the backup plan"]
    assert designed("cart").broken_at([2, 0]) == ["walls"]


def mislead(safety, kind):
    """Give the filter's planner a wrong model."""
    ilqr = safety.workspaces.search_for(safety.model).ilqr
    if kind == "optimistic":  # it believes in brakes ten times as strong, and in far walls
        tuning, far = safety.tuning, {"walls": lambda x: 9 - abs(x[0])}
        wrong = BackupFilter(cart(lambda u: 10 * u[0]), far, safety.dt, tuning).planner_model
    z = variables(ilqr.trial.shape[1] + len(ilqr.frame.parameters))
    for name in ("advance", "derivatives"):
        size = getattr(safety.planner_model, name).size
        garbage = [z[i % 3] * (37.0 * i - 99) for i in range(size)]
        program = Program(z, garbage if kind == "garbage" else [constant(np.nan)] * size)
        setattr(ilqr, name, (getattr(wrong, name) if kind == "optimistic" else program).address)


@pytest.mark.parametrize("kind", ["nan", "garbage", "optimistic"])
def test_a_planner_that_goes_wrong_causes_no_violation(kind):
    safety, x = rebuilt(designed("cart")), np.array([0.0, 1.0])
    shield, statuses = Shield(safety), []
    assert shield.reset(x)
    mislead(safety, kind)
    for _ in range(150):
        action, status, guaranteed = shield(x, [2])
        x = rolled(x, action, 0.3)
        statuses.append(status)
        assert guaranteed and abs(x[0]) <= 1
    assert statuses.count(Status.ESCAPE) > (20 if kind == "optimistic" else 100)
    result = safety([0.9, 2.5], [2])
    assert not result.guaranteed and abs(result.action[0]) <= 2


@pytest.mark.parametrize(("knock", "still_holds"), [(0.0, True), (2.5, False)])
def test_after_an_alarm_the_stored_plan_serves_only_if_it_is_verified_again(knock, still_holds):
    safety, x = rebuilt(designed("cart")), np.array([0.0, 1.0])
    shield = Shield(safety)
    shield.reset(x)
    mislead(safety, "nan")
    x = rolled(x, shield(x, [2]).action)
    with pytest.warns(SafetyWarning, match="a wheel fell off"):
        assert not shield.check(x, alarm="a wheel fell off").guaranteed
    assert shield(x + np.array([0, knock]), [2]).guaranteed == still_holds


def test_a_disturbance_beyond_its_bound_is_an_alarm():
    shield, x = Shield(designed("cart")), np.zeros(2)
    shield.reset(x)
    with pytest.warns(SafetyWarning, match="does not hold"):
        assert not shield.check(rolled(x, shield(x, [1]).action, 1.0)).guaranteed


def test_a_state_that_hides_from_the_monitor_is_seen_to_leave_the_tube():
    """The monitor admits an Euler step, which the model of this plant does not."""
    safety = rebuilt(designed("cart"), cart(disturbances=None, disturbance_matrix=None))
    shield, x = Shield(safety), np.array([0, 0.5])
    shield.reset(x)
    u = shield(x, [2]).action
    with pytest.warns(SafetyWarning, match="left the tube"):
        assert not shield.check(x + 0.05 * np.array([x[1], u[0]])).guaranteed


def test_a_plan_that_covers_a_horizon_is_followed_to_its_end_and_then_verified_again():
    tuning = designed("cart").tuning
    safety = BackupFilter(designed("cart").system, WALLS, 0.05, tuning, horizon=3)
    shield, x, ages = Shield(safety), np.zeros(2), []
    shield.reset(x)
    covered = len(shield.tube) - 1 + tuning.block
    mislead(safety, "nan")
    for _ in range(covered + 2):
        action, _, guaranteed = shield(x, [2])
        x = rolled(x, action)
        ages.append(shield._session._loops.rows[0].age if guaranteed else None)
    assert ages == [*range(1, covered + 1), 1, 2]
    assert designed("bicycle").horizon == 100_000 and "100,000 steps" in str(
        certify(designed("bicycle"))
    )


@pytest.mark.parametrize("dt", [0.04, 0.06])
def test_the_step_must_be_the_one_that_was_designed_for(dt):
    with pytest.warns(SafetyWarning, match="exactly 0.05 s"):
        shield = Shield(designed("cart"), dt=dt)
    shield.reset([0, 0])
    assert not shield([0, 0], [0]).guaranteed


def test_the_rows_of_a_batch_are_loops_of_their_own():
    safety, x = designed("cart"), np.array([[0.0, 1], [0.5, 0], [-0.5, -0.5]])
    batch, singles = Shield(safety), [Shield(safety) for _ in x]
    assert batch.reset(x).all() and all(map(Shield.reset, singles, x))
    for k in range(40):
        if k == 20:
            x[1] = -0.2, 0.1
            batch.reset(x, [False, True, False])
            singles[1].reset(x[1])
        batch.preview(x, np.full((3, 1), -2.0))
        batch = pickle.loads(pickle.dumps(batch)) if k == 30 else batch
        actions, _, guaranteed = batch(x, np.full((3, 1), 2.0))
        assert guaranteed.all()
        np.testing.assert_equal(
            actions, [each(at, [2.0]).action for each, at in zip(singles, x, strict=True)]
        )
        x = np.array(list(map(rolled, x, actions)))


@pytest.mark.parametrize("name", PLANTS)
def test_a_file_and_a_pickle_give_the_same_answers(name, tmp_path):
    safety = designed(name)
    safety.save(tmp_path / "plan.json")
    x, u = draw(safety.system.domain, 8), draw(safety.system.inputs, 8)
    for other in (load_filter(tmp_path / "plan.json"), pickle.loads(pickle.dumps(safety))):
        assert differences(safety, other) == [] and repr(other) == repr(safety)
        np.testing.assert_equal(other(x, u), safety(x, u))


def test_a_changed_tuning_is_a_difference():
    assert differences(designed("cart"), rebuilt(designed("cart"), steps=7))[0].startswith(
        "steps was"
    )


@pytest.mark.parametrize(
    "change",
    [
        {"steps": 10**9},
        {"block": 0},
        {"scales": [1]},
        {"weights": [0, 0, 0]},
        {"rests": [[0]]},
        {"rests": []},
    ],
)
def test_a_file_cannot_make_the_compiled_code_read_out_of_bounds(change, tmp_path):
    designed("cart").save(path := tmp_path / "plan.json")
    document = json.loads(path.read_text())
    document["filter"]["tuning"] |= change
    path.write_text(json.dumps(document | {"sha256": digest(document["filter"])}))
    with pytest.raises(StoredFileError, match="damaged"):
        load_filter(path)


def test_a_model_that_has_changed_is_noticed():
    brakes = [1.0]
    shield = Shield(rebuilt(designed("cart"), cart(lambda u: brakes[0] * u[0])))
    brakes[0] = 0.5
    with pytest.warns(SafetyWarning, match="dynamics has changed"):
        shield.reset([0, 0])
    assert not shield([0, 0], [0]).guaranteed


def test_the_layer_refuses_it():
    with pytest.raises(TypeError, match="plan of the step before"):
        SafetyLayer(designed("cart"))(torch.zeros(2), torch.zeros(1))


@pytest.mark.parametrize(
    ("x", "u"), [([0], [0]), ([0, np.nan], [0]), ([0, 0], [np.inf]), ([[0, 0]], [0])]
)
def test_a_misshapen_call(x, u):
    with pytest.raises(ValueError, match=r"shape|not finite"):
        designed("cart")(x, u)


def test_a_plan_serves_only_at_the_state_that_was_checked():
    """The other state is within the box of the plan's next step, but not on the plan."""
    safety, x = rebuilt(designed("cart")), np.array([0.0, 1.0])
    shields = [Shield(safety), Shield(safety)]
    assert all(each.reset(x) for each in shields)
    mislead(safety, "nan")
    after, _ = (rolled(x, each(x, [2]).action) for each in shields)
    assert all(each.check(after).guaranteed for each in shields)
    assert shields[0](after, [2]).guaranteed
    assert shields[1](after + np.array([0.02, 0]), [2]).guaranteed
    assert [each._session._loops.rows[0].age for each in shields] == [2, 1]  # verified anew


def test_a_mask_of_ones_and_zeros_is_a_mask():
    shield, x = Shield(designed("cart")), np.zeros((3, 2))
    shield.reset(x)
    x[2] = 0.99, 1
    assert shield.reset(x, [0, 0, 1]).tolist() == [True, True, False]


def test_an_angle_may_be_wrapped():
    rotor = cart(lambda u: u[0], 0.1, domain=Bounds([-np.pi, -3], [np.pi, 3]))
    safety = BackupFilter(
        rotor, {"b": lambda x: 9 + np.cos(x[0]) - x[1] ** 2}, 0.05, designed("cart").tuning
    )
    shield, x, turns = Shield(safety), np.zeros(2), 0
    shield.reset(x)
    for _ in range(150):
        x = rolled(x, shield(x, [2]).action)
        turns, x[0] = turns + (x[0] > np.pi), (x[0] + np.pi) % (2 * np.pi) - np.pi
        assert shield.check(x).guaranteed
    assert turns > 1
