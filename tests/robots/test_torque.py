"""What `design` needs for a robot that is driven by forces."""

import numpy as np
import pytest

from drcbf_gym import Bounds, System, certify, design, load_filter
from drcbf_gym.synthesis.backup_problem import BackupProblem
from drcbf_gym.trusted.model.system import traced_constraint


def cart(**more):
    return System(
        2,
        step=lambda x, u: [x[0] + 0.1 * x[1], x[1] + 0.1 * u[0]],
        inputs=Bounds([-1], [1]),
        domain=Bounds([-1, -100], [1, 100]),
        **more,
    )


def test_an_obstacle_may_leave_no_room_in_the_middle_of_its_range(tmp_path):
    system = cart(parameters={"post": Bounds([-3], [3])}).replace(domain=Bounds([-1, -1], [1, 1]))
    constraints = {"post": lambda x, p: (x[0] - p.post[0]) ** 2 - 1.5**2}
    design(system, constraints, dt=0.1, time_limit=2).save(tmp_path / "filter.json")
    safety = load_filter(tmp_path / "filter.json")
    assert certify(safety).machine_checked
    assert safety.contains([0, 0], {"post": 2}) and not safety.contains([0, 0], {"post": 1})


def test_narrow_limits_in_a_wide_domain_leave_enough_states_to_tune_on():
    system = cart()
    limits = {"speed": traced_constraint(lambda x: 0.5 - np.abs(x[1]), "speed", system)}
    problem = BackupProblem(system, limits, 0.1, None, 1000, None, 0)
    assert len(problem.states) == 256 and problem.allowed == pytest.approx(0.005, rel=0.25)
