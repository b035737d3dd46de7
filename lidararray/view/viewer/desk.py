"""What the viewer reads and writes, without any widget."""

from collections.abc import Collection, Sequence
from contextlib import suppress

import numpy as np
import xarray as xr

from ...archive.folder import Location
from ...archive.lock import writing
from ...archive.products import StoredGroup, variants
from ...archive.raw import DAY_S, day_name, day_number
from ...errors import ArchiveError, LidarArrayError, StationError
from ...pipeline.home import Home
from ...pipeline.outcome import Outcome
from ...pipeline.plan import Plan
from ...pipeline.preview import Previewer
from ...pipeline.process import process_on
from ...pipeline.recipes.signals import SIGNAL_PREFIX
from ...pipeline.status import share_with_result
from ...pipeline.workers import Workers
from ...station.edit import Changes, with_period
from ...station.file import seconds
from ...station.spelling import FILE_NAME

Span = tuple[np.datetime64, np.datetime64]


class Desk:
    def __init__(self, archive: Location, variant: str | None = None) -> None:
        self._archive, self._previewer = archive, Previewer()
        # The station file before each save, and after it.
        self._saves: list[tuple[bytes, bytes]] = []
        self.open(variant)

    def open(self, variant: str | None) -> None:
        """See the archive and its station file as they are now."""
        home = Home(self._archive, variant).require().with_raw()
        plan, content = Plan(home), home.root.read(FILE_NAME)
        self.home, self.plan, self._content = home, plan, content or b""
        self.products = [name for name in home.products.groups if home.products.attrs(name).get("kind") == "product"]
        if not self.products:
            raise ArchiveError(f"{home.products.folder.url} has no products yet. Run `lidararray process` first.")
        self.variants = variants(home.root)
        self.days = [
            day_number(day) for day, found in sorted(home.products.ledger.days.items()) if found.keys() & self.products
        ]
        self._others: dict[str | None, Home] = {variant: home}
        self._signals: dict[tuple[int, str], xr.Dataset] = {}
        self._trial: tuple[str, Plan] = (plan.station.text, plan)

    def warm_up(self) -> None:
        """Load the kernels before the first page, not during the first click."""
        with suppress(LidarArrayError, IndexError):
            self._previewer(self.plan, self.days[-1], self.products[0])

    @property
    def slot(self) -> np.timedelta64:
        return np.timedelta64(self.plan.station.base.grid.slot_minutes, "m")

    def group(self, name: str, variant: str | None) -> StoredGroup | None:
        if variant not in self._others:
            self._others[variant] = Home(self._archive, variant)
        store = self._others[variant].products
        return store.stored(name) if name in store.groups else None

    def read(self, name: str, days: Sequence[int], names: Collection[str] | None = None) -> xr.Dataset | None:
        group = self.group(name, self.home.variant)
        return None if group is None else group.read(days, names)

    def shares(self, product: str) -> dict[int, tuple[float | None, dict[str, int]]]:
        """Each day's yield and count of slots by status, from the ledger alone."""
        ledger = self.home.products.ledger
        counts = {day: ledger.get(day_name(day), product).get("statuses", {}) for day in self.days}
        return {day: (share_with_result(found), found) for day, found in counts.items()}

    def is_due(self, day: int, product: str) -> bool:
        inputs = self.plan.inputs(day)
        record = self.home.products.ledger.get(day_name(day), product)
        stamp = inputs and self.plan.stamp(day, product, record, inputs)
        return bool(stamp and stamp.fingerprint != record.get("fingerprint"))

    def signal(self, day: int, name: str) -> xr.Dataset:
        if (day, name) not in self._signals:
            self._signals = {key: kept for key, kept in self._signals.items() if key[0] == day}
            self._signals[day, name] = self._previewer(self.plan, day, SIGNAL_PREFIX + name)
        return self._signals[day, name]

    def preview(self, group: str, time: np.datetime64, span: Span, changes: Changes) -> xr.Dataset:
        """The day of `time`, of which that slot is as `process` will make it once these changes are saved."""
        text = with_period(self.plan.station.text, *span, changes) if changes else self.plan.station.text
        if text != self._trial[0]:
            self._trial = (text, Plan(self.home, self.home.parse(text)))
        day, second = divmod(seconds(time), DAY_S)
        return self._previewer(self._trial[1], day, group, second // int(self.slot / np.timedelta64(1, "s")))

    def save(self, span: Span, changes: Changes, comment: str) -> None:
        text = with_period(self.plan.station.text, *span, changes, comment)
        self.home.parse(text)
        before = self._content
        self._replace(text.encode())
        self._saves.append((before, text.encode()))

    @property
    def can_undo(self) -> bool:
        return bool(self._saves) and self._saves[-1][1] == self._content

    def undo(self) -> None:
        self._replace(self._saves[-1][0])
        self._saves.pop()

    def reprocess(self) -> Outcome:
        """In this process; the command line is the place for years."""
        with Workers(0, progress=True) as pool:
            return process_on(pool, self._archive, variant=self.home.variant)

    def _replace(self, content: bytes) -> None:
        root = self.home.root
        with writing(root, "view"):
            if root.read(FILE_NAME) != self._content:
                raise StationError(
                    f"{FILE_NAME} was changed elsewhere, so it was left alone. Press Reload, then try again."
                )
            root.write(FILE_NAME, content, durable=True)
        self.open(self.home.variant)
