"""An archive as users open it."""

from html import escape
from typing import Any
from uuid import uuid4

import numpy as np
import xarray as xr

from ..archive.checksums import DamageError
from ..archive.folder import Location
from ..archive.ledger import LEDGER
from ..archive.profiles import open_profiles
from ..errors import InputError
from ..quality.screening import screen
from ..station.file import Station
from ..station.files import Files
from .contents import ArchiveContents
from .interval import interval_profile
from .plan import Plan
from .preview import Previewer
from .provenance import recorded_settings
from .selection import day_range
from .signals import lazy_signals
from .status import status

BYTES_A_RAW_CHUNK = 96 << 20


def open_archive(archive: Location, variant: str | None = None) -> "Archive":
    """Open an archive, to read its raw profiles, signals and products.

    Parameters
    ----------
    archive
        A directory or an fsspec URL.
    variant
        Its products are then those of `process --variant`.

    Returns
    -------
    The `Archive`, as it is now.

    Examples
    --------
    >>> import lidararray
    >>> "raman_355" in lidararray.open_archive("demo").products
    True
    """
    return Archive(archive, variant)


class Archive:
    """An archive as it was when `open_archive` opened it. Its Datasets are lazy."""

    def __init__(self, archive: Location, variant: str | None = None) -> None:
        self._contents = ArchiveContents(archive, variant).require()

    @property
    def url(self) -> str:
        return self._contents.root.url

    @property
    def variant(self) -> str | None:
        return self._contents.variant

    @property
    def station(self) -> Station:
        """The station file: `.base` outside all periods, and `.at(time)`."""
        return self._contents.station

    @property
    def files(self) -> Files:
        return self._contents.files

    @property
    def groups(self) -> list[str]:
        """All that `product` opens: the products, `clouds`, `layers`, `quicklook` and the calibrations."""
        return list(self._contents.products.groups)

    @property
    def products(self) -> list[str]:
        """The stored products of the station file."""
        return [name for name in self.groups if self._contents.products.attrs(name).get("kind") == "product"]

    @property
    def setups(self) -> list[str]:
        """The keys of the set-ups of channels and bins, the earliest first."""
        return list(self._contents.raw.setups)

    def raw(self, setup: str | None = None) -> xr.Dataset:
        """The raw profiles, on the recorder's clock.

        Parameters
        ----------
        setup
            One of `setups`. It is needed only if there are several.

        Returns
        -------
        The Dataset that `lidararray.read` would give, but lazy.

        Examples
        --------
        >>> import lidararray
        >>> lidararray.open_archive("demo").raw().channel.values[:2].tolist()
        ['BT0', 'BC0']
        """
        store = self._contents.with_raw().raw
        if setup not in store.setups and (setup is not None or len(store.setups) > 1):
            spans = [f'"{key}" ({min(days)} to {max(days)})' for key in store.setups if (days := store.days_of(key))]
            raise InputError(f"{self.url}: choose a set-up of channels and bins. Give as `setup` {' or '.join(spans)}.")
        key = setup or self.setups[0]
        blocks = [block for day in store.days_of(key).values() for block in day]
        dataset = open_profiles(store.setups[key], blocks, load_small=False)
        signal, rows = dataset["raw_signal"], store.setups[key].rows
        chunk = rows * max(1, BYTES_A_RAW_CHUNK // (rows * signal.nbytes // len(signal)))
        return dataset.chunk({"time": chunk}, token=uuid4().hex)

    def product(self, name: str, *, screened: bool = False) -> xr.Dataset:
        """A stored group.

        Parameters
        ----------
        name
            One of `groups`.
        screened
            Gives NaN wherever a value is not usable, as `lidararray.screen` does. By default every value is kept.

        Returns
        -------
        Its variables on `time` and `altitude`, lazily. `status` says why a slot has no result, and each quantity's
        `NAME_verdict` why a value is not usable.

        Examples
        --------
        >>> import lidararray
        >>> lidararray.open_archive("demo").product("klett_355").backscatter.dims
        ('time', 'altitude')
        """
        product = self._contents.products.open(name)
        return screen(product) if screened else product

    def signal(self, name: str, *, screened: bool = True, fine: bool = False) -> xr.Dataset:
        """The range-corrected signal that the products are made from, on their grid, from the stored signals.

        Parameters
        ----------
        name
            A signal of the station file.
        screened
            Whether the profiles that the cloud mask rejects are left out of the means, as they are for a retrieval.
            The clouds' optical depths and attenuated backscatter are made from all profiles of the sky.
        fine
            At the fine time step of the quicklook and of attenuated backscatter, instead of in slots.

        Returns
        -------
        A lazy Dataset that the functions of `retrieve` take: `signal` with its uncertainties, systematic terms and
        flags. Its `pressure` and `temperature` are the station's, so it can be given to `molecular` as the atmosphere.

        Examples
        --------
        >>> import lidararray
        >>> signal = lidararray.open_archive("demo").signal("355")
        >>> signal.wavelength, signal.units
        (354.7, 'mV m2')
        """
        return lazy_signals(Plan(self._contents.with_raw()), [str(name)], screened=screened, fine=fine)[0]

    def profile(self, name: str, start: Any, end: Any) -> xr.Dataset:
        """One retrieval of a product from the mean signals of an interval, which may span many days.

        The signals of the interval's slots are averaged as by `preprocess.average`: the clear profiles, or for
        attenuated backscatter all of the sky. The product's settings are those that hold at the interval's middle, and
        calibrations are the means of those of its slots.

        Parameters
        ----------
        name
            A product of the station file.
        start, end
            In UTC. A slot counts if its middle is at or after `start` and before `end`.

        Returns
        -------
        The product's variables in memory, with a `time` of length one. `plot.profiles` and `export_products` take it.

        Examples
        --------
        >>> import lidararray
        >>> night = lidararray.open_archive("demo").profile("raman_355", "2024-09-14T00:00", "2024-09-14T03:00")
        >>> lidararray.Status(night.status.item()).name, night.profile_count.item()
        ('GOOD', 72)
        """
        return interval_profile(Plan(self._contents.with_raw()), name, start, end)

    def preview(self, day: Any, group: str, station: str | None = None) -> xr.Dataset:
        """One day of a group as `process` would store it. Nothing is written.

        Calibrations are fitted to the estimates that are stored, so a product that needs a new one has none yet.

        Parameters
        ----------
        day
            A UTC date.
        group
            A product or another group. `signal:NAME` gives that signal.
        station
            The text of another station file. By default the archive's own serves.

        Returns
        -------
        The day's slots, in memory.

        Examples
        --------
        >>> import lidararray
        >>> archive = lidararray.open_archive("demo")
        >>> text = archive.station.text.replace("lidar_ratio_sr = 50", "lidar_ratio_sr = 35")
        >>> archive.preview("2024-09-14", "klett_355", text).lidar_ratio.max().item()
        35.0
        """
        plan = Plan(self._contents, None if station is None else self._contents.parse(station))
        return Previewer()(plan, int(day_range(day, None)[0]), group)

    def status(self) -> dict[str, Any]:
        """What the archive holds, what is due, and why slots have no result.

        Returns
        -------
        What `lidararray status --json` prints.

        Examples
        --------
        >>> import lidararray
        >>> lidararray.open_archive("demo").status()["days_due"]
        0
        """
        return status(self._contents)

    def provenance(self, group: str, day: Any) -> dict[str, Any]:
        """The settings, inputs and software version with which one day of a group was made.

        Parameters
        ----------
        group
            One of `groups`.
        day
            A UTC date.

        Returns
        -------
        `fingerprint`, `inputs`, `software` and `settings`. The last is a list with the station file's tables for each
        period of the day, without the keys at their default. In it, `methods` is another name for `products`.
        A day that failed and has kept its old values gives their settings, and None as its fingerprint.

        Examples
        --------
        >>> import lidararray
        >>> (settings,) = lidararray.open_archive("demo").provenance("raman_355", "2024-09-14")["settings"]
        >>> settings["products"]["raman_355"]["raman"]
        '387'
        """
        ledger, date = self._contents.products.ledger, str(np.datetime64(day, "D"))
        record = ledger.get(date, group)
        if date[:7] in ledger.damaged:
            ledger.require()
        if "settings" not in record:
            raise InputError(f"{self.url}: {group} has no finished result for {date}.")
        for key in filter(None, record.get("station_file", record["settings"])):
            if ledger.shared(key) is None:
                raise DamageError.of(self._contents.products.folder, f"{LEDGER}/shared/{key}.json")
        settings = [tables | {"methods": tables.get("products", {})} for tables in recorded_settings(ledger, record)]
        return {key: record.get(key) for key in ("fingerprint", "inputs", "software")} | {"settings": settings}

    def _summary(self) -> dict[str, str]:
        days = sorted(self._contents.raw.ledger.days)
        attrs = next(map(self._contents.products.attrs, self.groups), {})
        return {
            "Archive": self.url + (f" (variant {self.variant})" if self.variant else ""),
            "Station": attrs.get("station", "not processed yet"),
            "Raw data": f"{len(days)} days from {days[0]} to {days[-1]}" if days else "none",
            "Products": ", ".join(self.products) or "none",
            "Other groups": ", ".join(name for name in self.groups if name not in self.products) or "none",
        }

    def __repr__(self) -> str:
        return "\n".join(f"{key + ':':14}{value}" for key, value in self._summary().items())

    def _repr_html_(self) -> str:
        cell = '<tr><th style="text-align:left">{}</th><td style="text-align:left">{}</td></tr>'
        return f"<table>{''.join(cell.format(key, escape(value)) for key, value in self._summary().items())}</table>"
