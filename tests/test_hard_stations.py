"""Real stations with dead channels, two telescopes or a wrong calibration, run with no settings."""

import tomllib

import pytest
import xarray as xr

import lidararray
from lidararray import Quality, Status
from lidararray.products.signals import bin_profiles
from lidararray.station.file import parse_station
from tests.archives import append, measured, update
from tests.preprocess.helpers import made_settings

GRANADA = "reference/scc_granada_20230222"


def run(folder, raw):
    lidararray.run(folder, raw, workers=0, report=False)
    return lidararray.open_archive(folder)


def station_text(folder):
    return (folder / "station.toml").read_text("utf-8")


def comments(text):
    return " ".join(line.removeprefix("# ") for line in text.splitlines() if line.startswith("#"))


@pytest.mark.parametrize("dead_first", [False, True])
def test_golmud_s_live_channel_shows_the_cloud(data, tmp_path, dead_first):
    raw = data / "real/licel_golmud_dead_channel"
    text = lidararray.init(tmp_path, raw)
    assert "no laser return in BT2 or BC2" in comments(text)
    assert "Not from 532_BT2" in comments(text)
    if dead_first:
        # Of two signals of one wavelength, clouds are first sought in the one whose overlap ends later.
        append(tmp_path, '[signals.532_far]\nchannels = ["BT2", "BC2"]\nfull_overlap_m = 2300')
    append(tmp_path, '[products.dead]\nmethod = "klett"\nelastic = "532_BT2"')
    archive = run(tmp_path, [raw])
    # The data's README: BT2 and BC2 are dead; BT0 and BC0 show a cloud from 7.4 to 8.3 km.
    clouds = measured(archive.product("clouds")).isel(time=0).dropna("layer", subset=["cloud_base"]).isel(layer=-1)
    assert (clouds.cloud_base.item(), clouds.cloud_top.item()) == pytest.approx((7400, 8300), abs=60)
    drawn, live = measured(archive.product("quicklook")).signal, measured(archive.signal("532", screened=False)).signal
    assert drawn.values == pytest.approx(live.values, rel=1e-3, nan_ok=True)
    assert measured(archive.product("dead")).status.item() == Status.NO_SIGNAL


def test_warsaw_s_channel_of_zeros_has_no_signal(data, tmp_path):
    # The data's README: 1064 nm is all zero.
    archive = run(tmp_path, sorted(data.glob("real/picasso_hard_cases/*UWA*")))
    for method in ("attenuated", "layered"):
        dead, live = (measured(archive.product(f"{method}_{line}")) for line in (1064, 532))
        assert set(dead.status.values) == {Status.NO_SIGNAL}
        assert not dead.profile_count.any()
        assert set(live.status.values) == {Status.GOOD}
    assert "CHECK: 1064pol shows no laser return" in comments(station_text(tmp_path))


def test_cells_without_a_photon_still_state_their_noise(data, tmp_path):
    product = measured(run(tmp_path, sorted(data.glob("real/picasso_hard_cases/*_UWA_*"))).product("layered_355"))
    assert product.backscatter_uncertainty.count() == product.backscatter.count() > 250


def test_real_daytime_raman_channels_are_live_and_dead_behind_a_cover(data):
    folder = data / "real/licel_saopaulo_20170928_day_dark_aeronet"
    for name, dead in (("signals", False), ("dark_current", True)):
        raw = lidararray.read(folder / name).load()
        for channels in (("BT2", "BC2"), ("BT4", "BC4")):
            found = bin_profiles(raw, made_settings(channels), ["s"])["s"].dead_channels
            assert {channel: set(rows) for channel, rows in found.items()} == {each: {dead} for each in channels}


@pytest.fixture(scope="module")
def granada(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("granada")
    # Two of the chain's files hold other values of the same channels.
    with pytest.warns(UserWarning, match="same times"):
        run(folder, [data / GRANADA / "elpp"])
    return folder


def test_granada_s_products_are_of_one_telescope_and_a_total_channel(granada):
    station = tomllib.loads(station_text(granada))
    signals, products = station["signals"], station["products"]

    def channel(name):
        return signals[signals[name].get("parallel", name)]["channels"][0]

    # In the channels' names, which init does not read, f is the far telescope and t is total light.
    pairs = [tuple(channel(products[f"raman_{line}"][key]) for key in ("elastic", "raman")) for line in (355, 532)]
    assert pairs == [("alh_355fpp", "alh_354ftp"), ("alh_532ftp", "alh_531ftp")]
    assert channel(products["klett_532"]["elastic"]) == "alh_532ftp"


def test_granada_s_impossible_calibration_is_named_and_not_used(granada):
    assert "CHECK: with the files' calibration, 355s over 355p gives 355 a volume" in comments(station_text(granada))
    product = measured(lidararray.open_archive(granada).product("raman_355")).sel(altitude=slice(2200, 4000))
    assert product.volume_depolarization.isnull().all()
    assert (product.quality_flag & Quality.ASSUMED_GAIN_RATIO).all()
    # Aerosol has 20 to 100 sr. With the files' calibration the far pair gives ELDA 17 sr.
    assert 40 < product.extinction.mean() / product.backscatter.mean() < 80


def test_granada_s_rotational_raman_products_agree_with_elda(data, granada):
    # ELDA's reference has a backscatter ratio of 1.1.
    append(granada, "[[periods]]\nstart = 2023-01-01T00:00:00\nproducts.raman_532.reference_ratio = 1.1")
    update(granada)
    cases = [(355, "2364", "extinction"), (532, "2367", "extinction"), (532, "2367", "backscatter")]
    for line, number, quantity in cases:
        elda = xr.load_dataset(next((data / GRANADA / "elda").glob(f"*{number}_*")))
        own = measured(lidararray.open_archive(granada).product(f"raman_{line}"))
        found, expected = (each[quantity].sel(altitude=slice(2200, 4000)).mean().item() for each in (own, elda))
        assert found == pytest.approx(expected, rel=0.15)


def test_sirta_s_far_signal_is_not_paired_with_its_near_raman_signal(data, tmp_path):
    # Recorders 1 to 5 are of the far telescope, and 10 to 12 of the near one. Only the near 387 nm is left here.
    raw = lidararray.read(data / "real/licel_sirta_ipral/signals").drop_sel(channel=["BT3", "BC3"])
    assert 'elastic = "355_near" raman = "387"' in comments(lidararray.init(tmp_path, raw))


def test_hohenpeissenberg_s_sound_calibration_is_kept(data, tmp_path):
    settings = parse_station(lidararray.init(tmp_path, sorted(data.glob("reference/scc_elpp_hpb/*0383*")))).base
    # The data's README: its volume depolarisation is within 3 % of ELDAmwl's.
    assert settings.signals[settings.products["raman_532"].elastic].gain_ratio == 1
