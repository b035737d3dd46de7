"""One day's means of a signal, as the tests of its shape read them."""

from functools import cached_property

import numpy as np
import xarray as xr

from ..adapter.signal import lidar_altitude
from ..atmosphere.standard import PROFILE_TOLERANCES
from ..kernels.air.molecular_signal import clean_air_signal
from ..kernels.calibration.reference_window import SignalRatio, window_weights
from ..kernels.compiled import Booleans, Floats, Integers
from ..kernels.quality import signal_shape as shape
from ..kernels.quality.means import (
    and_above,
    any_of,
    level,
    running_mean,
)
from ..kernels.quality.pooling import pooled
from ..kernels.quality.signal_shape import Path, Shortfall
from ..retrieve.variations import CLEAN
from ..variables.flags import NOT_AEROSOL, UNUSABLE, Cloud
from ..variables.verdicts import Verdict

CELLS = ("time", "altitude")
# An overlap is shown to be incomplete only where aerosol does not hide it. It is distrusted up to this multiple of that
# range, or up to the clean air. Derived: there a loss that fades with the square of the range has fallen to a quarter.
UNSEEN_REACH = 2.0
# A signal is distorted where its baseline moves it by more than this share, and by more than the backscatter of air
# that passes for clean. Tuned: by judgement, a little over the tolerance of a reference window.
BASELINE_SHARE = 0.03
# The sources of systematic error that move a baseline.
BASELINE_SOURCES = ("background", "dark_profile")


class MeanSignal:
    """A signal as its ratio to the molecular one."""

    def __init__(self, signal: xr.Dataset, air: xr.Dataset, *, raman: bool = False) -> None:
        self.signal, self.air, self._raman = signal, air, raman
        self.altitude = signal["altitude"].values
        cosine = np.cos(np.radians(np.nan_to_num(signal["zenith_angle"].values[0])))
        self.path = Path(
            (self.altitude - lidar_altitude(signal)) / cosine,
            float(self.altitude[1] - self.altitude[0]) / cosine,
            cells_of(air, "molecular_backscatter"),
            np.nan_to_num(air["temperature_tolerance"].values.reshape(-1, 1), nan=PROFILE_TOLERANCES[1]),
        )

    @cached_property
    def molecular(self) -> Floats:
        out = cells_of(self.air, "molecular_extinction")
        if not self._raman:
            return clean_air_signal(self.path.molecular, out, out, self.path.length)
        return clean_air_signal(
            self.path.molecular, out, cells_of(self.air, "molecular_extinction_raman"), self.path.length
        )

    @cached_property
    def per_level(self) -> Floats:
        """The ratio that one unit of the signal before range correction gives."""
        return self.path.ranges**2 / self.molecular

    @cached_property
    def recorded(self) -> SignalRatio:
        value, sigma, common = (
            cells_of(self.signal, name) / self.molecular
            for name in ("signal", "signal_uncertainty", "background_uncertainty")
        )
        flagged = cells_of(self.signal, "quality_flag") & UNUSABLE.value != 0
        return SignalRatio(np.where(flagged, np.nan, value), sigma**2, np.nan_to_num(common))

    @cached_property
    def ratio(self) -> SignalRatio:
        """Outside clouds, and as far as the beam seems to reach."""
        cloudy = cells_of(self.signal, "cloud_flag") & NOT_AEROSOL.value != 0
        return self.recorded._replace(value=np.where(cloudy, np.nan, self.recorded.value))

    @cached_property
    def sunken(self) -> Floats:
        """A baseline below zero also makes the beam seem to end, so those cells count here."""
        return shape.sunken_baseline(self.recorded, self.per_level, self.path)

    @cached_property
    def under_clouds(self) -> SignalRatio:
        """Light that a cloud scattered forwards leaves the beam again above it, which bends any signal there."""
        behind = cells_of(self.signal, "cloud_flag") & Cloud.CLOUD_BELOW.value != 0
        return self.ratio._replace(value=np.where(behind, np.nan, self.ratio.value))

    @cached_property
    def baseline_tolerance(self) -> Floats:
        if "signal_systematic_terms" not in self.signal:
            return np.zeros(self.ratio.value.shape)
        terms = self.signal.variables["signal_systematic_terms"].transpose("source", *CELLS).values
        own = np.nan_to_num(terms[np.isin(self.signal["source"].values, BASELINE_SOURCES)]) / self.molecular
        return np.asarray(np.sqrt((own**2).sum(0)))

    @cached_property
    def doubted(self) -> SignalRatio:
        """`under_clouds`, with the tolerances of the baseline among its errors: a baseline is no overlap."""
        variance = self.ratio.common**2 + self.baseline_tolerance**2 / shape.SIGMAS
        return self.under_clouds._replace(common=np.sqrt(variance))

    @property
    def channels(self) -> Integers:
        """Which channels made each slot's signal, on (slots, 1)."""
        return self.signal["signal_source"].values[:, None]

    def seen(self, cells: Booleans | bool = True) -> Booleans:
        return any_of(np.isfinite(self.ratio.value) & cells)

    def window(self, reference: xr.Dataset) -> Booleans:
        bottom, top = (reference[f"reference_{end}"].values[:, None] for end in ("bottom", "top"))
        return (self.altitude > bottom) & (self.altitude < top)

    def baseline_error(self, offset: Floats, window: Booleans) -> Floats:
        """The share of the signal that an offset of its baseline makes, where that matters; else 0."""
        clean, _ = level(self.ratio, window * window_weights(self.path.molecular))
        mean = running_mean(self.ratio.value, self.path.cells(shape.DEPTHS[2]) // 2)
        error = offset * self.per_level / np.fmax(np.abs(mean), clean)
        allowed = np.maximum(BASELINE_SHARE, CLEAN / self.air.attrs["wavelength"] / self.path.molecular)
        spoiled = and_above(error > allowed)
        return np.where(spoiled, np.fmin(np.fmax(error, allowed), 1), 0.0)

    def missing_overlap(self, shortfall: Shortfall, tested: Booleans, window: Booleans) -> Floats:
        """The share that is shown to be missing, in all cells that it makes doubtful; else 0."""
        clean = np.where(window, self.path.ranges, np.inf).min(-1, keepdims=True)
        reach = pooled(np.minimum(UNSEEN_REACH * shortfall.reach, np.maximum(shortfall.reach, clean)), tested)
        return (self.path.ranges <= reach) * pooled(shortfall.share, tested)

    def faults(self, departures: dict[Verdict, Floats]) -> xr.Dataset:
        """In each cell, the first fault that it shows. `steady_rise` tells afterpulses from an overlap."""
        with np.errstate(all="ignore"):
            rise = pooled(shape.steady_rise(self.under_clouds, self.path), self.seen())
        shown = [np.broadcast_to(values, self.ratio.value.shape) for values in departures.values()]
        found = [values > 0 for values in shown]
        variables = {
            "signal_verdict": (CELLS, np.select(found, list(departures)).astype(np.int8)),
            "departure": (CELLS, np.select(found, shown)),
            "steady_rise": ("time", rise[:, 0]),
        }
        return xr.Dataset(variables, {name: self.signal.variables[name] for name in CELLS})


def cells_of(dataset: xr.Dataset, name: str) -> np.ndarray:
    return np.atleast_2d(dataset.variables[name].transpose(..., "altitude").values)
