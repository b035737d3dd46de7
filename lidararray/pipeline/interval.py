"""One retrieval from the mean signals of any interval."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import dask
import numpy as np
import xarray as xr

from ..archive.folder import to_json
from ..archive.raw import DAY_S
from ..calibrate.series import Fitted
from ..errors import InputError, choices
from ..kernels.compiled import Booleans, Integers
from ..preprocess.average import as_time, average
from ..preprocess.slots import Times
from ..products.chain import ProcessingChain
from ..products.finish import run_step
from ..products.lookups import Lookup
from ..products.observation import Observation, TimeSteps
from ..products.profiles import Profiles
from ..products.signal_groups import AIR
from ..quality.faults import with_faults_of_slots
from ..station.file import seconds
from ..station.settings import Settings
from ..variables import describe
from ..variables.flags import Measurement, Status
from ..version import __version__
from .plan import Plan
from .provenance import group_attrs
from .signals import lazy_signals
from .stored_products import KEPT_ATTRS

# What a slot's signal holds, besides the air. The rest of a mean describes its profiles.
SIGNAL = (
    *("signal", "signal_uncertainty", "background_uncertainty", "signal_systematic_terms", "quality_flag"),
    *("zenith_angle", "shots", "signal_source"),
)


class MeanProfile(Profiles):
    """A single profile, which is the mean of an interval's clear ones in each signal."""

    corrected = True

    def __init__(self, settings: Settings, means: Mapping[str, xr.Dataset]) -> None:
        super().__init__()
        self.settings, self._means, self._first = settings, means, next(iter(means.values()))
        self.time, self.count = self._first["time"].values, self._first["profile_count"].values
        self.start, self.stop = self._first["measurement_start"].values, self._first["measurement_stop"].values
        self.zenith_angle = self._first["zenith_angle"].item()

    @property
    def measurement(self) -> Integers:
        return np.array([Measurement.SKY])

    @property
    def status(self) -> Integers:
        return self._first["status"].values

    @property
    def cloud_mask(self) -> Integers:
        return self._first["cloud_flag"].values

    def holds(self, name: str) -> bool:
        return name in self._means

    def average(self, name: str, groups: Integers, times: Times) -> xr.Dataset:
        return self._means[name][list(SIGNAL)]

    def wavelength(self, name: str) -> float:
        if name in self._means:
            return float(self._means[name].attrs["wavelength"])
        return next(iter(self.settings.known_wavelengths(name)), np.nan)

    def atmosphere(self, times: Times) -> xr.Dataset:
        return self._first[[*AIR, "atmosphere_source"]]


def interval_profile(plan: Plan, name: str, start: Any, end: Any) -> xr.Dataset:
    bounds = np.array([as_time(start, "start"), as_time(end, "end")])
    first, last = map(seconds, bounds)
    if first >= last:
        raise InputError(f"start, {start}, is not before end, {end}.")
    days = [day for day in plan.days if first // DAY_S <= day <= (last - 1) // DAY_S]
    if not days:
        raise InputError(f"{plan.contents.root.url} has no profiles between {start} and {end}.")
    first, last = max(first, min(days) * DAY_S), min(last, (max(days) + 1) * DAY_S)
    chain = _chain(plan, name, first, last)
    names = chain.signals(name, with_mask=False)

    # Every signal is averaged over the same slots: those in which all are good.
    witnesses = [need for need, step in chain.needs(name).items() if step.witness]
    lazy = lazy_signals(plan, names, days, screened=not chain.steps[name].fine, witnesses=witnesses)
    signals = lazy[: len(names)]
    status = signals[0].variables["status"]
    for signal in signals[1:]:
        status = status.where(status != Status.GOOD, signal.variables["status"])
    lazy_means = {
        key: average(signal.assign(status=status), *bounds) for key, signal in zip(names, signals, strict=True)
    }
    slots = signals[0][["shots"]].assign(status=status)
    means, slots, faults = dask.compute(lazy_means, slots, dict(zip(witnesses, lazy[len(names) :], strict=True)))
    inside = (slots["time"].values >= bounds[0]) & (slots["time"].values < bounds[1])
    weights = slots["shots"].values * (inside & (slots["status"].values == Status.GOOD))

    bounds = _span(slots["time"].values, weights > 0 if weights.any() else inside, chain.settings.grid.slot_minutes)
    middle, only = bounds[:1] + np.diff(bounds) // 2, np.zeros(1, int)
    profiles = MeanProfile(chain.settings, {key: mean.assign_coords(time=middle) for key, mean in means.items()})
    steps = TimeSteps(only, middle, seconds(bounds[1]) - seconds(bounds[0]), only)
    observation = Observation(profiles, steps, steps, profiles.count, plan.contents.files)
    lookups = {key: lookup for key, lookup in chain.lookups(name).items() if lookup.fit.function}
    fitted = {key: _mean_fit(plan, lookup, days, weights) for key, lookup in lookups.items()}

    @cache
    def group(name: str) -> xr.Dataset:
        view = observation.under(chain.settings, np.ones(1, bool), fitted, lambda name: group(name).copy())
        result = run_step(view, name, chain.steps[name])
        return with_faults_of_slots(result, faults[name], weights) if name in faults else result

    # How many profiles the slots without a mean were offered is not known here.
    profile = group(name).drop_vars("share_kept", errors="ignore").assign(time_bounds=(("time", "bounds"), [bounds]))
    attrs = {key: profile.attrs[key] for key in KEPT_ATTRS if key in profile.attrs}
    attrs |= group_attrs(chain.settings, plan.station.base.station, name)
    attrs |= {"settings": to_json(chain.provenance(name)).decode(), "software": f"lidararray {__version__}"}
    profile = describe(profile.transpose("time", ...).drop_attrs(deep=False).assign_attrs(attrs))
    profile["time"].attrs["bounds"] = "time_bounds"
    profile.encoding = {"source": plan.contents.root.url, "variant": plan.contents.variant}
    return profile


def _span(middles: Times, used: Booleans, slot_minutes: int) -> Times:
    """From the start of the first slot that was used to the end of the last."""
    return middles[used][[0, -1]] + np.array([-30, 30]) * np.timedelta64(slot_minutes, "s")


def _chain(plan: Plan, name: str, first: int, last: int) -> ProcessingChain:
    """That of the settings at the interval's middle."""
    middle = (first + last) // 2
    chain = plan.chains[plan.station.between(middle, middle + 1)[0].settings]
    if name not in chain.settings.products:
        raise InputError(f'There is no product "{name}". {choices(name, chain.settings.products, "Products")}')
    instruments = {span.settings.station.instrument for span in plan.station.between(first, last) if not span.exclude}
    if len(instruments) > 1:
        raise InputError(
            "station.instrument changes within this interval, and nothing is averaged across such a change. "
            "Ask for each side of it."
        )
    return chain


def _mean_fit(plan: Plan, lookup: Lookup, days: list[int], weights: np.ndarray) -> Fitted:
    """A calibration's mean over the slots, weighted as their signals are. `weights` spans the days and their gaps."""
    fits = [plan.series.fit(lookup, day) for day in days]
    weights = weights.reshape(days[-1] - days[0] + 1, -1)[np.subtract(days, days[0])]
    mean = {}
    for key in fits[0]:
        values = np.array([fit[key] for fit in fits])
        known = np.isfinite(values) & (weights > 0)
        mean[key] = np.array([np.average(values[known], weights=weights[known]) if known.any() else np.nan])
    return mean
