"""One agent: train its seeds, or go on training them, and then score each."""

import json
from pathlib import Path

from drcbf_gym.agents import load_run, train_seeds
from drcbf_gym.agents.curves import read_curve
from drcbf_gym.agents.settings import new_settings
from drcbf_gym.storage import write_json
from scripts.lagrangian import PRICED, Lagrangian

from .plan import Agent
from .scoring import score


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


def run_agent(
    out: Path, agent: Agent, seeds: range, steps: int | None, episodes: int, **workers
) -> None:
    """`workers` are the `jobs` or the `ray` of `train_seeds`."""
    trained = train_seeds(
        **arguments_for(agent, steps),
        **workers,
        out=out / agent.folder / "runs",
        seeds=seeds,
        resume=True,
        checkpoint_every=100_000,
        callbacks=[Lagrangian(agent.price)] if agent.price else [],
        progress=True,
    )
    for summary in trained["runs"]:
        if not (path := result_path(out, agent, summary["seed"])).is_file():
            folder = out / agent.folder / "runs" / path.stem
            write_json(path, {"summary": summary, **_result(folder, agent, episodes)})


def _result(folder: Path, agent: Agent, episodes: int) -> dict:
    run = load_run(folder)
    return {
        "curve": read_curve(folder),
        "price": getattr(run.model, "price", None),
        **_scores(agent.env_id, lambda observations: run.predict(observations)[0], episodes),
    }


def nominal_scores(out: Path, env_id: str, episodes: int) -> dict:
    path = out / env_id.partition("/")[2] / "nominal.json"
    if not path.is_file():
        path.parent.mkdir(parents=True, exist_ok=True)
        write_json(path, _scores(env_id, None, episodes))
    return json.loads(path.read_text())


def _scores(env_id: str, act, episodes: int) -> dict:
    return {"on": score(env_id, act, True, episodes), "off": score(env_id, act, False, episodes)}
