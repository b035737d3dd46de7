"""`products.zarr`: one group a product, one chunk a day, so that each stored object has one writer."""

import json
import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import xarray as xr

from ..errors import ArchiveError, InputError, choices
from ..station.checks import NAME, NAME_RULE
from .arrays import (
    METADATA,
    ArraySpec,
    group_content,
    group_metadata,
    is_checked,
    members,
    parse_group,
    read_root,
    write_root,
)
from .checksums import CURE, DamageError
from .days import daily_arrays, manifest_days, manifest_key, read_manifests, write_day, write_manifest
from .folder import Folder, digest, to_json
from .layout import LAYOUT_KEY, TIME_AXES, Day, Dims, Layout
from .ledger import LEDGER, Ledger
from .lock import FINISHED, was_interrupted
from .raw import day_name, day_number
from .store import Store
from .stored_group import StoredGroup

__all__ = [
    "LAYOUT_KEY",
    "TIME_AXES",
    "Day",
    "Dims",
    "Layout",
    "ProductStore",
    "StoredGroup",
    "store_name",
    "variants",
    "write_day",
]


def store_name(variant: str | None) -> str:
    if variant is not None and not NAME.fullmatch(variant):
        raise InputError(f'"{variant}" cannot name a variant: {NAME_RULE}.')
    return "products.zarr" if variant is None else f"products-{variant}.zarr"


def variants(root: Folder) -> list[str | None]:
    """The variants that an archive holds; None stands for the main store."""
    stores = [name for name in root.names() if name.startswith("products") and name.endswith(".zarr")]
    found = [name.removeprefix("products").removesuffix(".zarr") for name in stores]
    named: list[str | None] = [name[1:] for name in found if name.startswith("-") and NAME.fullmatch(name[1:])]
    return [None, *named] if "" in found else named


class ProductStore(Store):
    """The groups and metadata of a product store. Workers write the days' values themselves, with `write_day`."""

    def __init__(self, root: Folder, variant: str | None = None) -> None:
        self.name = store_name(variant)
        super().__init__(root / self.name)
        self._layouts: dict[str, Layout] = {}

    @cached_property
    def ledger(self) -> Ledger:
        """The days of a month that is lost or damaged are due, and so a run makes that month again."""
        ledger = Ledger(self.folder, use_copy=True)
        if ledger.damaged:
            warnings.warn(
                f"{self.folder.url}/{LEDGER}/{min(ledger.damaged)}.json is missing or damaged, so its days count as "
                "not processed. `lidararray process` makes them anew.",
                stacklevel=2,
            )
            ledger.give_up_damaged()
        return ledger

    def layout(self, name: str) -> Layout | None:
        if name not in self.groups:
            return None
        if name not in self._layouts:
            self._layouts[name] = self._read_layout(name)
        return self._layouts[name]

    def _read_layout(self, name: str) -> Layout:
        layout, arrays = Layout(**self.groups[name]["attributes"][LAYOUT_KEY]), members(self.groups[name])
        if "layer" in arrays:
            layout = replace(layout, layers=arrays["layer"]["shape"][0])
        if "source" in arrays:
            spec = ArraySpec.from_metadata(arrays["source"])
            try:
                sources = tuple(spec.decode(self.folder.read(f"{name}/source/{spec.key(0)}") or b""))
            except (RuntimeError, ValueError) as error:
                if arrays["source"]["shape"] == [len(layout.sources)]:
                    return layout  # sources are only ever appended, so their number names them
                raise DamageError.of(self.folder, f"{name}/source/{spec.key(0)}") from error
            layout = replace(layout, sources=sources)
        return layout

    def attrs(self, name: str) -> dict[str, Any]:
        stored = self.groups[name]["attributes"] if name in self.groups else {}
        return {key: value for key, value in stored.items() if key != LAYOUT_KEY}

    def variables(self, name: str) -> dict[str, Dims]:
        arrays = members(self.groups[name]) if name in self.groups else {}
        dims = {array: tuple(metadata["dimension_names"]) for array, metadata in arrays.items()}
        return {array: own for array, own in dims.items() if own[0] == "time" and array not in TIME_AXES}

    def stored(self, name: str) -> StoredGroup:
        layout = self.layout(name)
        if layout is None:
            hint = choices(name, self.groups, "Groups") if self.groups else "Run `lidararray process` first."
            raise ArchiveError(f'{self.folder.url} has no group "{name}". {hint}')
        if self.listed_groups.get(name) not in (None, self.groups[name]["attributes"]):
            self._compare_with_root(name)
        return StoredGroup(
            self.folder / name, layout, self.variables(name), self.attrs(name), members(self.groups[name])
        )

    def _compare_with_root(self, name: str) -> None:
        """A group and the root differ only while a run writes them. Otherwise one is left from an earlier run."""
        before = self.folder.read(FINISHED)
        if was_interrupted(self.folder):
            return
        listed, own = read_root(self.folder)[1].get(name), parse_group(self.folder.read(f"{name}/{METADATA}"))
        differ = own and is_checked(own) and listed not in (None, own["attributes"])
        if differ and not was_interrupted(self.folder) and self.folder.read(FINISHED) == before:
            raise DamageError(f"{self.folder.url}/{METADATA} and {name}/{METADATA} describe {name} differently. {CURE}")

    def open(self, name: str, *, dask: bool = True) -> xr.Dataset:
        group = self.stored(name)
        dataset = group.open(dask=dask)
        if "warning" in group.attrs:
            warnings.warn(f"{group.folder.url}: {group.attrs['warning']}", stacklevel=3)
        return dataset

    def arrange(self, name: str, layout: Layout) -> None:
        """Give a group these axes, keeping its days if the grid is the same."""
        old = self.layout(name)
        if old == layout:
            return
        group, attrs, variables = self.folder / name, self.attrs(name), self.variables(name)
        fresh_from = 0
        longer_axes = old is not None and (old.sources, old.layers) != (layout.sources, layout.layers)
        if old is None or old.grid != layout.grid:
            self._forget(name, keep=())
            self._hide(name)
            self.folder.delete_tree(name)
            attrs, variables = {}, {}
        elif old.first_day != layout.first_day or old.days > layout.days or longer_axes:
            # The group is hidden while its chunks change. After a kill it is made anew, and never read at wrong dates.
            kept = range(layout.first_day, layout.first_day + layout.days)
            self._forget(name, keep=kept)
            self._hide(name)
            # Also the arrays that a killed run wrote and never declared.
            for array in daily_arrays(group) | TIME_AXES.keys():
                _renumber(group / array, old.first_day - layout.first_day, 0 if array in TIME_AXES else layout.days)
            group.delete(manifest_key(day) for day in manifest_days(group) if day not in kept)
            if longer_axes:
                self._lengthen_axes(name, variables, old, layout)
        else:
            fresh_from = old.rounded_days
        group.write_all(layout.time_chunks(fresh_from), durable=True)
        self._describe(name, layout, attrs, variables)

    def declare(self, name: str, attrs: Mapping[str, Any], variables: Mapping[str, Dims]) -> None:
        """Set a group's attributes and variables. Variables that it had besides are deleted."""
        layout, dropped = self.layout(name), self.variables(name).keys() - variables.keys()
        assert layout is not None, "`arrange` comes first"
        if dict(attrs) != self.attrs(name) or dict(variables) != self.variables(name):
            self._describe(name, layout, attrs, variables)
        for array in dropped:
            self.folder.delete_tree(f"{name}/{array}")

    def rewrite_metadata(self, name: str) -> None:
        """Write a group's axes and all its metadata again."""
        group = self.stored(name)
        group.folder.write_all(group.layout.time_chunks(), durable=True)
        self._describe(name, group.layout, group.attrs, group.variables, anew=True)

    def publish(self) -> None:
        """Update the consolidated metadata, which other Zarr readers use."""
        write_root(self.folder, self.groups)

    def _forget(self, name: str, keep: Collection[int]) -> None:
        for day in list(self.ledger.days):
            if day_number(day) not in keep:
                self.ledger.put(day, name, None)
        self.ledger.flush()

    def _hide(self, name: str) -> None:
        if group := self.groups.pop(name, None):
            self.publish()
            self.folder.delete([f"{name}/{METADATA}", *(f"{name}/{array}/{METADATA}" for array in members(group))])

    def _describe(
        self, name: str, layout: Layout, attrs: Mapping[str, Any], variables: Mapping[str, Dims], *, anew: bool = False
    ) -> None:
        """Write what differs from the group's stored metadata, which comes last."""
        folder, old = self.folder / name, self.layout(name)
        before = {}
        if old and not anew:
            before = {array: old.own_metadata(metadata) for array, metadata in members(self.groups[name]).items()}
        wanted = {**TIME_AXES, "status": ("time",), **variables}
        wanted |= {axis: (axis,) for axis in layout.axes() if any(axis in dims for dims in wanted.values())}
        arrays = json.loads(to_json({array: layout.spec(array, dims).metadata() for array, dims in wanted.items()}))
        own = {array: layout.own_metadata(metadata) for array, metadata in arrays.items()}
        changed = [array for array in own if own[array] != before.get(array)]
        folder.write_all(layout.axis_chunks(changed), durable=True)
        folder.write_all({f"{array}/{METADATA}": to_json(own[array]) for array in changed})
        group = json.loads(to_json(group_metadata({**attrs, LAYOUT_KEY: layout.attribute}, arrays)))
        folder.write(METADATA, group_content(group), durable=True)
        self.groups[name], self._layouts[name] = group, layout
        for axis in layout.axes().keys() & before.keys() - wanted.keys():
            folder.delete_tree(axis)

    def _lengthen_axes(self, name: str, variables: Mapping[str, Dims], old: Layout, new: Layout) -> None:
        """Write each day again with empty places for the new sources and layers, since a chunk spans those axes."""
        group = self.folder / name
        for array in daily_arrays(group) - variables.keys():
            group.delete_tree(array)  # a killed run wrote it, and its days are due
        for day in manifest_days(group):
            try:
                (manifest,) = read_manifests(group, [day])
            except DamageError:  # it stays so, for `verify` to find
                continue
            chunks = {array: checksum for array, checksum in (manifest or {}).items() if array in variables}
            for array, checksum in chunks.items():
                before, after = old.spec(array, variables[array]), new.spec(array, variables[array])
                key = f"{array}/{after.key(day - new.first_day)}"
                if before.chunk_shape != after.chunk_shape:
                    with suppress(RuntimeError, ValueError):
                        values = before.decode(group.read(key) or b"", checksum)
                        content = after.encode(new.placed(array, variables[array], values, old.sources))
                        group.write(key, content)
                        chunks[array] = after.checksum(content)
            written, record = write_manifest(group, day, chunks), self.ledger.get(day_name(day), name)
            if record.get("manifest") == digest(manifest):
                self.ledger.put(day_name(day), name, record | {"manifest": written})
        self.ledger.flush()


def _renumber(array: Folder, shift: int, days: int) -> None:
    keys = [key.split(".") for key in array.names() if key.startswith("c.")]
    for parts in sorted(keys, key=lambda parts: int(parts[1]), reverse=shift > 0):
        index = int(parts[1]) + shift
        if not 0 <= index < days:
            array.delete([".".join(parts)])
        elif shift:
            array.rename(".".join(parts), ".".join(["c", str(index), *parts[2:]]))
