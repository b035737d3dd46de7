"""Products as CF NetCDF or Zarr, with every stored variable and the verdicts on its values."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray

from ..analysis.verdicts import LEADERS
from ..quality.rule import lacks_verdicts
from ..variables import VARIABLES
from ..variables.flags import Status
from ..variables.verdicts import JUDGED, Verdict, verdict_of
from ..version import __version__
from .containers import Array, Container, NetCdfContainer, ZarrContainer
from .selection import VALUES_A_BLOCK, Selection, now
from .slot_array import SlotArray, chunk_rows
from .target import MARK

TIME_ATTRS = {
    "units": "seconds since 1970-01-01 00:00:00",
    "calendar": "standard",
    "units_metadata": "leap_seconds: none",
}
# CF wants other dimensions before time and height.
ORDER = ("source", "layer", "time", "altitude", "bounds")
PLACE = {
    "latitude": {"long_name": "latitude of the station", "standard_name": "latitude", "units": "degrees_north"},
    "longitude": {"long_name": "longitude of the station", "standard_name": "longitude", "units": "degrees_east"},
}
# An array of codes that has fewer empty chunks than this is written whole. Tuned: by judgement.
SPARSE = 16
COMPANIONS = ("_uncertainty", "_systematic_uncertainty", "_resolution", "_quality_flag")
SCREENED = {"screened": "Values that are not usable are missing. The variables that end in _verdict say why."}


def write_netcdf(path: Path, part: Selection, *, screened: bool) -> None:
    dataset = part.dataset
    if "source" in dataset.dims:  # in CF, a coordinate named like its dimension must be numeric
        dataset = dataset.reset_index("source").rename_vars(source="source_name")
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts(_attrs(part) | (SCREENED if screened else {}))
        _copy(part, dataset, NetCdfContainer(file), screened=screened)


def write_zarr(path: Path, parts: Sequence[Selection], *, grouped: bool, screened: bool) -> None:
    """One part at the root, or each in a group; in Zarr's format 2, which every reader knows."""
    note = SCREENED if screened else {}
    root = zarr.open_group(path, mode="w", zarr_format=2, attributes=_common_attrs(parts) | note)
    for part in parts:
        group = root.create_group(part.name) if grouped else root
        group.attrs.update(_attrs(part) | note)
        _copy(part, part.dataset, ZarrContainer(group, path), screened=screened)
    zarr.consolidate_metadata(path, zarr_format=2)


def _copy(part: Selection, dataset: xr.Dataset, container: Container, *, screened: bool) -> None:
    """`dataset` is the part's, under the names that the format needs. The file has every slot of the part's span."""
    for name, attrs in PLACE.items():
        container.create(Array(name, {}, "float64", (), None, attrs))[...] = dataset.attrs[name]
    judged = [name for name in JUDGED if name in dataset and (verdict_of(name) in dataset or lacks_verdicts(dataset))]
    dataset = dataset.assign({verdict_of(name): _no_verdicts(dataset.variables[name], name) for name in judged})
    verdicts, axes = _write_verdicts(part, dataset, judged, container), part.time_axes()
    for key, stored in dataset.variables.items():
        name = str(key)
        if name in axes:
            _write_axis(container, dataset, name, _seconds(axes[name]))
        elif "time" not in stored.dims:
            _write_axis(container, dataset, name, stored.transpose(*_ordered(stored)).values)
        elif name not in verdicts:
            # Read back from the file, since an earlier release's verdicts are slow to make.
            leader = verdicts.get(verdict_of(LEADERS[name])) if screened and name in LEADERS else None
            _write_variable(part, dataset, name, container, leader)


def _write_axis(container: Container, dataset: xr.Dataset, name: str, values: NDArray[Any]) -> None:
    is_text = values.dtype.kind in "OTU"
    sizes = dict(zip(_ordered(dataset.variables[name]), values.shape, strict=True))
    chunks = tuple(min(size, VALUES_A_BLOCK // 16) if dim == "time" else size for dim, size in sizes.items())
    dtype, attrs = str if is_text else values.dtype.name, _variable_attrs(dataset, name)
    container.create(Array(name, sizes, dtype, chunks, None, attrs))[:] = values.astype(object) if is_text else values


def _write_variable(
    part: Selection, dataset: xr.Dataset, name: str, container: Container, verdicts: SlotArray | None
) -> None:
    """With `verdicts`, only the usable values."""
    stored = dataset.variables[name]
    target = _slot_array(part, dataset, name, container, _rows(part, stored, container))
    is_float = target.target.dtype.kind == "f"
    for block in target.blocks(_most_slots(stored)):
        if is_float and (part.status[block] == Status.NO_MEASUREMENT).all():
            continue
        values = _encoded(stored.isel(time=block), part.status[block], blank=is_float)
        if verdicts is not None:
            held = ~np.isnan(values).reshape(len(values), -1).all(axis=1)
            fit = verdicts.read(block, held) == Verdict.USABLE
            values[held] = np.where(fit[:, None] if fit.ndim < values.ndim else fit, values[held], np.nan)
        target.write(block, values)
    if not is_float:
        container.complete(target)


def _slot_array(part: Selection, dataset: xr.Dataset, name: str, container: Container, rows: int) -> SlotArray:
    stored = dataset.variables[name]
    sizes = _sizes(part, stored)
    dtype = np.dtype(float if stored.dtype.kind == "M" else stored.dtype.name)
    code = VARIABLES[name].fill if name in VARIABLES else 0
    chunks, attrs = tuple((sizes | {"time": rows}).values()), _variable_attrs(dataset, name)
    if dtype.kind == "f":
        target = container.create(Array(name, sizes, dtype, chunks, np.nan, attrs))
        return SlotArray(target, list(sizes), rows, part.places, np.nan)
    empty_chunks = (sizes["time"] - np.count_nonzero(part.status != Status.NO_MEASUREMENT)) // rows
    target = container.create(Array(name, sizes, dtype, chunks, None, attrs, code if empty_chunks >= SPARSE else None))
    return SlotArray(target, list(sizes), rows, part.places, code)


def _no_verdicts(quantity: xr.Variable, name: str) -> xr.Variable:
    """A verdict's shape and attributes, in no memory."""
    codes = np.broadcast_to(np.int8(Verdict.NO_VALUE), quantity.shape)
    return xr.Variable(quantity.dims, codes, VARIABLES[verdict_of(name)].attrs)


def _write_verdicts(
    part: Selection, dataset: xr.Dataset, judged: list[str], container: Container
) -> dict[str, SlotArray]:
    """Write all verdicts in one pass, since the rule makes those that are not stored together. Return their arrays."""
    blanks = {verdict_of(name): _time_first(dataset.variables[verdict_of(name)]) for name in judged}
    if not blanks:
        return {}
    widest = max(blanks, key=lambda name: blanks[name].size)
    rows = _rows(part, blanks[widest], container)
    targets = {name: _slot_array(part, dataset, name, container, rows) for name in blanks}
    for span in targets[widest].blocks(_most_slots(blanks[widest])):
        piece = replace(part, dataset=part.dataset.isel(time=span), status=part.status[span])
        found = {name: blank.isel(time=span).copy() for name, blank in blanks.items()}
        for block in piece.blocks(~np.isin(piece.status, (Status.NO_MEASUREMENT, Status.INCOMPLETE)), judged):
            slots = np.searchsorted(piece.dataset["time"].values, block["time"].values)
            for name, codes in found.items():
                codes[{"time": slots}] = block.variables[name]
        for name, codes in found.items():
            targets[name].write(span, codes.values)
    for target in targets.values():
        container.complete(target)
    return targets


def _ordered(variable: xr.Variable) -> list[str]:
    return [dim for dim in ORDER if dim in variable.dims]


def _time_first(variable: xr.Variable) -> xr.Variable:
    return variable.transpose("time", *(dim for dim in _ordered(variable) if dim != "time"))


def _sizes(part: Selection, variable: xr.Variable) -> dict[str, int]:
    """In the file."""
    slots = int((part.span[1] - part.span[0]) // part.slot)
    return {dim: slots if dim == "time" else variable.sizes[dim] for dim in _ordered(variable)}


def _rows(part: Selection, variable: xr.Variable, container: Container) -> int:
    """The slots in a chunk: about a megabyte, or less where measurements are sparse."""
    sizes, written = _sizes(part, variable), part.places[part.status != Status.NO_MEASUREMENT]
    if container.stores_blanks and variable.dtype.kind not in "fM":
        written = np.arange(sizes["time"])
    return chunk_rows(sizes, written, VALUES_A_BLOCK // 8, container.chunk_cost)


def _most_slots(variable: xr.Variable) -> int:
    """That are read at once."""
    return max(1, VALUES_A_BLOCK * variable.sizes["time"] // variable.size)


def _seconds(times: NDArray[np.datetime64]) -> NDArray[np.float64]:
    return np.asarray((times - np.datetime64(0, "s")) / np.timedelta64(1, "s"))


def _encoded(variable: xr.Variable, status: NDArray[np.int8], *, blank: bool) -> NDArray[Any]:
    """With time first."""
    values = _time_first(variable.compute()).values
    values = _seconds(values) if values.dtype.kind == "M" else values.copy()
    if blank:
        # A day whose writing was interrupted can hold numbers of two runs.
        values[status == Status.INCOMPLETE] = np.nan
    return values


def _variable_attrs(dataset: xr.Dataset, name: str) -> dict[str, Any]:
    variable = dataset.variables[name]
    if name == "time_bounds":
        return {}
    attrs = dict(variable.attrs)
    if variable.dtype.kind == "M":
        attrs |= TIME_ATTRS | ({"bounds": "time_bounds"} if name == "time" else {})
    attrs |= {key: np.array(attrs[key], variable.dtype) for key in ("flag_values", "flag_masks") if key in attrs}
    if name not in dataset.coords:
        labelled = "source" in variable.dims and "source_name" in dataset.coords
        attrs["coordinates"] = " ".join([*PLACE, "source_name"] if labelled else PLACE)
    if companions := [key for key in (verdict_of(name), *(name + suffix for suffix in COMPANIONS)) if key in dataset]:
        flags = ["status", "quality_flag", "cloud_flag"] if "altitude" in variable.dims else ["status"]
        attrs["ancillary_variables"] = " ".join(companions + [flag for flag in flags if flag in dataset])
    return attrs


def _common_attrs(parts: Sequence[Selection]) -> dict[str, Any]:
    first, credits = parts[0].dataset, parts[0].station.base.credits
    attrs = {
        "Conventions": "CF-1.11",
        "title": f"Aerosol lidar profiles at {first.attrs['station']}: {', '.join(part.name for part in parts)}",
        "source": "ground-based lidar",
        "history": f"{now()}Z: exported by lidararray {__version__}",
        "institution": credits.institution,
        "creator_name": credits.pi.name,
        "creator_email": credits.pi.email,
        "publisher_name": credits.submitter.name,
        "publisher_email": credits.submitter.email,
        "publisher_phone": credits.submitter.phone,
        "instrument": credits.system,
        "license": credits.rules_of_use,
        "acknowledgement": credits.acknowledgement,
        MARK: ", ".join(part.mark for part in parts),
    }
    return {key: value for key, value in attrs.items() if value}


def _attrs(part: Selection) -> dict[str, Any]:
    stored = {
        key: value if type(value) in (str, int, float) else json.dumps(value)
        for key, value in part.dataset.attrs.items()
    }
    own = {
        "time_coverage_start": f"{part.span[0].astype('M8[s]')}Z",
        "time_coverage_end": f"{part.span[1].astype('M8[s]')}Z",
    }
    stored["warning"] = part.warning
    return {key: value for key, value in stored.items() if value != ""} | _common_attrs([part]) | own
