"""An overlap function from an archive's Raman measurements, as a table that the station file can name."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit
import xarray as xr

from ..archive.folder import Location
from ..atmosphere import Sources, molecular
from ..errors import InputError, choices
from ..kernels.raman import raman_overlap
from ..pipeline.archive import Archive, open_archive
from ..pipeline.selection import day_range
from ..quality.rule import with_verdicts
from ..retrieve.overlap import overlap
from ..retrieve.parameters import LIDAR_RATIO, LIDAR_RATIO_TOLERANCE
from ..station.products.raman import RamanKeys
from ..variables import describe
from ..variables.flags import NOT_AEROSOL, Status
from ..variables.verdicts import Verdict

# Without a start, only this time before the last result is used, since each alignment changes the overlap.
# Tuned: by judgement.
RECENT = np.timedelta64(30, "D")
# The number of cleanest slots that are averaged. Tuned: by judgement.
MOST_SLOTS = 24
# An overlap function that exceeds this value is refused. Tuned: by judgement.
MAX_OVERLAP = 1.3
# Where the overlap first exceeds the first value, its uncertainty must not exceed the second. Tuned: by judgement.
KNEE_OVERLAP, MAX_KNEE_UNCERTAINTY = 0.8, 0.15
# The table has this many rows for each cell of the product. Tuned: by judgement.
POINTS_A_CELL = 4
# Slots without these faults in their reference window are preferred. No other verdict counts here.
OTHER_FAULTS = (Verdict.DISTORTED_SIGNAL, Verdict.CHANNELS_DISAGREE)
COLUMNS = ("overlap", "overlap_uncertainty", "overlap_systematic_uncertainty")


def derive_overlap(
    archive: Location,
    product: str,
    out: str | PathLike[str] | None = None,
    *,
    start: Any = None,
    end: Any = None,
    lidar_ratio: float = LIDAR_RATIO.default,
    lidar_ratio_tolerance: float = LIDAR_RATIO_TOLERANCE.default,
    reference: tuple[float, float] | None = None,
) -> xr.Dataset:
    """Derive the overlap function of a Raman product's signals (Wandinger and Ansmann 2002).

    It is the weighted mean over the cleanest slots that have no cloud under their reference window. Slots with a
    distorted signal there serve only if there are no others; cells that are refused for their overlap always serve. The
    mean is smoothed, and set to 1 from the range at which it does not differ significantly from 1. An overlap function
    that the station file already names is not applied, so the result replaces it.

    Parameters
    ----------
    archive
        A directory or an fsspec URL.
    product
        The name of a Raman product that has been processed.
    out
        A file for the result as a table, which the station file can name as `overlap_file`.
    start, end
        The first and the last UTC day, both included. Without `start`, the 30 days up to the last result.
    lidar_ratio, lidar_ratio_tolerance
        The particles' assumed lidar ratio and its uncertainty, in sr.
    reference
        A window (bottom, top) of clean air in full overlap, in m above sea level. By default, the product's own
        reference windows.

    Returns
    -------
    `overlap`, with its random and its systematic uncertainty, on `range` (m).

    Examples
    --------
    The demo's simulated overlap is 0.5 at 175 m, and complete from 350 m:

    >>> import lidararray
    >>> table = lidararray.derive_overlap("demo", "raman_355")
    >>> table.overlap.interp(range=[175, 400]).values.round(1).tolist()
    [0.5, 1.0]
    """
    opened = open_archive(archive)
    stored = opened.product(product)
    if not isinstance(opened.station.base.products.get(product), RamanKeys):
        known = [name for name, keys in opened.station.base.products.items() if isinstance(keys, RamanKeys)]
        raise InputError(f'"{product}" is no Raman product. {choices(product, known, "Raman products")}')
    slots = _cleanest(stored, product, start, end, reference)
    options = {"lidar_ratio": lidar_ratio, "lidar_ratio_tolerance": lidar_ratio_tolerance}
    days = [_estimates(opened, product, day, reference, options) for _, day in slots.groupby("time.date")]
    estimates = xr.concat(days, "time")
    estimates = estimates.isel(time=estimates["status"].values == Status.GOOD)
    if not estimates.sizes["time"]:
        raise InputError(f"{product}: the signals are too weak in the reference window. Give a lower one.")
    cosine = np.cos(np.radians(float(slots["zenith_angle"][0])))
    result = _combined(estimates, (estimates["altitude"].values - stored.attrs["station_altitude"]) / cosine)
    times = estimates["time"].values.astype("datetime64[m]")
    result.attrs = {"product": product, "slots": times.size, "first": str(times[0]), "last": str(times[-1])} | options
    if out is not None:
        _write(result, Path(out))
    return result


def _cleanest(stored: xr.Dataset, name: str, start: Any, end: Any, reference: tuple[float, float] | None) -> xr.Dataset:
    """The slots to use, all at one zenith angle."""
    first, last = day_range(start, end)
    days = stored["time"].values.astype("datetime64[D]").astype(np.int64)
    times = stored["time"].values[(stored["status"].values == Status.GOOD) & (days >= first) & (days <= last)]
    if not times.size:
        raise InputError(f"{name} has no result in this span. `lidararray status` says why.")
    good = with_verdicts(stored.sel(time=times if start else times[times > times[-1] - RECENT]))
    below = good["altitude"] < (reference[1] if reference else good["reference_top"])
    cloudy = (below & (good["cloud_flag"] & NOT_AEROSOL.value != 0)).any("altitude")
    bottom = reference[0] if reference else good["reference_bottom"]
    faulty = (below & (good["altitude"] > bottom) & good["backscatter_verdict"].isin(OTHER_FAULTS)).any("altitude")
    load = good["backscatter"].where(below).sum("altitude")
    slots = (
        good[["reference_bottom", "reference_top", "zenith_angle"]]
        .assign(load=load, cloudy=cloudy, faulty=faulty)
        .load()
    )
    slots = slots.isel(time=~slots["cloudy"].values)
    if not slots.sizes["time"]:
        raise InputError(f"{name}: every slot has cloud under the reference window's top. Give another span or window.")
    # A wrong overlap can itself look like a distortion, so no verdict may take the last slots.
    if not slots["faulty"].all():
        slots = slots.isel(time=~slots["faulty"].values)
    angles, counts = np.unique(slots["zenith_angle"].values.round(1), return_counts=True)
    slots = slots.isel(time=slots["zenith_angle"].values.round(1) == angles[counts.argmax()])
    return slots.sortby("load").isel(time=slice(MOST_SLOTS)).sortby("time")


def _estimates(
    archive: Archive, product: str, slots: xr.Dataset, reference: tuple[float, float] | None, options: dict[str, Any]
) -> xr.Dataset:
    """The overlap function of each chosen slot of one day."""
    times = slots["time"].values
    settings = archive.station.at(times[0])
    keys = settings.products[product]
    assert isinstance(keys, RamanKeys)
    text = _without_overlap(archive.station.text)
    elastic, raman = (
        archive.preview(times[0].astype("datetime64[D]"), f"signal:{name}", text).sel(time=times)
        for name in (keys.elastic, keys.raman)
    )
    air = molecular(
        settings.altitudes,
        elastic.attrs["wavelength"],
        raman.attrs["wavelength"],
        Sources(archive.files, settings).at(times, settings.altitudes),
        spectrum=settings.atmosphere.spectrum,
        lidar_ratio=settings.atmosphere.molecular_lidar_ratio_sr,
    )
    window = reference or (slots["reference_bottom"], slots["reference_top"])
    return overlap(elastic, raman, air, reference=window, angstrom=keys.angstrom, **options)


def _without_overlap(text: str) -> str:
    def cleaned(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: cleaned(item) for key, item in value.items() if key.lower() != "overlap_file"}
        return [cleaned(item) for item in value] if isinstance(value, list) else value

    return tomlkit.dumps(cleaned(tomlkit.parse(text).unwrap()))


def _combined(estimates: xr.Dataset, ranges: np.ndarray) -> xr.Dataset:
    lowest = int(np.isfinite(estimates["overlap"].values).any(0).argmax())
    mean, ranges = (
        raman_overlap.mean_function(*(estimates[name].values[:, lowest:] for name in COLUMNS)),
        ranges[lowest:],
    )
    _check(mean.function, mean.doubt, ranges)
    # The table ends a few cells above the last cell whose overlap is not 1.
    cells = min(np.flatnonzero(mean.function != 1).max(initial=0) + 4, ranges.size)
    fine, curve = raman_overlap.refined(ranges[:cells], mean.function[:cells], POINTS_A_CELL)
    columns = (curve, np.interp(fine, ranges, mean.random), np.interp(fine, ranges, mean.systematic))
    coords = {"range": ("range", fine, {"units": "m", "long_name": "distance from the lidar"})}
    return describe(xr.Dataset({name: ("range", one) for name, one in zip(COLUMNS, columns, strict=True)}, coords))


def _check(function: np.ndarray, uncertainty: np.ndarray, ranges: np.ndarray) -> None:
    if function.max() > MAX_OVERLAP:
        raise InputError(
            f"The overlap would be {function.max():.2f} at {ranges[function.argmax()]:.0f} m. The lidar ratio is too "
            "high, or the two signals' overlaps differ. Give a lower lidar ratio, or a span with cleaner air."
        )
    if (knee := uncertainty[np.argmax(function > KNEE_OVERLAP)]) > MAX_KNEE_UNCERTAINTY:
        raise InputError(
            f"The overlap would be uncertain by {knee:.0%}. Give a span with cleaner air or more slots, or a "
            "better known lidar ratio."
        )


def _write(table: xr.Dataset, path: Path) -> None:
    attrs = table.attrs
    header = (
        f"# Overlap of {attrs['product']}, from {attrs['slots']} slots of {attrs['first']} to {attrs['last']} UTC, "
        f"with {attrs['lidar_ratio']:g} +- {attrs['lidar_ratio_tolerance']:g} sr\n"
        f"range_m,{','.join(map(str, table.data_vars))}"
    )
    columns = np.column_stack([table["range"], *table.data_vars.values()])
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savetxt(path, columns, ("%.2f", "%.6f", "%.6f", "%.6f"), ",", header=header, comments="")
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Give another file.") from error
