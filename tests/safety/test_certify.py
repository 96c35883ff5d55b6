import tracemalloc

import numpy as np
import pytest

from drcbf_gym import (
    HOCBF,
    KDRCBF,
    RDRCBF,
    Bounds,
    BrakingCurve,
    SafetyFilter,
    Status,
    System,
    certify,
)
from drcbf_gym.filters import proof_search as search
from drcbf_gym.trusted.barrier.enclosure import Enclosure
from scripts.testbed.plants import CAR, CART, draw, gap, inside

UNIT = Bounds([-1], [1])


def statuses(safety, x):
    return set(safety(x, np.zeros((len(x), safety.system.input_size))).status)


def on_the_edge(safety, x):
    """Safe states within rounding of the safe set's edge, where the rows are tightest."""
    is_inside = inside(safety, x)
    x, beyond = x[is_inside], np.resize(x[~is_inside], x[is_inside].shape)
    for _ in range(50):
        middle = (x + beyond) / 2
        is_inside = inside(safety, middle)[:, None]
        x, beyond = np.where(is_inside, middle, x), np.where(is_inside, beyond, middle)
    return x


def endless():
    """Feasible everywhere, though no box on the face x[0] = 0 can show it."""

    def drift(x):
        return [np.sin(x[1]) ** 2 + np.cos(x[1]) ** 2 - 2 + x[2] ** 2 - x[2] * (x[2] + 1e-30), 0, 0]

    system = System(
        3, drift, lambda x: [1 + 1e-9, 0, 0], inputs=UNIT, domain=Bounds([0] * 3, [1] * 3)
    )
    return SafetyFilter(system, KDRCBF(lambda x: x[0], 1e-3))


def test_the_example_car_is_proved():
    shares = []
    proof = certify(CAR.filter(0.1), progress=shares.append)
    assert proof and (proof.verdict, proof.counterexample, proof.undecided) == ("proved", None, 0)
    assert shares == sorted(shares) and shares[-1] == 1
    for fact in ("exact state", "0.1 s", "-7.85", "3.1", "stays within the domain"):
        assert fact in str(proof)


def test_a_linear_gain_that_outruns_the_brakes_is_refuted():
    safety = SafetyFilter(CAR.system, KDRCBF(gap, (1, 8), name="gap"), 0.1)
    proof = certify(safety)
    assert not proof and (proof.verdict, proof.conflict) == ("refuted", ("gap",))
    assert statuses(safety, proof.counterexample[None]) == {Status.INFEASIBLE}
    assert "lead_speed = " in proof.reason


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize(("height", "verdict"), [(2.0, "refuted"), (0.9, "proved")])
def test_a_flaw_in_a_narrow_band_is_found(height, verdict, dt):
    def drift(x):
        return [-height * np.maximum(1 - abs(x[1] - 61.2345) / 0.001, 0), 0]

    system = System(2, drift, lambda x: [1, 0], inputs=UNIT, domain=Bounds([0, -500], [100, 500]))
    safety = SafetyFilter(system, KDRCBF(lambda x: x[0], 1), dt)
    assert Status.INFEASIBLE not in statuses(safety, draw(system.domain, 20_000))
    proof = certify(safety)
    assert proof.verdict == ("unknown" if verdict == "proved" and dt is None else verdict)
    assert proof.is_feasible or abs(proof.counterexample[1] - 61.2345) < 0.0005


@pytest.mark.parametrize(
    "push",
    [
        lambda s: 0.01 * np.sqrt((s - 0.4321) ** 2 - 1e-12),
        lambda s: 0.01 * np.arctan2(np.sqrt((s - 0.4321) ** 2 - 1e-12), 1),
    ],
    ids=["root", "root inside an angle"],
)
def test_a_sliver_where_the_model_is_undefined_is_found(push):
    domain = Bounds([0, -1], [1, 1])
    system = System(2, lambda x: [push(x[1]), 0], lambda x: [1, 0], inputs=UNIT, domain=domain)
    assert certify(SafetyFilter(system, KDRCBF(lambda x: x[0], 1))).verdict == "refuted"


def test_a_barrier_that_jumps_inside_the_domain_is_not_proved():
    plane = System(2, lambda x: [0, 0], lambda x: np.eye(2), domain=Bounds([-2, -1], [-1, 1.1]))
    safety = SafetyFilter(plane, KDRCBF(lambda x: np.arctan2(x[1], x[0]), 1))
    assert not certify(safety, 0.2)


def test_only_the_barriers_in_conflict_are_named():
    system = System(1, lambda x: [0], lambda x: [1], lambda x: [1], Bounds([-9], [9]), UNIT, UNIT)
    walls = {
        "far": lambda x: 50 - x[0],
        "left": lambda x: 0.5 + x[0],
        "right": lambda x: 0.5 - x[0],
    }
    barriers = [KDRCBF(b, 1, name=name) for name, b in walls.items()]
    assert certify(SafetyFilter(system, barriers)).conflict == ("left", "right")
    assert certify(SafetyFilter(system, barriers[:2])).is_feasible


@pytest.mark.parametrize("b", [lambda x: -20 - x[0], lambda x: x[0] * (1 - x[0]) - 0.26])
def test_an_empty_safe_set_is_an_error(b):
    with pytest.raises(ValueError, match="safe set is empty"):
        certify(SafetyFilter(CART.system.replace(inputs=None), KDRCBF(b, (1, 1))))


@pytest.mark.parametrize("domain", [None, Bounds([0, 0], [1, np.inf])])
def test_a_proof_needs_a_finite_domain(domain):
    with pytest.raises(ValueError, match="domain=Bounds"):
        certify(SafetyFilter(CART.system.replace(domain=domain), KDRCBF(CART.b, (1, 1))))


@pytest.mark.parametrize(
    ("barrier", "dt"),
    [
        (HOCBF(CART.b, CART.gains), None),
        (HOCBF(CART.b, CART.gains), 0.1),
        (RDRCBF(CART.b, CART.gains, k=1, r=1), 0.1),
    ],
)
def test_rows_that_carry_no_guarantee_are_never_proved(barrier, dt):
    system = CART.system.replace(domain=Bounds([-10, -1], [-8, 1]))
    proof = certify(SafetyFilter(system, barrier, dt))
    assert proof.verdict == "unknown" and "KDRCBF" in proof.reason
    calm = system.replace(disturbance_matrix=None, disturbances=None)
    assert certify(SafetyFilter(calm, barrier, dt)).is_feasible and not proof.is_feasible


def test_running_out_of_time_is_unknown(monkeypatch):
    ticks = iter(range(10**6))
    monkeypatch.setattr(search, "work_done", lambda: next(ticks))
    proof = certify(endless(), time_limit=30)
    assert proof.verdict == "unknown" and next(ticks) == 31 and "Allow more time" in proof.reason
    assert 0 < proof.undecided <= 1 and "undecided" in proof.reason
    assert certify(CAR.filter(0.1), time_limit=0).verdict == "unknown"
    with pytest.raises(ValueError, match="time_limit"):
        certify(CAR.filter(0.1), time_limit=np.nan)


def test_memory_stays_bounded_however_long_the_search(monkeypatch):
    safety, ticks, sizes = endless(), iter(range(10**6)), []
    monkeypatch.setattr(search, "work_done", lambda: next(ticks))
    monkeypatch.setattr("drcbf_gym.trusted.barrier.cover._BREADTH", 8)
    monkeypatch.setattr(search, "_BATCH_ENTRIES", 2**12)
    certify(safety, 12)  # compiles
    tracemalloc.start()
    try:
        proof = certify(
            safety, 600, progress=lambda _: sizes.append(tracemalloc.get_traced_memory())
        )
    finally:
        tracemalloc.stop()
    # Keeping every open box would take 56 bytes for each one examined.
    assert proof.verdict == "unknown" and sizes[-1][1] < 56 * proof.boxes / 4


def random_filter(seed):
    random = np.random.default_rng(seed)
    sway, drag, lean, slip = random.uniform(0, 0.4, 4).tolist()
    system = System(
        2,
        lambda x: [x[1], sway * np.sin(2 * x[0]) - 0.1 * drag * x[1] * abs(x[1])],
        lambda x: [0, 1 + lean * np.cos(x[0])],
        lambda x: [[slip * np.cos(x[0]), 0], [0, 1]],
        Bounds([-random.uniform(1, 3)], [2]),
        Bounds([-0.2, -0.1], [0.2, 0.3]),
        Bounds([-6, -3], [1, 3]),
    )
    gains = BrakingCurve(random.uniform(0.3, 3), slope=random.uniform(0.5, 2)), 10
    return SafetyFilter(system, KDRCBF(CART.b, gains), [None, 0.05, 0.15][seed % 3])


def test_on_random_plants_proofs_hold_and_counterexamples_fail():
    verdicts = []
    for safety in map(random_filter, range(9)):
        proof, domain = certify(safety), safety.system.domain
        verdicts.append("feasible" if proof.is_feasible else proof.verdict)
        if proof.is_feasible:
            x = draw(domain, 5000)
            assert Status.INFEASIBLE not in statuses(safety, np.vstack([x, on_the_edge(safety, x)]))
        else:
            x = proof.counterexample
            assert ((domain.low <= x) & (x <= domain.high)).all()
            assert statuses(safety, x[None]) == {Status.INFEASIBLE}
    assert min(verdicts.count("feasible"), verdicts.count("refuted")) >= 3


@pytest.mark.parametrize("seed", range(9))
def test_no_box_is_settled_that_holds_a_state_against_it(seed):
    """Sampling refutes most bad designs first, so the enclosure is examined alone here."""
    safety = random_filter(seed)
    random, x = np.random.default_rng(0), draw(safety.system.domain, 3000)
    x = np.vstack([x, on_the_edge(safety, x)])
    margins = 10 ** random.uniform(-9, 0, (2, *x.shape)) * (random.random((2, *x.shape)) < 0.8)
    enclosure, boxes = Enclosure(safety), np.hstack([x - margins[0], x + margins[1]])
    outside, feasible = enclosure.is_outside(boxes), enclosure.is_feasible(boxes)
    status = safety(x, np.zeros((len(x), 1))).status
    assert outside.any() and feasible.any()
    assert (status[outside] == Status.OUTSIDE).all()
    assert (status[feasible] != Status.INFEASIBLE).all()
