"""The layer's gradient, against finite differences of the filter itself."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch

from drcbf_gym import HOCBF, KDRCBF, RDRCBF, Bounds, Escape, SafetyFilter, Status, System
from drcbf_gym.agents import SafetyLayer
from drcbf_gym.wrappers import SafetyWarning
from tests.wrappers.foreign import DISCS, unicycle_filter

pytestmark = pytest.mark.filterwarnings("ignore::drcbf_gym.wrappers.SafetyWarning")


def planes(normals, limit=1.0, solver="auto"):
    """A filter whose row i is normals[i]·u + x[i] ≥ 0."""
    normals = np.array(normals, float)
    count, inputs = normals.shape
    system = System(
        states=count,
        drift=lambda x: np.zeros(count),
        input_matrix=lambda x: normals,
        inputs=Bounds([-limit] * inputs, [limit] * inputs) if limit else None,
    )
    barriers = [HOCBF(lambda x, i=i: x[i], gains=[1.0]) for i in range(count)]
    return SafetyFilter(system, barriers, solver=solver)


def slopes(safety, x, u, dtype=torch.float64):
    u = torch.tensor(np.array(u, float), dtype=dtype, requires_grad=True)
    action = SafetyLayer(safety)(torch.tensor(np.array(x, float), dtype=dtype), u)
    rows = [torch.autograd.grad(each.sum(), u, retain_graph=True)[0] for each in action.unbind(-1)]
    return torch.stack(rows, dim=-2).numpy()


def assert_matches_differences(safety, x, u, step=1e-6):
    """Wherever the two one-sided differences agree, which must be nearly everywhere."""
    middle, moves = safety(x, u).action, step * np.eye(u.shape[1])
    ahead = np.stack([safety(x, u + move).action - middle for move in moves], axis=-1) / step
    behind = np.stack([middle - safety(x, u - move).action for move in moves], axis=-1) / step
    smooth = np.abs(ahead - behind).max(axis=(1, 2)) < 1e-5
    assert smooth.mean() > 0.98
    found = slopes(safety, x, u)
    np.testing.assert_allclose(found[smooth], ahead[smooth], atol=2e-5)
    return np.trace(found, axis1=1, axis2=2).round().astype(int)  # the directions left free


@pytest.fixture(scope="module")
def unicycle():
    random = np.random.default_rng(0)
    angle = random.uniform(0, 2 * np.pi, 2000)
    centre, radius = np.array(DISCS[0][:2]), DISCS[0][2] + random.uniform(-0.05, 0.3, (2000, 1))
    position = centre + radius * np.column_stack([np.cos(angle), np.sin(angle)])
    x = np.column_stack([position, random.uniform(-3, 3, 2000)])
    safety = unicycle_filter(inputs=Bounds([-1, -2], [1, 2]))
    return safety, x, random.uniform([-1.5, -3], [1.5, 3], (2000, 2))


@pytest.mark.parametrize("limit", [1.0, None])
def test_gradient_on_faces_edges_corners_and_infeasible_rows(limit):
    random = np.random.default_rng(1)
    normals = random.normal(size=(4, 3)) * [[1], [1e-4], [1e3], [1]]
    safety = planes([*normals, 3 * normals[0], -normals[0], normals[0] + normals[3]], limit)
    x = random.uniform(-0.4, 2, (3000, 7)) * [1, 1e-4, 1e3, 1, 3, 1, 2]
    x[::2, 4], x[::3, 5] = 3 * x[::2, 0], -x[::3, 0]  # a row twice; two rows with no room between
    x[::5, 6] = x[::5, 0] + x[::5, 3]  # three rows through one edge
    free = assert_matches_differences(safety, x, random.uniform(-2, 2, (3000, 3)))
    assert set(free) == {0, 1, 2, 3}


def test_gradient_of_held_step_rows(unicycle):
    safety, x, u = unicycle
    assert set(assert_matches_differences(safety, x, u)) == {0, 1, 2}


def test_gradient_where_two_sign_patterns_meet():
    system = System(
        states=3,
        drift=lambda x: [0, 0, 0],
        input_matrix=lambda x: [[1, x[1], 0], [0, 1, 0], [0, 0, 1]],
        inputs=Bounds([-1] * 3, [1] * 3),
    )
    safety = SafetyFilter(system, KDRCBF(lambda x: x[0] + x[2], gains=[1.0]), dt=0.2)
    x, u = np.tile([0.1, 0, 0], (3, 1)), np.array([[-0.9, side, -0.3] for side in (0.01, 0, 0.5)])
    assert np.abs(safety(x, u).action[:2, 1]).max() < 1e-12
    assert assert_matches_differences(safety, x, u).tolist() == [1, 1, 2]


def test_gradcheck(unicycle):
    safety, x, u = unicycle
    chosen = np.flatnonzero(safety(x, u).status == Status.CORRECTED)[:12]
    layer, u = SafetyLayer(safety), torch.tensor(u[chosen], requires_grad=True)
    assert torch.autograd.gradcheck(lambda u: layer(x[chosen], u), u)
    assert torch.autograd.gradgradcheck(lambda u: layer(x[chosen], u) ** 2, u)


def test_osqp_filter_has_the_same_gradient():
    x, u = [[0.1, 0.2]] * 3, [[-3, 0.4, 0.3], [-0.5, -0.9, 0], [5, -5, 2]]
    exact, osqp = (planes([[1, 2, 0], [0, 1, 1]], solver=name) for name in ("auto", "osqp"))
    np.testing.assert_allclose(slopes(osqp, x, u), slopes(exact, x, u), atol=1e-12)
    assert_matches_differences(exact, np.array(x), np.array(u))


def test_undefined_row_with_no_limits_has_no_gradient():
    system = System(
        states=2,
        drift=lambda x: [0, 0],
        input_matrix=lambda x: np.eye(2),
        disturbance_matrix=lambda x: np.eye(2),
    )
    safety = SafetyFilter(system, RDRCBF(lambda x: x[0], gains=[1.0], k=[1.0], r=[0.1]))
    x, u = np.array([[-0.5, 0], [0.0, 0], [0.5, 0]]), np.array([[-1.0, 1]] * 3)
    assert_matches_differences(safety, x, u)


def test_escape_manoeuvre_has_no_gradient():
    system = System(
        states=3,
        drift=lambda x: [x[1], 0, 0],
        input_matrix=lambda x: [[0, 0], [1, 0], [0, 1]],
        inputs=Bounds([-1, -1], [1, 1]),
    )
    escape = Escape(lambda x: [1.0, 0.25], lambda x: x[0] - 1 - np.minimum(x[1], 0) ** 2)
    safety = SafetyFilter(system, KDRCBF(lambda x: x[0], gains=[1, 5]), dt=0.1, escape=escape)
    x, u = np.array([[9, 0, 0], [1.26, -0.5, 0], [0.5, 0, 0], [-1, 2, 0]]), np.full((4, 2), -0.5)
    result = safety(x, u)
    assert result.status.tolist() == ["UNCHANGED", "ESCAPE", "OUTSIDE", "OUTSIDE"]
    assert (result.action == [1, 0.25]).all(axis=1).tolist() == [False, True, True, False]
    assert assert_matches_differences(safety, x, u).tolist() == [2, 0, 0, 2]


def test_gradient_on_the_car():
    safety = gym.make("DRCBF/SafeACC-v0").safety_filter
    random = np.random.default_rng(2)
    x, u = random.uniform([8, 0, 0], [80, 40, 40], (500, 3)), random.uniform(-9, 4, (500, 1))
    assert set(assert_matches_differences(safety, x, u)) == {0, 1}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_values_are_the_filters_own(unicycle, dtype):
    safety, x, u = unicycle
    x, u = torch.tensor(x, dtype=dtype), torch.tensor(u, dtype=dtype, requires_grad=True)
    expected = safety(x.numpy(), u.detach().numpy())
    action, status, guaranteed = SafetyLayer(safety).filter(x, u)
    assert action.dtype is dtype and torch.equal(action, torch.tensor(expected.action).to(dtype))
    assert (status == expected.status).all() and (guaranteed == expected.guaranteed).all()
    assert torch.equal(action[status == "UNCHANGED"], u[status == "UNCHANGED"])


def test_float32_has_the_same_gradient_and_keeps_to_the_limits(unicycle):
    safety, x, u = unicycle
    x, u = x.astype(np.float32), u.astype(np.float32)
    np.testing.assert_allclose(slopes(safety, x, u, torch.float32), slopes(safety, x, u), atol=1e-6)
    assert float(np.float32(0.1)) > 0.1
    action = SafetyLayer(planes([[1, 0]], 0.1))([9.0], torch.tensor([5.0, -5.0]))
    assert action.dtype is torch.float32 and action.double().abs().min() > 0.0999999
    assert action.double().abs().max() <= 0.1


@pytest.mark.parametrize("batch", [(), (0,), (1,), (2, 3)])
def test_any_batch_shape(batch):
    u = torch.tensor([-0.9, 0.5]).expand(*batch, 2).clone().requires_grad_()
    action = SafetyLayer(planes([[1, 0]]))(np.full((*batch, 1), 0.25), u)
    action.sum().backward()
    assert torch.equal(action, torch.tensor([-0.25, 0.5]).expand(*batch, 2))
    assert torch.equal(u.grad, torch.tensor([0.0, 1.0]).expand(*batch, 2))


def test_best_effort_is_never_passed_on_in_silence():
    layer = SafetyLayer(planes([[1, 0]]))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        layer([[1.0]], torch.zeros(1, 2))
        with pytest.raises(SafetyWarning, match="OUTSIDE"):
            layer([[1.0], [-1.0]], torch.zeros(2, 2))


@pytest.mark.parametrize(
    ("x", "u", "error", "message"),
    [
        ([1.0], [0.0, 0.0], TypeError, "float32 or float64 tensor, not list"),
        ([1.0], torch.zeros(2).half(), TypeError, "not torch.float16"),
        ([[1.0]], torch.zeros(3, 2), ValueError, "one action for each state"),
        ([1.0, 2.0], torch.zeros(2), ValueError, "state"),
        ([1.0], torch.tensor([0, np.nan]), ValueError, "action"),
    ],
)
def test_bad_input_is_explained(x, u, error, message):
    with pytest.raises(error, match=message):
        SafetyLayer(planes([[1, 0]]))(x, u)


def test_layer_copies_and_pickles():
    layer, u = SafetyLayer(planes([[1, 0]])), torch.tensor([-1.0, 0])
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)), layer.double()):
        assert twin([0.5], u).tolist() == [-0.5, 0]
