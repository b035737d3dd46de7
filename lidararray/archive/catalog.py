"""Intake catalogs. They name only Intake's own readers, so they open without lidararray."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import yaml

from ..errors import ArchiveError
from ..station.site import Site
from .folder import Folder, digest
from .products import LAYOUT_KEY, Layout, ProductStore, variants
from .raw import RAW, RawStore

CATALOG = "catalog.yaml"
HERE = "{CATALOG_DIR}"


class CatalogEntry(NamedTuple):
    """A Zarr group, with the fields by which it is found."""

    url: str
    group: str
    chunks: dict[str, int]
    metadata: dict[str, Any]


def write_catalog(root: Folder, site: Site | None, raw: RawStore) -> None:
    place = {} if site is None else {"station": site.id, "station_name": site.name} | _position(site)
    entries = {}
    for key, setup in raw.setups.items():
        if days := list(raw.days_of(key)):
            wavelengths = sorted(set(setup.constants["wavelength"].values.tolist()))
            fields: dict[str, Any] = {"kind": "raw", "wavelength": wavelengths, "start": days[0], "end": days[-1]}
            name = "raw" if len(raw.setups) == 1 else f"raw_{key}"
            entries[name] = CatalogEntry(f"{HERE}/{RAW}", key, {"profile": setup.rows}, place | fields)
    for variant in variants(root):
        store = ProductStore(root, variant)
        for name, group in store.groups.items():
            attrs = group["attributes"]
            fields = {"kind": "product", "product": name, "variant": variant}
            fields |= {key: attrs.get(key) for key in ("method", "wavelength")}
            fields |= {key: attrs.get(f"time_coverage_{key}", "")[:10] or None for key in ("start", "end")}
            chunks = Layout(**attrs[LAYOUT_KEY]).dask_chunks
            entries[name + (f"@{variant}" if variant else "")] = CatalogEntry(
                f"{HERE}/{store.name}", name, chunks, place | fields
            )
    root.update(CATALOG, as_yaml(entries, place))


def _position(site: Site) -> dict[str, float]:
    return {"latitude": site.latitude, "longitude": site.longitude, "station_altitude": site.altitude_m}


def as_yaml(entries: Mapping[str, CatalogEntry], metadata: Mapping[str, Any]) -> bytes:
    data, readers = {}, {}
    for name, entry in entries.items():
        token = digest(entry.url, entry.group)
        data[token] = {
            "datatype": "intake.readers.datatypes:Zarr",
            "kwargs": {"url": entry.url, "root": entry.group, "storage_options": None},
            "metadata": {},
            "user_parameters": {},
        }
        readers[name] = {
            "reader": "intake.readers.readers:XArrayDatasetReader",
            "kwargs": {"args": [f"{{data({token})}}"], "chunks": dict(entry.chunks)},
            "output_instance": "xarray:Dataset",
            "metadata": dict(entry.metadata),
            "user_parameters": {},
        }
    catalog = {
        "version": 2,
        "metadata": dict(metadata),
        "aliases": {name: name for name in entries},
        "entries": readers,
        "data": data,
        "user_parameters": {},
    }
    return str(
        yaml.dump(catalog, Dumper=getattr(yaml, "CSafeDumper", yaml.SafeDumper), allow_unicode=True, sort_keys=False)
    ).encode()


def read_entries(folder: Folder, name: str = CATALOG) -> dict[str, CatalogEntry]:
    """The entries of a catalog that lidararray wrote, with their addresses made absolute."""
    content = folder.read(name)
    if content is None:
        raise ArchiveError(f"{folder.url}/{name} does not exist. `lidararray process` writes an archive's catalog.")
    try:
        catalog = yaml.load(content, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        entries = {}
        for key, reader in catalog["entries"].items():
            data = catalog["data"][reader["kwargs"]["args"][0].removeprefix("{data(").removesuffix(")}")]["kwargs"]
            url = data["url"].replace(HERE, folder.url)
            entries[key] = CatalogEntry(url, data["root"], reader["kwargs"]["chunks"], dict(reader["metadata"]))
    except (yaml.YAMLError, KeyError, IndexError, TypeError, AttributeError) as error:
        raise ArchiveError(f"{folder.url}/{name} is not a catalog that lidararray wrote.") from error
    return entries
