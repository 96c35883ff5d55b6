"""Draw the picture of docs/tutorial.md: the cart's two safe sets, and a run at full throttle."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from drcbf_gym import KDRCBF, Bounds, BrakingCurve, Filter, SafetyFilter, Shield, System, design

DT, RAIL, MOTOR, WIND, TOP_SPEED = 0.1, 2.0, 2.0, 0.3, 4.0
SAFE, UNSAFE, OFF_THE_RAIL, CORRECTED = "#9cc7e6", "#f6ecd2", "#c9c9c9", "#d55e00"


def filters() -> dict[str, Filter]:
    cart = System(
        states=("position", "speed"),
        dynamics=lambda x, u: [x[1], u[0]],
        inputs=Bounds([-MOTOR], [MOTOR]),
        disturbance_matrix=lambda x: [[0], [1]],
        disturbances=Bounds([-WIND], [WIND]),
        domain=Bounds([-RAIL, -TOP_SPEED], [RAIL, TOP_SPEED]),
    )
    gains = (BrakingCurve(1.5, slope=5), 30)
    ends = [KDRCBF(lambda x: RAIL + x[0], gains), KDRCBF(lambda x: RAIL - x[0], gains)]
    return {
        "The backup filter": design(cart, {"rail": lambda x: RAIL - abs(x[0])}, DT, time_limit=5),
        "The QP filter": SafetyFilter(cart, ends, dt=DT, tight=True),
    }


def greatest_safe_speeds(safety: Filter, positions: np.ndarray, sign: int) -> np.ndarray:
    """By bisection at each position, in the direction of `sign`."""
    safe, unsafe = np.zeros_like(positions), np.full_like(positions, sign * TOP_SPEED)
    for _ in range(10):
        middle = (safe + unsafe) / 2
        is_safe = safety.contains(np.column_stack([positions, middle]))
        safe, unsafe = np.where(is_safe, middle, safe), np.where(is_safe, unsafe, middle)
    return safe


def full_throttle(safety: Filter) -> tuple[np.ndarray, np.ndarray]:
    """The state at the start of each step in a tailwind, and whether that step was corrected."""
    shield, x, states, is_corrected = Shield(safety), np.array([-1.5, 0.0]), [], []
    shield.reset(x)
    for _ in range(40):
        action, status, guaranteed = shield(x, [MOTOR])
        assert guaranteed
        states.append(x)
        is_corrected.append(status != "UNCHANGED")
        acceleration = action[0] + WIND
        x = x + DT * np.array([x[1] + DT / 2 * acceleration, acceleration])
    return np.array(states), np.array(is_corrected)


def draw(panel: Axes, safety: Filter) -> None:
    positions = RAIL * np.sin(np.linspace(-1.5, 1.5, 61))  # denser where the edge is steep
    low, high = (greatest_safe_speeds(safety, positions, sign) for sign in (-1, 1))
    panel.set_facecolor(OFF_THE_RAIL)
    panel.axvspan(-RAIL, RAIL, color=UNSAFE, linewidth=0)
    panel.fill_between(positions, low, high, color=SAFE, linewidth=0)
    speeds = np.linspace(0, np.sqrt(4 * RAIL * (MOTOR - WIND)), 100)
    limit = RAIL - speeds**2 / (2 * (MOTOR - WIND))
    panel.plot(limit, speeds, "k--", linewidth=1, label="the limit for any controller")
    panel.plot(-limit, -speeds, "k--", linewidth=1)
    states, is_corrected = full_throttle(safety)
    panel.plot(*states[~is_corrected].T, "o", color="k", ms=4, label="full throttle, unchanged")
    panel.plot(*states[is_corrected].T, "o", color=CORRECTED, ms=4, label="corrected")
    panel.set(xlim=(-2.3, 2.3), ylim=(-TOP_SPEED, TOP_SPEED), xlabel="position (m)")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("docs/img/tutorial-safe-set.png"))
    out = parser.parse_args().out
    figure = Figure(figsize=(9, 4.6), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for panel, (title, safety) in zip(panels, filters().items(), strict=True):
        draw(panel, safety)
        panel.set_title(title)
    panels[0].set_ylabel("speed (m/s)")
    regions = [
        Patch(color=SAFE, label="the safe set"),
        Patch(color=UNSAFE, label="on the rail, but outside the safe set"),
        Patch(color=OFF_THE_RAIL, label="off the rail"),
    ]
    lines, _ = panels[0].get_legend_handles_labels()
    figure.legend(handles=regions + lines, loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(out, dpi=110)


if __name__ == "__main__":
    main()
