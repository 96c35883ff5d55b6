"""The guarantee is for the true state, and for the action that reaches the plant."""

import pickle

import numpy as np
import pytest

from drcbf_gym import (
    KDRCBF,
    Bounds,
    DesignError,
    SafetyFilter,
    Shield,
    System,
    certify,
    design,
    load_filter,
    tune,
)
from drcbf_gym.filters.filter_file import differences
from drcbf_gym.trusted.model.estimate import Estimator
from drcbf_gym.wrappers import DRCBFWrapper, SafetyWarning
from scripts.testbed.imperfect import CASES, DT, KINDS, NOISE, cart, guarded, plant, push
from scripts.testbed.simulated import Simulated
from scripts.testbed.tubes import runge_kutta
from tests.safety.test_escape import ROBOT, SIDESTEP

quietly = pytest.mark.filterwarnings("ignore::drcbf_gym.wrappers.SafetyWarning")
ROOM = {"noise": 0.05, "biased noise": 0.07, "delay": 0.02, "all": 0.08}


@pytest.mark.parametrize("case", [*CASES][1:])
@pytest.mark.parametrize("kind", KINDS)
def test_the_cart_stands_close_to_its_wall_with_every_step_guaranteed(kind, case):
    env = DRCBFWrapper(plant(kind, case))
    for seed in range(3):
        infos = push(env, seed=seed)
        assert all(info["guaranteed"] and not info["cost"] for info in infos)
        assert np.mean([info["margin"] for info in infos[-50:]]) < ROOM.get(case, 0.02)
    assert certify(guarded(kind, case)).machine_checked


@quietly
@pytest.mark.parametrize("own", [{"noise": NOISE}, {"delay": 2}])
@pytest.mark.parametrize("kind", KINDS)
def test_a_filter_that_is_not_told_violates_and_the_monitor_says_so(kind, own):
    infos = push(DRCBFWrapper(plant(kind, "exact", **own)), 600)
    assert any(info["cost"] for info in infos) and any(info["alarm"] for info in infos)


@quietly
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("case", "own"),
    [
        ("noise", {"noise": Bounds(2 * NOISE.low, 2 * NOISE.high)}),
        ("delay", {"delay": 1}),
        ("delay", {"delay": 3}),
    ],
)
def test_the_monitor_catches_twice_the_noise_and_another_delay(kind, case, own):
    alarmed = [info for info in push(DRCBFWrapper(plant(kind, case, **own)), 10) if info["alarm"]]
    assert alarmed and not any(info["guaranteed"] for info in alarmed)


def test_discrete_actions_under_all_of_it():
    safety = guarded("plan", "all", (-2, -1, 0, 1, 2))
    env = Simulated(safety, Bounds([2, 0], [2.5, 0]))
    infos = push(DRCBFWrapper(env), action=0)
    assert all(info["guaranteed"] for info in infos)
    assert 0 <= min(info["margin"] for info in infos) < 0.3 and push(env, action=0)[-1]["cost"]


@pytest.mark.parametrize("kind", KINDS)
def test_info_says_which_action_reached_the_plant(kind):
    infos = push(DRCBFWrapper(plant(kind, "delay")), 60)
    applied = [0, 0, *(info["applied_action"][0] for info in infos)]
    assert [info["arrived_action"][0] for info in infos] == applied[:60] and len({*applied}) > 3
    assert "arrived_action" not in push(DRCBFWrapper(plant(kind, "noise")), 1)[0]


@pytest.mark.parametrize("kind", KINDS)
def test_a_direct_call_guarantees_only_what_one_measurement_shows(kind):
    noisy, late = guarded(kind, "noise"), guarded(kind, "delay")
    assert noisy([1, 0], [0]).guaranteed and not noisy([0.005, 0], [0]).guaranteed
    assert late.contains([1, 0]) and not late([1, 0], [0]).guaranteed


@pytest.mark.parametrize("case", ["noise", "biased noise", "delay"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_state_that_is_contained_starts_a_run_however_it_is_measured(kind, case):
    safety, random = guarded(kind, case), np.random.default_rng(0)
    speeds = random.uniform(-2, 0, 60)
    x = np.column_stack([speeds**2 / 4 + random.uniform(0, 0.6, 60), speeds])
    kept, noise = x[safety.contains(x)], safety.noise or Bounds([0, 0], [0, 0])
    assert 10 < len(kept) < 60
    for corner in np.ndindex(2, 2):
        assert Shield(safety).reset(kept + np.where(corner, noise.low, noise.high)).all()


@quietly
def test_a_state_that_is_moved_between_steps_loses_what_was_proved():
    shield = Shield(guarded("barrier", "noise"))
    shield.reset([1, 0])
    assert shield([1, 0], [0]).guaranteed and shield.check([1, 0]).guaranteed
    assert not shield([-0.005, 0], [0]).guaranteed


@pytest.mark.parametrize("kind", KINDS)
def test_a_sensor_may_be_read_twice(kind):
    env, random = plant(kind, "noise"), np.random.default_rng(0)
    wrapped = DRCBFWrapper(env, state=lambda _: env.state + random.uniform(NOISE.low, NOISE.high))
    assert all(info["guaranteed"] and not info["cost"] for info in push(wrapped))


PREDICTED = {
    "a pendulum": lambda x, u, k: [x[1], 15 * np.sin(x[0]) + 3 * u[0] / k],
    "dry friction": lambda x, u, k: [x[1], u[0] / k - 0.5 * np.sign(x[1])],
    "a lag": lambda x, u, k: [x[1], 5 * (u[0] * k - x[1])],
}


@pytest.mark.parametrize("name", PREDICTED)
@pytest.mark.parametrize("size", [0, 0.01])
def test_the_forecast_holds_a_fine_simulation(name, size):
    rate, random, spread = PREDICTED[name], np.random.default_rng(0), 20 * size
    system = System(
        2,
        dynamics=lambda x, u, p: rate(x, u, p.k[0]),
        disturbance_matrix=lambda x: [0, 1],
        inputs=Bounds([-2], [2]),
        disturbances=Bounds([0], [30 * size]),
        domain=Bounds([-1, -3], [1, 3]),
        uncertain={"k": Bounds([1 - spread], [1 + spread])},
    )
    estimator, worst = Estimator(system, DT, Bounds([0, -size], [size, size]), 3), 0
    for _ in range(60):
        x, side = random.uniform([-0.5, -1], [0.5, 1]), random.choice([-1, 1])
        pending, k = random.choice([-2.0, 2], (1, 3, 1)), 1 + spread * random.choice([-1, 1])
        measured = np.array([[x[0] + size * (side < 0), x[1] - size * side, 1]])
        forecast, push = estimator.forecast(measured, pending), [0, 30 * size * (side > 0)]
        for u, (low, high) in zip(pending[0], estimator.boxes(forecast)[0, :, :, :2], strict=True):
            for _ in range(20):
                x = runge_kutta(lambda x, u=u, k=k, d=push: np.add(rate(x, u, k), d), x, DT / 20)
                assert (low <= x).all() and (x <= high).all()
        assert forecast.is_valid
        worst = max(
            worst, (np.abs(forecast.estimate[0, :2] - x) / estimator.belief.error.high[:2]).max()
        )
    assert (0.01 if "friction" in name else 0.15) < worst <= 1  # a jump is bounded roughly


def test_far_from_the_domain_nothing_is_predicted_and_so_nothing_is_guaranteed():
    system = cart().replace(dynamics=lambda x, u: [x[1], u[0] - 0.01 * x[1] ** 3])
    shield = Shield(SafetyFilter(system, KDRCBF(lambda x: x[0], (1, 5)), DT, delay=1))
    assert shield.reset([500, 3]) and not shield.reset([500, 9])
    with pytest.warns(SafetyWarning, match="too far from the domain"):
        assert not shield([500, 9], [0]).guaranteed


def test_certify_refutes_gains_that_serve_the_exact_state_alone():
    barriers = guarded("barrier", "exact").barriers
    assert certify(SafetyFilter(cart(), barriers, DT, tight=True))
    proof = certify(SafetyFilter(cart(), barriers, DT, tight=True, noise=Bounds([0, -1], [0, 1])))
    assert proof.verdict == "refuted" and "the estimate" in proof.reason


def test_tune_and_design_find_filters_that_keep_the_starts():
    noise, starts = Bounds([-0.01, -0.05], [0.01, 0.05]), Bounds([1, -1], [2, 1])
    options = {"noise": noise, "delay": 1, "starts": starts}
    for safety in (
        tune(cart(), KDRCBF(lambda x: x[0]), DT, **options),
        design(cart(), lambda x: 2 - abs(x[0] - 2), DT, time_limit=20, **options),
    ):
        assert (safety.noise, safety.delay) == (noise, 1) and certify(safety, starts=starts)
    assert not certify(safety, starts=[[0.015, 0]])


def test_design_names_a_noise_that_cannot_be_held():
    with pytest.raises(DesignError, match="The noise is too large"):
        design(cart(), lambda x: 1 - abs(x[0] - 2), DT, noise=Bounds([-2, 0], [2, 0]), time_limit=4)


@pytest.mark.parametrize("kind", KINDS)
def test_a_filter_file_and_a_pickle_keep_all_of_it(kind, tmp_path):
    safety = guarded(kind, "all")
    safety.save(tmp_path / "cart.json")
    expected = [info["applied_action"] for info in push(DRCBFWrapper(plant(kind, "all")), 60)]
    for again in (load_filter(tmp_path / "cart.json"), pickle.loads(pickle.dumps(safety))):
        env = DRCBFWrapper(plant(kind, "all"), safety_filter=again)
        assert [info["applied_action"] for info in push(env, 60)] == expected
        assert not differences(safety, again)
    changes = " ".join(differences(safety, guarded(kind, "known")))
    assert all(f"{name} was" in changes for name in ("noise", "delay", "uncertain", "parameters"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": 0.1}, "noise must be Bounds"),
        ({"noise": Bounds([-1], [1])}, "each of the 2 states"),
        ({"noise": Bounds([0, 0], [0, np.inf])}, "finite"),
        ({"delay": 1.5}, "whole number"),
        ({"delay": 21}, "the most is 20"),
        ({"delay": 1, "dt": None}, "Give a dt"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SafetyFilter(cart(), KDRCBF(lambda x: x[0], (1, 1)), **{"dt": DT} | options)


def test_an_escape_refuses_a_delay_and_a_delay_needs_its_exact_step():
    with pytest.raises(DesignError, match="escape manoeuvre needs an exact state"):
        SafetyFilter(ROBOT, KDRCBF(lambda x: x[0], 5), 0.1, escape=SIDESTEP, delay=1)
    with pytest.warns(SafetyWarning, match="a delay is for steps of exactly"):
        Shield(guarded("barrier", "delay"), dt=DT / 2)
