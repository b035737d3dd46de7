"""`qa dark`: is what a channel records without light small, and steady enough to subtract?"""

from functools import partial

import numpy as np

from ...kernels.compiled import Floats
from ...kernels.qa.dark import (
    MODEL_TOP,
    MOST_SHARE,
    PEAK_RANGE,
    SMOOTHING,
    WINDOW,
    DarkShape,
    dark_shape,
    dark_statistics,
    model_signal,
    spike,
)
from ...kernels.qa.profile import first_range
from ...preprocess.recorder import CLIPPED
from ...variables.flags import Measurement
from ...view.qa import draw_dark
from .channels import ChannelUnderTest, each_channel
from .measurements import nothing_found
from .request import QaRequest, Window
from .result import Judgement, QaResult, km, time_line

DARK = (Measurement.DARK,)
# A counter's dark rate (MHz) above this is a light leak or electrical noise, and so is a pattern above that.
# Tuned: by judgement; tubes count under 0.001 MHz.
MOST_DARK_MHZ, MOST_PATTERN_MHZ = 0.1, 0.01
# The significance at which a slope or a departure from normal noise is mentioned. Published: ATLAS.
SIGNIFICANT = 0.05
# The fewest profiles that show a change.
FEWEST_PROFILES = 3


def dark(request: QaRequest) -> list[QaResult]:
    span = request.span_of(DARK)
    recordings = request.measurements.load(DARK, span, examined=False) if span else []
    if not recordings:
        cure = "Ingest files that were taken with the telescope covered; `ingest --dark` declares them."
        raise nothing_found("dark measurement", request.day, request.span, cure)
    channels = each_channel(recordings, request.channels)
    return [_test(one, request.window) for one in channels if one.recorder.has_background]


def _test(channel: ChannelUnderTest, asked: Window | None) -> QaResult:
    recorder, raw = channel.recorder, channel.recording.raw
    ranges = recorder.ranges(np.arange(recorder.bins))
    # A short record has its last two thirds, as 5 to 15 km are of 15 km.
    window = asked or (min(WINDOW[0], ranges[-1] / 3), min(WINDOW[1], ranges[-1]))
    inside, fired = (ranges >= window[0]) & (ranges < window[1]), recorder.shots(raw) > 0
    unit, header = "MHz" if recorder.counting else "mV", time_line(raw)
    if not fired.any() or inside.sum() * recorder.bin_width < 2 * SMOOTHING or ranges[-1] < PEAK_RANGE + SMOOTHING:
        evidence = f"It has no shots, or under {km(2 * SMOOTHING)} of record from {km(*window)}."
        return QaResult((channel,), "not judged", evidence, {}, header, {"range": ranges[:0]}, lambda figure: None)
    raw = raw.isel(time=fired)
    scale, shots = recorder.scale_and_limit(raw)[0], recorder.shots(raw)
    levels = np.nan_to_num(raw["raw_signal"].values[:, recorder.index, : recorder.bins] * scale[:, None])
    seconds = (raw["time"].values - raw["time"].values[0]) / np.timedelta64(1, "s")
    numbers, shape = (
        dark_statistics(ranges[inside], levels[:, inside], shots, seconds),
        dark_shape(ranges, levels, window),
    )
    values = {name: float(value) for name, value in numbers._asdict().items()}
    if recorder.counting:
        allowed = np.full(shape.ranges.shape, MOST_PATTERN_MHZ)
        verdict, evidence = _judge_counter(numbers.offset, shape, allowed)
    else:
        full_scale = 1e3 * float(raw["input_range"].values[0, recorder.index])
        allowed = MOST_SHARE * model_signal(shape.ranges, channel.wavelength, full_scale)
        values |= {
            "highest_range_m": shape.changes_from(allowed),
            "highest_range_with_noise_m": shape.noisy_from(allowed),
        }
        verdict, evidence = _judge_analog(shape, allowed, recorder.keys.dark_tolerance)
        if not full_scale > 0:
            verdict, evidence = "not judged", "The files do not state its input range."
        elif numbers.offset > CLIPPED * full_scale or not numbers.shot_noise:
            verdict, evidence = "fail", "Its baseline is constant, or at the end of the input range."
    remarks = {
        "a slope in range": numbers.range_p,
        "a drift": numbers.time_p,
        "noise that is not normal": numbers.normal_p,
    }
    noted = [remark for remark, p in remarks.items() if p <= SIGNIFICANT]
    evidence += f" Offset {numbers.offset:.3g} {unit}, noise {numbers.shot_noise:.2g} {unit} a shot"
    evidence += f"; at p ≤ {SIGNIFICANT} it has {', '.join(noted)}." if noted else "."
    columns = {"range": ranges, "DarkMean": np.average(levels, 0, shots), "DarkStd": levels.std(0)}
    if not recorder.counting and np.isfinite(spiked := spike(ranges, columns["DarkMean"])):
        evidence += f" There is a spike at {km(spiked)}."
    draw = partial(draw_dark, ranges=ranges, mean=columns["DarkMean"], shape=shape, allowed=allowed, unit=unit)
    return QaResult((channel,), verdict, evidence, values, header | {"unit": unit}, columns, draw)


def _judge_counter(rate: float, shape: DarkShape, allowed: Floats) -> tuple[Judgement, str]:
    if rate > MOST_DARK_MHZ:
        return "fail", f"It counts over {MOST_DARK_MHZ} MHz in the dark. Look for a light leak, or a low threshold."
    if np.isfinite(first := min(shape.bent_from(allowed), shape.changes_from(allowed))):
        return "fail", f"It picks up a pattern at {km(first)}, which is not subtracted. Check cables and shielding."
    return "pass", "Its dark rate is low and even."


def _judge_analog(shape: DarkShape, allowed: Floats, tolerance: float) -> tuple[Judgement, str]:
    """`tolerance` is the share of the pattern that may have changed by the time it is subtracted."""
    if len(shape.remainders) < FEWEST_PROFILES:
        return "not judged", f"It takes {FEWEST_PROFILES} dark profiles to tell whether they are steady."
    changes, share = shape.changes_from(allowed), f"{MOST_SHARE:.0%} of a model signal"
    if changes < MODEL_TOP:
        return "fail", (
            f"From {km(changes)} its pattern changes between profiles by over {share}, so it cannot be subtracted. "
            "Check cables, grounding and the laser's supply."
        )
    if tolerance and (bent := shape.bent_from(allowed / tolerance)) < MODEL_TOP:
        return "fail", (
            f"From {km(bent)} its pattern is so large that a change of {tolerance:.0%} exceeds {share}. "
            "Check cables and grounding, or measure darks often and lower dark_tolerance."
        )
    steady = f"up to {km(changes)}" if np.isfinite(changes) else "within its noise"
    noisy = first_range(shape.ranges, allowed < shape.noise)
    hidden = f" From {km(noisy)} the noise of a profile is over {share}." if noisy < changes else ""
    return "pass", f"It is steady {steady}.{hidden}"
