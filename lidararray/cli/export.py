"""`lidararray export`."""

from typing import Annotated

import typer

from .common import Archive, End, OptionalWorkers, Scheduler, Start, Variant


def command(
    archive: Archive,
    out: Annotated[str, typer.Option(help="A folder, or for NetCDF and Zarr a name that ends in .nc or .zarr.")],
    format: Annotated[
        str | None,
        typer.Option(
            metavar="netcdf|zarr|earlinet|geoms", help="By default, what the ending of --out says, or else netcdf."
        ),
    ] = None,
    product: Annotated[list[str] | None, typer.Option(help="Only this product or group; repeat it for more.")] = None,
    start: Start = None,
    end: End = None,
    split: Annotated[str | None, typer.Option(metavar="day|month|year", help="Write a file for each.")] = None,
    variant: Variant = None,
    screened: Annotated[
        bool, typer.Option("--screened", help="Leave the values that are not usable out of NetCDF and Zarr too.")
    ] = False,
    workers: OptionalWorkers = None,
    scheduler: Scheduler = None,
) -> None:
    """Write products as CF NetCDF, Zarr, EARLINET b- and e-files, or GEOMS files, and list them."""
    from ..export import export

    format = format or ("zarr" if out.lower().rstrip("/").endswith(".zarr") else "netcdf")
    result = export(
        archive,
        format,
        out,
        product=product,
        start=start,
        end=end,
        split=split,
        variant=variant,
        screened=screened,
        progress=typer.echo,
        workers=workers,
        scheduler=scheduler,
    )
    for reason in result.skipped:
        typer.echo(f"Left out: {reason}.", err=True)
    if result.missing:
        typer.echo(
            f"These keys are missing from station.toml, so the files lack them: {', '.join(result.missing)}. "
            "Add them and export again before you submit the files.",
            err=True,
        )
