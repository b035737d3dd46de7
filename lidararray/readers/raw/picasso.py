"""Attenuated backscatter and volume depolarisation from PollyNET's processor Picasso."""

import re

import numpy as np
import xarray as xr

from ..netcdf.file import NetCdf
from .layout import even_bins, intervals, position, raw_dataset
from .polly_raw import PROFILE_SECONDS

NAME = "Picasso"
QUANTITY = re.compile(r"(?:OC_)?(attenuated_backscatter|volume_depolarization_ratio)_(\d+)nm")
NO_SKY = (2, 3)  # quality mask: calibration, shutter closed


def _quantities(file: NetCdf) -> list[re.Match[str]]:
    matches = (QUANTITY.fullmatch(name) for name, variable in file.variables.items() if len(variable.dims) == 2)
    return sorted(filter(None, matches), key=lambda match: (match[1], int(match[2])))


def recognise(file: NetCdf) -> bool:
    return file.has("time", "height") and bool(_quantities(file))


def read(file: NetCdf) -> list[xr.Dataset]:
    """Heights are vertical already, so the beam counts as vertical."""
    quantities = _quantities(file)
    signal = np.stack([file.array(match[0], "time", "height").astype(np.float32) for match in quantities], axis=1)
    shots = np.ones(signal.shape[:2], int)
    for index, match in enumerate(quantities):
        if file.has(mask := f"quality_mask_{match[2]}nm"):
            shots[np.isin(file.array(mask, "time", "height"), NO_SKY).any(axis=1), index] = 0
    signal[shots == 0] = np.nan
    backscatter = np.array([match[1] == "attenuated_backscatter" for match in quantities])
    # Near-range and overlap-corrected files repeat the variables' names.
    described = f"{file.source.name[-30:]} {file.text('long_name', quantities[0][0])}"
    prefix = ""
    if re.search("_NR_|near", described):
        prefix = "NR_"
    elif re.search("_OC_|overlap", described):
        prefix = "OC_"
    channels = even_bins(file.metres("height"), signal.shape[2]) | {
        "channel": [
            f"{prefix}{'att_bsc' if is_backscatter else 'vol_depol'}_{match[2]}"
            for is_backscatter, match in zip(backscatter, quantities, strict=True)
        ],
        "wavelength": [float(match[2]) for match in quantities],
        "detection": np.where(backscatter, "calibrated", "volume_depolarization"),
        "telescope": "near" if prefix == "NR_" else "far",
    }
    attrs = {"format": "picasso", "site": file.text("location"), "utc": 1}
    attrs |= position(*map(file.number, ("latitude", "longitude", "altitude")))
    bounds = intervals(file.times("time"), "start", alone=PROFILE_SECONDS)
    return [raw_dataset(signal, bounds, channels, {"shots": shots}, attrs)]
