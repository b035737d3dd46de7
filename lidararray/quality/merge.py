"""The evidence against a product that joins a near and a far range. All is on one day's slots, in memory."""

import numpy as np
import xarray as xr

from ..variables.flags import Quality
from ..variables.verdicts import EVIDENCE
from .limits import among, first, lowest
from .mean_signal import CELLS, cells_of


def with_faults_flagged(far: xr.Dataset) -> xr.Dataset:
    """The far range with its refused cells flagged, so that the two ranges are not joined there."""
    flags = {}
    for flag, name in (("quality_flag", "extinction"), ("backscatter_quality_flag", "backscatter")):
        if flag in far and f"{name}_verdict" in far:
            refused = among(cells_of(far, f"{name}_verdict"), EVIDENCE) > 0
            flags[flag] = (CELLS, cells_of(far, flag) | refused * np.int16(Quality.INSTRUMENTAL))
    return far.assign(flags)


def near_faults(merged: xr.Dataset, faults: xr.Dataset | None) -> xr.Dataset | None:
    """The near signals' faults where they serve. One in the region where they are calibrated holds all the way down."""
    if faults is None:
        return None
    altitude, verdict = merged["altitude"].values, cells_of(faults, "signal_verdict")
    served = altitude < merged["merge_top"].values[:, None]
    joint = served & (altitude > merged["merge_bottom"].values[:, None])
    return faults[[]].assign(signal_verdict=(CELLS, first(verdict, lowest(verdict, joint)) * served))


def far_verdicts(merged: xr.Dataset, far: xr.Dataset) -> dict[str, xr.Variable]:
    """The far range's verdicts, where it serves."""
    served = merged["altitude"].values > merged["merge_bottom"].values[:, None]
    names = (name for name in ("backscatter", "extinction") if f"{name}_verdict" in far)
    return {name: xr.Variable(CELLS, cells_of(far, f"{name}_verdict") * served) for name in names}
