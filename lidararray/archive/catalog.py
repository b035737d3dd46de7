"""Intake catalogs. They name only Intake's own readers, so they open without lidararray."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import yaml

from ..errors import ArchiveError
from ..station.site import Site
from .checksums import CURE, DamageError, crc
from .folder import Folder, digest
from .products import LAYOUT_KEY, Layout, ProductStore, store_name, variants
from .raw import RAW, RawStore

CATALOG = "catalog.yaml"
HERE = "{CATALOG_DIR}"
# The first line of an archive's catalog. That of a network has none, since its addresses may be edited.
_CHECKSUM_LINE = re.compile(rb"# checksum: ([0-9a-f]{8})\n")


class CatalogEntry(NamedTuple):
    """A Zarr group, with the fields by which it is found."""

    url: str
    group: str
    chunks: dict[str, int]
    metadata: dict[str, Any]


def write_catalog(root: Folder, site: Site | None, raw: RawStore, opened: ProductStore | None = None) -> None:
    """`opened` is a store that the writer has at hand, and need not be read again."""
    place = {} if site is None else {"station": site.id, "station_name": site.name} | _position(site)
    content = as_yaml(_entries(root, place, raw, opened), place)
    root.update(CATALOG, f"# checksum: {crc(content).hex()}\n".encode() + content)


def is_intact(root: Folder, *, checked: bool) -> bool:
    """Whether an archive's catalog is whole, and names the groups and days that are stored."""

    def spans(entries: Mapping[str, CatalogEntry]) -> dict[str, Any]:
        return {name: (one.group, one.metadata.get("start"), one.metadata.get("end")) for name, one in entries.items()}

    wanted, content = spans(_entries(root, {}, RawStore(root))), root.read(CATALOG)
    if content is None:
        return not wanted
    try:
        stored = spans(_parse(root, CATALOG, content))
    except DamageError:
        return False
    return stored == wanted and (not checked or bool(_CHECKSUM_LINE.match(content)))


def _entries(
    root: Folder, place: dict[str, Any], raw: RawStore, opened: ProductStore | None = None
) -> dict[str, CatalogEntry]:
    entries = {}
    for key, setup in raw.setups.items():
        if days := list(raw.days_of(key)):
            wavelengths = sorted(set(setup.constants["wavelength"].values.tolist()))
            fields: dict[str, Any] = {"kind": "raw", "wavelength": wavelengths, "start": days[0], "end": days[-1]}
            name = "raw" if len(raw.setups) == 1 else f"raw_{key}"
            entries[name] = CatalogEntry(f"{HERE}/{RAW}", key, {"profile": setup.rows}, place | fields)
    for variant in variants(root):
        store = opened if opened and opened.name == store_name(variant) else ProductStore(root, variant)
        for name, group in sorted(store.groups.items()):
            attrs = group["attributes"]
            fields = {"kind": "product", "product": name, "variant": variant}
            fields |= {key: attrs.get(key) for key in ("method", "wavelength")}
            fields |= {key: attrs.get(f"time_coverage_{key}", "")[:10] or None for key in ("start", "end")}
            chunks = Layout(**attrs[LAYOUT_KEY]).dask_chunks
            entries[name + (f"@{variant}" if variant else "")] = CatalogEntry(
                f"{HERE}/{store.name}", name, chunks, place | fields
            )
    return entries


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
    return _parse(folder, name, content)


def _parse(folder: Folder, name: str, content: bytes) -> dict[str, CatalogEntry]:
    if (line := _CHECKSUM_LINE.match(content)) and line[1] != crc(content[line.end() :]).hex().encode():
        raise DamageError.of(folder, name)
    try:
        catalog = yaml.load(content, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        entries = {}
        for key, reader in catalog["entries"].items():
            data = catalog["data"][reader["kwargs"]["args"][0].removeprefix("{data(").removesuffix(")}")]["kwargs"]
            url = data["url"].replace(HERE, folder.url)
            entries[key] = CatalogEntry(url, data["root"], reader["kwargs"]["chunks"], dict(reader["metadata"]))
    except (yaml.YAMLError, KeyError, IndexError, TypeError, AttributeError) as error:
        cure = f" If it was, it is damaged. {CURE}" if name == CATALOG else ""
        raise DamageError(f"{folder.url}/{name} is not a catalog that lidararray wrote.{cure}") from error
    return entries
