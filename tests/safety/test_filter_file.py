import json
import pickle
import subprocess
import sys
import warnings
from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drcbf_gym import KDRCBF, Bounds, SafetyFilter, StoredFileError, load_filter
from drcbf_gym.filters import filter_file
from drcbf_gym.filters.filter_file import differences, to_json
from drcbf_gym.filters.loading import from_json
from drcbf_gym.wrappers import SafetyWarning
from scripts.fuzzer.models import models
from scripts.testbed import plants
from tests.safety.test_escape import robot
from tests.safety.test_extending import Cautious, Stopper


class Disc(KDRCBF):
    def __init__(self, radius):
        super().__init__(lambda x: np.linalg.norm(x[:3]) - radius, (1, 30), name="</b>é\n")


def shipped(name, method):
    return lambda: gym.make(f"DRCBF/{name}-v0").unwrapped.safety_task().filter_for(method)


def rounder():
    """Under a wider disturbance the drone's own barriers take the usual margin."""
    own = shipped("UAVPoint", "kdrcbf")()
    wider = Bounds(2 * own.system.disturbances.low, 2 * own.system.disturbances.high)
    return SafetyFilter(own.system.replace(disturbances=wider), own.barriers, own.dt)


FILTERS = {
    **{m: shipped("ACC", m) for m in ("kdrcbf", "rdrcbf", "hocbf", "robust", "issf", "observer")},
    "drone": shipped("UAV", "kdrcbf"),
    "drone in more wind": rounder,
    "third order": lambda: plants.JERK.filter(0.07),
    "osqp": lambda: plants.UAV.filter(0.2, "osqp"),
    "escape": lambda: robot("assuming"),
    "unlimited": lambda: SafetyFilter(
        plants.CART.system.replace(inputs=Bounds([-np.inf], [2])),
        KDRCBF(plants.CART.b, (1, 2), k=1),
    ),
    "a subclass": lambda: SafetyFilter(plants.UAV.system, Disc(0.7), 0.02),
    "a new kind": lambda: SafetyFilter(plants.CART.system, Cautious(plants.CART.b, (1, 5)), 0.1),
}


def assert_same_answers(first, second, count=50):
    random, system = np.random.default_rng(0), first.system
    x = random.uniform(-1, 3, (count, len(system.states))) * random.choice([1, 10], (count, 1))
    u = random.normal(size=(count, system.input_size)) * 3
    ours, theirs = first(x, u), second(x, u)
    assert ours.action.tobytes() == theirs.action.tobytes()
    np.testing.assert_equal(ours[1:], theirs[1:])
    np.testing.assert_equal(first.constraints(x), second.constraints(x))


@pytest.mark.parametrize("name", FILTERS)
def test_a_saved_filter_gives_the_same_answers_bit_for_bit(name, tmp_path):
    safety = FILTERS[name]()
    safety.save(tmp_path / "filter.json")
    loaded = load_filter(tmp_path / "filter.json")
    assert_same_answers(safety, loaded)
    assert differences(safety, loaded) == [] and loaded.caveat == safety.caveat
    assert to_json(loaded) == (tmp_path / "filter.json").read_bytes()
    assert_same_answers(safety, pickle.loads(pickle.dumps(loaded)), 5)


@settings(max_examples=12)
@given(models().filter(lambda model: not model.escape))
def test_so_does_a_random_one(model):
    with warnings.catch_warnings(action="ignore"):
        try:
            safety = model.build()
        except ValueError:
            return
        loaded = from_json(to_json(safety), "it")
    assert loaded.caveat == safety.caveat
    np.testing.assert_equal(
        *(
            each.qp.quick(np.linspace(-2, 2, 60).reshape(-1, model.size))
            for each in (safety, loaded)
        )
    )


def test_a_doubt_is_saved_with_the_filter():
    system = plants.CART.system.replace(drift=lambda x: [x[1], np.sum(x, dtype=np.float32)])
    with pytest.warns(SafetyWarning):
        content = to_json(SafetyFilter(system, KDRCBF(plants.CART.b, (1, 5)), 0.1))
    with pytest.warns(SafetyWarning, match="float32"):
        assert not from_json(content, "it")([-5, 0], [0]).guaranteed


def test_loading_unpickles_nothing_and_a_reindented_file_is_whole(tmp_path):
    (tmp_path / "f.json").write_text(json.dumps(document(), indent=2), encoding="utf-8-sig")
    program = (
        "import sys, drcbf_gym; load = drcbf_gym.load_filter; seen = []\n"
        "sys.addaudithook(lambda event, _: seen.append(event))\n"
        "print(load(sys.argv[1]).dt, 'pickle.find_class' in seen)"
    )
    command = [sys.executable, "-c", program, tmp_path / "f.json"]
    assert subprocess.check_output(command, text=True).split() == ["0.1", "False"]


@cache
def saved():
    return to_json(robot("assuming"))


def document():
    return json.loads(saved())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: saved()[:-40], "is damaged"),
        (lambda: b"", "is damaged"),
        (lambda: b"[" * 100_000, "is damaged"),
        (lambda: pickle.dumps(print), "is damaged"),
        (lambda: saved().replace(b'"dt":0.1', b'"dt":0.2'), "fails its checksum"),
        (lambda: saved().replace(b'"format":2', b'"format":3'), "format 3.*Upgrade"),
        (lambda: b'{"format": 1, "kind": "train"}', "not a filter file"),
        (lambda: saved() + b" " * filter_file.MOST_BYTES, "more than 32 MiB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_is_not_whole_is_refused_by_name(content, message, tmp_path):
    (tmp_path / "mine.json").write_bytes(content())
    with pytest.raises(StoredFileError, match=f"mine.json .*{message}"):
        load_filter(tmp_path / "mine.json")


def test_what_is_code_is_not_saved_and_a_failed_save_leaves_the_old_file(tmp_path):
    (tmp_path / "f.json").write_text("old")
    with pytest.raises(TypeError, match="is code"):
        Stopper().save(tmp_path / "f.json")
    with pytest.raises(OSError, match=r"nowhere/f\.json"):
        robot("none").save(tmp_path / "nowhere" / "f.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@settings(max_examples=300)
@given(st.data())
def test_a_changed_byte_is_refused_or_changes_nothing(data):
    content = bytearray(saved())
    content[data.draw(st.integers(0, len(content) - 1))] = data.draw(st.integers(0, 255))
    try:
        loaded = from_json(bytes(content), "it")
    except StoredFileError:
        return
    assert to_json(loaded) == saved()


def places(value):
    for key, item in value.items() if isinstance(value, dict) else enumerate(value):
        yield value, key
        if isinstance(item, dict | list):
            yield from places(item)


ODD = [
    None,
    True,
    -1,
    0,
    1,
    3,
    10**9,
    10**400,
    1e308,
    -0.5,
    float("nan"),
    "",
    "inf",
    "sqrt",
    "state",
]
ODD += ["__class__", "System", "function", "Barrier", [], [10**6, 10**6], {}, {"type": "Ball"}]


@settings(max_examples=600)
@given(st.data())
def test_any_value_under_a_right_checksum_is_refused_or_builds_a_filter(data):
    changed = document()
    for _ in range(data.draw(st.integers(1, 2))):
        found = [*places(changed["filter"])]
        parent, key = data.draw(st.sampled_from(found))
        other, name = data.draw(st.sampled_from(found))
        parent[key] = json.loads(json.dumps(data.draw(st.sampled_from([*ODD, other[name]]))))
    changed["sha256"] = filter_file.digest(changed["filter"])
    try:
        with warnings.catch_warnings(action="ignore", category=SafetyWarning):
            loaded = from_json(json.dumps(changed).encode(), "it")
    except StoredFileError as error:
        assert str(error).startswith("it is damaged") and len(str(error)) < 400
    else:
        assert repr(loaded).startswith("SafetyFilter(") and to_json(loaded)
