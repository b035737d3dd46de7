"""`qa rayleigh`: does each channel follow the air where the air is clean?"""

from functools import partial

import numpy as np

from ...atmosphere.sun import solar_elevation
from ...kernels.qa.profile import RangeProfile
from ...kernels.qa.rayleigh import DEPARTURE, RayleighTest, rayleigh_test
from ...preprocess.overlap import first_peak
from ...variables.air import AtmosphereSource
from ...variables.flags import Measurement
from ...view.qa import draw_rayleigh
from .channels import LINE_TOLERANCE_NM, ChannelUnderTest, each_channel
from .measurements import HOUR, TimeSpan, nothing_found
from .request import QaRequest
from .result import Judgement, QaResult, km, stamp, time_line

SKY = (Measurement.SKY,)
# A signal that leaves the air's below this height (m) fails: reference windows lie up to there. Tuned: by judgement.
NEEDED_HEIGHT = 10_000.0
# Below this range (m), aerosol may well fill all windows. Tuned: by judgement.
CLEAN_RANGE = 5000.0
# A cloud counts if it is in this share of the profiles. Tuned: by judgement.
CLOUDY_SHARE = 0.1
# Of the hours that have this share of the fullest one's clear profiles, the darkest is taken. Tuned: by judgement.
FULL_SHARE = 0.8
# Without a day, a clear profile is sought in so many of the latest days. Tuned: by judgement.
SEARCHED_DAYS = 7


def rayleigh(request: QaRequest) -> list[QaResult]:
    span = request.span or _darkest_hour(request)
    recordings = request.measurements.load(SKY, span) if span else []
    if not recordings:
        cure = "Profiles with low cloud, fog or no signal are left out. Give another --day."
        raise nothing_found("clear profile of the sky", request.day, request.span, cure)
    return [_test(one, request) for one in each_channel(recordings, request.channels) if one.laser]


def _darkest_hour(request: QaRequest) -> TimeSpan | None:
    plan = request.measurements.plan
    for day in sorted(plan.days, reverse=True)[:SEARCHED_DAYS] if request.day is None else [request.day]:
        if len(times := request.measurements.times(SKY, TimeSpan.of_day(day))):
            counts = np.searchsorted(times, times + HOUR) - np.arange(len(times))
            starts = times[counts >= FULL_SHARE * counts.max()]
            start = starts[solar_elevation(plan.station.at(times[0]).station, starts + HOUR / 2).argmin()]
            return TimeSpan(start, start + HOUR)
    return None


def _test(channel: ChannelUnderTest, request: QaRequest) -> QaResult:
    raw, cosine = channel.recording.raw, channel.beam.cosine
    ranges, *parts = channel.means(np.zeros(raw.sizes["time"], np.int64))
    signal, air = RangeProfile(ranges, *(part[0] for part in parts)), channel.attenuated_air()
    overlap = channel.keys.full_overlap_m
    if overlap is None or channel.keys.overlap_file:
        overlap = first_peak(signal.value, ranges)
    cloud = float(np.quantile(raw["cloud_height"].values, CLOUDY_SHARE, method="lower")) / cosine
    # A window above a cloud would say little of the ranges below it.
    found = rayleigh_test(signal, air, overlap, request.window or (0, cloud))
    is_raman = abs(channel.wavelength - (channel.laser or 0)) > LINE_TOLERANCE_NM
    verdict, evidence = _judge(found, cloud, NEEDED_HEIGHT / cosine, is_raman=is_raman)
    source, sounding = _sounding(channel)
    if verdict == "fail" and channel.recorder.detection == "analog" and not channel.is_dark_subtracted:
        evidence += " No dark profile was subtracted."
    if source == AtmosphereSource.STANDARD_ATMOSPHERE:
        evidence += " The air is a standard atmosphere."
    values = {"window_bottom_m": found.window[0], "window_top_m": found.window[1]} if found.passed else {}
    header = time_line(raw) | {
        "location, WMO radiosonde station ID, date of radiosonde": sounding,
        "lower and upper Rayleigh height limits": ", ".join(f"{limit / 1e3:.3f}" for limit in found.window),
    }
    return QaResult(
        (channel,),
        verdict,
        evidence,
        values | {"scale": found.scale, "scale_error": found.scale_error, "falls_short_m": found.falls_short},
        header,
        {"range": ranges, "attnRayleighBSC": air, "RangeCorrectedSignal": signal.value},
        partial(draw_rayleigh, signal=signal, air=air, found=found),
    )


def _judge(found: RayleighTest, cloud: float, needed: float, *, is_raman: bool) -> tuple[Judgement, str]:
    """`cloud` is the range of the lowest cloud, and `needed` that up to which the signal must follow the air."""
    if not found.passed and found.negative < needed:
        return "fail", f"It is negative at {km(found.negative)}. The baseline undershoots, or the background is wrong."
    if not found.passed and cloud < CLEAN_RANGE:
        return "not judged", f"No window has the air's shape below the cloud at {km(cloud)}."
    if not found.passed and found.reach < CLEAN_RANGE:
        return "not judged", "The signal ends in noise before the air is clean. Average longer, or measure at night."
    if found.too_low:
        return "fail", (
            "Wherever it has the air's shape, the signal further down is less than clean air would give. The overlap "
            "is still rising there, the counter is saturated, or the baseline is too high."
        )
    if not found.passed:
        return "fail", "No window has the air's shape. Unless aerosol fills them all, check baseline and alignment."
    follows = f"It follows the air from {km(*found.window)}"
    if found.falls_short < min(cloud, needed):
        if found.window[0] < CLEAN_RANGE and np.isinf(found.negative):
            return "not judged", f"{follows}, but falls short from {km(found.falls_short)}, as it may in aerosol."
        return "fail", (
            f"{follows}, but falls over {DEPARTURE:.0%} short of it from {km(found.falls_short)}. The baseline "
            "undershoots, or the beam leaves the field of view."
        )
    if is_raman and found.exceeds < min(cloud, needed):
        return "fail", (
            f"{follows}, but exceeds it from {km(found.exceeds)}, which particles cannot cause in a Raman signal. "
            "Check the baseline and afterpulses."
        )
    if (leaves := min(found.falls_short, found.exceeds)) < cloud:
        return "pass", f"{follows}, and {'exceeds it' if leaves == found.exceeds else 'falls short'} from {km(leaves)}."
    return "pass", f"{follows}."


def _sounding(channel: ChannelUnderTest) -> tuple[AtmosphereSource, str]:
    """The file's name stands for the place. Soundings do not keep their WMO number here."""
    air, times = channel.atmosphere, channel.recording.raw["time"].values
    source = AtmosphereSource(air["atmosphere_source"].item())
    middle, used = times[len(times) // 2], air.attrs["inputs"]
    offered = channel.recording.sources.offered(middle.astype("M8[D]"))
    launches = [(np.datetime64(time, "s"), name) for time, name in offered if time is not None and name in used]
    name, when = next(iter(used), source.name.lower().replace("_", " ")), "NaN, NaN"
    if launches:
        launch, name = min(launches, key=lambda one: abs(one[0] - middle))
        when = f"{stamp(launch)}UT"
    return source, f"{name.replace(',', ' ')}, NaN, {when}"
