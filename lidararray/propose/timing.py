"""Where the pulse lies in each channel's record."""

import math

import numpy as np

from ..kernels.signal.lag import noise_lag
from ..kernels.signal.noise import finite_mean, scatter, segment_means
from .sample import Trace

# An analog channel may lag by no fewer bins than this. Tuned: by judgement.
LEAST_LAG = -5
# A recorder lags by whole bins, and its amplifier adds up to this range (m). No zero bin is known that well, so such a
# rest is rounded off. Tuned: by judgement.
AMPLIFIER_M = 4.0
# This much (bins) is added to a lag before it is rounded down to whole bins. Tuned: by judgement.
ROUNDING_OFFSET = 0.55
# If no channel sees light within this range (m), the record starts before the pulse: no overlap keeps every telescope
# blind so far. Tuned: by judgement.
PRETRIGGER_M = 450.0
# The onset is sought only in a record of this many blocks, whose peak has this signal-to-noise ratio.
# Tuned: by judgement.
MIN_BLOCKS, MIN_PEAK_RATIO = 32, 100
# At the onset, the signal reaches both this fraction of its peak and this signal-to-noise ratio. Tuned: by judgement.
ONSET_SHARE, ONSET_RATIO = 0.002, 8


def lag_from_noise(analog: Trace, counting: Trace) -> float | None:
    """By how many bins analog lags."""
    if analog.recorder.bin_width != counting.recorder.bin_width:
        return None
    lag = noise_lag(analog.change, counting.change, counting.paired)
    return lag if lag is not None and round(lag) >= LEAST_LAG else None


def rounded_lag(lag: float, bin_width: float) -> float:
    whole = math.floor(lag + ROUNDING_OFFSET)
    return float(whole if abs(lag - whole) * bin_width <= AMPLIFIER_M else round(lag, 1))


def onset(trace: Trace) -> float | None:
    """The range (m, from the file's own zero bin) at which the record first rises from its background."""
    size = 4
    blocks = segment_means(finite_mean(trace.level - trace.background[:, None], 0), size)
    if blocks.size < MIN_BLOCKS or not np.isfinite(blocks).any():
        return None
    noise = np.sqrt(scatter(blocks[-blocks.size // 4 :]))
    peak = np.nanmax(blocks)
    if not peak > MIN_PEAK_RATIO * noise:
        return None
    first = int(np.argmax(~(np.abs(blocks) < max(ONSET_SHARE * peak, ONSET_RATIO * noise))))
    return float(trace.recorder.ranges(np.array(first * size + 1.5)))
