from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drcbf_gym import HOCBF
from drcbf_gym.envs.uav.scene import POINT_DISTURBANCE
from drcbf_gym.envs.uav.wind import WIND_BOUND
from drcbf_gym.evaluation import evaluate
from drcbf_gym.evaluation.adversary import BIAS, PHASES, Search
from drcbf_gym.evaluation.environment import EnvUnderTest, Recipe
from drcbf_gym.evaluation.policies import Policy
from drcbf_gym.evaluation.runner import play
from tests.evaluation.subjects import CAR, SHORT, puck, rows, with_fault

ARENA = "DRCBF/UAVArena-v0"


def test_twenty_episodes_break_the_hocbf_and_not_the_kdrcbf():
    summary = evaluate(CAR, methods=["hocbf", "kdrcbf"], episodes=20)
    broken, sound = summary["methods"].values()
    assert broken["violating_episodes"] >= 10
    assert sound["steps"] == 12_000
    assert sound["violations"] == sound["steps_not_guaranteed"] == 0
    assert 0 <= sound["least_margin"] < 0.2  # it was pressed hard
    assert broken["alarms"] == sound["alarms"] == 0  # within the declared bounds
    assert summary["adversary_drives"] == ["action", "disturbance", "lead"]


@pytest.mark.parametrize("fault", [{"understated": 0.2}, {"continuous": True}], ids=str)
def test_it_finds_a_fault_on_the_car_that_random_actions_miss(fault):
    faulty = partial(with_fault, CAR, **fault)
    assert evaluate(faulty, "adversary", episodes=10)["violations"] > 0
    assert evaluate(faulty, "random", episodes=10)["violations"] == 0


def test_on_a_users_env_it_drives_the_action_and_the_barriers_measure():
    broken, sound = (evaluate(env, episodes=10) for env in (partial(puck, HOCBF), puck))
    assert broken["violations"] > 0
    assert sound["violations"] == 0
    assert sound["adversary_drives"] == ["action"]
    assert sound["methods"]["kdrcbf"]["episodes_by_barriers"] == 10


def test_with_a_lead_of_the_users_it_still_drives_the_worst_disturbance():
    driven, given = (
        evaluate(CAR, methods="hocbf", episodes=1, env_args={"lead": 20} | arguments)["methods"]
        for arguments in ({}, {"disturbance": "worst"})
    )
    assert driven["hocbf"]["least_margin"] == pytest.approx(given["hocbf"]["least_margin"])
    assert driven["hocbf"]["least_margin"] < 0


def test_it_leaves_alone_what_the_user_has_chosen(tmp_path):
    arguments = SHORT | {"lead": 42, "disturbance": "none"}
    summary = evaluate(CAR, methods="none", episodes=3, env_args=arguments, out=tmp_path)
    assert summary["adversary_drives"] == ["action"]
    assert all(float(row["mean_margin"]) > float(row["least_margin"]) for row in rows(tmp_path))
    chosen = partial(with_fault, CAR, lead=20, **SHORT)
    assert evaluate(chosen, episodes=1)["adversary_drives"] == ["action", "disturbance"]


def test_it_builds_the_env_once_and_drives_what_the_users_function_leaves_free():
    built = []

    def make(**chosen):
        built.append(chosen)
        return with_fault(CAR, **SHORT, **chosen)

    for env, drives in [
        (lambda: make(), ["action", "disturbance", "lead"]),
        (lambda **given: make(disturbance="none", **given), ["action", "lead"]),
    ]:
        assert evaluate(env, episodes=1)["adversary_drives"] == drives
    assert len(built) == 2


@pytest.mark.parametrize("env_id", [CAR, "DRCBF/UAVPoint-v0", ARENA])
def test_any_genes_keep_to_the_declared_bounds(env_id):
    tested = EnvUnderTest(Recipe.of(env_id, {}), "none", None)
    player, env = Policy("adversary").player(tested), tested.env.unwrapped
    size = PHASES * (BIAS + player.size)

    @settings(max_examples=15)
    @given(st.lists(st.floats(-50, 50), min_size=size, max_size=size))
    def check(genes):
        trace = play(tested, player, 0, np.array(genes), 30).trace
        assert (np.abs(trace.actions) <= 1).all()
        moves = np.abs(trace.moves)
        if env_id == CAR:
            assert (moves <= [1, 4.2]).all()
            return
        assert (moves[:, 3:] <= np.tile(env.scene.obstacle_limits, env.scene.obstacles)).all()
        if env.scene.is_point:
            assert (moves[:, :3] <= POINT_DISTURBANCE).all()
        else:
            assert (np.linalg.norm(moves[:, :3], axis=1) <= WIND_BOUND * (1 + 1e-12)).all()

    check()
    tested.env.close()


@pytest.mark.parametrize("driven", [None, ["lead"]])
@pytest.mark.parametrize(("push", "scale"), [(1, 1), (0.25, 2)])
def test_moves_drive_the_car_as_its_public_arguments_do(driven, push, scale):
    def lead(time, state):
        return 4.2 if time < 9.99 else -3.0  # to its top speed, and then to a stop

    public = {"disturbance": "worst", "disturbance_scale": push * scale}
    given = public if driven else {"disturbance_scale": scale}
    tested, plain = (
        EnvUnderTest(Recipe.of(CAR, given), "none", driven),
        gym.make(CAR, lead=lead, **public),
    )
    for seed in (0, 1):
        assert (tested.env.reset(seed=seed)[0] == plain.reset(seed=seed)[0]).all()
        for step in range(250):
            tested.channels.make([push, lead(step / 10, None)])
            action = np.float32([np.sin(step / 20)])
            assert tested.env.step(action)[4] == plain.step(action)[4]
        assert tested.env.unwrapped.state[2] == 0


def test_the_search_descends():
    search, bests = Search(inputs=1, seed=0, number=0), []
    for _ in range(20):
        scores = [float(np.sum((genes[:4] + 0.5) ** 2)) for genes in search.ask()]
        search.tell(scores)
        bests.append(min(scores))
    assert bests[-1] < bests[0] / 4
