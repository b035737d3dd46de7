"""The commands that fill an archive."""

from typing import Annotated

import typer

import lidararray

from .common import Archive, Dark, End, Raw, Scheduler, Start, Variant, WorkerCount, cluster, conclude


def run(
    archive: Archive, raw: Raw, dark: Dark = None, workers: WorkerCount = None, scheduler: Scheduler = None
) -> None:
    """From raw files to profiles and pictures: init if need be, ingest, process, report, check."""
    from .check import print_worst
    from .status import print_status

    outcome = lidararray.run(archive, raw, dark=dark or (), **cluster(workers, scheduler))
    print_status(lidararray.open_archive(archive).status())
    print_worst(archive)
    conclude(outcome)


def init(archive: Archive, raw: Raw) -> None:
    """Write a commented station.toml from the files themselves."""
    lidararray.init(archive, raw)
    typer.echo(f"Wrote {archive.rstrip('/')}/station.toml. Check what it marks as an estimate.", err=True)


def ingest(
    archive: Archive,
    raw: Raw,
    dark: Dark = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    replace: Annotated[
        bool, typer.Option("--replace", help="These files displace stored profiles, and return if they were removed.")
    ] = False,
) -> None:
    """Store raw files in the archive."""
    conclude(lidararray.ingest(archive, raw, dark=dark or (), replace=replace, **cluster(workers, scheduler)))


def process(
    archive: Archive,
    start: Start = None,
    end: End = None,
    product: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only this product; may be repeated.")
    ] = None,
    variant: Variant = None,
    force: Annotated[bool, typer.Option("--force", help="Also make what is not due.")] = False,
    accept_missing: Annotated[
        bool,
        typer.Option(
            "--accept-missing", help="Make stored days anew although their soundings or photometer files are gone."
        ),
    ] = False,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
) -> None:
    """Make the days and products that are due."""
    options = cluster(workers, scheduler)
    options["accept_missing"] = accept_missing
    conclude(
        lidararray.process(archive, start=start, end=end, products=product, variant=variant, force=force, **options)
    )


def catalog(
    archives: Annotated[list[str], typer.Argument(metavar="ARCHIVE...", help="The stations' archives.")],
    out: Annotated[str, typer.Option(metavar="PATH", help="The catalog to write, such as network.yaml.")],
) -> None:
    """Join many archives in one Intake catalog."""
    for name in lidararray.join_catalogs(archives, out):
        typer.echo(name)
