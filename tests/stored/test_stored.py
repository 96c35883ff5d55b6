"""What earlier releases stored must open, and act as it did. The samples are never regenerated.

If one fails after a move, add the old path to drcbf_gym/migrations.py.
"""

import base64
import json
import pickle
import pkgutil
import shutil
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

from drcbf_gym import (
    Ball,
    Bounds,
    BrakingCurve,
    StoredFileError,
    UntrustedFileError,
    load_filter,
    migrations,
    storage,
)
from drcbf_gym.agents import load_run, train
from drcbf_gym.envs import DriveCycle
from drcbf_gym.evaluation import evaluate, replay
from tests.agents.helpers import quick, read
from tests.stored import carts

HERE = Path(__file__).parent
FIRST = HERE / "release-1"
SECOND = HERE / "release-2"
EXPECTED = np.load(FIRST / "expected.npz")
PYTHON = "{}.{}".format(*sys.version_info)


def names(folder, pattern="*"):
    return sorted(path.stem for path in folder.glob(pattern))


def assert_answers(safety, name):
    size, inputs = len(safety.system.states), safety.system.input_size
    x, u, expected = np.hsplit(EXPECTED[f"filter {name}"].copy(), [size, size + inputs])
    action, status, guaranteed = safety(x, u)
    # Deep within a constraint, the first release could stand still where it should steer back.
    for k in np.flatnonzero((status == "OUTSIDE") & ~np.isclose(action, expected[:, :-1]).all(1)):
        moves = safety.system.input_matrix(x[k]) @ np.transpose([expected[k, :-1], action[k]])
        b = min((b for _, b in safety.constraint_functions), key=lambda b, at=x[k]: b(at))
        old, new = (b(x[k] + 0.01 * move) for move in moves.T)
        assert new > old
        expected[k, :-1] = action[k]
    np.testing.assert_allclose(np.column_stack([action, guaranteed]), expected, atol=1e-9)


@pytest.mark.parametrize("name", names(HERE / "filter-format-1"))
def test_a_filter_file_of_format_1_gives_the_answers_that_it_gave(name):
    assert_answers(load_filter(HERE / "filter-format-1" / f"{name}.json"), name)


@pytest.mark.parametrize("name", names(HERE / "filter-format-2"))
def test_a_filter_file_of_format_2_still_allows_for_what_moves(name):
    safety = load_filter(HERE / "filter-format-2" / f"{name}.json")
    is_passive = safety.constraint_functions[0][1].in_motion is not None
    assert is_passive == (name == "passive") and safety.system.parameters["lead"].speed.high > 0
    rate = {} if is_passive else {"lead_rate": 0}
    assert safety.contains([0, 2], {"lead": 6} | rate)
    assert not safety.contains([0, 2], {"lead": 0.55} | rate)


def test_it_still_ends_in_its_orbit_and_limits_its_input():
    orbit = load_filter(HERE / "filter-format-2-design" / "orbit.json")
    assert orbit.contains([[0, 0, 0, 20], [480, 0, 0, 20]]).tolist() == [True, False]
    power = load_filter(HERE / "filter-format-2-design" / "power.json")
    action, _, guaranteed = power([-0.9, 0.8], [2])
    assert guaranteed and 1 < action[0] < 1 / 0.8


@pytest.mark.parametrize("name", names(FIRST / "episodes"))
def test_a_saved_episode_replays(name):
    path = FIRST / "episodes" / f"{name}.npz"
    assert len(replay(path, trust=True).margins) >= 30


@pytest.mark.parametrize(
    "run", ["release-1/training/drone", "release-1/training/layer", "run-format-2"]
)
def test_a_run_resumes_with_its_filter_and_becomes_the_newest_format(run, tmp_path):
    out, has_lead = shutil.copytree(HERE / run, tmp_path / "run"), run.endswith("layer")
    moved = {"lead": FIRST / "training" / "cycle.csv"} if has_lead else {}
    trust = run.startswith("release-1")  # format 1 pickled its filter
    load_run(out, trust=trust).make_env(**{"lead": 20.0} if has_lead else {}).close()
    summary = train(out=out, resume=True, steps=48, env_args=moved, trust=trust)
    assert summary["steps_not_guaranteed"] == 0
    assert read(out / "settings.json")["format"] == 2
    members = zipfile.ZipFile(out / "model.zip").namelist()
    assert "drcbf/filter.json" in members and "drcbf/filter.pkl" not in members
    assert evaluate(policy=out, episodes=1, max_steps=5)["violations"] == 0


@pytest.mark.parametrize(("name", "proposal"), read(SECOND / "proposals.json").items())
@pytest.mark.filterwarnings("ignore:A step is")  # the user's own filter promises nothing
def test_a_run_of_format_2_opens_whole_and_needs_trust_only_for_code(name, proposal, tmp_path):
    out, trust = shutil.copytree(SECOND / name, tmp_path / "run"), name == "own-filter"
    if trust:
        with pytest.raises(UntrustedFileError, match="carts:Spring"):
            load_run(out)
    run = load_run(out, trust=trust)
    observation = np.full(run.model.observation_space.shape, 0.5, np.float32)
    assert run.predict(observation)[0] == pytest.approx(proposal, abs=1e-6)
    env = run.make_env().unwrapped
    if name == "backup-plan":
        assert run.act(observation, [0, 0]).guaranteed and run.shield.tube is not None
    if name == "own-filter":
        assert isinstance(run.safety_filter, carts.Spring) and run.safety_filter.reach == 0.5
        assert run.act(observation, [0.6, 0]).action == -2
    if name == "pickled-arguments":
        assert env.starts == Bounds([0.1, 0], [0.2, 0.1]) and env.kept.pop("table").sum() == 3
        kept = {"ball": Ball(0.5), "gain": BrakingCurve(1.5), "limit": np.inf}
        assert env.kept == kept | {"cycle": DriveCycle([0, 1], [2, 3])}
    assert train(out=out, resume=True, steps=48, trust=trust)["steps"] == 48


def test_every_stored_name_leads_to_an_object():
    for today in migrations.NAMES.values():
        assert isinstance(pkgutil.resolve_name(today), type)


def functions(version):
    return pickle.loads((HERE / "functions" / f"python-{version}.pkl").read_bytes())


@pytest.mark.parametrize("version", ["3.11", "3.12", "3.13", "3.14"])
def test_a_function_from_another_python_is_refused_and_one_from_this_runs(version):
    if version == PYTHON:
        assert storage.loads(functions(version)[0])(0, [1, 4]) == (0, 8)
        return
    for pickled in functions(version):
        with pytest.raises(StoredFileError, match="another version of Python"):
            storage.loads(pickled)


def test_a_run_that_holds_one_is_refused_before_stable_baselines_calls_it(tmp_path):
    foreign = functions("3.13" if PYTHON == "3.11" else "3.11")[1]
    quick(tmp_path / "run", algo_args={"learning_rate": lambda left: 1e-3})
    with (
        zipfile.ZipFile(tmp_path / "run" / "model.zip") as own,
        zipfile.ZipFile(tmp_path / "model.zip", "w") as other,
    ):
        data = json.loads(own.read("data"))
        data["learning_rate"][":serialized:"] = base64.b64encode(foreign).decode()
        for name in own.namelist():
            other.writestr(name, json.dumps(data) if name == "data" else own.read(name))
    with pytest.raises(StoredFileError, match=r"learning_rate in .*another version of Python"):
        load_run(tmp_path / "model.zip", trust=True)
    with pytest.raises(StoredFileError, match="another version of Python"):
        storage.decode(
            {":python:": "f", ":pickle:": base64.b64encode(foreign).decode()}, trust=True
        )
