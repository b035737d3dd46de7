"""`lidararray view`."""

from typing import Annotated

import typer

from .common import Archive


def command(
    archive: Archive,
    port: Annotated[int, typer.Option(min=0, max=65535, help="On 127.0.0.1; 0 takes a free one.")] = 5006,
    read_only: Annotated[bool, typer.Option("--read-only", help="Preview changes, but never write.")] = False,
) -> None:
    """Look at the archive in a browser, and correct it by hand."""
    from ..view.viewer import view

    view(archive, port=port, read_only=read_only, ready=lambda address: typer.echo(f"Open {address} (Ctrl-C ends it)"))
