"""The signals come from Freudenthaler's (2016) forward model: each channel receives gain · β · (G + a·H)."""

import dask.array
import numpy as np
import pytest
import xarray as xr

from lidararray import molecular
from lidararray.errors import InputError
from lidararray.retrieve import particle_depolarization, volume_depolarization

ALTITUDE = np.arange(1000.0, 5000, 100)
AIR = molecular(ALTITUDE, 532)
BACKSCATTER = xr.DataArray(np.where(ALTITUDE < 4000, 2e-6, 0), {"altitude": ALTITUDE})
MOLECULAR, GAIN = 0.0144, 0.37
CROSS, PARALLEL, TOTAL = (1.03, -0.96), (0.98, 0.97), (1.0, 0.04)


def true_volume(particle=0.3):
    """Cross and parallel backscatter add up separately."""
    parts = ((BACKSCATTER, particle), (AIR.molecular_backscatter, MOLECULAR))
    return sum(b * d / (1 + d) for b, d in parts) / sum(b / (1 + d) for b, d in parts)


def channel(gh, gain=1.0):
    delta = true_volume()
    return gain * (BACKSCATTER + AIR.molecular_backscatter) * (gh[0] + gh[1] * (1 - delta) / (1 + delta))


def retrieved(cross=None, parallel=None, product=None, molecular_depolarization=MOLECULAR, **changes):
    keys = {"gain_ratio": GAIN, "cross_gh": CROSS, "other_gh": PARALLEL} | changes
    signals = (channel(CROSS, GAIN) if cross is None else cross, channel(PARALLEL) if parallel is None else parallel)
    product = xr.Dataset({"backscatter": BACKSCATTER}) if product is None else product
    volume = volume_depolarization(*signals, **keys)
    return volume, particle_depolarization(volume, product, AIR, molecular_depolarization=molecular_depolarization)


def test_cross_and_parallel_with_cross_talk_and_k():
    volume, particle = retrieved(gain_ratio=GAIN * 1.1, calibration_k=1.1)
    assert volume.volume_depolarization.values == pytest.approx(true_volume().values)
    assert particle.particle_depolarization.values[ALTITUDE < 4000] == pytest.approx(0.3)
    assert particle.particle_depolarization[ALTITUDE >= 4000].isnull().all()
    assert ((particle.quality_flag > 0) == (ALTITUDE >= 4000)).all()


@pytest.mark.parametrize(("cross_gh", "total_gh"), [(CROSS, TOTAL), ((1, -1), None)])
def test_cross_and_total(cross_gh, total_gh):
    signals = {"cross": channel(cross_gh, GAIN), "total": channel(total_gh or (1, 0))}
    volume = volume_depolarization(**signals, gain_ratio=GAIN, cross_gh=cross_gh, other_gh=total_gh)
    assert volume.volume_depolarization.values == pytest.approx(true_volume().values)


def test_the_random_uncertainty_is_the_scatter():
    random = np.random.default_rng(1)

    def noisy(name, values, share):
        draws = xr.DataArray(random.normal(size=(500, ALTITUDE.size)), dims=("time", "altitude"))
        return xr.Dataset({name: values * (1 + share * draws), f"{name}_uncertainty": values * share})

    cross, parallel = noisy("signal", channel(CROSS, GAIN), 0.03), noisy("signal", channel(PARALLEL), 0.02)
    results = retrieved(cross, parallel, noisy("backscatter", BACKSCATTER, 0.08))
    for name, result in zip(("volume_depolarization", "particle_depolarization"), results, strict=True):
        share = result[name].std("time") / result[f"{name}_uncertainty"].mean("time")
        assert share.mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("source", "mistake"),
    [
        ("gain_ratio", {"gain_ratio": GAIN * 1.05}),
        ("cross_talk", {"cross_gh": (CROSS[0], CROSS[1] + 0.004)}),
        ("molecular_depolarization", {"molecular_depolarization": MOLECULAR + 0.0005}),
    ],
)
def test_each_systematic_term_is_the_error_of_really_being_wrong(source, mistake):
    right, wrong = retrieved()[1], retrieved(**mistake)[1]
    error = (wrong.particle_depolarization - right.particle_depolarization)[:30]
    term = right.particle_depolarization_systematic_terms.sel(source=source)[:30]
    assert term.values == pytest.approx(error.values, rel=0.02)


def test_it_is_lazy_and_chunks_do_not_matter(no_compute):
    days = xr.DataArray(dask.array.ones(3650 * 48, chunks=10_000), dims="time")
    with no_compute():
        _, lazy = retrieved((channel(CROSS, GAIN) * days).chunk(altitude=7), channel(PARALLEL) * days)
    assert lazy.particle_depolarization.chunks
    xr.testing.assert_allclose(lazy.isel(time=0).compute(), retrieved()[1])


def test_unusable_input_is_named():
    with pytest.raises(InputError, match="either a parallel or a total"):
        volume_depolarization(channel(CROSS), gain_ratio=1)
    with pytest.raises(InputError, match="must be positive"):
        retrieved(gain_ratio=0)
    with pytest.raises(InputError, match="same times and altitudes"):
        retrieved(channel(CROSS)[1:])
