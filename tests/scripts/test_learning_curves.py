import json
import signal

import numpy as np
import pytest

from drcbf_gym.agents import curves
from scripts.lagrangian import PRICED, Lagrangian, Price
from scripts.learning import jobs, tables
from scripts.learning.plan import CAR, CRASH_PENALTY, FILTERED, UAV, Agent
from scripts.learning.scoring import score
from tests.agents.helpers import At, quick
from tests.agents.ledge import LEDGE, STEPS


def floor_it(model):
    model.policy.action_net.bias.data.fill_(2.0)


def test_price_follows_the_violations_and_survives_a_resume(tmp_path):
    rule, models = Price(start=2.0, step_size=0.01, budget=100), []
    options = {"env_id": PRICED, "env_args": {"task": LEDGE}, "normalize": "none", "resume": True}
    price = rule.start
    for steps in (32, 64):  # a rollout each
        callbacks = [Lagrangian(rule), At(0, floor_it), At(steps, models.append)]
        quick(tmp_path, steps=steps, callbacks=callbacks, **options)
        violations = sum(step["cost"] for step in STEPS)
        earned = sum(step["task_reward"] - step["correction"] for step in STEPS)
        assert violations > 0
        paid = earned - models[-1].rollout_buffer.rewards.sum()
        assert paid == pytest.approx(price * violations, abs=1e-3)
        price += 0.01 * (1000 * violations / 32 - 100)
        assert models[-1].price == pytest.approx(price)


def test_reckless_policy_is_scored_as_unsafe_only_without_the_filter():
    on, off = (score(CAR, lambda seen: np.ones((len(seen), 1)), each, 2) for each in (True, False))
    assert on["violations"] == on["violating"] == off["corrected"] == 0
    assert on["corrected"] > 0.3 and off["violating"] == 1 and on["return"] > off["return"]


def test_stopped_seed_goes_on_and_its_curve_has_every_violation(tmp_path, monkeypatch):
    options = {"n_envs": 1, "algo_args": {"n_steps": 400, "batch_size": 400, "n_epochs": 1}}
    agent, train = Agent(CAR, CRASH_PENALTY, price=Price(1.0), options=options), jobs.train_seeds

    def stopped(callbacks, **arguments):
        stop = At(800, lambda _: signal.raise_signal(signal.SIGINT))
        return train(callbacks=[*callbacks, At(0, floor_it), stop], **arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(jobs, "train_seeds", stopped)
        jobs.run_agent(tmp_path, agent, range(1), 1200, 1)
    assert not jobs.result_path(tmp_path, agent, 0).exists()
    jobs.run_agent(tmp_path, agent, range(1), 1200, 1)
    run = json.loads(jobs.result_path(tmp_path, agent, 0).read_text())
    steps, violations = curves.violations(run["curve"])
    assert steps[-1] == 1200 and violations[-1] == run["summary"]["violations"] > 0
    _, (earned,) = curves.returns(run["curve"], 1)
    assert earned == pytest.approx(run["summary"]["recent_task_return"])


@pytest.mark.parametrize("met", [True, False])
def test_each_target_can_be_missed(met):
    on = {"return": 10 if met else 8, "goals": 0.95 if met else 0.94, "corrected": 0.05 - met / 100}
    ours = {"summary": {"violations": int(not met), "steps": 9}, "on": on}
    theirs = {"on": {"return": 0}, "off": {"return": 10}}
    rows = [(Agent(UAV, FILTERED), [ours]), (Agent(UAV, CRASH_PENALTY), [theirs])]
    verdicts = [row[-1] for row in tables.targets(UAV, rows, {"on": {"return": 8}})]
    assert verdicts == [met] * 5
