import shutil

import numpy as np
import pytest

import lidararray
from lidararray.products.chain import ProcessingChain
from lidararray.simulate import Drift, Ramp, boundary_layer, dust, fog, water_cloud
from lidararray.station.files import Files
from lidararray.variables.calibrated import Retrieval
from lidararray.variables.flags import Quality, Status
from tests.archives import append, update
from tests.products.stations import DAY, group, layer_mean, real, simulated, simulation, slot

LAYERED = {"method": "layered", "elastic": "532"}


def month_sky(slots):
    """Changing aerosol; exactly half of the slots, at random, under stratus; and two in fog."""
    random = np.random.default_rng(0)
    loads, tops, bases = random.uniform((5e-5, 1200, 1200), (2.5e-4, 2200, 3000), (len(slots), 3)).T
    overcast = random.permutation(len(slots)) < len(slots) / 2
    sky = [
        boundary_layer(top, load, texture=0.05, seed=int(n), **slot(n))
        for n, load, top in zip(slots, loads, tops, strict=True)
    ]
    sky += [water_cloud(base, base + 400, **slot(n)) for n, base in zip(slots[overcast], bases[overcast], strict=True)]
    return [*sky, fog(**slot(slots[10])), fog(**slot(slots[70]))]


@pytest.fixture(scope="module")
def month(tmp_path_factory):
    slots = (48 * np.arange(30)[:, None] + [2, 22, 40]).ravel()
    power = Drift(DAY, -0.005, {"2024-07-01T05:00": 1.25})
    made = simulation(month_sky(slots), slots, power=power, profile_seconds=900)
    folder = tmp_path_factory.mktemp("month")
    simulated(folder, made, products={"klett_532": None, "layered": LAYERED}, photometer=None)
    return group(folder, "lidar_constant_532"), group(folder, "layered"), made.truth().isel(wavelength=0)


def test_a_month_s_constant_follows_drift_and_jump(month):
    series, _, truth = month
    error = series.lidar_constant / truth.lidar_constant.isel(signal_name=0) - 1
    assert error.count() >= 0.9 * error.size
    assert np.abs(error).max() < 0.03
    assert series.lidar_constant_estimate.count() <= 0.5 * error.size


def test_a_month_s_overcast_slots_have_profiles(month):
    _, product, truth = month
    foggy = np.isin(np.arange(90), [10, 70])
    assert (product.status[foggy] == Status.FOG_OR_RAIN).all()
    assert (product.status[~foggy] == Status.GOOD).mean() >= 0.9
    forward = (product.retrieval == Retrieval.LIDAR_CONSTANT).values
    assert forward.sum() >= 35
    found, true = (layer_mean(part.backscatter, 450, 1050)[forward] for part in (product, truth))
    assert found == pytest.approx(true, rel=0.1)
    assert (product.quality_flag[forward, 10] & Quality.FROM_LIDAR_CONSTANT).all()


@pytest.fixture(scope="module")
def days(tmp_path_factory):
    """Days 0, 1 and 4 with a clear and an overcast slot each, and day 8 overcast."""
    overcast = [3, 51, 195, 387]
    sky = [boundary_layer(), dust(), *(water_cloud(2000, 2400, **slot(number)) for number in overcast)]
    made = simulation(sky, sorted([2, 50, 194, *overcast]), profile_seconds=900)
    products = {"klett_532": {"constant_fallback": True}, "attenuated": {"method": "attenuated", "elastic": "532"}}
    return simulated(tmp_path_factory.mktemp("days"), made, products=products, calibration={"max_age_days": 2}), made


def test_klett_falls_back_flagged_and_no_further_than_the_stated_age(days):
    product, truth = group(days[0], "klett_532"), days[1].truth().isel(wavelength=0)
    assert product.status.values.tolist() == [Status.GOOD] * 6 + [Status.NO_LIDAR_CONSTANT]
    assert product.retrieval.values.tolist() == [Retrieval.FACTOR, Retrieval.LIDAR_CONSTANT] * 3 + [Retrieval.NONE]
    assert ((product.quality_flag[:6, 10] & Quality.FROM_LIDAR_CONSTANT) > 0).values.tolist() == [False, True] * 3
    found, true = (layer_mean(part.backscatter, 450, 1300)[:6] for part in (product, truth))
    assert found == pytest.approx(true, rel=0.02)
    assert product.backscatter_systematic_terms.sel(source="lidar_constant")[1, 10] < 0


def test_attenuated_backscatter_is_calibrated_at_fine_time(days):
    product, truth = group(days[0], "attenuated"), days[1].truth(fine=True).isel(wavelength=0)
    assert product.status.values.tolist() == [Status.GOOD] * 12 + [Status.NO_LIDAR_CONSTANT] * 2
    # The second layer holds the base of the cloud.
    for heights in ((450, 1300), (1500, 2400)):
        found, true = (layer_mean(part.attenuated_backscatter, *heights)[:12] for part in (product, truth))
        assert found == pytest.approx(true, rel=0.03)


def test_new_data_make_due_only_the_days_whose_constant_moved(days, tmp_path):
    archive = shutil.copytree(days[0], tmp_path / "archive")
    # Day 7 brings day 8 its first constant. Day 4 looks as far as day 7, but its own constant stays.
    simulation([boundary_layer(), dust()], [338], profile_seconds=900).write_raw(tmp_path / "new")
    assert update(archive, tmp_path / "new").done == 2
    assert (group(archive, "klett_532").status == Status.GOOD).all()
    assert update(archive).done == 0


def test_no_constant_crosses_a_change_of_instrument_but_one_can_be_stated(days, tmp_path):
    archive = shutil.copytree(days[0], tmp_path / "archive")
    constant = float(days[1].truth().lidar_constant[0, 0])
    append(archive, '[[periods]]\nstart = 2024-06-16T01:30:00\nend = 2024-06-17T00:00:00\nstation.instrument = "new"')
    append(
        archive,
        f"[[periods]]\nstart = 2024-06-23T00:00:00\nend = 2024-06-24T00:00:00\ncalibration.constants.532 = {constant}",
    )
    update(archive, products="klett_532")
    product = group(archive, "klett_532")
    assert np.flatnonzero(product.status).tolist() == [3]
    assert product.lidar_constant[-1] == pytest.approx(constant)


def test_attenuated_backscatter_follows_dew(tmp_path):
    dew = Ramp({"2024-06-15T01:59": 0.0, "2024-06-15T02:00": 0.2, "2024-06-15T04:59": 0.2, "2024-06-15T05:00": 0.0})
    made = simulation([boundary_layer()], range(14), dew=dew, profile_seconds=1800)
    products = {"klett_532": None, "attenuated": {"method": "attenuated", "elastic": "532"}}
    simulated(tmp_path, made, products=products, photometer=None)
    product, truth = group(tmp_path, "attenuated"), made.truth(fine=True).isel(wavelength=0)
    found, true = (layer_mean(part.attenuated_backscatter, 450, 1300) for part in (product, truth))
    assert found == pytest.approx(true, rel=0.03)
    assert not product.attenuated_backscatter_verdict.sel(altitude=1200, method="nearest").any()
    assert [finding.kind for finding in lidararray.check(tmp_path)] == ["dew"]


def test_plain_products_need_no_second_pass(tmp_path):
    book = ProcessingChain(simulation([], [0], ("532", "607")).settings(), Files(tmp_path))
    assert {book.stage(name) for name, recipe in book.steps.items() if recipe.stored} == {0}


def test_no_calibration_is_invented_under_the_manaus_cloud(data, tmp_path):
    products = {
        "klett": {"method": "klett", "elastic": "355", "constant_fallback": True},
        "layered": {"method": "layered", "elastic": "355"},
    }
    real(tmp_path, data / "real" / "licel_manaus_20111017_clouds", products=products)
    for name in (*products, "lidar_constant_355"):
        assert (group(tmp_path, name).status != Status.GOOD).all()
        assert group(tmp_path, name).lidar_constant.isnull().all()


def test_data_that_arrive_calibrated_keep_their_values(data, tmp_path):
    path = sorted((data / "real" / "pollyxt_products").glob("*att_bsc*"))[0]
    lidararray.init(tmp_path, path)
    signal = next(iter(lidararray.open_archive(tmp_path).station.base.signals))
    real(tmp_path / "own", path, products={"attenuated": {"method": "attenuated", "elastic": signal}})
    product = group(tmp_path / "own", "attenuated")
    assert (product.lidar_constant == 1).all()
    raw = lidararray.read(path)
    channel = lidararray.open_archive(tmp_path).station.base.signals[signal].channels[0]
    own = raw.sel(channel=channel)
    height = (own.bin + 0.5 - own.zero_bin) * own.bin_width
    given = own.raw_signal.where((height > 600) & (height < 3000)).mean().item()
    ground = product.attrs["station_altitude"]
    assert layer_mean(product.attenuated_backscatter, 600, 3000, ground).mean() == pytest.approx(given, rel=0.03)


def test_a_slot_that_falls_back_counts_its_own_profiles_also_where_slots_may_be_joined(tmp_path):
    sky = [boundary_layer(1500, 1e-4), water_cloud(2400, 2700, **slot(2))]
    products = {"klett_532": {"constant_fallback": True, "max_averaging_minutes": 60}}
    product = group(simulated(tmp_path, simulation(sky, [0, 2]), products=products), "klett_532")
    assert product.status.values.tolist() == [Status.GOOD] * 2
    assert product.profile_count.values.tolist() == [3, 3]
