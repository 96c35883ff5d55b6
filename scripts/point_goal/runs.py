"""One agent on one seed: its training, and then its policy in held-out episodes."""

import json
from collections import Counter
from contextlib import closing
from functools import cache, partial

import gymnasium as gym
from stable_baselines3.common.callbacks import BaseCallback

from drcbf_gym import load_filter
from drcbf_gym.agents import load_run, train
from drcbf_gym.envs.task import FallingRate
from drcbf_gym.storage import write_json
from scripts.lagrangian import PRICED, Lagrangian, Price

from . import bridge, robot
from .agent import COUNTS, Featured, Held
from .levels import LEVELS

AGENTS = {
    "filtered": "Behind the filter",
    "plain": "Unfiltered",
    "lagrangian": "With a Lagrangian",
    "scripted": "Behind the scripted shield",
}
ENVS, REPEAT = 8, 5  # the second is the benchmark's steps in one decision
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
_loaded = cache(load_filter)


def _made(level, python, guard):
    guard = guard if guard in ("none", "scripted") else _loaded(guard)
    return Featured(Held(bridge.guarded(bridge.PointGoal(python, level), guard, PENALTY), REPEAT))


for _level in LEVELS.values():
    gym.register(_level.env_id, partial(_made, _level), disable_env_checker=True)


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


def finish(out, python, level, agent, seed, steps, episodes):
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
            robot.designed(level).save(guard)
    env_id, env_args = f"{__name__}:{level.env_id}", {"python": python, "guard": guard}
    callbacks = [Curve()]
    if agent == "lagrangian":
        env_id, env_args = PRICED, {"task": env_id, **env_args}
        episode = robot.EPISODE_STEPS // REPEAT
        callbacks.append(Lagrangian(Price(0.1, step_size=0.002, budget=1.0, per_steps=episode)))
    summary = train(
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
    with closing(_made(level, python, guard)) as env:
        scores = [_episode(env, run, each) for each in bridge.HELD_OUT[:episodes]]
    training = run.model.totals | {"redrawn_starts": summary["redrawn_starts"]}
    found = {"training": training, "curve": run.model.curve, "held_out": scores}
    write_json(path, {"steps": steps, **found})


def _episode(env, run, seed):
    observation, info = env.reset(seed=seed)
    sums, is_over = Counter(redrawn_starts=info.get("redrawn_starts", 0)), False
    while not is_over:
        observation, _, terminated, truncated, info = env.step(run.predict(observation)[0])
        sums.update({key: info[key] for key in COUNTS})
        is_over = terminated or truncated
    return sums
