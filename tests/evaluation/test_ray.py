import os
import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import pytest

from drcbf_gym.agents import train
from drcbf_gym.evaluation import evaluate
from tests.agents.helpers import weights
from tests.evaluation.ray_head import ENVIRONMENT
from tests.evaluation.subjects import CAR, SHORT, saved_summary, untimed

ROOT = Path(__file__).parents[2]
# The environment of a user's, in the working directory. It kills one worker, in mid-episode.
MORTAL = """
import gymnasium as gym
from tests.evaluation.subjects import die_once

class Mortal(gym.Wrapper):
    steps = 0

    def step(self, action):
        self.steps += 1
        if self.steps == 100:
            die_once({mark!r})
        return self.env.step(action)

def make(**arguments):
    return Mortal(gym.make("DRCBF/ACC-v0", **arguments))
"""

needs_ray = pytest.mark.skipif(not find_spec("ray"), reason="the ray extra is not installed")


@contextmanager
def cluster(environment):
    with (
        tempfile.TemporaryDirectory(prefix="ray") as folder,  # a socket's path must be short
        subprocess.Popen(
            [sys.executable, Path(__file__).with_name("ray_head.py"), folder],
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        ) as head,
    ):
        address = head.stdout.readline().strip()
        assert address.startswith("127.0.0.1:")
        assert not list(Path(folder).glob("session_latest/logs/dashboard.*"))
        yield address


@needs_ray
@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_results_of_one_process(tmp_path, monkeypatch):
    mark = tmp_path / "died"
    (tmp_path / "mortal_car.py").write_text(MORTAL.format(mark=str(mark)))
    environment = os.environ | ENVIRONMENT | {"PYTHONPATH": str(ROOT)}
    command = "evaluate mortal_car:make --method hocbf --episodes 24 --env-arg episode_seconds=9"
    with cluster(environment) as address:
        done = subprocess.run(
            [
                sys.executable,
                "-m",
                "drcbf_gym.cli",
                *command.split(),
                "--out=ray",
                "--ray",
                address,
            ],
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            text=True,
            timeout=600,
        )
    assert done.returncode == 1, done.stderr
    assert mark.exists()

    monkeypatch.syspath_prepend(tmp_path)
    options = {"methods": "hocbf", "episodes": 24, "env_args": {"episode_seconds": 9}}
    alone = evaluate("mortal_car:make", out=tmp_path / "alone", **options)
    assert untimed(saved_summary(tmp_path / "ray")) == untimed(alone)
    tables = [(tmp_path / name / "episodes.csv").read_bytes() for name in ("ray", "alone")]
    assert tables[0] == tables[1]


@needs_ray
@pytest.mark.slow
def test_a_cluster_trains_the_runs_of_one_process(tmp_path):
    environment = os.environ | ENVIRONMENT | {"PYTHONPATH": str(ROOT)}
    command = "-m drcbf_gym.cli train CartPole-v1 --method none --steps 64 --seeds 2 --out ray"
    with cluster(environment) as address:
        done = subprocess.run(
            [sys.executable, *command.split(), "--ray", address],
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            text=True,
            timeout=600,
        )
    assert done.returncode == 0, done.stderr
    train("CartPole-v1", out=tmp_path / "alone", method="none", steps=64, seed=1)
    assert weights(tmp_path / "ray/seed-1") == weights(tmp_path / "alone")


@needs_ray
def test_a_wrong_address_is_refused_before_ray_starts(tmp_path, monkeypatch):
    monkeypatch.setattr("ray.init", lambda **_: pytest.fail("Ray was started"))
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(ValueError, match="No Ray cluster answers"):
            evaluate(CAR, ray=f"127.0.0.1:{deaf.getsockname()[1]}", out=tmp_path / "out")
    with pytest.raises(ValueError, match="not a Ray address"):
        evaluate(CAR, ray="local")
    assert not (tmp_path / "out").exists()


def test_without_ray_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    with pytest.raises(ValueError, match=r"\[ray\]"):
        evaluate(CAR, ray="auto", env_args=SHORT)
