"""Estimates each signal's range of full overlap and its signal-to-noise ratio."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..kernels.air.molecular_signal import molecular_shape
from ..kernels.compiled import Floats
from ..kernels.signal.noise import finite_mean
from ..preprocess.overlap import first_peak
from ..products.signals import bin_profiles
from ..station.settings import Settings
from .sample import runs

# The ranges (m) in which the signal-to-noise ratio is measured. Tuned: by judgement.
LOW_M, NEAR_M, FAR_M = (300, 800), (1500, 2500), (4000, 7000)
# The signal-to-noise ratio of one cell from which the signal's peak can be located. Tuned: by judgement.
CLEAR = 10.0
# If only the low range has enough signal, its ratio must be higher by this factor. Tuned: by judgement.
LOW_RANGE_FACTOR = 3
# A short sample's noise is scaled to half an hour, but to no more than this multiple of its duration.
# Tuned: by judgement.
MAX_TIME_FACTOR = 30
# The Raman extinction may level off up to this multiple of the peak's range. Tuned: by judgement.
SETTLING = 1.8
# With less extinction than this, out and back (1/m), the peak itself counts as full overlap. Tuned: by judgement.
MIN_TWO_WAY_EXTINCTION = 1e-4
# The extinction has levelled off where it reaches this fraction of its final value. Tuned: by judgement.
SETTLED_SHARE = 0.9
# This quantile of the estimates from the clearest half hours is proposed. Tuned: by judgement.
PEAK_QUANTILE = 0.3
# A further rise is sought up to this multiple of that range, and at least this far (m) beyond it. Tuned: by judgement.
RISE_REACH, RISE_M = 2.0, 700.0
# The signal is taken to fade by this share a metre. Derived: an extinction of 100 /Mm, out and back.
RISE_DIMMING = 2e-4
# A signal that gains more than this share has met a layer. Tuned: by judgement.
MOST_RISE = 0.4


@dataclass(frozen=True)
class Survey:
    """The range of full overlap (m), and one cell's signal-to-noise ratios in the sample's best half hour.

    `later_rise` is the share by which the signal still grows beyond that range. It may be aerosol, or the overlap.
    """

    full_overlap: float | None = None
    near_ratio: float = np.nan
    far_ratio: float = np.nan
    later_rise: float = 0.0


def _settled(transmission: Floats, ranges: Floats, peak: float) -> float:
    """The range at which the Raman extinction stops growing. The last percent of missing overlap still lowers it."""
    with np.errstate(invalid="ignore", divide="ignore"):
        extinction_two_way = np.log(transmission[:-2] / transmission[2:]) / (ranges[2:] - ranges[:-2])
    searched = np.flatnonzero(
        (ranges[1:-1] >= peak) & (ranges[1:-1] <= SETTLING * peak) & np.isfinite(extinction_two_way)
    )
    level = np.median(extinction_two_way[searched[searched.size // 2 :]]) if searched.size else 0.0
    if level < MIN_TWO_WAY_EXTINCTION:
        return peak
    return float(ranges[1:-1][searched[np.argmax(extinction_two_way[searched] >= SETTLED_SHARE * level)]])


def _later_rise(signal: Floats, ranges: Floats, full: float) -> float:
    """What is missing at `full`, if all of the signal's further rise is the overlap's, while the air dims it."""
    further = np.isfinite(signal) & (ranges >= full) & (ranges <= max(RISE_REACH * full, full + RISE_M))
    undimmed = signal[further] * np.exp(RISE_DIMMING * (ranges[further] - full))
    return float(np.clip(1 - undimmed[0] / undimmed.max(), 0, MOST_RISE)) if (undimmed > 0).any() else 0.0


def survey(raw: xr.Dataset, settings: Settings, name: str, *, nitrogen: bool) -> Survey:
    if not raw.sizes["time"]:
        return Survey()
    binned, groups = bin_profiles(raw, settings, [name]), runs(raw)
    if not binned.holds(name):
        return Survey()
    times = raw.variables["time"].values[np.unique(groups, return_index=True)[1]]
    mean = binned.average(name, groups, times, terms=False)
    signal, ranges = mean["signal"].values, binned.beam.ranges
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = signal / mean["signal_uncertainty"].values
    # A sample may hold only the first minutes of a half hour; the archive has all of it.
    seconds = np.diff(raw.variables["time_bounds"].values)[:, 0] / np.timedelta64(1, "s")
    ratio = ratio * np.sqrt(np.clip(1800 / np.maximum(np.bincount(groups, seconds), 1), 1, MAX_TIME_FACTOR))[:, None]
    low, near, far = (
        np.nan_to_num(finite_mean(ratio[:, (ranges > start) & (ranges < end)])) for start, end in (LOW_M, NEAR_M, FAR_M)
    )
    # Fog and low cloud move the peak, and attenuate the signal beyond it.
    judged = near if (near > CLEAR).any() else low / LOW_RANGE_FACTOR
    clearest = np.flatnonzero((judged >= np.median(judged)) & (judged > CLEAR))
    # Where the peak is clipped, nothing is known of the overlap below the first cell that is not.
    seen = np.isfinite(signal).argmax(axis=1)
    peaks = [max(first_peak(signal[run], ranges), ranges[seen[run]] if seen[run] else 0.0) for run in clearest]
    if nitrogen:
        wavelength, station = binned[name].wavelength, settings.station.altitude_m
        clean = molecular_shape(ranges, binned.beam.cosine, station, wavelength, None)[0] * ranges**2
        peaks = [_settled(signal[run] / clean, ranges, peak) for run, peak in zip(clearest, peaks, strict=True)]
    full = float(np.ceil(np.quantile(peaks, PEAK_QUANTILE) / 10) * 10) if peaks else None
    # A rise of the overlap shows in every half hour.
    rise = min((_later_rise(signal[run], ranges, full) for run in clearest), default=0.0) if full else 0.0
    return Survey(full, float(near.max()), float(far.max()), rise)
