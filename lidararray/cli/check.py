"""`lidararray check`."""

import shutil
import textwrap
from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

import lidararray

from ..errors import InputError
from .common import Archive, AsJson, Variant, print_json

if TYPE_CHECKING:
    from ..workflows.check import Finding

# `run` ends with so many findings.
WORST = 3


Record = Annotated[
    bool, typer.Option("--record", help="Print the health record of each day and channel as CSV instead.")
]


def command(archive: Archive, variant: Variant = None, as_json: AsJson = False, record: Record = False) -> None:
    """What is wrong with the instrument or the settings, worst first, with the evidence and the cure.

    Exit 0 if nothing is found, and 1 if something is.
    """
    if record:
        from ..workflows.check.health import health_record

        if as_json:
            raise InputError("--record prints CSV. Leave out --json.")
        typer.echo(health_record(archive, variant), nl=False)
        return
    findings = lidararray.check(archive, variant)
    if as_json:
        print_json([asdict(finding) for finding in findings])
    elif findings:
        print_findings(findings)
    else:
        typer.echo("Nothing found against the instrument or its settings.")
    if findings:
        raise typer.Exit(1)


def print_findings(findings: Sequence["Finding"]) -> None:
    width = min(shutil.get_terminal_size().columns, 120)
    for number, finding in enumerate(findings, start=1):
        typer.echo(textwrap.fill(f"{number}. {finding}", width, subsequent_indent="   ", break_on_hyphens=False))


def print_worst(archive: str) -> None:
    """After a run, which has already said why it made nothing, if it did."""
    try:
        findings = lidararray.check(archive)
    except lidararray.LidarArrayError:
        return
    if findings:
        typer.echo("\nFindings, worst first:")
        print_findings(findings[:WORST])
    if len(findings) > WORST:
        typer.echo(f"`lidararray check` lists all {len(findings)}.")
