"""`drcbf-gym certify`."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated, Any

import typer

from drcbf_gym.cli.options import EnvArgs, env_arguments, mistakes_reported
from drcbf_gym.loading import allow_local_imports, load_attribute

if TYPE_CHECKING:
    from drcbf_gym.filters import Certificate, Filter

NOT_PROVED = 1


def certify(
    target: Annotated[
        str,
        typer.Argument(
            metavar="TARGET",
            help="An env id, a filter's .json file, or module:attribute for a filter, an env, or a "
            "function that returns one.",
        ),
    ],
    method: Annotated[
        str | None, typer.Option(help="Which of an env id's filters. Default: its first.")
    ] = None,
    env_arg: EnvArgs = None,
    time_limit: Annotated[float, typer.Option(help="Seconds of search.")] = 60.0,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw a slice of the safe set: .png, .svg or .pdf."),
    ] = None,
    axes: Annotated[
        str | None,
        typer.Option(metavar="X,Y", help="The slice's states, by name or index. [default: 0,1]"),
    ] = None,
) -> None:
    """Prove that a filter always has a safe action. Exits 0 if proved, 1 if not, 2 on a mistake."""
    from drcbf_gym.storage import replacing
    from drcbf_gym.synthesis.plot import plot_slice, slice_axes

    with mistakes_reported():
        if plot and os.path.lexists(plot):
            raise ValueError(f"{plot} exists already. Choose another name, or delete it.")
        safety, notes = _find(target, method, env_arguments(env_arg))
        if axes and not plot:
            raise ValueError("--axes chooses the states of a plot. Add --plot FILE.")
        names = [name.strip() for name in axes.split(",")] if axes else None
        indices = slice_axes(safety, names, plot) if plot else []
        proof = _search(safety, time_limit)
        typer.echo("\n".join([repr(safety), str(proof), *notes]))
        if proof.boxes:
            typer.echo(f"Examined {proof.boxes:,} boxes in {proof.seconds:.2f} s.")
        if plot:
            with TemporaryDirectory() as scratch, replacing(plot) as file:  # whole, or not at all
                with _progress("Drawing") as show:
                    plot_slice(safety, proof, indices, drawn := Path(scratch, plot.name), show)
                file.write(drawn.read_bytes())
            typer.echo(f"Wrote {plot}.")
    if proof.verdict != "proved":
        raise typer.Exit(NOT_PROVED)


def _find(target: str, method: str | None, arguments: dict[str, Any]) -> tuple["Filter", list[str]]:
    """The filter, and what its environment says is measured and not proved."""
    import gymnasium as gym

    from drcbf_gym.envs.task import task_of
    from drcbf_gym.filters import Filter, load_filter
    from drcbf_gym.wrappers import DRCBFWrapper, make_env
    from drcbf_gym.wrappers.factory import making

    is_file = target.endswith(".json")
    if not is_file and ("/" in target or "-" in target or ":" not in target):
        if ":" in target:
            allow_local_imports()
        with making(target):
            found: Any = make_env(target, method, **arguments)
    elif arguments or method:  # or the verdict would be on another filter than the one asked for
        raise ValueError("--method and --env-arg apply to an env id. Leave them out.")
    elif is_file:
        found = load_filter(target)
    else:
        found = load_attribute(target)
        if callable(found) and not isinstance(found, Filter):
            found = found()
    if isinstance(found, Filter):
        return found, []
    if (
        isinstance(found, gym.Env)
        and not found.has_wrapper_attr("safety_filter")
        and task_of(found)
    ):
        found = DRCBFWrapper(found)
    if not (isinstance(found, gym.Env) and found.has_wrapper_attr("safety_filter")):
        raise ValueError(f"{target} has no filter. Name a SafetyFilter, or an env in DRCBFWrapper.")
    task = task_of(found)
    found.close()
    return found.get_wrapper_attr("safety_filter"), list(task.notes if task else ())


def _search(safety: "Filter", time_limit: float) -> "Certificate":
    from drcbf_gym import synthesis

    with _progress("Domain settled") as show:
        proof = synthesis.certify(safety, time_limit, progress=show)
        show(1 - proof.undecided)
    return proof


@contextmanager
def _progress(name: str) -> Iterator[Callable[[float], None]]:
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    columns = *Progress.get_default_columns()[:-1], TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True)) as bar:
        task = bar.add_task(name, total=1.0)
        yield lambda share: bar.update(task, completed=share)
