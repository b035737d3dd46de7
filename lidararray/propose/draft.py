"""Examines a sample of raw profiles step by step, and joins the tables into one text."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import xarray as xr

from ..errors import InputError
from ..preprocess.recorder import channel_ids, channel_number
from ..products.pairing import Light, lights, named, polarization_pairs
from ..station.settings import Settings
from . import signals
from .channels import Findings
from .overlap import light_table, propose_fit
from .polarization import calibration_note, is_calibration, pair_table
from .products import product_tables
from .returns import sample_return
from .sample import sky_profiles
from .signals import Candidate
from .site import atmosphere_table, grid_table, station_table
from .sky_light import SkyLight
from .survey import survey
from .text import TomlTable, comment

HEADER = (
    "Proposed by `lidararray init` from a sample of the raw files. Read every line marked CHECK, and replace each "
    '"estimate" and "assumed" value that you know better; `lidararray process` then redoes what the change touches.'
)
CHANNELS_NOTE = "Channels go by the recorder's own id. Bin i, from 0, is centred at (i + 0.5 - zero_bin) bin widths."
SIGNALS_NOTE = (
    'No signal is used below its full_overlap_m. With overlap = "fitted", or a measured function in overlap_file, it '
    "is corrected, and that range can be left out."
)
NO_PRODUCTS = (
    "CHECK: no product is proposed, since no signal has a known laser wavelength. Complete a signal above, then add:"
)
# The grid on which the signals are surveyed. Tuned: by judgement.
SURVEY_GRID = {"step_m": 30, "top_m": 9000}
# From this value (degrees) on, a stated zenith angle is taken to be an elevation. Tuned: by judgement.
MAX_ZENITH = 85
# The largest zenith angle (degrees) that is then proposed. Tuned: by judgement.
MAX_PROPOSED_ZENITH = 80


def _has_width(raw: xr.Dataset, light: Light) -> bool:
    return all(channel_number(raw, "bin_width", channel_ids(raw).index(each)) for each in light.channels)


def _zenith_angle(raw: xr.Dataset) -> float:
    return abs(float(np.nan_to_num(raw.variables["zenith_angle"].values[0]))) if raw.sizes["time"] else 0.0


def _heights(one: Candidate, channels: dict[str, TomlTable]) -> tuple[float, float]:
    """The vertical depth of a bin, and the height at which the record ends, in m."""
    table = channels.get(one.light.channels[-1])
    zero_bin = (table.values.get("zero_bin") if table else None) or one.stated("zero_bin") or 0
    angle = _zenith_angle(one.raw)
    height = (one.stated("bin_width") or 0) * math.cos(math.radians(angle if angle < MAX_ZENITH else 0))
    return height, ((one.stated("bins") or 0) - zero_bin) * height


def _surveyed(one: Candidate, station: TomlTable, channels: dict[str, TomlTable]) -> Candidate:
    if one.detection == "volume_depolarization":
        return one
    settings = {
        "station": station.values,
        "grid": SURVEY_GRID,
        "channels": {name: table.values for name, table in channels.items()},
        "signals": {"light": {"channels": one.light.channels, "full_overlap_m": 0}},
    }
    one = replace(one, returned=sample_return(one.raw, Settings.model_validate(settings), "light"))
    return replace(
        one, survey=survey(one.raw, Settings.model_validate(settings), "light", nitrogen=one.is_nitrogen_line)
    )


def propose(raw: list[xr.Dataset], sky_lights: Iterable[SkyLight] = ()) -> str:
    """The text of a station file. `raw` holds profiles in memory, one Dataset for each set-up.

    `sky_lights` are the channels' backgrounds around some twilights, which tell the clock's offset.
    """
    setups = sorted((each for each in raw if each.sizes["time"]), key=lambda each: -each.sizes["time"])
    if not setups:
        raise InputError("There is no profile to propose a station file from. Give raw files or their folder.")
    station = station_table(setups, sky_lights)
    calibrations = calibration_note(setups)
    setups = [each for each in setups if not is_calibration(each)] or setups
    skies = sorted(map(sky_profiles, setups), key=lambda each: -each.sizes["time"])
    if (angle := _zenith_angle(skies[0])) >= MAX_ZENITH:
        station.set(
            "zenith_angle_deg",
            min(abs(90 - angle), MAX_PROPOSED_ZENITH),
            f"CHECK: the files say {angle:g}°, taken as elevation",
        )

    findings, examined = Findings(), {}
    for sky in skies:
        for light in lights(sky):
            if light not in examined and _has_width(sky, light):
                examined[light] = [Candidate(each, sky) for each in findings.examine(sky, light)]
    channels = {table.path[1]: table for table in findings.tables()}
    candidates = signals.with_telescopes(
        [_surveyed(one, station, channels) for parts in examined.values() for one in parts]
    )
    # The first signal of a wavelength gets the plain name, and that should be a live one.
    by_light = {one.light: one for one in sorted(candidates, key=lambda one: one.is_dead)}
    names = named(list(by_light))
    chosen = {name: by_light[light] for name, light in names.items()}
    together = [
        [one.light for one in candidates if any(one.light.is_part_of(light) for light in lights(each))]
        for each in setups
    ]
    pairs = polarization_pairs(names, together, lambda one, other: chosen[one].shares_telescope(chosen[other]))

    signal_tables = [signals.with_dead_note(light_table(name, one, candidates), one) for name, one in chosen.items()]
    signal_tables += [pair_table(name, parts, chosen) for name, parts in pairs.items()]
    for near in chosen:
        if near.endswith("_near") and (far := near.removesuffix("_near")) in (*chosen, *pairs):
            signal_tables.append(signals.merged_table(near, far))
    used = {channel for light in by_light for channel in light.channels}
    signal_tables += {
        key: table for each in setups for key, table in signals.unusable_tables(each, used).items()
    }.values()

    products = product_tables(chosen, pairs, together)
    propose_fit(signal_tables, products, chosen)
    if not products:
        example = TomlTable(("products", "klett"), NO_PRODUCTS, active=False)
        products = [example.set("method", "klett").set("elastic", "unknown_1").set("lidar_ratio_sr", 50)]
    heights = [_heights(one, channels) for one in candidates]
    bin_height, reach = np.max(heights, axis=0) if heights else (0.0, None)
    grid = grid_table(setups, station.values["latitude"], reach, bin_height)

    blocks = [comment(HEADER), station, grid, atmosphere_table()]
    if calibrations:
        blocks.append(comment(calibrations))
    if channels:
        blocks.append("\n".join([comment(CHANNELS_NOTE), *map(str, channels.values())]))
    return "\n\n".join(map(str, [*blocks, comment(SIGNALS_NOTE), *signal_tables, *products])) + "\n"
