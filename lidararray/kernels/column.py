"""Which cells make a column, and their weights. Arrays are (..., cells), ascending; heights are above the lidar."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from .compiled import Booleans, Floats, Integers

# Aerosol is sought in running means over this depth (m). Tuned: by judgement.
SEARCH_DEPTH = 600.0
# A layer must exceed the first number of standard deviations. Above the reference window and in strong noise, false
# layers are frequent and spoil the column, so the second applies there. Tuned: by judgement.
LAYER_SIGMAS, STRICT_LAYER_SIGMAS = 3.0, 5.0
# Aerosol of less optical depth than this does not raise the column's top. Tuned: by judgement.
NEGLIGIBLE_DEPTH = 0.005
# The air above a lofted layer is clean if it is this factor fainter than the faintest layer. Tuned: by judgement.
CLEAN_AIR_FACTOR = 2
# The lidar ratio (sr) that scales backscatter to extinction in the search for aerosol. Tuned: by judgement.
TYPICAL_LIDAR_RATIO = 50.0
# Noise is strong where it adds this much optical depth in a kilometre. Air that is left out of the column must hold
# less than this, too. Tuned: by judgement.
NOISE_LIMIT = 0.01
# Standard deviations added to the optical depth of the air that is left out. Tuned: by judgement.
MARGIN_SIGMAS = 2
# Without a reference window, a profile that ends below this height (m) gives no column. Tuned: by judgement.
LEAST_PROFILE_TOP = 4000.0
# Without a reference window, the column ends at most this far (m) above the aerosol. Higher up, a forward solution
# only adds error. Tuned: by judgement.
HAZE_DEPTH = 1500.0
# A profile counts as smoothed where its resolution exceeds this many cells. Tuned: by judgement.
SMOOTHED_CELLS = 1.01


class ResolvedProfile(NamedTuple):
    """Values with their random uncertainty and their resolution (m)."""

    value: Floats
    sigma: Floats
    resolution: Floats

    @property
    def noisy(self) -> Booleans:
        return self.sigma * np.sqrt(1000 * self.resolution) > NOISE_LIMIT


class Column(NamedTuple):
    """Where a column lies. All but `inside` have one value a profile, on a last axis of length 1."""

    bottom: Integers
    top: Integers
    inside: Booleans
    # Whether the profile shows that the aerosol ends, and whether the column has no gap and starts under any cloud.
    ends: Booleans
    whole: Booleans
    open_below: Booleans
    # Whether one of its cells is flagged as instrumental.
    spoiled: Booleans


def thickness(height: Floats) -> Floats:
    """The depth of each cell."""
    return np.gradient(height)


def integral_to_centres(values: Floats, length: Floats) -> Floats:
    """The integral from the bottom of the lowest cell to each cell's centre."""
    parts = values * length
    return np.cumsum(parts, -1) - parts / 2


def running_mean(values: Floats, cells: int) -> Floats:
    """The mean of the finite values around each cell; NaN where there is none."""
    finite = np.isfinite(values)
    total = uniform_filter1d(np.where(finite, values, 0.0), cells, mode="constant")
    share = uniform_filter1d(finite.astype(float), cells, mode="constant")
    return total / np.where(share > 0.5 / cells, share, np.nan)


def first(mask: Booleans) -> Integers:
    """The index of the lowest true cell, or the number of cells; shaped to broadcast against the profiles."""
    return np.where(mask.any(-1), mask.argmax(-1), mask.shape[-1])[..., None]


def last(mask: Booleans) -> Integers:
    """The index of the highest true cell, or -1."""
    return mask.shape[-1] - 1 - first(mask[..., ::-1])


def pick(values: Floats, index: Integers) -> Floats:
    """Each profile's value at its own index."""
    return np.take_along_axis(values, index.clip(0, values.shape[-1] - 1), -1)


def widen(mask: Booleans, reach: Floats | float, height: Floats) -> Booleans:
    """Add the cells that lie within their own `reach` (m) of a true one."""
    if not mask.any():
        return mask
    below = np.maximum.accumulate(np.where(mask, height, -np.inf), -1)
    above = np.minimum.accumulate(np.where(mask, height, np.inf)[..., ::-1], -1)[..., ::-1]
    return mask | (np.minimum(height - below, above - height) < reach)


def aerosol_top(load: ResolvedProfile, cloud: Booleans, reference: Floats, height: Floats) -> tuple[Integers, Booleans]:
    """The highest cell that may hold aerosol that matters, and whether the profile shows that the aerosol ends there.

    `load` is the best available measure of aerosol, scaled to extinction, and NaN where unknown. `reference` is the
    bottom of the window that the retrieval took for clean, or NaN.
    """
    depth = thickness(height)
    cells = round(SEARCH_DEPTH / depth.mean()) | 1
    index = np.arange(height.size)
    known = np.isfinite(load.value) & ~cloud
    mean = running_mean(np.where(known, load.value, np.nan), cells)
    variance = np.where(known, load.sigma**2 * np.minimum(load.resolution / (cells * depth), 1), np.nan)
    noise = np.sqrt(running_mean(variance, cells).clip(0))
    sigmas = np.where(load.noisy, STRICT_LAYER_SIGMAS, LAYER_SIGMAS)
    found = known & (mean > sigmas * noise) & ~(height >= reference)

    # A lofted layer counts only with clean air above it, below any cloud. A baseline drift or a cloud's edge has none.
    faint = NEGLIGIBLE_DEPTH / SEARCH_DEPTH
    aloft = known & (height >= reference) & (index < first(cloud & (height >= reference)) - cells)
    clear = aloft & (np.abs(mean) <= np.maximum(noise, faint / CLEAN_AIR_FACTOR))
    found |= aloft & (mean > np.maximum(STRICT_LAYER_SIGMAS * noise, faint)) & (index < last(clear))

    def above(values: Floats, where: Booleans) -> Floats:
        return np.cumsum(np.where(where, values * depth, 0.0)[..., ::-1], -1)[..., ::-1]

    top = last(found & (above(load.value, found) > NEGLIGIBLE_DEPTH))
    # Under a reference window, air may be left out only where it is shown to be clean despite its noise.
    under = (height < reference) & ~cloud
    doubt = np.abs(above(load.value, under)) + MARGIN_SIGMAS * np.sqrt(above(load.sigma**2 * load.resolution, under))
    top = np.maximum(top, last(under & ~(doubt < NOISE_LIMIT)))
    end = last(known & (index < first(load.noisy & known & (index > top))))
    high_enough = height[end] >= min(LEAST_PROFILE_TOP, height[-1] - depth[-1])
    return top, np.isfinite(reference) | (high_enough & (top < end - cells))


def find_column(
    extinction: ResolvedProfile,
    load: ResolvedProfile,
    cloud: Booleans,
    instrumental: Booleans,
    reference: Floats,
    height: Floats,
) -> Column:
    """The cells of the column, and whether all of them can be trusted. Extinction is NaN where it is unusable.

    The column goes on above the aerosol, up to the reference window, as long as the extinction's noise is low. So it
    includes thin haze, but no strong noise.
    """
    index = np.arange(height.size)
    # Smoothing spreads a cloud beyond its own cells.
    smoothed = extinction.resolution > SMOOTHED_CELLS * thickness(height)
    cloud = widen(cloud, smoothed * extinction.resolution / np.sqrt(2), height)
    usable = np.isfinite(extinction.value) & ~cloud
    bottom = first(usable)
    load = load._replace(value=np.where(index >= bottom, load.value, np.nan))
    aerosol, ends = aerosol_top(load, cloud, reference, height)

    gap = ~usable & ~cloud
    end = np.where(np.isnan(reference), height[aerosol.clip(0)] + HAZE_DEPTH, reference)
    stop = gap | (extinction.noisy & ~cloud) | (height >= end)
    top = last(usable & (index < first(stop & (index > np.maximum(aerosol, bottom)))))
    spanned = (index >= bottom) & (index <= np.maximum(top, aerosol))
    broken, spoiled = (np.any(cells & spanned, axis=-1, keepdims=True) for cells in (gap, instrumental & ~cloud))
    return Column(bottom, top, usable & (index <= top), ends & (top > bottom), ~broken, first(cloud) > bottom, spoiled)


def extrapolation(bottom: Integers, height: Floats, scale_height: float | None) -> Floats:
    """The depth (m) that, times the extinction of the lowest cell, gives the optical depth below that cell.

    Extinction is constant there, or rises towards the ground as exp(-z/H) (LAS Eq. 9, on the particles alone).
    """
    bottom = bottom.clip(0, height.size - 1)
    centre = height[bottom]
    edge = np.maximum(centre - thickness(height)[bottom] / 2, 0.0)
    if scale_height is None:
        return edge
    return scale_height * (np.exp(centre / scale_height) - np.exp((centre - edge) / scale_height))


def depth_from_lidar(extinction: Floats, bottom: Integers, below: Floats, height: Floats) -> Floats:
    """The optical depth to the centre of each cell from `bottom` up; `below` is that cell's `extrapolation`."""
    counted = np.nan_to_num(np.where(np.arange(height.size) >= bottom, extinction, 0.0))
    lowest = (counted * (np.arange(height.size) == bottom)).sum(-1, keepdims=True)
    return integral_to_centres(counted, thickness(height)) + below * lowest


def molecular_depth(extinction: Floats, height: Floats) -> Floats:
    """The molecules' optical depth from the lidar to the centre of each cell."""
    bottom = first(height > 0)
    return depth_from_lidar(extinction, bottom, extrapolation(bottom, height, None), height)
