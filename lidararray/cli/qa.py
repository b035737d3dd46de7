"""`lidararray qa`."""

import shutil
import textwrap
from typing import Annotated

import typer

from .common import Archive, AsJson, print_json

Ranges = tuple[float, float] | None


def command(
    archive: Archive,
    test: Annotated[str, typer.Argument(metavar="TEST", help="telecover, rayleigh, dark or polarization.")],
    out: Annotated[str, typer.Option(metavar="FOLDER", help="Where the figures and ASCII files go.")] = "qa",
    day: Annotated[str | None, typer.Option(metavar="DATE", help="The UTC day; by default the latest.")] = None,
    start: Annotated[str | None, typer.Option(metavar="TIME", help="With --end, the UTC time to take.")] = None,
    end: Annotated[str | None, typer.Option(metavar="TIME", help="Such as 2021-10-04T21:30; excluded.")] = None,
    channel: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A channel's id or a signal; by default all.")
    ] = None,
    window: Annotated[
        Ranges, typer.Option(metavar="LOW HIGH", help="The ranges (m) to normalise, search or average in.")
    ] = None,
    clean_air: Annotated[
        Ranges, typer.Option(metavar="LOW HIGH", help="For polarization: ranges (m) without particles.")
    ] = None,
    per_sector: Annotated[
        int | None, typer.Option(metavar="N", help="For telecover: profiles in each sector, if none is declared.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Test the instrument as lidar networks do, with a verdict, a figure and an ASCII file for each channel.

    Exit 0 if a channel passes and none fails, and else 1.
    """
    from ..workflows.qa import NOTICE, run_test

    times = {"day": day, "start": start, "end": end}
    results = run_test(
        archive, test, out, **times, channels=channel or (), window=window, clean_air=clean_air, per_sector=per_sector
    )
    if as_json:
        print_json(results)
    else:
        width, first = min(shutil.get_terminal_size().columns, 120), results[0]
        typer.echo(f"{first['profiles']} profiles, {first['start']} to {first['end']} UTC")
        for one in results:
            name = " ".join(filter(None, ("/".join(one["channels"]), one["part"])))
            line = f"{one['verdict']:<11}{name} ({one['light']}): {one['evidence']}"
            typer.echo(textwrap.fill(line, width, subsequent_indent=" " * 11, break_on_hyphens=False))
    typer.echo(f"The figures and files are in {out}. {NOTICE}", err=True)
    verdicts = {one["verdict"] for one in results}
    if "fail" in verdicts or "pass" not in verdicts:
        raise typer.Exit(1)
