"""The gain ratio from the Single Calculus Chain's calibration files, and from clean air."""

import numpy as np
import pytest

import lidararray
from lidararray import Status
from lidararray.calibrate.clean_air_gain import clean_air_fit, or_from_clean_air
from lidararray.calibrate.gain_ratio import stated_gain
from lidararray.calibrate.series import Estimates
from lidararray.errors import StationError
from lidararray.simulate import boundary_layer, dust
from lidararray.station.file import parse_station
from lidararray.station.polarization import PolarizationKeys
from lidararray.variables.detection import GainSource
from tests.products.stations import group, simulated, simulation
from tests.station.key_stations import process, single_calculus


def test_the_chain_s_calibration_file_serves_the_sky_s_files(tmp_path):
    simulation = single_calculus(tmp_path)
    process(tmp_path)
    series, product = group(tmp_path, "gain_ratio_532"), group(tmp_path, "klett_532")
    assert series.gain_ratio_source.values.tolist() == [GainSource.DELTA90] * 2
    assert series.gain_ratio.values == pytest.approx(0.6, rel=0.01)
    # The polariser is rotated by 3°, so one position alone is far off.
    assert abs(series.gain_ratio_plus45[0] / 0.6 - 1) > 0.1
    # The sky keeps the slot that it shares with the calibration.
    assert product.status.values.tolist() == [Status.GOOD] * 2
    assert product.profile_count.values.tolist() == [4, 6]
    dust, truth = slice(3100, 3600), simulation.truth().isel(wavelength=0)
    found, true = (one.volume_depolarization.sel(altitude=dust).mean().item() for one in (product, truth))
    assert found == pytest.approx(true, rel=0.05)
    assert "calibrations, with the channels 11, 12, 13, 14" in lidararray.init(tmp_path / "new", tmp_path / "raw")


def test_clean_air_at_hohenpeissenberg_is_off_as_far_as_it_says_and_refused(data, tmp_path):
    raw = sorted(data.glob("reference/scc_elpp_hpb/*0383*"))
    text = lidararray.init(tmp_path, raw)
    (tmp_path / "station.toml").write_text(text.replace("gain_ratio = 1 ", "gain_ratio_from_clean_air = true "))
    assert not lidararray.run(tmp_path, raw, report=False, workers=0).failures
    (name,) = (name for name in lidararray.open_archive(tmp_path).groups if name.startswith("gain_ratio_"))
    series = group(tmp_path, name)
    # The reader has divided the cross signal by the station's own calibration, so the true ratio is 1.
    estimate, error = series.gain_ratio_clean_air, series.gain_ratio_clean_air_uncertainty
    assert ((estimate - 1) < 2 * error / estimate).all()
    # Its filter passes a molecular depolarisation of 0.0044, which a trace of particles doubles.
    assert (estimate > 1.5).all()
    assert series.status.values.tolist() == [Status.NO_GAIN_RATIO] * 2


def test_clean_air_gives_the_gain_ratio_behind_a_wide_filter(tmp_path):
    made = simulation([boundary_layer(), dust(2500, 4500, 8e-5)], [0], ("532p", "532s"))
    simulated(tmp_path, made, signals={"532": {"gain_ratio": None, "gain_ratio_from_clean_air": True}}, photometer=None)
    product = group(tmp_path, "klett_532")
    assert product.gain_ratio_source == GainSource.CLEAN_AIR
    assert product.gain_ratio == pytest.approx(made.truth().gain_ratio.mean().item(), rel=0.05)
    layer = product.sel(altitude=slice(3200, 4400)).mean("altitude")
    assert layer.particle_depolarization == pytest.approx(0.30, abs=0.02)
    # Cross-talk of 0.002 and hidden particles of about 0.003, against the molecules' 0.0144.
    share = layer.volume_depolarization_systematic_uncertainty / layer.volume_depolarization
    assert 0.15 < share < 0.35


def test_dusty_days_do_not_raise_the_ratio_from_clean_air_nor_many_slots_lower_its_error():
    time = np.arange(300) * 3600.0
    value = np.where(time % 86_400 < 30_000, 3.0, 2.0)
    fitted = clean_air_fit(PolarizationKeys()).function(Estimates(time, value, 0.2 * value), np.array([5e5, 5e6]))
    assert fitted["value"] == pytest.approx([2, np.nan], rel=0.01, nan_ok=True)
    assert fitted["error"][0] == pytest.approx(0.2, abs=0.011)


def test_clean_air_serves_only_without_a_calibration_and_if_it_says_something():
    gain = stated_gain(3.0, np.arange(3).astype("M8[h]").astype("M8[ns]"), None)
    gain["gain_ratio"][1:] = np.nan
    found = or_from_clean_air(gain, {"value": np.full(3, 2.0), "error": np.array([0.2, 0.2, 0.7])}, None)
    assert found.gain_ratio.values == pytest.approx([3, 2, np.nan], nan_ok=True)
    assert found.gain_ratio_source[1] == GainSource.CLEAN_AIR
    # A gain ratio of 2.5 lowers a depolarisation by those 20 %.
    assert found.gain_ratio_systematic_uncertainty[1] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("parallel", "cross", "pair", "message"),
    [
        ("", "", "gain_ratio_from_clean_air = true", "molecular_depolarization"),
        ('plus45_channels = ["3"]', "", "", "each need plus45_channels"),
        ('plus45_channels = ["3"]', 'plus45_channels = ["3"]', "", "each need plus45_channels"),
        ('plus45_channels = ["3", "4"]', "", "", "one id for each"),
        ('plus45_channels = ["3"]\nminus45_channels = ["3"]', "", "", "the same channel"),
    ],
)
def test_keys_that_cannot_give_a_gain_ratio_are_refused(parallel, cross, pair, message):
    text = f"""
        [station]\nname = "x"\nid = "x"\nlatitude = 0\nlongitude = 0\naltitude_m = 0
        [signals.p]\nchannels = ["1"]\n{parallel}\n[signals.s]\nchannels = ["2"]\n{cross}
        [signals.532]\nparallel = "p"\ncross = "s"\n{pair}
    """
    with pytest.raises(StationError, match=message):
        parse_station(text)
