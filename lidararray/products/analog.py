"""The offset of a glued signal's analog baseline: what each night publishes, and what a slot without counting gets."""

from functools import partial

import numpy as np
import xarray as xr

from ..calibrate.analog import OFFSET, baseline_offset
from ..calibrate.series import on_time
from ..kernels.compiled import Floats
from ..station.settings import Settings
from ..variables.signals import SignalSource
from .lookups import analog_group, analog_lookups
from .observation import Observation
from .step import Step, Steps

VERSION = 1


def estimates(observation: Observation, name: str) -> xr.Dataset:
    """One value for all glued slots, whose mean shows far more than each does."""
    signal, offset = observation.signal(name), np.nan
    glued = signal["signal_source"].values == SignalSource.GLUED
    groups = np.where(observation.clear & glued[observation.slots.of_profile], 0, -1)
    if glued.any() and (closure := observation.profiles.channel_closure(name, groups, 1)) is not None:
        offset = baseline_offset(closure, observation.settings.grid.step_m)
    values = np.where(glued, offset, np.nan)
    return on_time({OFFSET: values, f"{OFFSET}_uncertainty": 0 * values}, observation.time)


def learned_offset(observation: Observation, name: str, signal: xr.Dataset) -> Floats:
    """In mV on (slots, 1): that of the nights around where analog serves alone, and else 0."""
    offset = np.zeros(len(observation.time))
    for lookup in analog_lookups(observation.settings, name):
        offset = np.nan_to_num(observation.lookup(lookup)[OFFSET])
    return np.where(signal["signal_source"].values == SignalSource.ANALOG, offset, 0.0)[:, None]


def steps(settings: Settings) -> Steps:
    return {
        analog_group(name): Step(
            partial(estimates, name=name), VERSION, signals=(name,), publishes=OFFSET, as_recorded=True, stored=False
        )
        for name, keys in settings.signals.items()
        if len(keys.channels) == 2
    }
