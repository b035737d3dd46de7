"""What the calibrations at ±45° say against a depolarisation.

Through the calibrator both channels get the same light. So their ratio is the gain ratio, and the same at all heights.
"""

import numpy as np
import xarray as xr

from ..kernels.compiled import Booleans, Floats
from ..kernels.quality.means import and_above
from ..variables.flags import UNUSABLE
from ..variables.verdicts import Verdict
from .limits import where
from .mean_signal import CELLS, cells_of

# The ratio in the lowest so many metres of a calibration is held against that from its top to this multiple of it.
# Tuned: by judgement.
NEAR_DEPTH, FAR_FACTOR = 500.0, 2.0
# The two may differ by this share, beyond so many standard errors.
# Derived: a little over twice the tolerance of a gain ratio from ±45°.
TILT_SHARE, TILT_SIGMAS = 0.05, 3.0
# A stated gain ratio is wrong from this share, and from this many of the calibration's errors.
# Derived: twice its default tolerance.
GAIN_SHARE, GAIN_SIGMAS = 0.1, 3.0


def calibration_tilt(cross: xr.Dataset, other: xr.Dataset, heights: tuple[float, float]) -> tuple[Floats, Floats]:
    """For each mean of calibration profiles, cross over other near the lidar against that far away, and its error."""
    height = other["altitude"].values - other.attrs["station_altitude"]
    flagged = (cells_of(cross, "quality_flag") | cells_of(other, "quality_flag")) & UNUSABLE.value != 0
    known = ~flagged & np.isfinite(cells_of(cross, "signal") + cells_of(other, "signal")) & (height > heights[0])
    near = known & ~and_above(known & (height > np.where(known, height, np.inf).min(-1, keepdims=True) + NEAR_DEPTH))
    far = known & ~near & (height > heights[1]) & (height < FAR_FACTOR * heights[1])
    with np.errstate(all="ignore"):
        (cross_tilt, cross_error), (other_tilt, other_error) = (
            _near_over_far(one, near, far) for one in (cross, other)
        )
        tilt = np.where((cross_tilt > 0) & (other_tilt > 0), cross_tilt / other_tilt, np.nan)
    return tilt, tilt * np.hypot(cross_error, other_error)


def _near_over_far(signal: xr.Dataset, near: Booleans, far: Booleans) -> tuple[Floats, Floats]:
    """The relative error holds the noise, and what the tolerances of the detector could do."""

    def sums(values: Floats) -> list[Floats]:
        return [np.where(band, np.nan_to_num(values), 0.0).sum(-1) for band in (near, far)]

    low, high = sums(cells_of(signal, "signal"))
    low_noise, high_noise = sums(cells_of(signal, "signal_uncertainty") ** 2)
    shifts = cells_of(signal, "background_uncertainty")[None]
    if "signal_systematic_terms" in signal:
        terms = signal.variables["signal_systematic_terms"].transpose("source", *CELLS).values
        shifts = np.concatenate([shifts, terms[np.isin(signal["source"].values, ("dead_time", "background"))]])
    low_shifts, high_shifts = sums(shifts)
    variance = low_noise / low**2 + high_noise / high**2 + ((low_shifts / low - high_shifts / high) ** 2).sum(0)
    return low / high, np.sqrt(variance)


def polarization_faults(signal: xr.Dataset, tilt: xr.Dataset, gain: xr.Dataset, stated: float | None) -> xr.Dataset:
    """On the cells of `signal`. `tilt` and `gain` are what the calibrations give for its slots, each as a gain ratio.

    `departure` is the share by which the ratio of the two polarisations is shown to be wrong.
    """
    departure, attrs = np.abs(tilt["gain_ratio"].values - 1), {}
    departure = np.where(departure > TILT_SHARE + TILT_SIGMAS * tilt["gain_ratio_uncertainty"].values, departure, 0.0)
    if stated:
        measured = gain["gain_ratio"].values
        error = np.hypot(gain["gain_ratio_uncertainty"].values, gain["gain_ratio_systematic_uncertainty"].values)
        wrong = np.abs(stated - measured) > np.maximum(GAIN_SHARE * measured, GAIN_SIGMAS * error)
        # A calibration that is tilted is no measure of the stated value.
        wrong &= departure == 0
        if wrong.any():
            departure = np.where(wrong, np.abs(stated / measured - 1), departure)
            attrs = {"stated_gain": stated, "measured_gain": float(f"{np.median(measured[wrong]):.3g}")}
    cells = np.broadcast_to(departure[:, None], cells_of(signal, "signal").shape)
    variables = {
        "signal_verdict": (CELLS, where(cells > 0, Verdict.WRONG_POLARIZATION)),
        "departure": (CELLS, cells),
        "steady_rise": ("time", np.zeros(len(departure))),
    }
    return xr.Dataset(variables, {name: signal.variables[name] for name in CELLS}, attrs)
