"""Raw files into `raw.zarr`."""

import warnings

import xarray as xr

from .. import readers
from ..archive.checksums import DamageError
from ..archive.folder import Location
from ..archive.lock import unfinished, was_interrupted, writing
from ..archive.migration import migrate
from ..archive.raw import RawStore
from ..errors import ArchiveError
from ..pipeline.contents import ArchiveContents
from ..pipeline.outcome import Outcome, counted
from ..pipeline.probe import Needs
from ..pipeline.workers import Workers
from ..readers.search import Paths
from .listing import list_files
from .recover import recover
from .run import IngestRun


def ingest(
    archive: Location,
    raw: Paths | xr.Dataset,
    *,
    dark: Paths = (),
    replace: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Outcome:
    """Store raw profiles in an archive.

    A bad file is named in the outcome, and the other files are still stored. A profile that the archive holds already
    is skipped. So is a file of another site, and one whose times overlap those of stored profiles.

    Parameters
    ----------
    archive
        A directory or an fsspec URL.
    raw
        Raw files, folders or globs, or a Dataset like that of `read`.
    dark
        Files that were measured with the telescope covered. Those without any return signal are recognised anyway.
    replace
        These files win: they displace the stored profiles of their times, and return if they were removed.
    workers, scheduler, progress
        As for `process`.

    Returns
    -------
    An `Outcome` that counts files: `done` were stored, and `unchanged` were there already or stay removed. `failures`
    names the rest.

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
        return ingest_on(pool, archive, raw, dark, replace=replace)


def ingest_on(
    pool: Workers, archive: Location, raw: Paths | xr.Dataset, dark: Paths = (), *, replace: bool = False
) -> Outcome:
    contents = ArchiveContents(archive)
    outdated = contents.check_formats()
    given = readers.conform(raw) if isinstance(raw, xr.Dataset) else None
    listing = list_files(contents, raw if given is None else None, dark, afresh=replace)
    outcome, removed, replaced, notes = Outcome(unchanged=listing.known), listing.removed, 0, []
    if listing.unseen or given is not None or _needs_attention(contents.raw):
        if listing.unseen:
            pool.probe(Needs.of_raw(contents.root, [file.path for file in listing.unseen]))
        with writing(contents.root, "ingest") as claim:
            if outdated:
                migrate(claim, pool.display.say)
            contents = ArchiveContents(archive)
            contents.raw.check_ledger()
            with (
                unfinished(contents.raw.folder, lambda: recover(contents.raw, claim, pool)),
                pool.display.bar("Ingest", len(listing.unseen)) as advance,
            ):
                run = IngestRun(contents, claim, pool, outcome, replace=replace)
                if given is not None:
                    run.dataset(given)
                run.files(listing.unseen, advance)
                if contents.raw.has_unnamed_blocks:  # the files may have shown them to be redundant
                    recover(contents.raw, claim, pool)
                contents.raw.drop_empty_setups()
                try:
                    contents.write_catalog()
                except DamageError as error:
                    pool.display.fail(outcome, str(error))
            removed, replaced, notes = removed + run.removed, run.replaced, run.notes
    if removed:
        notes.append(
            f"{counted(removed, 'file')} had been removed or replaced, and stayed out. "
            "To bring a file back, ingest it with --replace."
        )
    for note in notes:
        pool.display.say(f"Note: {note}")
        if not pool.display.shown:
            warnings.warn(note, stacklevel=3)
    summary = f"Ingested {counted(outcome.done, 'file')}, {outcome.unchanged - removed} already there"
    if replaced:
        summary += f", {counted(replaced, 'stored profile')} replaced"
    return pool.display.conclude(outcome, summary)


def _needs_attention(store: RawStore) -> bool:
    """Whether the files that are noted may not all be stored. It is then looked at again under the lock."""
    try:
        store.check_ledger()
    except ArchiveError:
        return True
    return was_interrupted(store.folder)
