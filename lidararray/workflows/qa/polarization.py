"""`qa polarization`: the gain ratio of a ±45° calibration, and what it makes of clean air."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ...errors import InputError
from ...kernels.qa.polarization import (
    CALIBRATION,
    CLEAN_AIR,
    MOST_ERROR,
    PARTICLE_DEPOLARIZATION,
    Measured,
    clean_air_offset,
    gain_ratio,
    least_backscatter_ratio,
    mean_ratio,
    rotation,
)
from ...kernels.qa.profile import RangeProfile
from ...preprocess.polarization import MOLECULAR_DEPOLARIZATION, MOLECULAR_TOLERANCE
from ...preprocess.voltage import same_voltage
from ...retrieve.depolarization import STATED_MOLECULAR_TOLERANCE
from ...station.instrument import SignalKeys
from ...variables.flags import Measurement
from ...view.qa import draw_polarization
from .channels import ChannelUnderTest, each_channel
from .measurements import HOUR, Recording, TimeSpan, nothing_found
from .request import QaRequest, Window
from .result import Judgement, QaResult, km, time_line

POSITIONS = (Measurement.PLUS45, Measurement.MINUS45)
# The clean air is taken from the sky beside the calibration, within this time. Tuned: by judgement.
SKY_REACH = 3 * HOUR
# The calibrator may be turned by this angle (degrees). Tuned: by judgement.
MOST_ROTATION = 3.0
# The instrument may add this much to the depolarisation of clean air. Tuned: by judgement; a particle depolarisation
# of 0.30 is then good to 0.025 from a backscatter ratio of 2.
MOST_OFFSET = 0.01
# The gain ratio may differ by this share between the halves of its window. Tuned: by judgement.
MOST_TILT = 0.05
# The standard errors that each limit allows for noise. Tuned: by judgement.
SIGMAS = 2

Pair = tuple[ChannelUnderTest, ChannelUnderTest]


def polarization(request: QaRequest) -> list[QaResult]:
    span, measurements = request.span_of(POSITIONS), request.measurements
    recordings = measurements.load(POSITIONS, span) if span else []
    if not recordings:
        cure = 'Declare it as periods with measurement = "plus45" and "minus45", or give its --day.'
        raise nothing_found("±45° calibration", request.day, request.span, cure)
    raw = recordings[0].raw
    if lacking := [one.name.lower() for one in POSITIONS if one not in raw["measurement"].values]:
        raise InputError(f'The calibration of {span} has no "{lacking[0]}" profiles with the same detector settings.')
    skies = {one.recorder.id: one for one in each_channel(_nearest_sky(request, raw["time"].values), ())}
    results = []
    for name, keys, pair in _pairs(recordings):
        if not request.channels or {name, *(one for part in pair for one in (part.signal, part.recorder.id))} & set(
            request.channels
        ):
            sky = [skies[one.recorder.id] for one in pair if _is_alike(one, skies.get(one.recorder.id))]
            results.append(_test(keys, pair, (sky[0], sky[1]) if len(sky) == 2 else None, request))
    return results


def _nearest_sky(request: QaRequest, calibration: np.ndarray) -> list[Recording]:
    sky, first, last = (Measurement.SKY,), calibration[0], calibration[-1]
    times = request.measurements.times(sky, TimeSpan(first - SKY_REACH, last + SKY_REACH))
    if not len(times):
        return []
    distance = np.maximum(first - times, times - last)
    return request.measurements.load(sky, TimeSpan.around(times[distance < distance.min() + HOUR / 2]))


def _pairs(recordings: list[Recording]) -> Iterator[tuple[str, SignalKeys, Pair]]:
    """Each cross channel with the parallel or total one that is recorded in the same way."""
    channels = each_channel(recordings, ())
    for name, keys in recordings[0].settings.signals.items():
        for cross in (one for one in channels if one.signal == keys.cross):
            for other in (one for one in channels if one.signal == keys.other_signal):
                same = [(one.recorder.detection, one.recorder.bin_width, id(one.recording)) for one in (cross, other)]
                if same[0] == same[1]:
                    yield name, keys, (cross, other)


def _is_alike(channel: ChannelUnderTest, sky: ChannelUnderTest | None) -> bool:
    """With another voltage the gain ratio does not hold for the sky."""
    if sky is None or sky.recorder.bin_width != channel.recorder.bin_width:
        return False
    voltages = [np.median(one.recording.raw["voltage"].values[:, one.recorder.index]) for one in (channel, sky)]
    return bool(same_voltage(*np.nan_to_num(voltages))) and sky.beam.zenith_angle == channel.beam.zenith_angle


def _profiles(pair: Pair, kind: Measurement, cells: int) -> list[RangeProfile]:
    means = (one.means(np.where(one.recording.raw["measurement"].values == kind, 0, -1)) for one in pair)
    return [RangeProfile(ranges[:cells], *(part[0, :cells] for part in parts)) for ranges, *parts in means]


def _test(keys: SignalKeys, pair: Pair, sky_pair: Pair | None, request: QaRequest) -> QaResult:
    window, clean_air = request.window or CALIBRATION, request.clean_air or CLEAN_AIR
    cells = min(one.beam.grid.cells for one in (*pair, *(sky_pair or ())))
    plus, minus = (_profiles(pair, position, cells) for position in POSITIONS)
    sky = _profiles(sky_pair, Measurement.SKY, cells) if sky_pair else None
    analysers, molecular = (keys.cross_gh, keys.other_gh), keys.molecular_depolarization
    tolerance = MOLECULAR_TOLERANCE if molecular is None else STATED_MOLECULAR_TOLERANCE
    molecular = MOLECULAR_DEPOLARIZATION if molecular is None else molecular

    def ratios(within: Window) -> tuple[Measured, Measured]:
        return mean_ratio(plus[0], plus[1], within), mean_ratio(minus[0], minus[1], within)

    gain, turn = (
        gain_ratio(*ratios(window), keys.calibration_k),
        rotation(*ratios(window), parallel=bool(keys.parallel)),
    )
    lower, upper = (
        gain_ratio(*ratios(half), 1) for half in ((window[0], sum(window) / 2), (sum(window) / 2, window[1]))
    )
    tilt = Measured(upper.value / lower.value - 1, float(np.hypot(upper.error, lower.error) / lower.value))
    offset = Measured(np.nan, np.nan)
    if sky_pair and sky and not (sky_pair[0].recording.raw["cloud_height"] < clean_air[1] * pair[0].beam.cosine).any():
        offset = clean_air_offset(mean_ratio(sky[0], sky[1], clean_air), gain, *analysers, molecular)
    least = least_backscatter_ratio(offset.value, molecular) if np.isfinite(offset.value) else np.nan
    verdict, evidence = _judge(gain, turn, tilt, offset, tolerance, (window, clean_air))
    if np.isfinite(least) and verdict != "not judged":
        evidence += (
            f" A particle depolarisation of {PARTICLE_DEPOLARIZATION:.2f} is good to {MOST_ERROR} from a backscatter "
            f"ratio of {least:.2f}."
        )
    values = {"least_backscatter_ratio": least}
    for name, one in {"gain_ratio": gain, "rotation_deg": turn, "clean_air_offset": offset}.items():
        values |= {name: one.value, f"{name}_error": one.error}

    header = time_line(pair[0].recording.raw, "calibration measurement")
    unknown = {"date of Rayleigh measurement, time, duration of measurement": "NaN, NaN, NaN"}
    header |= time_line(sky_pair[0].recording.raw, "Rayleigh measurement") if sky_pair else unknown
    (g_r, h_r), (g_t, h_t) = analysers
    header["GR, GT, HR, HT, K"] = " ".join(f"{value:.6g}" for value in (g_r, g_t, h_r, h_t, keys.calibration_k))
    columns = {"range": plus[0].ranges}
    for name, profiles in {"plus45": plus, "minus45": minus, "Rayleigh": sky}.items():
        if profiles:
            columns |= {f"IT{name}": profiles[1].value, f"IR{name}": profiles[0].value}
    draw = partial(
        draw_polarization,
        pairs=(plus, minus, sky),
        gain=gain.value,
        analysers=analysers,
        molecular=molecular,
        windows=(window, clean_air),
    )
    return QaResult(pair, verdict, evidence, values, header, columns, draw)


def _judge(
    gain: Measured, turn: Measured, tilt: Measured, offset: Measured, tolerance: float, windows: tuple[Window, Window]
) -> tuple[Judgement, str]:
    """`tolerance` is that of the molecular depolarisation."""
    if not SIGMAS * tilt.error < MOST_TILT:
        return "not judged", f"A signal is saturated or too weak from {km(*windows[0])}. Give another --window."
    facts = f"The gain ratio is {gain.value:.4g} ± {gain.error:.1g}, and the calibrator is off by {turn.value:+.1f}°."
    if np.isfinite(offset.value):
        facts += f" The depolarisation of clean air is off by {offset.value:+.4f} ± {offset.error:.4f}."
    if abs(turn.value) > MOST_ROTATION + SIGMAS * turn.error:
        return "fail", f"{facts} Turn the calibrator or the polariser to within {MOST_ROTATION:g}°."
    if abs(tilt.value) > MOST_TILT + SIGMAS * tilt.error:
        return "fail", f"{facts} The ratio changes by {tilt.value:+.0%} in its window: check dead times and baselines."
    if abs(offset.value) > MOST_OFFSET + tolerance + SIGMAS * offset.error:
        return "fail", f"{facts} Unless there are particles from {km(*windows[1])}, G and H are wrong."
    if not SIGMAS * offset.error < MOST_OFFSET:
        return "not judged", (
            f"{facts} No cloudless sky with these detector settings and enough signal from {km(*windows[1])} was "
            "measured within 3 hours."
        )
    return "pass", facts
