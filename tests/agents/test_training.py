import numpy as np
import pytest
import torch
from stable_baselines3 import PPO, SAC, TD3

from drcbf_gym.agents import load_run, train
from drcbf_gym.agents.settings import new_settings
from tests.agents.helpers import At, logged, quick, read, snapshot, weights
from tests.agents.ledge import LEDGE, STEPS


@pytest.mark.parametrize(("algo", "kind"), [("ppo", PPO), ("sac", SAC), ("td3", TD3)])
def test_folder_holds_the_run_and_counts_every_step(tmp_path, algo, kind):
    summary = quick(tmp_path, algo, steps=118, seed=7)
    names = {"model.zip", "checkpoint.zip", "settings.json", "summary.json", "tensorboard"}
    assert {path.name for path in tmp_path.iterdir()} == names
    assert summary == read(tmp_path / "summary.json")
    assert summary["format"] == 2 and summary["finished"]
    assert summary["steps"] == len(STEPS) == kind.load(tmp_path / "model.zip").num_timesteps == 118
    assert summary["violations"] == sum(step["cost"] for step in STEPS) > 0
    assert type(summary["violations"]) is int
    assert summary["least_margin"] == min(step["margin"] for step in STEPS)
    assert read(tmp_path / "settings.json")["seed"] == 7
    assert logged(tmp_path / "tensorboard", "safety/violations")[-1] == (118, summary["violations"])


@pytest.mark.parametrize(
    ("steps", "rollouts"), [(1, [1]), (16, [16]), (35, [16, 19]), (44, [16, 16, 12])]
)
def test_ppo_learns_from_exactly_the_steps_asked_for(tmp_path, monkeypatch, steps, rollouts):
    learnt, update = [], PPO.train
    monkeypatch.setattr(
        PPO, "train", lambda model: (learnt.append(model.rollout_buffer.pos), update(model))
    )
    quick(tmp_path, steps=steps, n_envs=1)
    assert learnt == rollouts and len(STEPS) == steps
    assert load_run(tmp_path).model.n_steps == 16


def test_default_number_of_envs_divides_the_steps(tmp_path):
    assert quick(tmp_path / "a", steps=50, n_envs=None)["steps"] == len(STEPS) == 50
    assert quick(tmp_path / "b", steps=50, n_envs=3)["steps"] == len(STEPS) == 51


@pytest.mark.parametrize("algo", ["ppo", "sac", "td3"])
def test_same_seed_gives_same_run(tmp_path, algo):
    quick(tmp_path / "a", algo, seed=1)
    quick(tmp_path / "b", algo, seed=1, checkpoint_every=10)
    quick(tmp_path / "c", algo, seed=2)
    assert weights(tmp_path / "a") == weights(tmp_path / "b") != weights(tmp_path / "c")


def test_neighbouring_seeds_share_no_episode(tmp_path):
    starts = []
    for seed in (0, 1):
        note = At(0, lambda model: starts.extend(model._last_obs[:, 0]))
        quick(tmp_path / str(seed), seed=seed, steps=2, callbacks=[note])
    assert len(set(starts)) == 4


def test_settings_and_env_arguments_can_be_overridden(tmp_path):
    policy_kwargs = {"net_arch": [3], "activation_fn": torch.nn.ELU}
    algo_args = {"gamma": 0.5, "learning_rate": lambda left: left, "policy_kwargs": policy_kwargs}
    quick(tmp_path, algo_args=algo_args, env_args={"length": 7})
    model = load_run(tmp_path, trust=True).model
    assert model.gamma == 0.5 and model.policy.activation_fn is torch.nn.ELU
    assert model.batch_size == 128
    assert max(step["time"] for step in STEPS) == 7
    rates = [rate for _, rate in logged(tmp_path / "tensorboard", "train/learning_rate")]
    assert rates == pytest.approx([2 / 3, 1 / 3, 0])


def test_safe_and_qualified_ids_share_the_preset():
    arena = new_settings({"env_id": "drcbf_gym:DRCBF/SafeUAVArena-v0"})
    assert (arena.steps, arena.method) == (716_800, "kdrcbf")
    assert new_settings({"env_id": "DRCBF/UAV-v0"}).steps == 307_200


@pytest.mark.parametrize("algo", ["sac", "td3"])
def test_penalty_is_the_default_way_and_gives_way_to_another(algo):
    def penalty(**options):
        return new_settings({"env_id": "DRCBF/UAV-v0", "algo": algo} | options).penalty

    assert penalty() == penalty(layer=False) > 0
    assert penalty(replay="applied") == penalty(layer=True) == penalty(method="none") == 0


def test_one_torch_thread_and_the_callers_number_restored(tmp_path):
    before, during = torch.get_num_threads(), []
    torch.set_num_threads(3)
    try:
        quick(tmp_path, callbacks=[At(2, lambda _: during.append(torch.get_num_threads()))])
        assert (during, torch.get_num_threads()) == ([1], 3)
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"env_id": "DRCBF/Nothing-v0"}, "Cannot make DRCBF/Nothing-v0"),
        ({"env_id": None}, "needs an environment"),
        ({"env_id": "CartPole-v1", "algo": "sac"}, "SAC cannot train on CartPole-v1"),
        ({"env_args": {"colour": 1}}, "colour"),
        ({"algo": "dqn"}, "Use ppo, sac, td3"),
        ({"steps": 0}, "steps must be a whole number"),
        ({"steps": 2.5}, "steps must be a whole number"),
        ({"seed": -1}, "seed must be"),
        ({"penalty": np.nan}, "penalty must be"),
        ({"penalty": 1.0}, "corrects nothing"),
        ({"method": "kdrcbf", "replay": "applied"}, "PPO cannot learn from applied"),
        ({"method": "kdrcbf", "algo": "sac", "replay": "applied", "penalty": 1}, "one of the two"),
        ({"env_id": "Pendulum-v1", "algo": "sac", "replay": "applied"}, "Wrap the environment"),
        ({"env_id": "Pendulum-v1", "method": "kdrcbf"}, "Method 'none' takes"),
        ({"env_id": "DRCBF/ACC-v0", "method": "magic"}, "magic.*kdrcbf"),
        ({"algo_args": {"gama": 0.9}}, "Did you mean gamma"),
        ({"algo_args": {"gamma": "high"}}, "gamma must be a number"),
        ({"algo_args": {"gamma": 99}}, "from 0 to 1"),
        ({"algo_args": {"n_steps": 0}}, "1 or more"),
        ({"algo_args": {"seed": 1}}, "seed option"),
        ({"algo_args": {"policy_kwargs": {"width": 1}}}, "width"),
        ({"algo_args": {"target_kl": "small"}}, "target_kl='small'"),
    ],
)
def test_wrong_call_is_explained_and_leaves_nothing(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        quick(tmp_path / "runs" / "new", **options)
    assert list(tmp_path.iterdir()) == []


def test_earlier_run_is_never_overwritten(tmp_path):
    quick(tmp_path)
    before = snapshot(tmp_path)
    with pytest.raises(ValueError, match="--resume"):
        quick(tmp_path)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("resume", [False, True])
@pytest.mark.parametrize("name", ["model.zip", "summary.json", "settings.json", "tensorboard"])
def test_nobody_elses_file_is_overwritten(tmp_path, name, resume):
    (tmp_path / name).write_text("{}")
    with pytest.raises(ValueError, match=r"already holds|training run"):
        quick(tmp_path, resume=resume)
    assert snapshot(tmp_path) == {tmp_path / name: b"{}"}


def test_unrelated_files_may_share_the_folder(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    assert quick(tmp_path)["finished"]
    with pytest.raises(ValueError, match="is a file"):
        quick(tmp_path / "notes.txt" / "run")
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_env_without_cost_is_not_reported_as_safe(tmp_path):
    summary = quick(tmp_path, env_id="Pendulum-v1")
    assert summary["steps_unmeasured"] == summary["steps_not_guaranteed"] == 96
    with pytest.raises(KeyError):
        logged(tmp_path / "tensorboard", "safety/violations")


def test_ppo_learns(tmp_path):
    train(
        LEDGE,
        out=tmp_path,
        method="none",
        steps=2048,
        normalize="both",
        algo_args={"n_steps": 32, "gamma": 0.7, "learning_rate": 3e-3},
    )
    returns = logged(tmp_path / "tensorboard", "safety/recent_task_return")
    assert returns[-1][1] > returns[0][1] + 10
