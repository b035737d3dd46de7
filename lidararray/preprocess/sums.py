"""Groups of profiles, and the sums over small bundles of profiles from which the mean of any group is made."""

from dataclasses import dataclass

import numpy as np

from ..kernels.compiled import Floats, Integers
from ..kernels.signal.binning import group_means
from ..kernels.spans import reduce_groups

# Each profile is rounded to this many bits of a column's usual size. Derived: four times as fine as the 32-bit numbers
# of the products, and still 27 bits short of where a sum of 64-bit numbers stops being exact.
BITS = 26
# The usual size is the lower quartile in about this many profiles, so that neither clouds nor wild values set it.
# Tuned: by judgement.
SAMPLED_PROFILES = 64


@dataclass(frozen=True)
class Groups:
    """`index` gives each profile's group, or −1. Without it, every profile is a group."""

    index: Integers | None
    size: int

    def total(self, values: Floats) -> Floats:
        if self.index is None:
            return values
        return np.bincount(self.index + 1, values, self.size + 1)[1:].astype(np.float64)

    def mean(self, values: Floats, weights: Floats, *, squared: bool = False) -> tuple[Floats, Floats]:
        """Each group's weighted mean of `values` (profiles, columns), and the summed weight of each mean."""
        if self.index is None:
            return values, np.where(weights > 0, weights, np.nan)[:, None]
        mean, weight = group_means(np.ascontiguousarray(values), weights, self.index, self.size, squared)
        return mean, np.where(weight > 0, weight, np.nan)


@dataclass(frozen=True)
class Sums:
    """Sums over bundles of profiles, weighted with the shots, on (bundles, columns); NaN where a bundle has no value.

    All terms of a column are whole multiples of one power of two, so they add without rounding. A mean thus has the
    same bits however its profiles were bundled, and one channel's gaps cannot change another's result.
    """

    total: Floats
    # One column only, unless some profiles of a bundle lack values that others have.
    shots: Floats
    # For each profile its bundle, or −1 if it has no shots.
    bundle: Integers

    @classmethod
    def of(cls, values: Floats, shots: Floats, bundles: Groups, *, squared: bool = False) -> "Sums":
        """With `squared`, the values are variances."""
        assert bundles.index is not None
        bundle = np.where(shots > 0, bundles.index, -1)
        with np.errstate(invalid="ignore"):
            terms = _rounded(values * (shots**2 if squared else shots)[:, None])
        known = ~np.isnan(terms)
        terms[~known] = 0
        total, whole = reduce_groups(np.add, terms, bundle, bundles.size), bundles.total(shots)[:, None]
        counted = reduce_groups(np.add, known * shots[:, None], bundle, bundles.size)
        total[counted == 0] = np.nan
        return cls(total, whole if ((counted == 0) | (counted == whole)).all() else counted, bundle)

    def mean(self, groups: Groups, *, squared: bool = False) -> tuple[Floats, Floats]:
        """As `Groups.mean` gives it. A group must hold whole bundles."""
        assert groups.index is not None
        summed = self.bundle >= 0
        group = np.full(len(self.total), -1)
        group[self.bundle[summed]] = groups.index[summed]
        if (group[self.bundle[summed]] != groups.index[summed]).any():
            raise ValueError("a mean cannot take a part of a bundle of profiles")
        used = group >= 0
        parts = self.total[used], self.shots[used]
        known = ~np.isnan(parts[0])
        total, shots = (reduce_groups(np.add, np.where(known, part, 0.0), group[used], groups.size) for part in parts)
        shots[shots == 0] = np.nan
        return total / (shots**2 if squared else shots), shots


def _rounded(terms: Floats) -> Floats:
    sample = terms[:: max(1, len(terms) // SAMPLED_PROFILES)]
    usual = _lower_quartile(sample)
    if (unknown := np.isnan(usual)).any():
        usual[unknown] = _lower_quartile(terms[:, unknown])
    step = np.ldexp(1.0, np.frexp(np.nan_to_num(usual, nan=1.0))[1] - BITS)
    return np.asarray(np.rint(terms / step) * step)


def _lower_quartile(values: Floats) -> Floats:
    """Of each column's sizes that are finite and not zero; NaN if there are none."""
    sizes = np.sort(np.where(np.isfinite(values) & (values != 0), np.abs(values), np.nan), axis=0)
    return np.take_along_axis(sizes, np.isfinite(sizes).sum(0, keepdims=True) // 4, axis=0)[0]
