import numpy as np
import pytest
from pydantic import ValidationError

import lidararray
from lidararray import retrieve
from lidararray.simulate import Lidar, Session, Simulation, boundary_layer, dust
from lidararray.simulate.varying import Ramp
from lidararray.station.products.klett import KlettKeys
from lidararray.station.products.raman import RamanKeys
from lidararray.variables.flags import Quality, Status
from tests.archives import without_fit

GROUND = 340
KLETT, RAMAN = {"method": "klett", "elastic": "355"}, {"method": "raman", "elastic": "355", "raman": "387"}


def run(folder, raw):
    assert not lidararray.run(folder, raw, report=False, workers=0).failures
    return lidararray.open_archive(folder)


def measured(archive, name):
    product = archive.product(name).load()
    return product.isel(time=product.status != Status.NO_MEASUREMENT)


@pytest.fixture(scope="module")
def station(tmp_path_factory):
    """From 00:30 to 04:00. The laser is weak until 02:00."""
    folder = tmp_path_factory.mktemp("station")
    power = Ramp({"2024-12-15T01:59:59": 0.003, "2024-12-15T02:00": 3.0})
    lidar = Lidar.of("355", "387", bins=1024, bin_width=30.0, profile_seconds=300, power=power)
    sky = [boundary_layer(lidar_ratio=30), dust(lidar_ratio=70, angstrom=1.0)]
    simulation = Simulation(lidar, sky, [Session("2024-12-15T00:30", 210)], seed=2)
    products = {
        "table": KLETT | {"lidar_ratio_file": "ratio.csv", "reference_m": [6000, 9000], "max_height_m": 8000},
        "averaged": RAMAN | {"extinction": "unweighted", "max_averaging_minutes": 120},
        "hourly": KLETT | {"min_averaging_minutes": 60, "max_averaging_minutes": 60},
    }
    simulation.write(folder, products=products | {"klett_355": None})
    (folder / "ratio.csv").write_text("altitude_m,lidar_ratio_sr\n400,30\n2300,30\n2400,70\n9000,70\n")
    return run(folder, folder / "raw"), simulation.truth().isel(time=0, wavelength=0, drop=True)


def test_a_lidar_ratio_table_a_given_window_and_altitude_limits(station):
    archive, truth = station
    product = measured(archive, "table").isel(time=-1)
    assert (product.reference_bottom, product.reference_top) == (GROUND + 6000, GROUND + 9000)
    for layer in ((900, 1600), (3200, 4500)):
        ratio = (product.extinction / truth.extinction).sel(altitude=slice(*layer))
        assert ratio.mean() == pytest.approx(1, abs=0.02)
    outside = product.quality_flag & Quality.OUTSIDE_ALTITUDE_LIMITS > 0
    assert (outside == (product.altitude > GROUND + 8000)).all()
    assert product.backscatter.sel(altitude=9000, method="nearest").notnull()


def test_weak_slots_are_joined_in_aligned_blocks(station):
    archive, _ = station
    product, single = measured(archive, "averaged"), measured(archive, "raman_355")
    assert product.status.values.tolist() == [Status.GOOD, Status.MERGED, Status.MERGED] + [Status.GOOD] * 4
    assert product.measurement_start[0] == np.datetime64("2024-12-15T00:30")
    assert product.measurement_stop[0] == np.datetime64("2024-12-15T02:00")
    assert product.profile_count.values.tolist() == [18, 0, 0, 6, 6, 6, 6]
    assert product.backscatter[1:3].isnull().all()
    gain = (single.backscatter_uncertainty[0] / product.backscatter_uncertainty[0]).sel(altitude=slice(800, 1600))
    assert gain.mean() == pytest.approx(3**0.5, rel=0.3)


def test_a_least_averaging_time(station):
    assert measured(station[0], "hourly").profile_count.values.tolist() == [6, 12, 0, 12, 0, 12, 0]


@pytest.fixture(scope="module")
def manaus(data, tmp_path_factory):
    """Without the fitted overlap, which would mend its negative extinction."""
    folder, raw = tmp_path_factory.mktemp("manaus"), data / "real" / "licel_manaus_20120616_night_cirrus" / "signals"
    text = without_fit(lidararray.init(folder, raw))
    (folder / "station.toml").write_text(text)
    return run(folder, raw)


@pytest.mark.parametrize("estimator", ["guided", "weighted", "unweighted"])
def test_manaus_has_an_instrumental_layer_and_no_column(manaus, estimator):
    text = manaus.files.local("station.toml").read_text()
    text = text.replace("[products.raman_355]", f'[products.other]\nextinction = "{estimator}"')
    text = "\n".join(line for line in text.splitlines() if line != 'extinction = "guided"' or estimator == "guided")
    product = manaus.preview("2012-06-16", "other", text)
    product = product.isel(time=product.status == Status.GOOD)
    assert product.sizes["time"] == 4
    assert (product.reference_top < 100 + 11800).all()
    # A plain trial calculation on these files gave −35 /Mm from 2 to 2.5 km.
    layer = product.sel(altitude=slice(2100, 2600))
    assert (layer.quality_flag & Quality.INSTRUMENTAL).all()
    assert product.optical_depth.isnull().all()
    if estimator != "guided":
        assert layer.extinction.mean() == pytest.approx(-35e-6, abs=15e-6)


def test_even_without_the_cloud_mask_no_calibration_is_invented_under_the_manaus_cloud(data):
    raw = lidararray.read(data / "real" / "licel_manaus_20111017_clouds").sel(channel="BC0").load()
    rate = raw.raw_signal / raw.shots
    rate = rate / (1 - rate * 4.6 / 50)
    ranges = (np.arange(raw.sizes["bin"]) + 0.5) * 7.5
    signal = ((rate - rate[:, -2000:].mean("bin")) * ranges**2).assign_coords(bin=100 + ranges).rename(bin="altitude")
    signal = signal[:, :2000].coarsen(altitude=8).mean()
    air = lidararray.molecular(signal.altitude, 354.7)
    for profiles in (1, 10, 30):
        mean = signal.reset_coords(drop=True).coarsen(time=profiles, boundary="trim").mean()
        assert (retrieve.klett(mean, air, systematic=False).status != Status.GOOD).all()


@pytest.mark.parametrize(
    ("model", "keys", "message"),
    [
        (KlettKeys, KLETT | {"reference_ratio": 1.1, "reference_backscatter_per_m_sr": 1e-8}, "either reference_ratio"),
        (KlettKeys, KLETT | {"min_averaging_minutes": 60}, "max_averaging_minutes must"),
        (RamanKeys, RAMAN | {"raman": "355"}, "different signals"),
        (RamanKeys, RAMAN | {"window_m": 0}, "needs a window"),
    ],
)
def test_keys_that_contradict_each_other(model, keys, message):
    with pytest.raises(ValidationError, match=message):
        model.model_validate(keys)
