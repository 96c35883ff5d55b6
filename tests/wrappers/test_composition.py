"""The wrappers among other wrappers, specs and filters: none may lose the guarantee unnoticed."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import StickyAction, TransformAction

from drcbf_gym import KDRCBF, Bounds, BrakingCurve, SafetyFilter, System
from drcbf_gym.wrappers import DRCBFVectorWrapper, DRCBFWrapper, SafetyWarning
from tests.wrappers.foreign import pendulum_filter

CAR, SAFE_CAR = "DRCBF/ACC-v0", "DRCBF/SafeACC-v0"


def guarantees(env, action=0.0, steps=3, **reset):
    env.reset(seed=0, **reset)
    actions = np.full(env.action_space.shape, action, np.float32)
    flags = np.array([env.step(actions)[4]["guaranteed"] for _ in range(steps)])
    env.close()
    return flags


def filtered_pendulum(env):
    return DRCBFWrapper(env, safety_filter=pendulum_filter(), state=lambda e: e.unwrapped.state)


def room_filter(dt=0.1):
    """Its first state is the room beyond 10 m, and its margin is constant."""
    system = System(
        states=("room", "speed", "lead_speed"),
        drift=lambda x: [x[2] - x[1], 0, 0],
        input_matrix=lambda x: [0, 1, 0],
        disturbance_matrix=lambda x: np.eye(3),
        inputs=Bounds([-7.85], [2.94]),
        disturbances=Bounds([-1, -1, -4.2], [1, 1, 4.2]),
    )
    return SafetyFilter(system, [KDRCBF(lambda x: x[0], (BrakingCurve(1.5), 8))], dt=dt)


def make_car(wrapper, **arguments):
    return (
        gym.make(CAR, **arguments) if wrapper is DRCBFWrapper else gym.make_vec(CAR, 2, **arguments)
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda: filtered_pendulum(filtered_pendulum(gym.make("Pendulum-v1"))),
        lambda: DRCBFWrapper(gym.make(SAFE_CAR)),
        lambda: DRCBFVectorWrapper(gym.make_vec(SAFE_CAR, 2)),
        lambda: DRCBFVectorWrapper(gym.make_vec(SAFE_CAR, 1, "async")),
    ],
)
def test_a_filter_that_another_may_overrule_guarantees_nothing(make):
    with pytest.warns(SafetyWarning, match="already has a filter"):
        env = make()
    assert not guarantees(env).any()


@pytest.mark.parametrize(
    "wrap",
    [lambda env: TransformAction(env, lambda a: a, None), lambda env: StickyAction(env, 0.1)],
)
def test_an_action_changer_in_another_process_is_found(wrap):
    with pytest.warns(SafetyWarning, match="changes or repeats"):
        env = DRCBFVectorWrapper(gym.make_vec(CAR, 1, "async", wrappers=[wrap]))
    assert not guarantees(env, steps=1).any()


def test_an_action_changer_in_a_process_of_sb3_is_found():
    from stable_baselines3.common.vec_env import SubprocVecEnv

    from drcbf_gym.wrappers import DRCBFVecEnv

    envs = SubprocVecEnv([lambda: TransformAction(gym.make(CAR), lambda a: a, None)], "fork")
    with pytest.warns(SafetyWarning, match="TransformAction"):
        DRCBFVecEnv(envs).close()


def test_a_subclass_of_a_repeater_is_found():
    class Stickier(StickyAction):
        pass

    inner = gym.make("Pendulum-v1")
    with pytest.warns(SafetyWarning, match="changes or repeats"):
        filtered_pendulum(Stickier(inner, 0.5))


@pytest.mark.parametrize("wrapper", [DRCBFWrapper, DRCBFVectorWrapper])
@pytest.mark.parametrize("offset", [0, 10])
@pytest.mark.parametrize(("speed", "pedal"), [(0, -0.01), (45, 0.1), (20, 0)])
def test_a_stop_clears_another_filters_guarantee_whatever_its_states(wrapper, offset, speed, pedal):
    env = wrapper(
        make_car(wrapper, lead=20.0, disturbance="none"),
        safety_filter=room_filter(),
        state=lambda env: env.unwrapped.state - [offset, 0, 0],
    )
    start = {"options": {"state": (900, speed, 20)}}
    if speed == 20:
        assert guarantees(env, pedal, **start).all()
    else:
        with pytest.warns(SafetyWarning, match="standstill or the top speed"):
            assert not guarantees(env, pedal, **start).any()


@pytest.mark.parametrize("wrapper", [DRCBFWrapper, DRCBFVectorWrapper])
def test_a_violation_that_the_filters_barriers_miss_is_warned_of(wrapper):
    env = wrapper(make_car(wrapper, lead=20.0), safety_filter=room_filter())
    with pytest.warns(SafetyWarning, match="do not cover the environment's"):
        assert not guarantees(env, options={"state": (8, 15, 20)}, steps=1).any()


def test_a_shipped_step_cannot_be_declared_shorter():
    with pytest.raises(ValueError, match="Leave env_dt out"):
        DRCBFWrapper(gym.make(CAR), safety_filter=room_filter(0.09), env_dt=0.09)


@pytest.mark.parametrize(
    "make",
    [
        lambda: DRCBFVectorWrapper(gym.make_vec(CAR, 2)),
        lambda: DRCBFVectorWrapper(gym.make_vec(CAR, 2, "sync")),
        lambda: gym.make_vec(SAFE_CAR, 2),
        lambda: gym.make(SAFE_CAR),
    ],
)
def test_a_batch_made_from_a_spec_keeps_its_filter(make):
    flags = guarantees(gym.make_vec(make().spec, 2), action=1.0)
    assert flags.shape == (3, 2) and flags.all()


def test_a_spec_that_cannot_keep_the_filter_is_refused():
    envs = DRCBFVectorWrapper(gym.make_vec(CAR, 2), state=lambda envs: envs.unwrapped.state)
    with pytest.raises(ValueError, match="wrap it again"):
        gym.make_vec(envs.spec)


def test_a_safe_ids_spec_takes_other_arguments():
    assert not guarantees(gym.make(gym.make(SAFE_CAR).spec, method="hocbf")).any()


def test_a_safe_id_collects_frames():
    env = gym.make(SAFE_CAR, render_mode="rgb_array_list")
    env.reset(seed=0)
    env.step([0.0])
    assert len(env.render()) == 2


def test_common_slips_name_their_remedy():
    with pytest.raises(TypeError, match="safety_filter="):
        DRCBFWrapper(gym.make(CAR), room_filter())
    with pytest.raises(ValueError, match="base id"):
        gym.make(SAFE_CAR, method="none")
    envs = DRCBFVectorWrapper(
        gym.make_vec("Pendulum-v1", 2),
        safety_filter=pendulum_filter(),
        state=lambda env: env.unwrapped.state,
    )
    with pytest.raises(AttributeError, match="whole vector environment"):
        envs.reset(seed=0)
