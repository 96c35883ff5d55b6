"""Substeps, models that are bounded on their tape, and batches on several threads."""

import copy
import pickle
import signal
import threading
import time
from functools import cache

import numpy as np
import pytest

from drcbf_gym import BackupFilter, Bounds, DesignError, Shield, System, design, load_filter
from drcbf_gym.filters.backup_filter import Tuning
from drcbf_gym.solvers.threads import THREADS, in_threads
from drcbf_gym.wrappers import DRCBFWrapper, SafetyWarning, estimate_model_error
from scripts.testbed import arm
from scripts.testbed.simulated import Simulated
from tests.safety.designs import WALLS, cart, designed

NEAR_REST = Bounds([-0.1] * 14, [0.1] * 14)


@cache
def arm_filter(is_sampled):
    scales = [*arm.ANGLES, *[arm.SPEED] * 7, *[arm.TORQUE] * 7]
    weights = [20] * 7 + [1] * 7 + [0.1] * 7
    tuning = Tuning(20, 64, 0, scales + scales[:14], weights, np.zeros((1, 21)))
    return BackupFilter(arm.arm(0.05, is_sampled), arm.limits(), arm.DT, tuning)


def pushed(env, steps=60):
    env.reset(seed=0)
    signs = np.random.default_rng(0).choice([-1, 1], (2, env.action_space.shape[0]))
    return [env.step(signs[2 * k // steps].astype(np.float32))[4] for k in range(steps)]


@pytest.mark.parametrize("is_sampled", [True, False])
def test_a_seven_joint_arm_is_kept_within_its_limits_and_moves(is_sampled):
    env = Simulated(arm_filter(is_sampled), NEAR_REST)
    assert any(info["cost"] for info in pushed(env))
    infos = pushed(DRCBFWrapper(env, on_alarm="raise"))
    assert all(info["guaranteed"] and not info["cost"] for info in infos)
    assert min(info["margin"] for info in infos) < 0.2


def test_the_monitor_of_a_large_model_sees_a_small_excess():
    shield, x = Shield(arm_filter(True)), np.zeros((2, 14))
    assert shield.reset(x).all() and shield(x, np.zeros((2, 7))).guaranteed.all()
    x[:, 7] = 1e-3, 0.02  # the disturbance can add about 0.003 to this speed
    with pytest.warns(SafetyWarning, match=r"x\[7\] is 0.02"):
        assert shield.check(x).guaranteed.tolist() == [True, False]


def test_it_admits_an_euler_step_as_a_small_models_does():
    def rate(x, u):
        return np.array([x[1], u[0] - 1e-5 * np.sum(np.sin(np.linspace(1, 2, 100) * x[1]))])

    tuning, x = Tuning(30, 128, 0, [1] * 4, [1] * 3, [[0] * 3]), np.zeros(2)
    shield = Shield(
        BackupFilter(cart(dynamics=rate, push=0.05), WALLS, 0.05, tuning), on_alarm="raise"
    )
    assert shield.safety_filter.bounds.is_large and shield.reset(x)
    for k in range(20):
        x = x + 0.05 * rate(x, shield(x, [0.5 * (-1) ** (k // 3)]).action)
        assert shield.check(x).guaranteed


@cache
def skipping():
    def step(x, u):
        speed = x[1] + 0.01 * (u[0] - np.sin(x[0]))
        return [x[0] + 0.01 * speed, speed]

    system = cart(dynamics=None, step=step, push=0.002, substeps=5)
    return design(system, WALLS, 0.05)


def test_a_system_with_substeps_is_safe_after_each():
    env = Simulated(skipping(), Bounds([-0.3] * 2, [0.3] * 2))
    assert any(info["cost"] for info in pushed(env, 100))
    infos = pushed(DRCBFWrapper(env, on_alarm="raise"), 100)
    assert all(info["guaranteed"] and not info["cost"] for info in infos)
    assert min(info["margin"] for info in infos) < 0.03


def test_substeps_are_saved_and_their_error_is_measured_for_each(tmp_path):
    skipping().save(tmp_path / "filter.json")
    loaded = load_filter(tmp_path / "filter.json")
    assert loaded.system.substeps == 5 and "its 5 substeps" in " ".join(loaded.proof_assumptions())
    env = Simulated(loaded, Bounds([-0.3] * 2, [0.3] * 2))
    found = estimate_model_error(env, loaded.system, lambda env: env.state, steps=200)
    assert found.seen.high[1] == pytest.approx(0.002, rel=0.05)


def test_the_error_of_a_substep_is_found_though_later_ones_damp_it():
    model = cart(dynamics=None, step=lambda x, u: 0.5 * x + [0.2 * u[0], 0], substeps=10)
    plant = model.replace(disturbances=Bounds([0.01], [0.01]))
    tuning = Tuning(2, 1, 0, [1] * 4, [1] * 3, [[0] * 3])
    env = Simulated(BackupFilter(plant, WALLS, 0.05, tuning), Bounds([-0.3] * 2, [0.3] * 2))
    found = estimate_model_error(env, model, lambda env: env.state, steps=50)
    assert found.seen.high == pytest.approx([0, 0.01], abs=1e-6)


@pytest.mark.parametrize(
    ("changes", "kind", "message"),
    [
        ({"substeps": 2}, TypeError, "needs step="),
        ({"substeps": 0}, ValueError, "substeps"),
        ({"substeps": 2.5}, (TypeError, ValueError), "substeps"),
        ({"substeps": 257}, DesignError, "the limit is 256"),
    ],
)
def test_bad_substeps_are_refused(changes, kind, message):
    with pytest.raises(kind, match=message):
        System(1, dynamics=lambda x, u: u, inputs=Bounds([-1], [1]), **changes)


def actions_of(rows):
    """Of reckless carts. Each row has its own start and proposals, whatever the others are."""
    starts = np.random.default_rng(0).uniform(-0.5, 0.5, (12, 2))
    proposals = np.random.default_rng(1).uniform(-2, 2, (5, 12, 1)).repeat(8, axis=0)
    shield, x, actions = Shield(designed("cart")), starts[rows], []
    shield.reset(x)
    for proposal in proposals:
        actions.append(shield(x, proposal[rows]).action)
        x = x + 0.05 * np.hstack([x[:, 1:] + 0.025 * actions[-1], actions[-1]])
    assert (np.array(actions) != proposals[:, rows]).any()
    return np.array(actions)


def test_answers_depend_on_neither_the_threads_nor_the_other_rows(monkeypatch):
    monkeypatch.setenv(THREADS, "1")
    alone = actions_of(slice(None))
    monkeypatch.setenv(THREADS, "3")
    assert (actions_of(slice(None)) == alone).all()
    assert (actions_of([7, 2, 4]) == alone[:, [7, 2, 4]]).all()
    monkeypatch.setenv(THREADS, "many")
    with pytest.raises(ValueError, match=THREADS):
        actions_of(slice(None))


def test_an_interrupted_batch_leaves_no_thread_at_work(monkeypatch, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    monkeypatch.setenv(THREADS, "2")
    main, has_started, finished = threading.get_ident(), threading.Event(), []

    def work():
        if threading.get_ident() == main:
            has_started.wait()
        else:
            has_started.set()
            time.sleep(0.05)
            signal.pthread_kill(main, signal.SIGINT)
            time.sleep(0.05)
            finished.append(True)

    with pytest.raises(KeyboardInterrupt):
        in_threads(work, 2)
    assert finished


def test_a_servo_that_saturates_still_follows_a_far_target():
    def step(x, u):
        speed = x[1] + 0.005 * np.clip(500 * (u[0] - x[0]) - 40 * x[1], -50, 50)
        return np.array([x[0] + 0.005 * speed, speed])

    system = System(2, step=step, inputs=Bounds([-4], [4]), substeps=4)
    tuning, x = Tuning(15, 64, 0, [1, 3, 4, 1], [1] * 3, [[0] * 3]), np.zeros(2)
    shield = Shield(BackupFilter(system, WALLS, 0.02, tuning), on_alarm="raise")
    shield.reset(x)
    for _ in range(150):
        action, _, guaranteed = shield(x, [3.0])
        assert guaranteed
        for _ in range(4):
            x = step(x, action)
    assert 0.9 < x[0] <= 1


def test_far_from_the_walls_a_plan_is_short():
    shield, x = Shield(designed("cart")), np.zeros(2)
    shield.reset(x)
    assert shield(x, [0.5]).status == "UNCHANGED" and len(shield.tube) < 5
    shield.reset([0.6, 1.0])
    assert shield([0.6, 1.0], [2.0]).status == "CORRECTED" and len(shield.tube) > 10


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_copy_of_a_shield_on_a_large_model_goes_on_alike(copied):
    shield, x, u = Shield(arm_filter(True)), np.full(14, 0.1), np.full(7, 2.0)
    shield.reset(x)
    assert (copied(shield)(x, u).action == shield(x, u).action).all()
