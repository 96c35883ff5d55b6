import csv
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image
from typer.testing import CliRunner

from drcbf_gym.agents import curves, load_run, train, train_seeds
from drcbf_gym.cli import app
from tests.agents.helpers import At, press_ctrl_c, read, snapshot, weights
from tests.agents.ledge import LEDGE, STEPS
from tests.evaluation.subjects import die_once

SMALL = {
    "steps": 64,
    "n_envs": 1,
    "method": "none",
    "env_args": {"length": 8},
    "algo_args": {"n_steps": 16, "n_epochs": 1, "policy_kwargs": {"net_arch": [4]}},
}


def test_each_seed_is_the_run_of_train_and_its_curve_has_every_step(tmp_path):
    summary = train_seeds(LEDGE, out=tmp_path / "all", seeds=[3, 1], **SMALL)
    STEPS.clear()
    alone = train(LEDGE, out=tmp_path / "alone", seed=3, **SMALL)
    assert weights(tmp_path / "alone") == weights(tmp_path / "all/seed-3")
    assert weights(tmp_path / "alone") != weights(tmp_path / "all/seed-1")
    assert summary == read(tmp_path / "all/summary.json") and summary["finished"]
    assert summary["violations"] == summary["runs"][0]["violations"] + alone["violations"] > 0
    with (tmp_path / "all/curves.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["seed"] == "3"]
    assert [int(row["violations"]) for row in rows[1:]] == [*np.cumsum([s["cost"] for s in STEPS])]
    earned = np.reshape([step["task_reward"] for step in STEPS], (8, 8)).sum(axis=1)
    steps, returns = curves.returns(curves.read_curve(tmp_path / "all/seed-3"), 8)
    assert [*steps] == [*range(8, 65, 8)] and returns == pytest.approx(earned)
    assert Image.open(tmp_path / "all/curves.png").format == "PNG"


def test_the_command_resumes_a_stop_and_adds_seeds_and_steps(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        train_seeds(LEDGE, out=tmp_path, seeds=2, callbacks=[At(32, press_ctrl_c)], **SMALL)
    stopped = read(tmp_path / "summary.json")
    assert (stopped["finished"], stopped["steps"], stopped["planned_steps"]) == (False, 32, 128)
    command = ["train", "--resume", "--out", str(tmp_path), "--quiet"]
    assert "for 128 steps over 2 seeds" in CliRunner().invoke(app, command).output
    CliRunner().invoke(app, [*command, "--steps", "80", "--seed", "7", "--seeds", "1"])
    runs = read(tmp_path / "summary.json")["runs"]
    assert [(run["seed"], run["steps"]) for run in runs] == [(0, 80), (1, 80), (7, 80)]
    steps, violations = curves.violations(curves.read_curve(tmp_path / "seed-0"))
    assert [*steps] == [*range(81)] and violations[-1] == runs[0]["violations"]


def test_a_wrong_call_changes_nothing(tmp_path):
    with pytest.raises(ValueError, match="no setting 'gama'"):
        train_seeds(LEDGE, out=tmp_path / "new", seeds=2, algo_args={"gama": 1}, method="none")
    assert not (tmp_path / "new").exists()
    train_seeds(LEDGE, out=tmp_path, seeds=1, **SMALL)
    before = snapshot(tmp_path)
    for call, message in [
        (lambda: train_seeds(LEDGE, out=tmp_path, seeds=2, **SMALL), "continue those runs"),
        (lambda: train_seeds(out=tmp_path, resume=True, seeds=2, algo="sac"), "started with"),
        (lambda: train_seeds(out=tmp_path, resume=True, steps=8), "already taken 64"),
        (lambda: train_seeds(out=tmp_path / "seed-0", resume=True, seeds=2), "another folder"),
        (lambda: train(out=tmp_path, resume=True), "several seeds"),
        (lambda: load_run(tmp_path), "one of its seed-N"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert snapshot(tmp_path) == before
    result = CliRunner().invoke(app, ["train", LEDGE, "--out", str(tmp_path), "--jobs", "2"])
    assert result.exit_code == 2 and "Add --seeds" in result.output


def test_the_stored_sample_resumes(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "stored/seeds-format-1", tmp_path / "runs")
    summary = train_seeds(out=tmp_path / "runs", resume=True, steps=48)
    assert [(run["seed"], run["steps"]) for run in summary["runs"]] == [(2, 48)]
    assert curves.read_curve(tmp_path / "runs/seed-2")[0][0] == 0


@pytest.mark.slow
def test_workers_outlive_a_death_and_save_when_their_parent_is_stopped(tmp_path):
    mark, parent, out = str(tmp_path / "died"), os.getpid(), tmp_path / "runs"
    callbacks = [At(40, lambda _: die_once(mark))]
    options = {"out": out, "jobs": 2, "checkpoint_every": 16}
    summary = train_seeds(LEDGE, seeds=2, callbacks=callbacks, **options, **SMALL)
    assert summary["finished"] and Path(mark).exists()

    def stop_parent(model):
        if model.seed == 0:
            os.kill(parent, signal.SIGTERM)

    options |= {"resume": True, "steps": 10**6, "checkpoint_every": 10**6}
    with pytest.raises(KeyboardInterrupt):
        train_seeds(LEDGE, callbacks=[At(80, stop_parent)], **options)
    assert 80 <= read(out / "seed-0/summary.json")["steps"] < 10**6


def test_the_mean_is_drawn_even_if_the_seeds_episodes_end_at_different_steps():
    axes = Figure().subplots()
    curves.draw_spread(axes, [([10], [1.0]), ([20, 30], [3.0, 5.0])])
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), [np.nan, 2, 3])
