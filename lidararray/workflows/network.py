"""Many stations' archives as one catalog, and one Dataset."""

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..archive.catalog import HERE, CatalogEntry, as_yaml, read_entries
from ..archive.folder import Folder, LocalFolder, Location
from ..archive.products import ProductStore
from ..archive.settled import is_settled
from ..errors import ArchiveError, InputError, choices
from .joined_stations import join_stations

# Files round the wavelength: 355 finds 354.7, and 1064 finds 1064.2.
WAVELENGTH_TOLERANCE_NM = 1.0
POSITION = ("latitude", "longitude", "station_altitude")


def join_catalogs(archives: Iterable[Location], out: Location) -> "Network":
    """Write one Intake catalog of many stations' archives.

    Parameters
    ----------
    archives
        Directories or fsspec URLs. Archives on a disk are named by relative paths, so they can be moved together with
        the catalog.
    out
        The catalog to write: a name that ends in .yaml or .yml.

    Returns
    -------
    The new catalog as a `Network`. Its entries are named STATION/GROUP.

    Examples
    --------
    >>> import lidararray
    >>> network = lidararray.join_catalogs(["demo"], "network.yaml")
    >>> network["hil/raman_355"]["station_name"]
    'Hillside'
    """
    folder, name = _split(out)
    if not name.endswith((".yaml", ".yml")):
        raise InputError(f"{out}: Intake opens a catalog by its ending. Name it, for example, network.yaml.")
    if (existing := folder.read(name)) is not None and b"\n  stations:" not in existing:
        raise InputError(f"{out} exists and is no network catalog. Choose another name.")
    entries: dict[str, CatalogEntry] = {}
    owners: dict[str, str] = {}
    for root in map(Folder.at, archives):
        for key, entry in read_entries(root).items():
            station = entry.metadata.get("station")
            if station is None:
                raise ArchiveError(f"{root.url} has no station yet. Run `lidararray init`, then `process`.")
            if owners.setdefault(station, root.url) != root.url:
                raise InputError(f'{owners[station]} and {root.url} both have the station id "{station}". Change one.')
            on_disk = isinstance(root, LocalFolder) and isinstance(folder, LocalFolder)
            url = f"{HERE}/{os.path.relpath(entry.url, folder.url)}".replace(os.sep, "/") if on_disk else entry.url
            entries[f"{station}/{key}"] = entry._replace(url=url)
    if not entries:
        raise InputError("No archives were given.")
    folder.write(name, as_yaml(entries, {"stations": sorted(owners)}))
    return open_network(out)


def open_network(catalog: Location) -> "Network":
    """Open a catalog of one archive or of many.

    Parameters
    ----------
    catalog
        The path or fsspec URL of a catalog that `join_catalogs` or `lidararray catalog` wrote, or of an archive's own
        `catalog.yaml`.

    Returns
    -------
    A `Network`, which maps the name of each entry to its fields.

    Examples
    --------
    >>> import lidararray
    >>> entry = lidararray.open_network("demo/catalog.yaml")["raman_355"]
    >>> entry["method"], entry["wavelength"], entry["start"]
    ('raman', 354.7, '2024-09-14')
    """
    return Network(read_entries(*_split(catalog)))


class Network(Mapping[str, dict[str, Any]]):
    """The entries of a catalog: a mapping from each name to its fields, such as `station` and `wavelength`."""

    def __init__(self, entries: Mapping[str, CatalogEntry]) -> None:
        self._entries = dict(entries)

    def __getitem__(self, name: str) -> dict[str, Any]:
        return dict(self._entries[name].metadata)

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        return f"<Network of {', '.join(self) or 'nothing'}>"

    def search(
        self,
        *,
        station: str | None = None,
        product: str | None = None,
        method: str | None = None,
        wavelength: float | None = None,
        start: Any = None,
        end: Any = None,
    ) -> "Network":
        """Select the entries that match all the given conditions.

        Parameters
        ----------
        station
            The station's id.
        product
            The product's name.
        method
            The product's method, such as "raman".
        wavelength
            In nm. It matches within 1 nm, so 355 finds 354.7.
        start, end
            The entry must have data between these days, both included.

        Returns
        -------
        A `Network` of the matching entries.

        Examples
        --------
        >>> import lidararray
        >>> lidararray.open_network("demo/catalog.yaml").search(method="raman", wavelength=532)
        <Network of raman_532>
        """
        exact = {"station": station, "product": product, "method": method}

        def matches(fields: Mapping[str, Any]) -> bool:
            offsets = np.abs(np.array(fields.get("wavelength"), float) - (wavelength or 0))
            return (
                all(value is None or fields.get(key) == value for key, value in exact.items())
                and (wavelength is None or bool((offsets <= WAVELENGTH_TOLERANCE_NM).any()))
                and (start is None or bool(np.datetime64(fields["end"], "D") >= np.datetime64(start)))
                and (end is None or bool(np.datetime64(fields["start"], "D") < np.datetime64(end) + 1))
            )

        return Network({name: entry for name, entry in self._entries.items() if matches(entry.metadata)})

    def open(self, product: str | None = None, *, variant: str | None = None) -> xr.Dataset:
        """Open one product of each station as one lazy Dataset.

        No value is changed. Where the stations' altitudes differ, each cell goes to the nearest altitudes of a common
        axis with the finest step, and `cell_altitude` gives its own centre. The time axis has the times of all
        stations. A warning names each station whose product is out of date.

        Parameters
        ----------
        product
            The product's name. It may be left out if each station has only one product, as after a `search`.
        variant
            Open the products of this variant.

        Returns
        -------
        The product's variables on (`station`, `time`, `altitude`), with the position of each station.

        Examples
        --------
        >>> import lidararray
        >>> profiles = lidararray.open_network("demo/catalog.yaml").open("raman_355")
        >>> dict(profiles.backscatter.sizes)
        {'station': 1, 'time': 48, 'altitude': 250}
        """
        chosen: dict[str, CatalogEntry] = {}
        for entry in self._entries.values():
            fields = entry.metadata
            wanted = (
                fields["kind"] == "product" and fields["variant"] == variant and product in (None, fields["product"])
            )
            if wanted and (other := chosen.setdefault(fields["station"], entry)) is not entry:
                raise InputError(
                    f"{fields['station']} has {other.group} and {entry.group}. Name one, or search further."
                )
        if not chosen:
            known = dict.fromkeys(fields["product"] for fields in self.values() if "product" in fields)
            raise InputError(f'No station has a product "{product}". {choices(product or "", known, "Products")}')
        groups, outdated = [], []
        for station, entry in chosen.items():
            root = _split(entry.url)[0]
            store = ProductStore(root, variant)
            groups.append(store.stored(entry.group))
            if warning := _warning(root, store, variant, entry.group):
                outdated.append(f"{station}/{warning}")
        joined = join_stations(groups)
        if outdated:
            joined.attrs["warning"] = " ".join(outdated)
            warnings.warn("\n".join(outdated), stacklevel=2)
        positions = {key: ("station", [entry.metadata[key] for entry in chosen.values()]) for key in POSITION}
        return joined.assign_coords({"station": list(chosen), **positions})


def _warning(root: Folder, store: ProductStore, variant: str | None, group: str) -> str:
    """Why a station's group is out of date. Planning a run, which tells, costs a second for ten years of data."""
    if is_settled(root, variant, group):
        return ""
    if store.version == 1:
        return f"{group} is out of date: the first release made it. Run `lidararray process`."
    from ..pipeline.product_reader import ProductReader

    return ProductReader(root.url, variant).warning(group)


def _split(location: Location) -> tuple[Folder, str]:
    parent, _, name = Folder.at(location).url.rpartition("/")
    return Folder.at(parent or "/"), name
