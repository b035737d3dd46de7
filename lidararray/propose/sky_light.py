"""Finds twilights among any number of raw files by bisection, and reads the sky's background around them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..ingest.scan import measurements
from ..kernels.air.twilight import EDGE_SHARE, LINEAR_MHZ, LONGEST_GAP, MINUTE, Times
from ..kernels.compiled import Floats
from ..preprocess.dark import ANY_WIDTH
from ..preprocess.layout import FAR_SHARE
from ..preprocess.recorder import Recorder, channel_ids, channel_number
from ..station.instrument import ChannelKeys
from ..variables.flags import Measurement

# So many files are probed for day and night. Tuned: by judgement.
PROBES = 32
# The probes step through the files by this share, so that no daily schedule hides from them. Derived: the golden ratio.
PROBE_STEP = 0.618034
# At most so many changes between day and night are located, and so many of them read. Tuned: by judgement.
MOST_SEARCHES, MOST_RUNS = 12, 4
# A run takes a file every so many minutes, and reaches this many minutes each way. Tuned: by judgement.
STEP_MINUTES, REACH_MINUTES = 2.5, 120
# A twilight needs this ratio of the highest to the lowest background, if counted and if analog. Tuned: by judgement.
COUNTING_CONTRAST, ANALOG_CONTRAST = 10.0, 1.01
# The rate (MHz) that stands for a night without any count. Tuned: by judgement.
FAINTEST_MHZ = 1e-3


class SkyLight(NamedTuple):
    """A channel's background, in MHz or mV, on the recorder's clock."""

    times: Times
    background: Floats
    counting: bool
    saturation: float


Channels = dict[str, SkyLight]


def around_twilights(read: Callable[[int], Sequence[xr.Dataset]], count: int) -> list[SkyLight]:
    """`read` gives the profiles of one of `count` files, which are more or less in the order of time."""
    if not count:
        return []
    light = cache(lambda index: _joined(map(_sky_light, read(index))))
    probes = sorted({int(count * (step * PROBE_STEP % 1)) for step in range(PROBES)} | {count - 1})
    probed = _joined(map(light, probes))
    if (guide := _clearest_channel(probed)) is None:
        return []
    levels = probed[guide].background
    threshold = levels.min() + EDGE_SHARE * np.ptp(levels)

    def is_bright(index: int) -> bool:
        return guide in light(index) and bool(light(index)[guide].background[-1] > threshold)

    changes = [pair for pair in pairwise(probes) if is_bright(pair[0]) != is_bright(pair[1])]
    changes = [changes[index] for index in np.argsort(np.arange(len(changes)) * PROBE_STEP % 1)[:MOST_SEARCHES]]
    # A single long file may hold both twilights.
    edges = (_bisect(is_bright, *pair) for pair in changes or [(0, 0)])
    runs = filter(None, (_run(light, guide, edge, count) for edge in edges))
    return [channel for run in islice(runs, MOST_RUNS) for channel in run.values()]


def _sky_light(raw: xr.Dataset) -> Channels:
    raw = raw.isel(time=measurements(raw) == Measurement.SKY)
    found = {}
    for index, channel in enumerate(channel_ids(raw)):
        recorder = Recorder.of(raw, channel, ChannelKeys() if channel_number(raw, "bin_width", index) else ANY_WIDTH)
        if recorder.has_background and recorder.bins:
            scale, limit = recorder.scale_and_limit(raw)
            far = slice(int((1 - FAR_SHARE) * recorder.bins), recorder.bins)
            level = raw.variables["raw_signal"].values[:, index, far].mean(axis=1) * scale
            if (known := np.isfinite(level)).any():
                saturation = LINEAR_MHZ if recorder.counting else float(limit.min())
                level = np.minimum(level[known], saturation)
                found[channel] = SkyLight(raw["time"].values[known], level, recorder.counting, saturation)
    return found


def _joined(parts: Iterable[Channels]) -> Channels:
    by_channel: dict[str, list[SkyLight]] = {}
    for part in parts:
        for channel, light in part.items():
            by_channel.setdefault(channel, []).append(light)
    joined = {}
    for channel, lights in by_channel.items():
        times, rows = np.unique(np.concatenate([one.times for one in lights]), return_index=True)
        background = np.concatenate([one.background for one in lights])[rows]
        joined[channel] = lights[0]._replace(times=times, background=background)
    return joined


def _clearest_channel(channels: Channels) -> str | None:
    """The channel whose background changes most. A counter is preferred, since it has no baseline that drifts."""
    counting = any(one.counting for one in channels.values())
    contrast = COUNTING_CONTRAST if counting else ANALOG_CONTRAST
    spans = {
        channel: float(np.ptp(one.background))
        for channel, one in channels.items()
        if one.counting == counting and one.background.max() > contrast * max(one.background.min(), FAINTEST_MHZ)
    }
    return max(spans, key=spans.__getitem__, default=None)


def _bisect(is_bright: Callable[[int], bool], low: int, high: int) -> int:
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if is_bright(middle) == is_bright(low) else (low, middle)
    return low


def _run(light: Callable[[int], Channels], guide: str, edge: int, count: int) -> Channels:
    """The files around the change between `edge` and the next. Nothing if the lidar stood still in between."""
    before, after = (light(min(index, count - 1)).get(guide) for index in (edge, edge + 1))
    if before is None or after is None or (after.times[0] - before.times[-1]) / MINUTE > LONGEST_GAP:
        return {}
    cadence = abs(after.times[0] - before.times[0]) / MINUTE
    stride = max(int(STEP_MINUTES / cadence), 1) if cadence else 1

    def within_reach(indices: range) -> Iterator[Channels]:
        for part in map(light, indices[: int(2 * REACH_MINUTES / STEP_MINUTES)]):
            if guide in part and np.abs(part[guide].times - after.times[0]).min() > REACH_MINUTES * MINUTE:
                return
            yield part

    earlier, later = range(edge, -1, -stride), range(edge + stride, count, stride)
    return _joined([light(edge), *within_reach(earlier), *within_reach(later)])
