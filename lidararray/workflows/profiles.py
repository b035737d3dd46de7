"""Opens the profiles for a validation or a climatology, from an archive or from files."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..analysis.quantities import USUAL
from ..archive.arrays import METADATA
from ..archive.folder import Folder, Location
from ..archive.products import LAYOUT_KEY, ProductStore, store_name, variants
from ..errors import ArchiveError, InputError, ReadError, choices
from ..pipeline.product_reader import ProductReader
from ..pipeline.selection import day_range
from ..readers.netcdf.auxiliary import is_netcdf, named_source, read_netcdf
from ..readers.netcdf.file import NetCdf
from ..readers.photometers import at_wavelength, read_photometer
from ..readers.profiles.dataset import read_profiles
from ..readers.search import find_files

Moment = str | np.datetime64 | None
# More profile files than this are averaged into `COMMON_CELLS` as they are read, to bound the memory.
# Tuned: by judgement.
MANY_FILES = 2000
# The centres of those cells, in m above sea level. Tuned: by judgement.
COMMON_CELLS = np.arange(25.0, 20_000, 50)
ZARR_MARKS = {"zarr.json", ".zgroup"}


def is_archive(path: Location) -> bool:
    root = Folder.at(path)
    return not os.path.isfile(path) and bool(variants(root) or root.read("station.toml") is not None)


def product_reader(archive: Location, variant: str | None) -> ProductReader:
    """For the product store of an archive. It is an error if there is none."""
    root = Folder.at(archive)
    if variant not in (known := [] if os.path.isfile(archive) else variants(root)):
        if variant is not None and known:
            raise ArchiveError(
                f'{archive} has no variant "{variant}". {choices(variant, filter(None, known), "Variants")}'
            )
        raise ArchiveError(f"{archive} holds no products. Give an archive, after `lidararray process`.")
    return ProductReader(archive, variant)


def stored_in_archive(path: Location, group: str | None) -> tuple[ProductReader, str] | None:
    """If a path names an archive's product store, or a group in one: its reader and the group."""
    named = re.fullmatch(r"(.*)/products(?:-([^/]+))?\.zarr(?:/([^/]+))?", Folder.at(path).url)
    if named is None or not (named[3] or group) or Folder.at(named[1] or "/").read("station.toml") is None:
        return None
    return product_reader(named[1], named[2]), str(named[3] or group)


def between(dataset: xr.Dataset, start: Moment, end: Moment) -> xr.Dataset:
    """The slots of the days from `start` to `end`, both included."""
    if (start is None and end is None) or "time" not in dataset.dims:
        return dataset
    first, last = day_range(start, end)
    days = dataset.time.values.astype("datetime64[D]").astype(np.int64)
    return dataset.isel(time=np.flatnonzero((days >= first) & (days <= last)))


def chosen_days(product: xr.Dataset, start: Moment, end: Moment) -> xr.Dataset:
    """As `between`, but it is an error if no slot is left."""
    part = between(product, start, end)
    if product.sizes.get("time") and not part.sizes["time"]:
        days = product.time.values.astype("datetime64[D]")
        raise InputError(
            f"The product has no slot between start and end. Its days run from {days.min()} to {days.max()}."
        )
    return part


def open_profiles(
    path: Location, group: str | None, wavelength: float | None, *, station: str | None = None
) -> xr.Dataset:
    """Profiles in the stored names from Zarr or NetCDF, EARLINET or Picasso files, or a sun photometer's."""
    text = os.fspath(path)
    if not os.path.isfile(text) and ZARR_MARKS & set(Folder.at(text).names()):
        return _from_zarr(Folder.at(text).url, group)
    if "://" in text:
        raise InputError(f"{text} is no Zarr store. Other files must be on this machine: download them first.")
    files = [Path(file) for file in find_files(text)]
    # A folder holds one kind of file, so the first and the last files tell which kind.
    if any(_has_stored_names(file) for file in files[:2] + files[-2:]):
        return _from_netcdf([file for file in files if is_netcdf(named_source(file))])
    cells = COMMON_CELLS if len(files) > MANY_FILES else None
    try:
        return read_profiles(files, wavelength=wavelength, station=station, altitude=cells)
    except ReadError as error:
        return _from_photometer(files, wavelength, error)


def open_zarr(url: str, group: str | None = None) -> xr.Dataset:
    """Open a Zarr store with or without consolidated metadata, and with no warning about either."""
    try:
        return xr.open_zarr(url, group=group, chunks=None, consolidated=True)
    except (ValueError, KeyError):
        return xr.open_zarr(url, group=group, chunks=None, consolidated=False)


def _own_group(url: str, group: str | None) -> xr.Dataset | None:
    """A group of an archive's products, named by its own path or by its store's. Plain Zarr would miss a lost chunk."""
    for path in [url] if group is None else [url, f"{url}/{group}"]:
        root, store, name = ["", "", *path.rsplit("/", 2)][-3:]
        if root and store.startswith("products") and store.endswith(".zarr"):
            for variant in variants(Folder.at(root)):
                if store_name(variant) == store and LAYOUT_KEY.encode() in (Folder.at(path).read(METADATA) or b""):
                    return ProductStore(Folder.at(root), variant).stored(name).open(dask=False)
    return None


def _from_zarr(url: str, group: str | None) -> xr.Dataset:
    if (own := _own_group(url, group)) is not None:
        return own
    try:
        dataset = open_zarr(url)
        if not dataset.data_vars and group is not None:
            groups = [name for name in Folder.at(url).names() if name not in ZARR_MARKS and not name.startswith(".")]
            if group not in groups:
                raise InputError(f'{url} has no group "{group}". {choices(group, groups, "Groups")}')
            dataset = open_zarr(url, group)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise ReadError(f"{url} cannot be opened as a Zarr Dataset: {error}") from error
    dataset.encoding["source"] = url
    return dataset


def _opened(path: Path, **options: Any) -> xr.Dataset:
    try:
        return xr.open_dataset(path, engine="netcdf4", decode_timedelta=False, **options)
    except (OSError, ValueError) as error:
        raise ReadError(f"{path} cannot be opened as NetCDF: {error}") from error


def _has_stored_names(path: Path) -> bool:
    """Whether a NetCDF file follows our variable names.

    EARLINET's files do not: they share some names, but their time and flags mean something else.
    """

    def check(file: NetCdf) -> bool:
        foreign = "station_ID" in file.attrs or any(name.startswith("error_") for name in file.variables)
        foreign |= file.text("processor_name") == "ELDAmwl"
        gridded = any("altitude" in variable.dims for variable in file.variables.values())
        return not foreign and (gridded or any(file.has(name) for name in USUAL))

    try:
        return is_netcdf(source := named_source(path)) and read_netcdf(source, check)
    except ReadError:
        return False


def _from_netcdf(paths: list[Path]) -> xr.Dataset:
    if len(paths) == 1:
        return _opened(paths[0])
    parts = [_opened(path, chunks={}) for path in paths]
    for path, part in zip(paths, parts, strict=True):
        if "time" not in part.variables:
            raise InputError(f"{path} has no time, so it cannot be joined with the other files. Give it alone.")
        if any(part.attrs.get(key) != parts[0].attrs.get(key) for key in ("wavelength", "product", "station")):
            raise InputError(f"{paths[0]} and {path} hold different products. Give a pattern that matches one.")
    timed = [part if "time" in part.dims else part.set_coords("time").expand_dims("time") for part in parts]
    try:
        return xr.concat(timed, "time", data_vars="minimal", coords="minimal", compat="override", join="exact")
    except ValueError as error:
        raise InputError(
            f"{paths[0]} and the files after it differ in their altitudes or variables: {error}"
        ) from error


def _from_photometer(paths: list[Path], wavelength: float | None, not_profiles: ReadError) -> xr.Dataset:
    parts, problems = [], []
    for path in paths:
        try:
            parts.append(read_photometer(path))
        except ReadError as error:
            problems.append(str(error))
    if not parts:
        raise ReadError(
            f"{paths[0]} holds neither profiles nor a photometer's optical depths.\n"
            f"  As profiles: {not_profiles}\n  As a photometer's file: {problems[0]}"
        )
    if len(sites := {part.attrs["site"] for part in parts if "site" in part.attrs}) > 1:
        raise InputError(f"The photometer files are from several sites: {', '.join(sorted(sites))}. Give those of one.")
    if wavelength is None:
        raise InputError(f"{paths[0]} is a photometer's file, and no wavelength is known to take from it.")
    depth = xr.concat([at_wavelength(part, wavelength) for part in parts], "time").dropna("time")
    if not depth.size:
        raise InputError(f"{paths[0]} has no optical depth near {wavelength:g} nm. Give a file with such a channel.")
    return depth.drop_duplicates("time").to_dataset().assign_attrs(wavelength=wavelength, problems=problems)
