"""`lidararray overlap`."""

from typing import Annotated

import typer

from .common import Archive, End, Start


def command(
    archive: Archive,
    product: Annotated[str, typer.Option(metavar="NAME", help="A Raman product that has been processed.")],
    out: Annotated[str, typer.Option(metavar="FILE", help="The table to write, for a signal's overlap_file.")],
    start: Start = None,
    end: End = None,
    lidar_ratio: Annotated[float, typer.Option(metavar="SR", help="The prior of their mean.")] = 50.0,
    lidar_ratio_tolerance: Annotated[float, typer.Option(metavar="SR", help="Its uncertainty.")] = 10.0,
    reference: Annotated[
        tuple[float, float] | None,
        typer.Option(
            metavar="BOTTOM TOP", help="Clean air in full overlap, in m above sea level. By default the product's."
        ),
    ] = None,
) -> None:
    """Fit the overlap function to Raman measurements, by default those of the last 30 days, and write its table."""
    from ..workflows.overlap import derive_overlap

    table = derive_overlap(
        archive,
        product,
        out,
        start=start,
        end=end,
        lidar_ratio=lidar_ratio,
        lidar_ratio_tolerance=lidar_ratio_tolerance,
        reference=reference,
    )
    typer.echo(f"{out}: from {table.slots} slots, {table.attrs['first']} to {table.attrs['last']} UTC")
    for level in (0.2, 0.5, 0.9, 0.99):
        row = table.isel(range=int((table["overlap"].values >= level).argmax()))
        sigma = float(row["overlap_uncertainty"] ** 2 + row["overlap_systematic_uncertainty"] ** 2) ** 0.5
        typer.echo(f"  {float(row['overlap']):.2f} ± {sigma:.3f} at {float(row['range']):.0f} m")
    typer.echo(
        "Put the file in the archive, name it as overlap_file of the product's elastic and Raman signal, and set their "
        f'full_overlap_m = {table.full_overlap_m}. Or set overlap = "fitted" there, which follows the overlap in time.',
        err=True,
    )
