"""`qa telecover`: from which range do all sectors of the telescope see the same?"""

from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from ...errors import InputError
from ...kernels.compiled import Integers
from ...kernels.qa.profile import RangeProfile
from ...kernels.qa.telecover import MOST_RMS, NOISE_FACTOR, NORMALIZATION, SMOOTHING, TelecoverTest, telecover_test
from ...preprocess.stretches import durations
from ...variables.flags import QUADRANTS, RINGS, SECTORS, Measurement
from ...view.qa import draw_telecover
from .channels import ChannelUnderTest, each_channel
from .measurements import nothing_found
from .request import QaRequest, Window
from .result import Judgement, QaResult, km, time_line

COVERED = (Measurement.TELECOVER, *SECTORS)
# The range (m) from which the sectors must agree, if the signal states no full overlap. Tuned: by judgement.
USUAL_FULL_OVERLAP = 1000.0
# A new sector begins after a pause of this many seconds more than the usual one. Tuned: by judgement.
PAUSE_SECONDS = 5.0
# The air has changed too much if the repeated sector differs by this multiple of the root-mean-square deviation.
# Derived: four samples of an even change scatter by 0.28 of it, so it then explains half of the deviation.
AIR_FACTOR = 1.8
CURE = (
    'Declare its sectors as periods with measurement = "north" and so on, or keep its files in folders such as '
    "telecover/north. Or give --start, --end and --per-sector."
)


class Sectors(NamedTuple):
    """`groups` gives each profile's index into `names`, or −1. `repeated` is the sector that the last name repeats."""

    part: str
    names: list[str]
    groups: Integers
    repeated: int | None


def telecover(request: QaRequest) -> list[QaResult]:
    span, measurements = request.span_of(COVERED), request.measurements
    recordings = []
    if span and request.span and request.per_sector:
        recordings = measurements.load((Measurement.SKY, *COVERED), span, examined=False)
    elif span:
        recordings = measurements.load(COVERED, span, examined=False) or measurements.load(COVERED, span)
    if not recordings:
        raise nothing_found("telecover measurement", request.day, request.span, CURE)
    results = []
    for channel in each_channel(recordings, request.channels):
        kinds, assumed = _kinds(channel.recording.raw, request.per_sector)
        parts = [_sectors(kinds, *part) for part in (("quadrants", QUADRANTS), ("rings", RINGS))]
        results += [_test(channel, one, request.window or _window(channel), assumed=assumed) for one in parts if one]
    return results


def _window(channel: ChannelUnderTest) -> Window:
    """The usual one, unless the overlap is not yet complete there."""
    shift = max((channel.keys.full_overlap_m or 0) - NORMALIZATION[0], 0)
    return NORMALIZATION[0] + shift, NORMALIZATION[1] + shift


def _kinds(raw: xr.Dataset, per_sector: int | None) -> tuple[Integers, bool]:
    """Each profile's sector, and whether the usual order had to be assumed."""
    kinds = raw["measurement"].values
    if np.isin(kinds, SECTORS).any():
        return kinds, False
    if per_sector:
        turn = np.arange(len(kinds)) // per_sector
    else:
        start, stop = raw["time_bounds"].values.T
        pauses = (start[1:] - stop[:-1]) / np.timedelta64(1, "s")
        usual = min(pauses.min(initial=np.inf), float(np.median(durations(raw))))
        turn = np.r_[0, np.cumsum(pauses > usual + PAUSE_SECONDS)]
    uneven = per_sector and len(kinds) % per_sector
    if uneven or turn[-1] < len(QUADRANTS) - 1 or (turn[-1] + 1) % len(QUADRANTS) > 1:
        cause = f"in sectors of {per_sector}" if per_sector else "by their pauses"
        raise InputError(
            f"The {len(kinds)} telecover profiles name no sector, and {cause} they make no whole rounds of north, "
            f"east, south and west. {CURE}"
        )
    return np.array(QUADRANTS)[turn % len(QUADRANTS)], True


def _sectors(kinds: Integers, part: str, sectors: tuple[Measurement, ...]) -> Sectors | None:
    """All rounds of a sector are averaged, but a last visit to the first sector is kept apart."""
    own = np.flatnonzero(np.isin(kinds, sectors))
    if not len(own):
        return None
    if lacking := [sector.name.lower() for sector in sectors if sector not in kinds]:
        raise InputError(f"The telecover measurement has no {' and no '.join(lacking)} sector. {CURE}")
    groups = np.where(np.isin(kinds, sectors), kinds.astype(np.int64) - sectors[0], -1)
    names = [f"{sector.name[0]}1" for sector in sectors]
    if groups[own[0]] != groups[own[-1]]:
        return Sectors(part, names, groups, None)
    repeated = int(groups[own[0]])
    groups[own[own > own[groups[own] != repeated][-1]]] = len(sectors)
    return Sectors(part, [*names, f"{names[repeated][0]}2"], groups, repeated)


def _test(channel: ChannelUnderTest, sectors: Sectors, window: Window, *, assumed: bool) -> QaResult:
    means = channel.means(sectors.groups)
    found = telecover_test(means, sectors.repeated, window)
    verdict, evidence = _judge(channel, means, found, sectors.names, window)
    if assumed:
        evidence += " The order north, east, south, west is assumed."
    return QaResult(
        (channel,),
        verdict,
        evidence,
        {"lowest_range_m": found.lowest_range, "diverges_m": found.diverges},
        time_line(channel.recording.raw.isel(time=sectors.groups >= 0)),
        {"range": means.ranges} | dict(zip(sectors.names, means.value, strict=True)),
        partial(draw_telecover, means=means, found=found, names=sectors.names, window=window),
        sectors.part,
    )


def _judge(
    channel: ChannelUnderTest, means: RangeProfile, found: TelecoverTest, names: list[str], window: Window
) -> tuple[Judgement, str]:
    stated = None if channel.keys.overlap_file else channel.keys.full_overlap_m
    needed = stated or USUAL_FULL_OVERLAP
    if not (means.mean(window)[0] > 0).all():
        return "not judged", f"A sector has no signal from {km(*window)}, or is saturated there. Give another --window."
    judged = means.within((min(needed, window[0] - SMOOTHING), window[0]))
    if not np.median(found.noise[judged]) * NOISE_FACTOR < MOST_RMS:
        return "not judged", "A sector is saturated, or noise hides a deviation of 5 %. Measure each sector longer."
    agree = f"The sectors agree within {MOST_RMS:.0%} from {found.lowest_range:.0f} m"
    if np.isnan(found.rms[judged]).any():
        return "not judged", f"{agree}. Below that, a sector is saturated."
    is_late = found.lowest_range > needed + SMOOTHING / 2
    if not is_late and np.isinf(found.diverges):
        return "pass", f"{agree}."
    wrong = means.within((needed, found.lowest_range + means.step)) if is_late else means.ranges == found.diverges
    if found.air_change is not None and np.abs(found.air_change[wrong]).mean() > AIR_FACTOR * found.rms[wrong].mean():
        return "not judged", f"{agree}, but {names[-1]} shows that the air changed as much. Repeat it in steadier air."
    deviations = found.deviations[:, wrong].mean(1)
    worst = f"{names[np.abs(deviations).argmax()]} is off by {deviations[np.abs(deviations).argmax()]:+.0%}"
    if not is_late:
        return "fail", f"{agree}, but part again at {km(found.diverges)}, where {worst}. Align the beam."
    trusted = f"full_overlap_m is {stated:g}" if stated else f"they should from {needed:g} m"
    return "fail", f"{agree}, but {trusted}; between, {worst}. Align the lidar, or raise full_overlap_m."
