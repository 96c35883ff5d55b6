"""A picture of a robot's links within their spheres."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from drcbf_gym.robots.shapes import Shape, hull_of
from drcbf_gym.robots.spheres import Spheres

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_VIEWS = (0, 2), (1, 2), (0, 1)


def draw(links: Mapping[str, tuple[list[Shape], Spheres]]) -> Figure:
    from matplotlib import colormaps  # which takes a while to load
    from matplotlib.figure import Figure
    from matplotlib.patches import Circle, Patch, Polygon

    figure, legend = Figure(figsize=(12, 6.5), layout="constrained"), []
    panels = figure.subplots(1, len(_VIEWS))
    for index, (name, (shapes, spheres)) in enumerate(links.items()):
        colour = colormaps["tab10"](index % 10)
        for panel, view in zip(panels, map(list, _VIEWS), strict=True):
            for shape in shapes:
                outline = shape.polytope[:, view]
                outline = outline[hull_of(outline).vertices]
                panel.add_patch(Polygon(outline, color=colour, alpha=0.45, linewidth=0))
            for (a, b), radius in zip(spheres.centres[:, view], spheres.radii, strict=True):
                panel.add_patch(Circle((a, b), radius, fill=False, color=colour, linewidth=0.8))
        text = f"{name}: {len(spheres.radii)}, by {1000 * spheres.excess:.0f} mm"
        legend.append(Patch(color=colour, alpha=0.6, label=text.replace("$", r"\$")))
    for panel, (across, up) in zip(panels, _VIEWS, strict=True):
        panel.set(xlabel=f"{'xyz'[across]} (m)", ylabel=f"{'xyz'[up]} (m)")
        panel.set_aspect("equal", adjustable="datalim")
        panel.autoscale_view()
    title = "Each link's number of spheres, and how far they stand out"
    figure.legend(handles=legend, title=title, loc="outside lower center", ncols=4, frameon=False)
    return figure
