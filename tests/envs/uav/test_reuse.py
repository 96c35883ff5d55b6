"""Parts of a shipped filter, built into another: their proofs must not go with them unearned."""

import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

from drcbf_gym import KDRCBF, Bounds, Escape, SafetyFilter, Status, System
from drcbf_gym.trusted.barrier.escape import recorded_escape


@pytest.fixture(scope="module")
def own():
    return gym.make("DRCBF/SafeUAVPoint-v0").safety_filter


def faster_obstacles(system, times=4):
    high = system.disturbances.high * [1, 1, 1, times, times, times]
    return system.replace(disturbances=Bounds(-high, high))


def test_a_climb_is_not_guaranteed_to_keep_an_added_roof():
    lift = System(2, lambda x: [x[1], 0], lambda x: [0, 1], inputs=Bounds([-1], [1]))
    climb = Escape(lambda x: [1], lambda x: x[0] - np.minimum(x[1], 0) ** 2, proof="by hand")
    floor, roof = KDRCBF(lambda x: x[0], (1, 8)), KDRCBF(lambda x: 2 - x[0], (1, 8))
    proved = SafetyFilter(lift, [floor], 0.1, escape=climb)
    with pytest.warns(UserWarning, match="proved for another"):
        safety = SafetyFilter(lift, [floor, roof], 0.1, escape=proved.escape)
    result = safety([1.99, 1.5], [0])  # it crosses within 7 ms
    assert result.status == Status.ESCAPE and not result.guaranteed


@pytest.mark.parametrize(
    ("change", "dt"),
    [
        (faster_obstacles, 0.02),
        (lambda system: system.replace(inputs=Bounds([-5] * 3, [5] * 3)), 0.02),
        (lambda system: system.replace(drift=lambda x: system.drift(x) * (1 + 1e-9)), 0.02),
        (lambda system: system.replace(input_matrix=lambda x: system.input_matrix(x) / 2), 0.02),
        (lambda system: system, 0.1),
    ],
)
def test_another_plant_or_a_longer_step_loses_the_proof(own, change, dt):
    parts = change(own.system), own.barriers, dt
    with pytest.warns(UserWarning, match="proved for another"):
        assert recorded_escape(own.escape, *parts).proof is None
    assert recorded_escape(replace(own.escape), *parts).proof == own.escape.proof


@pytest.mark.filterwarnings("error")
def test_a_copy_other_gains_or_a_milder_plant_keep_the_proof(own):
    twin = pickle.loads(pickle.dumps(own))
    x = [0, 0, 1.2, 0.3, 0.1, 0, 1.8, 0.4, 1.3]
    np.testing.assert_array_equal(twin.levels(x), own.levels(x))
    barriers = [each.changed(gains=(1.0, 2.0)) for each in twin.barriers]
    milder = faster_obstacles(own.system, times=0.5).replace(domain=None)
    kept = recorded_escape(twin.escape, milder, barriers, 0.01)
    assert kept.proof == own.escape.proof is not None


def test_the_obstacles_barrier_pays_for_faster_obstacles(own):
    x = [0, 0, 1.2, 0, 0, 0, 1.8, 0, 1.2]
    faster = SafetyFilter(faster_obstacles(own.system), own.barriers, own.dt)
    assert own.levels(x)[0][1] - faster.levels(x)[0][1] == pytest.approx(2.0 - 0.75)
