"""Plants that cannot stop, whose plans end in an orbit."""

from functools import cache

import numpy as np
import pytest

from drcbf_gym import (
    BackupFilter,
    Bounds,
    Moving,
    Shield,
    Status,
    System,
    certify,
    design,
    load_filter,
)
from drcbf_gym.filters.backup_filter import Tuning
from drcbf_gym.trusted.tube.tube import UNBOUNDED, VERIFIED, VIOLATED
from drcbf_gym.wrappers import DRCBFWrapper
from scripts.testbed.cruising import aircraft, car_in_lane
from scripts.testbed.simulated import Simulated
from scripts.testbed.tubes import runge_kutta, verified

DT, PERIOD = 0.4, 52
TURN = 2 * np.pi / (PERIOD * DT)


@cache
def designed(name):
    plant = {"aircraft": aircraft(wind=0.3, dt=0.5), "car": car_in_lane()}[name]
    return plant, design(plant.system, plant.constraints, plant.dt, time_limit=12)


def by_hand(plant, **options):
    own = {name: options.pop(name) for name in Tuning.__annotations__ if name in options}
    rests = [[0, 0, 0, 20, 0, TURN], [0, 0, 0, 20, 0, -TURN]]
    scales = [500, 500, 3, 5, 2, 0.5, *[100] * (len(plant.constraints) - 2), 5, 5]
    tuning = Tuning(20, 1, 0, scales, [250, 250, 9, 3, 1, 1], rests, period=PERIOD, order=2, **own)
    return BackupFilter(plant.system, plant.constraints, DT, tuning, **options)


def outward(env, steps=150):
    """The infos and states under a pilot who flies at the fence."""
    x, infos, states = env.reset(seed=0)[0], [], []
    for _ in range(steps):
        turn = np.tanh(4 * np.sin(np.arctan2(x[1], x[0]) - x[2]))
        x, *_, info = env.step(np.float32([0, turn]))
        infos, states = [*infos, info], [*states, x]
    return infos, np.array(states)


def test_design_finds_the_orbit_and_a_pilot_nears_the_fence(tmp_path):
    plant, safety = designed("aircraft")
    assert "orbit" in str(safety) and safety.tuning.kept > 0.6 and certify(safety).machine_checked
    safety.save(tmp_path / "filter.json")
    env = Simulated(load_filter(tmp_path / "filter.json"), plant.starts)
    infos, states = outward(DRCBFWrapper(env))
    assert all(info["guaranteed"] and info["margin"] >= 0 for info in infos)
    assert infos[0]["status"] == Status.UNCHANGED and np.hypot(*states[:, :2].T).max() > 450
    assert min(info["margin"] for info in outward(env)[0]) < 0


@pytest.mark.parametrize(
    ("fence", "options"),
    [
        ("square", {"pieces": 2, "reduction_tolerance": 0.01}),
        ("circle", {"delay": 2}),
        ("circle", {"noise": Bounds([-0.5, -0.5, -0.002, -0.05], [0.5, 0.5, 0.002, 0.05])}),
    ],
)
def test_it_holds_in_other_settings(fence, options):
    plant = aircraft(fence, wind=0.3)
    infos, states = outward(DRCBFWrapper(Simulated(by_hand(plant, **options), plant.starts)))
    assert all(info["guaranteed"] and info["margin"] >= 0 for info in infos)
    assert np.abs(states[:, :2]).max() > 300 and np.hypot(*states[:, :2].T).max() > 450


@pytest.mark.parametrize("wraps", [False, True])
def test_with_no_planner_the_stored_plan_circles_for_ever_within_its_tube(wraps):
    plant, random = aircraft(wind=0.3), np.random.default_rng(0)
    shield, x = Shield(by_hand(plant)), np.array([300.0, 0, 0, 22])
    assert shield.reset(x)
    shield.session._planner.improve = lambda *_: np.zeros(1, bool)
    for k in range(5 * PERIOD):
        action, status, _ = shield(x, [2, 0])
        if k % 20 == 0:
            wind = np.append(random.choice([-0.3, 0.3], 2), [0, 0])
        for _ in range(4):
            x = runge_kutta(lambda x: plant.system.dynamics([*x, *action]) + wind, x, DT / 4)  # noqa: B023
        x[2] = (x[2] + np.pi) % (2 * np.pi) - np.pi if wraps else x[2]
        assert shield.check(x).guaranteed and status == Status.ESCAPE
    assert len(shield.tube) == PERIOD and (wraps or abs(x[2]) > 8 * np.pi)


def test_it_keeps_states_that_only_one_direction_of_turn_saves():
    # Beside the fence, heading along it and a little outward.
    safety = by_hand(aircraft(wind=0.3))
    assert safety.contains([[470, 0, 1.3, 20], [470, 0, -1.3, 20], [480, 0, 0, 20]]).tolist() == [
        True,
        True,
        False,
    ]


def circling(gain, b, turns=1.0):
    """A point that is steered round the unit circle, with this feedback on its distance."""
    system = System(
        ("radius", "angle"),
        dynamics=lambda x, u: [0.5 * (x[0] - 1) + u[0], u[1]],
        disturbance_matrix=lambda x: [1, 0],
        inputs=Bounds([-9, -9], [9, 9]),
        disturbances=Bounds([-0.05], [0.05]),
    )
    rows = [[1, 2 * np.pi * turns * k / 20] for k in range(23)]
    gains = [[-gain, 0], [0, -1]]
    return verified(system, 0.1, rows[0], rows, [0, np.pi * turns], gains, b, period=20)


def test_the_verifier_needs_a_lap_that_closes_and_holds_all_the_way_round():
    def below(height):
        return lambda x: height + x[0] * np.sin(x[1])

    tube = circling(2, below(1.2))
    assert tube.outcome == VERIFIED
    assert tube.high[3:, 0].min() >= 1 + 0.05 / 1.5 * (1 - 1e-3)  # what it settles to in the end
    assert circling(2, below(1.02)).outcome == VIOLATED  # only in a later lap's tube, at the bottom
    assert circling(0.3, below(1e9)).outcome == UNBOUNDED  # each lap is wider than the last
    # If a constraint can tell whole turns apart, the tube must return to the very same angle.
    assert circling(2, lambda x: 99 - x[0] - x[1] / 1e3).high[3, 1] > 2 * np.pi


def test_an_orbit_is_out_of_reach_of_what_moves_for_all_time():
    plant = aircraft(wind=0.3)

    def keeps(westmost):
        storm = Moving(Bounds([westmost], [2000]), speed=0.5)
        constraints = {"storm": lambda x, p: p.storm[0] - x[0]} | plant.constraints
        system = plant.system.replace(parameters={"storm": storm})
        return by_hand(plant._replace(system=system, constraints=constraints)).contains(
            [0, 0, 0, 20], {"storm": 1900}
        )

    assert keeps(200) and not keeps(-450)


def test_a_car_with_a_least_speed_keeps_its_lane():
    plant, safety = designed("car")
    assert safety.tuning.kept > 0.85 and safety.horizon is None

    def swerve(env):
        env.reset(seed=0)
        return [env.step(np.float32([-1, np.sign(np.sin(k / 30))]))[4] for k in range(300)]

    env = Simulated(safety, plant.starts, 300)
    infos = swerve(DRCBFWrapper(env))
    assert all(info["guaranteed"] for info in infos) and env.state[0] > 150
    assert 0 <= min(info["margin"] for info in infos) < 0.1
    assert min(info["margin"] for info in swerve(env)) < 0
