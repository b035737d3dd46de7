"""Products as CF NetCDF or Zarr, with every stored variable and the verdicts on its values."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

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
from .selection import VALUES_A_BLOCK, Selection, now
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
COMPANIONS = ("_uncertainty", "_systematic_uncertainty", "_resolution", "_quality_flag")
SCREENED = {"screened": "Values that are not usable are missing. The variables that end in _verdict say why."}


class Array(NamedTuple):
    name: str
    sizes: dict[str, int]
    dtype: Any
    chunks: tuple[int, ...]
    fill: float | None
    attrs: dict[str, Any]


def write_netcdf(path: Path, part: Selection, *, screened: bool) -> None:
    dataset = part.dataset
    if "source" in dataset.dims:  # in CF, a coordinate named like its dimension must be numeric
        dataset = dataset.reset_index("source").rename_vars(source="source_name")
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts(_attrs(part) | (SCREENED if screened else {}))
        _copy(part, dataset, partial(_netcdf_array, file), screened=screened)


def write_zarr(path: Path, parts: Sequence[Selection], *, grouped: bool, screened: bool) -> None:
    """One part at the root, or each in a group; in Zarr's format 2, which every reader knows."""
    note = SCREENED if screened else {}
    root = zarr.open_group(path, mode="w", zarr_format=2, attributes=_common_attrs(parts) | note)
    for part in parts:
        group = root.create_group(part.name) if grouped else root
        group.attrs.update(_attrs(part) | note)
        _copy(part, part.dataset, partial(_zarr_array, group), screened=screened)
    zarr.consolidate_metadata(path, zarr_format=2)


def _netcdf_array(file: netCDF4.Dataset, array: Array) -> Any:
    for dim in [dim for dim in array.sizes if dim not in file.dimensions]:
        file.createDimension(dim, array.sizes[dim])
    # Each chunk is written once, so a cache would only hold memory, for every variable.
    packing: dict[str, Any] = {"zlib": True, "complevel": 1, "chunksizes": array.chunks, "chunk_cache": 1}
    variable = file.createVariable(
        array.name, array.dtype, tuple(array.sizes), fill_value=array.fill, **packing if "time" in array.sizes else {}
    )
    variable.setncatts(array.attrs)
    variable.set_auto_maskandscale(False)
    return variable


def _zarr_array(group: zarr.Group, array: Array) -> Any:
    attrs = {key: np.asarray(value).tolist() for key, value in array.attrs.items()}
    return group.create_array(
        array.name,
        shape=tuple(array.sizes.values()),
        dtype=array.dtype,
        chunks=array.chunks,
        fill_value=array.fill,
        attributes=attrs | {"_ARRAY_DIMENSIONS": list(array.sizes)},
        # Without a fill value, a chunk that is left out would be undefined.
        config={"write_empty_chunks": array.fill is None},
    )


def _copy(part: Selection, dataset: xr.Dataset, create: Callable[[Array], Any], *, screened: bool) -> None:
    """`dataset` is the part's, under the names that the format needs."""
    for name, attrs in PLACE.items():
        create(Array(name, {}, "float64", (), None, attrs))[...] = dataset.attrs[name]
    judged = [name for name in JUDGED if name in dataset and (verdict_of(name) in dataset or lacks_verdicts(dataset))]
    dataset = dataset.assign({verdict_of(name): _no_verdicts(dataset.variables[name], name) for name in judged})
    verdicts = _write_verdicts(part, dataset, judged, create)
    for key, stored in dataset.variables.items():
        if key in verdicts:
            continue
        name, dims = str(key), _ordered(stored)
        sizes, attrs = {dim: stored.sizes[dim] for dim in dims}, _variable_attrs(dataset, name)
        if "time" not in dims:
            is_text = stored.dtype.kind in "OTU"
            axis = create(Array(name, sizes, str if is_text else stored.dtype.name, stored.shape, None, attrs))
            axis[:] = stored.values.astype(object) if is_text else stored.values
            continue
        dtype = np.dtype(float if stored.dtype.kind == "M" else stored.dtype.name)
        fill = np.nan if dtype.kind == "f" and name not in ("time", "time_bounds") else None
        rows = _rows(sizes)
        target = create(Array(name, sizes, dtype, tuple((sizes | {"time": rows}).values()), fill, attrs))
        for start in range(0, sizes["time"], rows):
            span = slice(start, min(start + rows, sizes["time"]))
            if fill is None or (part.status[span] != Status.NO_MEASUREMENT).any():
                values = _encoded(stored.isel(time=span), part.status[span], blank=fill is not None)
                values = values.transpose(stored.get_axis_num(dims))
                if screened and LEADERS.get(name) in judged:
                    # Read back from the file, since an earlier release's verdicts are slow to make.
                    verdict = verdict_of(LEADERS[name])
                    fit = verdicts[verdict][_at(span, _ordered(dataset.variables[verdict]))] == Verdict.USABLE
                    values = np.where(fit, values, np.nan)
                if fill is None or not np.isnan(values).all():
                    target[_at(span, dims)] = values


def _no_verdicts(quantity: xr.Variable, name: str) -> xr.Variable:
    """A verdict's shape and attributes, in no memory."""
    codes = np.broadcast_to(np.int8(Verdict.NO_VALUE), quantity.shape)
    return xr.Variable(quantity.dims, codes, VARIABLES[verdict_of(name)].attrs)


def _write_verdicts(
    part: Selection, dataset: xr.Dataset, judged: list[str], create: Callable[[Array], Any]
) -> dict[str, Any]:
    """Write all verdicts in one pass, since the rule makes those that are not stored together. Return their arrays."""
    blanks = {verdict_of(name): dataset.variables[verdict_of(name)] for name in judged}
    blanks = {name: blank.transpose(*_ordered(blank)) for name, blank in blanks.items()}
    if not blanks:
        return {}
    rows, targets = min(_rows(blank.sizes) for blank in blanks.values()), {}
    for name, blank in blanks.items():
        sizes = {dim: blank.sizes[dim] for dim in _ordered(blank)}
        chunks = tuple((sizes | {"time": rows}).values())
        targets[name] = create(Array(name, sizes, blank.dtype, chunks, None, _variable_attrs(dataset, name)))
    for start in range(0, len(part.status), rows):
        span = slice(start, min(start + rows, len(part.status)))
        piece = replace(part, dataset=part.dataset.isel(time=span), status=part.status[span])
        found = {name: blank.isel(time=span).copy() for name, blank in blanks.items()}
        for block in piece.blocks(~np.isin(piece.status, (Status.NO_MEASUREMENT, Status.INCOMPLETE)), judged):
            slots = np.searchsorted(piece.dataset["time"].values, block["time"].values)
            for name, codes in found.items():
                codes[{"time": slots}] = block.variables[name]
        for name, codes in found.items():
            targets[name][_at(span, _ordered(codes))] = codes.values
    return targets


def _ordered(variable: xr.Variable) -> list[str]:
    return [dim for dim in ORDER if dim in variable.dims]


def _rows(sizes: Mapping[Any, int]) -> int:
    """The slots in a chunk of about a megabyte. Each chunk is written once."""
    width = math.prod(sizes.values()) // sizes["time"]
    return min(max(1, VALUES_A_BLOCK // 8 // width), sizes["time"])


def _at(span: slice, dims: list[str]) -> tuple[slice, ...]:
    return tuple(span if dim == "time" else slice(None) for dim in dims)


def _encoded(variable: xr.Variable, status: NDArray[np.int8], *, blank: bool) -> NDArray[Any]:
    values = variable.values
    if values.dtype.kind == "M":
        values = (values - np.datetime64(0, "s")) / np.timedelta64(1, "s")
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
    first, credits = parts[0].dataset, parts[0].archive.station.base.credits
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
    bounds = part.dataset["time_bounds"]
    stored = {
        key: value if type(value) in (str, int, float) else json.dumps(value)
        for key, value in part.dataset.attrs.items()
    }
    own = {
        "time_coverage_start": f"{bounds[0, 0].values.astype('M8[s]')}Z",
        "time_coverage_end": f"{bounds[-1, 1].values.astype('M8[s]')}Z",
    }
    return {key: value for key, value in stored.items() if value != ""} | _common_attrs([part]) | own
