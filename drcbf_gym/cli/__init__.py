"""The `drcbf-gym` command. Each subcommand is a module that imports its heavy parts when run."""

from typing import Annotated

import typer

from drcbf_gym.cli.certify import certify
from drcbf_gym.cli.evaluate import evaluate
from drcbf_gym.cli.train import train
from drcbf_gym.cli.video import video
from drcbf_gym.version import __version__

__all__: list[str] = []  # the command is public, and its Python is not

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
app.command()(train)
app.command()(evaluate)
app.command()(video)
app.command()(certify)


def _show_version(is_asked: bool) -> None:
    if is_asked:
        typer.echo(f"drcbf-gym {__version__}")
        raise typer.Exit


@app.callback()
def _describe(
    _: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Reinforcement learning behind a disturbance-rejection control barrier function filter."""


def main() -> None:
    app(prog_name="drcbf-gym")
