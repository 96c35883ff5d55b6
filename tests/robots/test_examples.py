"""Each example meets an attacker, and its simulator judges. With no filter, the same one wins."""

import pytest

from drcbf_gym import certify
from scripts.testbed.robots import FOLDER, IN_PYBULLET, NAMES, attack, load

QUICK = "reacher", "iiwa"


def test_every_example_is_tried():
    assert {path.stem for path in FOLDER.glob("*.py")} == {*NAMES, "pybullet_arm"} - {*IN_PYBULLET}


@pytest.mark.filterwarnings("ignore:The model does not hold")  # the Pusher may touch its cylinder
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in NAMES]
)
def test_an_example_is_safe_and_its_twin_is_not(name, capsys):
    names = load(name)
    env = names["env"]
    assert certify(env.safety_filter).machine_checked
    found, twin = attack(names, 400, seed=0), attack(names, 400, seed=0, is_filtered=False)
    assert found["violations"] == found["alarms_with_no_contact"] == 0 < twin["violations"]
    assert found["unguaranteed"] <= found["contacts"]

    names["main"](*[env] * (name in IN_PYBULLET))
    printed = capsys.readouterr().out
    assert "Every step was guaranteed: True" in printed
    if name in IN_PYBULLET:
        assert 0 < env.unwrapped.distance_to(env.unwrapped.ball_bodies[0]) < 0.04
