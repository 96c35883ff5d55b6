"""A shield in a loop of the user's own."""

import pickle

import numpy as np
import pytest

from drcbf_gym import ObservedSystem, Observer, ObserverCBF, SafetyFilter, Shield
from drcbf_gym.wrappers import ModelMismatchError, SafetyWarning
from scripts.testbed.plants import CART

DT, PUSH = 0.1, np.array([2.0])


def step(x, u, wind=0.2):
    """The cart, exactly. Its bound on the wind is 0.2."""
    push = np.asarray(u)[..., 0] + wind
    return x + DT * np.stack([x[..., 1] + DT * push / 2, push], axis=-1)


@pytest.mark.parametrize("shape", [(2,), (3, 2)])
def test_it_keeps_a_cart_from_its_wall_and_guarantees_every_step(shape):
    shield, x, bare = Shield(CART.filter(DT), on_alarm="raise"), np.zeros(shape), np.zeros(shape)
    assert np.all(shield.reset(x))
    for _ in range(60):
        result = shield(x, np.broadcast_to(PUSH, (*shape[:-1], 1)))
        x, bare = step(x, result.action), step(bare, PUSH * np.ones((*shape[:-1], 1)))
        assert np.all(result.guaranteed) and np.all(shield.check(x).guaranteed)
    assert (x[..., 0] > 0.8).all() and (x[..., 0] <= 1).all() and (bare[..., 0] > 1).all()


def test_without_check_the_next_call_monitors_the_step_before():
    shield, x = Shield(CART.filter(DT)), np.array([-9.0, 0])
    shield.reset(x)
    x = step(x, shield(x, PUSH).action, wind=1)
    with pytest.warns(SafetyWarning, match=r"x\[1\] is") as caught:
        result = shield(x, PUSH)
    assert caught[0].filename == __file__
    assert not result.guaranteed and "beyond what the model allows" in shield.alarm
    assert shield(step(x, result.action), PUSH).guaranteed and not shield.alarm


def test_in_a_batch_only_the_row_at_fault_loses_its_guarantee_and_a_reset_is_no_fault():
    shield, x, u = Shield(CART.filter(DT)), np.tile([-9.0, 0], (3, 1)), np.ones((3, 1))
    shield.reset(x)
    x = step(x, shield(x, u).action, wind=np.array([0, 1, 0]))
    with pytest.warns(SafetyWarning, match="in environment 1"):
        result = shield(x, u)
    assert result.guaranteed.tolist() == [True, False, True]
    x = step(x, result.action)
    x[2] = -5, 0
    shield.reset(x, mask=[False, False, True])
    assert shield(x, u).guaranteed.all() and not shield.alarm


def test_it_can_raise_and_neither_preview_nor_a_pickle_disturbs_it():
    shield, x = Shield(CART.filter(DT), on_alarm="raise"), np.array([-9.0, 0])
    shield.reset(x)
    action = shield(x, PUSH).action
    assert not shield.preview([5, 0], PUSH).guaranteed
    x[:] = step(x, action)  # the caller's own array may change
    assert pickle.loads(pickle.dumps(shield)).check(x) == (True, "", True)
    with pytest.raises(ModelMismatchError, match="reports a violation") as caught:
        shield.check(x, cost=1.0)
    assert not caught.value.verdict.guaranteed


@pytest.mark.parametrize(("own", "loops"), [(None, None), (0.1, 0.2)])
def test_a_filter_that_does_not_cover_the_loops_step_guarantees_nothing(own, loops):
    with pytest.warns(SafetyWarning, match="No step will be guaranteed"):
        shield = Shield(CART.filter(own), dt=loops)
    shield.reset([-9, 0])
    assert shield.preview([-9, 0], PUSH).guaranteed == bool(own)
    assert not shield([-9, 0], PUSH).guaranteed


def test_it_runs_the_observer():
    system = ObservedSystem(CART.system, 10, 0.1)
    safety = SafetyFilter(system, ObserverCBF(CART.b, CART.gains), DT)
    shield, observer, x = Shield(safety), Observer(system, DT), np.zeros(2)
    shield.reset(x)
    observer.reset(x)
    for _ in range(30):
        u = shield(x, PUSH).action
        assert u == safety(observer.extend(x), PUSH).action
        observer.update(x, u, x := step(x, u))


def test_a_wrong_call_is_explained():
    shield = Shield(CART.filter(DT))
    with pytest.raises(RuntimeError, match=r"Call reset\(x\) first"):
        shield([0, 0], PUSH)
    assert not shield.reset([2, 0])
    with pytest.raises(RuntimeError, match="no step to check"):
        shield.check([0, 0])
    with pytest.raises(ValueError, match=r"was reset with shape \(2,\)"):
        shield(np.zeros((1, 2)), [PUSH])
    with pytest.raises(TypeError, match="must be a SafetyFilter"):
        Shield(CART.system)
