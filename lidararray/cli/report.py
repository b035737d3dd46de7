"""`lidararray report`."""

from typing import Annotated

import typer

import lidararray

from .common import Archive, Scheduler, Variant, WorkerCount, cluster, conclude


def command(
    archive: Archive,
    product: Annotated[
        str | None, typer.Option(metavar="NAME", help="The product of the overview's statistics.")
    ] = None,
    reference: Annotated[str | None, typer.Option(metavar="PATH", help="Add its scores against this.")] = None,
    variant: Variant = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
) -> None:
    """Draw static pages: an overview, and a page a day."""
    options = cluster(workers, scheduler)
    conclude(lidararray.report(archive, product=product, reference=reference, variant=variant, **options))
