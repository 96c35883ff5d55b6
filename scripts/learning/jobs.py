"""One seed of one agent: train it, or go on training it, then score it."""

import json
import multiprocessing
import os
import signal
import sys
import threading
import time
from pathlib import Path

from stable_baselines3.common.callbacks import BaseCallback

from drcbf_gym.agents import load_run, train
from drcbf_gym.agents.settings import new_settings
from drcbf_gym.storage import write_json
from scripts.lagrangian import PRICED, Lagrangian

from .plan import Agent
from .scoring import score


class Curve(BaseCallback):
    """Keeps returns and violations on the model, so that they are in each checkpoint."""

    def _on_training_start(self) -> None:
        self.model.episodes = getattr(self.model, "episodes", [])
        self.model.violations = getattr(self.model, "violations", {})
        self._returns = [0.0] * self.model.n_envs

    def _on_step(self) -> bool:
        for i, info in enumerate(self.locals["infos"]):
            self._returns[i] += info["task_reward"]
            if info["cost"]:
                thousand = str(-(-self.num_timesteps // 1000))
                self.model.violations[thousand] = self.model.violations.get(thousand, 0) + 1
            if self.locals["dones"][i]:
                self.model.episodes.append([self.num_timesteps, self._returns[i]])
                self._returns[i] = 0.0
        return True


def arguments_for(agent: Agent, steps: int | None) -> dict:
    """The baselines take the filtered agent's settings, but for those in their `options`."""
    preset = new_settings({"env_id": agent.env_id, "algo": agent.algo})
    arguments = {
        "env_id": agent.env_id,
        "algo": agent.algo,
        "steps": steps or preset.steps,
        "n_envs": preset.n_envs,
        "normalize": preset.normalize,
    }
    if agent.price:
        arguments |= {"env_id": PRICED, "env_args": {"task": agent.env_id}, "method": "none"}
    algo_args = preset.algo_args | agent.options.get("algo_args", {})
    return arguments | agent.options | {"algo_args": algo_args}


def result_path(out: Path, agent: Agent, seed: int) -> Path:
    return out / agent.folder / f"seed-{seed}.json"


def run_seed(out: Path, agent: Agent, seed: int, steps: int | None, episodes: int) -> str:
    path, started = result_path(out, agent, seed), time.process_time()
    summary = train(
        **arguments_for(agent, steps),
        out=path.with_suffix(""),
        seed=seed,
        resume=True,
        checkpoint_every=100_000,
        callbacks=[Curve(), *([Lagrangian(agent.price)] if agent.price else [])],
    )
    run = load_run(path.with_suffix(""))
    result = {
        "summary": summary,
        "episodes": run.model.episodes,
        "violations_by_thousand_steps": run.model.violations,
        "price": getattr(run.model, "price", None),
        **_scores(agent.env_id, lambda observations: run.predict(observations)[0], episodes),
    }
    write_json(path, result | {"cpu_seconds": time.process_time() - started})
    return f"{agent.folder}, seed {seed}: return {result['on']['return']:.2f} behind the filter"


def prepare_worker() -> None:
    """A worker leaves Ctrl-C to its parent, and does not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow_parent() -> None:
        multiprocessing.parent_process().join()
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


def run_in_worker(job: tuple) -> str:
    try:
        return run_seed(*job)
    except KeyboardInterrupt:  # the run has been saved
        sys.exit()


def nominal_scores(out: Path, env_id: str, episodes: int) -> dict:
    path = out / env_id.partition("/")[2] / "nominal.json"
    if not path.is_file():
        path.parent.mkdir(parents=True, exist_ok=True)
        write_json(path, _scores(env_id, None, episodes))
    return json.loads(path.read_text())


def _scores(env_id: str, act, episodes: int) -> dict:
    return {"on": score(env_id, act, True, episodes), "off": score(env_id, act, False, episodes)}
