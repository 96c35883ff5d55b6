import os
import re
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest
from typer.testing import CliRunner

from drcbf_gym.cli import app
from tests.evaluation.subjects import CAR, HERE, rows, saved_summary

ROOT = Path(__file__).parents[2]


def run(*arguments):
    return CliRunner().invoke(app, ["evaluate", *map(str, arguments)])


def test_no_violation_exits_with_0(tmp_path):
    result = run(CAR, "--policy", "nominal", "--episodes", 2, "--lead", 15, "--out", tmp_path)
    assert result.exit_code == 0
    assert result.stdout.startswith("No violation in 1,200 steps.")
    assert str(tmp_path / "report.html") in result.stdout
    assert saved_summary(tmp_path)["env_args"] == {"lead": 15}


def test_a_violation_under_any_method_exits_with_1():
    result = run(CAR, "--method", "kdrcbf", "--method", "hocbf,none", "--episodes", 2)
    assert result.exit_code == 1
    assert re.match(
        r"kdrcbf: no violation in 1,200 steps; hocbf: \d+ .*; no filter: \d", result.stdout
    )
    assert result.stdout.splitlines()[2].split() == ["kdrcbf", "hocbf", "no", "filter"]


def test_alarms_come_first_and_exit_with_3_unless_there_is_a_violation(tmp_path):
    options = [f"{HERE}:misjudged", "--policy", "random", "--episodes", 1]
    result = run(*options, "--out", tmp_path)
    assert result.exit_code == 3
    verdict = "Alarm: the model did not hold at 60 of 60 steps under kdrcbf. No violation in 60"
    assert result.stdout.startswith(verdict)
    assert result.stdout.splitlines()[1].startswith("The first alarm under kdrcbf: ")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert f'<header class="alarm">\n  <h1>{verdict}' in page
    both = run(*options, "--method", "own,none")
    assert (both.exit_code, both.stdout[:6]) == (1, "Alarm:")


def test_redrawn_starts_stand_beside_the_return(tmp_path):
    lines = run(f"{HERE}:FarOrNear", "--episodes", 3, "--out", tmp_path).stdout.splitlines()
    count = saved_summary(tmp_path)["methods"]["own"]["redrawn_starts"]
    (place,) = (k for k, line in enumerate(lines) if line.startswith("Mean return"))
    assert lines[place + 1].split() == ["Starts", "drawn", "again", str(count)] and count > 0


@pytest.mark.parametrize(
    "arguments", [[], [CAR, "--episodes", "x"], [CAR, "--policy", "gone.zip"], [CAR, "--jobs", 0]]
)
def test_a_wrong_call_exits_with_2(arguments):
    result = run(*arguments)
    assert result.exit_code == 2
    assert "Error" in result.stderr
    assert "Traceback" not in result.stderr


@pytest.mark.parametrize("policy", ["builtins:divmod", "sys:exit"])
def test_a_crash_is_neither_a_violation_nor_a_pass(policy):
    result = run(f"{HERE}:puck", "--policy", policy)
    assert result.exit_code == 2
    assert "Traceback" in result.stderr


def test_the_built_in_policies_load_no_torch():
    script = (
        "import sys\n"
        "from drcbf_gym.evaluation import evaluate\n"
        "for policy in ('random', 'nominal', 'adversary'):\n"
        f"    evaluate({CAR!r}, policy, episodes=11, max_steps=2)\n"
        "print({'torch', 'matplotlib', 'pybullet', 'ray'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


@pytest.mark.slow
def test_ctrl_c_stops_the_workers_and_writes_a_partial_report(tmp_path):
    command = f"-m drcbf_gym.cli evaluate {HERE}:puck --episodes 100000000 --jobs 2 --out".split()
    with subprocess.Popen(
        [sys.executable, *command, tmp_path],
        cwd=ROOT,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            deadline = time.monotonic() + 300
            while not any(path.stat().st_size for path in tmp_path.glob(".episodes*")):
                assert process.poll() is None, process.stderr.read()
                assert time.monotonic() < deadline
                time.sleep(0.05)
            os.killpg(process.pid, signal.SIGINT)
            output, _ = process.communicate(timeout=120)  # a worker left alive would hold the pipe
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    assert process.returncode == 130
    assert output.startswith("Partial:")
    summary = saved_summary(tmp_path)
    assert summary["partial"]
    assert summary["episodes"] == len(rows(tmp_path)) > 0
