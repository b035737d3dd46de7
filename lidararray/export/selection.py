"""The part of an archive that is exported, read a block at a time."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..analysis.verdicts import judged_once, with_evidence
from ..archive.folder import Folder
from ..archive.products import ProductStore
from ..errors import InputError, choices
from ..pipeline.archive import Archive
from ..pipeline.selection import day_range
from ..quality.rule import lacks_verdicts
from ..variables.flags import Status

SPLITS = {"day": "D", "month": "M", "year": "Y"}
# The values of one variable that are held in memory at once.
VALUES_A_BLOCK = 2**21
# Judging reads every variable, with its systematic terms, so it takes this many times fewer slots at once.
# Tuned: by judgement.
FEWER_TO_JUDGE = 4


@dataclass(frozen=True)
class Selection:
    """Slots of one group. `dataset` is lazily indexed, without Dask; `label` names a part of a split."""

    archive: Archive
    name: str
    dataset: xr.Dataset
    status: NDArray[np.int8]
    label: str = ""
    # Whether it is what `Archive.profile` gave, and not a stored group.
    is_interval: bool = False

    @classmethod
    def of_interval(cls, profile: xr.Dataset) -> "Selection":
        whole = "settings" in profile.attrs and {"status", "time_bounds"} <= set(profile.variables)
        if not whole or "source" not in profile.encoding or profile.sizes.get("time") != 1:
            raise InputError("Of Datasets, only what `archive.profile` returns can be exported. Give it unchanged.")
        archive = Archive(profile.encoding["source"], profile.encoding.get("variant"))
        label = "_".join(re.sub("[-:]", "", str(end.astype("M8[m]"))) for end in profile["time_bounds"].values[0])
        return cls(archive, profile.attrs["product"], profile, profile["status"].values, label, is_interval=True)

    @classmethod
    def of(cls, archive: Archive, name: str, start: Any, end: Any) -> "Selection":
        if name not in archive.groups:
            raise InputError(f'{archive.url} has no product "{name}". {choices(name, archive.groups, "Groups")}')
        dataset = ProductStore(Folder.at(archive.url), archive.variant).stored(name).open(dask=False)
        day_range(start, end)
        first, last = (_moment(value) for value in (start, end))
        if last is not None and np.datetime_data(last.dtype)[0] in "YMD":
            last += 1
        span = (
            None if moment is None else int(np.searchsorted(dataset["time"].values, moment)) for moment in (first, last)
        )
        dataset = dataset.isel(time=slice(*span))
        return cls(archive, name, dataset, dataset["status"].values)

    @property
    def is_measured(self) -> bool:
        return bool((self.status != Status.NO_MEASUREMENT).any())

    @property
    def mark(self) -> str:
        """The station, product and variant, which tell this product's files from another's."""
        return " ".join(filter(None, (self.dataset.attrs["station_id"], self.name, self.archive.variant)))

    def split(self, by: str | None) -> Iterator["Selection"]:
        """The days, months or years that have a measurement."""
        if self.is_interval:
            yield self
            return
        periods = self.dataset["time"].values.astype(f"M8[{SPLITS[by or 'year']}]")
        starts = np.unique(periods, return_index=True)[1].tolist() if by else [0]
        for start, stop in zip(starts, [*starts[1:], len(periods)], strict=True):
            if (self.status[start:stop] != Status.NO_MEASUREMENT).any():
                part, label = self.dataset.isel(time=slice(start, stop)), str(periods[start]) if by else ""
                yield replace(self, dataset=part, status=self.status[start:stop], label=label)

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
