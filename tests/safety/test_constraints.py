"""Continuous-time rows and levels, against the paper's definitions."""

import json
from pathlib import Path

import numpy as np
import pytest
import sympy as sp

from drcbf_gym import HOCBF, KDRCBF, RDRCBF, Ball, Bounds, BrakingCurve, SafetyFilter, System
from scripts.testbed.plants import CART, JERK, UAV, draw, inside

REFERENCE = json.loads(Path(__file__).with_name("rows.json").read_text())
KINDS = ["hocbf", "kdrcbf", "rdrcbf"]
FORMULAS = ("drift", "input_matrix", "disturbance_matrix")


def function(source, module=np):
    return eval(f"lambda x: {source}", {"sin": module.sin, "cos": module.cos})


def paper_filter(case, kind):
    system = System(case["states"], *(function(case[name]) for name in FORMULAS))
    b, gains = function(case["barrier"]), case["gains"]
    barrier = {
        "hocbf": HOCBF(b, gains),
        "kdrcbf": KDRCBF(b, gains, k=case["k"]),
        "rdrcbf": RDRCBF(b, gains, k=case["k"], r=case["r"]),
    }[kind]
    return SafetyFilter(system.replace(disturbances=Ball(case["bound"])), [barrier])


def random_case(degree, random):
    """A chain of states, each driven by the next and by random functions of those before."""

    def term(i):
        a, b = (f"x[{j}]" for j in random.integers(0, i + 1, 2))
        shape = random.choice([f"sin({a})", f"cos({a})", f"{a}*{b}", a])
        return f"{random.uniform(-0.5, 0.5):.2f}*{shape}"

    def text(rows):
        return str(rows).replace("'", "")

    last = degree - 1
    return {
        "states": degree,
        "drift": text([f"x[{i + 1}] + {term(i)}" for i in range(last)] + [term(last)]),
        "input_matrix": text([[0, 0]] * last + [[f"2 + {term(last)}", term(last)]]),
        "disturbance_matrix": text([[0.2, term(i) if i >= last - 1 else 0] for i in range(degree)]),
        "barrier": "9 - x[0]" + (f" + {term(0)}" if degree < 4 else ""),
        **{name: random.uniform(1, 3, degree).tolist() for name in ("gains", "k", "r")},
        "bound": 0.4,
    }


def symbolic(case, kind):
    """The levels, the gain and the offset, from the paper's b̃ᵢ and its polynomial's weights."""
    x, s = sp.symbols(f"x:{case['states']}"), sp.Symbol("s")
    f, g, h = (sp.Matrix(function(case[name], sp)(x)) for name in FORMULAS)
    tildes = [function(case["barrier"], sp)(x)]
    levels = list(tildes)
    for i, (k, r) in enumerate(zip(case["k"], case["r"], strict=True)):
        gradient = sp.Matrix([[tildes[-1].diff(each) for each in x]])
        square = case["bound"] ** 2 if kind == "kdrcbf" else r / levels[-1]
        margin = sum(entry**2 for entry in gradient * h) / (4 * k) + k * square
        tildes.append((gradient * f)[0] - (0 if kind == "hocbf" else margin))
        weights = sp.Poly(sp.prod(s + p for p in case["gains"][: i + 1]), s).all_coeffs()[::-1]
        levels.append(sum(w * tilde for w, tilde in zip(weights, tildes, strict=True)))
    return sp.lambdify([x], [*levels, *(gradient * g)], "math", cse=True, docstring_limit=0)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", REFERENCE)
def test_rows_equal_the_reference_file(name, kind):
    safety = paper_filter(REFERENCE[name], kind)
    for expected in REFERENCE[name]["expected"][kind]:
        gains, offsets = safety.constraints(expected["x"])
        np.testing.assert_allclose(gains, [expected["gain"]], rtol=1e-8, strict=True)
        np.testing.assert_allclose(offsets, [expected["offset"]], rtol=1e-8, strict=True)
        np.testing.assert_allclose(safety.levels(expected["x"]), [expected["levels"]], rtol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("degree", "seed"), [(1, 0), (1, 1), (2, 2), (2, 3), (3, 4), (4, 5)])
def test_rows_equal_a_symbolic_reference(degree, seed, kind):
    random = np.random.default_rng(seed)
    case = random_case(degree, random)
    safety, reference = paper_filter(case, kind), symbolic(case, kind)
    states = random.uniform(-1, 1, (20, degree))
    states = states[inside(safety, states)]
    assert len(states) >= 5
    gains, offsets = safety.constraints(states)
    found = np.hstack([safety.levels(states)[0], offsets, gains[:, 0]])
    np.testing.assert_allclose(found, [reference(x) for x in states], rtol=1e-8)


def test_a_box_counts_as_the_ball_through_its_farthest_corner():
    barrier, x = KDRCBF(CART.b, (1, 2), k=0.5), [0.2, 0.1]
    box, ball = (
        SafetyFilter(CART.system.replace(disturbances=region), barrier).constraints(x)[1]
        for region in (Bounds([-3, -1], [2, 4]), Ball(5))
    )
    assert box == ball


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize("plant", [CART, UAV, JERK], ids=["cart", "uav", "jerk"])
def test_default_margins_cover_the_worst_disturbance_and_little_more(plant, dt):
    """φᵢ is at most φ̇ᵢ₋₁ + α(φᵢ₋₁) under any disturbance, rounded corners included."""
    safety, x = plant.filter(dt), draw(plant.starts, 60)
    levels, u = safety.levels(x)[0], np.zeros((len(x), plant.system.input_size))
    if dt is None:  # the row's offset is one more level
        levels = np.hstack([levels, safety.constraints(x)[1]])
    for i, gain in enumerate(plant.gains[: levels.shape[1] - 1]):
        worst = plant.worst(x, lambda states, i=i: safety.levels(states)[0][:, [i]])
        step = 1e-6 * plant.rates(x, u, worst)
        rate = (safety.levels(x + step)[0] - safety.levels(x - step)[0])[:, i] / 2e-6
        allowance = gain(levels[:, i]) if callable(gain) else gain * levels[:, i]
        spare = rate + allowance - levels[:, i + 1]
        assert spare.min() > -1e-7
        assert spare.max() < 0.01


def test_rounded_margins_keep_more_states_than_youngs_with_the_papers_best_weight():
    case = REFERENCE["uav"]
    system = paper_filter(case, "hocbf").system
    x = draw(Bounds([-10] * 3 + [-5] * 3 + [0] * 3, [10] * 3 + [5] * 3 + [0] * 3), 20_000)
    best = 2 * np.sqrt(3 * 10**2) / (2 * case["bound"])  # k* = η/(2𝒟), where η bounds ‖L_h b‖
    rounded, young = (
        inside(SafetyFilter(system, KDRCBF(function(case["barrier"]), case["gains"], k)), x)
        for k in (None, best)
    )
    assert rounded[young].all()
    assert rounded.mean() > young.mean() + 0.01


def test_the_braking_curve_never_asks_for_more_than_its_deceleration():
    curve, b = BrakingCurve(2.3, slope=1.5), np.linspace(0, 500, 5001)
    asked = curve(b) * (curve(b + 1e-6) - curve(b - 1e-6)) / 2e-6
    assert 2.2 < asked.max() < 2.3
    assert (curve(0), curve(-2), curve(1e-6)) == (0, -3, pytest.approx(1.5e-6, rel=1e-5))


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize(
    "barrier", [HOCBF(CART.b, (1, 5)), RDRCBF(CART.b, (1, 5), k=1, r=0.01)], ids=["hocbf", "rdrcbf"]
)
def test_hocbf_and_rdrcbf_never_read_the_bound(barrier, dt):
    x = draw(CART.starts, 30)
    unbounded, *bounded = (
        SafetyFilter(CART.system.replace(disturbances=region), barrier, dt).constraints(x)
        for region in (None, Ball(100), CART.system.disturbances)
    )
    for rows in bounded:
        np.testing.assert_equal(rows, unbounded)
