"""The adversary against a drone among pursuers, where the barriers alone are not enough."""

import gymnasium as gym

from drcbf_gym import SafetyFilter
from drcbf_gym.evaluation import evaluate
from drcbf_gym.wrappers import DRCBFWrapper

ARENA, EPISODES = "DRCBF/UAVArena-v0", 4


def with_no_escape():
    shipped = gym.make("DRCBF/SafeUAVArena-v0").safety_filter
    barriers_alone = SafetyFilter(shipped.system, shipped.barriers, shipped.dt)
    return DRCBFWrapper(gym.make(ARENA), safety_filter=barriers_alone)


def test_the_adversary_corners_a_drone_and_only_its_escape_saves_it():
    (sound,) = evaluate(ARENA, episodes=EPISODES)["methods"].values()
    assert sound["steps_by_status"]["ESCAPE"] > 0
    assert sound["violations"] == sound["steps_not_guaranteed"] == 0
    assert evaluate(with_no_escape, episodes=EPISODES)["violations"] > 0
