"""An archive's parts, opened together and checked against each other."""

import warnings
from functools import cached_property

from ..archive.catalog import write_catalog
from ..archive.folder import Folder, Location
from ..archive.lock import FINISHED, was_interrupted
from ..archive.products import ProductStore, store_name, variants
from ..archive.raw import DAY_S, RAW, RawStore, day_number
from ..archive.signals import SignalStore
from ..errors import ArchiveError, ReadError, StationError
from ..products.agreement import disagreements, note_wavelengths
from ..products.pairing import default_signals
from ..readers.text.decoding import decode
from ..station.checks import absences
from ..station.file import Station, parse_station, refuse
from ..station.files import Files
from ..station.instrument import SignalKeys
from ..station.spelling import FILE_NAME, variant_file

MAX_STATION_BYTES = 16 << 20


class ArchiveContents:
    """It sees the archive as it was when each part was first used."""

    def __init__(self, location: Location, variant: str | None = None) -> None:
        self.root = Folder.at(location)
        self.variant = variant
        self.files = Files(self.root.url)
        self._state = self._writer_state()
        self.raw = RawStore(self.root)
        self.products = ProductStore(self.root, variant)
        self.signals = tuple(SignalStore(self.root, one) for one in dict.fromkeys((variant, None)))

    def require(self) -> "ArchiveContents":
        if not {FILE_NAME, RAW, self.products.name} & set(self.root.names()):
            raise ArchiveError(f"{self.root.url} is not an archive. Make one with: lidararray run ARCHIVE RAW...")
        return self

    def with_raw(self) -> "ArchiveContents":
        if not self.raw.setups or not self.raw.ledger.has_index:  # without an index, only the count shows a lost month
            self.raw.check_ledger()
        if not self.raw.setups:
            raise ArchiveError(f"{self.root.url} holds no raw data. Add some with: lidararray ingest ARCHIVE RAW...")
        return self

    def is_current(self) -> bool:
        """Whether nobody has written since this was opened, nor was writing then."""
        return self._state is not None and self._state == self._writer_state()

    def _writer_state(self) -> list[bytes | None] | None:
        stores = [self.root / RAW, self.root / store_name(self.variant)]
        return None if any(map(was_interrupted, stores)) else [store.read(FINISHED) for store in stores]

    def check_formats(self) -> bool:
        """Before any write: the catalog describes every variant. Returns whether a writer must `migrate` first."""
        others = [ProductStore(self.root, variant) for variant in variants(self.root) if variant != self.variant]
        return any(store.is_outdated for store in (self.raw, self.products, *others))

    @cached_property
    def station_text(self) -> str | None:
        return self._settings_text(FILE_NAME)

    @cached_property
    def variant_text(self) -> str | None:
        """The keys in which a variant differs from the station file, if it has a file of its own."""
        return None if self.variant is None else self._settings_text(variant_file(self.variant))

    def _settings_text(self, name: str) -> str | None:
        content = self.root.read(name)
        if content is not None and len(content) > MAX_STATION_BYTES:
            raise StationError(f"{name} is larger than {MAX_STATION_BYTES >> 20} MB, which no station file is.")
        try:
            text = None if content is None else decode(content, name)
        except ReadError as error:
            raise StationError(str(error)) from error
        if content and text and b"\0" not in content and "\ufffd" in content.decode(errors="replace"):
            warnings.warn(f"{name} is not UTF-8, so its letters were read as Western European.", stacklevel=2)
        return text

    @cached_property
    def station(self) -> Station:
        if self.station_text is None:
            raise StationError(f"{self.root.url} has no {FILE_NAME}. Write one with: lidararray init ARCHIVE RAW...")
        return self.parse(self.station_text)

    def parse(self, text: str) -> Station:
        """A station file, with the variant's keys, checked against the channels and the files of this archive."""
        station = self._checked(text, "")
        if self.variant is None or not self.variant_text:
            return station
        try:
            return self._checked(text, self.variant_text)
        except StationError as error:
            raise StationError(str(error).replace(FILE_NAME, variant_file(self.variant))) from error

    def _checked(self, text: str, variant: str) -> Station:
        station = parse_station(text, self._paired_signals, variant)
        setups = self.raw.setups.values()
        channels = list(dict.fromkeys(name for setup in setups for name in setup.constants["channel"].values.tolist()))
        days = sorted(self.raw.ledger.days)
        # A period may describe an instrument whose files have not been ingested yet.
        spans = station.between(day_number(days[0]) * DAY_S, (day_number(days[-1]) + 1) * DAY_S) if days else []
        for settings in {id(span.settings): span.settings for span in spans}.values() or [station.base]:
            refuse(absences(settings, channels, self.files))
            refuse(disagreements(settings, [setup.constants for setup in setups]))
        for settings in {id(one): one for one in (station.base, *(span.settings for span in station.spans))}.values():
            note_wavelengths(settings, [setup.constants for setup in setups])
        return station

    def write_catalog(self) -> None:
        site = None if self.station_text is None else parse_station(self.station_text).base.station
        write_catalog(self.root, site, self.raw, self.products)

    def _paired_signals(self) -> dict[str, SignalKeys]:
        return default_signals([setup.constants for setup in self.raw.setups.values()]) if self.raw.setups else {}
