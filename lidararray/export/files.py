"""Which files an export consists of, and the tasks that write them."""

import threading
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from ..archive.folder import Folder
from ..pipeline.probe import Needs
from ..pipeline.workers import Workers
from . import cf, earlinet, geoms
from .left_out import LeftOut
from .selection import Selection
from .target import is_store, replacing

ENDINGS = {"netcdf": (".nc", ".nc4", ".netcdf", ".cdf"), "zarr": (".zarr",)}
# Each task carries the checksums of the product's days, so small files share one. Tuned: by judgement.
MOST_TASKS = 256
# The NetCDF library crashes if two threads of a worker use it at once.
_NETCDF = threading.Lock()


@dataclass
class Notes:
    """The empty keys of `[credits]` that files needed, and the slots that they left out."""

    lacking: set[str] = field(default_factory=set)
    left_out: LeftOut = field(default_factory=LeftOut)


# Writes one file, or the EARLINET files of one day.
Writer = Callable[[Notes], list[Path]]


def write_files(
    pool: Workers, parts: list[Selection], format: str, out: Path, split: str | None, notes: Notes, *, screened: bool
) -> Iterator[Path]:
    """Each finished file, in an order that does not depend on the workers."""
    whole = out.absolute()  # workers may have another working directory
    if format in ENDINGS:
        writers = _cf_writers(parts, format, whole, split, screened)
    elif format == "earlinet":
        writers = _earlinet_writers(parts, whole, split)
    else:
        writers = [partial(_geoms_file, whole, piece) for part in parts for piece in part.split(split or "day")]
    pool.probe(_needs(parts[0], format, whole))
    size = len(writers) // MOST_TASKS + 1 if pool.has_cluster else 1
    batches = (writers[first : first + size] for first in range(0, len(writers), size))
    for paths, found in pool.in_order(partial(_write, is_netcdf=format != "zarr"), batches):
        notes.lacking |= found.lacking
        notes.left_out.add(found.left_out)
        yield from (path if out.is_absolute() else path.relative_to(Path.cwd()) for path in paths)


def _needs(part: Selection, format: str, out: Path) -> Needs:
    """Each worker reads the station file for the credits, and so looks for the files that it names."""
    # A store that is there already is replaced, so its parent is what is written to.
    folders = (*(() if format == "zarr" and is_store(out) else (out,)), *out.parents)
    written = Folder.at(next(folder for folder in folders if folder.is_dir()))
    station = Needs.of_station(part.reader.contents.root, part.station)
    return replace(station, written=written, read=part.reader.needs.read)


def _write(writers: list[Writer], *, is_netcdf: bool) -> tuple[list[Path], Notes]:
    notes = Notes()
    with _NETCDF if is_netcdf else nullcontext():
        return [path for write in writers for path in write(notes)], notes


def _cf_writers(parts: list[Selection], format: str, out: Path, split: str | None, screened: bool) -> list[Writer]:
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
    grouped = not by_product and len(parts) > 1
    return [
        partial(_cf_file, format, path, pieces, by_product=by_product, grouped=grouped, screened=screened)
        for path, pieces in files.items()
    ]


def _cf_file(
    format: str, path: Path, pieces: list[Selection], notes: Notes, *, by_product: bool, grouped: bool, screened: bool
) -> list[Path]:
    with replacing(path, pieces[0].mark if by_product else None) as hidden:
        if format == "netcdf":
            cf.write_netcdf(hidden, pieces[0], screened=screened)
        else:
            cf.write_zarr(hidden, pieces, grouped=grouped, screened=screened)
    return [path]


def _earlinet_writers(parts: list[Selection], out: Path, split: str | None) -> list[Writer]:
    """The files' names do not tell a Klett from a Raman product, so several products get a folder each."""
    return [
        partial(_earlinet_files, out / (part.name if len(parts) > 1 else "") / piece.label, day)
        for part in parts
        for piece in part.split(split)
        for day in piece.split("day")
    ]


def _earlinet_files(folder: Path, day: Selection, notes: Notes) -> list[Path]:
    return list(earlinet.write_earlinet(folder, day, notes.lacking, notes.left_out))


def _geoms_file(folder: Path, piece: Selection, notes: Notes) -> list[Path]:
    path = geoms.GeomsWriter(piece, notes.lacking, notes.left_out).write(folder)
    return [path] if path else []
