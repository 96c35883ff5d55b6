import numpy as np
import pytest

from drcbf_gym import (
    KDRCBF,
    Bounds,
    DesignError,
    SafetyFilter,
    Shield,
    System,
    certify,
    design,
    tune,
)
from drcbf_gym.wrappers import SafetyWarning
from scripts.testbed.plants import draw
from scripts.testbed.tubes import runge_kutta
from tests.safety.designs import PLANTS, WALLS, cart, designed

SLOW_MACHINE = {"time_limit": 600}


def test_barriers_are_chosen_where_they_keep_as_much():
    shares = []
    safety = design(cart(), lambda x: 1 - x[0], 0.05, progress=shares.append)
    assert isinstance(safety, SafetyFilter) and safety.tight and certify(safety).machine_checked
    assert "# DRCBFs, which keep" in str(safety) and len(shares) > 2


def test_what_is_returned_holds_for_a_policy_that_leaves_the_domain():
    swing = System(
        2,
        dynamics=lambda x, u: [x[1], u[0] - 0.3 * x[0]],
        inputs=Bounds([-2], [2]),
        domain=Bounds([-2, -2], [2, 2]),
    )

    def pumped(safety):
        """The least b, the farthest swing, and whether every step was guaranteed."""
        shield, x, positions, is_guaranteed = Shield(safety), np.zeros(2), [], True
        shield.reset(x)
        for _ in range(400):
            u = shield(x, [2.0 if x[1] >= 0 else -2.0]).action
            x = runge_kutta(lambda x, u=u: swing.dynamics([*x, *u]), x, 0.05)
            is_guaranteed &= shield.check(x).guaranteed
            positions.append(x[0])
        return min(positions) + 2, max(positions), is_guaranteed

    within_the_domain = tune(swing, KDRCBF(lambda x: x[0] + 2), 0.05, time_limit=5)
    assert certify(within_the_domain)
    with pytest.warns(SafetyWarning):
        assert pumped(within_the_domain)[0] < -1
    least, farthest, is_guaranteed = pumped(design(swing, lambda x: x[0] + 2, 0.05, time_limit=15))
    assert least >= 0 and farthest > 2 and is_guaranteed


def test_a_plan_says_what_it_keeps():
    safety = designed("cart")
    share = safety.contains(draw(safety.system.domain, 500)).mean()
    assert safety.tuning.kept == pytest.approx(share, abs=0.08)
    assert "backup plan" in str(safety) and f"{safety.tuning.kept:.0%} of the domain" in str(safety)


def test_starts_are_kept_and_said_to_be_sampled():
    starts = Bounds([-0.5, -1], [0.5, 1])
    safety = design(cart(), WALLS, 0.05, starts=starts, **SLOW_MACHINE)
    assert certify(safety, starts=starts).starts == "sampled"
    assert certify(safety, starts=[[0.9, 2]]).verdict == "refuted"


@pytest.mark.parametrize(
    ("system", "constraints", "options", "message"),
    [
        (cart(), {**WALLS, "moving": lambda x: x[1] - 1}, {}, "No equilibrium .* breaks 'moving'"),
        (cart(lambda u: u[0] + 3), WALLS, {}, r"No equilibrium .* it takes u = \[-3.0\]"),
        (cart(dynamics=lambda x, u: [1, u[0]]), WALLS, {}, "No equilibrium .* and no orbit"),
        (cart(dynamics=lambda x, u: [x[0], u[0]]), WALLS, {}, "motion of position is unstable"),
        (cart(), WALLS, {"starts": [0.9, 2]}, "starts cannot all be kept.* position = 0.9"),
        (cart(), {**WALLS, "forward": lambda x: x[1]}, {}, "'forward', or lies on its very edge"),
        (cart(disturbances=None), WALLS, {}, "needs a bound"),
        (cart(inputs=Bounds([-np.inf], [2])), WALLS, {}, "finite input limits"),
    ],
)
def test_the_obstacle_is_named(system, constraints, options, message):
    with pytest.raises(DesignError, match=message):
        design(system, constraints, 0.05, **options | {"time_limit": 20})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"constraints": []}, "constraints is empty"),
        ({"constraints": [KDRCBF(abs)]}, "must be a function"),
        ({"system": cart(domain=None)}, "finite domain"),
        ({"system": None}, "must be a System"),
        ({"dt": None}, "dt must be"),
        ({"horizon": 0}, "horizon must be"),
        ({"actions": [-3, 3]}, "all within"),
        ({"actions": [[1, 2]]}, "of shape"),
        ({"actions": 2}, "actions must"),
        ({"progress": False}, "must be a function"),
        ({"system": PLANTS["bicycle"][0], "actions": [[1, 0], [0, 0.5]]}, "every combination"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        design(**{"system": cart(), "constraints": WALLS, "dt": 0.05} | arguments)


def test_a_stiff_plant():
    motor = cart(dynamics=lambda x, u: [x[1], 1000 * (u[0] - x[1])])
    assert design(motor, WALLS, 0.05, **SLOW_MACHINE).contains([[0.9, 1], [-0.5, -2]]).all()


def test_too_many_states_are_refused_at_once():
    large = System(
        40,
        dynamics=lambda x, u: u[0] - x,
        inputs=Bounds([-1], [1]),
        domain=Bounds([-1] * 40, [1] * 40),
    )
    with pytest.raises(DesignError, match="up to 32 states"):
        design(large, WALLS, 0.1)


def test_dynamics_that_are_affine_serve_for_barriers():
    def drift(x):
        return np.array([x[1], np.sin(x[0])])

    def column(x):
        return np.array([0, 2 + np.cos(x[0])])

    given = {"inputs": Bounds([-2], [2])}
    systems = [
        System(2, drift, column, **given),
        System(2, dynamics=lambda x, u: drift(x) + column(x) * u[0], **given).replace(),
    ]
    first, second = (
        SafetyFilter(each, KDRCBF(lambda x: 1 - x[0], (1, 5)), 0.1) for each in systems
    )
    x = draw(Bounds([-1, -1], [1, 1]), 20)
    np.testing.assert_allclose(
        first(x, x[:, :1] + 1).action, second(x, x[:, :1] + 1).action, atol=1e-9
    )


@pytest.mark.parametrize(
    "force",
    [
        lambda u: u[0] ** 3,
        lambda u: np.sign(u[0]),
        lambda u: u[0] + np.floor(u[0]),
        lambda u: abs(u[0]),
    ],
)
def test_any_other_use_of_the_input_is_not_taken_for_affine(force):
    assert cart(force).drift is None
    with pytest.raises(DesignError, match=r"not affine in u\. Use design"):
        SafetyFilter(cart(force), KDRCBF(lambda x: x[0], (1, 1)), 0.1)


def test_a_step_is_no_model_for_a_barrier():
    with pytest.raises(DesignError, match="given by its step"):
        tune(PLANTS["update"][0], KDRCBF(lambda x: x[0]), 0.1)
    assert "nothing is claimed between samples" in str(certify(designed("update")))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dynamics": None}, "exactly one form"),
        ({"dynamics": None, "drift": abs}, "exactly one form"),
        ({"step": lambda x, u: x}, "exactly one form"),
        ({"drift": abs, "input_matrix": abs}, "exactly one form"),
        ({"inputs": None}, "needs inputs="),
        ({"dynamics": lambda x, u: [u[0]]}, "list of 2 entries"),
        ({"dynamics": lambda x: x}, "a function of x and u"),
        ({"dynamics": 3}, "function of x and u"),
    ],
)
def test_a_model_in_no_one_form(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cart(**changes)
