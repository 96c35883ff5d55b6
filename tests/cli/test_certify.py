import sys

import gymnasium as gym
import matplotlib.image
import numpy as np
import pytest
from typer.testing import CliRunner

from drcbf_gym.cli import app
from drcbf_gym.synthesis import plot
from tests.safety.designs import designed

DESIGNS = """
from drcbf_gym import KDRCBF, Bounds, BrakingCurve, SafetyFilter, System

cart = System(
    ("position", "speed"),
    lambda x: [x[1], 0],
    lambda x: [[0], [1]],
    inputs=Bounds([-2], [2]),
    domain=Bounds([0, -5], [10, 5]),
)
good = SafetyFilter(cart, [KDRCBF(lambda x: x[0], (BrakingCurve(1.5), 5), name="wall")], dt=0.05)
empty = SafetyFilter(cart, [KDRCBF(lambda x: x[0] - 20, (1, 5))], dt=0.05)


def bad():
    return SafetyFilter(cart, [KDRCBF(lambda x: x[0], (3, 5), name="wall")], dt=0.05)
"""


@pytest.fixture
def certify(tmp_path, monkeypatch):
    (tmp_path / "designs.py").write_text(DESIGNS)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    return lambda *arguments: CliRunner().invoke(app, ["certify", *arguments])


PLAIN_IDS = [name for name in gym.registry if name.startswith("DRCBF/") and "Safe" not in name]


@pytest.mark.parametrize(
    "env_id",
    [
        pytest.param(
            each, marks=[pytest.mark.slow] * (each in ("DRCBF/UAV-v0", "DRCBF/UAVArena-v0"))
        )
        for each in ("DRCBF/SafeACC-v0", *PLAIN_IDS)  # a Safe id means its base
    ],
)
def test_every_shipped_id_is_proved(certify, env_id):
    result = certify(env_id)
    assert result.exit_code == 0, result.output
    assert "\nproved: " in result.stdout and "Assumptions" in result.stdout
    assert "Domain settled" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["designs:good"], 0, "proved"),
        (["designs:bad"], 1, "refuted: at position = "),
        (["designs:good", "--time-limit", "0"], 1, "unknown"),
        (["DRCBF/ACC-v0", "--method", "hocbf"], 1, "do not cover the disturbance"),
        (["designs:good", "--method", "kdrcbf"], 2, "apply to an env id"),
        (["filter.json", "--env-arg", "dt=1"], 2, "apply to an env id"),
        (["designs:empty"], 2, "safe set is empty"),
        (["designs:cart"], 2, "has no filter"),
        (["designs:missing"], 2, "Cannot import"),
        (["DRCBF/Boat-v0"], 2, "Cannot make"),
        (["DRCBF/ACC-v0", "--env-arg", "max_braking=-1"], 2, "max_braking"),
        (["designs:good", "--plot", "a.png", "--axes", "position,height"], 2, "position, speed"),
        (["designs:good", "--plot", "missing/a.png"], 2, "folder that exists"),
    ],
)
def test_only_a_proof_exits_with_zero(certify, arguments, status, message):
    result = certify(*arguments)
    assert result.exit_code == status
    assert message in result.output


@pytest.mark.parametrize(("target", "is_refuted"), [("designs:bad", True), ("designs:good", False)])
def test_the_plot_shows_infeasible_states_only_if_there_are_some(certify, target, is_refuted):
    certify(target, "--plot", "slice.png", "--axes", "speed,0")
    pixels = np.round(255 * matplotlib.image.imread("slice.png")[..., :3])
    assert (pixels == (0x9C, 0xC7, 0xE6)).all(axis=-1).mean() > 0.2
    assert ((pixels == (0xD5, 0x5E, 0x00)).all(axis=-1).mean() > 0.005) == is_refuted


def test_an_id_may_come_from_a_module_in_the_current_directory(certify, tmp_path):
    source = "import gymnasium as gym\ngym.register('Local-v0', 'tests.wrappers.boat:Boat')"
    (tmp_path / "local_boat.py").write_text(source)
    result = certify("local_boat:Local-v0")
    assert result.exit_code == 0 and "machine-checked" in result.output


def test_a_plot_replaces_no_file(certify, tmp_path):
    (tmp_path / "slice.png").write_text("mine")
    result = certify("designs:good", "--plot", "slice.png")
    assert result.exit_code == 2 and "exists already" in result.stderr
    assert (tmp_path / "slice.png").read_text() == "mine"


def test_a_backup_filters_plot_is_right_after_few_searches(monkeypatch):
    safety, asked = designed("cart"), []
    contains = type(safety).contains
    monkeypatch.setattr(type(safety), "contains", lambda f, x: asked.extend(x) or contains(f, x))
    monkeypatch.setattr(plot, "_LEVELS", 3)
    spans, regions = plot._slice(safety, np.zeros(2), [0, 1], lambda _: None)
    assert regions.shape == (129, 129) and len(asked) < regions.size / 7
    rows, columns = np.random.default_rng(0).integers(129, size=(2, 300))
    is_safe = safety.contains(np.column_stack([spans[0][columns], spans[1][rows]]))
    assert np.array_equal(regions[rows, columns] == 2, is_safe) and 0.2 < is_safe.mean() < 0.8
