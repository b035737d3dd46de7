"""Scores of a product against a reference, over any number of profiles."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..errors import InputError
from ..kernels.air.sun import is_day
from ..quality.rule import lacks_verdicts
from . import labels
from .bounds import earlinet_bounds
from .matching import Matches, match
from .pairs import WEIGHTED_BY_BACKSCATTER, ComparedProfiles, common_cells, paired
from .pooling import Pool, cell_sums, layer_sums, profile_scores
from .quantities import (
    Indices,
    Times,
    Values,
    as_profiles,
    at_wavelength,
    chosen,
    good_slots,
    loaded,
    needed,
    sources,
    spans,
    units_of,
    why_refused,
)
from .scores import Layers, checked_layers, membership
from .seasons import SEASONS, season_index
from .tasks import Compute, on_dask

# The default layers, in m above the station. Published: Mattis et al. 2016, Sect. 5.
ELDA_LAYERS = {"PBL": (500.0, 1500.0), "FT": (1500.0, 3000.0), "LL": (3000.0, 7000.0)}
# From this many days on, a day's profiles count as one observation in the confidence intervals. Tuned: by judgement.
ENOUGH_DAYS = 10
CELLS_A_BLOCK = 40_000
# Blocks are joined where they are made, until there are no more results than this. Tuned: by judgement.
MOST_TASKS = 64


class Part(NamedTuple):
    """The results for one variable: sums by layer and by height, and each block's scores on (time, layer)."""

    layers: Pool
    heights: Pool | None
    profiles: list[dict[str, NDArray[Any]]]

    def joined(self, later: "Part") -> "Part":
        heights = self.heights + later.heights if self.heights and later.heights else None
        return Part(self.layers + later.layers, heights, self.profiles + later.profiles)


@dataclass(frozen=True)
class ComparisonPlan:
    """What to compare, and how. `cells` has each variable's altitudes, or None if it has one value a slot."""

    cells: dict[str, Values | None]
    layers: Layers
    wavelength: float | None
    smooth: bool


def compare(
    product: xr.Dataset,
    reference: xr.Dataset,
    *,
    layers: Layers | None = None,
    variables: Sequence[str] | None = None,
    tolerance_minutes: float | None = None,
    smooth: bool = True,
    compute: Compute = on_dask,
) -> xr.DataTree:
    """Score a product against a reference, a few days at a time.

    The tree has a node for each variable, with the children `layers`, `heights` and `profiles`.
    """
    product = as_profiles(product, "product")
    if "time" not in product.dims:
        raise InputError("The product has no time. `score` compares single profiles.")
    wavelength = float(product.attrs["wavelength"]) if "wavelength" in product.attrs else None
    reference = at_wavelength(as_profiles(reference, "reference"), wavelength, "reference")
    names = _shared(product, reference, variables)
    ground = float(product.attrs.get("station_altitude", 0.0))
    if layers and "altitude" in product.dims:
        _check_reach(checked_layers(layers), product.altitude.values)
    layers = checked_layers(
        layers or {name: (ground + low, ground + high) for name, (low, high) in ELDA_LAYERS.items()}
    )
    cells = {name: common_cells(product, reference) if "altitude" in product[name].dims else None for name in names}
    plan = ComparisonPlan(cells, layers, wavelength, smooth)

    ours, theirs, matches = _matched(product, reference, tolerance_minutes)
    days = matches.time.astype("M8[D]").astype(np.int64)
    by_day = np.unique(days).size >= ENOUGH_DAYS
    clusters = days if by_day else np.arange(days.size)
    daylight = _daylight(matches.time, product.attrs, reference.attrs)
    groups = _groups(matches.time, daylight)
    weights = ["backscatter"] if set(names) & set(WEIGHTED_BY_BACKSCATTER) else []
    product_part = needed(product, names)
    reference_part = needed(reference, names + weights)
    if not lacks_verdicts(reference_part):
        reference_part = _without_terms(reference_part)
    size = np.bincount(matches.product[matches.product >= 0]) * product.sizes.get("altitude", 1)
    if theirs is not None:
        size = np.maximum(
            size, np.bincount(matches.reference[matches.reference >= 0]) * reference.sizes.get("altitude", 1)
        )
    tasks = [
        dask.delayed(_block, pure=False)(
            *_members(product_part, ours, matches.product, block),
            *_members(reference_part, theirs, matches.reference, block),
            groups[:, block],
            clusters[block],
            dask.delayed(plan, traverse=False, pure=False),
        )
        for block in _blocks(clusters, size)
    ]
    while len(tasks) > MOST_TASKS:
        tasks = [dask.delayed(_joined, pure=False)(*tasks[first : first + 4]) for first in range(0, len(tasks), 4)]
    # Always in the same order, so that not even the last digits depend on the workers.
    parts = reduce(_joined, compute(tasks))
    if not any(
        part.layers.totals[0].any() or (part.heights and part.heights.totals[0].any()) for part in parts.values()
    ):
        message = f"{matches.time.size} profiles match in time, but no usable cell has a value in both."
        if reason := why_refused(product, names, ours[matches.product >= 0]):
            message += f" In the product, {reason}."
        if reason := why_refused(reference, names, None if theirs is None else theirs[matches.reference >= 0]):
            message += f" In the reference, {reason}."
        raise InputError(message)

    nodes = {}
    for name, part in parts.items():
        style = labels.Style(units_of(product, name), earlinet_bounds(name, wavelength), sources(product, name))
        places = layers if cells[name] is not None else None
        nodes[f"{name}/layers"] = labels.pooled_layers(part.layers, places, style)
        if not part.layers.totals[0].any() and (reason := why_refused(product, [name], ours[matches.product >= 0])):
            nodes[f"{name}/layers"].attrs["comment"] = f"No usable {name} was compared: in the product, {reason}."
        nodes[f"{name}/profiles"] = labels.profiles(part.profiles, matches.time, daylight, places, style)
        if part.heights is not None:
            nodes[f"{name}/heights"] = labels.pooled_heights(part.heights, cells[name], style)
    attrs = {key: product.attrs[key] for key in ("station", "product", "wavelength") if key in product.attrs}
    attrs |= {"product_profiles": ours.size, "pairs": matches.time.size, "days": np.unique(days).size}
    attrs |= {"independent_unit": "day" if by_day else "profile", "same_resolution": int(smooth)}
    attrs |= {"start": str(matches.time[0].astype("M8[m]")), "end": str(matches.time[-1].astype("M8[m]"))}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **nodes})


def _without_terms(reference: xr.Dataset) -> xr.Dataset:
    """Only the rule reads a reference's systematic terms, and they are most of its size."""
    return reference.drop_dims("source", errors="ignore")


def _check_reach(layers: Layers, altitudes: Values) -> None:
    if not membership(altitudes, layers).any():
        listing = ", ".join(f"{name}={bottom:g}:{top:g}" for name, (bottom, top) in layers.items())
        raise InputError(
            f"No cell lies in {listing}. Give layers in metres above sea level: "
            f"the product reaches from {altitudes[0]:g} to {altitudes[-1]:g}."
        )


def _shared(product: xr.Dataset, reference: xr.Dataset, variables: Sequence[str] | None) -> list[str]:
    ours, theirs = chosen(product, variables, "product"), chosen(reference, variables, "reference")
    names = [n for n in ours if n in theirs and ("altitude" in product[n].dims) == ("altitude" in reference[n].dims)]
    if not names:
        held = [f"{name}({', '.join(map(str, v.dims))})" for name, v in list(reference.data_vars.items())[:8]]
        raise InputError(
            f"The reference has none of the product's {', '.join(ours) or 'variables'} on time and altitude. "
            f"It holds: {', '.join(held) or 'nothing'}. Use the stored names."
        )
    return names


def _matched(
    product: xr.Dataset, reference: xr.Dataset, tolerance_minutes: float | None
) -> tuple[Indices, Indices | None, Matches]:
    if tolerance_minutes is not None and not tolerance_minutes >= 0:
        raise InputError(f"The tolerance is {tolerance_minutes} minutes, but cannot be negative.")
    if not (ours := good_slots(product)).size:
        raise InputError("The product has no slot with a result. `lidararray status` says why.")
    our_spans = spans(product)[ours]
    if "time" not in reference.dims:
        order = np.argsort(our_spans[:, 0], kind="stable")
        middle = our_spans[order, 0] + (our_spans[order, 1] - our_spans[order, 0]) // 2
        return ours[order], None, Matches(np.arange(ours.size), np.arange(0), middle)
    if not (theirs := good_slots(reference)).size:
        raise InputError("The reference has no profile with a result.")
    their_spans = spans(reference)[theirs]
    matches = match(our_spans, their_spans, tolerance_minutes)
    if not matches.time.size:
        periods = [f"{side.min().astype('M8[m]')} to {side.max().astype('M8[m]')}" for side in (our_spans, their_spans)]
        raise InputError(
            f"No profile matches in time: the product has results from {periods[0]}, the reference from {periods[1]}. "
            "Both must be in UTC; a larger tolerance pairs profiles that lie apart."
        )
    return ours, theirs, matches


def _daylight(times: Times, *attrs: dict[Any, Any]) -> Values:
    """1 by day, 0 by night, NaN if the place is unknown."""
    for known in attrs:
        if "latitude" in known and "longitude" in known:
            return is_day(times, float(known["latitude"]), float(known["longitude"])).astype(np.float64)
    return np.full(times.size, np.nan)


def _groups(times: Times, daylight: Values) -> Values:
    """Whether each time belongs to each group, on (season × daylight, time)."""
    every = np.ones(times.size, bool)
    seasons = np.array([every, *(season_index(times) == index for index in range(len(SEASONS)))])
    return (seasons[:, None] & np.array([every, daylight == 1, daylight == 0])).reshape(-1, times.size)


def _blocks(clusters: Indices, size: Indices) -> list[slice]:
    """Split the pairs into blocks that fit in memory, without splitting a cluster (a day, or one profile)."""
    starts = np.flatnonzero(np.diff(clusters, prepend=clusters[0] - 1))
    filled = (np.cumsum(size) - size)[starts] // CELLS_A_BLOCK
    cuts = [*starts[np.diff(filled, prepend=-1) > 0], clusters.size]
    return [slice(*pair) for pair in pairwise(cuts)]


def _members(dataset: xr.Dataset, slots: Indices | None, pairs: Indices, block: slice) -> tuple[xr.Dataset, Any]:
    if slots is None:
        return dataset, None
    members = np.flatnonzero((pairs >= block.start) & (pairs < block.stop))
    members = members[np.argsort(pairs[members], kind="stable")]
    if "time" not in dataset.dims:
        return dataset, None
    return dataset.isel(time=slots[members]), pairs[members]


def _block(
    product: xr.Dataset,
    our_pairs: Indices,
    reference: xr.Dataset,
    their_pairs: Indices | None,
    groups: Values,
    clusters: Indices,
    plan: ComparisonPlan,
) -> dict[str, Part]:
    sides = (
        ComparedProfiles(loaded(product), our_pairs),
        ComparedProfiles(_without_terms(loaded(reference)), their_pairs),
    )
    groups, parts = groups.astype(np.float64), {}
    for name, cells in plan.cells.items():
        sums = cell_sums(*paired(*sides, name, clusters.size, cells, plan.smooth))
        inside = np.ones((1, 1)) if cells is None else membership(cells, plan.layers)
        bounds = earlinet_bounds(name, plan.wavelength)
        of_layers = layer_sums(sums, inside, bounds)
        heights = None if cells is None else Pool.of(sums, groups, clusters)
        parts[name] = Part(Pool.of(of_layers, groups, clusters), heights, [profile_scores(of_layers, bounds)])
    return parts


def _joined(first: dict[str, Part], *later: dict[str, Part]) -> dict[str, Part]:
    for parts in later:
        first = {name: part.joined(parts[name]) for name, part in first.items()}
    return first
