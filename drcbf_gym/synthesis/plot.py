"""A picture of the safe set: a slice through two states."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.model.parameters import call_at
from drcbf_gym.trusted.shield.certificate import Certificate
from drcbf_gym.trusted.shield.filter import Filter
from drcbf_gym.trusted.shield.session import Status

_GRID = 400
_FORMATS = (".png", ".svg", ".pdf")
_REGIONS = {
    "some b < 0": "#c9c9c9",
    "b ≥ 0, but outside the safe set": "#f6ecd2",
    "safe set": "#9cc7e6",
    "safe set, escaping": "#5b8fc0",
    "safe set, but infeasible": "#d55e00",
}


def slice_axes(safety: Filter, names: Sequence[str] | None, path: Path) -> list[int]:
    """The indices of the states to draw. Call it first, so that a mistake costs no search."""
    states = safety.system.extended.states
    if path.suffix.lower() not in _FORMATS or not path.parent.is_dir():
        raise ValueError(
            f"Cannot write a plot to {path}. Name a file that ends in {', '.join(_FORMATS)}, in a "
            "folder that exists."
        )
    names = states[:2] if names is None else names
    known = {**{str(i): i for i in range(len(states))}, **{s: i for i, s in enumerate(states)}}
    axes = [known[name] for name in names if name in known]
    if len(names) != 2 or len(set(axes)) != 2:
        raise ValueError(f"A slice needs two different states out of {', '.join(states)}.")
    return axes


def plot_slice(safety: Filter, proof: Certificate, axes: list[int], path: Path) -> None:
    """The other states are held at the counterexample, or else at a safe state."""
    from matplotlib.colors import ListedColormap
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    names = [name.replace("$", r"\$") for name in safety.system.extended.states]
    through = _safe_state(safety) if proof.counterexample is None else proof.counterexample
    spans = [_span(safety, through, axes, axis) for axis in axes]
    regions = _regions(safety, _grid(through, axes, spans)).reshape(_GRID, _GRID)

    figure = Figure(figsize=(7, 5.2), layout="constrained")
    plot = figure.add_subplot(xlabel=names[axes[0]], ylabel=names[axes[1]])
    colours = ListedColormap(list(_REGIONS.values()))
    plot.pcolormesh(*spans, regions, cmap=colours, vmin=-0.5, vmax=4.5, rasterized=True)
    legend: list[object] = [
        Patch(color=colour, label=label)
        for i, (label, colour) in enumerate(_REGIONS.items())
        if (regions == i).any()
    ]
    if proof.counterexample is not None:
        legend += plot.plot(*through[axes], "kX", ms=11, clip_on=False, label="counterexample")
    held = [f"{name} = {through[i]:.4g}" for i, name in enumerate(names) if i not in axes]
    where = f", at {', '.join(held[:4])}{', …' if held[4:] else ''}" if held else ""
    plot.set_title(f"{proof.verdict}{where}", fontsize=11, pad=12)
    figure.legend(handles=legend, loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(path, dpi=130)


def _safe_state(safety: Filter) -> Array:
    """The sampled safe state that is nearest to the domain's centre."""
    domain = safety.proof_domain.finite_box()
    shares = np.random.default_rng(0).random((4096, len(domain)))
    shares[0] = 0.5
    states = domain.low + shares * (domain.high - domain.low)
    unsafe = _regions(safety, states) < 2
    return states[np.argmin(np.abs(shares - 0.5).max(axis=1) + unsafe)]


def _span(safety: Filter, through: Array, axes: list[int], axis: int) -> Array:
    """The domain along one axis, less any long far end in which nothing changes."""
    domain = safety.proof_domain.finite_box()
    spans = {i: np.linspace(domain.low[i], domain.high[i], _GRID) for i in axes}
    for _ in range(8):
        regions = _regions(safety, _grid(through, axes, list(spans.values()))).reshape(_GRID, _GRID)
        lines = regions.T if axis == axes[0] else regions
        changes = np.flatnonzero((lines != lines[-1]).any(axis=1))
        if not changes.size or changes[-1] > _GRID // 4:
            break
        spans[axis] = np.linspace(spans[axis][0], spans[axis][int(1.3 * changes[-1]) + 1], _GRID)
    return spans[axis]


def _grid(through: Array, axes: list[int], spans: list[Array]) -> Array:
    states = np.tile(through, (_GRID * _GRID, 1))
    states[:, axes] = np.stack(np.meshgrid(*spans), axis=-1).reshape(-1, 2)
    return states


def _regions(safety: Filter, states: Array) -> np.ndarray:
    u = np.zeros((len(states), safety.system.input_size))
    # A QP's counterexample is an estimate, which `answer` takes as it is.
    status = getattr(safety, "answer", partial(call_at, safety))(states, u).status
    values = [b.symbolic(states.T).full()[0] for _, b in safety.constraint_functions]
    broken = ~np.all(np.greater_equal(values, 0), axis=0)
    cases = [
        status == Status.INFEASIBLE,
        status == Status.ESCAPE,
        status != Status.OUTSIDE,
        ~broken,
    ]
    return np.select(cases, [4, 3, 2, 1], 0)
