"""Two polarisation channels as one instrument (Freudenthaler 2016).

Each channel receives gain · β · (G + a·H), with a = (1 − δ)/(1 + δ) and δ the volume depolarisation.
"""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from ..kernels.gain_ratio import Pair
from ..station.polarization import PolarizationKeys
from ..variables.flags import SOURCES, Quality

Number = float | xr.Variable
Terms = dict[str, xr.Variable]
# Between the Cabannes line alone (0.004) and the whole rotational spectrum (0.015).
MOLECULAR_DEPOLARIZATION, MOLECULAR_TOLERANCE = 0.009, 0.005


def terms_of(dataset: xr.Dataset, name: str) -> Terms:
    """A variable's systematic terms by source."""
    terms = dataset.variables.get(f"{name}_systematic_terms")
    if terms is None:
        return {}
    return {str(source): terms.isel(source=i) for i, source in enumerate(dataset.variables["source"].values)}


def weighted_terms(*parts: tuple[Number, Terms]) -> Terms:
    """The terms of a weighted sum. One source moves all parts together."""
    total: Terms = {}
    for weight, terms in parts:
        for source, term in terms.items():
            total[source] = total[source] + term * weight if source in total else term * weight
    return total


def stacked_terms(name: str, terms: Terms, like: xr.Variable) -> dict[Hashable, xr.Variable]:
    """The stored form of systematic terms, with its coordinate."""
    sources = [source for source in SOURCES if source in terms]
    stack = xr.Variable.concat([terms[source].set_dims(like.sizes) for source in sources], "source")
    return {f"{name}_systematic_terms": stack, "source": xr.Variable("source", np.array(sources))}


def _weights(keys: PolarizationKeys, gain_ratio: Number, h_cross: float) -> tuple[Number, float]:
    """Of the cross and the other signal, in a sum that has the other signal's unit."""
    g_cross, (g_other, h_other) = keys.cross_gh[0], keys.other_gh
    scale = (g_other + h_other) / (h_cross * g_other - h_other * g_cross)
    return -h_other * scale * keys.calibration_k / gain_ratio, h_cross * scale


def total_signal(
    cross: xr.Dataset, other: xr.Dataset, keys: PolarizationKeys, gain_ratio: xr.Variable, gain_error: xr.Variable
) -> xr.Dataset:
    """The signal of both polarisations, from the cross and the parallel (or imperfect total) signal.

    Where `gain_ratio` is NaN the other signal serves alone, as if all air depolarised like molecules, and the cells are
    flagged. `gain_error` is the gain ratio's relative error.
    """
    g_other, h_other = keys.other_gh
    if h_other == 0:
        return other
    molecular = MOLECULAR_DEPOLARIZATION if keys.molecular_depolarization is None else keys.molecular_depolarization
    alone = (g_other + h_other) / (g_other + h_other * (1 - molecular) / (1 + molecular))
    known = gain_ratio.notnull()
    cross_weight, other_weight = _weights(keys, gain_ratio, keys.cross_gh[1])
    other_weight_or_alone = known * other_weight + ~known * alone

    def from_cross(variable: xr.Variable, weight: Number = cross_weight) -> xr.Variable:
        return (variable * weight).where(known, 0.0)

    x, p = cross.variables, other.variables
    total = p["signal"] * other_weight_or_alone + from_cross(x["signal"])
    changed: dict[Hashable, xr.Variable] = {"signal": total}
    for name in ("signal_uncertainty", "background_uncertainty"):
        if name in x and name in p:
            changed[name] = ((p[name] * other_weight_or_alone) ** 2 + from_cross(x[name]) ** 2) ** 0.5
    if "quality_flag" in x and "quality_flag" in p:
        assumed = (~known * int(Quality.ASSUMED_GAIN_RATIO)).astype(np.int16)
        changed["quality_flag"] = p["quality_flag"] | x["quality_flag"] * known | assumed
    if "signal_systematic_terms" in p:
        crossed = {source: from_cross(term) for source, term in terms_of(cross, "signal").items()}
        terms = weighted_terms((other_weight_or_alone, terms_of(other, "signal")), (1.0, crossed))
        terms["gain_ratio"] = from_cross(x["signal"], -cross_weight * gain_error / (1 + gain_error))
        off_cross, off_other = _weights(keys, gain_ratio, keys.cross_gh[1] + keys.cross_talk_tolerance)
        terms["cross_talk"] = (p["signal"] * off_other + x["signal"] * off_cross - total).where(known, 0.0)
        changed |= stacked_terms("signal", terms, total)
    result = other.drop_vars(["signal_systematic_terms", "source"], errors="ignore").assign(changed)
    overlaps = [part.attrs.get("full_overlap_altitude") for part in (cross, other)]
    return result.assign_attrs(full_overlap_altitude=max(overlaps)) if None not in overlaps else result  # type: ignore[type-var]


def as_pair(cross: xr.Dataset, other: xr.Dataset) -> Pair:
    """Two signals on (time, altitude), as the kernels take them."""
    altitude = other["altitude"].values
    height = altitude - other.attrs.get("station_altitude", 1.5 * altitude[0] - 0.5 * altitude[1])
    x, p = cross.variables, other.variables
    return Pair(
        x["signal"].values, x["signal_uncertainty"].values, p["signal"].values, p["signal_uncertainty"].values, height
    )
