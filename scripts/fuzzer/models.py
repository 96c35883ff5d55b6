"""Random plants and barriers, as source text that can be pasted into a test."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from hypothesis import strategies as st
from scipy import special

import drcbf_gym
from scripts.fuzzer.grammar import CORNERS, HIDDEN_JUMPS, JUMPS, SMOOTH, expressions

REACH = 2.0  # of the domain, on each side of zero
_LIMITS = [(-1, 1), (-1, 1), (-3, 3), (0, 1), (-2, 0), (-0.3, 5), (0, 0), (0.5, 0.5), (0.2, 1)]

_UNITS = [1.0, 1.0, 1.0, 1e-7, 1e7, 1650.0]


def _names():
    return {name: getattr(drcbf_gym, name) for name in drcbf_gym.__all__}


def _put(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@dataclass(frozen=True)
class Model:
    size: int
    drift: str
    input_matrix: str
    disturbance_matrix: str | None
    inputs: list  # (low, high) of each
    units: list  # by which each input is multiplied
    disturbances: str | None
    b: str  # less its value at `edge`
    edge: list
    barrier: str
    dt: float
    escape: tuple[str, str] | None  # its action and its clearance
    tight: bool = False

    def function(self, source):
        matrix = np.array([[2.0, 1, 0], [1, 3, 0], [0, -1, 1]])[: self.size, : self.size]
        return eval(f"lambda x: {source}", {"np": np, "special": special, "A": matrix, "put": _put})

    @cached_property
    def plain(self):
        """The user's own functions, by name."""
        names = ("drift", "input_matrix", "disturbance_matrix")
        found = {name: self.function(text) for name in names if (text := getattr(self, name))}
        with np.errstate(all="ignore"):
            offset = np.nan_to_num(self.function(self.b)(np.array(self.edge)), posinf=0, neginf=0)
        found["b"] = self.function(f"{self.b} - {float(offset) - 0.01!r}")
        if self.escape:
            found["action"], found["clearance"] = map(self.function, self.escape)
        return found

    def system(self):
        plain = self.plain
        return drcbf_gym.System(
            self.size,
            plain["drift"],
            plain["input_matrix"],
            plain.get("disturbance_matrix"),
            drcbf_gym.Bounds(*zip(*self.inputs, strict=True)),
            self.disturbances and eval(self.disturbances, _names()),
            drcbf_gym.Bounds([-REACH] * self.size, [REACH] * self.size),
        )

    def build(self):
        plain, system = self.plain, self.system()
        escape = self.escape and drcbf_gym.Escape(plain["action"], plain["clearance"])
        barrier = eval(self.barrier, _names() | {"b": plain["b"]})
        return drcbf_gym.SafetyFilter(system, barrier, self.dt, escape=escape, tight=self.tight)


@st.composite
def models(draw):
    def pick(*choices):
        return draw(st.sampled_from(choices))

    def term(families, depth=2, states=None):
        text = draw(expressions(states or size, families, draw(st.integers(1, depth))))
        return text if states is None else f"(lambda x, A=A[:2, :2]: {text})(x[[0, {far}]])"

    def maybe(text, otherwise="0"):
        return text() if draw(st.integers(0, 2)) == 2 else otherwise

    def listed(rows):
        return str(rows).replace("'", "")

    size, dt, degree = pick(2, 3), pick(0.1, 0.02, 0.5), pick(1, 1, 2)
    anything = [SMOOTH, CORNERS, HIDDEN_JUMPS, JUMPS]
    # A comparison in a level is refused, so most barriers are drawn without one.
    families = pick([SMOOTH, CORNERS], [SMOOTH, HIDDEN_JUMPS], [CORNERS], anything[:3], [SMOOTH])
    units = [pick(*_UNITS) for _ in range(2)]
    limits = [pick(*_LIMITS) for _ in units]
    inputs = [(low / unit, high / unit) for (low, high), unit in zip(limits, units, strict=True)]
    drift = [maybe(lambda: f"{pick(1, 0.2)} * {term(anything, 3)}") for _ in range(size)]
    gain = [
        [maybe(lambda: term(anything), str(int(i == j))) for j in range(2)] for i in range(size)
    ]
    if degree == 1:
        b = f"{pick(0, 0.05, 1, -1)} * x[{pick(0, 1)}] + {term(families, 3)}"
    else:  # x[1] is the speed of x[0], and x[2] is a position that no input drives
        far = 2 if size == 3 else 0
        b = f"{pick(1, -1, 0.05)} * x[0] + {term(families, 2, states=2)}"
        drift[0] = f"x[1] + {maybe(lambda: term(families, 2, states=2))}"
        gain[0], gain[2:] = ["0", "0"], [["0", "0"]] * (size - 2)
        if size == 3:
            drift[2] = pick("0", "0.3", "-x[2]")
            if draw(st.integers(0, 2)) == 2:  # the first input's terms cancel, or seem to
                patch = maybe(lambda: f"1 / (1 + ((x[2] - {pick(0.7, -1.2)}) / 0.005) ** 24)")
                b, gain[0][0], gain[2][0] = "x[0] - x[2]", f"1 - {patch}", "1"
    gain = [[f"{unit} * ({g})" for g, unit in zip(row, units, strict=True)] for row in gain]

    bound = pick(
        None, None, "Bounds([-0.1, -0.2], [0.1, 0.2])", "Ball(0.2)", "Bounds([0, 0.1], [0, 0.3])"
    )
    spread = [
        [
            maybe(lambda: term([SMOOTH] if degree > 1 else anything, 1), str(int(i == j)))
            for j in range(2)
        ]
        for i in range(size if bound else 0)
    ]
    last = pick(5.0, 1.0, 100.0)
    gains = f"({pick('1.0', '3.0', 'BrakingCurve(0.5)')}, {last})" if degree == 2 else last
    barrier = pick(
        *[f"KDRCBF(b, {gains})"] * 4,
        f"KDRCBF(b, {gains}, k=1.0)",
        f"RobustCBF(b, {gains})",
        f"HOCBF(b, {gains})" if bound is None else f"KDRCBF(b, {gains})",
        f"RDRCBF(b, {gains}, k=1.0, r=0.01)" if bound is None else f"KDRCBF(b, {gains})",
    )
    escape = None
    if draw(st.integers(0, 7)) == 7:
        action = [f"np.clip({term(anything)}, {low}, {high})" for low, high in inputs]
        escape = listed(action), f"0.5 + {term(anything)}"
    edge = [pick(0.3, -0.7, 1.1, 0.02, -1.6) for _ in range(size)]
    matrix = listed(spread) if bound else None
    return Model(
        size,
        listed(drift),
        listed(gain),
        matrix,
        inputs,
        units,
        bound,
        b,
        edge,
        barrier,
        dt,
        escape,
        pick(True, False, True),
    )
