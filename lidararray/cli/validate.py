"""`lidararray validate`."""

from typing import Annotated

import typer

from .common import Archive, AsJson, End, OptionalWorkers, Scheduler, Start, Variant, print_json


def command(
    archive: Archive,
    product: Annotated[str, typer.Option(help="The product to score.")],
    reference: Annotated[
        str,
        typer.Option(
            help="Zarr or NetCDF in the stored names; EARLINET, Picasso or photometer files; another archive; "
            "or the name of another product or variant."
        ),
    ],
    reference_product: Annotated[str | None, typer.Option(help="The reference's group, if its name differs.")] = None,
    variant: Variant = None,
    start: Start = None,
    end: End = None,
    layer: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=BOTTOM:TOP", help="In m above sea level; repeat it. By default ELDA's three."),
    ] = None,
    variable: Annotated[list[str] | None, typer.Option(help="Score only this; repeat it for more.")] = None,
    tolerance_minutes: Annotated[float | None, typer.Option(help="Also pair profiles this far apart.")] = None,
    smooth: Annotated[bool, typer.Option(help="Bring the finer profile to the other's stated resolution.")] = True,
    split: Annotated[bool, typer.Option("--split", help="Add rows for day, night and each season.")] = False,
    as_json: AsJson = False,
    out: Annotated[str | None, typer.Option(help="Store all scores as .nc or .zarr, with plots beside it.")] = None,
    workers: OptionalWorkers = None,
    scheduler: Scheduler = None,
) -> None:
    """Score a product against a reference, by layer and against EARLINET's bounds."""
    layers = dict(map(_layer, layer or ()))

    from ..analysis.tables import score_summary, score_table
    from ..workflows.validation import validate

    scores = validate(
        archive,
        product,
        reference,
        reference_product=reference_product,
        variant=variant,
        start=start,
        end=end,
        layers=layers or None,
        variables=variable,
        tolerance_minutes=tolerance_minutes,
        smooth=smooth,
        out=out,
        workers=workers,
        scheduler=scheduler,
        progress=True,
    )
    if as_json:
        print_json(score_summary(scores))
    else:
        typer.echo(score_table(scores, split=split))
    for node in scores.children.values():
        if "comment" in node["layers"].attrs:
            typer.echo(node["layers"].attrs["comment"], err=True)
    for problem in scores.attrs["problems"]:
        typer.echo(f"Skipped {problem}", err=True)
    raise typer.Exit(1 if scores.attrs["problems"] else 0)


def _layer(text: str) -> tuple[str, tuple[float, float]]:
    name, _, span = text.rpartition("=")
    try:
        bottom, top = map(float, span.split(":"))
    except ValueError:
        raise typer.BadParameter(f'"{text}" is no layer. Write one as PBL=500:1500.', param_hint="--layer") from None
    return name or span, (bottom, top)
