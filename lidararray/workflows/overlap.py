"""An overlap function from an archive's Raman measurements, as a table that the station file can name."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..archive.folder import Location
from ..calibrate.overlap import fitted, serving, used
from ..errors import InputError, choices
from ..kernels.overlap.estimate import refined
from ..pipeline.contents import ArchiveContents
from ..pipeline.plan import Plan
from ..pipeline.preview import Previewer
from ..pipeline.selection import day_range
from ..retrieve.parameters import LIDAR_RATIO, LIDAR_RATIO_TOLERANCE
from ..station.products.raman import RamanKeys
from ..station.settings import Settings
from ..station.shared_overlap import shared_overlaps
from ..variables import describe
from ..variables.flags import Status

# Without a start, only so many days up to the last result are used. Tuned: by judgement.
RECENT_DAYS = 30
# An overlap function that exceeds this value is refused. Tuned: by judgement.
MAX_OVERLAP = 1.3
# Where the overlap first exceeds the first value, its uncertainty must not exceed the second. Tuned: by judgement.
KNEE_OVERLAP, MAX_KNEE_UNCERTAINTY = 0.8, 0.15
# The table has this many rows for each cell of the product. Tuned: by judgement.
POINTS_A_CELL = 4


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
    """Fit the overlap function of a Raman product's signals, as `overlap = "fitted"` does, and give it as a table.

    The function is that of the span's last night, to which all nights since the last declared change contribute. An
    overlap function that the station file already names is not applied, so the result replaces it.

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
        The prior of the particles' mean lidar ratio, in sr. It counts as far as the changing load does not tell it.
    reference
        A window (bottom, top) of clean air in full overlap, in m above sea level. By default, the product's own
        reference windows.

    Returns
    -------
    `overlap` on `range` (m), with the noise of the slots' mean as `overlap_uncertainty`, and the uncertainty of the fit
    as `overlap_systematic_uncertainty`. The attribute `full_overlap_m` says from where corrected signals are trusted.

    Examples
    --------
    The demo's simulated overlap is 0.5 at 175 m, and complete from 350 m:

    >>> import lidararray
    >>> table = lidararray.derive_overlap("demo", "raman_355")
    >>> table.overlap.interp(range=[175, 400]).values.round(1).tolist()
    [0.5, 1.0]
    """
    contents = ArchiveContents(archive).require().with_raw()
    stored, base = contents.products.stored(product), contents.station.base
    if not isinstance(base.products.get(product), RamanKeys):
        known = [name for name, keys in base.products.items() if isinstance(keys, RamanKeys)]
        raise InputError(f'"{product}" is no Raman product. {choices(product, known, "Raman products")}')
    first, last = day_range(start, end)
    days = [day for day in stored.days() if first <= day <= last]
    days = [day for day in days if (stored.read([day], ["status"])["status"] == Status.GOOD).any()]
    if not days:
        raise InputError(f"{product} has no result in this span. `lidararray status` says why.")
    options = {
        "lidar_ratio": LIDAR_RATIO.check("lidar_ratio", lidar_ratio),
        "lidar_ratio_tolerance": LIDAR_RATIO_TOLERANCE.check("lidar_ratio_tolerance", lidar_ratio_tolerance),
    }
    spans = (
        span._replace(settings=_for_fit(span.settings, product, reference, **options))
        for span in contents.station.spans
    )
    plan = Plan(contents, replace(contents.station, spans=tuple(spans)))
    estimates = _estimates(plan, product, [day for day in days if start or day > days[-1] - RECENT_DAYS])

    times = estimates["time"].values
    table = _table(fitted(estimates, times[-1:], plan.station.at(times[-1]).calibration).isel(time=0), estimates)
    span = dict(zip(("first", "last"), map(str, times[[0, -1]].astype("datetime64[m]")), strict=True))
    table.attrs = {"product": product, "slots": times.size} | span | options | table.attrs
    if out is not None:
        _write(table, Path(out))
    return table


def _for_fit(
    settings: Settings,
    product: str,
    reference: tuple[float, float] | None,
    lidar_ratio: float,
    lidar_ratio_tolerance: float,
) -> Settings:
    """With only this product's overlap fitted. It comes first, so that no other product of its signals serves."""
    keys = settings.products[product]
    if not isinstance(keys, RamanKeys):
        return settings
    if reference is not None:
        keys = keys.model_copy(update={"reference_m": tuple(np.subtract(reference, settings.station.altitude_m))})
    signals = {
        name: signal.model_copy(update={"overlap_file": None, "overlap": "fitted" if name == keys.raman else None})
        for name, signal in settings.signals.items()
    }
    prior = {"overlap_lidar_ratio_sr": lidar_ratio, "overlap_lidar_ratio_tolerance_sr": lidar_ratio_tolerance}
    products = {product: keys} | {name: other for name, other in settings.products.items() if name != product}
    calibration = settings.calibration.model_copy(update=prior)
    return settings.model_copy(update={"signals": signals, "products": products, "calibration": calibration})


def _estimates(plan: Plan, product: str, days: list[int]) -> xr.Dataset:
    """Those of the slots that serve the last one."""
    settings = plan.days[days[-1]].spans[-1].settings
    shared = next((one for one in shared_overlaps(settings) if one.product == product), None)
    if shared is None:
        raise InputError(f"{product} joins two telescopes, and each has its own overlap. Give a product of one.")
    made = [Previewer()(plan, day, shared.estimates_group) for day in days]
    made = [day.isel(time=day["status"].values == Status.GOOD) for day in made if "overlap_estimate" in day]
    site = settings.station
    place = {"latitude": site.latitude, "longitude": site.longitude, "station_altitude": site.altitude_m}
    if not made or not (estimates := used(xr.concat(made, "time").assign_attrs(place))).sizes["time"]:
        raise InputError(
            f"{product}: no slot has clean air, without cloud under it, in which both signals are strong and sound. "
            "Give another span or window."
        )
    latest = estimates.isel(time=-1)
    return serving(estimates, latest["alignment"].item(), latest["zenith_angle"].item(), estimates["time"].values[-1])


def _table(fit: xr.Dataset, estimates: xr.Dataset) -> xr.Dataset:
    cosine, known = np.cos(np.radians(estimates["zenith_angle"].values[0])), np.isfinite(fit["overlap"].values)
    if known.sum() < POINTS_A_CELL:
        raise InputError("The signals are too weak to show their overlap. Give a span with more or darker slots.")
    ranges = (fit["altitude"].values[known] - estimates.attrs["station_altitude"]) / cosine
    function, systematic = (fit[name].values[known] for name in ("overlap", "overlap_uncertainty"))
    _check(function, systematic, ranges)
    noise = estimates["overlap_estimate_uncertainty"]
    random = ((noise**2).sum("time") ** 0.5 / noise.count("time").clip(1)).values[known]
    # The table ends a few cells above the last cell whose overlap is not 1.
    cells = min(np.flatnonzero(function != 1).max(initial=0) + 4, ranges.size)
    fine, curve = refined(ranges[:cells], function[:cells], POINTS_A_CELL)
    columns = {
        "overlap": curve,
        "overlap_uncertainty": np.interp(fine, ranges, random),
        "overlap_systematic_uncertainty": np.interp(fine, ranges, systematic),
    }
    coords = {"range": ("range", fine, {"units": "m", "long_name": "distance from the lidar"})}
    table = describe(xr.Dataset({name: ("range", values) for name, values in columns.items()}, coords))
    return table.assign_attrs(full_overlap_m=round(fit["lowest_usable_range"].item()))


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
