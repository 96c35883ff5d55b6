"""A picture of the safe set: a slice through two states."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from drcbf_gym.filters.backup_filter import BackupFilter
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.model.parameters import call_at
from drcbf_gym.trusted.native.jit import working_time
from drcbf_gym.trusted.shield.certificate import Certificate
from drcbf_gym.trusted.shield.filter import Filter
from drcbf_gym.trusted.shield.session import Status

_GRID = 400
# A slow filter starts on a coarse grid, whose spacing is halved along the regions' edges.
_COARSE, _LEVELS, _REFINING_SECONDS = 17, 4, 10.0
_BATCH = 32
_FORMATS = (".png", ".svg", ".pdf")
_REGIONS = {
    "some b < 0": "#c9c9c9",
    "b ≥ 0, but outside the safe set": "#f6ecd2",
    "safe set": "#9cc7e6",
    "safe set, escaping": "#5b8fc0",
    "safe set, but infeasible": "#d55e00",
}
_SAFE = 2  # the first region within the safe set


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


def plot_slice(
    safety: Filter,
    proof: Certificate,
    axes: list[int],
    path: Path,
    progress: Callable[[float], None] = lambda _: None,
) -> None:
    """The other states are held at the counterexample, or else at a safe state."""
    from matplotlib.colors import ListedColormap
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    names = [name.replace("$", r"\$") for name in safety.system.extended.states]
    through = _safe_state(safety) if proof.counterexample is None else proof.counterexample
    spans, regions = _slice(safety, through, axes, progress)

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


def _is_quick(safety: Filter) -> bool:
    """A QP judges a state in a microsecond, where a search for a plan takes milliseconds."""
    return hasattr(safety, "answer")


def _safe_state(safety: Filter) -> Array:
    """The sampled safe state that is nearest to the domain's centre, or else that centre."""
    domain = safety.proof_domain.finite_box()
    shares = np.random.default_rng(0).random((4096, len(domain)))
    shares[0] = 0.5
    shares = shares[np.abs(shares - 0.5).max(axis=1).argsort()]
    states = domain.low + shares * (domain.high - domain.low)
    tried = states if _is_quick(safety) else states[~_is_broken(safety, states)][: _COARSE**2]
    for start in range(0, len(tried), _BATCH):
        batch = tried[start : start + _BATCH]
        if (is_safe := _regions(safety, batch) >= _SAFE).any():
            return batch[is_safe.argmax()]
    return states[0]


def _slice(
    safety: Filter, through: Array, axes: list[int], progress: Callable[[float], None]
) -> tuple[list[Array], np.ndarray]:
    """The values along each axis, and the region at each point of their grid.

    It covers the domain, less any long far end in which nothing changes.
    """
    domain = safety.proof_domain.finite_box()
    size = _GRID if _is_quick(safety) else _COARSE
    spans = [np.linspace(domain.low[i], domain.high[i], size) for i in axes]
    for zooms_left in reversed(range(8)):
        rows: list[np.ndarray] = []
        for states in np.split(_grid(through, axes, spans), 1 if _is_quick(safety) else size):
            progress(len(rows) / size / (_LEVELS + 1))
            rows.append(_regions(safety, states))
        regions = np.reshape(rows, (size, size))
        closer = [_trimmed(*each) for each in zip(spans, (regions.T, regions), strict=True)]
        if not zooms_left or np.array_equal(closer, spans):
            break
        spans = closer
    deadline = working_time() + _REFINING_SECONDS
    for level in range(0 if _is_quick(safety) else _LEVELS):
        progress((level + 1) / (_LEVELS + 1))
        finer = [np.linspace(span[0], span[-1], 2 * len(span) - 1) for span in spans]
        if (found := _refined(safety, regions, _grid(through, axes, finer), deadline)) is None:
            break
        spans, regions = finer, found
    progress(1.0)
    return spans, regions


def _trimmed(span: Array, lines: np.ndarray) -> Array:
    changes = np.flatnonzero((lines != lines[-1]).any(axis=1))
    if not changes.size or changes[-1] > len(span) // 4:
        return span
    return np.linspace(span[0], span[int(1.3 * changes[-1]) + 1], len(span))


def _refined(
    safety: Filter, regions: np.ndarray, states: Array, deadline: float
) -> np.ndarray | None:
    """The regions on a grid of half the spacing, or None if time runs out.

    The filter is asked only about a point whose neighbours on the coarser grid disagree.
    """
    places = np.arange(2 * len(regions) - 1)
    sides = places // 2, (places + 1) // 2
    around = np.array(
        [regions[np.ix_(rows, columns)].ravel() for rows in sides for columns in sides]
    )
    found = np.where(_is_broken(safety, states), 0, np.maximum(around[0], 1))
    doubtful = np.flatnonzero((found > 0) & (around != around[0]).any(axis=0))
    for start in range(0, len(doubtful), _BATCH):
        if working_time() > deadline:
            return None
        batch = doubtful[start : start + _BATCH]
        found[batch] = _regions(safety, states[batch])
    return found.reshape(len(places), -1)


def _grid(through: Array, axes: list[int], spans: list[Array]) -> Array:
    states = np.tile(through, (len(spans[0]) * len(spans[1]), 1))
    states[:, axes] = np.stack(np.meshgrid(*spans), axis=-1).reshape(-1, 2)
    return states


def _is_broken(safety: Filter, states: Array) -> np.ndarray:
    values = [b.symbolic(states.T).full()[0] for _, b in safety.constraint_functions]
    return ~np.all(np.reshape(values, (len(values), len(states))) >= 0, axis=0)


def _regions(safety: Any, states: Array) -> np.ndarray:
    """For each state, its place in `_REGIONS`."""
    regions = np.where(_is_broken(safety, states), 0, 1)
    if isinstance(safety, BackupFilter):  # it has an action wherever it has a plan
        return np.where(call_at(safety.contains, states), _SAFE, regions)
    u = np.zeros((len(states), safety.system.input_size))
    # A QP's counterexample is an estimate, which `answer` takes as it is.
    status = getattr(safety, "answer", partial(call_at, safety))(states, u).status
    cases = [status == Status.INFEASIBLE, status == Status.ESCAPE, status != Status.OUTSIDE]
    return np.select(cases, [4, 3, _SAFE], regions)
