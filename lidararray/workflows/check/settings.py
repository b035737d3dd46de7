"""Findings on stated settings that the archive can measure itself: zero bins, lags and dead times."""

from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from ...errors import LidarArrayError
from ...kernels.compiled import Floats
from ...kernels.signal.noise import finite_mean, scatter
from ...pipeline.stretches import DayProfiles
from ...preprocess.recorder import Recorder, channel_ids
from ...products.pairing import Light
from ...propose.channels import Findings
from ...propose.sample import sky_profiles
from ...station.settings import Settings
from ...variables.verdicts import Verdict
from .finding import Diagnosis, Finding, span_of
from .records import Records

# The latest day's sample is so many runs of so many profiles. Tuned: by judgement, as for `init`.
RUNS, PROFILES_A_RUN = 6, 16
# A lag is wrong from this many bins and metres. Tuned: by judgement, three times the default tolerance.
LAG_BINS, LAG_M = 1.5, 10.0
# Light is too early from this range (m) and so many bins before the zero bin, if it has this share of the peak and so
# many standard errors. Tuned: by judgement; the laser's own flash lights two bins at SIRTA.
EARLY_M, EARLY_BINS, EARLY_SHARE, EARLY_SIGMAS = 15.0, 2.0, 0.02, 8.0
# Under this count rate (MHz), an analog channel may show no return although it is sound.
# Derived: the least return that counts is 0.01 % of the input range, which is 4 MHz at 500 mV and 0.012 mV/MHz.
FAINT_MHZ = 5.0
# A dead time is wrong from this share and this many of the estimate's errors. Tuned: by judgement.
DEAD_TIME_SHARE, DEAD_TIME_SIGMAS = 0.2, 3.0


class MeasuredChannels:
    """Lags and dead times as `init` would estimate them on the latest day, against those that are used.

    `wrong` has the signals with such a finding, and `right` those whose lag and dead time were measured and agree.
    `faint` has the analog channels whose counting partner shows too little light for them to see.
    """

    def __init__(self, records: Records) -> None:
        self.findings: list[Finding] = []
        self.wrong: set[str] = set()
        self.right: set[str] = set()
        self.faint: set[str] = set()
        plan, day = records.plan, max(records.plan.days)
        with suppress(LidarArrayError):
            profiles = DayProfiles(plan.job(day, (), plan.days[day]))
            stretches = list(profiles.stretches(range(len(profiles.spans))))
            if stretches:
                longest = max(stretches, key=lambda stretch: stretch.raw.sizes["time"])
                self._measure(sky_profiles(longest.raw), longest.settings, records)

    def _measure(self, raw: xr.Dataset, settings: Settings, records: Records) -> None:
        if not raw.sizes["time"] or not np.isin(raw["detection"].values, ("analog", "counting")).any():
            return
        rows = np.concatenate([run[:PROFILES_A_RUN] for run in np.array_split(np.arange(raw.sizes["time"]), RUNS)])
        sample, estimates = raw.isel(time=rows).load(), Findings()
        first, last = (str(time) for time in sample["time"].values[[0, -1]].astype("M8[s]"))
        for name, products in _products_by_signal(settings).items():
            channels = settings.signals[name].channels
            if not set(channels) <= set(channel_ids(raw)):
                continue
            recorders = [Recorder.of(sample, channel, settings.channel(channel)) for channel in channels]
            recorders.sort(key=lambda recorder: recorder.counting)
            estimates.examine(sample, Light(tuple(recorder.id for recorder in recorders), 0, ""))
            analog, counting = recorders[0], recorders[-1]
            if analog is not counting and 0 < _peak(estimates, counting) < FAINT_MHZ:
                self.faint.add(analog.id)
            diagnoses = [
                (analog.id, _lag(analog, counting, estimates)),
                (counting.id, _dead_time(counting, estimates)),
                (counting.id, _zero_bin(counting, estimates)),
            ]
            for channel, diagnosis in diagnoses:
                if diagnosis:
                    self.wrong.add(name)
                    facts = _harm(records, products) | span_of([{"first": first, "last": last}])
                    self.findings.append(Finding(subject=f"Channel {channel}", **facts, **diagnosis._asdict()))
            if name not in self.wrong and analog.id in estimates.lags and counting.id in estimates.dead_times:
                self.right.add(name)


def _mean_return(estimates: Findings, recorder: Recorder) -> Floats:
    """Empty if the channel has no profiles."""
    trace = estimates.traces.get(recorder.id)
    if trace is None or not trace.shots.size:
        return np.zeros(0)
    return finite_mean(trace.level - trace.background[:, None], 0)


def _peak(estimates: Findings, recorder: Recorder) -> float:
    """The highest mean return, or 0 if that is noise."""
    level = np.nan_to_num(_mean_return(estimates, recorder))
    if not level.size or level.max() <= EARLY_SIGMAS * _noise(level):
        return 0.0
    return float(level.max())


def _noise(level: Floats) -> float:
    return float(np.sqrt(scatter(level[-level.size // 4 :])))


def _lag(analog: Recorder, counting: Recorder, estimates: Findings) -> Diagnosis | None:
    if analog.id not in estimates.lags or not counting.counting:
        return None
    lag, stated = estimates.lags[analog.id][0], analog.zero_bin - counting.zero_bin
    if abs(lag - stated) <= max(LAG_BINS, LAG_M / analog.bin_width):
        return None
    return Diagnosis(
        "analog_lag",
        f"It lags {counting.id} by {lag:g} bins, but their zero bins differ by {stated:g}.",
        f"Set zero_bin = {counting.zero_bin + lag:g} under [channels.{analog.id}].",
    )


def _zero_bin(recorder: Recorder, estimates: Findings) -> Diagnosis | None:
    """No light returns before the shot. A zero bin that is too low is not seen so: the return may begin late."""
    level = _mean_return(estimates, recorder)
    if not np.isfinite(level).any():
        return None
    margin = max(EARLY_M, max(EARLY_BINS, 2 * recorder.keys.zero_bin_tolerance) * recorder.bin_width)
    early = int((recorder.ranges(np.arange(level.size)) < -margin).sum())
    # The return is one run of light. A spike from the trigger or the laser's own flash ends before it.
    lit = level > max(EARLY_SHARE * float(np.nanmax(level)), EARLY_SIGMAS * _noise(level))
    if not early or not lit[early - 1 : early + round(2 * margin / recorder.bin_width)].all():
        return None
    onset = int(np.flatnonzero(np.append(True, ~lit[:early]))[-1])
    return Diagnosis(
        "zero_bin",
        f"Its return begins in bin {onset}, {recorder.zero_bin - onset:g} bins before the zero_bin that is used.",
        f"Measure the zero bin, and state it under [channels.{recorder.id}]. It is about {onset}.",
    )


def _dead_time(counting: Recorder, estimates: Findings) -> Diagnosis | None:
    if counting.id not in estimates.dead_times or counting.dead_time_ns is None:
        return None
    found, way = estimates.dead_times[counting.id]
    allowed = max(DEAD_TIME_SHARE * found.nanoseconds, DEAD_TIME_SIGMAS * found.error)
    if found.paralyzable != counting.keys.paralyzable or abs(found.nanoseconds - counting.dead_time_ns) <= allowed:
        return None
    return Diagnosis(
        "dead_time",
        f"Its dead time is {found.nanoseconds:.1f} ns, {way}, but {counting.dead_time_ns:g} ns is used.",
        f"Set dead_time_ns = {found.nanoseconds:.1f} under [channels.{counting.id}].",
    )


def _harm(records: Records, products: list[str]) -> dict[str, Any]:
    """A wrong lag or dead time costs the cells in which analog and counting then disagree."""
    days = [one for one in records if one.group in products]
    harm = records.harm((one, one.spoiled_share(Verdict.CHANNELS_DISAGREE)) for one in days)
    return harm if harm["products"] else {"products": tuple(products), "harm": 0.0}


def _products_by_signal(settings: Settings) -> dict[str, list[str]]:
    """For each signal with channels, the products that are made from it."""
    products: dict[str, list[str]] = {}
    for product in settings.products:
        for signal in dict.fromkeys(_recorded(settings, settings.product_signals(product))):
            products.setdefault(signal, []).append(product)
    return products


def _recorded(settings: Settings, names: tuple[str, ...]) -> list[str]:
    """The signals with channels that these are made of."""
    return [
        part
        for name in names
        for part in ([name] if settings.signals[name].channels else _recorded(settings, settings.signals[name].parts()))
    ]
