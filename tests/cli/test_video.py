import imageio_ffmpeg
import numpy as np
import pytest
from PIL import Image, ImageSequence
from typer.testing import CliRunner

from drcbf_gym.cli import app
from drcbf_gym.envs.uav.picture import CRASH
from drcbf_gym.evaluation import evaluate
from tests.evaluation.subjects import CAR, HERE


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
