"""What a product's function works on: some slots with their signals, air and clouds, each made only once."""

from collections.abc import Callable, Mapping
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..calibrate.clean_air_gain import or_from_clean_air
from ..calibrate.gain_ratio import gain_for, interpolated_gain, relative_error, stated_gain
from ..calibrate.series import Fitted
from ..detect.clouds import clouds_of_groups, combined
from ..kernels.compiled import Booleans, Floats, Integers
from ..preprocess.fitted_overlap import with_fitted_overlap
from ..preprocess.merge import merge_signals
from ..preprocess.polarization import from_full_overlap, total_signal
from ..preprocess.slots import REJECTIONS, Times, clear_or_all, time_span
from ..station.files import Files
from ..station.settings import Settings
from ..station.shared_overlap import shared_overlaps
from ..variables.flags import Status
from .lookups import Lookup, gain_lookups
from .profiles import Profiles


class TimeSteps(NamedTuple):
    """The slots, or the fine steps, that hold profiles. They need not be adjacent."""

    # Counted from midnight.
    numbers: Integers
    middles: Times
    seconds: float
    # For each profile, its index into these.
    of_profile: Integers

    def total(self, weights: np.ndarray) -> Floats:
        """The sum over each step's profiles."""
        return np.asarray(np.bincount(self.of_profile, weights, len(self.middles)), float)

    def groups(self, used: Booleans) -> Integers:
        return np.where(used, self.of_profile, -1)


class Observation:
    """`offered` counts all profiles of each slot, also those that another detector setting kept out of `profiles`."""

    def __init__(
        self, profiles: Profiles, slots: TimeSteps, fine: TimeSteps, offered: np.ndarray, files: Files
    ) -> None:
        self.profiles, self.slots, self.fine, self.files = profiles, slots, fine, files
        self.settings, self.time, self.altitude = profiles.settings, slots.middles, profiles.settings.altitudes
        # For each fine step, its slot.
        self.fine_slot = np.zeros(len(fine.middles), int)
        self.fine_slot[fine.of_profile] = slots.of_profile
        # Makes another group of these slots in memory. The engine sets it with `under`.
        self.group: Callable[[str], xr.Dataset]
        # Reads the estimates that a lookup without a fit names. The engine sets it too.
        self.other_days: Callable[[Lookup], xr.Dataset | None]
        self._corrects = not profiles.corrected
        self.offered, self._own = offered, np.ones(len(profiles.time), bool)
        self._fitted: Mapping[str, Fitted] = {}
        self._made: dict[tuple[Any, ...], xr.Dataset] = {}

    def under(
        self, settings: Settings, own: Booleans, fitted: Mapping[str, Fitted], group: Callable[[str], xr.Dataset]
    ) -> "Observation":
        """The same profiles under a period's settings. The slots that are not its `own` have no signals.

        `fitted` has each lookup's values by its key, for all slots of the day.
        """
        view = copy(self)
        view.settings, view._own, view._fitted, view.group = settings, own[self.slots.of_profile], fitted, group
        return view

    def only(self, steps: Booleans, *, fine: bool) -> "Observation":
        """With signals only in these slots, or fine steps."""
        view = copy(self)
        view._own = self._own & steps[self.steps(fine=fine).of_profile]
        return view

    def as_recorded(self) -> "Observation":
        """With signals that no fitted overlap corrects."""
        view = copy(self)
        view._corrects = False
        return view

    def joined(self, leaders: Integers) -> "Observation":
        """Each slot's profiles given to the slot that `leaders` names for it. The others are left empty."""
        joined = copy(self)
        joined.slots = self.slots._replace(of_profile=leaders[self.slots.of_profile])
        joined.offered = np.bincount(leaders, self.offered, len(leaders))
        return joined

    def as_averaged(self, product: xr.Dataset) -> "Observation":
        """With the slots joined as they were for `product`."""
        status = product["status"].values
        if not (status == Status.MERGED).any():
            return self
        own = np.arange(len(status))
        return self.joined(np.where(status == Status.MERGED, np.maximum.accumulate(own * (status == Status.GOOD)), own))

    def live(self, name: str) -> Booleans:
        """The profiles in which a signal is not dead. One that is made of others lives with its leading part."""
        return self.profiles.live(name if self.profiles.holds(name) else self.settings.leading_signal(name))

    def together(self, *names: str) -> "Observation":
        """For signals that are combined: only the profiles in which all are live, if a slot has any."""
        live = np.all([self.live(name) for name in names], axis=0)
        view = copy(self)
        view._own = self._own & (live | (self.slots.total(live) == 0)[self.slots.of_profile])
        return view

    def steps(self, *, fine: bool) -> TimeSteps:
        return self.fine if fine else self.slots

    @cached_property
    def clear(self) -> Booleans:
        """The profiles that the cloud mask keeps."""
        return np.asarray(self.profiles.status == Status.GOOD)

    @cached_property
    def sky(self) -> Booleans:
        """The profiles that looked at the sky, cloudy or not."""
        return np.isin(self.profiles.status, (Status.GOOD, *REJECTIONS))

    @property
    def clear_or_all(self) -> Booleans:
        """The clear profiles, and all sky profiles of a slot that has none."""
        return clear_or_all(self.profiles.status, self.slots.of_profile, len(self.time))

    def has(self, name: str) -> bool:
        parts = self.settings.signals[name].parts() if name in self.settings.signals else ()
        return self.profiles.holds(name) or (bool(parts) and all(map(self.has, parts)))

    def wavelength(self, name: str) -> float:
        return self.profiles.wavelength(name)

    def signal(self, name: str, used: Booleans | None = None, *, fine: bool = False) -> xr.Dataset:
        """The means of the `used` profiles: by default the clear ones in a slot, and all of the sky in a fine step."""
        if used is None:
            used = self.sky if fine else self.clear
        steps = self.steps(fine=fine)
        return self.average(name, steps.groups(used), steps.middles)

    def single_profiles(self, name: str, used: Booleans) -> xr.Dataset:
        """The `used` profiles, each by itself. Only those of a calibration are stored so."""
        return self.average(name, np.where(used, np.cumsum(used) - 1, -1), self.profiles.time[used])

    def average(self, name: str, groups: Integers, times: Times) -> xr.Dataset:
        """The means of any groups of profiles: `groups` indexes `times`, and −1 leaves a profile out."""
        groups = np.where(self._own, groups, -1)
        key = ("mean", name, groups.tobytes(), times.tobytes())
        if self.profiles.holds(name):
            return self._corrected(name, self._once(key, lambda: self.profiles.average(name, groups, times)))
        if self._corrects and shared_overlaps(self.settings):
            # Its parts are kept, but their overlap may differ between periods.
            return self._mean(name, groups, times)
        return self._once(key, lambda: self._mean(name, groups, times))

    def _corrected(self, name: str, signal: xr.Dataset) -> xr.Dataset:
        """With its fitted overlap, if it has one. Each mean takes that of the slot in which its time lies."""
        shared = next((one for one in shared_overlaps(self.settings) if name in one.signals), None)
        if shared is None or not self._corrects:
            return signal
        starts = self.time - np.timedelta64(round(self.slots.seconds * 500), "ms")
        overlap = self.group(shared.group).isel(time=np.searchsorted(starts, signal["time"].values, "right") - 1)
        keys, product = self.settings.signals[name], self.settings.products.get(shared.product or "")
        if product is not None and product.named_signals()["raman"] == name:
            # It is this signal's own overlap that was measured.
            keys = keys.model_copy(update={"overlap_tolerance": 0.0})
        return with_fitted_overlap(signal, overlap, keys)

    def _mean(self, name: str, groups: Integers, times: Times) -> xr.Dataset:
        """Of a signal that is made of others."""
        keys = self.settings.signals[name]
        if keys.near or keys.parallel:
            groups = np.where(self.together(*keys.parts())._own, groups, -1)
        if keys.near and keys.far:
            return merge_signals(self.average(keys.near, groups, times), self.average(keys.far, groups, times), keys)
        signal = self.average(keys.other_signal, groups, times)
        if keys.cross and keys.other_gh[1]:
            cross = self.average(keys.cross, groups, times)
            gain = gain_for(self.gain_ratio(name), cross, signal)
            signal = total_signal(cross, signal, keys, gain["gain_ratio"].variable, relative_error(gain).variable)
        return signal if keys.full_overlap_m is None else from_full_overlap(signal, keys.full_overlap_m)

    def gain_ratio(self, name: str) -> xr.Dataset:
        """Of a signal that is made of two polarisations, in each slot."""
        keys = self.settings.signals[name]
        if keys.gain_ratio:
            return stated_gain(keys.gain_ratio, self.time, keys.gain_ratio_tolerance)
        plus, minus, *clean_air = map(self.lookup, gain_lookups(self.settings, name))
        gain = interpolated_gain(plus, minus, self.time, keys.gain_ratio_tolerance)
        return or_from_clean_air(gain, clean_air[0], keys.gain_ratio_tolerance) if clean_air else gain

    def air(self, name: str, raman: str | None = None, *, fine: bool = False) -> xr.Dataset:
        """The molecules' scattering at the wavelength of a signal, and of a Raman signal."""
        line = self.wavelength(raman) if raman else None
        return self.profiles.air(self.wavelength(name), line, self.steps(fine=fine).middles)

    def clouds(self, used: Booleans | None = None) -> xr.Dataset:
        """Each slot's clouds in the `used` profiles, by default in `clear_or_all`."""
        groups = self.slots.groups(self.clear_or_all if used is None else used)

        def find() -> xr.Dataset:
            clouds = clouds_of_groups(self.profiles.cloud_mask, self.altitude, groups, self.time)
            # A profile that is itself a mean does not tell how much of it a cloud covered.
            return clouds if (self.profiles.count == 1).all() else clouds.assign(cloud_cover=0 * clouds["cloud_cover"])

        return self._once(("clouds", groups.tobytes()), find)

    def fine_cloud_mask(self, used: Booleans) -> xr.Variable:
        bits = combined(self.profiles.cloud_mask, self.fine.groups(used), len(self.fine.middles))
        return xr.Variable(("time", "altitude"), bits)

    def lookup(self, lookup: Lookup) -> Fitted:
        return {name: values[self.slots.numbers] for name, values in self._fitted[lookup.key].items()}

    def with_metadata(
        self, product: xr.Dataset, signal: str | None, used: Booleans | None = None, *, fine: bool = False
    ) -> xr.Dataset:
        """Add what is missing of each slot's time span, shots, zenith angle, cloud flag and share of profiles kept.

        `used` are the profiles that were averaged, as for `signal`. The shots are those of the named `signal`.
        """
        if used is None:
            used = self.sky if fine else self.clear
        steps, profiles = self.steps(fine=fine), self.profiles
        kept, count = steps.total(used * profiles.count), len(steps.middles)
        offered = kept if fine else self.offered - steps.total(~self.sky * profiles.count)
        if signal is not None:
            used = used & self.live(signal)
            kept = self.signal(signal, used, fine=fine).variables.get("profile_count", xr.Variable("time", kept)).values
        start, stop = time_span(profiles.start, profiles.stop, steps.groups(used), count)
        metadata: dict[str, Any] = {
            "profile_count": ("time", kept.astype(np.int32)),
            "share_kept": ("time", np.divide(kept, offered, out=np.full(count, np.nan), where=offered > 0)),
            "measurement_start": ("time", start),
            "measurement_stop": ("time", stop),
            "zenith_angle": ("time", np.full(count, profiles.zenith_angle)),
            "atmosphere_source": ("time", profiles.atmosphere(steps.middles)["atmosphere_source"].values),
        }
        if not fine:
            metadata["cloud_flag"] = self.clouds().variables["cloud_flag"]
        if signal is not None:
            means = self.signal(signal, used, fine=fine).variables
            metadata |= {name: ("time", means[name].values) for name in ("shots", "signal_source")}
        return product.assign({name: value for name, value in metadata.items() if name not in product})

    def _once(self, key: tuple[Any, ...], make: Callable[[], xr.Dataset]) -> xr.Dataset:
        if key not in self._made:
            self._made[key] = make()
        return self._made[key].copy()
