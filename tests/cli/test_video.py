import gc
import re
import resource
import shlex
import sys

import gymnasium as gym
import imageio_ffmpeg
import numpy as np
import pytest
from PIL import Image, ImageSequence
from typer.testing import CliRunner

from drcbf_gym.cli import app
from drcbf_gym.envs.uav.picture import CRASH
from drcbf_gym.evaluation import evaluate, record_video
from drcbf_gym.evaluation.frames import CORRECTED, VIOLATED
from drcbf_gym.wrappers import make_env
from tests.evaluation.pendulum import Thrice
from tests.evaluation.subjects import CAR, HERE, full_throttle


def run(*arguments):
    return CliRunner().invoke(app, ["video", *map(str, arguments)])


def frames(path):
    with Image.open(path) as gif:
        return [np.array(frame.convert("RGB"), float) for frame in ImageSequence.Iterator(gif)]


def test_a_saved_episode_is_shown_up_to_its_crash(tmp_path):
    summary = evaluate(CAR, methods="none", episodes=1, out=tmp_path)
    result = run(tmp_path / "worst/none-1.npz", "--out", tmp_path / "end.gif", "--seconds", 1)
    assert result.exit_code == 0, result.output
    assert f"{summary['violations']} of {summary['steps']}." in result.stdout
    run(CAR, "--policy", "adversary", "--method", "none", "--out", tmp_path / "whole.gif")
    end, whole = frames(tmp_path / "end.gif"), frames(tmp_path / "whole.gif")
    assert (len(end), len(whole)) == (11, summary["steps"] + 1)
    assert np.abs(end[-1] - whole[-1]).mean() < 0.1 < np.abs(end[-1] - whole[0]).mean()


@pytest.mark.parametrize("speed", [4, 5])
def test_a_drones_crash_is_the_last_frame_and_is_marked(tmp_path, speed):
    out, options = tmp_path / "crash.gif", ["--policy", "adversary", "--method", "none"]
    assert run("DRCBF/UAV-v0", *options, "--speed", speed, "--out", out).exit_code == 0
    marked = [(np.abs(each - CRASH).sum(axis=-1) < 30).sum() > 100 for each in frames(out)]
    assert marked[-1] and not any(marked[:-1])


def test_an_mp4_of_the_drone_runs_as_fast_as_asked(tmp_path):
    out = tmp_path / "new" / "drone.mp4"
    result = run("DRCBF/UAV-v0", "--out", out, "--seconds", 0.8, "--speed", 2)
    assert result.exit_code == 0, result.output
    count, seconds = imageio_ffmpeg.count_frames_and_secs(str(out))
    assert count == 11
    assert seconds == pytest.approx(0.4, abs=0.1)
    assert [*out.parent.iterdir()] == [out]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([CAR, "--out", "car.avi"], ".gif or .mp4"),
        ([CAR, "--out", "mine.gif"], "exists already"),
        ([CAR, "--out", "car.gif", "--seconds", 1000], "at most 3,000 frames"),
        ([CAR, "--out", "car.gif", "--speed", 1e-9], "Give one from 0.01"),
        (["gone.npz", "--out", "car.gif"], "gone.npz"),
        (["gone.npz", "--out", "car.gif", "--seed", 1], "has its own"),
        ([f"{HERE}:Puck", "--policy", "random", "--out", "car.gif"], "render_mode"),
    ],
)
def test_a_wrong_call_writes_nothing(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.gif").write_text("mine")
    result = run(*arguments)
    assert result.exit_code == 2
    assert message in result.stderr
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"mine.gif": "mine"}


def near_car(render_mode=None):
    return make_env(CAR, render_mode=render_mode, lead=5, episode_seconds=9)


def repeated_car(render_mode=None):
    return Thrice(near_car(render_mode))


@pytest.mark.parametrize("env", ["near_car", "repeated_car"])
def test_the_reports_command_films_an_episode_as_its_filter_showed_it(tmp_path, monkeypatch, env):
    monkeypatch.chdir(tmp_path)
    summary = evaluate(f"{__name__}:{env}", full_throttle, episodes=1, out=".")
    assert 0 < summary["methods"]["kdrcbf"]["corrections"] < 90
    command = re.search(
        "drcbf-gym video (.*)</code>", (tmp_path / "report.html").read_text("utf-8")
    )
    *arguments, flag = shlex.split(command[1])
    refused = run(*arguments)
    assert refused.exit_code == 2 and f"wants to run {__name__}:{env}" in refused.stderr
    assert run(*arguments, flag, "--speed", 25).exit_code == 0
    record_video(near_car, "live.gif", policy=full_throttle, speed=25)
    assert len(frames("live.gif")) == 10
    assert (tmp_path / "live.gif").read_bytes() == (tmp_path / arguments[-1]).read_bytes()


def test_a_saved_episode_shows_its_backup_plan_while_the_filter_takes_the_same_path(tmp_path):
    evaluate("DRCBF/Quadrotor-v0", "random", episodes=1, max_steps=2, out=tmp_path)
    record_video(tmp_path / "worst/backup-1.npz", tmp_path / "saved.gif")
    record_video("DRCBF/Quadrotor-v0", tmp_path / "live.gif", policy="random", seconds=0.04)
    assert (tmp_path / "live.gif").read_bytes() == (tmp_path / "saved.gif").read_bytes()


@pytest.mark.parametrize("name", ["car.gif", "car.mp4"])
@pytest.mark.parametrize("share", [0.1, 0.99])
def test_a_video_that_does_not_fit_on_the_disk_fails_and_leaves_nothing(tmp_path, name, share):
    out, limits = tmp_path / name, resource.getrlimit(resource.RLIMIT_FSIZE)
    assert run(CAR, "--out", out, "--seconds", 0.5).exit_code == 0
    room = int(share * out.stat().st_size)
    out.unlink()
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        result = run(CAR, "--out", out, "--seconds", 0.5)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (result.exit_code, result.stdout) == (2, "")
    assert f"{out} was not written" in result.stderr
    assert not [*tmp_path.iterdir()]


@pytest.mark.parametrize("name", ["car.gif", "car.mp4"])
def test_a_file_that_appears_during_the_recording_is_kept(tmp_path, name):
    def policy(observation):
        (tmp_path / name).write_text("mine")
        return [0.0]

    with pytest.raises(OSError, match="was not written: File exists"):
        record_video(CAR, tmp_path / name, policy=policy, seconds=0.2)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "mine"}


def test_an_env_that_measures_nothing_is_not_said_to_have_no_violation(tmp_path):
    out = tmp_path / "swing.mp4"
    result = run("Pendulum-v1", "--policy", "random", "--seconds", 0.1, "--out", out)
    assert result.stdout == f"Wrote {out}.\n"


ROBOT = """
import gymnasium as gym
from drcbf_gym.wrappers import DRCBFWrapper
from tests.wrappers.foreign import pendulum_filter

def make(render_mode=None):
    env = gym.make("Pendulum-v1", render_mode=render_mode, max_episode_steps=12)
    return DRCBFWrapper(env, safety_filter=pendulum_filter(), state=lambda e: e.unwrapped.state)

def push(observation):
    return [2.0]

if "Robot-v0" not in gym.registry:
    gym.register("Robot-v0", "robot:make")
"""


@pytest.fixture
def robot(tmp_path, monkeypatch):
    """A user's module in the current directory. The result forgets it, as a new process would."""
    (tmp_path / "robot.py").write_text(ROBOT)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])

    def forget():
        sys.path[:] = [each for each in sys.path if each != str(tmp_path)]
        del sys.modules["robot"], gym.registry["Robot-v0"]

    __import__("robot")
    yield forget
    forget()


def panel_shows(colour, path):
    """For each frame, whether the panel's line of text has this colour."""
    return [(np.abs(each[500:530] - colour).sum(axis=-1) < 40).sum() > 50 for each in frames(path)]


@pytest.mark.parametrize("method", ["own", "none"])
def test_a_foreign_envs_video_marks_each_correction_and_violation(robot, method):
    trace = record_video("robot:make", "live.gif", policy="robot:push", method=method)
    corrected = (trace.applied != trace.proposed).ravel()
    assert (corrected.any(), trace.violated.any()) == (method == "own", method == "none")
    assert panel_shows(CORRECTED, "live.gif") == [False, *corrected]
    assert panel_shows(VIOLATED, "live.gif") == [False, *trace.violated]


@pytest.mark.parametrize("env", ["robot:make", "Robot-v0"])
def test_the_reports_command_finds_the_users_module(robot, tmp_path, monkeypatch, env):
    evaluate(env, "robot:push", episodes=1, out="runs/robot")
    record_video(env, "live.gif", policy="robot:push", seconds=0.6)
    robot()
    monkeypatch.chdir(folder := tmp_path / "runs/robot")
    command = re.search("drcbf-gym video (.*)</code>", (folder / "report.html").read_text("utf-8"))
    *arguments, flag = shlex.split(command[1])
    assert "--trust" in run(*arguments).stderr and "robot" not in sys.modules
    result = run(*arguments, flag)
    assert result.exit_code == 0, result.output
    assert (tmp_path / "live.gif").read_bytes() == (folder / arguments[-1]).read_bytes()


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_mujoco_with_no_display_tries_egl_and_else_names_the_remedy(tmp_path, monkeypatch):
    def missing(width, height):
        raise ImportError("no libEGL")

    renderers = pytest.importorskip("gymnasium.envs.mujoco.mujoco_rendering")._ALL_RENDERERS
    monkeypatch.setitem(renderers, "egl", missing)
    monkeypatch.setattr(sys, "platform", "linux")
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "MUJOCO_GL"):
        monkeypatch.delenv(name, raising=False)
    result = run("InvertedPendulum-v5", "--policy", "random", "--out", tmp_path / "pole.gif")
    assert result.exit_code == 2 and not [*tmp_path.iterdir()]
    assert "no libEGL" in result.stderr and "install libegl1" in result.stderr
    del result
    gc.collect()  # the renderer that failed to start also fails to close
