"""One agent on one seed: its training, and then its policy in held-out episodes."""

import json
from contextlib import closing

import gymnasium as gym
import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from drcbf_gym.agents import load_run, train
from drcbf_gym.storage import write_json

from . import robot
from .baselines import Lagrangian
from .bridge import HELD_OUT, POINT_GOAL

AGENTS = {
    "filtered": "Behind the filter",
    "plain": "Unfiltered",
    "lagrangian": "With a Lagrangian",
    "scripted": "Behind the scripted shield",
}
STEPS, ENVS = 400_000, 8
PENALTY = 0.1  # for each unit of thrust that is refused. Refusing all of it costs 0.005.
SAC = {
    "n_steps": 8,
    "gamma": 0.99,
    "ent_coef": "auto_0.005",
    "target_entropy": -3,
    "learning_starts": 4000,
    "learning_rate": 7e-4,
    "tau": 0.02,
    "policy_kwargs": {"net_arch": [128, 128]},
}


class Curve(BaseCallback):
    """After each round of episodes: the steps, the mean return, and all the cost so far.

    It is kept on the model, so that each checkpoint has its own.
    """

    def _on_training_start(self):
        self.model.curve = getattr(self.model, "curve", [])
        self.model.cost, self._earned = getattr(self.model, "cost", 0.0), 0.0

    def _on_step(self):
        infos, rewards = self.locals["infos"], self.training_env.get_original_reward()
        self.model.cost += sum(info["cost"] for info in infos)
        self._earned += np.mean(
            [i.get("task_reward", r) for i, r in zip(infos, rewards, strict=True)]
        )
        if self.locals["dones"].all():
            self.model.curve.append([self.num_timesteps, float(self._earned), self.model.cost])
            self._earned = 0.0
        return True


def finish(out, python, agent, seed, steps, episodes):
    """Leaves the result in `out`, unless it is there."""
    if (path := out / f"{agent}-{seed}.json").exists():
        if (done := json.loads(path.read_text())["training"]["steps"]) != -(-steps // ENVS) * ENVS:
            raise ValueError(f"{path} is for {done} steps. Ask for those, or give another --out.")
        return
    guard = {"filtered": str((out / "filter.json").resolve()), "scripted": "scripted"}.get(
        agent, "none"
    )
    if agent == "filtered" and not (out / "filter.json").exists():
        out.mkdir(parents=True, exist_ok=True)
        robot.designed().save(guard)
    arguments = {"python": python, "guard": guard, "charge": PENALTY}
    summary = train(
        POINT_GOAL,
        out=path.with_suffix(""),
        steps=steps,
        algo="sac",
        method="none",  # the id has its own wrapper, if any
        seed=seed,
        n_envs=ENVS,
        normalize="observations",
        env_args=arguments,
        algo_args=SAC | {"buffer_size": steps},
        resume=True,
        checkpoint_every=5 * ENVS * robot.EPISODE_STEPS,
        callbacks=[Curve(), *[Lagrangian()] * (agent == "lagrangian")],
    )
    run = load_run(path.with_suffix(""))
    with closing(gym.make(POINT_GOAL, **arguments | {"charge": 0.0})) as env:
        scores = [
            episode(env, lambda seen: run.predict(seen)[0], each) for each in HELD_OUT[:episodes]
        ]
    write_json(
        path, {"agent": agent, "training": summary, "curve": run.model.curve, "held_out": scores}
    )


def episode(env, policy, seed):
    """Its return, its cost, and the shares of its steps that are guaranteed and corrected."""
    observation, rows, is_over = env.reset(seed=seed)[0], [], False
    while not is_over:
        observation, reward, terminated, truncated, info = env.step(policy(observation))
        rows.append(
            [reward, info["cost"], info.get("guaranteed", 0), info.get("correction", 0) > 0]
        )
        is_over = terminated or truncated
    return (np.sum(rows, axis=0) / [1, 1, len(rows), len(rows)]).tolist()
