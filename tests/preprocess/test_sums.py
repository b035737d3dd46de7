"""Means from bundles of profiles."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lidararray.preprocess.sums import Groups, Sums


def profiles(seed):
    """Columns from 1e-12 to 1e3, with gaps, saturation, and profiles without shots."""
    random = np.random.default_rng(seed)
    values = np.logspace(-12, 3, 12) * random.lognormal(size=(120, 12))
    values[random.random(values.shape) < 0.05] = np.nan
    values[7, 3], values[:, 5] = np.inf, np.nan
    return random, values, random.choice([0.0, 599.0, 600.0, 1200.0], 120)


@given(st.integers(0, 1000), st.booleans())
def test_a_mean_has_the_same_bits_however_its_profiles_were_bundled(seed, squared):
    random, values, shots = profiles(seed)
    slots = Groups(np.arange(120) // 30 - 1, 3)
    coarse, fine = Groups(np.arange(120) // 30, 4), Groups(np.arange(120) // 30 * 7 + random.integers(7, size=120), 28)
    first, second = (
        Sums.of(values, shots, one, squared=squared).mean(slots, squared=squared) for one in (coarse, fine)
    )
    np.testing.assert_array_equal(first, second)
    np.testing.assert_allclose(first, slots.mean(values, shots, squared=squared), rtol=1e-8)


def test_a_wild_value_costs_the_other_profiles_no_precision():
    _, values, shots = profiles(0)
    values[0], shots[0], slots = 1e30, 600, Groups(np.arange(120) // 30, 4)
    np.testing.assert_allclose(Sums.of(values, shots, slots).mean(slots), slots.mean(values, shots), rtol=1e-8)


def test_a_mean_of_a_part_of_a_bundle_is_refused():
    _, values, shots = profiles(0)
    with pytest.raises(ValueError, match="part of a bundle"):
        Sums.of(values, shots, Groups(np.arange(120) // 30, 4)).mean(Groups(np.arange(120) // 20, 6))
