"""`lidararray demo`."""

from pathlib import Path
from typing import Annotated

import typer

from .common import Scheduler, WorkerCount, cluster, conclude


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new folder, which becomes the archive.")] = Path(
        "demo"
    ),
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
) -> None:
    """Simulate a station, then run, validate and report."""
    from ..analysis.tables import score_table
    from ..workflows.demo import demo

    outcome, scores = demo(folder, **cluster(workers, scheduler))
    for product_scores in scores.values():
        typer.echo(f"\n{score_table(product_scores)}")
    conclude(outcome)
