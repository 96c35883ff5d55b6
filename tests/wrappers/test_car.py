import copy
import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

from drcbf_gym import KDRCBF, Bounds, BrakingCurve, SafetyFilter, Status, certify
from drcbf_gym.wrappers import DRCBFWrapper, SafetyWarning, make_env
from tests.envs import schedules
from tests.wrappers.foreign import full_throttle, run

pytestmark = pytest.mark.filterwarnings("error::drcbf_gym.wrappers.SafetyWarning")


def episode(env):
    env.reset(seed=0)
    infos, done = [], False
    while not done:
        *_, terminated, truncated, info = env.step(full_throttle(0))
        infos.append(info)
        done = terminated or truncated
    return infos


@pytest.mark.parametrize("name", schedules.LAYOUTS)
def test_full_throttle_behind_a_cycle_is_safe_and_not_timid(tmp_path, name):
    arguments = {"lead": schedules.written(tmp_path, name), "disturbance": "worst"}
    infos = episode(gym.make("DRCBF/SafeACC-v0", **arguments))
    assert all(info["guaranteed"] for info in infos)
    assert 0 < min(info["margin"] for info in infos) < 2
    assert any(info["cost"] for info in episode(gym.make("DRCBF/ACC-v0", **arguments)))


@pytest.mark.parametrize("disturbance", ["none", "case1", "case2", "random", "worst"])
@pytest.mark.parametrize("period", [1, 7, 10_000])
def test_traffic_is_safe_with_the_filter_and_not_without(disturbance, period):
    def policy(step):
        return np.float32([1.0 if (step // period) % 8 < 7 else -1.0])

    infos = run(make_env("DRCBF/ACC-v0", disturbance=disturbance), policy, 3000)
    assert all(info["guaranteed"] and info["in_domain"] and not info["cost"] for info in infos)
    bare = run(make_env("DRCBF/ACC-v0", "none", disturbance=disturbance), policy, 3000)
    assert any(info["cost"] for info in bare)


@pytest.mark.parametrize(("method", "crosses"), [("hocbf", True), ("rdrcbf", False)])
def test_the_other_methods_promise_nothing(method, crosses):
    infos = run(make_env("DRCBF/ACC-v0", method, disturbance="worst"), full_throttle, 3000)
    assert not any(info["guaranteed"] for info in infos)
    assert any(info["cost"] for info in infos) == crosses


def test_the_shipped_filter_is_proved():
    assert certify(gym.make("DRCBF/SafeACC-v0").safety_filter).verdict == "proved"


@pytest.mark.parametrize("change", [{"dt": 0.25}, {"max_braking": 6.0}, {"min_gap": 3.0}])
def test_other_limits_get_their_own_proved_gains(change):
    env = gym.make("DRCBF/SafeACC-v0", disturbance="worst", **change)
    assert certify(env.safety_filter).verdict == "proved"
    infos = run(env, full_throttle, 3000)
    assert all(info["guaranteed"] and not info["cost"] for info in infos)
    assert min(info["margin"] for info in infos) < 2


def test_the_default_gains_would_be_stale_for_weaker_brakes():
    shipped = gym.make("DRCBF/SafeACC-v0").safety_filter
    weaker = shipped.system.replace(inputs=Bounds([-6], [2.94]))
    assert certify(SafetyFilter(weaker, shipped.barriers, shipped.dt)).verdict == "refuted"


@pytest.mark.slow
def test_brakes_weaker_than_the_leads_are_refused():
    with pytest.raises(ValueError, match=r"(?s)raise max_braking.*lower limit of input 0"):
        gym.make("DRCBF/SafeACC-v0", max_braking=4.0)


def test_info_tells_what_was_applied():
    env = gym.make("DRCBF/SafeACC-v0", penalty=2.0, disturbance="none", lead="constant")
    twin = gym.make("DRCBF/ACC-v0", disturbance="none", lead="constant")
    for each in (env, twin):
        each.reset(seed=0, options={"state": [30, 27.5, 20]})
    assert env.action(np.float32([1.0])) < 0

    _, reward, _, _, info = env.step(np.float32([1.0]))
    _, task_reward, *_ = twin.step(info["applied_action"])
    assert (info["status"], info["proposed_action"]) == (Status.CORRECTED, 1)
    assert np.array_equal(env.unwrapped.state, twin.unwrapped.state)
    assert info["correction"] == pytest.approx(1 - float(info["applied_action"][0]))
    assert info["task_reward"] == task_reward
    assert reward == task_reward - 2 * info["correction"]


@pytest.mark.parametrize("value", [0.0, 0.123456789, -1.0, 1.0])
def test_a_safe_action_passes_bit_for_bit(value):
    env = gym.make("DRCBF/SafeACC-v0")
    env.reset(seed=0, options={"state": [200, 10, 20]})
    info = env.step(np.float32([value]))[4]
    assert (info["status"], info["correction"]) == (Status.UNCHANGED, 0.0)
    assert info["applied_action"].tobytes() == np.float32([value]).tobytes()


def test_an_action_beyond_the_space_is_corrected_into_it():
    env = gym.make("DRCBF/SafeACC-v0")
    env.reset(seed=0, options={"state": [200, 10, 20]})
    info = env.step([5.0])[4]
    assert (info["status"], info["applied_action"]) == (Status.CORRECTED, 1)


@pytest.mark.parametrize(
    ("action", "message"),
    [([np.nan], "not finite"), ([np.inf], "not finite"), ([1, 2], "shape"), ("go", "numbers")],
)
def test_a_bad_action_changes_nothing(action, message):
    env = gym.make("DRCBF/SafeACC-v0")
    env.reset(seed=0)
    before = env.unwrapped.state.copy()
    with pytest.raises(ValueError, match=message):
        env.step(action)
    assert np.array_equal(env.unwrapped.state, before)
    assert env.step([0.0])[4]["guaranteed"]


def test_a_start_that_stays_outside_names_the_barrier():
    env = gym.make("DRCBF/SafeACC-v0")
    with pytest.raises(RuntimeError, match="outside 'gap'"):
        env.reset(options={"state": [11, 40, 0]})
    with pytest.raises(gym.error.ResetNeeded):
        env.step([0.0])


def test_a_state_outside_the_safe_set_is_not_passed_over_in_silence():
    env = gym.make("DRCBF/SafeACC-v0")
    env.reset(seed=0)
    env.unwrapped.state = [12, 35, 10]
    with pytest.warns(SafetyWarning, match="OUTSIDE"):
        info = env.step([1.0])[4]
    assert (info["status"], info["guaranteed"], info["applied_action"]) == ("OUTSIDE", False, -1)


def test_a_filter_with_a_constant_margin_is_not_trusted_where_the_car_may_stop():
    system = gym.make("DRCBF/SafeACC-v0").safety_filter.system.replace(
        disturbance_matrix=lambda x: np.eye(3), disturbances=Bounds([-1, -0.5, -4.2], [1, 0.5, 4.2])
    )
    safety = SafetyFilter(system, [KDRCBF(lambda x: x[0] - 10, (BrakingCurve(2.3), 8))], dt=0.1)
    env = DRCBFWrapper(gym.make("DRCBF/ACC-v0", lead=0.0), safety_filter=safety)
    env.reset(seed=0, options={"state": [100, 3, 0]})
    with pytest.warns(SafetyWarning, match="standstill"):
        infos = [env.step([-1.0])[4] for _ in range(8)]
    assert infos[0]["guaranteed"] and not infos[-1]["guaranteed"]
    assert not any(info["alarm"] for info in infos)


def test_a_filter_that_counts_on_stronger_brakes_is_refused():
    shipped = gym.make("DRCBF/SafeACC-v0").safety_filter
    with pytest.raises(ValueError, match="applies only"):
        DRCBFWrapper(gym.make("DRCBF/ACC-v0", max_braking=6.0), safety_filter=shipped)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"method": "cbf"}, "kdrcbf"), ({"penalty": -1}, "penalty"), ({"on_alarm": "no"}, "warn")],
)
def test_wrong_arguments_name_the_choices(arguments, message):
    with pytest.raises(ValueError, match=message):
        gym.make("DRCBF/SafeACC-v0", **arguments)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_carries_on_alike(duplicate):
    env = DRCBFWrapper(gym.make("DRCBF/ACC-v0"), state=lambda env: env.unwrapped.state)
    run(env, full_throttle, 50)
    twin = duplicate(env)
    for _ in range(100):
        assert data_equivalence(env.step([1.0]), twin.step([1.0]), exact=True)


@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.make("DRCBF/SafeACC-v0", method="hocbf", penalty=0.5, lead=15.0),
        lambda: DRCBFWrapper(gym.make("DRCBF/ACC-v0", lead=15.0), "hocbf", penalty=0.5),
    ],
)
def test_the_spec_rebuilds_the_same_single_wrapper(make):
    env = make()
    twin = gym.make(env.spec)
    assert str(twin).count("DRCBFWrapper") == 1
    infos = run(env, full_throttle, 200), run(twin, full_throttle, 200)
    assert data_equivalence(*infos, exact=True)


@pytest.mark.slow
def test_subprocesses_of_sb3_find_the_env():
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import SubprocVecEnv

    envs = make_vec_env("drcbf_gym:DRCBF/SafeACC-v0", 2, seed=0, vec_env_cls=SubprocVecEnv)
    try:
        envs.reset()
        infos = [info for _ in range(300) for info in envs.step(np.ones((2, 1), np.float32))[3]]
    finally:
        envs.close()
    assert all(info["guaranteed"] and not info["cost"] for info in infos)
    assert any(info["correction"] for info in infos)


def test_a_first_step_is_silent_and_light():
    code = (
        "import sys, gymnasium as gym\n"
        "env = gym.make('drcbf_gym:DRCBF/SafeACC-v0')\n"
        "env.reset(seed=0); env.step(env.action_space.sample())\n"
        "assert not {'torch', 'pybullet', 'matplotlib', 'pygame'} & set(sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")
