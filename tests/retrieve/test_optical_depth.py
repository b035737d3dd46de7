import numpy as np
import pytest
import xarray as xr

from lidararray import retrieve
from lidararray.errors import InputError
from lidararray.variables.flags import Cloud, Quality
from lidararray.variables.verdicts import Verdict
from tests.retrieve.beams import CONSTANT, HEIGHT, air, signals, slab

AEROSOL = slab(0, 1500, 2e-4) + slab(2400, 3600, 5e-5)
DEPTH = 1500 * 2e-4 + 1200 * 5e-5


def product(extinction=AEROSOL, quality=0, cloud=0, **slots):
    cells = {
        "extinction": extinction,
        "extinction_uncertainty": 1e-7 * np.exp(HEIGHT / 1500),
        "quality_flag": (slab(0, 300, Quality.INCOMPLETE_OVERLAP) + quality).astype(np.int16),
        "cloud_flag": (0 * HEIGHT + cloud).astype(np.int8),
    }
    return xr.Dataset({name: ("altitude", values) for name, values in cells.items()} | slots, {"altitude": HEIGHT})


def test_extinction_is_constant_below_full_overlap():
    column = retrieve.optical_depth(product(AEROSOL * (HEIGHT > 300)))
    assert column.optical_depth == pytest.approx(DEPTH)
    assert column.optical_depth_extrapolated == pytest.approx(300 * 2e-4)
    assert column.optical_depth_systematic_uncertainty == pytest.approx(0.3 * 300 * 2e-4)


def test_a_scale_height_recovers_an_exponential_profile():
    # The integral of a·exp(-z/H) is a·H.
    column = retrieve.optical_depth(product(3e-4 * np.exp(-HEIGHT / 600), reference_bottom=6000.0), scale_height=600)
    assert column.optical_depth == pytest.approx(3e-4 * 600, rel=2e-3)
    assert column.optical_depth_extrapolated == pytest.approx(3e-4 * 600 * (1 - np.exp(-0.5)))


@pytest.mark.parametrize("reference", [np.nan, 1800.0, 7000.0])
def test_neither_cloud_nor_noise_enters_but_a_lofted_layer_does(reference):
    noise = 1e-7 * np.exp(HEIGHT / 1500) * np.random.default_rng(0).normal(size=(100, HEIGHT.size))
    made = product(cloud=slab(9000, 9600, Cloud.CIRRUS), reference_bottom=reference)
    made["extinction"] = ("time", "altitude"), AEROSOL + slab(9000, 9600, 1e-3) + noise
    assert retrieve.optical_depth(made).optical_depth.values == pytest.approx(DEPTH, abs=0.01)


REASONS = {
    "instrumental": Verdict.IMPOSSIBLE,
    "gap": Verdict.GAP_IN_COLUMN,
    "below reference": Verdict.GAP_IN_COLUMN,
    "too low": Verdict.ENDS_IN_AEROSOL,
    "in aerosol": Verdict.ENDS_IN_AEROSOL,
    "starts high": Verdict.STARTS_TOO_HIGH,
    "negative": Verdict.IMPOSSIBLE,
    "negative at the bottom": Verdict.IMPOSSIBLE,
    "empty": Verdict.NO_VALUE,
    "status": Verdict.NO_VALUE,
}


@pytest.mark.parametrize(
    "made",
    [
        product(quality=slab(1800, 2200, Quality.INSTRUMENTAL)),
        product(AEROSOL + slab(1800, 1900, np.nan)),
        product(AEROSOL + slab(3000, 1e5, np.nan), reference_bottom=6000.0),
        product(AEROSOL + slab(2200, 1e5, np.nan)),
        product(AEROSOL + slab(3600, 5000, 5e-5) + slab(5000, 1e5, np.nan)),
        product(quality=slab(300, 1700, Quality.SATURATED)),
        product(AEROSOL - slab(600, 3600, 3e-4), reference_bottom=4000.0),
        product(AEROSOL - slab(0, 420, 2.3e-4)),
        product(AEROSOL * np.nan),
        product(status=12),
    ],
    ids=[
        "instrumental",
        "gap",
        "below reference",
        "too low",
        "in aerosol",
        "starts high",
        "negative",
        "negative at the bottom",
        "empty",
        "status",
    ],
)
def test_no_column(made, request):
    column = retrieve.optical_depth(made)
    assert column.drop_vars("optical_depth_verdict").to_dataarray().isnull().all()
    assert Verdict(column.optical_depth_verdict.item()) == REASONS[request.node.callspec.id]


@pytest.mark.parametrize(
    ("method", "wavelength", "counts"),
    [("klett", 532, 2e3), ("klett", 355, 2e4), ("weighted", 355, 2e4), ("weighted", 532, 300), ("guided", 532, 2e3)],
)
def test_the_stated_noise_is_that_of_many_draws(method, wavelength, counts):
    elastic, raman = signals(AEROSOL, AEROSOL / 50, wavelength=wavelength, draws=120, counts=counts, zenith=25)
    gas, options = air(wavelength), {"reference": (5000, 8000), "systematic": False}
    if method == "klett":
        column = retrieve.optical_depth(retrieve.klett(elastic, gas, 50, **options), elastic=elastic, air=gas)
    else:
        made = retrieve.raman(elastic, raman, gas, extinction=method, **options)
        column = retrieve.optical_depth(made, elastic=elastic, raman=raman, air=gas)
    assert column.optical_depth.count() >= 115
    # Windows that widen with height move some extinction across the aerosol's sharp top.
    assert column.optical_depth.mean() == pytest.approx(DEPTH, rel=0.035 if method == "weighted" else 0.005)
    # In clean air a guided fit averages over more than the estimate allows for.
    most = 1.6 if method == "guided" else 1.3
    assert 0.75 < column.optical_depth_uncertainty.mean() / column.optical_depth.std() < most
    assert column.lidar_constant.mean() == pytest.approx(CONSTANT, rel=0.015)
    assert 0.75 < column.lidar_constant_uncertainty.mean() / column.lidar_constant.std() < 2.5


def test_the_noise_of_a_guided_column_does_not_grow_with_the_sharpness_of_its_top():
    deep, gas = slab(0, 4500, 1e-4), air(355)
    elastic, raman = signals(deep, deep / 50, wavelength=355, draws=120)
    made = retrieve.raman(elastic, raman, gas, reference=(5000, 8000), systematic=False)
    column = retrieve.optical_depth(made, elastic=elastic, raman=raman, air=gas)
    assert column.optical_depth_uncertainty.mean() == pytest.approx(column.optical_depth.std(), rel=0.25)


@pytest.mark.parametrize(
    ("method", "cloud_depth", "cloud_sr", "has_column"),
    [("klett", 0.3, 50, False), ("klett", 0.3, 25, True), ("klett", 0.003, 50, True), ("raman", 0.3, None, True)],
)
def test_a_cloud_under_the_window_gives_the_true_column_or_none(method, cloud_depth, cloud_sr, has_column):
    cirrus, gas = slab(6000, 7200, cloud_depth / 1200), air()
    elastic, raman = signals(AEROSOL + cirrus, AEROSOL / 50 + cirrus / 25, counts=2e5)
    elastic["cloud_flag"].values[:, cirrus > 0] = Cloud.CLOUD
    if method == "klett":
        ratio = xr.DataArray(np.where(cirrus > 0, cloud_sr, 50.0), {"altitude": HEIGHT})
        made = retrieve.klett(elastic, gas, ratio, (8000, 11000))
    else:
        made = retrieve.raman(elastic, raman, gas, reference=(8000, 11000))
    beneath = made.quality_flag.sel(altitude=slice(600, 6000)) & Quality.OUTSIDE_ALTITUDE_LIMITS
    assert (beneath.astype(bool) != has_column).all()
    depth = retrieve.optical_depth(made).optical_depth.item()
    assert depth == pytest.approx(DEPTH if has_column else np.nan, rel=0.02, nan_ok=True)


@pytest.mark.parametrize(("cloud_sr", "flagged"), [(50, True), (25, False)])
def test_the_air_above_a_cirrus_is_right_or_flagged_and_the_column_stays(cloud_sr, flagged):
    cirrus = slab(9000, 10200, 0.1 / 1200)
    elastic = signals(AEROSOL + cirrus, AEROSOL / 50 + cirrus / 25, counts=2e5)[0]
    elastic["cloud_flag"].values[:, cirrus > 0] = Cloud.CIRRUS
    made = retrieve.klett(
        elastic, air(), xr.DataArray(np.where(cirrus > 0, cloud_sr, 50.0), {"altitude": HEIGHT}), (5500, 8500)
    )
    above = made.sel(altitude=slice(10400, 11500))
    assert ((above.quality_flag & Quality.OUTSIDE_ALTITUDE_LIMITS).astype(bool) == flagged).all()
    assert (abs(above.backscatter_ratio.mean() - 1) > 0.05) == flagged
    assert retrieve.optical_depth(made).optical_depth.item() == pytest.approx(DEPTH, rel=0.02)


def test_systematic_terms_match_a_really_wrong_lidar_ratio():
    elastic, gas = signals(AEROSOL, AEROSOL / 50)[0], air()
    options = {"reference": (5000, 8000), "systematic": ["lidar_ratio"]}
    right, wrong = (
        retrieve.optical_depth(
            retrieve.klett(elastic, gas, sr, **options), elastic=elastic, air=gas, extrapolation_tolerance=0
        )
        for sr in (50, 60)
    )
    for name in ("optical_depth", "lidar_constant"):
        change = (wrong[name] - right[name]).item()
        assert right[f"{name}_systematic_uncertainty"].item() == pytest.approx(change, rel=0.1)


def test_it_is_lazy_and_chunks_change_nothing(no_compute):
    elastic, gas = signals(AEROSOL, AEROSOL / 50, draws=6)[0], air()
    made = retrieve.klett(elastic, gas, 50, (5000, 8000))
    with no_compute():
        lazy = retrieve.optical_depth(made.chunk(time=4, altitude=70), elastic=elastic.chunk(time=1), air=gas)
    xr.testing.assert_identical(lazy.compute(), retrieve.optical_depth(made, elastic=elastic, air=gas))


def test_wrong_arguments_are_named():
    with pytest.raises(InputError, match="extinction"):
        retrieve.optical_depth(product().extinction)
    with pytest.raises(InputError, match="scale_height"):
        retrieve.optical_depth(product(), scale_height=1.2)
