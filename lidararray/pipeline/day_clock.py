"""What a day's sky background says of the recorder's clock, in a few numbers for the ledger."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from ..kernels.air.sun import solar_zenith_angle
from ..kernels.air.twilight import LINEAR_MHZ, Twilight, combined, twilights
from ..kernels.compiled import Floats
from ..kernels.signal.noise import finite_mean
from ..preprocess.channel import BinnedChannel
from ..preprocess.sums import Groups, Sums
from ..products.observation import Observation
from ..products.profiles import StoredProfiles
from ..station.site import Site

# Broad day and deep night begin at these zenith angles of the sun (degrees). Tuned: by judgement.
BROAD_DAY, DEEP_NIGHT = 75.0, 108.0


class DayClock:
    def __init__(self) -> None:
        # By channel and whether it counts: the second and the background of each fine step, stretch by stretch.
        self._lights: dict[tuple[str, bool], list[Floats]] = {}
        self._site: Site | None = None

    def add(self, observation: Observation, signals: list[str]) -> None:
        """Each signal's counter serves, which sees deepest into the twilight; without one, its analog channel."""
        profiles, steps = observation.profiles, observation.steps(fine=True)
        assert isinstance(profiles, StoredProfiles)
        self._site = observation.settings.station
        groups = Groups(np.where(observation.sky, steps.of_profile, -1), len(steps.middles))
        seconds = profiles.time.astype("M8[s]").astype(np.float64)
        with np.errstate(invalid="ignore"):
            middles = groups.total(seconds) / groups.total(np.ones(len(seconds)))
        for name in filter(profiles.holds, signals):
            live = [one for one in profiles.binned[name].channels if one.recorder.has_background and one.shots.any()]
            for channel in live[-1:]:
                light = np.stack([middles, _background(channel, groups)], axis=1)
                key = (channel.recorder.id, channel.recorder.counting)
                self._lights.setdefault(key, []).append(light[~np.isnan(light).any(axis=1)])

    def summary(self) -> dict[str, Any]:
        """Each twilight with the clock errors (minutes) that it allows; without any, the counters' typical MHz."""
        if self._site is None:
            return {}
        place = (self._site.latitude, self._site.longitude)
        lights = {key: np.unique(np.concatenate(parts), axis=0) for key, parts in self._lights.items()}
        found = combined(one for (_, counts), light in lights.items() for one in _timed(light.tobytes(), counts, place))
        if found:
            return {"twilights": [[str(one.time), one.rising, round(one.least), round(one.most)] for one in found]}
        rates: dict[str, list[float]] = {"day_mhz": [], "night_mhz": []}
        for seconds, level in (light.T for (_, counts), light in lights.items() if counts):
            zenith = solar_zenith_angle(seconds.astype("M8[s]"), *place)
            for key, chosen in zip(rates, (zenith < BROAD_DAY, zenith > DEEP_NIGHT), strict=True):
                if chosen.any():
                    rates[key].append(float(f"{np.median(np.minimum(level[chosen], LINEAR_MHZ)):.2g}"))
        return {key: max(values) for key, values in rates.items() if values}


def _background(channel: BinnedChannel, groups: Groups) -> Floats:
    """Infinite where the sky saturates the channel."""
    sums, window = channel.level, channel.layout.background
    assert isinstance(sums, Sums)
    shots = sums.shots if sums.shots.shape[1] == 1 else sums.shots[:, window]
    level, _ = replace(sums, total=sums.total[:, window], shots=shots).mean(groups)
    return np.where(np.isinf(level).any(axis=1), np.inf, finite_mean(level))


@lru_cache(maxsize=32)
def _timed(light: bytes, counting: bool, place: tuple[float, float]) -> list[Twilight]:
    """It takes bytes, so that all groups of a day share one fit of each channel."""
    seconds, level = np.frombuffer(light).reshape(-1, 2).T
    saturation = LINEAR_MHZ if counting else float(level[np.isfinite(level)].max(initial=0.0))
    return twilights(seconds.astype("M8[s]"), level, *place, saturation=saturation, counting=counting)
