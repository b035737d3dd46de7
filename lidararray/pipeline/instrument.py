"""Which measurements one calibration may serve."""

import numpy as np

from ..archive.folder import digest
from ..products.chain import ProcessingChain
from .stretches import Stretch


def instrument_id(stretch: Stretch, chain: ProcessingChain, name: str) -> str:
    """Equal for the measurements that one calibration may serve."""
    raw, settings = stretch.raw, stretch.settings
    channels = chain.channels(chain.signals(name, with_mask=False))
    voltages = raw["voltage"].values[0, np.isin(raw["channel"].values, channels)]
    corrections = {channel: settings.channel(channel) for channel in channels}
    return digest(stretch.setup, voltages, corrections, settings.station.instrument)[:8]
