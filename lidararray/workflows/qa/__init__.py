"""`qa`: the instrument tests that network stations hand in, each with its verdict, figure and ASCII file."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...archive.folder import Location
from ...archive.raw import DAY_S
from ...errors import InputError, choices
from ...export.target import checked
from ...pipeline.contents import ArchiveContents
from ...pipeline.plan import Plan
from ...preprocess.average import as_time
from ...station.file import seconds
from ...view.qa import titled_figure
from .dark import dark
from .measurements import Measurements, TimeSpan
from .polarization import polarization
from .rayleigh import rayleigh
from .request import QaRequest, Window
from .result import QaResult
from .telecover import telecover

TESTS: dict[str, Callable[[QaRequest], list[QaResult]]] = {
    "telecover": telecover,
    "rayleigh": rayleigh,
    "dark": dark,
    "polarization": polarization,
}
NOTICE = "The limits are ATLAS's defaults where it has one, and else lidararray's own. This is no ACTRIS certification."
NEEDS = {"rayleigh": " of a laser or of nitrogen", "polarization": ", and form a pair with a cross signal"}
DPI = 100


def run_test(
    archive: Location,
    test: str,
    out: Location | None = None,
    *,
    day: str | None = None,
    start: str | None = None,
    end: str | None = None,
    channels: Sequence[str] = (),
    window: Window | None = None,
    clean_air: Window | None = None,
    per_sector: int | None = None,
) -> list[dict[str, Any]]:
    """One entry for each channel or pair, as JSON takes it. With `out`, its files are written into that folder."""
    test = test.lower().replace("polarisation", "polarization")
    if test not in TESTS:
        raise InputError(f'There is no test "{test}". {choices(test, TESTS, "Tests")}')
    _check_options(test, window, clean_air, per_sector)
    times, folder = _times(day, start, end), None if out is None else checked(out)
    plan = Plan(ArchiveContents(archive).require().with_raw())
    signals = [keys for span in plan.station.spans for keys in span.settings.signals.items()]
    known = {one for name, keys in signals for one in (name, *keys.channels)}
    for name in (name for name in channels if name not in known):
        raise InputError(f'No signal has the name or the channel "{name}". {choices(name, sorted(known), "Names")}')
    results = TESTS[test](QaRequest(Measurements(plan), *times, tuple(channels), window, clean_air, per_sector))
    if not results:
        raise InputError(
            f"The {test} test fits no channel. It takes those of station.toml's signals that have a known wavelength"
            f"{NEEDS.get(test, '')}."
        )
    return [_reported(test, result, folder) for result in results]


def _check_options(test: str, window: Window | None, clean_air: Window | None, per_sector: int | None) -> None:
    for name, ranges in {"--window": window, "--clean-air": clean_air}.items():
        if ranges and not (0 <= ranges[0] <= ranges[1] - 100 < np.inf):
            raise InputError(f"{name} is {ranges[0]:g} {ranges[1]:g}. Give two ranges in m, at least 100 m apart.")
    if clean_air and test != "polarization":
        raise InputError("--clean-air is for the polarization test.")
    if per_sector is not None and (test != "telecover" or per_sector < 1):
        raise InputError("--per-sector is for the telecover test, and at least 1.")


def _times(day: str | None, start: str | None, end: str | None) -> tuple[int | None, TimeSpan | None]:
    if (start is None) != (end is None) or (day and start):
        raise InputError("Give --day, or both --start and --end, or none of them.")
    if start is None:
        return None if day is None else seconds(as_time(day, "--day")) // DAY_S, None
    span = TimeSpan(as_time(start, "--start"), as_time(end, "--end"))
    if not np.timedelta64(0) < span.end - span.start <= np.timedelta64(1, "D"):
        raise InputError(f"--end, {end}, must follow --start, {start}, within a day.")
    return None, span


def _reported(test: str, result: QaResult, folder: Path | None) -> dict[str, Any]:
    recording = result.channels[0].recording
    site, bounds = recording.settings.station, recording.raw["time_bounds"].values.astype("M8[s]")
    entry = {
        "test": test,
        "part": result.part,
        "channels": result.ids,
        "light": result.light,
        "start": str(bounds.min()),
        "end": str(bounds.max()),
        "profiles": len(bounds),
        "verdict": result.verdict,
        "evidence": result.evidence,
        "values": {name: float(value) if np.isfinite(value) else None for name, value in result.values.items()},
    }
    if folder is None:
        return entry
    words = [site.id, f"{bounds.min().item():%Y%m%dT%H%M}", test, result.part, *result.ids]
    stem = "_".join(re.sub(r"[^\w-]", "-", word) for word in words if word)
    table, picture = folder / f"{stem}.txt", folder / f"{stem}.png"
    span = TimeSpan(bounds.min(), bounds.max())
    title = f"{site.name}: {test} test of {' and '.join(result.ids)} ({result.light}), {span}"
    figure = titled_figure(title, result.verdict, result.evidence, NOTICE)
    result.draw(figure)
    subtracted = test != "dark" and all(channel.is_dark_subtracted for channel in result.channels)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        table.write_text(result.text(dark_subtracted=subtracted), "ascii")
        figure.savefig(picture, dpi=DPI)
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror}. Give another --out.") from error
    return entry | {"file": str(table), "figure": str(picture)}
