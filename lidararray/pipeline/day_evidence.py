"""What a group's day tells the ledger besides statuses: the profiles that it lost, its signals' faults, its health."""

from collections import Counter
from typing import Any

import numpy as np
import xarray as xr

from ..kernels.compiled import Integers
from ..products.observation import Observation
from ..quality.summary import of_faults
from ..variables.flags import Status
from .day_clock import DayClock


class DayEvidence:
    def __init__(self) -> None:
        # By slot, since a later stretch may take a slot over.
        self._profiles: dict[int, Counter[str]] = {}
        self._faults: list[dict[str, Any]] = []
        self._dead: list[dict[str, Any]] = []
        self.clock = DayClock()
        self._health: list[dict[str, Any]] = []

    def add_profiles(self, observation: Observation, result: xr.Dataset, slots: Integers, *, fine: bool) -> None:
        """`slots` index those of the observation that went into the day."""
        if "profile_count" not in result:
            return
        steps, used = observation.slots, np.nan_to_num(result["profile_count"].values)
        if fine:
            used = np.bincount(observation.fine_slot, used, len(observation.time))
        # A mean over several slots counts all its profiles in the first.
        sky, own = steps.total(observation.sky), steps.total(np.ones(len(observation.sky)))
        for slot in slots:
            counts = {"used": used[slot], "sky": sky[slot], "other_settings": observation.offered[slot] - own[slot]}
            self._profiles[int(steps.numbers[slot])] = Counter({key: int(count) for key, count in counts.items()})

    def add_faults(self, observation: Observation, faults: list[xr.Dataset], slots: Integers) -> None:
        chosen = np.isin(np.arange(len(observation.time)), slots)
        self._faults += [summary for one in faults for summary in of_faults(one, chosen)]

    def add_dead_channels(self, observation: Observation, signals: list[str]) -> None:
        """Fog or a low cloud takes a return away too, so only the other profiles count."""
        profiles = observation.profiles
        open_sky = np.isin(profiles.status, (Status.GOOD, Status.NO_SIGNAL))
        for signal in signals:
            for channel, dead in profiles.dead_channels(signal).items():
                if (dead := dead & open_sky).any():
                    first, last = (str(time) for time in profiles.time[dead][[0, -1]].astype("M8[s]"))
                    counts = {"profiles": int(dead.sum()), "of": int(open_sky.sum())}
                    self._dead.append({"signal": signal, "channel": channel, "first": first, "last": last} | counts)

    def add_health(self, entry: dict[str, Any], instrument: str) -> None:
        self._health.append(entry | {"instrument": instrument})

    def summary(self) -> dict[str, Any]:
        profiles = dict(sum(self._profiles.values(), Counter[str]()))
        shown = {"faults": self._faults, "dead": self._dead, "health": self._health}
        return {"profiles": profiles, "clock": self.clock.summary()} | shown
