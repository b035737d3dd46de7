"""`lidararray verify`."""

from typing import Annotated

import typer

import lidararray

from .common import Archive, Dark, Scheduler, WorkerCount, cluster


def command(
    archive: Archive,
    raw: Annotated[
        list[str] | None, typer.Argument(metavar="[RAW]...", help="The original files, to mend raw profiles with.")
    ] = None,
    repair: Annotated[bool, typer.Option("--repair", help="Rebuild all that can be rebuilt.")] = False,
    dark: Dark = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
) -> None:
    """Read all that is stored, and name what is lost or damaged.

    Exit 0 if all is intact or has been repaired, and 1 if something is lost or damaged.
    """
    found = lidararray.verify(archive, raw or (), repair=repair, dark=dark or (), **cluster(workers, scheduler))
    for message in found.repaired:
        typer.echo(f"Repaired: {message}")
    for message in found.failures:
        typer.echo(message)
    if not found.failures:
        typer.echo("Everything stored is intact.")
        return
    if not repair:
        typer.echo("To repair it, run this command with --repair. For raw.zarr, name the original files too.", err=True)
    elif not raw and any("raw.zarr" in message for message in found.failures):
        typer.echo("To mend raw.zarr, run this command again and name the original files.", err=True)
    raise typer.Exit(1)
