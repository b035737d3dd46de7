"""One ingest under the lock, round by round: scan the files, judge what they hold, store it, and note the files."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import xarray as xr

from ..archive.arrivals import NOTE, Arrival, Arrivals
from ..archive.lock import Claim
from ..archive.raw import day_number
from ..pipeline.contents import ArchiveContents
from ..pipeline.outcome import Outcome, cause
from ..pipeline.workers import Workers
from ..station.file import ALWAYS, parse_station
from .commit import apply_changes
from .merge import FOREIGN, Merge, Replacing
from .profiles import NOT_STORED, Profiles, joined, midpoints
from .scan import Scan, scan_files, scan_parts
from .sites import StatedSite, StationSites

# The most files and bytes in one round. This bounds the client's memory, and keeps the files in the disk cache until
# they are read the second time.
ROUND = (20_000, 4 << 30)
# A larger cluster gets a multiple of that, so that each worker has some tasks of each step. Tuned: by judgement.
THREADS_A_ROUND, MOST_MULTIPLE = 8, 8
# The most files and bytes that one task scans. Tuned: so that a task takes some twenty times what it costs to send.
BATCH = (200, 64 << 20)
GIVEN = "the Dataset"


class IngestRun:
    """Besides the `outcome`, it counts the files that stay `removed`, and the stored profiles that were `replaced`."""

    def __init__(
        self, contents: ArchiveContents, claim: Claim, pool: Workers, outcome: Outcome, *, replace: bool = False
    ) -> None:
        self._store, self._claim, self._pool, self._outcome = contents.raw, claim, pool, outcome
        self._station = None if contents.station_text is None else parse_station(contents.station_text)
        self._replacing = Replacing() if replace else None
        self._arrivals = Arrivals(self._store.folder)
        self.removed = self.replaced = 0
        self.notes: list[str] = []

    def dataset(self, given: xr.Dataset) -> None:
        self._ingest(scan_parts([(given, [GIVEN] * given.sizes["time"])], set()), {GIVEN}, given)

    def files(self, files: list[Arrival], advance: Callable[[float], None] = lambda _: None) -> None:
        multiple = min(-(-self._pool.threads // THREADS_A_ROUND), MOST_MULTIPLE)
        most_files, most_bytes = (multiple * limit for limit in ROUND)
        rounds, replacing = list(_batches(files, most_files, most_bytes)), self._replacing
        if replacing is not None and len(rounds) > 1:
            replacing.takes_back = False
            waiting = [file for of_round in rounds for file in self._round(of_round, advance)]
            replacing.takes_back = True
            rounds, advance = list(_batches(waiting, most_files, most_bytes)), lambda _: None
        for of_round in rounds:
            self._round(of_round, advance)

    def _round(self, files: list[Arrival], advance: Callable[[float], None]) -> list[Arrival]:
        """Returns the files that have removed profiles."""
        scan = self._scan(files, advance)
        unstored, removed = self._ingest(scan, {file.path for file in files})
        days = _days_of_files(scan)
        settled = [file for file in files if file.path in days and file.path not in unstored]
        notes = np.array([(file.mark, *days[file.path], 0, file.path in removed) for file in settled], NOTE)
        notes["held"] = self._store.profile_counter()(notes["first_day"], notes["last_day"])
        self._arrivals.note([file.path for file in settled], notes, scan.refused)
        advance(len(files) / 2)
        return [file for file in files if file.path in removed]

    def _scan(self, files: list[Arrival], advance: Callable[[float], None]) -> Scan:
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
        scan.found.sort(key=lambda found: found.profiles["path"][0])
        return scan

    def _ingest(self, scan: Scan, paths: set[str], given: xr.Dataset | None = None) -> tuple[set[str], set[str]]:
        """Returns the paths that are not stored whole, and those that have removed profiles."""
        store, display = self._store, self._pool.display
        self._claim.check()
        for key in scan.setups.keys() & store.damaged_setups():
            store.write_setup(key, scan.setups[key])
        arrived, foreign = self._judge_sites(scan)
        merge = Merge(store, self._pool, scan.setups, arrived, foreign, self._station, self._replacing)
        for key in sorted(merge.keys - store.groups.keys()):
            first = next(one for one in scan.found if one.key == key and (one.profiles["block"] != FOREIGN).any())
            store.write_setup(key, scan.setups[key].drop_attrs(deep=False).assign_attrs(first.attrs))
        scan.refused |= merge.refused
        self.notes += [
            f"The recorder's clock seems to have been set back at {time.astype('M8[s]')}. All profiles are kept. "
            "If it changed its time zone, give station.utc_offset_h in a period."
            for time in merge.clock_steps
        ]

        changes = list(merge.changes())
        failed, failed_days = set[str](), set()
        for change, reason in apply_changes(store, self._claim, self._pool, changes, given):
            failed |= change.paths
            failed_days.add(change.day)
            display.fail(self._outcome, f"{change.day}: its {len(change.paths)} new files were not stored: {reason}")
        if failed_days:  # also a file that only declares a stored profile dark
            for profiles in arrived.values():
                failed.update(
                    profiles["path"][np.isin(midpoints(profiles).astype("M8[D]").astype(str), list(failed_days))]
                )
        changes = [change for change in changes if change.day not in failed_days]
        self._arrivals.forget([day_number(change.day) for change in changes if change.changes_removals])
        if self._replacing is not None and not self._replacing.takes_back:
            paths = paths - merge.removed  # they are counted when they are read again
        for path in sorted(scan.refused.keys() & paths):
            display.fail(self._outcome, scan.refused[path])
        added = set[str]().union(*(change.paths for change in changes))
        self._outcome.done += len((added & paths) - failed)
        unchanged = paths - added - failed - scan.refused.keys()
        self._outcome.unchanged += len(unchanged)
        self.removed += len(unchanged & merge.removed)
        self.replaced += sum(len(digests) for change in changes for digests in change.taken_out.values())
        return failed | scan.refused.keys(), merge.removed

    def _judge_sites(self, scan: Scan) -> tuple[dict[str, Profiles], dict[str, str]]:
        """Each set-up's profiles, with those of other sites marked, and for each of their files the reason."""
        stated = [StatedSite.of(found.attrs) for found in scan.found]
        files: Counter[StatedSite] = Counter()
        for site, found in zip(stated, scan.found, strict=True):
            files[site] += len(set(found.profiles["path"]))
        keys = sorted(self._store.named_setups.intersection(self._store.readable_setups()))
        stored = {key: StatedSite.of(self._store.setup(key).constants.attrs) for key in keys}
        sites = StationSites(self._station, stored.values(), files)
        accepted_from = {site: sites.accepted_from(site) for site in files}
        parts: dict[str, list[Profiles]] = {}
        foreign: dict[str, str] = {}
        for site, found in zip(stated, scan.found, strict=True):
            profiles = found.profiles
            is_foreign = profiles["stop"].astype("M8[s]").astype(np.int64) < accepted_from[site]
            profiles["block"] = np.where(is_foreign, FOREIGN, NOT_STORED)
            if is_foreign.any():
                foreign |= dict.fromkeys(profiles["path"][is_foreign], sites.refusal(site))
            parts.setdefault(found.key, []).append(profiles)

        doubts = sites.doubts([site for site in files if accepted_from[site] < ALWAYS])
        self.notes += [doubt for doubt in doubts if doubt not in self.notes]
        for key in sites.disproved(stored):
            days = list(self._store.days_of(key))
            self._pool.display.fail(
                self._outcome,
                f"The first files of the stored set-up {key} ({days[0]} to {days[-1]}) state {stored[key]}, but files "
                f"of {sites.reference} have now arrived. If those were another station's, take them out with "
                "`lidararray remove`.",
            )
            ours = [
                found for site, found in zip(stated, scan.found, strict=True) if found.key == key and sites.agrees(site)
            ]
            if ours:
                self._store.write_setup(key, scan.setups[key], attrs=ours[0].attrs)
        arrived = {key: joined(found) for key, found in parts.items()}
        return {key: one[np.argsort(one["path"], kind="stable")] for key, one in arrived.items()}, foreign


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


def _days_of_files(scan: Scan) -> dict[str, tuple[int, int]]:
    """The first and the last day of each file's profiles."""
    profiles = joined(found.profiles for found in scan.found)
    pairs = set(zip(profiles["path"], midpoints(profiles).astype("M8[D]").astype(int).tolist(), strict=True))
    spans: dict[str, tuple[int, int]] = {}
    for path, day in pairs:
        first, last = spans.get(path, (day, day))
        spans[path] = (min(first, day), max(last, day))
    return spans
