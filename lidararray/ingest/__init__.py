"""Raw files into `raw.zarr`."""

import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from fnmatch import fnmatchcase

import numpy as np
import xarray as xr

from .. import readers
from ..archive.arrivals import Arrival, Arrivals, arrival
from ..archive.folder import Location
from ..archive.lock import Claim, unfinished, was_interrupted, writing
from ..archive.migration import migrate
from ..archive.raw import RawStore
from ..errors import ArchiveError
from ..pipeline.contents import ArchiveContents
from ..pipeline.outcome import Outcome, cause, counted
from ..pipeline.probe import Needs
from ..pipeline.workers import Workers
from ..readers.search import Paths, find_names
from ..station.checks import absences, sections
from ..station.file import parse_station, refuse
from .merge import DayMerge, into_blocks, midpoints, stored_profiles, united, write_blocks
from .scan import Scan, scan_files, scan_parts

# The most files and bytes in one round. This bounds the client's memory, and keeps the files in the disk cache until
# they are read the second time.
ROUND = (20_000, 4 << 30)
BATCH = (120, 32 << 20)
COMMIT_S = 2
OTHER_SITE_DEG = 1.0
GIVEN = "the Dataset"
OWN_FILES = ("station.toml", "catalog.yaml", "report/*")


def ingest(
    archive: Location,
    raw: Paths | xr.Dataset,
    *,
    dark: Paths = (),
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Outcome:
    """Store raw profiles in an archive.

    A bad file is named in the outcome, and the other files are still stored. A profile that the archive holds already
    is skipped.

    Parameters
    ----------
    archive
        A directory or an fsspec URL.
    raw
        Raw files, folders or globs, or a Dataset like that of `read`.
    dark
        Files that were measured with the telescope covered. Those without any return signal are recognised anyway.
    workers, scheduler, progress
        As for `process`.

    Returns
    -------
    An `Outcome` that counts files: `done` were stored, and `unchanged` were there already. `failures` names the rest.

    Examples
    --------
    >>> import lidararray
    >>> lidararray.ingest("hillside", "demo/raw/2024-09-14/s2491400.*")
    Outcome(done=24, unchanged=0, failures=[])

    Of the first two hours, only the second is new:

    >>> lidararray.ingest("hillside", "demo/raw/2024-09-14/s249140[01].*")
    Outcome(done=24, unchanged=24, failures=[])
    """
    with Workers(workers, scheduler, progress=progress) as pool:
        return ingest_on(pool, archive, raw, dark)


def ingest_on(pool: Workers, archive: Location, raw: Paths | xr.Dataset, dark: Paths = ()) -> Outcome:
    contents = ArchiveContents(archive)
    outdated = contents.check_formats()
    given = readers.conform(raw) if isinstance(raw, xr.Dataset) else None
    # Absolute, since workers may have another working directory.
    declared = dict.fromkeys(map(os.path.abspath, raw_files(contents, dark) if dark else ()), True)
    named = dict.fromkeys(map(os.path.abspath, raw_files(contents, raw) if given is None else ()), False)
    files = [arrival(path, declared_dark=is_dark) for path, is_dark in (named | declared).items()]
    unseen = Arrivals(contents.raw.folder).unseen(files)
    outcome = Outcome(unchanged=len(files) - len(unseen))
    if unseen or given is not None or was_interrupted(contents.raw.folder):
        if unseen:
            pool.probe(Needs.of_raw(contents.root, [file.path for file in unseen]))
        with writing(contents.root, "ingest") as claim:
            if outdated:
                migrate(claim, pool.display.say)
            contents = ArchiveContents(archive)
            contents.raw.check_ledger()
            with (
                unfinished(contents.raw.folder, contents.raw.sweep),
                pool.display.bar("Ingest", len(unseen)) as advance,
            ):
                run = _IngestRun(contents.raw, claim, pool, outcome)
                if given is not None:
                    run.store(scan_parts([(given, [GIVEN] * given.sizes["time"])], set()), [GIVEN], given)
                for files_of_round in _batches(unseen, *ROUND):
                    run.files(files_of_round, advance)
                contents.write_catalog()
    summary = f"Ingested {counted(outcome.done, 'file')}, {outcome.unchanged} already there"
    return pool.display.conclude(outcome, summary)


def raw_files(contents: ArchiveContents, paths: Paths) -> list[str]:
    """The files named, without the archive's own, which may lie among them. A wrong station file is refused here."""
    named: set[str] = set()
    if contents.station_text is not None:
        settings = parse_station(contents.station_text).base
        refuse(absences(settings, (), contents.files))
        patterns = [name for _, section in sections(settings) for name in section.named_files().values()]
        named = {
            os.path.abspath(os.path.join(contents.root.url, name))
            for one in patterns
            for name in contents.files.glob(one)
        }
    inside = os.path.join(os.path.abspath(contents.root.url), "")

    def is_own(path: str) -> bool:
        whole = os.path.abspath(path)
        return whole in named or (
            whole.startswith(inside) and any(fnmatchcase(whole[len(inside) :], name) for name in OWN_FILES)
        )

    return [path for path in find_names(paths) if not is_own(path)]


def _batches(files: Iterable[Arrival], most_files: int, most_bytes: int) -> Iterator[list[Arrival]]:
    batch: list[Arrival] = []
    size = 0
    for file in files:
        if batch and (len(batch) == most_files or size + file.size > most_bytes):
            yield batch
            batch, size = [], 0
        batch.append(file)
        size += file.size
    if batch:
        yield batch


class _IngestRun:
    def __init__(self, store: RawStore, claim: Claim, pool: Workers, outcome: Outcome) -> None:
        self._store, self._claim, self._pool, self._outcome = store, claim, pool, outcome

    def files(self, files: list[Arrival], advance: Callable[[float], None]) -> None:
        scan = Scan()
        alone: list[list[Arrival]] = []
        for batches in (_batches(files, *BATCH), alone):
            for batch, found in self._pool.map(scan_files, batches):
                if isinstance(found, Scan):
                    scan.add(found)
                elif len(batch) > 1:  # one file made the batch fail, so each is tried alone
                    alone.extend([file] for file in batch)
                    continue
                else:
                    scan.refused[batch[0].path] = f"{batch[0].path}: {cause(found)}"
                advance(len(batch) / 2)
        unstored = self.store(scan, [file.path for file in files])
        Arrivals(self._store.folder).note((file for file in files if file.path not in unstored), scan.refused)
        advance(len(files) / 2)

    def store(self, scan: Scan, paths: Sequence[str], given: xr.Dataset | None = None) -> set[str]:
        """Store what was found, and return the paths that are not stored whole."""
        added: set[str] = set()
        failed: set[str] = set()
        written: list[DayMerge] = []
        committed = time.monotonic()
        pool = self._pool if given is None else Workers(0)
        for merge, result in pool.map(write_blocks, self._merges(scan, given)):
            if isinstance(result, Exception):
                failed |= merge.paths
                message = f"{merge.day}: its {len(merge.paths)} new files were not stored: {cause(result)}"
                self._pool.display.fail(self._outcome, message)
                merge.setup.delete_blocks(block for block, _ in merge.fresh)
            else:
                added |= merge.paths
                written.append(merge)
            if time.monotonic() - committed > COMMIT_S:
                self._commit(written)
                committed = time.monotonic()
        self._commit(written)
        for path in sorted(scan.refused):
            self._pool.display.fail(self._outcome, scan.refused[path])
        self._outcome.done += len(added - failed)
        self._outcome.unchanged += len(set(paths) - added - failed - scan.refused.keys())
        return failed | scan.refused.keys()

    def _merges(self, scan: Scan, given: xr.Dataset | None) -> Iterator[DayMerge]:
        for key in sorted(scan.profiles):
            self._note_other_site(scan.setups[key], scan.profiles[key][0]["path"][0])
            setup, free = self._store.setup_like(key, scan.setups[key]), self._store.free_blocks(key)
            arrived = np.concatenate(scan.profiles[key])
            days = midpoints(arrived).astype("M8[D]")
            order = np.lexsort((np.unique(arrived["path"], return_inverse=True)[1], days))
            names, firsts = np.unique(days[order], return_index=True)
            for day, rows in zip(map(str, names), np.split(order, firsts[1:]), strict=True):
                blocks = self._store.ledger.get(day, key).get("blocks", [])
                try:
                    stored = stored_profiles(setup, blocks)
                except ArchiveError as error:
                    scan.refused |= {path: f"{path}: {error}" for path in arrived["path"][rows]}
                    continue
                profiles = united(stored, arrived[rows], scan.refused)
                fresh, record = into_blocks(profiles, stored, blocks, setup.rows, free)
                if fresh:
                    part = None
                    if given is not None:
                        part = given.isel(time=given["time"].values.astype("M8[D]") == np.datetime64(day))
                    yield DayMerge(key, day, setup, blocks, fresh, record, self._claim, part)

    def _note_other_site(self, raw: xr.Dataset, path: str) -> None:
        places = [
            [one.attrs.get(key, np.nan) for key in ("latitude", "longitude")]
            for one in (raw, *(setup.constants for setup in self._store.setups.values()))
        ]
        apart = np.abs(np.array(places[1:], float).reshape(-1, 2) - places[0]).max(axis=1) > OTHER_SITE_DEG
        if apart.size and apart.all():
            self._pool.display.say(
                f"Note: {path} states another place than the archive's files. One archive is one station."
            )

    def _commit(self, written: list[DayMerge]) -> None:
        if not written:
            return
        self._claim.check()
        for merge in written:
            self._store.ledger.put(merge.day, merge.key, merge.record)
        self._store.describe({merge.key for merge in written})
        self._store.ledger.flush()
        for merge in written:
            kept = {block for block, _ in merge.record["blocks"]}
            merge.setup.delete_blocks(block for block, _ in merge.stored if block not in kept)
        written.clear()
