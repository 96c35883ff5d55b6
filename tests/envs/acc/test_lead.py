import re

import numpy as np
import pytest

from drcbf_gym.envs.acc.env import CarEnv
from drcbf_gym.envs.acc.vector import CarVectorEnv
from drcbf_gym.envs.drive_cycles import DriveCycle
from tests.envs import schedules


def lead_speeds(env, **reset):
    """The lead's speed at each sample of an episode in which the car brakes."""
    env.reset(seed=0, **reset)
    speeds, truncated = [env.state[2]], False
    while not truncated:
        truncated = env.step(np.array([-1.0]))[3]
        speeds.append(env.state[2])
    return np.array(speeds)


@pytest.mark.parametrize(("lead", "speed"), [("constant", 20), (0, 0), (np.float32(12.5), 12.5)])
def test_a_constant_lead(lead, speed):
    assert set(lead_speeds(CarEnv(lead=lead))) == {speed}


def test_traffic_often_stops_from_speed_at_its_limit():
    envs = CarVectorEnv(100)
    envs.reset(seed=0)
    speeds = []
    for _ in range(600):
        envs.step(-np.ones((100, 1)))
        speeds.append(envs.state[:, 2])
    speeds = np.array(speeds)
    hard_stop = np.isclose(speeds[:-31] - speeds[30:-1], 3 * 4.2) & (speeds[31:] == 0)
    assert hard_stop.any(axis=0).mean() > 0.5
    assert 12 < speeds.mean() < 25 and speeds.max() > 38


def test_traffic_is_the_same_whatever_the_car_does():
    env = CarEnv(disturbance="case1")
    braking = lead_speeds(env)
    env.reset(seed=0)
    for speed in braking[1:]:
        env.step([1])
        assert env.state[2] == pytest.approx(speed, abs=1e-9)


@pytest.mark.parametrize(("wish", "end"), [(np.inf, 30), (-100, 0)])
def test_a_function_is_held_within_the_limits(wish, end):
    env = CarEnv(lead=lambda t, x: wish, lead_max_speed=30, lead_max_acceleration=3)
    speeds = lead_speeds(env, options={"state": (50, 0, 15)})
    assert np.abs(np.diff(speeds)).max() == pytest.approx(0.3)
    assert speeds[-1] == end


@pytest.mark.parametrize("name", schedules.LAYOUTS)
def test_an_episode_is_the_whole_of_a_cycle(tmp_path, name):
    speeds = lead_speeds(CarEnv(lead=schedules.written(tmp_path, name)))
    np.testing.assert_allclose(speeds[::10], schedules.speeds(name), atol=1e-10)


def test_a_file_is_read_with_its_unit_and_column_and_its_last_speed_is_held(tmp_path):
    path = tmp_path / "cycles.csv"
    path.write_text("time,town,road\n0,0,36\n1,3.6,43.2\n")
    env = CarEnv(lead=str(path), lead_unit="km/h", lead_column="road", episode_seconds=2, dt=0.5)
    np.testing.assert_allclose(lead_speeds(env), [10, 11, 12, 12, 12])


def test_a_lead_that_starts_off_its_cycle_rejoins_it_within_limits():
    env = CarEnv(lead=DriveCycle(range(11), [5] * 11))
    speeds = lead_speeds(env, options={"state": (50, 0, 30)})
    assert np.abs(np.diff(speeds)).max() == pytest.approx(0.42)
    assert speeds[-1] == pytest.approx(5)


@pytest.mark.parametrize(
    ("speeds", "message"),
    [
        ([40, 42, 43, 44.001], r"At 102 s .* 43 m/s.* limit of 42 m/s.*lead_max_speed=44.01"),
        ([20, 20, 15, 22], r"From 101 s to 102 s .* brakes at 5 .* 4.2 m/s².*acceleration=7.0"),
        ([0, 0, 50, 50], "lead_max_speed=50.*lead_max_acceleration=50"),
    ],
)
def test_a_cycle_beyond_the_limits_names_the_time_the_limit_and_a_remedy_that_works(
    speeds, message
):
    cycle = DriveCycle([100, 101, 102, 103], speeds)
    with pytest.raises(ValueError, match=message) as error:
        CarEnv(lead=cycle)
    remedy = {name: float(value) for name, value in re.findall(r"(\w+)=(\S+)", str(error.value))}
    np.testing.assert_allclose(lead_speeds(CarEnv(lead=cycle, **remedy))[::10], speeds, atol=1e-9)


def test_a_cycle_exactly_at_the_limits_is_admitted():
    cycle = DriveCycle(np.arange(101) * 0.1, np.arange(101) * 0.42)
    assert lead_speeds(CarEnv(lead=cycle))[-1] == pytest.approx(42)
