"""Each example runs as a script. Its filter then meets a policy that fails without it."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from drcbf_gym import Bounds, certify
from drcbf_gym.wrappers import DRCBFWrapper
from scripts.testbed.simulated import Simulated

FOLDER = Path(__file__).parents[1] / "examples"
POLICIES = {
    "aircraft": lambda x: np.float32([0, 0]),
    "cart_pole": lambda x: 1,
    "inverted_pendulum": lambda x: np.float32([3]),
    "mountain_car": lambda x: np.float32([1 if x[1] > 0 and x[0] < -0.1 else -1]),
    "planar_quadrotor": lambda x: np.float32([-1, 1]),
    "reacher": lambda x: np.float32([1, 1]),
    "unicycle": lambda x: np.float32([1, 0]),
}
SLOW = "aircraft", "planar_quadrotor", "reacher"


def test_every_example_is_tried():
    assert {path.stem for path in FOLDER.glob("*.py")} == POLICIES.keys()


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in POLICIES]
)
def test_an_example_is_safe_and_its_twin_is_not(name, capsys):
    names = runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")
    safety = names["safety"]
    printed = capsys.readouterr().out
    assert "Every step was guaranteed: True" in printed and "False" not in printed
    assert certify(safety).machine_checked
    size = len(safety.system.states)
    starts = names.get("starts", Bounds([0] * size, [0.1] * size))
    env = names.get("env") or DRCBFWrapper(Simulated(safety, starts))
    state = names.get("state", lambda env: env.unwrapped.state)

    def least(stepper):
        stepper.reset(seed=1)
        values = []
        for _ in range(300):
            info = stepper.step(POLICIES[name](state(env)))[4]
            z = np.hstack([state(env), *getattr(env.unwrapped, "parameters", {}).values()])
            values += [b(z) for _, b in safety.constraint_functions]
            assert stepper is not env or info["guaranteed"]
            if min(values) < 0:
                break
        return min(values)

    assert least(env) >= 0 > least(env.env)
