"""Which products an export consists of."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any

import xarray as xr

from ..archive.folder import Location
from ..errors import ArchiveError, InputError, choices
from ..pipeline.archive import Archive
from ..pipeline.out_of_date import REMOVED
from ..pipeline.product_reader import ProductReader
from ..pipeline.selection import day_range
from ..pipeline.workers import Workers
from . import earlinet, geoms
from .files import ENDINGS, Notes, write_files
from .selection import SPLITS, Selection
from .target import checked

FORMATS = ("netcdf", "zarr", "earlinet", "geoms")


@dataclass
class Exported:
    """The files written, the empty keys of `[credits]` that they needed, and what was left out, with the reason."""

    paths: list[Path] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)


def export(
    archive: Location | Archive | xr.Dataset,
    format: str,
    out: Location,
    *,
    product: str | Iterable[str] | None = None,
    start: Any = None,
    end: Any = None,
    split: str | None = None,
    variant: str | None = None,
    screened: bool = False,
    progress: Callable[[Path], object] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Exported:
    """Write products as files in a standard format, in bounded memory.

    Only earlier exports are replaced, and a file appears whole or not at all. Products that are out of date give a
    warning, which the files repeat.

    Parameters
    ----------
    archive
        A directory, an fsspec URL or an opened archive. Or one profile from `Archive.profile`, which is exported
        whole, with its archive's credits.
    format
        "netcdf" (CF), "zarr", "earlinet" (b- and e-files) or "geoms".
    out
        A folder, or a name that ends in .nc or .zarr. Several products become groups of that Zarr store, or NetCDF
        files NAME_PRODUCT.nc.
    product
        The name of a group of the archive, or several names. By default, all products of the station file.
    start, end
        The span to export, as UTC dates or times. A date as `end` includes that day.
    split
        Write the files by "day", "month" or "year".
    variant
        Export the products of this variant.
    screened
        NetCDF and Zarr hold every value with its verdict, unless this leaves out those that are not usable. EARLINET
        and GEOMS files never hold them.
    progress
        A function that is called with the path of each finished file.
    workers, scheduler
        As for `process`. Workers write whole files, so they must reach `out`. With neither, the files are written by
        this process.

    Returns
    -------
    A record of the `paths` written, the keys of `[credits]` that the format needs and that are `missing`, and the
    products and slots that were `skipped`, each with the reason.

    Examples
    --------
    >>> import lidararray
    >>> exported = lidararray.export_products("demo", "netcdf", "exports", product="klett_355", split="day")
    >>> [path.name for path in exported.paths]
    ['hil_klett_355_2024-09-14.nc']
    """
    format, split = format.lower(), split and split.lower()
    if format not in FORMATS:
        raise InputError(f'There is no format "{format}". {choices(format, FORMATS, "Formats")}')
    if split is not None and split not in SPLITS:
        raise InputError(f'An export cannot be split by "{split}". {choices(split, SPLITS, "Splits")}')
    path = _destination(out, format)
    # Not the active Client, whose workers may lack the disk of `out`.
    count = 0 if workers is None and scheduler is None else workers
    pool, result = Workers(count, scheduler, progress=progress is not None), Exported()
    if isinstance(archive, xr.Dataset):
        if any(choice is not None for choice in (product, start, end, split, variant)):
            raise InputError("A single profile is exported whole. Leave out product, start, end, split and variant.")
        parts = [Selection.of_interval(archive)]
        if cause := _objection(format, parts[0]):
            raise InputError(f"Nothing was exported: {parts[0].name} {cause}. Choose another product or format.")
    else:
        if isinstance(archive, Archive):
            variant = variant or archive.variant
            archive = archive.url
        parts = _select(ProductReader(archive, variant), format, product, start, end, result.skipped)
        parts = _with_warnings(parts, format, *day_range(start, end))
    notes = Notes()
    with pool:
        for finished in write_files(pool, parts, format, path, split, notes, screened=screened):
            result.paths.append(finished)
            if progress:
                progress(finished)
    left_out = notes.left_out.messages()
    if not result.paths and left_out:
        raise InputError(f"Nothing was exported. Left out: {'. '.join(left_out)}.")
    if not result.paths:
        raise InputError(
            f"No slot of {', '.join(part.name for part in parts)} has a result. `lidararray status` says why."
        )
    result.missing = sorted(notes.lacking)
    result.skipped += left_out
    return result


def _destination(out: Location, format: str) -> Path:
    if Path(out).suffix.lower() in (".csv", ".txt", ".xlsx", ".json", ".h5", ".hdf"):
        raise InputError(f"{out}: there is no export of that kind. Name a folder, or a file that ends in .nc or .zarr.")
    path = checked(out)
    named = next((name for name, endings in ENDINGS.items() if path.suffix.lower() in endings), None)
    if named not in (None, format) or (named is None and path.is_file()):
        allowed = f"a name that ends in {ENDINGS[format][0]}, or a folder" if format in ENDINGS else "a folder"
        raise InputError(f'{out} cannot hold the format "{format}". Give {allowed}.')
    return path


def _objection(format: str, part: Selection) -> str | None:
    """Why a format cannot hold a product."""
    objections = {"earlinet": earlinet.objection, "geoms": geoms.objection}
    return objections[format](part) if format in objections else None


def _select(
    reader: ProductReader, format: str, product: Any, start: Any, end: Any, skipped: list[str]
) -> list[Selection]:
    """The products to export. One that cannot be exported is an error if it was named, and otherwise skipped."""
    contents, store = reader.contents.require(), reader.store
    asked = [product] if isinstance(product, str) else list(dict.fromkeys(product or ()))
    stored = [name for name in store.groups if store.attrs(name).get("kind") == "product"]
    if not (asked or stored):
        variant = f' in the variant "{contents.variant}"' if contents.variant else ""
        raise ArchiveError(f"{contents.root.url} holds no products{variant}. Run `lidararray process` first.")
    parts = []
    for name in asked or stored:
        if not asked and reader.is_removed(name):
            skipped.append(f"{name} {REMOVED}, and is exported only by name")
            continue
        part = Selection.of(reader, name, start, end)
        span = f" from {start or 'the start'} to {end or 'the end'}" if start or end else ""
        if cause := _objection(format, part) or (None if part.is_measured else f"has no measurement{span}"):
            skipped.append(f"{name} {cause}")
        else:
            parts.append(part)
    if skipped and (asked or not parts):
        raise InputError(f"Nothing was exported: {'; '.join(skipped)}. Choose another product, span or format.")
    return parts


def _with_warnings(parts: list[Selection], format: str, first: float, last: float) -> list[Selection]:
    """Warn of each group that goes into the files and is out of date."""
    reader = parts[0].reader
    groups = {part.name: [part.name, *(geoms.borrowed_groups(part) if format == "geoms" else ())] for part in parts}
    found = {name: reader.warning(name, first, last) for name in dict.fromkeys(chain(*groups.values()))}
    for warning in filter(None, found.values()):
        warnings.warn(f"{reader.store.folder.url}: {warning}", stacklevel=3)
    return [replace(part, warning=" ".join(filter(None, map(found.get, groups[part.name])))) for part in parts]
