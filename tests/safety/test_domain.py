import math
import warnings

import gymnasium as gym
import numpy as np
import pytest

from drcbf_gym import KDRCBF, Bounds, SafetyFilter, Shield, System, certify, tune
from drcbf_gym.wrappers import SafetyWarning, estimate_model_error


def rotor(reach, b=lambda x: 3 - x[1], drift=lambda x: [x[1], np.sin(x[0])]):
    domain = Bounds([-reach, -3], [reach, 3])
    system = System(
        ("angle", "rate"), drift, lambda x: [0, 1], None, Bounds([-2], [2]), None, domain
    )
    return SafetyFilter(system, KDRCBF(b, 5), 0.05)


def is_in_domain(safety, angle):
    shield, x = Shield(safety), np.array([angle, 0.0])
    shield.reset(x)
    shield(x, -np.array(safety.system.drift(x)[1:]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SafetyWarning)
        return shield.check(x).in_domain


@pytest.mark.parametrize("reach", [3.14, math.pi, 100, np.inf])
def test_a_free_joint_never_leaves_the_domain(reach):
    safety = rotor(reach)
    proof = certify(safety)
    assert proof and "with angle at any value" in str(proof)
    assert all(is_in_domain(safety, angle) for angle in (0, 3.1415, -4, 1000))
    assert tune(safety.system, KDRCBF(lambda x: 3 - x[1]), 0.05).barriers[0].gains


def test_part_of_a_turn_counts_in_every_turn():
    safety = rotor(1)
    assert "with angle up to whole turns" in str(certify(safety))
    assert [is_in_domain(safety, a) for a in (0.9, 2, math.tau - 0.9, 8)] == [1, 0, 1, 0]


@pytest.mark.parametrize(
    "changes",
    [{"b": lambda x: 3 - x[1] + 1e-3 * x[0]}, {"drift": lambda x: [x[1], np.sin(x[0] / 2)]}],
)
def test_an_angle_that_anything_reads_in_full_does_leave_it(changes):
    assert not is_in_domain(rotor(math.pi, **changes), 4)
    with pytest.raises(ValueError, match="finite box"):
        certify(rotor(np.inf, **changes))


def test_the_sliver_that_a_rounded_turn_leaves_out_is_searched():
    def drift(x):
        return [0, 3 * np.exp(-1e7 * (1 + np.cos(x[0])))]

    assert certify(rotor(3.14, drift=drift)).verdict == "refuted"
    assert certify(rotor(3.0, drift=drift)).verdict == "proved"


def test_the_models_error_is_measured_all_round_a_free_joint():
    system = System(
        2,
        lambda x: [x[1], 15 * np.sin(x[0])],
        lambda x: [0, 3],
        inputs=Bounds([-2], [2]),
        domain=Bounds([-math.pi, -7], [math.pi, 7]),
    )

    def wrapped(env):
        angle, rate = env.unwrapped.state
        return [(angle + math.pi) % math.tau - math.pi, rate]

    error = estimate_model_error(gym.make("Pendulum-v1"), system, wrapped, steps=1000)
    assert 0.3 < error.seen.high[0] < 0.6
