"""What one validation or climatology reads: whether it is out of date, and on which workers it can be read."""

import os
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import dask
import xarray as xr

from ..analysis.tasks import on_dask
from ..archive.folder import Folder
from ..errors import ArchiveError, choices
from ..pipeline.probe import Needs
from ..pipeline.product_reader import ProductReader
from ..pipeline.selection import day_range
from ..pipeline.workers import Workers
from .profiles import Moment

ZARR_METADATA = ("zarr.json", ".zmetadata", ".zgroup")


class Reading:
    """Every Dataset that goes into the result passes through `group`, `of_files` or `given`."""

    def __init__(self, pool: Workers, start: Moment, end: Moment) -> None:
        self._pool, self._days = pool, day_range(start, end)
        self._stores: dict[str, tuple[Folder, tuple[str, ...]]] = {}
        self._paths: list[str] = []
        self._warnings: dict[str, None] = {}
        self._has_graphs = False

    def group(self, reader: ProductReader, name: str, *, warn: bool = True) -> xr.Dataset:
        store = reader.store
        if name not in store.groups:
            raise ArchiveError(f'{store.folder.url} has no group "{name}". {choices(name, store.groups, "Groups")}')
        (self._stores[store.folder.url],) = reader.needs.read
        if warn and (warning := reader.warning(name, *self._days)):
            self._warn(warning, store.folder.url)
        return reader.open(name)

    def of_files(self, dataset: xr.Dataset) -> xr.Dataset:
        """Workers open again the file or store of one that is lazy."""
        if source := dataset.encoding.get("source"):
            if os.path.isfile(source):
                self._paths.append(source)
            else:
                self._stores[source] = Folder.at(source), ZARR_METADATA
        return self.given(dataset)

    def given(self, dataset: xr.Dataset) -> xr.Dataset:
        self._has_graphs |= dask.is_dask_collection(dataset)
        if warning := getattr(dataset, "attrs", {}).get("warning"):
            self._warn(str(warning), dataset.encoding.get("source", "A Dataset"))
        return dataset

    @property
    def attrs(self) -> dict[str, str]:
        """For the result, so that a stored one carries the warning too."""
        return {"warning": " ".join(self._warnings)} if self._warnings else {}

    def compute(self, tasks: Sequence[Any]) -> Iterator[Any]:
        self._pool.probe(Needs(read=tuple(self._stores.values()), paths=tuple(self._paths)))
        # A Dataset with a graph of its own may rest on data that only the scheduler can find.
        if self._pool.has_cluster and not self._has_graphs:
            return self._pool.in_order(_compute, tasks)
        return on_dask(tasks, self._pool.dask_scheduler)

    def _warn(self, warning: str, place: str) -> None:
        self._warnings[warning] = None
        warnings.warn(f"{place}: {warning}", stacklevel=4)


def _compute(task: Any) -> Any:
    return task.compute(scheduler="synchronous")
