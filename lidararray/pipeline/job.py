"""A station-day as it is sent to a worker, and what comes back. Neither holds a profile."""

from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from ..archive.folder import digest
from ..archive.raw import DAY_S, Blocks
from ..archive.setups import Setup
from ..archive.signals import SignalStore
from ..archive.stored_group import StoredGroup
from ..atmosphere import Sources
from ..calibrate.series import Fitted
from ..products.lookups import Lookup
from ..station.file import Station
from ..station.files import Files
from ..station.settings import Settings
from ..variables.flags import Status
from .stored_products import StoredProduct

# How far from a day without dark profiles those of other days are taken. Derived: the bound of `dark_max_age_h`.
DARK_REACH_S = DAY_S


def atmosphere_key(settings: Settings) -> str:
    return digest(settings.atmosphere, settings.station.latitude, settings.station.longitude)


@dataclass(frozen=True)
class Job:
    day: int
    groups: tuple[str, ...]
    station: Station
    files: Files
    raw: dict[str, tuple[Setup, Blocks]]
    # A digest of the day's raw data.
    raw_key: str
    # Where the day's signals may be stored. New ones go into the first.
    signals: tuple[SignalStore, ...]
    # The groups that these are made from, as far as they are stored and up to date.
    products: dict[str, StoredProduct]
    # The set-ups that take dark profiles from the neighbouring days.
    borrow_darks: frozenset[str]
    # By the digest of the settings that they were made for.
    atmospheres: dict[str, Sources]
    # By the key of each lookup, one value for each slot of the day.
    lookups: dict[str, Fitted]
    # The groups that lookups without a fit read.
    series: dict[str, StoredGroup]
    # For a preview: what this slot does not need is left out.
    only_slot: int | None = None
    # Whether to read the raw data although the signals are stored.
    from_raw: bool = False

    def other_days(self, lookup: Lookup) -> xr.Dataset | None:
        """The slots with an estimate, on the stored days of a lookup's span."""
        if not (days := self.lookups[lookup.key]["days"].tolist()):
            return None
        span = self.series[lookup.series].read(days)
        return span.isel(time=span["status"].values == Status.GOOD)

    @property
    def start(self) -> int:
        return self.day * DAY_S

    @property
    def slot_seconds(self) -> int:
        return self.station.base.grid.slot_minutes * 60


@dataclass
class DayRecord:
    """What the ledger keeps of one group's day."""

    schema: dict[str, Any]
    statuses: dict[str, int]
    inputs: dict[str, Any]
    estimates: dict[str, list[Any]] = field(default_factory=dict)
    # The summaries of `quality.summary` and `DayEvidence`.
    screening: dict[str, Any] = field(default_factory=dict)
    # What `write_day` gave.
    manifest: str = ""
    # How the day was cut into stretches, if other products can read each stretch's result from the store.
    cut: str = ""
