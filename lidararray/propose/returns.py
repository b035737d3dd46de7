"""What each signal returns in the sample: which of its channels are dead, and its mean profile."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..kernels.compiled import Floats
from ..preprocess.overlap import first_peak
from ..products.signals import bin_profiles
from ..station.settings import Settings
from ..variables.signals import SignalSource
from .sample import runs


@dataclass(frozen=True)
class Return:
    """`signal` and `noise` are on (half hours, ranges). `dead` has the channels that show no return in any of them."""

    dead: tuple[str, ...]
    ranges: Floats
    signal: Floats
    noise: Floats

    @property
    def rise(self) -> float | None:
        """The range (m) at which the signal reaches half of its first peak. Aerosol moves it less than the peak."""
        rises = []
        for signal in self.signal:
            below_peak = signal[self.ranges <= first_peak(signal, self.ranges)]
            if below_peak.size and np.isfinite(below_peak).all():
                rises.append(self.ranges[np.argmax(below_peak >= below_peak.max() / 2)])
        return float(np.median(rises)) if rises else None


def sample_return(raw: xr.Dataset, settings: Settings, name: str) -> Return | None:
    if not raw.sizes["time"]:
        return None
    binned, groups = bin_profiles(raw, settings, [name]), runs(raw)
    if not binned.holds(name):
        return None
    times = raw.variables["time"].values[np.unique(groups, return_index=True)[1]]
    mean = binned.average(name, groups, times, terms=False)
    dead = tuple(each.recorder.id for each in binned[name].channels if each.dead.any() and not each.shots.any())
    # Counts that nothing scales cannot be compared with another signal's millivolts.
    signal = mean["signal"].where(mean["signal_source"] != SignalSource.UNSCALED_COUNTING)
    return Return(dead, binned.beam.ranges, signal.values, mean["signal_uncertainty"].values)
