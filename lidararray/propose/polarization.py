"""The table of a signal of two polarisations, and whether the files' calibration of it can be true."""

import numpy as np
import xarray as xr

from ..preprocess.recorder import channel_ids
from ..variables.flags import Measurement
from .signals import Candidate
from .text import TomlTable

# A larger molecular depolarisation ratio in the files is ignored. Tuned: by judgement.
MAX_MOLECULAR_DEPOLARIZATION = 0.05
# No column of air has a median volume depolarisation outside these limits. Tuned: by judgement; ice clouds reach 0.6,
# and wrong cross-talk parameters take clean air a little below 0.
POSSIBLE_DEPOLARIZATION = (-0.05, 0.7)
# It is measured in the cells in which the other signal has this signal-to-noise ratio, if there are so many.
# Tuned: by judgement.
CLEAR_RATIO, MIN_CELLS = 10.0, 20


def _cross_talk(one: Candidate) -> tuple[float, float] | None:
    g, h = one.stated("crosstalk_g"), one.stated("crosstalk_h")
    return None if g is None or h is None else (g, h)


def impossible_depolarization(parts: dict[str, str], named: dict[str, Candidate]) -> float | None:
    """The sample's median volume depolarisation by the files' own calibration, if no air can have it."""
    if "cross" not in parts:
        return None
    cross, other = named[parts["cross"]], named[parts.get("parallel") or parts["total"]]
    gain = cross.stated("stated_gain_ratio")
    if not gain or cross.raw is not other.raw or cross.returned is None or other.returned is None:
        return None
    g_cross, h_cross = _cross_talk(cross) or (1, -1)
    g_other, h_other = _cross_talk(other) or (1, int("parallel" in parts))
    overlap = max(cross.survey.full_overlap or 0, other.survey.full_overlap or 0)
    clear = (other.returned.signal > CLEAR_RATIO * other.returned.noise) & (other.returned.ranges > overlap)
    clear &= np.isfinite(cross.returned.signal)
    if clear.sum() < MIN_CELLS:
        return None
    ratio = np.median(cross.returned.signal[clear] / other.returned.signal[clear]) / gain
    # Freudenthaler (2016), solved for δ.
    found = (ratio * (g_other + h_other) - (g_cross + h_cross)) / ((g_cross - h_cross) - ratio * (g_other - h_other))
    return None if POSSIBLE_DEPOLARIZATION[0] <= found <= POSSIBLE_DEPOLARIZATION[1] else float(found)


def calibration_note(setups: list[xr.Dataset]) -> str:
    """Only the Single Calculus Chain's database knows which channel of its calibration files is which."""
    ids = {channel: None for raw in setups if is_calibration(raw) for channel in channel_ids(raw)}
    if not ids:
        return ""
    return (
        f"CHECK: some files are ±45° calibrations, with the channels {', '.join(ids)}. To get the gain ratio, "
        "give the cross signal and the parallel or total one their ids there, as plus45_channels and minus45_channels."
    )


def is_calibration(raw: xr.Dataset) -> bool:
    """Whether a set-up holds nothing but both positions of a calibrator at once, and their dark profiles."""
    return set(raw["measurement"].values.tolist()) - {Measurement.DARK} == {Measurement.TURNING}


def pair_table(name: str, parts: dict[str, str], named: dict[str, Candidate]) -> TomlTable:
    table = TomlTable(
        ("signals", name), "A total signal from two polarisations; its products also give depolarisation."
    )
    for key, part in parts.items():
        table.set(key, part)
    if "cross" not in parts:
        return table
    cross = named[parts["cross"]]
    gain = cross.stated("stated_gain_ratio")
    if (impossible := impossible_depolarization(parts, named)) is not None:
        other = parts.get("parallel") or parts["total"]
        table.note = (
            f"CHECK: with the files' calibration, {parts['cross']} over {other} gives {name} a volume depolarisation "
            f"of {impossible:.2g}, which no air has. So the calibration is not used: {other} serves alone, and there "
            "is no depolarisation. State the true gain_ratio."
        )
        table.suggest("gain_ratio", gain, "as in the files, and impossible")
    elif gain:
        table.set("gain_ratio", gain, "the files hold calibrated signals")
    else:
        table.suggest("gain_ratio", 1.0, "cross over the other; without it, ±45° calibration measurements give it")
        table.suggest("gain_ratio_from_clean_air", True, "a last resort; it needs molecular_depolarization")
    for key, part in parts.items():
        if pair := _cross_talk(named[part]):
            table.set(f"{key}_gh", pair, "from the files")
    depolarization = float(cross.raw.attrs.get("molecular_depolarization", -1))
    if 0 <= depolarization <= MAX_MOLECULAR_DEPOLARIZATION:
        table.set("molecular_depolarization", round(depolarization, 5), "from the files")
    return table
