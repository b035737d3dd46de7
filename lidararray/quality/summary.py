"""A day's verdicts and faults in a few numbers, from which `status` and `check` tell of any span without reading it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from ..kernels.compiled import Booleans, Floats, Integers
from ..variables.flags import Status
from ..variables.signals import SignalSource
from ..variables.verdicts import EVIDENCE, JUDGED, Verdict, verdict_of
from .profiles import FEIGNED_SIGMAS, FEIGNING, LAYER_DEPTH

Summary = dict[str, Any]
# Of impossible values, this percentile is quoted: those beside them are refused too. Tuned: by judgement.
LOW_PERCENTILE = 5


def of_verdicts(read: Callable[[list[str]], xr.Dataset]) -> dict[str, Summary]:
    """For each quantity of a day's result: the `counts` of its verdicts, and what each kind of evidence `refused`.

    `read` gives those of the named variables that the day has. A fine grid's would not all fit into memory.
    """
    verdicts, summaries = read(["status", *map(verdict_of, JUDGED)]), {}
    solved = verdicts["status"].values == Status.GOOD
    for name in (name for name in JUDGED if verdict_of(name) in verdicts):
        own = verdicts.variables[verdict_of(name)].values
        counts = np.bincount(own[solved].ravel(), minlength=len(Verdict))
        counts[Verdict.NO_VALUE] = 0
        kinds = [code for code in EVIDENCE if counts[code]]
        day = read([name, f"{name}_systematic_terms", "photometer_optical_depth"]) if kinds else verdicts
        summaries[name] = {
            "counts": {str(code): int(counts[code]) for code in np.flatnonzero(counts)},
            "refused": {str(int(code)): _refusal(day, name, own, code) for code in kinds},
        }
    return {name: summary for name, summary in summaries.items() if summary["counts"]}


def of_faults(faults: xr.Dataset, slots: Booleans) -> list[Summary]:
    """Each fault that a signal shows in these slots. `departure` is the share that is wrong where the fault begins."""
    verdicts, departure = faults["signal_verdict"].values * slots[:, None], faults["departure"].values
    summaries = []
    for code in np.unique(verdicts[verdicts > 0]):
        cells = verdicts == code
        shown = cells.any(axis=1)
        analog = faults["signal_source"].values[shown] == SignalSource.ANALOG
        facts: Summary = {"verdict": int(code), "analog": int(analog.sum()), "of": int(slots.sum())}
        facts["departure"] = _rounded(np.median(departure[shown, cells[shown].argmax(axis=1)]))
        facts["steady_rise"] = _rounded(np.median(faults["steady_rise"].values[shown]))
        summaries.append(faults.attrs | facts | _extent(faults, cells))
    return summaries


def _refusal(day: xr.Dataset, name: str, verdicts: Integers, verdict: Verdict) -> Summary:
    """`load` is the refused share of the sum of all sizes, and `lowest` says whether it starts in the lowest cells."""
    refused, applies = verdicts == verdict, np.isin(verdicts, (Verdict.USABLE, *EVIDENCE))
    summary = _extent(day, refused, on_altitude="altitude" in day[name].dims)
    every = day.variables[name].values
    values, size = every[refused], np.abs(np.nan_to_num(every))
    summary["value"] = _percentile(values, LOW_PERCENTILE if verdict == Verdict.IMPOSSIBLE else 50)
    summary["load"] = _rounded(size[refused].sum() / max(size[applies].sum(), np.finfo(float).tiny))
    if "bottom" in summary:
        first, lowest = (day["altitude"].values[cells.argmax(axis=1)] for cells in (refused, applies))
        summary["lowest"] = bool(np.median((first - lowest)[refused.any(axis=1)]) < LAYER_DEPTH)
    if verdict == Verdict.DISAGREES_WITH_PHOTOMETER:
        slots = refused.reshape(len(refused), -1).any(axis=1)
        summary["photometer"] = _percentile(day["photometer_optical_depth"].values[slots], 50)
    if (terms := f"{name}_systematic_terms") in day:
        sizes = np.abs(np.nan_to_num(day.variables[terms].transpose("source", ...).values[:, refused]))
        sources = day["source"].values
        summary["source"] = str(sources[(sizes.mean(axis=1) * np.isin(sources, FEIGNING)).argmax()])
        assumed = sizes[sources == "lidar_ratio"].sum(axis=0)
        # Whether another lidar ratio, within reach of the assumed one, would mend the negative values.
        summary["assumed"] = bool(FEIGNED_SIGMAS * assumed[values < 0].sum() > -values[values < 0].sum())
    return summary


def _extent(dataset: xr.Dataset, marked: Booleans, *, on_altitude: bool = True) -> Summary:
    """The number of marked times, the first and the last, and the usual bottom and top of the marked cells."""
    rows = marked.reshape(len(marked), -1).any(axis=1)
    first, last = (str(time) for time in dataset["time"].values[rows][[0, -1]].astype("M8[s]"))
    extent: Summary = {"slots": int(rows.sum()), "first": first, "last": last}
    if on_altitude:
        altitude, cells = dataset["altitude"].values, marked[rows]
        extent["bottom"] = round(float(np.median(altitude[cells.argmax(axis=1)])))
        extent["top"] = round(float(np.median(altitude[::-1][cells[:, ::-1].argmax(axis=1)])))
    return extent


def _percentile(values: Floats, percent: float) -> float | None:
    known = values[np.isfinite(values)]
    return _rounded(np.percentile(known, percent)) if known.size else None


def _rounded(value: Any) -> float:
    return float(f"{value:.3g}")
