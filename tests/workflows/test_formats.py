"""`run` without any settings, on every raw format."""

import netCDF4
import numpy as np
import pytest

import lidararray
from examples import eldamwl_comparison
from lidararray.errors import StationError
from lidararray.simulate import Lidar, Session, Simulation, boundary_layer, dust
from lidararray.variables.flags import Status
from tests.archives import append, measured, update
from tests.readers.made_files import write_las, write_netcdf, write_polly

SKY = [boundary_layer(1500, 1e-4), dust(2500, 4000, 8e-5)]


def run(archive, raw):
    assert not lidararray.run(archive, raw, report=False, workers=0).failures
    return lidararray.open_archive(archive)


def layer_mean(profiles, station, bottom=2900, top=3600):
    return float(profiles.sel(altitude=slice(station + bottom, station + top)).mean())


def dust_truth(made, name="backscatter"):
    return layer_mean(made.truth()[name].isel(wavelength=0), made.site.altitude_m)


def test_pollyxt_with_its_calibration(tmp_path):
    lidar = Lidar.of("532", "532s", "607", detection="counting", bin_width=7.5, profile_seconds=30, zenith_angle=5)
    lidar = lidar.changed(zero_bin=250, dead_time_ns=3, rate_mhz=20)
    periods = [("21:00", 30, "sky"), ("21:30", 5, "plus45"), ("21:35", 5, "minus45")]
    made = Simulation(lidar, SKY, [Session(f"2017-04-22T{start}", *rest) for start, *rest in periods], seed=1)
    signal, angles = made.raw().raw_signal.values.transpose(0, 2, 1), [999] * 60 + [45] * 10 + [135] * 10
    path = write_polly(tmp_path / "polly.nc", angles, signal, wavelengths=(532, 532, 607))
    archive = run(tmp_path / "archive", path)
    for name in ("klett_532", "raman_532"):
        product = measured(archive.product(name))
        assert product.status.values.tolist() == [Status.GOOD, Status.CALIBRATION_MEASUREMENT]
        assert layer_mean(product.backscatter, 230) == pytest.approx(dust_truth(made), rel=0.05)
        depolarization = dust_truth(made, "volume_depolarization")
        assert layer_mean(product.volume_depolarization, 230) == pytest.approx(depolarization, rel=0.05)


def test_las(tmp_path):
    lidar = Lidar.of("532", detection="analog", bins=3000, bin_width=7.5, profile_seconds=600, shots_a_second=30, lag=0)
    made = Simulation(lidar, SKY, [Session("2019-09-27T08:49", 40)], seed=1)
    signal = made.raw().raw_signal.values[:, 0] / 18_000
    path = write_las(tmp_path, signal=signal, error=np.full(signal.shape, signal[0, -500:].std()))
    product = measured(run(tmp_path / "archive", path).product("klett_532"))
    assert layer_mean(product.backscatter, 75) == pytest.approx(dust_truth(made), rel=0.05)


def test_scc_raw_that_states_its_channels(tmp_path):
    made = Simulation(Lidar.of("355", "387", bins=2048), SKY, seed=1)
    raw = made.raw()
    analog = raw.detection == "analog"
    values = raw.raw_signal * (raw.input_range * 1000 / raw.shots / 2**raw.adc_bits).where(analog, 1)
    start = 60 * np.arange(30)[:, None]
    variables = {
        "Raw_Lidar_Data": ("time channels points", values.values),
        "channel_ID": ("channels", [1, 2, 3, 4]),
        "Laser_Shots": ("time channels", raw.shots.values),
        "Raw_Data_Start_Time": ("time nb_of_time_scales", start),
        "Raw_Data_Stop_Time": ("time nb_of_time_scales", start + 60),
        "DAQ_Range": ("channels", np.ma.masked_array([500.0] * 4, ~analog.values)),
        "Detected_Wavelength": ("channels", raw.wavelength.values),
        "Raw_Data_Range_Resolution": ("channels", raw.bin_width.values),
    }
    attrs = {"RawData_Start_Date": "20240615", "RawData_Start_Time_UT": "000000", "Altitude_meter_asl": 340}
    archive = run(tmp_path / "archive", write_netcdf(tmp_path / "scc.nc", variables, attrs))
    assert layer_mean(archive.product("raman_355").backscatter, 340) == pytest.approx(dust_truth(made), rel=0.05)


def test_scc_raw_without_wavelengths_is_ingested_and_asks_for_them(data, tmp_path):
    with pytest.raises(StationError, match="what the raw files leave open"):
        run(tmp_path, data / "reference/scc_raw_buenos_aires")
    assert lidararray.open_archive(tmp_path).raw().sizes["time"] == 19
    append(tmp_path, '[signals.532]\nchannels = ["556"]\nwavelength_nm = 532.1')
    append(tmp_path, '[products.klett]\nmethod = "klett"\nelastic = "532"')
    update(tmp_path)
    assert measured(lidararray.open_archive(tmp_path).product("klett")).profile_count.sum() > 0


@pytest.mark.parametrize(
    ("files", "product", "variable", "scale"),
    [
        ("ceilometers/L2_*", "attenuated_1064", "attenuated_backscatter_0", 1e-6),
        ("ceilometers/live_20210829_23*", "attenuated_911", "beta_att", 1),
        ("pollyxt_products/2021*", "attenuated_532", "attenuated_backscatter_532nm", 1),
    ],
    ids=["e-profile", "cl61", "picasso"],
)
def test_calibrated_data_keep_their_calibration(data, tmp_path, files, product, variable, scale):
    archive, path = run(tmp_path, data / "real" / files), min((data / "real").glob(files))
    station = archive.station.base.station.altitude_m
    with netCDF4.Dataset(path) as file:
        name = next(name for name in ("range", "height", "altitude") if name in file.variables)
        height = file[name][:] - (station if name == "altitude" else 0)
        expected = file[variable][:, (height > 600) & (height < 1200)].mean() * scale
    found = layer_mean(archive.product(product).attenuated_backscatter, station, 600, 1200)
    assert found == pytest.approx(expected, rel=0.02)
    if variable.endswith("532nm"):
        # Single bins of Picasso's depolarisation reach ±5000 in the upper dust; their median there is 0.16 to 0.20.
        upper_dust = measured(archive.product("layered_532")).volume_depolarization.sel(altitude=slice(4000, 5100))
        assert ((upper_dust > 0.12) & (upper_dust < 0.24)).all()


def test_chm15k_is_calibrated_in_clean_air_and_not_in_fog(data, tmp_path):
    clear = run(tmp_path / "clear", data / "real/ceilometers/00100_*").product("attenuated_1064")
    # Clean air scatters 7e-8 1/(m sr) at 2 to 3 km, and the instrument saw no layer there.
    assert layer_mean(clear.attenuated_backscatter, 70, 2000, 3000) == pytest.approx(7e-8, rel=0.4)
    foggy = run(tmp_path / "foggy", data / "real/ceilometers/raw_chm15k_lidar.nc").product("attenuated_1064")
    assert (measured(foggy).status == Status.NO_LIDAR_CONSTANT).all()


def test_elpp_files_of_one_measurement_give_all_its_products(data, tmp_path):
    archive = run(tmp_path, data / "reference/scc_elpp_hpb/*elpp_v5.3.0.nc")
    for name in ("raman_355", "raman_532", "klett_1064"):
        assert measured(archive.product(name)).status.values.tolist() == [Status.GOOD] * 2
    # ELDAmwl has 0.0205 to 0.0232 there.
    assert layer_mean(archive.product("raman_532").volume_depolarization, 0, 1700, 2100) == pytest.approx(
        0.022, abs=0.001
    )


def test_with_eldamwls_settings_its_products_come_out(data, tmp_path):
    scores = eldamwl_comparison.scores(eldamwl_comparison.profiles(data / "reference/scc_elpp_hpb", tmp_path))
    depolarization = scores.variable == "volume_depolarization"
    assert len(scores) == 10
    assert (scores.cells >= 14).all()
    assert (scores["worst_cell_%"][depolarization] < 5).all()
    assert scores.within_either[~depolarization].all()
    assert scores.within_relative[scores.variable == "backscatter"].all()
