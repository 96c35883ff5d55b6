"""The SB3 policies that learn through the layer."""

import numpy as np
import pytest
import torch

from drcbf_gym.agents import load_run, train
from drcbf_gym.agents.policies import WithState
from drcbf_gym.wrappers import make_env
from tests.agents.helpers import At, quick, read

CAR = "DRCBF/ACC-v0"


def layered(out, algo, **options):
    models = []
    options = {"env_id": CAR, "method": "kdrcbf", "callbacks": [At(0, models.append)]} | options
    return quick(out, algo, layer=True, **options), models[0]


@pytest.fixture(scope="module")
def drive():
    """A reckless drive: what the policy sees, and what the wrapper made of each proposal."""
    env = WithState(make_env(CAR, lead=5.0))
    observation, _ = env.reset(seed=0)
    steps = []
    for action in np.random.default_rng(0).uniform(-0.5, 0.99, (200, 1)).astype(np.float32):
        before, (observation, *_, info) = observation, env.step(action)
        steps.append((before, action, info["applied_action"], np.float32([info["correction"]])))
    seen, proposed, applied, corrections = (
        torch.tensor(np.array(each)) for each in zip(*steps, strict=True)
    )
    assert 20 < (corrections > 0).sum() < 180
    return seen, proposed, applied, corrections


@pytest.mark.parametrize("algo", ["ppo", "sac", "td3"])
def test_run_trains_resumes_and_acts_on_the_envs_own_observations(tmp_path, algo):
    summary, model = layered(tmp_path, algo)
    assert summary["violations"] == summary["steps_not_guaranteed"] == 0
    assert read(tmp_path / "settings.json")["layer"] is True
    run = load_run(tmp_path)
    env = run.make_env()
    observation, _ = env.reset(seed=0)
    assert run.model.observation_space == env.observation_space
    in_training = model.predict(np.append(observation, env.unwrapped.state), deterministic=True)
    assert run.predict(observation)[0] == pytest.approx(in_training[0])
    assert run.act(observation, env.unwrapped.state).guaranteed
    assert train(out=tmp_path, resume=True, steps=128)["steps"] == 128
    with pytest.raises(ValueError, match="started with layer=True"):
        train(out=tmp_path, resume=True, layer=False)


@pytest.mark.parametrize("algo", ["sac", "td3"])
@pytest.mark.parametrize("penalty", [0.0, 2.0])
def test_critic_values_the_applied_action_less_the_penalty(tmp_path, drive, algo, penalty):
    seen, proposed, applied, corrections = drive
    critic = layered(tmp_path, algo, penalty=penalty, steps=2)[1].critic
    proposed = proposed.clone().requires_grad_()
    plain = critic.q_networks[0](torch.cat([seen[:, :4], applied], dim=1))
    for value in (critic(seen, proposed)[0], critic.q1_forward(seen, proposed)):
        torch.testing.assert_close(value, plain - penalty * corrections, atol=1e-3, rtol=0)
        (slope,) = torch.autograd.grad(value.sum(), proposed)
        assert slope[corrections > 0].tolist() == pytest.approx(
            [-penalty] * int((corrections > 0).sum())
        )
        assert slope[corrections == 0].isfinite().all() and slope[corrections == 0].any()


def test_ppo_explores_around_the_filtered_mean_with_its_true_likelihood(tmp_path, drive):
    seen, policy = drive[0], layered(tmp_path, "ppo", steps=2)[1].policy
    policy.action_net.weight.data.zero_()
    policy.action_net.bias.data.fill_(0.5)
    inputs = make_env(CAR).safety_filter(seen[:, 4:], np.full((200, 1), 0.5 * 2.94)).action
    mean = torch.tensor(inputs / np.where(inputs < 0, 7.85, 2.94)).float()
    assert mean.min() < 0 and mean.max() == 0.5
    actions, _, likelihood = policy(seen)
    expected = torch.distributions.Normal(mean, policy.log_std.exp()).log_prob(actions).sum(1)
    torch.testing.assert_close(likelihood, expected)
    torch.testing.assert_close(policy.evaluate_actions(seen, actions)[1], expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "none"}, "needs a filter"),
        ({"normalize": "both"}, "cannot be normalised"),
        ({"algo": "sac", "replay": "applied"}, "already judge"),
        ({"algo": "sac", "penalty": 1, "normalize": "rewards"}, "true size"),
        ({"algo_args": {"policy": "MlpPolicy"}}, "its own policy"),
        ({"layer": "no"}, "True or False"),
    ],
)
def test_wrong_call_is_explained_and_leaves_nothing(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        quick(tmp_path / "run", **{"env_id": CAR, "method": "kdrcbf", "layer": True} | options)
    assert list(tmp_path.iterdir()) == []


class WithoutFloat64(torch.Tensor):
    """Stands for a tensor on Apple's MPS, which has no float64."""

    @classmethod
    def __torch_function__(cls, function, types, arguments=(), options=None):
        result = super().__torch_function__(function, types, arguments, options)
        if isinstance(result, torch.Tensor):
            with torch._C.DisableTorchFunctionSubclass():
                if function is torch.Tensor.cpu:
                    return result.as_subclass(torch.Tensor)
                assert result.dtype != torch.float64
        return result


def test_no_float64_reaches_the_policys_device(tmp_path):
    action_filter = layered(tmp_path, "ppo", steps=4)[1].policy.action_filter
    seen = torch.tensor(WithState(make_env(CAR)).reset(seed=0)[0][None])
    action = torch.full((1, 1), -0.5, requires_grad=True)
    filtered = action_filter(seen.as_subclass(WithoutFloat64), action.as_subclass(WithoutFloat64))
    filtered.sum().backward()
    assert filtered.item() == -0.5 and action.grad.item() == pytest.approx(1)
