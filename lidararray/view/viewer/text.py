"""The viewer's messages as HTML, with users' text escaped."""

from html import escape

import numpy as np
import xarray as xr

from ...analysis.verdicts import meaning
from ...variables.flags import MEANINGS, Status
from ...variables.verdicts import EVIDENCE, Verdict
from ..reasons import by_reason, heights
from ..scales import PROFILE_VARIABLES

ORIGINS = {"signal_source": "signal", "atmosphere_source": "air", "retrieval": "retrieval"}


def warning(text: str) -> str:
    return f'<span style="color:#b3261e;white-space:pre-wrap">{escape(text)}</span>'


def success(text: str) -> str:
    return f'<span style="color:#1b6e3c;white-space:pre-wrap">{escape(text)}</span>'


def facts(slot: xr.Dataset) -> str:
    """When the slot was, and how its result came about or why there is none."""
    start, end = (str(edge).replace("T", " ") for edge in slot["time_bounds"].values.astype("M8[m]"))
    status, parts = Status(int(slot["status"])), [f"<b>{start}–{end[-5:]} UTC</b>"]
    name = status.name.lower()
    if status != Status.GOOD:
        parts.append(warning(f"No result ({name.replace('_', ' ')}): {MEANINGS[Status][name]}"))
    elif "optical_depth" in slot and slot["optical_depth"].ndim == 0:
        parts.append(_optical_depth(slot))
    if np.isfinite(photometer := float(slot.get("photometer_optical_depth", np.nan))):
        parts.append(f"photometer {photometer:.3f}")
    if "profile_count" in slot and slot["profile_count"] > 0:
        parts.append(f"{int(slot['profile_count'])} profiles, {float(slot['share_kept']):.0%} kept")
    for key, text in ORIGINS.items():
        if key in slot and status == Status.GOOD:
            attrs = slot[key].attrs
            meanings = dict(zip(attrs["flag_values"].tolist(), attrs["flag_meanings"].split(), strict=True))
            parts.append(f"{text}: {meanings.get(int(slot[key]), '').replace('_', ' ')}")
    return " · ".join(parts)


def _optical_depth(slot: xr.Dataset) -> str:
    verdict = Verdict(int(slot.get("optical_depth_verdict", Verdict.USABLE)))
    depth, random, systematic = (
        float(slot.get(f"optical_depth{ending}", np.nan)) for ending in ("", "_uncertainty", "_systematic_uncertainty")
    )
    if verdict > Verdict.NO_VALUE:
        return warning(f"No usable optical depth: {meaning(verdict).removeprefix('No optical depth: ')}")
    if not np.isfinite(depth):
        return "no optical depth"
    return f"optical depth {depth:.3f} ± {random:.3f} (random) ± {systematic:.3f} (systematic)"


def refused(slot: xr.Dataset) -> list[str]:
    """A line for each kind of evidence against the slot's profiles, with the heights."""
    lines = []
    for verdict, cells in by_reason(slot, PROFILE_VARIABLES).items():
        if verdict in EVIDENCE:
            names = ", ".join(cells).replace("_", " ")
            spans = heights(slot["altitude"].values, np.any([one.values for one in cells.values()], axis=0))
            lines.append(warning(f"Not usable at {spans} ({names}): {meaning(verdict)}"))
    return lines
