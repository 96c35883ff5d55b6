"""Values that are known at run time, and values that are only bounded."""

from types import SimpleNamespace

import numpy as np
import pytest

from drcbf_gym import KDRCBF, Bounds, SafetyFilter, Shield, Status, TracingError, certify, tune
from drcbf_gym.wrappers import DRCBFWrapper, SafetyWarning
from scripts.testbed.imperfect import DT, KINDS, MASS, WALL, cart, guarded, plant, push
from scripts.testbed.simulated import Simulated

GIVEN = {"wall": [0.5], "mass": [1.0]}


def test_a_parameter_gives_what_a_constant_of_its_value_does():
    general, random = guarded("barrier", "known"), np.random.default_rng(0)
    system = cart().replace(dynamics=lambda x, u: [x[1], u[0] / 1.1])
    barrier = KDRCBF(lambda x: x[0] - 0.7, general.barriers[0].gains)
    x, u = random.uniform([0.7, -2], [2, 1], (200, 2)), random.uniform(-2, 2, (200, 1))
    expected = SafetyFilter(system, barrier, DT)(x, u)
    found = SafetyFilter(general.system, general.barriers, DT)(x, u, {"wall": 0.7, "mass": 1.1})
    assert np.allclose(found.action, expected.action) and (found.status == expected.status).all()
    assert len({*found.status}) >= 3


@pytest.mark.parametrize("kind", KINDS)
def test_each_row_of_a_batch_may_have_its_own(kind):
    safety, x = guarded(kind, "known"), np.tile([0.5, 0], (2, 1))
    for walls in ([0, 1], [[0], [1]]):
        assert safety.contains(x, {"wall": walls, "mass": 1}).tolist() == [True, False]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("given", "message"),
    [
        (None, "'wall' has no value"),
        ({"wall": 0.5}, "'mass' has no value"),
        (GIVEN | {"wall": 1.01}, r"'wall' is \[1.01\], outside"),
        (GIVEN | {"wall": np.nan}, "outside"),
        (GIVEN | {"wall": [0, 1]}, "has shape"),
        (GIVEN | {"wal": 0}, "'wal' is not declared"),
        ([0.5, 1], "must be a dict"),
    ],
)
def test_a_missing_or_wrong_value_is_an_error(kind, given, message):
    safety = guarded(kind, "known")
    with pytest.raises((TypeError, ValueError), match=message):
        safety([2, 0], [0], parameters=given)
    with pytest.raises((TypeError, ValueError), match=message):
        Shield(safety).reset([2, 0], parameters=given)


def test_values_for_a_filter_that_takes_none_are_an_error():
    with pytest.raises(ValueError, match="is uncertain"):
        guarded("barrier", "uncertain")([2, 0], [0], {"mass": 1})
    with pytest.raises(ValueError, match="not declared"):
        guarded("barrier", "exact")([2, 0], [0], {"mass": 1})


@pytest.mark.filterwarnings("ignore:The parameter 'wall' keeps changing")
@pytest.mark.parametrize("case", ["known", "all"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_change_keeps_the_guarantee_unless_it_puts_the_state_outside(kind, case):
    env = DRCBFWrapper(plant(kind, case, parameters={"wall": [0.5]}))
    push(env, 100)
    for wall in np.linspace(0.5, 0.3, 40):
        env.unwrapped.parameters["wall"] = [wall]
        info = env.step(np.float32([0.01]))[4]
    assert info["guaranteed"]
    env.unwrapped.parameters["wall"] = [1.0]
    with pytest.warns(SafetyWarning, match="A step is OUTSIDE"):
        info = env.step(np.float32([-1]))[4]
    assert info["status"] == Status.OUTSIDE and not info["guaranteed"] and info["cost"]


def test_a_defaulted_argument_never_receives_p():
    barriers = [
        KDRCBF(lambda x, c=0.25: x[0] - c, (1, 1)),
        KDRCBF(lambda x, p, c=2: c * p.wall[0] - x[0], (1, 1)),
    ]
    levels = SafetyFilter(cart(parameters=WALL), barriers, DT).levels([1, 0], {"wall": 0.75})
    assert [each[0] for each in levels] == [0.75, 0.5]
    with pytest.raises(TracingError, match="If the last is p"):
        SafetyFilter(cart(), barriers, DT)


def test_a_default_that_would_hide_the_parameters_is_refused():
    nominal = SimpleNamespace(mass=[1.0])
    with pytest.raises(TracingError, match="Remove the default"):
        cart(uncertain=MASS).replace(dynamics=lambda x, u, p=nominal: [x[1], u[0] / p.mass[0]])
    bound = KDRCBF(lambda x, p=(0.5, 0): x[0] - p[0], (1, 1))
    assert SafetyFilter(cart(uncertain=MASS), bound, DT).levels([1, 0])[0][0] == 0.5


@pytest.mark.filterwarnings("ignore::drcbf_gym.wrappers.SafetyWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_a_row_that_sits_a_step_out_keeps_no_proof_for_other_parameters(kind):
    shield, x, u = Shield(guarded(kind, "all")), np.array([[0.9, 0], [0.9, 0]]), np.zeros((2, 1))
    before, after = {"wall": [0.5, 0.5]}, {"wall": [0.5, 0.905]}
    assert shield.reset(x, parameters=before).all()
    shield(x, u, parameters=before), shield.check(x, seen=[True, False])
    shield(x, u, [True, False], after), shield.check(x)
    assert shield(x, u, parameters=after).guaranteed.tolist() == [True, False]


def test_a_snapshot_follows_its_parameters_by_name_into_another_system():
    known = guarded("barrier", "known")
    system = known.system.replace(parameters=MASS | {"other": Bounds([0], [9])} | WALL)
    given = {"mass": 1.2, "wall": 0.25}
    moved = SafetyFilter(system, known.barriers, DT).constraints([1, -1], given | {"other": 7})
    assert all(map(np.allclose, moved, known.constraints([1, -1], given)))
    with pytest.raises(TracingError, match=r"reads p\.wall"):
        known.system.replace(parameters=MASS | {"door": WALL["wall"]})


@pytest.mark.parametrize(
    ("ranges", "message"),
    [
        ({"parameters": {"my wall": Bounds([0], [1])}}, "p.name"),
        ({"parameters": {"wall": (0, 1)}}, "finite Bounds"),
        ({"uncertain": {"mass": Bounds([1], [np.inf])}}, "finite Bounds"),
        ({"parameters": MASS, "uncertain": MASS}, "in both"),
    ],
)
def test_a_wrong_declaration_is_refused(ranges, message):
    with pytest.raises(ValueError, match=message):
        cart(**ranges)


def test_one_proof_covers_the_whole_range():
    barriers = guarded("barrier", "exact").barriers
    light, heavy = ({"mass": Bounds([0.8], [most])} for most in (1, 1.3))
    assert certify(SafetyFilter(cart(parameters=light), barriers, DT, tight=True))
    for role in ("parameters", "uncertain"):
        proof = certify(SafetyFilter(cart(**{role: heavy}), barriers, DT, tight=True))
        assert proof.verdict == "refuted" and ("p.mass = 1." in proof.reason) == (role[0] == "p")


@pytest.mark.filterwarnings("ignore::drcbf_gym.wrappers.SafetyWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_a_filter_for_the_middle_mass_violates(kind):
    far = Simulated(guarded(kind, "uncertain"), Bounds([8, 0], [9, 0]))
    env = DRCBFWrapper(far, safety_filter=guarded(kind, "exact"))
    assert any(info["cost"] for seed in range(4) for info in push(env, 100, seed))


def test_an_uncertain_mass_keeps_as_many_states_as_a_disturbance_in_its_place():
    push = Bounds([-0.5], [0.5])  # the most by which u/mass differs from u
    disturbed = cart().replace(disturbance_matrix=lambda x: [0, 1], disturbances=push)
    x = np.random.default_rng(0).uniform([0, -4], [5, 4], (4000, 2))
    uncertain, other = (
        tune(system, KDRCBF(lambda x: x[0]), DT).contains(x).mean()
        for system in (cart(uncertain=MASS), disturbed)
    )
    assert uncertain > other > 0.75


def test_a_constraint_may_read_an_uncertain_parameter():
    barrier = KDRCBF(lambda x, p: x[0] - p.wall[0], (1, 20))
    safety = SafetyFilter(cart(uncertain=WALL), barrier, DT)
    env = DRCBFWrapper(Simulated(safety, Bounds([2, 0], [2.1, 0])))
    assert all(info["guaranteed"] and not info["cost"] for info in push(env))
    assert 1 <= env.unwrapped.state[0] < 1.01 and not safety.contains([0.9, 0])


def test_a_stale_closure_is_pointed_to_parameters():
    wall = [0.0]
    shield = Shield(SafetyFilter(cart(), KDRCBF(lambda x: x[0] - wall[0], (1, 1)), DT))
    wall[0] = 1.0
    with pytest.warns(SafetyWarning, match="parameters="):
        shield.reset([2, 0])
