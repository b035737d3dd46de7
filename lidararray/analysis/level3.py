"""Climatologies by the rules of EARLINET's level 3."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import dask
import numpy as np
import xarray as xr

from ..adapter.masked import unmasked_codes
from ..errors import InputError
from ..kernels.air.sun import is_day
from . import occurrence
from .months import Month, month_of
from .periods import MonthlySeries, climatology_tree
from .quantities import (
    Indices,
    Quantity,
    Values,
    as_profiles,
    chosen,
    good_slots,
    loaded,
    needed,
    quantity,
    sources,
    units_of,
    why_refused,
)
from .regrid import onto
from .seasons import month_index
from .tasks import Compute, on_dask
from .verdicts import with_evidence

# The edges of the layers, in m above sea level. Published: the layers of EARLINET's level-3 climatologies.
EDGES = np.arange(100.0, 12_101.0, 200.0)
# The fraction of such a layer that a profile must fill. Tuned: by judgement.
COVERAGE = 0.5
CELLS_A_BLOCK = 40_000
# These methods assume the lidar ratio, so its statistics are left out: they would look like a measurement.
ASSUME_LIDAR_RATIO = ("klett", "iterative", "layered")

Derive = Callable[[xr.Dataset, Mapping[str, xr.Dataset], Values], xr.Dataset]


@dataclass(frozen=True)
class ClimatologyInput:
    """A Dataset, the variables that it gives, and how to derive them, with `products`, if they are not stored."""

    dataset: xr.Dataset
    names: list[str]
    inputs: xr.Dataset
    derive: Derive | None = None
    products: dict[str, xr.Dataset] = field(default_factory=dict)


def aggregate(
    product: xr.Dataset,
    *,
    clouds: xr.Dataset | None = None,
    layers: xr.Dataset | None = None,
    searched: Mapping[str, xr.Dataset] | None = None,
    variables: Sequence[str] | None = None,
    daylight: str = "all",
    compute: Compute = on_dask,
) -> xr.DataTree:
    """Monthly, seasonal, annual and multi-year statistics, read a month at a time.

    `clouds` and `layers` are an archive's groups of those names, and `searched` has the products in which the layers
    may have been sought. The root holds the multi-year normal and the trends; the children are `monthly`, `seasonal`,
    `annual`, `normal_monthly` and `normal_seasonal`.
    """
    product = as_profiles(product, "product")
    if "time" not in product.dims:
        raise InputError("The product has no time, so it has no climatology.")
    if not (names := chosen(product, variables, "product")):
        raise InputError(
            f"The product holds none of the usual quantities. Name one of: {', '.join(map(str, product))}."
        )
    if not variables and product.attrs.get("method") in ASSUME_LIDAR_RATIO:
        names = [name for name in names if name != "lidar_ratio"] or names
    origins = [ClimatologyInput(product, names, needed(product, names))]
    if clouds is not None and set(occurrence.CLOUD_INPUTS) <= set(clouds):
        origins.append(
            ClimatologyInput(
                clouds, occurrence.CLOUD_NAMES, clouds[occurrence.CLOUD_INPUTS], occurrence.cloud_occurrence
            )
        )
    if layers is not None and set(occurrence.LAYER_INPUTS) <= set(layers):
        inputs = with_evidence(layers, occurrence.LAYER_INPUTS + occurrence.LAYER_EVIDENCE)
        products = {name: with_evidence(one, ["backscatter", "status"]) for name, one in (searched or {}).items()}
        origins.append(ClimatologyInput(layers, occurrence.LAYER_NAMES, inputs, occurrence.layer_occurrence, products))

    tasks: list[dict[int, Any]] = []
    for source in origins:
        slots = _slots(source.dataset, daylight, product.attrs)
        months = month_index(source.dataset.time.values[slots])
        tasks.append({int(month): _month_task(source, slots[months == month]) for month in np.unique(months)})
    if not tasks[0]:
        when = "" if daylight == "all" else f" by {daylight}"
        raise InputError(f"The product has no slot with a result{when} in this span. `lidararray status` says why.")
    series = []
    computed = iter(list(compute([task for by_month in tasks for task in by_month.values()])))
    for source, by_month in zip(origins, tasks, strict=True):
        if not (results := {month: next(computed) for month in by_month}):
            continue
        for name in source.names:
            found = {month: of_month[name] for month, of_month in results.items()}
            series.append(MonthlySeries(name, units_of(source.dataset, name), sources(source.dataset, name), found))
    empty = [one.name for one in series[: len(names)] if not any(month.profiles.any() for month in one.months.values())]
    slots = _slots(product, daylight, product.attrs)
    if empty == names:
        message = f"No usable cell of {', '.join(names)} lies from {EDGES[0]:g} to {EDGES[-1]:g} m above sea level"
        reason = why_refused(product, names, slots)
        raise InputError(f"{message}: {reason}." if reason else f"{message}.")

    kept = ("station", "station_id", "latitude", "longitude", "station_altitude", "product", "method", "wavelength")
    attrs = {key: product.attrs[key] for key in kept if key in product.attrs}
    tree = climatology_tree(series, EDGES, attrs | {"daylight": daylight})
    for name in empty:
        if reason := why_refused(product, [name], slots):
            tree[name].attrs["comment"] = f"No {name} is usable: {reason}."
    return tree


def _slots(dataset: xr.Dataset, daylight: str, place: dict[Any, Any]) -> Indices:
    slots = good_slots(dataset)
    if daylight == "all":
        return slots
    if daylight not in ("day", "night"):
        raise InputError(f'daylight is "{daylight}". Give "all", "day" or "night".')
    if "latitude" not in place or "longitude" not in place:
        raise InputError("Day cannot be told from night: the product has no latitude and longitude attributes.")
    return slots[is_day(dataset.time.values[slots], place["latitude"], place["longitude"]) == (daylight == "day")]


def _month_task(source: ClimatologyInput, slots: Indices) -> Any:
    cells = max(one.sizes.get("altitude", 1) for one in (source.inputs, *source.products.values()))
    step, read, blocks = max(CELLS_A_BLOCK // cells, 1), dask.delayed(_on_layers, pure=False), []
    for first in range(0, slots.size, step):
        block = source.inputs.isel(time=slots[first : first + step])
        times = block["time"].values
        products = {name: one.isel(time=np.isin(one["time"].values, times)) for name, one in source.products.items()}
        blocks.append(read(block, source.names, source.derive, products))
    return dask.delayed(_month, pure=False)(blocks)


def _on_layers(
    block: xr.Dataset, names: list[str], derive: Derive | None, products: dict[str, xr.Dataset]
) -> dict[str, Quantity]:
    block = loaded(block)
    if derive:
        # A product that was added or dropped at some time lacks the other days.
        aligned = {
            name: unmasked_codes(with_evidence(loaded(one), ["backscatter", "status"]).reindex(time=block["time"]))
            for name, one in products.items()
            if one.sizes["time"]
        }
        block = derive(block, aligned, EDGES)
    found = {name: quantity(block, name) for name in names}
    for name in names:
        if "altitude" in block[name].dims:
            found[name] = onto(found[name], block.altitude.values, EDGES, COVERAGE)
    return {name: replace(one, terms=one.terms.astype(np.float32)) for name, one in found.items()}


def _month(blocks: list[dict[str, Quantity]]) -> dict[str, Month]:
    def joined(name: str) -> Quantity:
        fields = zip(*(vars(block[name]).values() for block in blocks), strict=True)
        return Quantity(*(np.concatenate(parts, axis=-2) for parts in fields))

    return {name: month_of(joined(name)) for name in blocks[0]}
