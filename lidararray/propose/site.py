"""The `[station]`, `[grid]` and `[atmosphere]` tables."""

import math
import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import xarray as xr

from ..station.site import MINUTES_A_DAY
from .clock import utc_offset
from .sky_light import SkyLight
from .text import TomlTable

# The shortest slot (minutes) that is proposed. Tuned: by judgement.
SLOT_MINUTES = 30
# The proposed vertical step is a multiple of the first length (m), and at most the second. Tuned: by judgement.
STEP_M, MAX_STEP_M = 60, 2000
# The top of the grid (m) in the tropics and elsewhere. Cirrus reaches 17 and 14 km, and its optical depth needs clean
# air above it. Tuned: by judgement.
TROPICAL_TOP_M, TOP_M = 21_000, 18_000
# The latitude (degrees) within which the tropical top applies. Tuned: by judgement.
TROPICS = 35
# The grid has at least this many cells, and reaches at least this height (m). Tuned: by judgement.
MIN_CELLS, MIN_TOP_M = 8, 540
# A slot lasts at least this fraction of a raw profile. Tuned: by judgement.
SLOT_SHARE = 0.95
# A fine step spans this many intervals between profiles, up to this time (minutes). With two short profiles in a step,
# an interval of just over a minute leaves no empty columns. Tuned: by judgement.
FINE_PROFILES, FINE_MINUTES = 1.9, 5
# In any case, a fine step lasts at least this fraction of that interval. Tuned: by judgement.
FINE_SHARE = 0.99
# The lowest and the highest possible altitude of a station (m). Tuned: by judgement.
STATION_ALTITUDES_M = (-500, 9000)


def _stated(setups: list[xr.Dataset], name: str, low: float, high: float) -> float | None:
    values = (float(raw.attrs[name]) for raw in setups if name in raw.attrs)
    return next((round(value, 4) for value in values if low <= value <= high), None)


def _sites(setups: list[xr.Dataset]) -> list[str]:
    texts = (str(raw.attrs.get("site", "")).strip(" _\0") for raw in setups)
    return list(dict.fromkeys("".join(filter(str.isprintable, text)) for text in texts if text))


def keeps_utc(setups: list[xr.Dataset]) -> bool:
    return all(raw.attrs.get("utc") for raw in setups)


def station_table(setups: list[xr.Dataset], lights: Iterable[SkyLight] = ()) -> TomlTable:
    site, *others = _sites(setups) or [""]
    code = next((str(raw.attrs["station_id"]) for raw in setups if raw.attrs.get("station_id")), site)
    code = re.sub(r"[^a-z0-9]", "", unicodedata.normalize("NFKD", code).lower())[:3]
    mixed = f"CHECK: other files name the site {', '.join(others)}. An archive is for one lidar at one place."
    table = TomlTable(("station",), mixed if others else "")
    table.set("name", site or "Unnamed station", "" if site else "CHECK: the files name no site")
    table.set("id", code or "lid", "a short code, for file names and catalogs")

    latitude, longitude = (_stated(setups, name, -180, 360) for name in ("latitude", "longitude"))
    remark = "CHECK: as in the files, where latitude and longitude are often swapped"
    if latitude is not None and longitude is not None and abs(latitude) > 90 >= abs(longitude):
        latitude, longitude, remark = longitude, latitude, "CHECK: the files have latitude and longitude swapped"
    if latitude is None or longitude is None or abs(latitude) > 90:
        latitude, longitude, remark = 0.0, 0.0, "CHECK: the files give no position; day and night depend on it"
    table.set("latitude", latitude, remark).set("longitude", longitude)
    altitude = _stated(setups, "altitude", *STATION_ALTITUDES_M)
    table.set("altitude_m", altitude or 0.0, "above sea level" if altitude is not None else "CHECK: not in the files")
    if keeps_utc(setups):
        table.set("utc_offset_h", 0, "this format is in UTC")
    else:
        # Recorders write zeros where nobody has set the position.
        table.set("utc_offset_h", *utc_offset(lights if latitude or longitude else (), latitude, longitude))
    return table


def _cadence_minutes(raw: xr.Dataset) -> tuple[float, float]:
    """How long a profile lasts, and how soon the next follows."""
    minute = np.timedelta64(60, "s")
    duration = float(np.median(np.diff(raw.variables["time_bounds"].values) / minute))
    steps = np.diff(np.sort(raw.variables["time"].values)) / minute
    steps = steps[(steps > 0) & (steps <= SLOT_MINUTES)]
    return duration, max(duration, float(np.median(steps)) if steps.size else 0)


def _divisor(whole: int, least: float) -> int:
    return next((part for part in range(1, whole) if whole % part == 0 and part >= least), whole)


def grid_table(setups: list[xr.Dataset], latitude: float, reach: float | None, bin_height: float) -> TomlTable:
    """`reach` is the height at which the longest record ends."""
    duration, cadence = np.max([_cadence_minutes(raw) for raw in setups], axis=0)
    slot = _divisor(MINUTES_A_DAY, max(SLOT_MINUTES, SLOT_SHARE * duration))
    fine = _divisor(slot, max(min(FINE_PROFILES * cadence, FINE_MINUTES), FINE_SHARE * cadence))
    step = STEP_M * max(math.ceil(bin_height / STEP_M - 0.01), 1)
    top = TROPICAL_TOP_M if abs(latitude) < TROPICS else TOP_M
    remark = "above the station: over the highest cirrus, with clean air to spare"
    if reach is not None and reach < top:
        top, remark = int(reach // step) * step, "above the station: where the records end"
    table = TomlTable(("grid",)).set("slot_minutes", slot, "the time that one product profile averages")
    table.set("fine_minutes", fine, f"for quicklooks; a profile comes every {cadence * 60:.0f} s")
    return table.set("step_m", min(step, MAX_STEP_M)).set("top_m", max(top, MIN_CELLS * step, MIN_TOP_M), remark)


def atmosphere_table() -> TomlTable:
    table = TomlTable(
        ("atmosphere",), "Without soundings or model profiles a standard atmosphere serves, and products say so."
    )
    return table.suggest("files", ["soundings/*.csv"], "relative to this file; the nearest in time serves")
