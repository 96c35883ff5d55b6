import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import minimize

from drcbf_gym import HOCBF, KDRCBF, Ball, Bounds, SafetyFilter, Status, System
from drcbf_gym.agents import CLFController
from drcbf_gym.agents.clf import LyapunovQP
from drcbf_gym.envs.acc.design import state_from
from drcbf_gym.wrappers import DRCBFWrapper, SafetyWarning

PLANE = System(
    2,
    drift=lambda x: [np.sin(x[1]), 0.2 * x[0]],
    input_matrix=lambda x: [[1, 0.3 * x[0]], [0, 1]],
    disturbance_matrix=lambda x: np.eye(2),
    inputs=Bounds([-4, -3], [4, 5]),
    disturbances=Ball(0.2),
)
WALLS = [KDRCBF(lambda x: 1 - x[0], 2.0), KDRCBF(lambda x: 1.5 - x[0] - x[1], 1.0)]
H, GOAL = np.array([[2, 0.5], [0.5, 1]]), np.array([1.5, 1.0])


def planar(safety, **options):
    return CLFController(
        safety, lambda x: (x - GOAL) @ (x - GOAL), 3, 5, H, lambda x: [x[1], -1], **options
    )


def slow_reference(safety, x):
    gains, offsets = safety.constraints(x)
    f, g, error = PLANE.drift(x), PLANE.input_matrix(x), x - GOAL

    def rows(z):
        lyapunov = z[2] - 3 * error @ error - 2 * error @ (f + g @ z[:2])
        return np.append(gains @ z[:2] + offsets, lyapunov)

    return minimize(
        lambda z: (z[:2] @ H @ z[:2] + np.array([x[1], -1]) @ z[:2] + 5 * z[2] ** 2) / 100,
        np.zeros(3),
        method="SLSQP",
        bounds=[(-4, 4), (-3, 5), (None, None)],
        constraints={"type": "ineq", "fun": rows},
        tol=1e-12,
    ).x[:2]


@pytest.mark.parametrize("dt", [None, 0.02])
@pytest.mark.parametrize("solver", ["osqp", "auto"])
def test_it_solves_the_papers_qp(solver, dt, monkeypatch):
    if solver == "osqp":
        monkeypatch.delattr(LyapunovQP, "_exact")  # so that these answers are OSQP's own
    safety = SafetyFilter(PLANE, WALLS, dt)
    states = np.random.default_rng(0).uniform(-2, 0.7, (12, 2))
    result = planar(safety, solver=solver)(states)
    expected = [slow_reference(safety, x) for x in states]
    np.testing.assert_allclose(result.action, expected, atol=2e-4)
    assert (result.guaranteed == bool(dt)).all()


def test_osqp_copes_with_the_papers_newtons(monkeypatch):
    monkeypatch.delattr(LyapunovQP, "_exact")
    car = System(2, lambda x: [20 - x[1], 0], lambda x: [[0], [1 / 1650]])
    safety = SafetyFilter(car, HOCBF(lambda x: x[0] - 10, (5, 10)))
    controller = CLFController(safety, lambda x: (x[1] - 35) ** 2, 10, 2, 2 / 1650**2)
    # Far away, a minimises 2a² + 2(10e² − 2ea)². Close by, the barrier's row fixes it.
    e = 35 - 13.89
    assert controller([100, 13.89]).action / 1650 == pytest.approx(20 * e**3 / (1 + 4 * e**2))
    assert controller([11, 22]).action / 1650 == pytest.approx(15 * -2 + 50 * 1)


@pytest.mark.parametrize("solver", ["osqp", "auto"])
def test_conflicting_rows_give_the_least_violation_and_a_warning(solver):
    line = System(2, lambda x: [x[1], 0], lambda x: [[0], [1]], inputs=Bounds([-1], [1]))
    safety = SafetyFilter(line, HOCBF(lambda x: x[0], (5, 10)))
    controller = CLFController(safety, lambda x: (x[1] + 9) ** 2, solver=solver)
    action, status, guaranteed = controller([1.0, -4.9])
    assert (action, status, guaranteed) == (pytest.approx([1]), Status.INFEASIBLE, False)
    with pytest.warns(SafetyWarning, match="INFEASIBLE"):
        controller.predict([1.0, -4.9])


def test_predict_takes_one_observation_or_a_batch_and_survives_pickling():
    controller, states = planar(SafetyFilter(PLANE, WALLS)), np.array([[0, 0], [0.5, -1]])
    actions, memory = controller.predict(states, None, np.ones(2), deterministic=True)
    assert memory is None and actions.tolist() == controller(states).action.tolist()
    assert pickle.loads(pickle.dumps(controller)).predict(states[1])[0] == pytest.approx(actions[1])


def test_it_drives_the_bare_car_safely_where_full_speed_crashes():
    env = gym.make("DRCBF/ACC-v0", lead=20, disturbance="worst", episode_seconds=30)
    safety = DRCBFWrapper(env).safety_filter
    controller = CLFController(
        safety, lambda x: (x[1] - 35) ** 2, env=env, state=state_from, solver="auto"
    )

    def least_margin(policy):
        (observation, _), margins, done = env.reset(seed=0), [], False
        while not done:
            assert state_from(observation) == pytest.approx(env.unwrapped.state, abs=1e-3)
            action = policy(observation)
            assert action in env.action_space
            observation, _, terminated, truncated, info = env.step(action)
            margins.append(info["margin"])
            done = terminated or truncated
        return min(margins)

    assert 0 < least_margin(lambda observation: controller.predict(observation)[0]) < 2
    assert least_margin(lambda _: env.unwrapped.nominal_action()) < 0
    with pytest.raises(ValueError, match="state="):
        CLFController(safety, lambda x: x[1] ** 2, env=env)


def test_it_imports_without_torch():
    code = "import sys, drcbf_gym.agents as a; a.CLFController; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lyapunov": lambda x: x}, "one number"),
        ({"linear_cost": lambda x: [1, 2, 3]}, "each of 2 inputs"),
        ({"quadratic_cost": [[1, 2], [2, 1]]}, "positive definite"),
        ({"quadratic_cost": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"quadratic_cost": np.eye(3)}, r"\(2, 2\)"),
        ({"quadratic_cost": np.nan}, "positive"),
        ({"rho": 0}, "rho"),
        ({"solver": "daqp"}, "no solver"),
        ({"lyapunov": np.linalg.norm}, "not finite"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        CLFController(SafetyFilter(PLANE, WALLS), **{"lyapunov": lambda x: x @ x} | options)([0, 0])
