"""Findings on stated settings that the archive can measure itself: lags, dead times and gain ratios."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from ...errors import LidarArrayError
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
# A dead time is wrong from this share and this many of the estimate's errors. Tuned: by judgement.
DEAD_TIME_SHARE, DEAD_TIME_SIGMAS = 0.2, 3.0
# A stated gain ratio is wrong from this share. Tuned: by judgement, twice its default tolerance.
GAIN_SHARE = 0.1
POSITIONS = {"gain_ratio_plus45", "gain_ratio_minus45"}


class MeasuredChannels:
    """Lags and dead times as `init` would estimate them on the latest day, against those that are used.

    `wrong` has the signals with such a finding, and `right` those whose lag and dead time were measured and agree.
    """

    def __init__(self, records: Records) -> None:
        self.findings: list[Finding] = []
        self.wrong: set[str] = set()
        self.right: set[str] = set()
        plan, day = records.plan, max(records.plan.days)
        with suppress(LidarArrayError):
            profiles = DayProfiles(plan.job(day, (), plan.days[day]))
            stretches = list(profiles.stretches(range(len(profiles.spans))))
            if stretches:
                longest = max(stretches, key=lambda stretch: stretch.raw.sizes["time"])
                self._measure(sky_profiles(longest.raw), longest.settings, records)

    def _measure(self, raw: xr.Dataset, settings: Settings, records: Records) -> None:
        if not raw.sizes["time"] or not np.isin(raw["detection"].values, "counting").any():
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
            diagnoses = [(analog.id, _lag(analog, counting, estimates)), (counting.id, _dead_time(counting, estimates))]
            for channel, diagnosis in diagnoses:
                if diagnosis:
                    self.wrong.add(name)
                    facts = _harm(records, products) | span_of([{"first": first, "last": last}])
                    self.findings.append(Finding(subject=f"Channel {channel}", **facts, **diagnosis._asdict()))
            if name not in self.wrong and analog.id in estimates.lags and counting.id in estimates.dead_times:
                self.right.add(name)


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


def gain_findings(records: Records) -> Iterator[Finding]:
    """A stated gain ratio against the latest pair of ±45° calibrations."""
    store = records.plan.contents.products
    for group in {one.group for one in records if one.group.startswith("gain_ratio_")}:
        days = [one.day for one in records if one.group == group and set(one.part("values")) >= POSITIONS]
        if not days:
            continue
        day, name = store.stored(group).read(days[-1:]), group.removeprefix("gain_ratio_")
        times = day["time"].values[day["gain_ratio_plus45"].notnull().values].astype("M8[s]")
        settings = records.settings(str(times[-1]))
        measured = float(np.sqrt(day["gain_ratio_plus45"].median() * day["gain_ratio_minus45"].median()))
        keys = settings.signals.get(name)
        if keys and keys.gain_ratio and abs(keys.gain_ratio / measured - 1) > GAIN_SHARE:
            yield Finding(
                "gain_ratio",
                f"Signal {name}",
                products=tuple(one for one in settings.products if name in settings.product_signals(one)),
                harm=0.0,
                start=str(times[0]),
                end=str(times[-1]),
                bottom_m=None,
                top_m=None,
                evidence=f"Its gain ratio is stated as {keys.gain_ratio:.3g}, but is {measured:.3g} at ±45°.",
                cure=f"Remove gain_ratio under [signals.{name}], so that the calibrations serve.",
            )
