import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
from typer.testing import CliRunner

from drcbf_gym.agents import load_run
from drcbf_gym.cli import app
from tests.agents.helpers import read
from tests.agents.ledge import LEDGE, STEPS

ROOT = Path(__file__).parents[2]
SMALL = [LEDGE, "--method", "none", "--algo-arg", "policy_kwargs.net_arch=[4]"]


def run(*arguments, env=None):
    return CliRunner().invoke(app, ["train", *map(str, arguments)], env=env)


@contextmanager
def training(out, *arguments):
    """An endless run in a process of its own, from its first checkpoint on."""
    command = [sys.executable, "-m", "drcbf_gym.cli", "train", *SMALL, "--out", out, *arguments]
    with subprocess.Popen(
        [*command, "--steps", "100000000"],
        cwd=ROOT,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            deadline = time.monotonic() + 300
            while not (out / "summary.json").exists():
                assert process.poll() is None, process.stdout.read()
                assert time.monotonic() < deadline
                time.sleep(0.05)
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def test_help_and_the_agents_package_load_nothing_heavy():
    script = (
        "import sys, drcbf_gym.agents, drcbf_gym.cli\n"
        "drcbf_gym.cli.app(['train', '--help'], standalone_mode=False)\n"
        "print({'torch', 'numba', 'casadi', 'pybullet', 'matplotlib'} & set(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True)
    assert "--lead-unit" in output and output.endswith("set()\n")


@pytest.mark.parametrize("terminal", ["0", "1"])
def test_progress_and_result_show_the_violations(tmp_path, terminal):
    STEPS.clear()
    env = {"TTY_COMPATIBLE": terminal, "TERM": "xterm"}
    result = run(*SMALL, "--steps", 99, "--n-envs", 2, "--out", tmp_path, env=env)
    violations = int(sum(step["cost"] for step in STEPS))
    assert result.exit_code == 0 and violations
    assert f"violations: {violations}" in result.stderr
    assert ("━" in result.stderr) == (terminal == "1")
    assert f"Violations      {violations}\n" in result.stdout
    assert "rounded up" in result.stdout and "for 100 steps" in result.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["DRCBF/Car-v0"], "Cannot make DRCBF/Car-v0"),
        (["--resume"], "no run to resume"),
        ([*SMALL, "--steps", "-5"], "steps must be"),
        ([*SMALL, "--env-arg", "length"], "KEY=VALUE"),
        ([*SMALL, "--lead-unit", "mph"], "lead_unit"),
        ([*SMALL, "--algo-arg", "learning_rate=fast"], "learning_rate must be a number"),
    ],
)
def test_mistake_gives_one_line_and_status_2(tmp_path, arguments, message):
    result = run(*arguments, "--out", tmp_path / "run")
    assert result.exit_code == 2
    assert result.stderr.startswith("Error: ") and result.stderr.count("\n") == 1
    assert message in result.stderr
    assert list(tmp_path.iterdir()) == []


def test_folder_is_locked_while_training_and_resumes_after_kill_9(tmp_path):
    with training(tmp_path, "--algo", "sac", "--checkpoint-every", "1") as process:
        second = run("--resume", "--out", tmp_path)
        assert second.exit_code == 2 and "Another process" in second.stderr
        time.sleep(0.5)  # it spends nearly all of its time writing checkpoints
        process.kill()
        process.wait()
    before = read(tmp_path / "summary.json")
    steps = load_run(tmp_path).model.num_timesteps + 20
    assert run("--resume", "--out", tmp_path, "--steps", steps).exit_code == 0
    after = read(tmp_path / "summary.json")
    assert after["steps"] == steps and after["violations"] >= before["violations"]


@pytest.mark.slow
def test_ctrl_c_saves_a_run_whose_envs_are_subprocesses(tmp_path):
    with training(
        tmp_path, "--subprocesses", "--n-envs", "1", "--algo-arg", "n_steps=64"
    ) as process:
        os.killpg(process.pid, signal.SIGINT)  # as a terminal sends it
        output, _ = process.communicate(timeout=120)
    assert process.returncode == 130
    assert "--resume" in output and "Traceback" not in output
    steps = read(tmp_path / "summary.json")["steps"]
    assert f"for {steps:,} of" in output and load_run(tmp_path).model.num_timesteps == steps


def test_a_config_file_or_a_runs_settings_give_the_options(tmp_path):
    config = tmp_path / "run.toml"
    config.write_text(
        f'env_id = "{LEDGE}"\nmethod = "none"\nsteps = 16\nseed = 3\nn_envs = 1\n'
        "[algo_args]\nn_steps = 16\nbatch_size = 16\n"
    )
    assert run("--config", config, "--seed", 4, "--out", tmp_path / "a").exit_code == 0
    again = "--config", tmp_path / "a/settings.json", "--algo-arg", "gamma=0.5"
    assert run(*again, "--out", tmp_path / "b").exit_code == 0
    first, second = (load_run(tmp_path / name).settings for name in "ab")
    assert (first["seed"], first["steps"], second["algo_args"].pop("gamma")) == (4, 16, 0.5)
    assert first == second
    for text, message in (
        ("step = 1", "sets 'step'"),
        ("{", "neither JSON"),
        ("env_args = 1", "table"),
    ):
        config.write_text(text)
        result = run("--config", config, "--out", tmp_path / "c")
        assert result.exit_code == 2 and message in result.stderr and not (tmp_path / "c").exists()


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"subprocesses": "false"}, "subprocesses"),
        ({"layer": "false"}, "layer"),
        ({"algo_args": {"use_sde": "false"}}, "use_sde"),
        ({"algo_args": {"policy_kwargs": {"ortho_init": "false"}}}, "ortho_init"),
        ({"env_id": "CartPole-v1", "env_args": {"sutton_barto_reward": "no"}}, "barto_reward"),
    ],
)
def test_text_in_a_config_never_counts_as_true(tmp_path, options, name):
    config = {"env_id": LEDGE, "method": "none", "steps": 8} | options
    (tmp_path / "run.json").write_text(json.dumps(config), encoding="utf-16")
    result = run("--config", tmp_path / "run.json", "--out", tmp_path / "run")
    assert result.exit_code == 2 and f"{name} must be True or False" in result.stderr
    assert not (tmp_path / "run").exists()
