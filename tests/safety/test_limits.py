import numpy as np
import pytest
from scipy.linalg import expm

from drcbf_gym import KDRCBF, Bounds, DesignError, SafetyFilter, System
from drcbf_gym.trusted.model import limits
from scripts.testbed.plants import CART


def never(*_):
    raise AssertionError("It was traced before it was refused.")


def test_a_model_past_a_limit_is_refused_before_it_is_traced():
    with pytest.raises(DesignError, match="1,000,000,000 states, and the limit is 10,000"):
        System(10**9, never, never)
    with pytest.raises(DesignError, match="1,001 inputs"):
        System(1, dynamics=never, inputs=Bounds([-1] * 1001, [1] * 1001))
    with pytest.raises(DesignError, match="10,001 barriers"):
        SafetyFilter(CART.system, [KDRCBF(never, 1)] * 10_001)


def test_so_is_a_function_or_a_level_of_too_many_operations(monkeypatch):
    monkeypatch.setitem(limits._LIMITS, "operations", (30, "Simplify it"))
    with pytest.raises(DesignError, match=r"drift has .* operations"):
        System(1, lambda x: [sum(np.sin(k * x[0]) for k in range(20))], lambda x: [1])
    chain = System(4, lambda x: [*x[1:], 0], lambda x: [0, 0, 0, 1])
    with pytest.raises(DesignError, match=r"Level . of 'barrier 0' has"):
        SafetyFilter(chain, KDRCBF(lambda x: np.tan(np.sin(x[0])), (1, 2, 3, 4)))


def test_osqp_refuses_too_many_varying_inputs_when_the_filter_is_built():
    system = System(17, dynamics=lambda x, u: u, inputs=Bounds([-1] * 17, [1] * 17))
    with pytest.raises(ValueError, match="more than 16 inputs"):
        SafetyFilter(system, KDRCBF(lambda x: 1 - x @ x, 2), dt=0.02, solver="osqp")


def test_a_large_dense_plant_is_held_where_its_twin_crosses():
    size, random = 65, np.random.default_rng(0)
    a, c = random.normal(size=(size, size)) / size, np.eye(size)[0]
    system = System(size, lambda x: a @ x, lambda x: c, inputs=Bounds([-1], [1]))
    safety = SafetyFilter(system, KDRCBF(lambda x: 0.5 - x[0], 5), dt=0.05)
    part = expm(np.vstack([np.column_stack([a, c]), np.zeros(size + 1)]) * 0.005)[:size]
    for is_filtered in (True, False):
        x, most = random.uniform(-0.3, 0.3, size), -np.inf
        for _ in range(50):
            u, _, guaranteed = safety(x, [1.0]) if is_filtered else (1.0, None, True)
            assert guaranteed
            for _ in range(10):
                x = part @ np.append(x, u)
                most = max(most, x[0])
        assert 0.48 < most <= 0.5 if is_filtered else most > 1
