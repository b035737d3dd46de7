"""A channel that arrives as volume depolarisation. A mean of noisy ratios is biased, so its parts are averaged."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import xarray as xr

from ..kernels.compiled import Booleans
from .channel import BinnedChannel, Mean, Shape
from .companions import read_bins
from .levels import PROFILES_A_READ
from .recorder import Recorder, channel_ids, total_channel
from .sums import Groups


@dataclass
class BinnedRatio(BinnedChannel):
    """Holds the total signal where the ratio is known, and beside it the cross-polarised part of that signal."""

    cross: BinnedChannel

    @staticmethod
    def read(
        raw: xr.Dataset, darks: xr.Dataset | None, ratio: Recorder, step: float, cells: int, cosine: float
    ) -> "BinnedRatio":
        index = total_channel(raw, ratio.index)
        assert index is not None
        parts = np.empty((raw.sizes["time"], 2, ratio.bins), np.float32)
        for row in range(0, len(parts), PROFILES_A_READ):
            rows = slice(row, row + PROFILES_A_READ)
            total, depolarization = (read_bins(raw, each, rows, slice(ratio.bins)) for each in (index, ratio.index))
            with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
                cross = total * depolarization / (1 + depolarization)
            parts[rows] = np.where(np.isfinite(cross)[:, None], np.stack([total, cross], axis=1), np.nan)
        both = raw.drop_dims("bin").isel(channel=[index, index]).assign_coords(channel=["total", "cross"])
        both = both.assign(raw_signal=(("time", "channel", "bin"), parts), bins=("channel", [ratio.bins] * 2))
        recorders = [Recorder.of(both, name, ratio.keys) for name in channel_ids(both)]
        whole, part = (BinnedChannel.read(both, None, recorder, step, cells, cosine) for recorder in recorders)
        return BinnedRatio(**{field.name: getattr(whole, field.name) for field in fields(whole)}, cross=part)

    @property
    def detection(self) -> str:
        return "volume_depolarization"

    def summed(self, bundles: Groups) -> Self:
        return replace(super().summed(bundles), cross=self.cross.summed(bundles))

    def leave_out(self, dead: Booleans) -> None:
        super().leave_out(dead)
        self.cross.leave_out(dead)

    def mean(self, groups: Groups, shape: Shape | None, *, terms: bool) -> Mean:
        total, cross = super().mean(groups, None, terms=False), self.cross.mean(groups, None, terms=False)
        with np.errstate(invalid="ignore", divide="ignore"):
            parallel = total.net - cross.net
            ratio = np.where(parallel != 0, cross.net / parallel, np.nan)
            variance = ((1 + ratio) ** 2 * cross.variance + ratio**2 * total.variance) / parallel**2
        return Mean(ratio / self.ranges**2, variance / self.ranges**4, total.background, total.background_error, {})
