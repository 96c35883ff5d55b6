import json
import sys
import threading
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from drcbf_gym import HOCBF, SafetyFilter, Shield, StoredFileError, storage
from drcbf_gym.evaluation import evaluate, record_video, replay
from drcbf_gym.filters.backup_filter import BackupFilter
from drcbf_gym.trusted.errors import UntrustedFileError
from drcbf_gym.wrappers import DRCBFWrapper
from tests.evaluation import pendulum
from tests.evaluation.pendulum import Thrice, upright
from tests.evaluation.subjects import CAR, HERE, Puck, Trap, dice, puck, rows, saved_summary

STORED = Path(__file__).with_name("stored")


def forbid(monkeypatch, *kinds):
    """As if a later release had changed these classes beyond recognition."""

    def fail(*arguments, **options):
        raise TypeError("this class has changed")

    for kind in kinds:
        for name in ("__init__", "__setstate__", "__call__"):
            monkeypatch.setattr(kind, name, fail, raising=False)


@pytest.mark.parametrize(
    ("env", "policy", "arguments"),
    [
        (CAR, "adversary", {"episode_seconds": 9}),
        ("DRCBF/UAVArena-v0", "adversary", {"episode_seconds": 1}),
        (f"{HERE}:puck", dice, {}),
    ],
)
def test_the_worst_episodes_replay_exactly(tmp_path, env, policy, arguments):
    summary = evaluate(env, policy, episodes=5, env_args=arguments, out=tmp_path)
    traces = [
        replay(tmp_path / each["file"], env) for each in summary["methods"]["kdrcbf"]["worst"]
    ]
    least = sorted(float(row["least_margin"]) for row in rows(tmp_path))
    assert [trace.margins.min() for trace in traces] == least[:3]


def test_an_episode_of_format_1_still_opens():
    trace = replay(Path(__file__).with_name("episode-format-1.npz"), trust=True)
    assert trace.violated.tolist() == [False, True, False]


def test_an_evaluation_folder_of_format_1_replays_as_its_summary_says(monkeypatch):
    forbid(monkeypatch, Shield, DRCBFWrapper)
    folder = STORED / "evaluation-format-1"
    for method in saved_summary(folder)["methods"].values():
        trace = replay(folder / method["worst"][0]["file"])
        assert (len(trace.margins), trace.margins.min()) == (30, method["least_margin"])


@pytest.mark.parametrize(("method", "violations"), [("own", 0), ("none", 15)])
def test_the_margins_of_format_1_tell_its_start_under_any_filter(method, violations, monkeypatch):
    path = STORED / f"redrawn-{method}.npz"
    seed = json.loads(str(np.load(path)["header"]))["seed"]
    before = upright().reset(seed=seed)[1]["redrawn_starts"]
    monkeypatch.setattr(pendulum, "GAINS", (5.0, 8.0))
    assert 0 < before != upright().reset(seed=seed)[1]["redrawn_starts"]
    assert replay(path, trust=True).violated.sum() == violations


@pytest.mark.parametrize("name", ["copied-backup", "copied-repeat-none", "python-3.11-lambda"])
def test_a_pickled_wrapper_of_format_1_replays_without_being_built(name, monkeypatch):
    forbid(monkeypatch, Shield, DRCBFWrapper, SafetyFilter, BackupFilter)
    if "lambda" in name and sys.version_info[:2] != (3, 11):
        with pytest.raises(StoredFileError, match="another version of Python"):
            replay(STORED / f"{name}.npz", trust=True)
    else:
        assert replay(STORED / f"{name}.npz", trust=True).margins[0] > 0


def test_a_repeat_of_format_1_gets_its_unrecorded_actions_from_its_filter():
    assert len(replay(STORED / "copied-repeat-own.npz", trust=True).margins) == 10


def test_an_episode_of_format_2_still_opens(monkeypatch):
    forbid(monkeypatch, Shield, DRCBFWrapper, SafetyFilter)
    trace = replay(STORED / "episode-format-2.npz", trust=True)
    assert (len(trace.actions), len({*trace.actions.ravel()})) == (30, 10)


def test_a_changed_filter_cannot_spoil_an_episode(tmp_path, monkeypatch):
    def played(out):
        summary = evaluate(lambda: Thrice(upright()), "random", episodes=1, out=out)
        return summary["methods"]["kdrcbf"]["redrawn_starts"], np.load(out / "worst/kdrcbf-1.npz")

    redrawn, saved = played(tmp_path / "before")
    monkeypatch.setattr(pendulum, "GAINS", (5.0, 8.0))
    assert 0 < redrawn != played(tmp_path / "after")[0]
    trace = replay(tmp_path / "before/worst/kdrcbf-1.npz", lambda: Thrice(upright()))
    assert (trace.applied == saved["applied"]).all()


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    out, lock = tmp_path_factory.mktemp("saved"), threading.Lock()
    evaluate(lambda: lock and puck(), episodes=1, out=out)
    return out / "worst" / "kdrcbf-1.npz"


def test_an_env_that_cannot_be_saved_is_asked_for(saved):
    with pytest.raises(ValueError, match="Pass it to `replay` as `env`"):
        replay(saved)
    assert len(replay(saved, puck).margins) == 60


@pytest.mark.parametrize("env", [partial(puck, HOCBF), partial(puck, b=lambda x: 0.5 - x[0]), Puck])
def test_another_filter_another_barrier_or_none_at_all_will_do(saved, env):
    assert replay(saved, env).guaranteed.all()


def test_another_observation_of_the_same_states_will_do(saved):
    doubled = gym.wrappers.TransformObservation(Puck(), lambda x: 2 * x, None)
    assert len(replay(saved, puck(env=doubled)).margins) == 60


class Bumped(Puck):
    def step(self, action):
        self.x[0] += 1e-6 * (self.steps == 7)
        return super().step(action)


@pytest.mark.parametrize("env", [Bumped, lambda: puck(env=Bumped())])
def test_a_changed_env_is_noticed(saved, env):
    with pytest.raises(ValueError, match="went differently from step 7"):
        replay(saved, env)


def test_a_changed_env_is_noticed_in_format_1(monkeypatch):
    monkeypatch.setattr("drcbf_gym.evaluation.migrations._MOST_STARTS", 100)
    heavier = upright()
    heavier.unwrapped.g = 10.001
    with pytest.raises(ValueError, match="went differently from step 0"):
        replay(STORED / "redrawn-own.npz", heavier)


def rewritten(path, out, **changes):
    arrays = dict(np.load(path))
    np.savez(out, **arrays | {"header": json.dumps(json.loads(str(arrays["header"])) | changes)})
    return out


@pytest.mark.parametrize("format_", [1, 2])
@pytest.mark.parametrize("way", ["function", "id", "pickled env", "pickled argument"])
def test_opening_an_episode_runs_no_code_without_trust(saved, tmp_path, monkeypatch, way, format_):
    mark, module = tmp_path / "mark", f"marker_{way[:2]}{format_}"
    (tmp_path / f"{module}.py").write_text(f"open({str(mark)!r}, 'w').close()")
    monkeypatch.syspath_prepend(tmp_path)
    changes, named = {
        "function": ({"env": f"{module}:make"}, f"{module}:make"),
        "id": ({"env": f"{module}:Pendulum-v1"}, f"{module}:Pendulum-v1"),
        "pickled env": ({"env": storage.encode(Trap(mark))}, "touch"),
        "pickled argument": ({"env": CAR, "env_args": storage.encode({"a": Trap(mark)})}, "touch"),
    }[way]
    path = rewritten(saved, tmp_path / "episode.npz", format=format_, **changes)
    for opened in (replay, partial(record_video, out=tmp_path / "out.gif")):
        with pytest.raises(UntrustedFileError, match=f"{named}.*--trust"):
            opened(path)
    assert not mark.exists()
    with pytest.raises(ValueError):
        replay(path, trust=True)
    assert mark.exists()


def test_a_damaged_or_newer_file_is_refused(saved, tmp_path):
    (tmp_path / "cut.npz").write_bytes(saved.read_bytes()[:300])
    with pytest.raises(ValueError, match="damaged"):
        replay(tmp_path / "cut.npz")
    np.savez(tmp_path / "bare.npz", header=json.dumps({"format": 2, "kind": "episode"}))
    with pytest.raises(ValueError, match=r"damaged.*lacks 'dt'"):
        replay(tmp_path / "bare.npz")
    np.savez(tmp_path / "new.npz", header=json.dumps({"format": 3, "kind": "episode"}))
    with pytest.raises(ValueError, match="Upgrade"):
        replay(tmp_path / "new.npz")


class WarmedUp(gym.Wrapper):
    def reset(self, **arguments):
        self.env.reset(**arguments)
        observation, *_, info = self.env.step(np.ones(1, np.float32))
        return observation, info


def test_outer_wrappers_that_step_in_their_reset_or_draw_numbers_are_counted_and_replayed(tmp_path):
    env = gym.wrappers.StickyAction(WarmedUp(puck()), 0.5)
    summary = evaluate(env, "random", methods=["own", "none"], episodes=1, out=tmp_path)
    for method in summary["methods"].values():
        trace = replay(tmp_path / method["worst"][0]["file"], trust=True)
        assert (method["steps"], trace.proposed[0]) == (60, 1)
