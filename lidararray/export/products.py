"""Which files an export consists of."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import xarray as xr

from ..archive.folder import Location
from ..errors import ArchiveError, InputError, choices
from ..pipeline.archive import Archive, open_archive
from . import cf, earlinet, geoms
from .left_out import LeftOut
from .selection import SPLITS, Selection
from .target import checked, is_store, replacing

FORMATS = ("netcdf", "zarr", "earlinet", "geoms")
ENDINGS = {"netcdf": (".nc", ".nc4", ".netcdf", ".cdf"), "zarr": (".zarr",)}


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
) -> Exported:
    """Write products as files in a standard format, in bounded memory.

    Only earlier exports are replaced, and a file appears whole or not at all.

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
        The name of a group of the archive, or several names. By default, all the station's products.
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
    result, lacking, left_out = Exported(), set[str](), LeftOut()
    if isinstance(archive, xr.Dataset):
        if any(choice is not None for choice in (product, start, end, split, variant)):
            raise InputError("A single profile is exported whole. Leave out product, start, end, split and variant.")
        parts = [Selection.of_interval(archive)]
        if cause := _objection(format, parts[0]):
            raise InputError(f"Nothing was exported: {parts[0].name} {cause}. Choose another product or format.")
    elif isinstance(archive, Archive):
        opened = open_archive(archive.url, variant or archive.variant)
        parts = _select(opened, format, product, start, end, result.skipped)
    else:
        parts = _select(open_archive(archive, variant), format, product, start, end, result.skipped)
    if format in ENDINGS:
        written = _cf_files(parts, format, path, split, screened)
    elif format == "earlinet":
        written = _earlinet_files(parts, path, split, lacking, left_out)
    else:
        written = _geoms_files(parts, path, split, lacking, left_out)
    for finished in written:
        result.paths.append(finished)
        if progress:
            progress(finished)
    if not result.paths and left_out.messages():
        raise InputError(f"Nothing was exported. Left out: {'. '.join(left_out.messages())}.")
    if not result.paths:
        raise InputError(
            f"No slot of {', '.join(part.name for part in parts)} has a result. `lidararray status` says why."
        )
    result.missing = sorted(lacking)
    result.skipped += left_out.messages()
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


def _select(archive: Archive, format: str, product: Any, start: Any, end: Any, skipped: list[str]) -> list[Selection]:
    """The products to export. One that cannot be exported is an error if it was named, and otherwise skipped."""
    asked = [product] if isinstance(product, str) else list(dict.fromkeys(product or ()))
    if not (asked or archive.products):
        variant = f' in the variant "{archive.variant}"' if archive.variant else ""
        raise ArchiveError(f"{archive.url} holds no products{variant}. Run `lidararray process` first.")
    parts = []
    for name in asked or archive.products:
        part = Selection.of(archive, name, start, end)
        span = f" from {start or 'the start'} to {end or 'the end'}" if start or end else ""
        if cause := _objection(format, part) or (None if part.is_measured else f"has no measurement{span}"):
            skipped.append(f"{name} {cause}")
        else:
            parts.append(part)
    if skipped and (asked or not parts):
        raise InputError(f"Nothing was exported: {'; '.join(skipped)}. Choose another product, span or format.")
    return parts


def _cf_files(parts: list[Selection], format: str, out: Path, split: str | None, screened: bool) -> Iterator[Path]:
    """A NetCDF file holds one product, since the CF checker passes no file with several groups."""
    # A Zarr store needs no ending, unless its name is that of a folder with other things in it.
    is_named = out.suffix.lower() in ENDINGS[format] or (format == "zarr" and not split and is_store(out))
    stem, ending = (out.stem, out.suffix) if is_named else (parts[0].dataset.attrs["station_id"], ENDINGS[format][0])
    by_product = not is_named or (format == "netcdf" and len(parts) > 1)
    files: dict[Path, list[Selection]] = {}
    for piece in (piece for part in parts for piece in part.split(split)):
        label = "" if piece.is_interval and is_named else piece.label
        name = "_".join(filter(None, (stem, piece.name if by_product else "", label))) + ending
        files.setdefault((out.parent if is_named else out) / name, []).append(piece)
    for path, pieces in files.items():
        with replacing(path, pieces[0].mark if by_product else None) as partial:
            if format == "netcdf":
                cf.write_netcdf(partial, pieces[0], screened=screened)
            else:
                cf.write_zarr(partial, pieces, grouped=not by_product and len(parts) > 1, screened=screened)
        yield path


def _earlinet_files(
    parts: list[Selection], out: Path, split: str | None, lacking: set[str], left_out: LeftOut
) -> Iterator[Path]:
    """The files' names do not tell a Klett from a Raman product, so several products get a folder each."""
    for part in parts:
        for piece in part.split(split):
            yield from earlinet.write_earlinet(
                out / (part.name if len(parts) > 1 else "") / piece.label, piece, lacking, left_out
            )


def _geoms_files(
    parts: list[Selection], out: Path, split: str | None, lacking: set[str], left_out: LeftOut
) -> Iterator[Path]:
    for part in parts:
        writer = geoms.GeomsWriter(part, lacking, left_out)
        yield from filter(None, (writer.write(out, piece) for piece in part.split(split or "day")))
