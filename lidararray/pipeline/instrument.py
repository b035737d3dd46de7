"""Which measurements one calibration may serve."""

import numpy as np

from ..archive.folder import digest
from ..kernels.compiled import Floats
from ..preprocess.voltage import same_voltage
from ..products.chain import ProcessingChain
from .stored_stretch import StoredStretch


def instrument_id(stretch: StoredStretch, chain: ProcessingChain, name: str) -> str:
    """A hash of all that must be equal for one calibration to serve, then the voltages, which need only agree."""
    raw, settings = stretch.profiles.headers, chain.settings
    channels = chain.channels(chain.signals(name, with_mask=False))
    setup: object = stretch.setup
    own = np.flatnonzero(np.isin(raw["channel"].values, channels))
    if chain.steps[name].from_other_setup:
        own = own[np.argsort(raw["channel"].values[own])]
        # The ratio of two analog channels says nothing of two counting ones.
        setup = raw["detection"].values[own].tolist()
    voltages = np.median(raw["voltage"].values[:, own], axis=0)
    corrections = {channel: settings.channel(channel) for channel in channels}
    exact = digest(setup, corrections, settings.station.instrument)[:8]
    return " ".join([exact, *(f"{voltage:g}" for voltage in voltages)])


def same_instrument(one: str, other: str) -> bool:
    """Whether a calibration under one `instrument_id` serves the measurements under the other."""
    if one == other:
        return True
    (exact, voltages), (other_exact, other_voltages) = _parts(one), _parts(other)
    if exact != other_exact or voltages.size != other_voltages.size:
        return False
    return bool(same_voltage(voltages, other_voltages).all())


def _parts(instrument: str) -> tuple[str, Floats]:
    exact, *voltages = instrument.split(" ")
    return exact, np.array(voltages, float)
