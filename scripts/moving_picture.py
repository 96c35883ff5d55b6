"""Draws docs/img/moving.png: one episode each of the walkers, the arm and the swap."""

import sys
from pathlib import Path

sys.path.append(str(ROOT := Path(__file__).resolve().parents[1]))

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from scripts.testbed.encounters import example


def draw_stops(axes, rows, dt, unit):
    """Each row is a speed, and whether there was a contact in that step."""
    speeds, contacts = np.transpose(rows)
    times = dt * np.arange(1, len(rows) + 1)
    axes.plot(times, speeds, label="speed")
    style = {"color": "tab:red", "alpha": 0.2, "linewidth": 0, "label": "contact"}
    axes.fill_between(times, 0, 1, contacts > 0, transform=axes.get_xaxis_transform(), **style)
    axes.set(xlabel="time (s)", ylabel=f"speed ({unit})", ylim=(0, 1.2 * speeds.max()))
    axes.legend(loc="upper right", ncols=2)


def draw_walkers(axes):
    names, rows = example("walkers"), []
    env = names["filtered"](hall := names["Hall"](pursuers=True))
    env.reset(seed=1)
    for _ in range(200):
        info = env.step(names["drive_to"](hall.goal, hall.robot))[4]
        rows.append((abs(hall.robot[3]), info["contact"]))
        if info["is_success"]:
            break
    draw_stops(axes, rows, hall.dt, "m/s")
    axes.set_title("The robot, among six pursuers")


def draw_arm(axes):
    names, rows = example("arm"), []
    env = names["filtered"](cell := names["Workcell"]())
    env.reset(seed=0)
    for _ in range(250):
        info = env.step(names["work"](cell))[4]
        rows.append((np.linalg.norm(cell.data.qvel), info["contact"]))
    draw_stops(axes, rows, cell.dt, "rad/s")
    axes.set_title("The arm, as the hand darts in")


def draw_swap(axes):
    names, places = example("swap"), []
    env = names["filtered"](floor := names["Floor"]())
    seen, _ = env.reset(seed=0)
    while env.agents:
        places.append(floor.robots[:, :2].copy())
        seen = env.step({agent: names["keep_right"](seen[agent]) for agent in env.agents})[0]
    paths = np.swapaxes(places, 0, 1)
    most_crowded = np.linalg.norm(paths, axis=2).sum(axis=0).argmin()
    for path in paths:
        (line,) = axes.plot(*path.T, linewidth=0.8)
        axes.add_patch(Circle(path[most_crowded], names["TOUCHING"] / 2, color=line.get_color()))
    axes.set(title="The swap, at its most crowded", xlabel="x (m)", ylabel="y (m)", aspect="equal")


def main():
    figure = Figure(figsize=(12, 3.7), layout="constrained")
    for axes, draw in zip(figure.subplots(1, 3), (draw_walkers, draw_arm, draw_swap), strict=True):
        draw(axes)
    figure.savefig(ROOT / "docs" / "img" / "moving.png", dpi=90)


if __name__ == "__main__":
    main()
