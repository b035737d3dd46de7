"""Each NetCDF format against xarray's own decoding of the same file, or against what a made file was given."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

from lidararray import readers
from lidararray.errors import ReadError
from lidararray.variables.flags import Measurement
from tests.readers.made_files import write_las, write_netcdf, write_polly, write_scc

CHM15K = ["00100_A202010220005_CHM170137.nc", "00100_A202010222015_CHM170137.nc", "raw_chm15k_lidar.nc"]


def ranges(raw, channel=0):
    return (np.arange(raw.sizes["bin"]) + 0.5 - raw.zero_bin.values[channel]) * raw.bin_width.values[channel]


def assert_same_times(ours, theirs, milliseconds=1):
    assert np.abs(np.asarray(ours) - np.asarray(theirs)).max() <= np.timedelta64(milliseconds, "ms")


def millivolts(raw):
    return raw.raw_signal / raw.shots * raw.input_range.astype(float) * 1000 / 2.0**raw.adc_bits


@pytest.mark.parametrize("name", CHM15K)
def test_chm15k(data, name):
    raw, file = readers.read(data / "real/ceilometers" / name), xr.load_dataset(data / "real/ceilometers" / name)
    np.testing.assert_array_equal(raw.raw_signal[:, 0], file.beta_raw)
    np.testing.assert_allclose(ranges(raw), file.range, atol=0.01)
    assert_same_times(raw.time_bounds[:, 1], file.time)
    assert_same_times(raw.time_bounds[:, 0], file.time.values - file.average_time.values.astype("timedelta64[ms]"))
    np.testing.assert_array_equal(raw.instrument_cloud_base, file.cbh.where(file.cbh >= 0) - file.cho)
    assert (raw.detection.item(), raw.altitude) == ("range_corrected", file.altitude)


def test_chm15k_from_the_met_office_is_in_kilometres_and_not_calibrated(data):
    path = data / "real/ceilometers/chm15k_aldergrove_201605140000.nc"
    raw, file = readers.read(path), xr.load_dataset(path)
    np.testing.assert_array_equal(raw.raw_signal[:, 0], file.beta)
    np.testing.assert_allclose(ranges(raw), file.range * 1000, atol=0.01)
    np.testing.assert_allclose(raw.instrument_cloud_base, file.CBH * 1000, rtol=1e-6)
    assert_same_times(raw.time_bounds[:, 1], file.time)
    assert raw.detection.item() == "range_corrected"


@pytest.mark.parametrize(
    ("name", "firmware", "bias", "detection", "factor"),
    [  # The firmware's limit and the steps of the gain are those of Cloudnet's reader.
        ("beta_raw", np.int16(235), 145, "background_corrected", 0.5 * 1.24),
        ("beta_raw", "11.07.1 2.12 0.559", 3683, "background_corrected", 0.5 / 1.035**2),
        ("beta_raw", "11.07.1 2.12 0.701", 900, "background_corrected", 0.5),
        ("beta_raw", "12.12.1 2.13 0.702", 3683, "range_corrected", 1),
        ("beta_att", "18.10.1 2.13 1.050 0", 3683, "range_corrected", 1),
    ],
)
def test_chm15k_of_early_and_late_firmware(tmp_path, name, firmware, bias, detection, factor):
    variables = {
        name: ("time range", [[4.0, 6.0]]),
        "time": ("time", [3600.0], {"units": "seconds since 2010-01-01 00:00:00 +01:00"}),
        "range": ("range", [15.0, 30.0], {"units": "m"}),
        "average_time": ("time", [30_000]),
        "stddev": ("time", [0.5]),
        "nn1": ("time", [bias]),
    }
    raw = readers.read(write_netcdf(tmp_path / "chm.nc", variables, {"software_version": firmware}))
    assert raw.detection.item() == detection
    assert raw.raw_signal.values.ravel().tolist() == pytest.approx([4 * factor, 6 * factor])
    assert raw.time == np.datetime64("2009-12-31T23:59:45")


@pytest.mark.parametrize("name", ["live_20210829_104420.nc", "live_20210829_230720.nc", "live_20230730_001125.nc"])
def test_cl61(data, name):
    raw, file = readers.read(data / "real/ceilometers" / name), xr.load_dataset(data / "real/ceilometers" / name)
    for channel in ("beta_att", "p_pol", "x_pol"):
        np.testing.assert_array_equal(raw.raw_signal.sel(channel=channel), file[channel])
    np.testing.assert_allclose(ranges(raw), file.range, atol=0.01)
    assert_same_times(raw.time_bounds[:, 1], file.time)
    bases = file.cloud_base_heights.where(file.cloud_base_heights < 1e9) * np.cos(np.radians(file.get("tilt_angle", 0)))
    np.testing.assert_allclose(raw.instrument_cloud_base, bases, rtol=1e-6)
    assert raw.attrs.get("latitude") == (67.988 if "2023" in name else None)  # the others hold zeros


def test_eprofile(data):
    path = data / "real/ceilometers/L2_0-20000-001492_A20210909.nc"
    raw, file = readers.read(path), xr.load_dataset(path)
    np.testing.assert_allclose(raw.raw_signal[:, 0], file.attenuated_backscatter_0 * 1e-6, rtol=1e-6)
    np.testing.assert_allclose(raw.altitude + ranges(raw), file.altitude, atol=0.02)
    assert_same_times(raw.time_bounds, np.stack([file.start_time, file.time], axis=1))
    np.testing.assert_array_equal(raw.instrument_cloud_base, file.cloud_base_height)
    assert raw.shots.all()


@pytest.mark.parametrize(
    ("kind", "variable"), [("att_bsc", "attenuated_backscatter"), ("vol_depol", "volume_depolarization_ratio")]
)
def test_picasso(data, kind, variable):
    path = data / f"real/pollyxt_products/2021_09_17_Fri_CPV_00_00_31_{kind}.nc"
    raw, file = readers.read(path), xr.load_dataset(path, decode_times=False)
    for nm in (355, 532):
        np.testing.assert_allclose(raw.raw_signal.sel(channel=f"{kind}_{nm}"), file[f"{variable}_{nm}nm"], rtol=1e-6)
    np.testing.assert_allclose(ranges(raw), file.height, atol=0.2)
    assert_same_times(raw.time_bounds[:, 0], (file.time.values * 1e3).astype("datetime64[ms]"))


def test_picasso_near_range_is_another_channel_and_calibrations_are_no_sky(tmp_path):
    variables = {
        "time": ("time", [1.6e9, 1.6e9 + 30], {"unit": "seconds since 1970-01-01 00:00:00 UTC"}),
        "height": ("height", [3.75, 11.25], {"unit": "m"}),
        "attenuated_backscatter_532nm": ("time height", np.ones((2, 2))),
        "quality_mask_532nm": ("time height", [[1, 0], [2, 2]]),
    }
    raw = readers.read(write_netcdf(tmp_path / "2020_09_13_Sun_CPV_12_00_01_NR_att_bsc.nc", variables))
    assert raw.channel.item() == "NR_att_bsc_532"
    assert raw.shots.values.tolist() == [[1], [0]]


def test_every_elpp_file(data):
    paths = [path for path in (data / "reference/scc_elpp_hpb").iterdir() if "ELDAmwl" not in path.name]
    assert len(paths) == 9
    for path in paths:
        raw, file = readers.read(path), xr.load_dataset(path)
        scale = xr.ones_like(file.range_corrected_signal_detection_wavelength) / file.shots
        if "polarization_gain_factor" in file:  # the cross channel is the transmitted one here
            scale[1] *= (file.polarization_gain_factor / file.polarization_gain_factor_correction).item()
            assert raw.polarization.values[:2].tolist() == ["total", "cross"]
        for ours, suffix in (("raw_signal", ""), ("raw_uncertainty", "_statistical_error")):
            theirs = (file[f"range_corrected_signal{suffix}"] * scale).transpose("time", ...)
            np.testing.assert_allclose(raw[ours], theirs, rtol=1e-6)
        heights = ranges(raw) * np.cos(np.radians(float(raw.zenith_angle[0])))
        np.testing.assert_allclose(raw.altitude + heights, file.altitude[0], atol=0.01)
        assert_same_times(raw.time_bounds, file.time_bounds)
        assert raw.channel.values.tolist() == file.range_corrected_signal_channel_name.values.tolist()


def test_scc_raw_equals_the_licel_file_that_it_was_made_from(data):
    path = data / "reference/scc_raw_buenos_aires/20200805arge.nc"
    raw, file = readers.read(path), xr.load_dataset(path)
    np.testing.assert_allclose(millivolts(raw), file.Raw_Lidar_Data, rtol=1e-12)
    starts = np.datetime64("2020-08-05T00:00:30") + file.Raw_Data_Start_Time.values[:, 0].astype("timedelta64[s]")
    assert_same_times(raw.time_bounds[:, 0], starts)
    licel = readers.read(data / "real/licel_header_variants/a2080500.004015")
    # Its converter divided by 4095, not 4096.
    np.testing.assert_allclose(raw.raw_signal[0] * 4095 / 4096, licel.raw_signal[0], rtol=1e-9)
    np.testing.assert_array_equal(ranges(raw), ranges(licel))
    assert_same_times(raw.time_bounds[0], licel.time_bounds[0])
    assert not raw.wavelength.any()  # only the chain's database knows them


def test_scc_raw_with_two_time_scales_and_dark_profiles(tmp_path):
    analog, counting = readers.read_file(write_scc(tmp_path / "scc.nc"))
    written = xr.load_dataset(tmp_path / "scc.nc").Raw_Lidar_Data.values
    np.testing.assert_allclose(millivolts(analog)[:, 0], [*written[:, 0], np.full(50, 4)], rtol=1e-6)
    np.testing.assert_array_equal(counting.raw_signal[:2, :, :30], written[:2, 1:, :30])
    assert counting.detection.values.tolist() == ["counting"] * 2
    assert counting.bins.values.tolist() == [50, 30]
    assert counting.measurement.values.tolist() == [Measurement.SKY, Measurement.SKY, Measurement.DARK]
    assert counting.shots[:, 0].values.tolist() == [600, 600, 1200]
    assert counting.time.dt.strftime("%d %X").values.tolist() == ["30 23:59:30", "31 00:00:30", "30 23:01:00"]
    assert (counting.zenith_angle == 5).all()
    assert ranges(counting)[0] == pytest.approx(15)  # 100 ns to the first bin's middle
    assert ranges(analog)[4] == pytest.approx(3.75)


@pytest.mark.parametrize(("top", "expected"), [(2500, Measurement.TURNING), (np.ma.masked, Measurement.SKY)])
def test_an_scc_calibration_file_is_not_the_sky(tmp_path, top, expected):
    # PollyXT-SCC-Pipelines writes the variable into every file, and fills it in calibrations alone.
    with netCDF4.Dataset(write_scc(tmp_path / "scc.nc"), "a") as file:
        file.createVariable("Pol_Calib_Range_Max", "f8", ("channels",))[:] = top
    assert readers.read_file(tmp_path / "scc.nc")[1].measurement.values.tolist() == [expected] * 2 + [Measurement.DARK]


@pytest.mark.parametrize(
    ("shots", "rate", "expected"),
    [
        (("time channel", [[600] * 3, [1_500_000] * 3, [601] * 3]), 20, [600, 0, 601]),
        (("time", [600, 1_500_000, 601]), 20, [600, 0, 601]),
        (("time", [3000, 3000, 3000]), 20, [3000] * 3),
    ],
)
def test_pollyxt_shots_that_the_laser_cannot_have_fired(tmp_path, shots, rate, expected):
    path = write_polly(tmp_path / "polly.nc", (0, 0, 0), measurement_shots=shots, laser_rep_rate=("", rate))
    assert readers.read(path).shots.values.T.tolist() == [expected] * 3


def test_pollyxt(tmp_path):
    path = write_polly(tmp_path / "polly.nc", seconds=[86_340, 86_370, 86_400, 86_430, 87_000, 87_030])
    raw, file = readers.read(path), xr.load_dataset(path)
    np.testing.assert_array_equal(raw.raw_signal, file.raw_signal.transpose("time", "channel", "height"))
    assert raw.time.dt.strftime("%d %X").values[[0, 2, 4]].tolist() == ["22 23:59:15", "23 00:00:15", "23 00:10:15"]
    assert ranges(raw)[260] == 78.75  # Picasso's default first_range_gate_height, at its 261st bin
    assert raw.dead_time_ns.values == pytest.approx(3, abs=0.01)
    assert raw.polarization.values.tolist() == ["total", "cross", "total"]
    assert (raw.latitude, raw.longitude, raw.altitude) == (32.78, 35.02, 230)
    early = write_polly(tmp_path / "early.nc", signal=file.raw_signal.values[:, 250:])
    assert not readers.read(early).zero_bin.any()


@pytest.mark.parametrize(("rest", "plus", "minus"), [(999, 45, 135), (0, 52.3, -37.7), (3.5, 228, 318)])
@pytest.mark.parametrize("length", [4, 40])
def test_pollyxt_calibrations_of_any_length(tmp_path, rest, plus, minus, length):
    angles = [rest] * 3 + [plus] * length + [minus] * length + [rest] * 3
    raw = readers.read(write_polly(tmp_path / "polly.nc", angles))
    letters = "".join(Measurement(code).name[0] for code in raw.measurement.values)
    assert letters == f"SSTT{'P' * (length - 2)}TT{'M' * (length - 2)}TTSS"


def test_las(tmp_path):
    path = write_las(tmp_path)
    raw, file = readers.read(path), xr.load_dataset(path)
    np.testing.assert_allclose((raw.raw_signal / raw.shots)[:, 0], file.ch, rtol=1e-7)
    np.testing.assert_allclose((raw.raw_uncertainty / raw.shots)[:, 0], file.err, rtol=1e-6)
    assert raw.time_bounds[0, 0] == np.datetime64("2019-09-27T08:49")  # as the note's example is named
    assert (raw.channel.item(), raw.detection.item(), raw.bin_width.item()) == ("532Hitan", "analog", 7.5)
    assert (raw.latitude, raw.longitude, raw.altitude) == (41.9, 12.5, 75)
    assert readers.read(write_las(tmp_path, "532Hitpc")).detection.item() == "counting"


def test_a_truncated_classic_file_is_not_filled_with_zeros(data, tmp_path):
    (tmp_path / "cut.nc").write_bytes((data / "real/ceilometers" / CHM15K[0]).read_bytes()[:-3000])
    with pytest.raises(ReadError, match=r"cut.nc: is a damaged or incomplete NetCDF file \(it ends too early"):
        readers.read_file(tmp_path / "cut.nc")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"range": ("range", [15.0, 30.0, 60.0], {"units": "m"})}, "ranges do not rise in even steps"),
        ({"range": ("range", [15.0, 30.0, 45.0], {"units": "bins"})}, '"range" is in "bins"'),
        ({"time": ("time", [0.0], {"units": "seconds since 1904-01-01"})}, "no profile with a valid time"),
        ({"time": ("time", [0.0])}, '"time" has the unit ""'),
        ({"zenith": ("", 400.0)}, '"zenith_angle" is 400'),
    ],
)
def test_what_would_give_wrong_heights_or_times_is_refused(tmp_path, change, message):
    variables = {
        "beta_raw": ("time range", np.ones((1, 3))),
        "time": ("time", [0.0], {"units": "seconds since 2010-01-01"}),
        "range": ("range", [15.0, 30.0, 45.0], {"units": "m"}),
        "average_time": ("time", [30_000]),
    }
    with pytest.raises(ReadError, match=f"chm.nc: this CHM15k file cannot be used: .*{message}"):
        readers.read_file(write_netcdf(tmp_path / "chm.nc", variables | change))
