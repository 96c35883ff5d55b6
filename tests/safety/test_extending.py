"""A barrier and a filter of the user's own, from the public base classes alone."""

import numpy as np
import pytest
import torch

import drcbf_gym
from drcbf_gym import (
    HOCBF,
    KDRCBF,
    Barrier,
    Filter,
    FilterResult,
    ISSfCBF,
    SafetyFilter,
    Status,
    System,
    certify,
    tune,
)
from drcbf_gym.agents import SafetyLayer, load_run
from drcbf_gym.evaluation import evaluate
from drcbf_gym.wrappers import DRCBFWrapper, SafetyWarning
from scripts.testbed.plants import CART, draw, simulate
from tests.agents.helpers import quick
from tests.wrappers.test_snapshot import LINE, Line


class Cautious(Barrier):
    def margin(self, index, level, disturbance, inputs):
        return 0.3 * np.sqrt(disturbance @ disturbance + 1e-6)


class Pushy(Barrier):
    def margin(self, index, level, disturbance, inputs):
        return inputs @ inputs / 2 * np.exp(-0.3 * level) if index else 0.0


class Stopper(Filter):
    """For ẋ = u: it stops short of the wall at 0, if `reach` is a step's whole travel."""

    def __init__(self, reach=0.1):
        super().__init__(LINE, {"wall": lambda x: x[0]}, dt=0.1)
        self.reach = reach

    def contains(self, x):
        return np.asarray(x)[..., 0] >= 0

    def __call__(self, x, u):
        action = np.clip(u, np.where(np.asarray(x) > self.reach, -1.0, 0.0), 1)
        status = np.where((action == u).all(axis=-1), Status.UNCHANGED, Status.CORRECTED)
        return FilterResult(action, np.frompyfunc(Status, 1, 1)(status), self.contains(x))


def test_a_new_barrier_has_the_constraints_of_the_built_in_one_that_it_imitates():
    ours, theirs = Pushy(CART.b, (1, 5)), ISSfCBF(CART.b, (1, 5), epsilon=2, fade=0.3)
    x = draw(CART.starts, 20)
    found = [SafetyFilter(CART.system, each, 0.1).constraints(x)[1] for each in (ours, theirs)]
    np.testing.assert_allclose(*found, rtol=1e-12)


def test_its_margin_holds_the_barrier_where_none_does_not_but_earns_no_guarantee():
    ours, bare = (
        SafetyFilter(CART.system, kind(CART.b, CART.gains), 0.02) for kind in (Cautious, HOCBF)
    )
    record = simulate(CART, ours, 0.02, seconds=5)
    assert record.least_b.min() >= 0 > simulate(CART, bare, 0.02, seconds=5).least_b.min()
    assert record.guaranteed == 0 and "not known to" in ours.caveat
    calm = CART.system.replace(disturbance_matrix=None, disturbances=None)
    assert not SafetyFilter(calm, Pushy(CART.b, (1, 5)))([-5, 0], [0]).guaranteed


def test_a_margin_cannot_borrow_another_kinds_guarantee():
    with pytest.raises(TypeError, match="Derive it from Barrier itself"):

        class Bold(KDRCBF):
            def margin(self, *_):
                return -1.0

    with pytest.raises(ValueError, match="must have a margin method"):
        SafetyFilter(CART.system, Barrier(CART.b, (1, 1)))


def wrapped(reach=0.1):
    return DRCBFWrapper(Line(), safety_filter=Stopper(reach), state=lambda env: env.unwrapped.state)


def test_a_new_filter_runs_in_a_wrapper_whose_monitor_catches_a_false_claim():
    def infos(reach):
        env = wrapped(reach)
        env.reset()
        return [env.step(np.float32([-0.9]))[4] for _ in range(80)]

    assert all(info["guaranteed"] for info in infos(0.1))
    with pytest.warns(SafetyWarning, match="left the safe set of wall"):
        assert not infos(0.01)[-1]["guaranteed"]


def test_a_new_filter_is_evaluated_trained_behind_and_never_proved(tmp_path):
    import gymnasium as gym

    options = {"episodes": 1, "max_steps": 90}
    assert evaluate(wrapped, **options)["violations"] == 0
    assert evaluate(wrapped, methods="none", **options)["violations"] > 0
    gym.register("Stopper-v0", wrapped, disable_env_checker=True)
    assert quick(tmp_path, env_id="Stopper-v0", steps=32)["steps_not_guaranteed"] == 0
    assert isinstance(load_run(tmp_path, trust=True).safety_filter, Stopper)
    assert certify(Stopper()).verdict == "unknown"


def test_certify_refutes_one_that_does_not_keep_its_own_safe_set():
    class Boaster(Stopper):
        def __call__(self, x, u):
            return super().__call__(x, u)._replace(guaranteed=x[:, 0] > 1)

    proof = certify(Boaster())
    assert proof.verdict == "refuted" and 0 <= proof.counterexample[0] <= 1


def test_the_layer_needs_a_derivative_only_to_learn():
    layer, u = SafetyLayer(Stopper()), torch.tensor([[-0.5]])
    assert layer([[0.05]], u).item() == 0
    with pytest.raises(TypeError, match="Give it a jacobian method"):
        layer([[0.05]], u.requires_grad_())


@pytest.mark.parametrize(
    ("kind", "builtin", "mistake"),
    [
        ("TracingError", ValueError, lambda: System(1, lambda x: [max(x[0], 0)], lambda x: [1])),
        ("DesignError", ValueError, lambda: SafetyFilter(LINE, KDRCBF(lambda x: x[0], (1, 1)))),
        (
            "DesignError",
            ValueError,
            lambda: tune(LINE.replace(drift=lambda x: [-2]), KDRCBF(lambda x: x[0])),
        ),
        ("StoredFileError", ValueError, lambda: drcbf_gym.load_filter(__file__)),
        (
            "NoSafeStartError",
            RuntimeError,
            lambda: DRCBFWrapper(Line(), safety_filter=Stopper(), state=lambda _: [-1]).reset(),
        ),
    ],
)
def test_each_exception_is_also_what_was_raised_before(kind, builtin, mistake):
    with pytest.raises(getattr(drcbf_gym, kind)) as caught:
        mistake()
    assert isinstance(caught.value, builtin) and isinstance(caught.value, drcbf_gym.DRCBFError)
