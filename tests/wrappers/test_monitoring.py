import warnings

import gymnasium as gym
import numpy as np
import pytest

from drcbf_gym import HOCBF, KDRCBF, Ball, Bounds, SafetyFilter, System
from drcbf_gym.trusted.shield.monitor import REACHABLE, Monitor
from drcbf_gym.wrappers import DRCBFWrapper, ModelMismatchError, SafetyWarning
from tests.wrappers.foreign import full_throttle, pendulum_filter, run


def car_with(d_u=0.0, d_m=0.0, **arguments):
    """Each disturbance is given as a multiple of its bound."""
    return gym.make(
        "DRCBF/SafeACC-v0",
        disturbance=lambda t, x: (d_u * 0.05 * x[2], d_m * 0.5),
        lead="constant",
        **arguments,
    )


@pytest.mark.parametrize(
    ("multiples", "name", "excess"),
    [({"d_m": 2}, "speed", 0.05), ({"d_m": -2}, "speed", 0.05), ({"d_u": -2}, "gap", 0.073)],
)
def test_twice_the_bound_is_caught_at_every_step_and_warned_of_once(multiples, name, excess):
    with pytest.warns(SafetyWarning, match=f"does not hold.*{name} is") as caught:
        infos = run(car_with(**multiples), lambda _: [0.0], 50)
    assert len(caught) == 1
    assert all(info["alarm"].startswith(name) and not info["guaranteed"] for info in infos)
    assert float(infos[0]["alarm"].split()[5]) == pytest.approx(excess, abs=0.005)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_bound_itself_raises_no_alarm(sign):
    infos = run(car_with(sign, -sign, on_alarm="raise"), full_throttle, 300)
    assert all(info["guaranteed"] for info in infos)


def test_an_alarm_can_raise_and_keeps_the_step():
    env = car_with(d_m=2, on_alarm="raise")
    env.reset(seed=0)
    with pytest.raises(ModelMismatchError, match="speed") as caught:
        env.step([0.0])
    assert caught.value.transition[4]["guaranteed"] is False


@pytest.mark.parametrize(("lead", "pedal", "speed"), [(0.0, -1.0, 0.0), (42.0, 1.0, 45.0)])
def test_neither_speed_clamp_raises_an_alarm(lead, pedal, speed):
    env = gym.make("DRCBF/SafeACC-v0", lead=lead, on_alarm="raise")
    env.reset(seed=0, options={"state": [500, abs(speed - 1), lead]})
    assert all(env.step([pedal])[4]["guaranteed"] for _ in range(50))
    assert env.unwrapped.state[1] == speed


def test_a_state_that_leaves_the_safe_set_clears_the_guarantee_within_the_monitors_slack():
    env = gym.make("DRCBF/SafeACC-v0", lead=0.0, disturbance="none")
    env.reset(seed=0, options={"state": [10.0 + 1e-7, 0, 0]})
    step = env.env.step

    def creeping(action):
        result = step(action)
        env.unwrapped.state = [10.0 - 1e-7, 0, 0]
        return result

    env.env.step = creeping
    with pytest.warns(SafetyWarning, match="left the safe set of gap"):
        assert not env.step([-1.0])[4]["guaranteed"]


def test_leaving_the_domain_is_reported_and_keeps_the_guarantee():
    safety = pendulum_filter(domain=Bounds([-0.25, -0.01], [0.25, 0.01]))
    env = DRCBFWrapper(
        gym.make("Pendulum-v1"), safety_filter=safety, state=lambda e: e.unwrapped.state
    )
    with pytest.warns(SafetyWarning, match="domain") as caught:
        infos = run(env, lambda step: np.float32([2 - 4 * (step % 2)]), 50)
    assert len(caught) == 1
    assert all(info["guaranteed"] for info in infos)
    assert not all(info["in_domain"] for info in infos)


def test_an_action_repeated_by_an_unknown_inner_wrapper_is_caught():
    class Twice(gym.Wrapper):
        def step(self, action):
            self.env.step(action)
            return self.env.step(action)

    with warnings.catch_warnings(action="ignore", category=SafetyWarning):
        infos = run(DRCBFWrapper(Twice(gym.make("DRCBF/ACC-v0"))), lambda _: [-0.5], 5)
    assert not any(info["guaranteed"] for info in infos)


@pytest.mark.parametrize("pieces", [1, 8])
def test_the_box_holds_fine_step_trajectories_and_little_more(pieces):
    system = System(
        2,
        lambda x: [x[1], -np.sin(x[0]) - 30 * x[1]],
        lambda x: [[0], [1 + 0.2 * np.cos(x[0])]],
        lambda x: np.eye(2),
        inputs=Bounds([-3], [3]),
        disturbances=Ball(0.5),
    )
    safety = SafetyFilter(system, [KDRCBF(lambda x: 9 - x[0], (1, 1))], dt=0.1)
    random = np.random.default_rng(0)
    start, u = random.uniform(-1, 1, (500, 2)), random.uniform(-3, 3, (500, 1))
    angle = random.uniform(0, 2 * np.pi, 500)

    def alarms(size):
        x, d = start.copy(), size * np.stack([np.cos(angle), np.sin(angle)], axis=1)
        for _ in range(2000):
            push = -np.sin(x[:, 0]) - 30 * x[:, 1] + (1 + 0.2 * np.cos(x[:, 0])) * u[:, 0]
            x += 0.1 / 2000 * (np.stack([x[:, 1], push], axis=1) + d)
        return 1 - Monitor(safety, 0.1, None, pieces).check(np.hstack([start, u, x]))[:, REACHABLE]

    assert not alarms(0.5).any()
    assert alarms(2.0).mean() > 0.7


def test_a_disturbance_with_no_bound_cannot_raise_an_alarm():
    system = System(1, lambda x: [0], lambda x: [[1]], lambda x: [[1]], inputs=Bounds([-1], [1]))
    safety = SafetyFilter(system, [HOCBF(lambda x: x[0], [1])], dt=0.1)
    assert Monitor(safety, 0.1, None, 1).check(np.array([0.0, 0.0, 50.0]))[REACHABLE] == 1
