"""The backup filter beside a nominal predictive safety filter, on CasADi and IPOPT."""

from time import perf_counter

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp

from drcbf_gym import Bounds, Shield, System, design

DT, LIMIT, RAIL, TILT = 0.05, 10.0, 1.0, 0.25


def cart_pole(x, u, xp=np):
    """The input is the cart's acceleration."""
    return [x[1], u[0], x[3], 15 * xp.sin(x[2]) - 1.5 * u[0] * xp.cos(x[2])]


def _stepper():
    x, u = ca.SX.sym("x", 4), ca.SX.sym("u")
    slopes = [ca.vertcat(*cart_pole(x, u, ca))]
    for share in (0.5, 0.5, 1):
        slopes.append(ca.vertcat(*cart_pole(x + share * DT * slopes[-1], u, ca)))
    return ca.Function("step", [x, u], [x + DT / 6 * ca.horzcat(*slopes) @ ca.DM([1, 2, 2, 1])])


def predictive_filter(steps):
    """The nearest input that has a path to rest. It checks only the samples."""
    step, given = _stepper(), ca.SX.sym("given", 5)
    z = ca.SX.sym("z", 5, steps)  # each step's input, and the state that it leads to
    before = ca.horzcat(given[:4], z[1:, :-1])
    problem = {
        "x": ca.vec(z),
        "p": given,
        "f": (z[0, 0] - given[4]) ** 2 + 1e-6 * ca.sumsqr(z),
        "g": ca.vec(step.map(steps)(before, z[0, :]) - z[1:, :]),
    }
    options = {"print_level": 0, "sb": "yes", "tol": 1e-6, "warm_start_init_point": "yes"}
    solver = ca.nlpsol("filter", "ipopt", problem, {"print_time": False, "ipopt": options})
    most = np.tile([LIMIT, RAIL, np.inf, TILT, np.inf], (steps, 1))
    most[-1, 2:] = 0
    guess = np.zeros((steps, 5))

    def solve(x, u):
        bounds = {"lbx": -most.ravel(), "ubx": most.ravel(), "lbg": 0, "ubg": 0}
        found = solver(x0=guess.ravel(), p=[*x, *u], **bounds)["x"].full().reshape(steps, 5)
        found = found if solver.stats()["success"] else guess.copy()
        guess[:-1], guess[-1] = found[1:], [0, *found[-1, 1:]]
        return found[0, :1]

    return solve


def against_ipopt(count=400):
    sizes = np.array([RAIL, 2, TILT, 2])
    system = System(
        4, dynamics=cart_pole, inputs=Bounds([-LIMIT], [LIMIT]), domain=Bounds(-sizes, sizes)
    )
    safety = design(system, [lambda x: RAIL - abs(x[0]), lambda x: TILT - abs(x[2])], DT)
    shield, random = Shield(safety), np.random.default_rng(0)
    shield.reset(np.zeros(4))
    filters = {
        "ours": lambda x, u: shield(x, u).action,
        "ipopt": predictive_filter(safety.tuning.steps),
    }
    states = {name: np.zeros(4) for name in filters}
    times, corrected = {name: [] for name in filters}, dict.fromkeys(filters, 0)
    for u in np.repeat(random.uniform(-LIMIT, LIMIT, (count // 5, 1)), 5, axis=0):
        for name, call in filters.items():
            start = perf_counter()
            applied = call(states[name], u)
            times[name].append(1e3 * (perf_counter() - start))
            corrected[name] += abs(applied[0] - u[0]) > 0.01
            states[name] = _finely(states[name], applied)
    ours, theirs = (np.mean(each[5:]) for each in times.values())
    print("| Horizon | Ours | IPOPT | IPOPT ÷ ours | Corrected, by each |\n" + "| --- " * 5 + "|")
    shares = ", ".join(f"{each / count:.0%}" for each in corrected.values())
    cells = f"{ours:.2f} ms | {theirs:.1f} ms | {theirs / ours:.0f}× | {shares}"
    print(f"| {safety.tuning.steps} steps | {cells} |")


def _finely(x, u):
    return solve_ivp(lambda _, x: cart_pole(x, u), (0, DT), x, rtol=1e-11, atol=1e-13).y[:, -1]
