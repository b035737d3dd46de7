"""Findings on a fitted overlap, as it was on the latest day."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from ...preprocess.fitted_overlap import MOSTLY_ASSUMED
from ...station.settings import Settings
from ...station.shared_overlap import SharedOverlap, shared_overlaps
from ...variables.overlap import OverlapSource
from .finding import Diagnosis, Finding
from .records import Records

# An aligned lidar's overlap is complete within this range (m), or this multiple of the range at which it is half.
# Tuned: by judgement; the steep rise ends at about twice that range.
LATE_M, LATE_FACTOR = 1500.0, 3.0
# It is complete from the first value. It overshoots from the second, beyond so many of its uncertainties.
# Tuned: by judgement.
COMPLETE, OVERSHOOT, OVERSHOOT_SIGMAS = 0.97, 1.05, 1.0


def overlap_findings(records: Records) -> Iterator[Finding]:
    days = {one.group: one.day for one in records if one.group.startswith("overlap_")}
    for group, latest in days.items():
        day = records.plan.contents.products.stored(group).read([latest])
        if "overlap_source" not in day or not day["overlap_source"].any():
            continue
        day = day.isel(time=day["overlap_source"].values != OverlapSource.NONE)
        first, last = (str(time) for time in day["time"].values[[0, -1]].astype("M8[s]"))
        settings = records.settings(last)
        shared = next((one for one in shared_overlaps(settings) if one.group == group), None)
        # A function that is borrowed has its finding where it was fitted.
        if shared is None or day["overlap_source"][-1] == OverlapSource.OTHER_WAVELENGTH:
            continue
        fit = day.isel(time=-1).assign_coords(height=day["altitude"] - settings.station.altitude_m)
        users = [name for name in settings.products if {*settings.product_signals(name)} & {*shared.asking}]
        for found in filter(None, (_late(fit, shared), _overshoot(fit, shared, settings))):
            diagnosis, top = found
            ground = settings.station.altitude_m
            yield Finding(
                subject="Signal " + " and ".join(shared.asking),
                products=tuple(users),
                harm=0.0,
                start=first,
                end=last,
                bottom_m=ground,
                top_m=round(ground + top),
                **diagnosis._asdict(),
            )


def _top(fit: xr.Dataset, cells: xr.DataArray) -> float:
    return float(fit["height"].values[cells.values].max(initial=0))


def _late(fit: xr.Dataset, shared: SharedOverlap) -> tuple[Diagnosis, float] | None:
    """With the height up to which the products suffer."""
    limit = np.fmax(LATE_M, LATE_FACTOR * float(fit["half_overlap_range"]))
    lowest, rising = float(fit["lowest_usable_range"]), _top(fit, fit["overlap"] < COMPLETE)
    assumed = _top(fit, fit["overlap_prior_share"] > MOSTLY_ASSUMED)
    if max(lowest, rising) <= limit:
        return None
    cure = "Align the beam, with a telecover test."
    if fit["overlap_source"] == OverlapSource.ELASTIC_PROFILES:
        evidence = f"No Raman night gives the overlap, and the signal is not usable within {lowest / 1e3:.1f} km."
        return Diagnosis("overlap", evidence, cure + " Or ingest clear nights." * bool(shared.product)), lowest
    evidence = f"The fitted overlap is still rising at {rising / 1e3:.1f} km from the lidar."
    if lowest > limit:
        evidence += f" It is too uncertain to correct the signal within {lowest / 1e3:.1f} km."
    else:
        evidence += " It is corrected, but that widens the uncertainties, and holds only if the signals share it."
    if assumed > lowest:
        evidence += f" Within {assumed / 1e3:.1f} km, the lidar ratio is more assumed than measured."
    cure += " Clear nights with other loads of aerosol narrow the fit. Afterpulses can give the same shape."
    return Diagnosis("overlap", evidence, cure), max(lowest, rising)


def _overshoot(fit: xr.Dataset, shared: SharedOverlap, settings: Settings) -> tuple[Diagnosis, float] | None:
    """Ranges that are too long by Δ make the range-corrected signal too high by 2Δ/r."""
    least = fit["overlap"] - OVERSHOOT_SIGMAS * fit["overlap_uncertainty"]
    above = (least > OVERSHOOT) & (fit["height"] > fit["lowest_usable_range"])
    if not above.any():
        return None
    peak = fit.isel(altitude=int(fit["overlap"].where(above).argmax("altitude")))
    tables = " and ".join(f"[channels.{one}]" for name in shared.signals for one in settings.signals[name].channels)
    diagnosis = Diagnosis(
        "zero_bin",
        f"The fitted overlap is {float(peak['overlap']):.2f} at {float(peak['height']):.0f} m from the lidar. "
        "More than all the light seems to arrive if the ranges are counted too long.",
        f"Measure the zero bin, and raise zero_bin under {tables}. A dead time that is too long, or a telescope that "
        "is focused on the near range, can do the same.",
    )
    return diagnosis, _top(fit, above)
