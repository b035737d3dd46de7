"""`lidararray climatology`."""

from typing import Annotated

import typer

from .common import End, OptionalWorkers, Scheduler, Start, Variant


def command(
    archive: Annotated[str, typer.Argument(help="An archive, a folder of EARLINET files, or Zarr or NetCDF profiles.")],
    out: Annotated[str, typer.Option(help="A name that ends in .nc or .zarr, or a folder. Plots go beside it.")],
    product: Annotated[str | None, typer.Option(help="The product; of EARLINET files, the wavelength.")] = None,
    variant: Variant = None,
    start: Start = None,
    end: End = None,
    variable: Annotated[list[str] | None, typer.Option(help="Take only this; repeat it for more.")] = None,
    daylight: Annotated[str, typer.Option(metavar="all|day|night", help="The slots to use.")] = "all",
    station: Annotated[str | None, typer.Option(help="Of EARLINET files from several, the station.")] = None,
    workers: OptionalWorkers = None,
    scheduler: Scheduler = None,
) -> None:
    """Monthly, seasonal, annual and multi-year statistics and trends, by EARLINET's level-3 rules."""
    from ..analysis.tables import climatology_table
    from ..workflows.climatology import climatology

    tree = climatology(
        archive,
        product,
        variant=variant,
        start=start,
        end=end,
        variables=variable,
        daylight=daylight,
        station=station,
        out=out,
        workers=workers,
        scheduler=scheduler,
        progress=True,
    )
    typer.echo(climatology_table(tree))
    for name, statistics in tree.data_vars.items():
        if f"{name}_count" in tree and "comment" in statistics.attrs:
            typer.echo(statistics.attrs["comment"], err=True)
    for problem in tree.attrs["problems"]:
        typer.echo(f"Skipped {problem}", err=True)
    raise typer.Exit(1 if tree.attrs["problems"] else 0)
