"""The arguments that several commands share, and how a command ends."""

import json
import os
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from ..pipeline.outcome import Outcome

Archive = Annotated[str, typer.Argument(metavar="ARCHIVE", help="The archive: a directory or an fsspec URL.")]
Raw = Annotated[list[str], typer.Argument(metavar="RAW...", help="Raw files, folders or globs.")]
Dark = Annotated[
    list[str] | None,
    typer.Option(metavar="PATH", help="Files measured with the telescope covered, if they are not recognised."),
]
Start = Annotated[str | None, typer.Option(metavar="DATE", help="The first UTC day: 2021-10-04, 2021-10 or 2021.")]
End = Annotated[str | None, typer.Option(metavar="DATE", help="The last UTC day, month or year, which is included.")]
Variant = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Use the keys of station-NAME.toml and the store products-NAME.zarr."),
]
WorkerCount = Annotated[
    int | None,
    typer.Option("--workers", metavar="N", help="Local Dask workers; by default one a core. 0: no cluster."),
]
OptionalWorkers = Annotated[
    int | None, typer.Option("--workers", metavar="N", help="Local Dask workers; by default no cluster is started.")
]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use the Dask cluster at this address.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
BYTES_A_WORKER = 1 << 30


def cluster(workers: int | None, scheduler: str | None) -> dict[str, Any]:
    """The library's arguments for these options. The command line's default is a local cluster."""
    if workers is None and scheduler is None:
        from dask.system import CPU_COUNT
        from distributed.system import MEMORY_LIMIT

        workers = max(1, min(CPU_COUNT or os.cpu_count() or 1, MEMORY_LIMIT // BYTES_A_WORKER))
    return {"workers": workers, "scheduler": scheduler, "progress": True}


def print_json(value: Any) -> None:
    typer.echo(json.dumps(value, indent=2, allow_nan=False))


def conclude(outcome: "Outcome") -> None:
    """Exit with 1 if something failed, and with 2 if nothing else was done."""
    if outcome.failures:
        raise typer.Exit(1 if outcome.done or outcome.unchanged else 2)
