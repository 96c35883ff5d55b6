"""The highway example, judged by highway-env. With no filter, the same drivers crash."""

import gymnasium as gym
import numpy as np
import pytest

from drcbf_gym import certify
from scripts.highway_results import features, stored_episodes
from scripts.testbed.highway import UNOBSERVED, Judge, drive, example, judged_env

pytestmark = pytest.mark.filterwarnings("ignore::drcbf_gym.wrappers.SafetyWarning")


class Staged(gym.Wrapper):
    """The agent starts in the middle lane, among cars that each follow a script.

    A car is (metres ahead, lane, speed, script), and its script maps a step to its action.
    """

    def __init__(self, *cars):
        config = example().CONFIG | {"observation": UNOBSERVED, "initial_lane_id": 1}
        super().__init__(gym.make("highway-fast-v0", config=config, disable_env_checker=True))
        self.cars = cars

    def reset(self, *, seed=None, options=None):
        result, road, own = self.env.reset(seed=seed), self.unwrapped.road, self.unwrapped.vehicle
        road.vehicles[1:] = [
            type(own)(road, [own.position[0] + ahead, 4 * lane], 0, speed)
            for ahead, lane, speed, _ in self.cars
        ]
        return result

    def step(self, action):
        for car, (*_, script) in zip(self.unwrapped.road.vehicles[1:], self.cars, strict=True):
            acceleration, steering = script(car, self.unwrapped.steps)
            car.action = {"acceleration": acceleration, "steering": steering}
        return self.env.step(action)


def cruise(car, step):
    return 0, 0


def staged(*cars, is_filtered=True):
    env = Staged(*cars)
    return drive(Judge(example().Shielded(env) if is_filtered else env), "speeder", 0)


def test_the_example_runs_behind_a_proved_filter(capsys):
    assert certify(example().safety).machine_checked
    example().main()
    assert "Crashed: False" in capsys.readouterr().out


@pytest.mark.parametrize(("driver", "failure"), [("rammer", "crashed"), ("swerver", "off_road")])
def test_a_reckless_driver_is_safe_in_traffic_and_its_twin_is_not(driver, failure):
    record = drive(judged_env(True), driver, 0)
    assert not (record["contact"] or record["crashed"] or record["off_road"])
    assert record["guaranteed"] > 0.9 * record["steps"]
    assert drive(judged_env(False), driver, 0)[failure]


def test_it_stops_just_behind_traffic_that_brakes_as_hard_as_it_can():
    def brake(car, step):
        return -min(6, car.speed / 0.2) * (step >= 50), 0

    cars = [(40, lane, 22, brake) for lane in range(3)]
    record = staged(*cars)
    assert record["guaranteed"] == record["steps"] and not record["contact"]
    their_stop = 40 + 22 * 10 + 42.6
    assert 5 < their_stop - record["distance"] < 8
    assert staged(*cars, is_filtered=False)["crashed"]


def test_overtaking_is_no_alarm_even_if_the_next_car_is_slower():
    record = staged((30, 0, 24, cruise), (130, 0, 15, cruise), (60, 2, 20, cruise))
    assert record["guaranteed"] == record["steps"] and record["distance"] > 29 * 30


def test_a_cut_in_is_an_alarm_and_its_crash_is_not_guaranteed():
    def cut_in(car, step):
        return 0, 0.5 * (step == 5) - 0.5 * (step == 9)

    contact = staged((25, 0, 15, cut_in), (25, 2, 15, cruise))["contact"]
    assert contact["cause"] == "the other car changed lanes" and not contact["guaranteed"]
    assert "the parameter leads[1] went from" in contact["lapse"]["alarm"]


def test_a_car_from_behind_is_not_covered_and_the_judge_sees_that():
    contact = staged((-31.3, 1, 39, cruise))["contact"]
    assert contact["cause"] == "hit from behind" and contact["guaranteed"]


def test_a_start_with_no_plan_is_kept_and_recovered_from():
    record = staged(*[(15, lane, 21, cruise) for lane in range(3)])
    assert not (record["safe_start"] or record["contact"])
    assert record["steps"] - 10 < record["guaranteed"] < record["steps"]


def test_the_features_give_the_next_car_in_each_lane():
    env = judged_env(False, is_observed=True)
    observation, _ = env.reset(seed=0)
    own, *traffic = env.unwrapped.road.vehicles
    assert [own.lane_index[2], *(car.lane_index[2] for car in traffic[:3])] == [2, 1, 1, 2]
    gaps = [car.position[0] - own.position[0] for car in (traffic[0], traffic[2])]
    np.testing.assert_allclose(30 * (features(observation)[4::2] + 1), [*gaps, 0], atol=1e-3)


def test_stored_episodes_are_not_run_again(tmp_path):
    path = tmp_path / "episodes.json"
    assert stored_episodes(path, range(2), lambda seed: seed) == [0, 1]
    assert stored_episodes(path, range(3), lambda seed: -seed) == [0, 1, -2]
