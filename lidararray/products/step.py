"""A step of the processing chain: the function that makes one group, and everything that its result depends on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..station.files import Files
from .lookups import Lookup
from .observation import Observation


@dataclass(frozen=True)
class Step:
    """What is due, and in which pass, is derived from these declarations alone."""

    # Gives a Dataset in the stored names, on the observation's slots, or on its fine steps if `fine`.
    make: Callable[[Observation], xr.Dataset]
    # Raise it whenever the same inputs give another result, a changed default included.
    version: int
    # Every `Key` that `make` reads, besides those of the station, the grid, the atmosphere, the clouds and `signals`.
    # They may be nested in tuples. That nesting is part of stored fingerprints: to change it makes all days due.
    keys: Any = None
    signals: tuple[str, ...] = ()
    # Other steps, which `observation.group` makes in memory.
    groups: tuple[str, ...] = ()
    # Files or patterns whose content matters on every day.
    files: tuple[str, ...] = ()
    lookups: tuple[Lookup, ...] = ()
    # Whatever else matters on one day, as a JSON value.
    day_key: Callable[[Files, np.datetime64], Any] | None = None
    # The variable whose values, with its `_uncertainty`, other days can look up under this step's name.
    publishes: str | None = None
    # Whether it only gives evidence, so that those which read it have a result without its signals.
    witness: bool = False
    # Whether it reads its signals before any fitted overlap: it serves that fit, or the overlap cancels in it.
    as_recorded: bool = False
    # The variable that calibration files of another set-up measure. They serve all set-ups, and win their slots.
    from_other_setup: str | None = None
    stored: bool = True
    # Whether it is made for its entry in the ledger alone, although no step looks that up.
    in_ledger: bool = False
    fine: bool = False


Steps = dict[str, Step]
