"""The walkers, the arm and the swap, each judged by its environment. Each twin fails."""

import pytest

from drcbf_gym import certify
from scripts.testbed.encounters import cross_hall, example, swap_places, total, work_beside_hand


def check(name, play, seeds=(0,)):
    """The filtered plant moves, but is never touched while it does. Its twin is."""
    found, twin = (total([play(seed, side) for seed in seeds]) for side in (True, False))
    assert found["violations"] == found["unguaranteed"] == 0 < twin["violations"]
    assert found["in_motion"] > found["steps"] / 4
    assert found["contacts"] > 0 or name == "swap"  # in which the others stop too
    assert certify(example(name)["safety"]).machine_checked
    return found


def test_the_robot_stops_for_walkers_and_still_crosses_the_hall():
    tuning = example("walkers")["safety"].tuning
    assert tuning.steps <= 40 and tuning.kept > 0.8  # it can stop within ten steps
    check("walkers", lambda seed, side: cross_hall(seed, True, side))
    assert (
        check("walkers", lambda seed, side: cross_hall(seed, False, side), range(5))["goals"] == 5
    )


def test_the_arm_stops_for_the_hand_and_works_on_a_metre_from_it():
    check("arm", lambda seed, side: work_beside_hand(seed, None, True, side, steps=200))
    found = work_beside_hand(0, distance=1.0, steps=150)
    assert found["strokes"] >= 2 and found["corrected"] == found["unguaranteed"] == 0


def test_the_robots_swap_places_and_none_hits_another():
    check("swap", lambda seed, side: swap_places(seed, "reckless", side, steps=50))
    found = swap_places(0, "keep_right")
    assert found["arrived"] == 16 and found["violations"] == found["unguaranteed"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["walkers", "arm", "swap"])
def test_an_example_prints_its_own_comparison(name, capsys):
    example(name)["main"]()
    *filtered, twin = capsys.readouterr().out.splitlines()[1:]
    assert all(" 0 " in line.rpartition(",")[2] for line in filtered)
    assert " 0 " not in twin.rpartition(",")[2]
