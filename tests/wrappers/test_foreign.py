import pickle
import threading

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

from drcbf_gym import Bounds, Status, certify
from drcbf_gym.wrappers import DRCBFVectorWrapper, DRCBFWrapper, SafetyWarning, estimate_model_error
from tests.wrappers.foreign import (
    DISCS,
    Unicycle,
    clearance,
    pendulum_filter,
    pendulum_system,
    run,
    unicycle_filter,
)


def state(env):
    return env.unwrapped.state


def safe_pendulum(env=None, **arguments):
    arguments = {"safety_filter": pendulum_filter(), "state": state} | arguments
    return DRCBFWrapper(env or gym.make("Pendulum-v1"), **arguments)


@pytest.mark.parametrize("period", [1, 3, 8, 1000])
def test_the_pendulum_stays_up_under_bang_bang_actions(period):
    def widest_angle(env, stepper):
        env.reset(seed=period)
        angles = []
        for step in range(1500):
            info = stepper.step(np.float32([2 - 4 * (step // period % 2)]))[4]
            angles.append(abs(state(env)[0]))
            assert stepper is not env or info["guaranteed"]
        return max(angles)

    env = safe_pendulum()
    assert widest_angle(env, env) <= 0.25
    assert widest_angle(env, env.env) > 0.25


def test_the_pendulums_filter_is_proved():
    assert certify(pendulum_filter()).verdict == "proved"


def test_the_same_model_without_its_error_bound_raises_alarms():
    exact = pendulum_filter(disturbance_matrix=None, disturbances=None, drift=lambda x: [x[1], 0])
    with pytest.warns(SafetyWarning, match="estimate_model_error"):
        infos = run(safe_pendulum(safety_filter=exact), lambda _: np.float32([2]), 50)
    assert not any(info["guaranteed"] for info in infos if info["alarm"])


@pytest.mark.parametrize("seed", range(4))
def test_a_unicycle_that_drives_at_discs_stops_short_of_them(seed):
    def closest(env):
        env.reset(seed=seed)
        clearances, infos = [], []
        for step in range(1500):
            x, y, heading = env.unwrapped.pose
            target = DISCS[step // 500]
            bearing = np.arctan2(target[1] - y, target[0] - x) - heading
            infos.append(env.step(np.float32([1, np.clip(4 * np.sin(bearing), -2, 2)]))[4])
            clearances.append(clearance(env.unwrapped.pose))
        return min(clearances), infos

    env = DRCBFWrapper(Unicycle(), safety_filter=unicycle_filter(), state=lambda e: e.pose)
    least, infos = closest(env)
    assert 0 <= least < 0.01
    assert all(info["guaranteed"] for info in infos)
    assert closest(Unicycle())[0] < 0


def test_a_wrapped_heading_is_no_alarm():
    env = DRCBFWrapper(Unicycle(), safety_filter=unicycle_filter(), state=lambda e: e.pose)
    assert all(info["guaranteed"] for info in run(env, lambda _: np.float32([0, 2]), 200))


def test_a_rescaled_space_maps_onto_the_inputs():
    rescaled = safe_pendulum(
        gym.wrappers.RescaleAction(gym.make("Pendulum-v1"), *np.float32([0.0, 1.0]))
    )
    plain = safe_pendulum()
    ours = run(rescaled, lambda _: np.float32([1]), 100)
    theirs = run(plain, lambda _: np.float32([2]), 100)
    assert all(info["guaranteed"] for info in ours)
    assert [4 * info["applied_action"][0] - 2 for info in ours] == pytest.approx(
        [info["applied_action"][0] for info in theirs], abs=1e-4
    )


@pytest.mark.parametrize(("dt", "message"), [(None, "continuous time"), (0.02, "shorter")])
def test_a_filter_that_does_not_cover_the_step_guarantees_nothing(dt, message):
    with pytest.warns(SafetyWarning, match=message):
        env = safe_pendulum(safety_filter=pendulum_filter(dt=dt))
    assert not any(info["guaranteed"] for info in run(env, lambda _: np.float32([0]), 20))


def test_the_steps_length_can_be_given():
    with pytest.warns(SafetyWarning, match="shorter"):
        safe_pendulum(env_dt=0.1)


def test_a_system_without_limits_gets_the_action_spaces():
    with pytest.warns(SafetyWarning, match="continuous time"):
        env = safe_pendulum(safety_filter=pendulum_filter(dt=None, inputs=None))
    assert env.safety_filter.system.inputs == Bounds([-2], [2])


def test_a_space_too_coarse_for_the_reserve_guarantees_nothing():
    with pytest.warns(SafetyWarning, match="rounding"):
        safe_pendulum(
            gym.wrappers.RescaleAction(gym.make("Pendulum-v1"), *np.float32([1000.0, 1001.0]))
        )


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: gym.wrappers.StickyAction(env, 0.1),
        lambda env: gym.wrappers.MaxAndSkipObservation(env, 2),
        lambda env: gym.wrappers.TransformAction(env, lambda action: -action, env.action_space),
    ],
)
def test_an_inner_wrapper_that_changes_the_action_voids_the_guarantee(wrap):
    with pytest.warns(SafetyWarning, match="outside DRCBFWrapper"):
        env = DRCBFWrapper(wrap(gym.make("DRCBF/ACC-v0")))
    env.reset(seed=0)
    info = env.step(np.float32([0]))[4]
    assert info["status"] in (Status.UNCHANGED, Status.CORRECTED) and not info["guaranteed"]


def test_rescaling_inside_on_a_shipped_env_is_refused():
    with pytest.raises(ValueError, match="outside DRCBFWrapper"):
        DRCBFWrapper(gym.wrappers.RescaleAction(gym.make("DRCBF/ACC-v0"), *np.float32([0.0, 1.0])))


def test_starts_outside_are_drawn_again_the_same_way_each_time():
    env = safe_pendulum()
    starts = [state(env).copy() for seed in (*range(20), 0) if env.reset(seed=seed)]
    assert all(env.safety_filter(x, [0]).status != Status.OUTSIDE for x in starts)
    assert np.array_equal(starts[0], starts[-1])


def test_lambdas_survive_pickling_and_the_spec():
    env = safe_pendulum(state=lambda env: env.unwrapped.state)
    twins = [pickle.loads(pickle.dumps(env)), gym.make(env.spec)]
    expected, *others = (run(each, lambda _: np.float32([2]), 50) for each in [env, *twins])
    assert all(data_equivalence(expected, each) for each in others)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: safe_pendulum(gym.make("CartPole-v1")), "Discrete.*Box of floats"),
        (lambda: DRCBFWrapper(gym.make("CartPole-v1")), "Box of floats"),
        (lambda: DRCBFWrapper(gym.make("Pendulum-v1")), "safety_filter=.*state="),
        (lambda: safe_pendulum(Unicycle()), "1 inputs"),
        (lambda: safe_pendulum(method="hocbf"), "one or the other"),
        (lambda: safe_pendulum(state=lambda env: [0, 0, 0]).reset(), "2 states"),
    ],
)
def test_a_misfit_is_explained(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_the_estimate_finds_the_error_of_semi_implicit_euler():
    error = estimate_model_error(gym.make("Pendulum-v1"), pendulum_system(), state, steps=1500)
    # The angle moves with the new rate, which errs by half a step of acceleration.
    largest = 0.05 / 2 * (6 + 15 * np.sin(0.25))
    assert 0.85 * largest < error.seen.high[0] < 1.05 * largest
    assert (error.suggested.high >= 1.49 * error.seen.high).all()
    assert "estimate, not a bound" in str(error)


def test_the_estimate_is_nil_for_an_exact_model():
    env = gym.make("DRCBF/ACC-v0", disturbance="none", lead="constant")
    system = DRCBFWrapper(env).safety_filter.system.replace(domain=Bounds([0, 1, 0], [1e4, 44, 42]))
    seen = estimate_model_error(env, system, state, steps=500).seen
    assert np.abs([seen.low, seen.high]).max() < 5e-9


def test_the_estimate_needs_the_steps_length():
    env = Unicycle()
    env.dt = None
    with pytest.raises(ValueError, match="env_dt"):
        estimate_model_error(env, unicycle_filter().system, lambda env: env.pose)


class Estimator:
    def __init__(self):
        self.lock, self.readings = threading.Lock(), 0

    def read(self, env):
        with self.lock:
            self.readings += 1
            return env.unwrapped.state


@pytest.mark.filterwarnings("error")
def test_a_reader_that_holds_a_lock_is_shared_and_never_copied():
    estimator = Estimator()
    env = gym.wrappers.RecordEpisodeStatistics(safe_pendulum(state=estimator.read))
    car = gym.make("DRCBF/SafeACC-v0", state=estimator.read)
    cars = gym.make_vec("DRCBF/SafeACC-v0", 2, state=estimator.read)
    for each in (env, gym.make(env.spec), car, cars):
        before = estimator.readings
        each.reset(seed=0)
        assert estimator.readings > before


def test_dict_info_to_list_is_sent_outside_the_vector_wrapper():
    to_list = gym.wrappers.vector.DictInfoToList
    with pytest.raises(ValueError, match="Put DictInfoToList outside"):
        DRCBFVectorWrapper(to_list(gym.make_vec("DRCBF/ACC-v0", 2)))
    envs = to_list(DRCBFVectorWrapper(gym.make_vec("DRCBF/ACC-v0", 2)))
    envs.reset(seed=0)
    assert [info["guaranteed"] for info in envs.step(np.ones((2, 1)))[4]] == [True, True]
