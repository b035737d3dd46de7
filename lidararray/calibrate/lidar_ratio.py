"""One lidar ratio for the whole column: from a sun photometer's optical depth, or from the nearest night."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .. import retrieve
from ..adapter.arguments import Parameter, checked_keys, sorted_keys
from ..adapter.days import Times, map_days, times_of
from ..adapter.masked import unmasked_codes
from ..adapter.profiles import ProfileInputs
from ..adapter.signal import Signal, as_signal, check_same_line, lidar_altitude
from ..errors import InputError
from ..kernels.air.sun import is_day
from ..kernels.calibration.lidar_ratio import NIGHT, match_depth, nearest_night
from ..kernels.compiled import Booleans, Floats
from ..quality.rule import with_verdicts
from ..station.calibration import PhotometerKeys
from ..station.products.klett import KlettKeys
from ..station.products.shared import ColumnKeys
from ..station.site import Site
from ..variables.calibrated import LidarRatioSource
from ..variables.flags import Quality, Status
from ..variables.verdicts import EVIDENCE, SIGNAL_FAULTS, Verdict
from .series import Estimates, Fitted, SeriesFit, check_dimensions, on_time

RATIO = ("column_lidar_ratio", "column_lidar_ratio_uncertainty", "column_lidar_ratio_systematic_uncertainty")
OUTPUTS = dict.fromkeys((*RATIO, "lidar_ratio_source", "status"), ())
KLETT_KEYS = {
    *("lidar_ratio_range_sr", "lidar_ratio_max_age_h", "reference_ratio", "reference_backscatter_per_m_sr"),
    *ColumnKeys.model_fields,
}
RAMAN = (
    *("lidar_ratio", "lidar_ratio_uncertainty", "lidar_ratio_systematic_uncertainty", "lidar_ratio_resolution"),
    *("backscatter", "backscatter_uncertainty", "lidar_ratio_verdict", "extinction_verdict", "reference_bottom"),
)

# The lidar ratios that are tried, between which the optical depth is interpolated. Tuned: by judgement.
TRIALS = 24
# A lidar ratio that is less certain than this, relatively, tells nothing. Tuned: by judgement.
MAX_ERROR = 0.5
# A Raman slot by day must be this certain to stand in for the night. Tuned: by judgement.
MAX_DAYLIGHT_ERROR = 0.15
# A cell clearly holds aerosol if its backscatter is this many standard errors. Tuned: by judgement.
AEROSOL_SIGMAS = 5
# An optical depth is out of reach if it is missed by the first number of its errors, or if the lidar ratios span the
# second. Tuned: by judgement.
MISSED_SIGMAS, SPANNED_SIGMAS = 2, 4


def lidar_ratio(
    product: xr.Dataset,
    optical_depth: xr.DataArray | xr.Dataset | None = None,
    *,
    signal: Signal | None = None,
    air: xr.Dataset | None = None,
    latitude: float | None = None,
    longitude: float | None = None,
    **keys: Any,
) -> xr.Dataset:
    """A lidar ratio for each slot's whole column, for `retrieve.klett` to assume.

    With `optical_depth`, it is the lidar ratio S with which Klett's column has that optical depth:

        ∫ S β(S) dz = τ

    Without, it is that of the nearest night of a Raman product, weighted with the backscatter.

    Parameters
    ----------
    product
        On (time, altitude), and perhaps lazy. With `optical_depth` a Klett product of any lidar ratio, which gives the
        reference windows and the flags; otherwise a Raman product.
    optical_depth
        A sun photometer's, at the lidar's wavelength and the product's times; NaN where there is none. A Dataset may
        add `optical_depth_uncertainty`, its random error.
    signal, air
        With `optical_depth`: those that the Klett product was made from.
    latitude, longitude
        For a Raman product, in degrees, since a slot by day must be more certain. By default the product's attributes.
    **keys
        The station file's keys `lidar_ratio_range_sr`, `lidar_ratio_max_age_h` and `optical_depth_tolerance`, and those
        of a Klett product for its reference value and for the extrapolation to the ground.

    Returns
    -------
    On the product's times: `column_lidar_ratio` in sr with its uncertainties, `lidar_ratio_source`, and `status`, which
    says why there is none.

    Examples
    --------
    >>> import lidararray
    >>> raman = lidararray.open_archive("demo").product("raman_532")
    >>> at_noon = lidararray.calibrate.lidar_ratio(raman).sel(time="2024-09-14T11:15").compute()
    >>> round(at_noon.column_lidar_ratio.item(), -1)
    50.0
    """
    of_klett, of_photometer = sorted_keys(keys, KLETT_KEYS, ["optical_depth_tolerance"])
    options = checked_keys(KlettKeys, method="klett", elastic="", **of_klett)
    tolerance = checked_keys(PhotometerKeys, **of_photometer).optical_depth_tolerance
    if not isinstance(product, xr.Dataset) or not {"backscatter_uncertainty", "reference_bottom"} <= set(product):
        raise InputError("product must be the whole Dataset that retrieve.klett or retrieve.raman returns.")
    check_dimensions(product["backscatter"], "The product's backscatter", "time", "altitude")
    product, times = unmasked_codes(product), times_of(product, "The product")
    if optical_depth is None:
        return _of_nights(product, times, options, {"latitude": latitude, "longitude": longitude})

    if signal is None or air is None:
        raise InputError("With optical_depth, lidar_ratio also needs the signal and the air of the Klett product.")
    if isinstance(optical_depth, xr.DataArray):
        optical_depth = optical_depth.to_dataset(name="optical_depth")
    if not isinstance(optical_depth, xr.Dataset) or "optical_depth" not in optical_depth:
        raise InputError("optical_depth must be a DataArray on the product's times, or a Dataset with that variable.")
    check_dimensions(optical_depth["optical_depth"], "optical_depth", "time")
    grid = ProfileInputs(as_signal(product["backscatter"], "The product's backscatter"))
    given = {"The signal": as_signal(signal, "The signal"), "air": air, "optical_depth": optical_depth}
    check_same_line({"the product": product, "the signal": given["The signal"]})
    inputs = [product, *(grid.aligned(name, dataset) for name, dataset in given.items())]
    return map_days(partial(_match_photometer, options, tolerance), inputs, times, OUTPUTS, {})


def _of_nights(product: xr.Dataset, times: Times, keys: KlettKeys, place: dict[str, float | None]) -> xr.Dataset:
    if "raman_wavelength" not in product.attrs:
        raise InputError("The product measures no lidar ratio. Give a Raman product, or a photometer's optical_depth.")
    latitude, longitude = (
        Parameter.of(Site, name, "°").check(name, product.attrs.get(name) if stated is None else stated)
        for name, stated in place.items()
    )
    columns = partial(raman_column_ratio, latitude=latitude, longitude=longitude)
    product = with_verdicts(product)
    raman = product[[name for name in RAMAN if name in product]]
    measured = map_days(columns, [raman], times, dict.fromkeys(RATIO[:2], ()), {})
    return map_days(partial(_nearest_nights, keys), [measured], times, OUTPUTS, {}, all_at_once=True)


def _nearest_nights(keys: KlettKeys, measured: xr.Dataset) -> xr.Dataset:
    return night_ratio(night_fit(keys).over(measured, RATIO[0]), measured["time"].values, keys)


def raman_column_ratio(product: xr.Dataset, latitude: float, longitude: float) -> xr.Dataset:
    """A Raman product's lidar ratio in each slot, weighted with the backscatter of the clear aerosol cells."""
    product = product[[name for name in RAMAN if name in product]].transpose("time", "altitude")
    cells = {str(name): variable.values for name, variable in product.variables.items()}
    below_reference = cells["altitude"] < cells["reference_bottom"][:, None]
    aerosol = cells["lidar_ratio_verdict"] == Verdict.USABLE
    aerosol &= cells["backscatter"] > AEROSOL_SIGMAS * cells["backscatter_uncertainty"]
    aerosol &= below_reference
    # What is left of a column that has refused layers does not stand for it.
    spoiled = np.isin(cells["extinction_verdict"], EVIDENCE) & below_reference
    weights = np.where(aerosol & ~spoiled.any(-1, keepdims=True), cells["backscatter"], 0.0)
    weights /= np.where(weights.any(-1), weights.sum(-1), np.nan)[:, None]

    def mean(name: str) -> Floats:
        return (weights * np.nan_to_num(cells.get(name, 0.0))).sum(-1)

    step = np.diff(cells["altitude"]).mean()
    independent = np.fmin(mean("lidar_ratio_resolution") * (weights**2).sum(-1) / step, 1)
    error = np.hypot(mean("lidar_ratio_uncertainty") * np.sqrt(independent), mean("lidar_ratio_systematic_uncertainty"))
    limit = np.where(is_day(cells["time"], latitude, longitude), MAX_DAYLIGHT_ERROR, MAX_ERROR)
    value = np.where(error < limit * mean("lidar_ratio"), mean("lidar_ratio"), np.nan)
    return on_time({RATIO[0]: value, RATIO[1]: error}, cells["time"])


def night_fit(keys: KlettKeys) -> SeriesFit:
    """It gives each slot the `value` and `uncertainty` of the nearest night."""
    hours = keys.lidar_ratio_max_age_h
    return SeriesFit(partial(_fit_night, max_age=hours * 3600), (hours + NIGHT / 3600) / 24)


def _fit_night(estimates: Estimates, slots: Floats, max_age: float) -> Fitted:
    value, uncertainty = nearest_night(*estimates, slots, max_age)
    # Rounded, so that a stored day falls due only when its lidar ratio has really changed.
    return {"value": value.round(1), "uncertainty": np.ceil(2 * uncertainty) / 2}


def night_ratio(fitted: Fitted, time: Times, keys: KlettKeys) -> xr.Dataset:
    """What `night_fit` gives, in the stored names, where it lies in the allowed range."""
    low, high = keys.lidar_ratio_range_sr
    value = np.where((fitted["value"] >= low) & (fitted["value"] <= high), fitted["value"], np.nan)
    ratio = np.array([value, 0 * value, fitted["uncertainty"]])
    return _labelled(ratio, np.zeros(len(time), bool), LidarRatioSource.RAMAN, time)


def _labelled(ratio: Floats, out_of_reach: Booleans, source: LidarRatioSource, time: Times) -> xr.Dataset:
    found = np.isfinite(ratio[0])
    status = np.select([found, out_of_reach], [Status.GOOD, Status.OPTICAL_DEPTH_OUT_OF_REACH], Status.NO_LIDAR_RATIO)
    arrays = dict(zip(RATIO, np.where(found, ratio, np.nan), strict=True))
    return on_time(arrays | {"lidar_ratio_source": found * np.int8(source), "status": status.astype(np.int8)}, time)


def _match_photometer(
    keys: KlettKeys, tolerance: float, product: xr.Dataset, signal: xr.Dataset, air: xr.Dataset, target: xr.Dataset
) -> xr.Dataset:
    """For one day in memory."""
    time, column = product["time"].values, keys.column_options()
    column["station_altitude"] = lidar_altitude(product)
    ratio, out_of_reach = np.full((3, len(time)), np.nan), np.zeros(len(time), bool)
    # A wrong lidar ratio can itself make a layer negative, and the search is there to mend that.
    product = product.assign(quality_flag=product.variables["quality_flag"] & ~np.int16(Quality.INSTRUMENTAL))
    product = product.drop_vars([name for name in product if str(name).startswith("optical_depth")])
    own = retrieve.optical_depth(product, elastic=signal, air=air, **column)
    known = np.isfinite(target["optical_depth"].values + own["optical_depth"].values)
    if "extinction_verdict" in product:
        faulty = product["extinction_verdict"].isin(SIGNAL_FAULTS) & (product["altitude"] < own["optical_depth_top"])
        known &= ~faulty.any("altitude").values
    slots = np.flatnonzero(known)
    if not slots.size:
        return _labelled(ratio, out_of_reach, LidarRatioSource.PHOTOMETER, time)

    product, own, target, signal = (dataset.isel(time=slots) for dataset in (product, own, target, signal))
    trials, wanted = np.geomspace(*keys.lidar_ratio_range_sr, TRIALS), target["optical_depth"].values
    tried = retrieve.klett(
        signal[[name for name in ("signal", "zenith_angle") if name in signal]],
        air,
        xr.DataArray(trials, dims="trial"),
        (product["reference_bottom"], product["reference_top"]),
        reference_ratio=keys.reference_ratio,
        reference_backscatter=keys.reference_backscatter_per_m_sr,
    )
    # Every trial is summed over the cells of the product's own column.
    top = own["optical_depth_top"]
    same = product[[name for name in ("quality_flag", "cloud_flag", "extinction_resolution") if name in product]]
    same = same.assign(extinction=tried["extinction"].where(tried["altitude"] < top), reference_bottom=top)
    columns = retrieve.optical_depth(same, **column).transpose(..., "time", "trial")
    depths = columns["optical_depth"].values
    match = match_depth(trials, depths, wanted)

    nearest = np.abs(np.nan_to_num(depths - wanted[:, None], nan=np.inf)).argmin(-1)
    extrapolated = columns["optical_depth_extrapolated"].values[np.arange(slots.size), nearest]
    terms = own["optical_depth_systematic_terms"].drop_sel(source=["lidar_ratio", "extrapolation"], errors="ignore")
    variance = (terms**2).sum("source").values + (keys.extrapolation_tolerance * extrapolated) ** 2 + tolerance**2
    systematic = np.sqrt(variance)
    scatter = target["optical_depth_uncertainty"].values if "optical_depth_uncertainty" in target else 0.0
    random = np.hypot(own["optical_depth_uncertainty"].values, scatter)
    error = np.hypot(random, systematic)
    value = np.where(error / match.slope < MAX_ERROR * match.lidar_ratio, match.lidar_ratio, np.nan)
    ratio[:, slots] = value, random / match.slope, systematic / match.slope
    # In air so clean that the depths of all lidar ratios lie within the errors, a miss contradicts nothing.
    span = np.ptp(np.nan_to_num(depths), axis=-1)
    out_of_reach[slots] = (match.miss > 0) & ((match.miss > MISSED_SIGMAS * error) | (span > SPANNED_SIGMAS * error))
    return _labelled(ratio, out_of_reach, LidarRatioSource.PHOTOMETER, time)


def first_available(sources: list[xr.Dataset], last_resort: xr.Dataset) -> xr.Dataset:
    """Each slot's lidar ratio from the first source that has one. A photometer that none can match ends the search."""
    chosen = last_resort
    for source in reversed(sources):
        decides = source.variables["status"] != Status.NO_LIDAR_RATIO
        chosen = chosen.assign(
            {name: source.variables[name].where(decides, chosen.variables[name]) for name in OUTPUTS}
        )
    return chosen


def no_ratio(time: Times) -> xr.Dataset:
    return _labelled(np.full((3, len(time)), np.nan), np.zeros(len(time), bool), LidarRatioSource.NONE, time)


def stated_ratio(value: float, tolerance: float, time: Times) -> xr.Dataset:
    """`value` is NaN if a profile of the lidar ratio was stated."""
    values = (value, 0.0, tolerance, np.int8(LidarRatioSource.STATED), np.int8(Status.GOOD))
    return on_time({name: np.full(len(time), one) for name, one in zip(OUTPUTS, values, strict=True)}, time)


def as_assumption(ratios: xr.Dataset, stated: float | xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """The lidar ratio that each slot's retrieval takes, and its tolerance (sr)."""
    error = (ratios[RATIO[1]] ** 2 + ratios[RATIO[2]] ** 2) ** 0.5
    return xr.where(ratios["lidar_ratio_source"] == LidarRatioSource.STATED, stated, ratios[RATIO[0]]), error.fillna(0)
