"""The command line. Each command is one library call, and imports what it needs when it runs."""

import io
import os
import sys
import warnings
from collections.abc import Callable
from typing import Annotated, Any

import typer

from ..errors import LidarArrayError
from ..version import __version__
from . import (
    archive,
    check,
    climatology,
    demo,
    export,
    overlap,
    qa,
    remove,
    report,
    simulate,
    status,
    validate,
    verify,
    view,
)

COMMANDS: dict[str, Callable[..., None]] = {
    "demo": demo.command,
    "run": archive.run,
    "init": archive.init,
    "ingest": archive.ingest,
    "remove": remove.command,
    "process": archive.process,
    "status": status.command,
    "check": check.command,
    "qa": qa.command,
    "verify": verify.command,
    "validate": validate.command,
    "climatology": climatology.command,
    "export": export.command,
    "report": report.command,
    "view": view.command,
    "catalog": archive.catalog,
    "overlap": overlap.command,
    "simulate": simulate.command,
}

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for name, command in COMMANDS.items():
    app.command(name)(command)


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"lidararray {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Aerosol lidar archives: from raw files to profiles and climatologies.

    Exit 0: all done. 1: done, but something failed or was found, and each is named. 2: nothing could be done.
    """


def _warn(message: Warning | str, *_: Any, **__: Any) -> None:
    typer.echo(f"Warning: {message}", err=True)


def main() -> None:
    warnings.showwarning = _warn
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a redirected stream on Windows holds no σ
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="lidararray")
    except (LidarArrayError, OSError) as error:
        if os.environ.get("LIDARARRAY_DEBUG"):
            raise
        typer.echo(str(error), err=True)
        sys.exit(2)
