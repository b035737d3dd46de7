"""The verdict on a product's optical depth, and on the calibrations that rest on it."""

import numpy as np

from ..adapter.profiles import Fields
from ..kernels.compiled import Booleans, Floats, Integers
from ..variables.calibrated import LidarRatioSource, Retrieval
from ..variables.flags import Cloud, Status
from ..variables.verdicts import EVIDENCE, SIGNAL_FAULTS, Verdict
from .limits import EXTINCTION_BOUND, LIMITS, among, first, lowest, of_value, where
from .profiles import CLOSURE_SIGMAS, NOTABLE_SHARE, JudgedProfiles

# Cells that were refused for other reasons than a signal's fault may hold this share of a column, or this optical
# depth. Tuned: by judgement, a usual uncertainty of either.
REFUSED_SHARE, REFUSED_DEPTH = 0.1, 0.015
# A photometer also sees the aerosol above the lidar's column, and looks another way. That may add this optical depth
# and this share. Tuned: by judgement.
UNSEEN_DEPTH, UNSEEN_SHARE = 0.03, 0.1


def column_verdicts(profiles: JudgedProfiles) -> Fields:
    """Also the `extinction_verdict`, which a photometer can change."""
    fields, extinction = profiles.fields, profiles.verdict("extinction")
    photometer = where(_against_photometer(profiles), Verdict.DISAGREES_WITH_PHOTOMETER)
    column = first(_of_cells(profiles), _own(profiles, "optical_depth"), photometer)
    found = {"optical_depth_verdict": column}
    if photometer.any():
        aerosol = profiles.means("extinction").beyond(NOTABLE_SHARE * EXTINCTION_BOUND)
        found["extinction_verdict"] = first(extinction, aerosol * photometer)

    # A calibration that was found from this very column stands and falls with it. One that was given does not.
    estimated = {
        "lidar_constant": _slots(profiles, "retrieval") != Retrieval.LIDAR_CONSTANT,
        "column_lidar_ratio": _slots(profiles, "lidar_ratio_source") == LidarRatioSource.PHOTOMETER,
    }
    for name, own in estimated.items():
        if name in fields:
            found[f"{name}_verdict"] = first(among(column, EVIDENCE) * own, _own(profiles, name))
    return found


def _slots(profiles: JudgedProfiles, name: str, default: float = np.nan) -> Floats:
    return profiles.get(name, default)[:, :1]


def _own(profiles: JudgedProfiles, name: str) -> Integers:
    parts = (_slots(profiles, name + suffix) for suffix in ("", "_uncertainty", "_systematic_uncertainty"))
    value, random, systematic = parts
    systematic = np.sqrt((systematic**2 - profiles.ruled_out(name)).clip(0))
    return of_value(value, random, systematic, LIMITS[name])


def _of_cells(profiles: JudgedProfiles) -> Integers:
    """What the column's cells say against it. A column that is missing because of them gets their reason."""
    depth, cells = _slots(profiles, "optical_depth"), among(profiles.verdict("extinction"), EVIDENCE)
    top = np.fmin(
        _slots(profiles, "optical_depth_top"), np.where(np.isnan(depth), _slots(profiles, "reference_top"), np.nan)
    )
    inside = ~(profiles.facts.altitude >= top)
    refused = np.where(inside & (cells > 0), np.abs(np.nan_to_num(profiles.get("extinction"))), 0.0)
    weighty = refused.sum(-1, keepdims=True) * profiles.step > np.fmax(REFUSED_SHARE * depth, REFUSED_DEPTH)
    faults = among(cells, (*SIGNAL_FAULTS, Verdict.WRONG_POLARIZATION))
    missing = np.nan_to_num(_slots(profiles, "optical_depth_verdict", 0.0)).astype(np.int8)
    solved = _slots(profiles, "status", Status.GOOD) == Status.GOOD
    return np.where(solved, first(lowest(faults, inside), missing, lowest(cells, inside) * weighty), Verdict.NO_VALUE)


def _against_photometer(profiles: JudgedProfiles) -> Booleans:
    depth, other = _slots(profiles, "optical_depth"), _slots(profiles, "photometer_optical_depth")
    names = (
        "optical_depth_uncertainty",
        "optical_depth_systematic_uncertainty",
        "photometer_optical_depth_uncertainty",
    )
    error = np.sqrt(sum(np.nan_to_num(_slots(profiles, name)) ** 2 for name in names) + (UNSEEN_SHARE * other) ** 2)
    # The photometer's own cloud screening misses thin cirrus.
    clear = ~(profiles.codes("cloud_flag") & (Cloud.CLOUD | Cloud.CIRRUS) != 0).any(-1, keepdims=True)
    return (depth - other > CLOSURE_SIGMAS * error) | (clear & (other - depth > UNSEEN_DEPTH + CLOSURE_SIGMAS * error))
