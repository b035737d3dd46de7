"""The part of an archive that is exported, read a block at a time."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..analysis.verdicts import judged_once, with_evidence
from ..archive.layout import TIME_AXES
from ..errors import InputError, choices
from ..pipeline.product_reader import ProductReader
from ..pipeline.selection import day_range
from ..quality.rule import lacks_verdicts
from ..station.file import Station
from ..variables.flags import Status

SPLITS = {"day": "D", "month": "M", "year": "Y"}
# The values of one variable that are held in memory at once.
VALUES_A_BLOCK = 2**21
# Judging reads every variable, with its systematic terms, so it takes this many times fewer slots at once.
# Tuned: by judgement.
FEWER_TO_JUDGE = 4


@dataclass(frozen=True)
class Selection:
    """The stored days of one group in a span. `dataset` is lazily indexed, without Dask."""

    reader: ProductReader
    name: str
    dataset: xr.Dataset
    status: NDArray[np.int8]
    # From the start of the first slot to the end of the last, whether their days are stored or not.
    span: tuple[np.datetime64, np.datetime64]
    slot: np.timedelta64
    # The name of a part of a split.
    label: str = ""
    # Why it is out of date.
    warning: str = ""
    # Whether it is what `Archive.profile` gave, and not a stored group.
    is_interval: bool = False

    @classmethod
    def of_interval(cls, profile: xr.Dataset) -> "Selection":
        whole = "settings" in profile.attrs and {"status", "time_bounds"} <= set(profile.variables)
        if not whole or "source" not in profile.encoding or profile.sizes.get("time") != 1:
            raise InputError("Of Datasets, only what `archive.profile` returns can be exported. Give it unchanged.")
        reader = ProductReader(profile.encoding["source"], profile.encoding.get("variant"))
        start, stop = profile["time_bounds"].values[0]
        label = "_".join(re.sub("[-:]", "", str(end.astype("M8[m]"))) for end in (start, stop))
        name, status = profile.attrs["product"], profile["status"].values
        return cls(reader, name, profile, status, (start, stop), stop - start, label, is_interval=True)

    @classmethod
    def of(cls, reader: ProductReader, name: str, start: Any, end: Any) -> "Selection":
        groups = reader.store.groups
        if name not in groups:
            raise InputError(f'{reader.contents.root.url} has no product "{name}". {choices(name, groups, "Groups")}')
        day_range(start, end)
        first, last = (_moment(value) for value in (start, end))
        if last is not None and np.datetime_data(last.dtype)[0] in "YMD":
            last += 1
        layout = reader.store.stored(name).layout
        middles, slot = layout.middles(), np.timedelta64(layout.minutes * 60 * 10**9, "ns")
        low = 0 if first is None else int(np.searchsorted(middles, first))
        high = len(middles) if last is None else int(np.searchsorted(middles, last))
        span = middles[0] - slot // 2 + low * slot, middles[0] - slot // 2 + high * slot
        dataset = reader.open(name)
        dataset = dataset.isel(time=slice(*np.searchsorted(dataset["time"].values, span)))
        status = dataset["status"].values if dataset.sizes["time"] else np.empty(0, np.int8)
        return cls(reader, name, dataset, status, span, slot)

    @property
    def is_measured(self) -> bool:
        return bool((self.status != Status.NO_MEASUREMENT).any())

    @property
    def mark(self) -> str:
        """The station, product and variant, which tell this product's files from another's."""
        return " ".join(filter(None, (self.dataset.attrs["station_id"], self.name, self.reader.contents.variant)))

    @property
    def station(self) -> Station:
        return self.reader.contents.station

    @property
    def places(self) -> NDArray[np.intp]:
        """The index of each stored slot among all slots of the span."""
        return np.asarray((self.dataset["time"].values - self.span[0]) // self.slot, np.intp)

    def time_axes(self) -> dict[str, NDArray[np.datetime64]]:
        """Of all slots of the span."""
        if self.is_interval:
            return {name: self.dataset[name].values for name in TIME_AXES}
        starts = np.arange(*self.span, self.slot)
        return {"time": starts + self.slot // 2, "time_bounds": np.stack([starts, starts + self.slot], axis=1)}

    def split(self, by: str | None) -> Iterator["Selection"]:
        """The days, months or years that have a measurement."""
        if self.is_interval or by is None:
            yield self
            return
        periods = self.dataset["time"].values.astype(f"M8[{SPLITS[by]}]")
        starts = np.unique(periods, return_index=True)[1].tolist()
        for start, stop in pairwise([*starts, len(periods)]):
            if (self.status[start:stop] != Status.NO_MEASUREMENT).any():
                period, part = periods[start], self.dataset.isel(time=slice(start, stop))
                span = max(self.span[0], period.astype("M8[ns]")), min(self.span[1], (period + 1).astype("M8[ns]"))
                yield replace(self, dataset=part, status=self.status[start:stop], span=span, label=str(period))

    def blocks(self, wanted: NDArray[np.bool_], names: list[str]) -> Iterator[xr.Dataset]:
        """The wanted slots, loaded, with those of the named variables that the group has, and their verdicts."""
        slots, part = np.flatnonzero(wanted), with_evidence(self.dataset, names)
        rows = VALUES_A_BLOCK // 16 // part.sizes.get("altitude", 1)
        rows = max(1, rows // FEWER_TO_JUDGE if lacks_verdicts(part) else rows)
        for start in range(0, len(slots), rows):
            yield with_evidence(judged_once(part.isel(time=slots[start : start + rows]).compute()), names)


def now() -> str:
    return str(np.datetime64("now", "s"))


def _moment(value: Any) -> np.datetime64 | None:
    return None if value is None else np.datetime64(str(value).strip().removesuffix("Z").removesuffix("+00:00"))
