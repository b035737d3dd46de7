"""An archive's products as statistics and exports read them: only the stored days, with a warning if they are old."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from math import inf
from typing import Any
from uuid import uuid4

import numpy as np
import xarray as xr

from ..archive.arrays import METADATA
from ..archive.folder import Location
from ..archive.lock import FINISHED
from ..errors import LidarArrayError
from ..station.spelling import FILE_NAME
from .contents import ArchiveContents
from .out_of_date import is_removed, out_of_date
from .plan import Plan
from .probe import Needs


class ProductReader:
    """Sent to a worker, it opens the archive there, once for all its tasks."""

    def __init__(self, archive: Location, variant: str | None = None) -> None:
        self.contents = ArchiveContents(archive, variant)
        self.store, self._token = self.contents.products, uuid4().hex
        self._opened: dict[str, xr.Dataset] = {}

    def __reduce__(self) -> tuple[Callable[..., "ProductReader"], tuple[Any, ...]]:
        return _reopened, (self.contents.root.url, self.contents.variant, self._token)

    @cached_property
    def plan(self) -> Plan:
        return Plan(self.contents)

    @property
    def needs(self) -> Needs:
        """Of workers that read it. Each writer leaves a new token, so these objects tell any other state."""
        return Needs(read=((self.store.folder, (METADATA, FINISHED)),))

    def open(self, name: str) -> xr.Dataset:
        """The slots of the days that are stored, lazily indexed and without Dask. The days between cost nothing."""
        if name not in self._opened:
            group = self.store.stored(name)
            days, slots = np.array(group.days(), int) - group.layout.first_day, group.layout.slots
            dataset = group.open(dask=False).isel(time=(days[:, None] * slots + np.arange(slots)).ravel())
            self._opened[name] = dataset.assign_attrs({"product": name} | group.attrs)
        return self._opened[name].copy()

    def is_removed(self, name: str) -> bool:
        """Whether the station file no longer asks for a stored group."""
        return self.contents.station_text is not None and is_removed(self.plan, name)

    def warning(self, name: str, first: float = -inf, last: float = inf) -> str:
        """Why these days of a group are out of date, or an empty text."""
        stored = self.store.attrs(name).get("warning")
        fallback = f"{name}: {stored}" if stored else ""
        try:
            return fallback if self.contents.station_text is None else out_of_date(self.plan, name, first, last)
        except (LidarArrayError, OSError) as error:
            return fallback or f"{name} may be out of date. It cannot be held against {FILE_NAME}: {error}"


@lru_cache(maxsize=2)
def _reopened(url: str, variant: str | None, token: str) -> ProductReader:
    """`token` is not read: it makes each run a new entry of the cache."""
    return ProductReader(url, variant)
