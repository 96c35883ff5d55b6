"""One agent on one seed: its training, and then its policy in held-out episodes."""

import json
from collections import Counter
from contextlib import closing
from functools import cache

import gymnasium as gym
from stable_baselines3.common.callbacks import BaseCallback

from drcbf_gym import load_filter
from drcbf_gym.agents import load_run, train
from drcbf_gym.envs.task import FallingRate
from drcbf_gym.storage import write_json
from scripts.lagrangian import PRICED, Lagrangian, Price

from . import bridge, robot
from .agent import COUNTS, Featured, Held

AGENTS = {
    "filtered": "Behind the filter",
    "plain": "Unfiltered",
    "lagrangian": "With a Lagrangian",
    "scripted": "Behind the scripted shield",
}
STEPS, ENVS, REPEAT = 400_000, 8, 5  # the benchmark's steps, and those of one decision
PENALTY = 0.1  # for each unit of thrust that is refused. Refusing all of it costs 0.005 a step.
SAC = {
    "n_steps": 3,
    "gamma": 0.98,
    "ent_coef": "auto_0.02",
    "learning_starts": 1000,
    "learning_rate": FallingRate(1e-3),
    "tau": 0.02,
    "policy_kwargs": {"net_arch": [128, 128], "optimizer_kwargs": {"fused": True}},
}
_ENV_ID, _loaded = f"{__name__}:PointGoal-v0", cache(load_filter)


def _made(python, guard):
    guard = guard if guard in ("none", "scripted") else _loaded(guard)
    return Featured(Held(bridge.guarded(bridge.PointGoal(python), guard, PENALTY), REPEAT))


gym.register("PointGoal-v0", _made, disable_env_checker=True)


class Curve(BaseCallback):
    """After each round of episodes: the steps, the mean return, and all the cost so far.

    It is kept on the model with the totals, so that each checkpoint has its own.
    """

    def _on_training_start(self):
        self.model.curve = getattr(self.model, "curve", [])
        self.model.totals = getattr(self.model, "totals", dict.fromkeys(COUNTS, 0.0))
        self._before = self.model.totals["return"]

    def _on_step(self):
        totals, infos = self.model.totals, self.locals["infos"]
        for key in COUNTS:
            totals[key] += sum(info[key] for info in infos)
        if self.locals["dones"].all():
            earned, self._before = (totals["return"] - self._before) / len(infos), totals["return"]
            self.model.curve.append([REPEAT * self.num_timesteps, earned, totals["cost"]])
        return True


def finish(out, python, agent, seed, steps, episodes):
    """Leaves the result in `out`, unless it is there."""
    if steps < 1 or steps % (ENVS * REPEAT) or not 0 < episodes <= len(bridge.HELD_OUT):
        raise ValueError(
            f"--steps must be a multiple of {ENVS * REPEAT}, and --episodes from 1 to "
            f"{len(bridge.HELD_OUT)}."
        )
    if (path := out / f"{agent}-{seed}.json").exists():
        done = json.loads(path.read_text())
        if (sizes := (done["steps"], len(done["held_out"]))) != (steps, episodes):
            raise ValueError(f"{path} has the steps and episodes {sizes}. Give another --out.")
        return
    guard = "scripted" if agent == "scripted" else "none"
    if agent == "filtered":
        guard = str((out / "filter.json").resolve())
        if not (out / "filter.json").exists():
            out.mkdir(parents=True, exist_ok=True)
            robot.designed().save(guard)
    env_id, env_args, callbacks = _ENV_ID, {"python": python, "guard": guard}, [Curve()]
    if agent == "lagrangian":
        env_id, env_args = PRICED, {"task": _ENV_ID, **env_args}
        episode = robot.EPISODE_STEPS // REPEAT
        callbacks.append(Lagrangian(Price(0.1, step_size=0.002, budget=1.0, per_steps=episode)))
    train(
        env_id,
        out=path.with_suffix(""),
        steps=steps // REPEAT,
        algo="sac",
        method="none",  # the id has its own wrapper, if any
        seed=seed,
        n_envs=ENVS,
        normalize="none",
        env_args=env_args,
        algo_args=SAC | {"buffer_size": steps // REPEAT},
        resume=True,
        checkpoint_every=5 * ENVS * robot.EPISODE_STEPS // REPEAT,
        callbacks=callbacks,
    )
    run = load_run(path.with_suffix(""))
    with closing(_made(python, guard)) as env:
        scores = [_episode(env, run, each) for each in bridge.HELD_OUT[:episodes]]
    found = {"training": run.model.totals, "curve": run.model.curve, "held_out": scores}
    write_json(path, {"steps": steps, **found})


def _episode(env, run, seed):
    observation, sums, is_over = env.reset(seed=seed)[0], Counter(), False
    while not is_over:
        observation, _, terminated, truncated, info = env.step(run.predict(observation)[0])
        sums.update({key: info[key] for key in COUNTS})
        is_over = terminated or truncated
    return sums
