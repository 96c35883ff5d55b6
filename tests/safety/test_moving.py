"""Parameters that move, and constraints that hold unless the plant is at rest."""

import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drcbf_gym import (
    KDRCBF,
    Ball,
    Bounds,
    DesignError,
    Moving,
    SafetyFilter,
    Shield,
    Status,
    System,
    certify,
    design,
    load_filter,
    unless_at_rest,
)
from drcbf_gym.evaluation import evaluate
from drcbf_gym.trusted.model.moving import compare_rows
from drcbf_gym.trusted.tube.tube import VERIFIED
from drcbf_gym.wrappers import DRCBFVectorWrapper, DRCBFWrapper, ModelMismatchError, SafetyWarning
from scripts.fuzzer.worlds import check_world, worlds
from scripts.testbed.moving import LEAD, ROAD, WALKER, Following, Mover, World, guard
from scripts.testbed.tubes import verified

NOISE = Bounds([-0.01, -0.004], [0.01, 0.004])
NOISY_LEAD = Moving(ROAD, LEAD.speed, LEAD.acceleration, noise=0.05, rate_noise=0.1)
PLAN, BARRIER, PASSIVE = World(), World(kind="barrier"), World(WALKER, is_passive=True)
WORLDS = {
    "plan": PLAN,
    "barrier": BARRIER,
    "barrier and walker": World(WALKER, "barrier"),
    "passive": PASSIVE,
    "late, noisy plan": World(NOISY_LEAD, noise=NOISE, delay=2),
    "late, noisy barrier": World(NOISY_LEAD, "barrier", noise=NOISE, delay=2),
    "substeps": replace(PASSIVE, substeps=4, pieces=2),
    "one update": replace(PASSIVE, substeps=1),
    "read by the dynamics": World(drags_cart=True),
    "on a tape": replace(PASSIVE, is_taped=True),
}


def press(env, steps=100, seed=0):
    env.reset(seed=seed)
    return [env.step(np.float32([1]))[4] for _ in range(steps)]


@pytest.mark.parametrize("name", WORLDS)
def test_the_cart_comes_near_and_never_hits(name):
    infos = press(DRCBFWrapper(Following(WORLDS[name])))
    assert all(each["guaranteed"] for each in infos) and not any(each["cost"] for each in infos)
    room = 2.5 if "barrier" in name else 0.6  # which allows for a lead that brakes for ever
    assert min(each["margin"] for each in infos) < room
    assert any(each["cost"] for each in press(Following(WORLDS[name])))


@settings(max_examples=6)
@given(worlds())
def test_random_worlds(world):
    check_world(world)


@given(
    st.sampled_from([LEAD, NOISY_LEAD, WALKER, Moving(ROAD, Bounds([0.5], [2]), 3)]),
    st.floats(0, 5),
    st.lists(st.tuples(st.floats(-1, 1), st.floats(0.01, 2)), min_size=1, max_size=4),
    st.tuples(*[st.sampled_from([-1, 1])] * 2),
)
def test_the_reach_holds_every_motion_and_no_more(declared, rate, moves, errors):
    def excess(mover, seconds, shift=0.0):
        after = np.hstack([*mover.reading("lead").values()])
        after[0] += shift
        found = np.empty((1, motions.count))
        pair, time = np.array([[before, before]]), np.array([seconds])
        compare_rows()(motions, pair, after[None], time, seconds, found, pair.copy())
        return found.max()

    motions, mover = World(declared).system().motions, Mover(declared, 3, rate)
    before, elapsed = np.hstack([*mover.reading("lead", errors).values()]), 0.0
    for share, seconds in moves:
        low, high = mover.extreme(-1), mover.extreme(1)
        mover.advance(low + (high - low) * (share + 1) / 2, seconds)
        elapsed += seconds
        assert excess(mover, elapsed) <= 0
    for sign in () if declared.noise else (-1, 1):
        fastest = Mover(declared, 3, rate)
        fastest.advance(fastest.extreme(sign), elapsed)
        assert excess(fastest, elapsed) <= 0 < excess(fastest, elapsed, sign * 0.01)


@pytest.mark.parametrize("dt", [0.1, 0.5])
def test_the_verifier_takes_each_step_with_the_reach_at_its_end(dt):
    """The cart keeps its speed of 1 for two steps, and then stops within one."""
    system, plan = World(WALKER).system(), [[0, 1], [dt, 1], [2 * dt, 1], [2.5 * dt, 0]]
    inputs, gains = [[0], [0], [-1 / dt], [0]], [[[0, 0]]] * 3 + [[[-0.5, -1.5]]]
    system = system.replace(inputs=Bounds([-20], [20]))
    for b, least in (
        (unless_at_rest(PLAN.gap, lambda x: x[1]), 2.5 * dt + 0.5 * 3 * dt),
        (PLAN.gap, np.inf),  # at rest, the walker gets everywhere
    ):
        for lead in (min(least, 900) - 0.01, least + 0.2 * dt)[: 1 + (least < np.inf)]:
            tube = verified(system, dt, plan[0], plan, inputs, gains, b, typical_parameters=[lead])
            assert (tube.outcome == VERIFIED) == (lead > least)


def test_a_lead_that_drives_on_is_followed_at_its_own_speed():
    env = DRCBFWrapper(Following(PLAN))
    env.unwrapped.drive([1.0])
    infos = press(env, 200)
    assert env.unwrapped.x[1] == pytest.approx(5, abs=0.3) and infos[-1]["margin"] < 1.5


def drive(env, walker, force, steps):
    """Returns the gap at the end."""
    plant = env.unwrapped
    plant.drive([walker])
    assert all(env.step(np.float32([force]))[4]["guaranteed"] for _ in range(steps))
    return plant.lead.value[0] - plant.x[0]


@pytest.mark.parametrize("seed", range(3))
def test_a_plant_does_not_creep_into_what_stands_still_and_may_back_away(seed):
    env = DRCBFWrapper(Following(PASSIVE, length=1000))
    env.reset(seed=seed)
    assert 0 < drive(env, 0, 1, 300) < 0.2  # creeping would have gone metres on
    assert drive(env, 0, -1, 40) > 1


def test_a_plant_that_is_touched_holds_still_and_goes_on_once_it_is_free():
    env = DRCBFWrapper(Following(PASSIVE, length=1000))
    env.reset(seed=0)
    drive(env, 0, 1, 100)
    gap = drive(env, -0.5, 1, 10)
    assert gap < 0 and drive(env, 0, 1, 100) == pytest.approx(gap, abs=0.01)
    where = env.unwrapped.x[0]
    drive(env, 0.5, 1, 100)
    assert env.unwrapped.x[0] > where + 3.5


@pytest.mark.parametrize("world", [PLAN, BARRIER])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lead": 9.0}, "lead went from 10 to 9, which is 1.19 beyond"),
        ({"lead_rate": 1.0}, "lead_rate went from 2 to 1"),
        ({"lead_rate": 5.5}, "outside its declared range of 0 to 5"),
        ({"lead": np.nan}, "lead went from 10 to nan"),
    ],
)
def test_a_reading_that_breaks_its_motion_is_an_alarm(world, change, message):
    shield, x, before = Shield(guard(world)), [0, 0], {"lead": 10.0, "lead_rate": 2.0}
    after = {"lead": 10.2, "lead_rate": 2.0}
    for reading, is_sound in ((after, True), (after | change, False)):
        assert shield.reset(x, parameters=before)
        assert shield(x, [0], parameters=before).guaranteed
        if is_sound:
            assert shield.check(x, parameters=reading) == (True, "", True)
            continue
        with pytest.warns(SafetyWarning, match=message):
            assert not shield.check(x, parameters=reading).guaranteed
    is_in_range = reading["lead_rate"] <= 5 and reading["lead"] > 0  # then it starts afresh
    assert shield(x, [0], parameters=reading).guaranteed == is_in_range


@pytest.mark.parametrize("world", [PLAN, BARRIER])
def test_a_jump_between_two_steps_is_an_alarm_too(world):
    shield, x, still = Shield(guard(world)), [0, 0], {"lead": 10.0, "lead_rate": 0.0}
    shield.reset(x, parameters=still)
    shield(x, [0], parameters=still)
    assert shield.check(x, parameters=still).guaranteed
    with pytest.warns(SafetyWarning, match="went from 10 to 5"):
        assert not shield(x, [0], parameters=still | {"lead": 5.0}).guaranteed
    assert shield.check(x, parameters=still | {"lead": 5.0}).alarm


def moved_in_turn(world, within, between, steps=60):
    """The walker comes this far in each step, and this far between two. Yields each step's fate."""
    env, shield = Following(world), Shield(guard(world))
    env.reset(seed=0)
    env.drive([-within / world.dt])
    env.lead.value[:] = 2

    def reading():
        return {"lead": env.lead.value + world.lead.noise_bound}

    shield.reset(env.x, parameters=reading())
    for _ in range(steps):
        env.lead.value -= between
        action = shield(env.x, [4], parameters=reading()).action
        margin = env.step(action / 4)[4]["margin"]
        yield shield.check(env.x, parameters=reading()), margin


@pytest.mark.parametrize("kind", ["barrier", "plan"])
def test_something_may_be_moved_between_steps_within_its_noise(kind):
    world = World(Moving(ROAD, 0.5, noise=0.03), kind, is_passive=kind == "plan")
    assert all(verdict.guaranteed and b >= 0 for verdict, b in moved_in_turn(world, 0, 0.05))


@pytest.mark.filterwarnings("ignore::drcbf_gym.wrappers.SafetyWarning")
@pytest.mark.parametrize(
    ("noise", "within", "between", "steps"), [(0, 0.05, 0.05, 2), (0.1, 0.07, 0, 11)]
)
def test_an_excess_of_speed_is_an_alarm_however_it_is_spread(noise, within, between, steps):
    world = World(Moving(ROAD, 0.5, noise=noise), "barrier")
    assert any(verdict.alarm for verdict, _ in moved_in_turn(world, within, between, steps))


def test_running_into_the_end_of_the_range_is_an_alarm():
    shield, end = Shield(guard(World(NOISY_LEAD, "barrier"))), {"lead": 1000, "lead_rate": 5}
    shield.reset([990, 0], parameters=end)
    shield([990, 0], [0], parameters=end)
    with pytest.warns(SafetyWarning, match="declared motion and range"):
        assert not shield.check([990, 0], parameters=end).guaranteed


@pytest.mark.parametrize("world", [PLAN, BARRIER])
def test_a_nan_is_an_alarm_and_gets_a_best_effort(world):
    shield, x = Shield(guard(world), on_alarm="raise"), np.zeros((2, 2))
    shield.reset(x, parameters={"lead": 10, "lead_rate": 0})
    lost = {"lead": [10, np.nan], "lead_rate": 0}
    assert shield(x, [[0], [0]], [True, False], lost).guaranteed[0]
    shield.reset(x, parameters={"lead": 10, "lead_rate": 0})
    with pytest.raises(ModelMismatchError, match="environment 1, the parameter lead went"):
        shield(x, [[0], [0]], parameters=lost)
    shield.on_alarm = "warn"
    with pytest.warns(SafetyWarning):
        action, _, guaranteed = shield(x, [[0], [0]], parameters=lost)
    assert np.isfinite(action).all() and guaranteed.tolist() == [True, False]


def test_a_moving_parameter_can_be_replaced_with_its_rate():
    system = PLAN.system()
    faster = system.replace(parameters={**system.parameters, "lead": Moving(ROAD, 9, 2)})
    assert faster.parameters["lead_rate"] == Moving(Bounds([-9], [9]), 2)


def test_a_session_drops_a_plan_whose_reach_has_been_left():
    session, x = guard(PLAN).start(), np.array([0, 3, 10, 0.0])
    assert session.reset(x)
    assert not session.decide(np.array([0, 3, 0.2, 0.0]), [4]).guaranteed


def test_a_loop_with_no_check_has_its_readings_checked_by_the_next_call():
    shield, x, still = Shield(guard(PLAN)), [0, 0], {"lead": 10.0, "lead_rate": 0.0}
    shield.reset(x, parameters=still)
    assert all(shield(x, [0], parameters=still).guaranteed for _ in range(2))
    with pytest.raises(ValueError, match="'lead' has no value"):
        shield.check(x)
    with pytest.warns(SafetyWarning, match="went from 10 to 9"):
        assert not shield(x, [0], parameters=still | {"lead": 9.0}).guaranteed


@pytest.mark.parametrize("world", [PLAN, BARRIER])
def test_in_a_batch_only_the_env_that_breaks_its_motion_has_an_alarm(world):
    wild = Moving(ROAD, LEAD.speed, 9)
    envs = [lambda truth=truth: Following(world, 30, truth) for truth in (LEAD, wild, LEAD)]
    envs, alarms = DRCBFVectorWrapper(gym.vector.SyncVectorEnv(envs)), np.zeros(3)
    envs.reset(seed=0)
    with pytest.warns(SafetyWarning, match="in environment 1, the parameter lead"):
        for _ in range(70):
            info = envs.step(np.ones((3, 1), np.float32))[4]
            if "alarm" in info:
                alarms += info["alarm"].astype(bool)
                assert not info.get("cost", np.zeros(3))[::2].any()
    assert alarms[1] > 0 == alarms[0] == alarms[2]


@pytest.mark.parametrize("kind", ["plan", "barrier"])
def test_a_plain_parameter_that_moves_is_no_trap(kind):
    env = DRCBFWrapper(Following(World(ROAD, kind), truth=Moving(ROAD, 3)))
    env.reset(seed=0)
    with pytest.warns(SafetyWarning, match="'lead' keeps changing.*declare it as Moving"):
        for _ in range(6):
            env.step(np.float32([0]))
    shield, x = Shield(guard(World(ROAD, kind))), [0, 0]
    for lead, is_kept in ((0.01, True), (-0.01, False)):
        shield.reset(x, parameters={"lead": 5})
        shield(x, [0], parameters={"lead": 5})
        if is_kept:
            assert shield.check(x, parameters={"lead": lead}).guaranteed
            continue
        with pytest.warns(SafetyWarning, match="lead changed within the step.*breaks 'lead'"):
            assert not shield.check(x, parameters={"lead": lead}).guaranteed


def test_a_changed_plain_parameter_is_checked_against_the_reach_of_the_rest():
    system = PLAN.system().replace(parameters={"lead": LEAD, "gap": Bounds([0], [20])})
    base = guard(PLAN)
    safety = type(base)(
        system, {"lead": lambda x, p: p.lead[0] - x[0] - p.gap[0]}, 0.1, base.tuning
    )
    for gap, is_kept in ((1.0, True), (9.9, False)):
        session = safety.start()
        assert session.reset(np.array([0, 3, 10, 0, 0.0]))
        assert session.decide(np.array([0, 3, 10, 0, gap]), [4]).guaranteed == is_kept


@pytest.mark.parametrize("world", [PLAN, BARRIER, PASSIVE])
def test_the_adversary_drives_what_moves(world):
    class Logged(Following):
        def drive(self, values):
            driven.update(values)
            super().drive(values)

    driven = set()
    results = evaluate(lambda: Logged(world, 60), policy="adversary", episodes=4, methods=["own"])
    bounds = world.lead.acceleration or world.lead.speed
    assert min(driven) == bounds.low[0] and 0 < max(driven) <= bounds.high[0]
    assert results["violations"] == results["methods"]["own"]["steps_not_guaranteed"] == 0


@pytest.mark.parametrize("name", ["late, noisy plan", "late, noisy barrier", "passive"])
def test_a_file_and_a_pickle_keep_the_motion_and_the_holding_still(name, tmp_path):
    safety = guard(WORLDS[name])
    safety.save(tmp_path / "filter.json")
    for other in (load_filter(tmp_path / "filter.json"), pickle.loads(pickle.dumps(safety))):
        assert other.system.parameters == safety.system.parameters
        runs = [
            press(DRCBFWrapper(Following(WORLDS[name]), safety_filter=each), 150)
            for each in (safety, other)
        ]
        assert [each["margin"] for each in runs[0]] == [each["margin"] for each in runs[1]]


def test_design_proves_a_follower_and_says_what_it_assumes():
    system = PLAN.system().replace(
        domain=Bounds([0, -1], [30, 5]),
        parameters={"lead": Moving(Bounds([0], [60]), LEAD.speed, LEAD.acceleration)},
    )
    safety = design(system, {"lead": PLAN.gap}, 0.1, time_limit=4)
    proof = certify(safety)
    assert proof.machine_checked and safety.contains([0, 3], {"lead": 6, "lead_rate": 3})
    assert "lead_rate is as given, stays within Bounds([0.0], [5.0])" in " ".join(proof.assumptions)
    assert not any("disturbance" in each for each in proof.assumptions)


def test_design_suggests_passive_safety_where_there_is_no_refuge():
    system = PASSIVE.system().replace(
        domain=Bounds([0, -2], [5, 2]), parameters={"lead": Moving(Bounds([0], [5]), 0.5)}
    )
    constraints = {"clear": lambda x, p: abs(p.lead[0] - x[0]) - 0.5}
    with pytest.raises(DesignError, match=r"no refuge from lead.*'clear'.*unless_at_rest"):
        design(system, constraints, 0.1, time_limit=4)
    safety = design(system, unless_at_rest(constraints, lambda x: x[1]), 0.1, time_limit=4)
    assert safety([0, 0], [1], {"lead": 4}).status == Status.UNCHANGED
    assert "may still run into it" in " ".join(certify(safety).assumptions)


def test_unless_at_rest_is_a_plain_function_of_one_speed_or_several():
    b = unless_at_rest(lambda x, p: x[0] - p, lambda x: x[1:], below=0.1)
    assert b(np.array([3, 5.0]), 1) == 2
    assert b(np.array([0, 0.03, 0.04]), 1) == pytest.approx(0.05)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Moving([0, 1], 1), "range must be finite Bounds"),
        (lambda: Moving(Bounds([0], [np.inf]), 1), "range must be finite"),
        (lambda: Moving(ROAD, -1), "speed is -1"),
        (lambda: Moving(ROAD, np.nan), "speed is nan"),
        (lambda: Moving(ROAD, Bounds([0, 0], [1, 1])), "with 1 entries"),
        (lambda: Moving(ROAD, 1, Bounds([1], [2])), "include 0"),
        (lambda: Moving(ROAD, 1, rate_noise=1), "Leave rate_noise out"),
        (lambda: PLAN.system().replace(uncertain={"wind": WALKER}), "Put it in parameters"),
        (
            lambda: PLAN.system().replace(parameters={"lead": LEAD, "lead_rate": ROAD}),
            "another one",
        ),
        (lambda: guard(PLAN)([0, 0], [0], {"lead": 5}), "'lead_rate' has no value"),
        (lambda: guard(PLAN)([0, 0], [0], {"lead": 5, "lead_rate": 6}), "outside its declared"),
        (lambda: Shield(guard(PLAN)).reset([0, 0], None, {"lead": 5, "lead_rate": 6}), "outside"),
        (lambda: unless_at_rest(PLAN.gap, 0.5), "speed must be a function"),
        (lambda: unless_at_rest(PLAN.gap, abs, below=0), "below must be a positive"),
        (
            lambda: SafetyFilter(
                PLAN.system(), KDRCBF(unless_at_rest(PLAN.gap, lambda x: x[1]), 1)
            ),
            "no barrier can keep",
        ),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_a_ball_of_disturbances_goes_with_a_moving_parameter():
    system = System(
        2,
        lambda x: [0, 0],
        lambda x: np.eye(2),
        lambda x: np.eye(2),
        Bounds([-2, -2], [2, 2]),
        Ball(0.1),
        parameters={"wall": WALKER},
    )
    safety = SafetyFilter(system, KDRCBF(lambda x, p: p.wall[0] - x[0], 5), 0.1)
    assert safety([0, 0], [2, 0], {"wall": 0}).action[0] == pytest.approx(-0.6, abs=1e-4)


def test_the_thing_that_is_near_is_named_as_binding():
    base = guard(PASSIVE)
    near_and_far = {"far": lambda x, p: p.lead[0] + 30 - x[0], "near": PASSIVE.gap}
    constraints = unless_at_rest(near_and_far, lambda x: x[1], 0.1)
    tuning = replace(base.tuning, scales=[*base.tuning.scales, 2])
    safety = type(base)(base.system, constraints, base.dt, tuning)
    infos = press(DRCBFWrapper(Following(PASSIVE), safety_filter=safety), 40)
    assert {each["binding_constraint"] for each in infos} == {"", "near"}


def test_a_preview_foresees_an_alarm():
    shield, x, still = Shield(guard(PLAN)), [0, 0], {"lead": 10.0, "lead_rate": 0.0}
    shield.reset(x, parameters=still)
    assert not shield.preview(x, [0], still | {"lead": 5.0}).guaranteed
    assert shield.preview(x, [0], still).guaranteed and shield(x, [0], None, still).guaranteed
