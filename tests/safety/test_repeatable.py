"""The same call to `design` or `tune` gives the same filter, and the second time at once."""

import itertools
import subprocess
import sys
import time

import numpy as np
import pytest

from drcbf_gym import KDRCBF, Bounds, DesignError, Shield, System, design, tune
from drcbf_gym.filters.filter_file import to_json
from drcbf_gym.synthesis import design_cache
from drcbf_gym.synthesis.backup_tuning import Tuner
from drcbf_gym.wrappers import SafetyWarning
from tests.safety.designs import WALLS, cart

BARRIERS = [KDRCBF(lambda x, s=s: 1 - s * x[0]) for s in (1, -1)]
SEARCHES = {
    "design": lambda limit: design(cart(lambda u: np.tanh(u[0])), WALLS, 0.05, time_limit=limit),
    "tune": lambda limit: tune(cart(), BARRIERS, 0.05, time_limit=limit),
}


@pytest.mark.parametrize("name", SEARCHES)
def test_a_search_that_is_cut_short_does_not_depend_on_the_machine(name, monkeypatch):
    monkeypatch.setattr(design_cache.cache, "read", lambda _: None)
    usual, longer = (to_json(SEARCHES[name](limit)) for limit in (0.5, 2))
    assert usual != longer  # so the budget did cut it short
    ticks = itertools.count(step=1000.0)
    monkeypatch.setattr(time, "monotonic", lambda: next(ticks))
    monkeypatch.setenv("DRCBF_GYM_THREADS", "3")
    assert to_json(SEARCHES[name](0.5)) == usual


@pytest.mark.parametrize("is_smooth", [False, True])
def test_a_second_call_needs_no_search_and_still_watches_the_functions(is_smooth, monkeypatch):
    wall, unit = [1.0], Bounds([-1], [1])
    system = System(1, lambda x: [0], lambda x: [2], lambda x: [0.5], unit, unit, unit)
    constraints = {"east": lambda x: wall[0] - x[0], "west": lambda x: 1 + x[0]}
    system, constraints = (system, constraints) if is_smooth else (cart(), constraints | WALLS)

    def call(dt=0.05):
        return design(system, constraints, dt, time_limit=2 if is_smooth else 0.5)

    first = call()
    monkeypatch.setattr(Tuner, "run", lambda *_: pytest.fail("It searched again."))
    second = call()
    assert to_json(second) == to_json(first) and str(second) == str(first)
    assert ("DRCBFs" in str(second)) == is_smooth
    with pytest.raises(pytest.fail.Exception):
        call(dt=0.04)
    wall[0] = 0.5
    with pytest.warns(SafetyWarning, match="'east' has changed"):
        Shield(second).reset([0] * len(system.states))
    with pytest.raises(pytest.fail.Exception):
        call()


def test_too_many_constraints_are_refused_before_any_is_read():
    with pytest.raises(DesignError, match="10,001 constraints, and the limit is 10,000"):
        design(cart(), [lambda x: pytest.fail("It was traced.")] * 10_001, 0.05)


INTERRUPTED = """
import os, signal, sys, time
from drcbf_gym.synthesis.libraries import scipy

class Interrupting:
    def find_spec(self, name, *_):
        if name == "scipy.stats._stats_py":
            sys.meta_path.remove(self)
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(0.2)

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Interrupting())
try:
    scipy("stats.qmc")
except KeyboardInterrupt:
    print("scipy.stats.qmc" in sys.modules, scipy("stats.qmc").Sobol(1, seed=0).random(2).shape)
"""


def test_ctrl_c_does_not_leave_scipy_half_loaded():
    found = subprocess.run(
        [sys.executable, "-c", INTERRUPTED], capture_output=True, text=True, check=True
    )
    assert found.stdout.strip() == "True (2, 1)"


def test_an_input_that_nothing_reads_may_have_zero_as_a_limit():
    system = cart(inputs=Bounds([-2, 0], [2, 1]), dynamics=lambda x, u: [x[1], np.tanh(u[0])])
    action, status, _ = design(system, WALLS, 0.05, time_limit=1)([0, 0], [0.5, 0])
    assert (action.tolist(), status) == ([0.5, 0], "UNCHANGED")
