"""`lidararray remove`."""

import sys
from typing import Annotated

import typer

from .common import Archive, conclude


def command(
    archive: Archive,
    start: Annotated[
        str | None, typer.Option(metavar="TIME", help="From this UTC time: 2021-10-04T20:00, 2021-10-04 or 2021-10.")
    ] = None,
    end: Annotated[
        str | None, typer.Option(metavar="TIME", help="Up to this UTC time. A day, month or year is included.")
    ] = None,
    file: Annotated[
        list[str] | None,
        typer.Option(
            metavar="PATH",
            help="The profiles of this raw file, folder or glob, or of stored files of this name. May be repeated.",
        ),
    ] = None,
    setup: Annotated[str | None, typer.Option(metavar="KEY", help="The profiles of this set-up.")] = None,
    yes: Annotated[bool, typer.Option("--yes", help="Take them out without asking.")] = False,
) -> None:
    """Take out the raw profiles that meet all the options given. It first says which, and asks."""
    from ..ingest.remove import RemovalChoice, plan_removal, remove
    from ..pipeline.workers import Workers

    removal = plan_removal(archive, RemovalChoice(start, end, file or (), setup))
    typer.echo("To remove: " + "\n".join(removal.summary()))
    question = "Only their original files can bring them back. Remove them?"
    if not (yes or (sys.stdin.isatty() and typer.confirm(question, err=True))):
        typer.echo("Nothing was removed. To take them out, add --yes.", err=True)
        return
    with Workers(0, progress=True) as pool:
        outcome = remove(pool, removal)
    if outcome.done and removal.profiles < removal.stored_profiles:
        typer.echo("The products of those days are now due: run `lidararray process`.", err=True)
    conclude(outcome)
