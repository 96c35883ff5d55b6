"""Opening a file runs no code. Each payload here only makes a file, to show whether it has run."""

import base64
import io
import json
import pickle
import shutil
import sys
import zipfile
from functools import partial
from pathlib import Path

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.envs import BitFlippingEnv
from stable_baselines3.common.vec_env import VecNormalize
from typer.testing import CliRunner

from drcbf_gym import Bounds, StoredFileError, UntrustedFileError, storage
from drcbf_gym.agents import load_run, load_sb3_policy, load_vec_normalize, train
from drcbf_gym.agents.archive import resume_command
from drcbf_gym.cli import app
from drcbf_gym.envs import SafetyTask
from drcbf_gym.loading import check_stored_env
from drcbf_gym.unpickling import KNOWN, unpickle
from tests.agents.helpers import quick, read, snapshot
from tests.agents.ledge import LEDGE

WANTS = r"wants to run tests.stored.test_trust:leave_mark.*--trust"


def leave_mark(path, value):
    Path(path).touch()
    return value


class Call:
    """Pickles as the given call, with a state to set on its result if there is one."""

    def __init__(self, *reduced):
        self.reduced = reduced

    def __reduce__(self):
        return self.reduced


@pytest.fixture
def mark(tmp_path):
    return tmp_path / "mark"


def marking(mark, value=None):
    """A pickle of `value` that leaves the mark as it is loaded."""
    return cloudpickle.dumps(Call(leave_mark, (str(mark), value)))


def text(pickled):
    return base64.b64encode(pickled).decode()


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as members:
        contents = {each: members.read(each) for each in members.namelist()}
    contents[name] = change(contents.get(name))
    with zipfile.ZipFile(path, "w") as members:
        for each, content in contents.items():
            members.writestr(each, content)


def with_keys(**changes):
    return lambda content: json.dumps(json.loads(content) | changes)


def set_in_run(run, **changes):
    (run / "settings.json").write_text(json.dumps(read(run / "settings.json") | changes))
    for name in ("model.zip", "checkpoint.zip"):
        rewrite(run / name, "drcbf/settings.json", with_keys(**changes))


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    quick(out := tmp_path_factory.mktemp("run"), "sac", steps=48)
    return out


@pytest.fixture
def run(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run")


@pytest.fixture
def plugin(tmp_path, mark, monkeypatch):
    """The id of an env whose module leaves the mark as it is imported."""
    (tmp_path / "plugin.py").write_text(
        f"import gymnasium, pathlib\npathlib.Path({str(mark)!r}).touch()\n"
        "gymnasium.register('Plugin-v0', 'tests.agents.ledge:Ledge', disable_env_checker=True)"
    )
    monkeypatch.syspath_prepend(tmp_path)
    yield "plugin:Plugin-v0"
    sys.modules.pop("plugin", None), gym.registry.pop("Plugin-v0", None)


def assert_needs_trust(use, mark, wanted=WANTS):
    with pytest.raises(UntrustedFileError, match=wanted):
        use()
    assert not mark.exists()
    use(trust=True)
    assert mark.exists()
    mark.unlink()


@pytest.mark.parametrize("member", ["data", "drcbf/filter.pkl"])
def test_a_pickle_in_a_runs_archive(run, mark, member):
    in_data = with_keys(gamma={":serialized:": text(marking(mark, 0.9))})
    for name in ("model.zip", "checkpoint.zip"):
        rewrite(run / name, member, in_data if member == "data" else lambda _: marking(mark))
    assert_needs_trust(lambda **trust: load_run(run, **trust).safety_filter, mark)
    assert_needs_trust(partial(train, out=run, resume=True), mark)


def test_the_replay_buffer_and_a_refusal_changes_nothing(run, mark):
    member = "drcbf/replay_buffer.pkl"
    rewrite(run / "checkpoint.zip", member, lambda old: marking(mark, pickle.loads(old)))
    before = snapshot(run)
    result = CliRunner().invoke(app, ["train", "--resume", "--out", str(run)])
    assert result.exit_code == 2 and "replay buffer" in result.stderr and snapshot(run) == before
    assert_needs_trust(partial(train, out=run, resume=True), mark)


def test_the_weights_never_run_code(run, mark):
    torch.save(Call(leave_mark, (str(mark), {})), weights := io.BytesIO())
    rewrite(run / "model.zip", "policy.pth", lambda _: weights.getvalue())
    for load in (load_run, load_sb3_policy):
        with pytest.raises(ValueError, match="leave_mark"):
            load(run / "model.zip")
    assert not mark.exists()


def test_an_env_argument_when_it_is_used(run, mark):
    set_in_run(run, env_args={"limit": {":python:": "1.0", ":pickle:": text(marking(mark, 1.0))}})
    assert load_run(run).make_env(limit=2.0).unwrapped.limit == 2
    assert_needs_trust(lambda **trust: load_run(run, **trust).make_env(), mark)
    assert_needs_trust(partial(train, out=run, resume=True), mark)


@pytest.mark.parametrize("use", ["make_env", "resume"])
def test_the_module_of_an_env_id(run, mark, plugin, use):
    set_in_run(run, env_id=plugin)
    uses = {
        "make_env": lambda **trust: load_run(run, **trust).make_env(),
        "resume": partial(train, out=run, resume=True),
    }
    assert_needs_trust(uses[use], mark, "wants to run plugin:Plugin-v0")
    uses[use]()  # it is registered by now


def test_an_id_that_the_caller_names_needs_no_trust(run, plugin):
    set_in_run(run, env_id=plugin)
    assert train(plugin, out=run, resume=True, steps=56)["steps"] == 56


def test_stable_baselines_is_given_no_env_id_to_make(run, mark, plugin):
    rewrite(run / "model.zip", "data", with_keys(env=plugin))
    assert load_run(run).model.env is None and not mark.exists()
    sb3.SAC.load(run / "model.zip", seed=None)
    assert mark.exists()


@pytest.mark.parametrize(
    ("env_id", "env_args", "wanted"),
    [
        ("os:getcwd", {}, "os:getcwd"),
        ("tests.agents.ledge:Ledge", {}, "ledge:Ledge"),
        ("not_imported:CartPole-v1", {}, "not_imported"),
        (LEDGE, {"inner": [{"entry_point": "some.module:make"}]}, "some.module:make"),
        (LEDGE, {"lead": r"C:\cycle.csv", "when": "12:30"}, None),
        ("DRCBF/ACC-v0", {"lead_time_unit": "mm:ss"}, None),
    ],
)
def test_which_stored_envs_need_trust(env_id, env_args, wanted):
    check = partial(check_stored_env, env_id, env_args, "The file")
    check(trust=wanted is not None)
    if wanted:
        with pytest.raises(UntrustedFileError, match=wanted):
            check(trust=False)


@pytest.mark.parametrize("holds", ["a pickle", "a module"])
def test_a_config(tmp_path, mark, plugin, holds):
    seed = {":python:": "0", ":pickle:": text(marking(mark, 0))} if holds == "a pickle" else 0
    config = {"env_id": LEDGE if seed else plugin, "method": "none", "steps": 8, "seed": seed}
    (path := tmp_path / "config.json").write_text(json.dumps(config | {"n_envs": 1}))
    command = ["train", "--config", str(path), "--out", str(tmp_path / "out")]
    result = CliRunner().invoke(app, command)
    assert result.exit_code == 2 and "wants to run" in result.stderr
    assert not mark.exists() and not (tmp_path / "out").exists()
    assert CliRunner().invoke(app, [*command, "--trust"]).exit_code == 0 and mark.exists()


def test_resuming_inside_a_run_folder_does_not_put_it_on_the_import_path(run, monkeypatch):
    monkeypatch.chdir(run)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    assert CliRunner().invoke(app, ["train", "--resume", "--out", "."]).exit_code == 0
    assert str(run) not in sys.path


def test_the_command_that_resumes_a_run_has_the_flag_only_if_it_is_needed(run):
    assert resume_command(run).endswith(" --trust")  # for the module in its id
    set_in_run(run, env_id="Ledge-v0")
    assert resume_command(run) == f"drcbf-gym train --resume --out {run}"
    set_in_run(run, env_args=storage.encode({"push": lambda: 0.0}))
    assert resume_command(run).endswith(" --trust")


def test_a_layers_pickled_filter_is_set_aside_but_nothing_beside_it(mark):
    code, load = Call(leave_mark, (str(mark), 1)), partial(unpickle, name="It", trust=False)
    assert load(pickle.dumps({"safety": code, "size": 2}), without="safety") == {"size": 2}
    with pytest.raises(UntrustedFileError, match=WANTS):
        load(pickle.dumps({"safety": code, "size": [code]}), without="safety")
    assert not mark.exists()


@pytest.mark.parametrize("algo", ["PPO", "A2C", "SAC", "TD3", "DDPG", "DQN"])
def test_an_ordinary_zip_opens_even_with_a_schedule_of_the_users(algo, tmp_path):
    env = gym.make("CartPole-v1" if algo == "DQN" else "Pendulum-v1")
    options = {"net_arch": [4], "activation_fn": torch.nn.ELU}
    model = getattr(sb3, algo)("MlpPolicy", env, lambda left: left, policy_kwargs=options)
    model.save(path := tmp_path / "model.zip")
    seen = np.array([env.observation_space.sample().clip(-1, 1) for _ in range(9)])
    found = load_sb3_policy(path).predict(seen, deterministic=True)[0]
    np.testing.assert_array_equal(found, model.predict(seen, deterministic=True)[0])


def test_a_zip_whose_network_is_code(run, mark):
    kind = {":serialized:": text(marking(mark, sb3.sac.MlpPolicy))}
    rewrite(run / "model.zip", "data", with_keys(policy_class=kind))
    assert_needs_trust(partial(load_sb3_policy, run / "model.zip"), mark)


def test_vec_normalize(tmp_path, mark):
    envs, path = VecNormalize(make_vec_env("Pendulum-v1", 2)), tmp_path / "statistics.pkl"
    envs.reset(), envs.step(np.ones((2, 1))), envs.save(path)
    found = load_vec_normalize(path).normalize_obs(np.ones(3))
    np.testing.assert_array_equal(found, envs.normalize_obs(np.ones(3)))
    path.write_bytes(marking(mark, envs))
    assert_needs_trust(partial(load_vec_normalize, path), mark)
    path.write_bytes(pickle.dumps([]))
    with pytest.raises(StoredFileError, match="holds a list"):
        load_vec_normalize(path)


def test_a_run_with_hindsight_replay_resumes(tmp_path, monkeypatch):
    make = partial(BitFlippingEnv, 3, continuous=True, max_steps=3)
    monkeypatch.setitem(gym.registry, "Bits-v0", gym.envs.registration.EnvSpec("Bits-v0", make))
    quick(tmp_path, "sac", {"replay_buffer_class": sb3.HerReplayBuffer}, "Bits-v0", steps=48)
    assert train(out=tmp_path, resume=True, steps=96)["steps"] == 96


def guarded(value, protocol=5):
    return unpickle(pickle.dumps(value, protocol), "It", trust=False)


@pytest.mark.parametrize("protocol", [4, 5])
def test_arrays_of_every_layout_are_data(protocol):
    table = np.arange(6.0).reshape(2, 3)
    for array in (table, table.T, table[:, ::2], table.astype(">i2"), np.array(["a", "bc"])):
        found = guarded(array, protocol)
        assert found.tolist() == array.tolist() and found.dtype.kind == array.dtype.kind
    assert guarded(np.array([{"a": np.float32(2)}]), protocol)[0] == {"a": 2}


def test_code_is_found_wherever_it_is_nested(mark):
    code = Call(leave_mark, (str(mark), 1))
    for value in (np.array([code]), Call(Bounds, (code, code)), Call(gym.spaces.Box, (0, 1), code)):
        with pytest.raises(UntrustedFileError, match=WANTS):
            guarded(value)
    with pytest.raises(UntrustedFileError, match="_unpickled"):  # it holds a pickle of its own
        guarded(SafetyTask({"own": code}))
    with pytest.raises(UntrustedFileError, match="a function stored in the file"):
        storage.decode(storage.encode([lambda: 0]))
    assert not mark.exists()


def test_a_known_class_gives_no_way_to_its_attributes_or_to_change_it():
    name = b"\x80\x04cdrcbf_gym.safety.sets\nBounds"
    with pytest.raises(UntrustedFileError, match="__globals__"):
        unpickle(name + b".__init__.__globals__\n.", "It", trust=False)
    set_attribute = b"\nN}Vmarked\nK\x01s\x86b."
    with pytest.raises(StoredFileError, match="it would change"):
        unpickle(name + set_attribute, "It", trust=False)
    assert not hasattr(Bounds, "marked")


def test_an_array_of_objects_cannot_be_made_of_raw_bytes():
    assert not isinstance(guarded(Call(np.ndarray, ((1,), "O", bytes(8)))), np.ndarray)
    make, arguments, state = np.array([None]).__reduce__()
    for forged in (
        Call(np.dtype, ("O8", False, True), (3, "|", None, None, None, -1, -1, 0)),
        Call(make, arguments, (1, (2,), *state[2:])),
        np.zeros(1, "f8,O"),
    ):
        with pytest.raises(StoredFileError, match=r"an array|the layout"):
            guarded(forged)


def test_no_known_class_is_one_that_restores_a_pickle_of_its_own():
    for reference in KNOWN:
        if reference.startswith("drcbf_gym"):
            kind = unpickle(f"c{reference}\n.".replace(":", "\n").encode(), "It", trust=False)
            is_network = issubclass(kind, torch.nn.Module)  # whose state is plain attributes
            assert is_network or not hasattr(kind, "__setstate__")
            assert guarded(kind) is kind
