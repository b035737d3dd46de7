"""What `init` proposes, against the instruments that the simulator was given."""

import tomllib
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from lidararray import readers
from lidararray.errors import InputError
from lidararray.propose import propose
from lidararray.simulate import Lidar, Session, Simulation, fog
from lidararray.simulate.lidar import RECEIVERS
from lidararray.station.file import parse_station
from tests.archives import without_fit
from tests.preprocess.helpers import NIGHT, NOON, SKY, made_raw, simulation


def proposed(*raw):
    return parse_station(propose(list(raw))).base


@pytest.mark.parametrize(("lag", "dead_time", "overlap"), [(5, 4, 400), (6.5, 7, 900), (0, 2.5, 250)])
def test_lag_dead_time_and_overlap_are_estimated(lag, dead_time, overlap):
    raw = simulation("355", "387", lag=lag, dead_time_ns=dead_time, full_overlap_m=overlap).raw()
    text = without_fit(propose([raw]))
    settings = parse_station(text).base
    for unit, name in enumerate(("355", "387")):
        assert settings.channels[f"BT{unit}"].zero_bin == pytest.approx(lag, abs=0.15)
        assert settings.channels[f"BC{unit}"].dead_time_ns == pytest.approx(dead_time, abs=0.2)
        assert settings.signals[name].channels == (f"BT{unit}", f"BC{unit}")
        assert settings.signals[name].full_overlap_m == pytest.approx(overlap, rel=0.2)
    assert list(settings.products) == ["klett_355", "raman_355"]
    estimated = [line for line in text.splitlines() if line.startswith(("zero_bin", "dead_time", "full_overlap_m"))]
    assert len(estimated) == 6
    assert all("# estimate" in line for line in estimated)


def test_channels_with_unrelated_noise_give_their_lag_by_their_shape():
    raw, other = (simulation("355", lag=7, seed=seed).raw().copy(deep=True) for seed in (1, 2))
    raw.raw_signal.values[:, 1] = other.raw_signal.values[:, 1]
    assert proposed(raw).channels["BT0"].zero_bin == pytest.approx(7, abs=0.3)


@pytest.mark.parametrize("dead_time", [0, 5])
def test_a_lone_counter_gives_its_dead_time_by_its_noise(dead_time):
    raw = simulation("355", detection="counting", dead_time_ns=dead_time).raw()
    assert proposed(raw).channels["BC0"].dead_time_ns == pytest.approx(dead_time, abs=0.7)


def test_bins_before_the_pulse_are_noticed():
    channels = proposed(simulation("355", zero_bin=100).raw()).channels
    assert channels["BC0"].zero_bin == pytest.approx(100, abs=channels["BC0"].zero_bin_tolerance)
    assert channels["BT0"].zero_bin - channels["BC0"].zero_bin == 5


def test_channels_with_one_label_and_different_light_are_not_glued():
    raw = simulation("355").raw().copy(deep=True)
    raw.raw_signal.values[:, 1] = simulation("387", seed=2).raw().raw_signal.values[:, 1]
    assert sorted(signal.channels for signal in proposed(raw).signals.values()) == [("BC0",), ("BT0",)]


def test_the_overlap_is_fitted_where_there_is_a_raman_signal():
    signals = proposed(simulation("355", "387", "532p", "532s", minutes=10).raw()).signals
    assert [name for name, keys in signals.items() if keys.overlap] == ["355", "387", "532"]
    assert not any(keys.full_overlap_m for keys in signals.values())
    assert proposed(simulation("355", minutes=10).raw()).signals["355"].overlap is None


def test_fog_in_part_of_the_sample_does_not_move_the_overlap():
    foggy = simulation("355", sky=(*SKY, fog()), sessions=[Session("2024-06-14T00:00", minutes=10)]).raw()
    raw = xr.concat([foggy, simulation("355", minutes=10).raw()], "time")
    assert proposed(raw).signals["355"].full_overlap_m == pytest.approx(400, rel=0.2)


def test_raman_is_only_offered_where_the_sky_drowns_it():
    raw = simulation("355", "387", start=NOON, sky_mhz=3000, rate_mhz=0.5).raw()
    assert "raman_355" not in proposed(raw).products
    assert "# [products.raman_355]" in propose([raw])


def test_two_polarisations_make_the_signal_of_the_products():
    settings = proposed(simulation("355", "532p", "532s", minutes=6).raw())
    assert (settings.signals["532"].parallel, settings.signals["532"].cross) == ("532p", "532s")
    assert settings.products["klett_532"].elastic == "532"
    assert (settings.products["angstrom_355_532"].first, settings.products["angstrom_355_532"].second) == (
        "klett_355",
        "klett_532",
    )


def test_the_far_telescope_gets_the_products(data):
    settings = proposed(readers.read(data / "real/licel_sirta_ipral/signals"))
    # IPRAL's recorders 10 to 12 belong to its near-range telescope.
    assert [settings.signals[name].channels[0] for name in ("355_near", "387_near", "532_near")] == [
        "BT10",
        "BT11",
        "BT12",
    ]
    assert settings.signals[settings.products["klett_532"].elastic].channels == ("BT5", "BC5")


@pytest.mark.parametrize(("seconds", "slot", "fine"), [(10, 30, 1), (60, 30, 2), (300, 30, 5), (3600, 60, 60)])
def test_the_grid_suits_the_cadence_and_the_record(seconds, slot, fine):
    sessions = [Session(NIGHT, minutes=4 * seconds / 60)]
    grid = proposed(simulation("355", profile_seconds=seconds, bins=800, sessions=sessions).raw()).grid
    assert (grid.slot_minutes, grid.fine_minutes, grid.top_m) == (slot, fine, 800 * 15)


@pytest.mark.parametrize(
    "site", ['a"\n[products.x]\nmethod = "y', "São Paulo # \\", "{{7*7}}<b>", "大气所", "\x00\x1b"]
)
def test_a_site_name_stays_text(site):
    raw = made_raw(np.ones((1, 1, 2000)), channel=['x"]\n.y']).assign_attrs(site=site)
    document = tomllib.loads(propose([raw]))
    assert document["station"]["name"] == ("".join(filter(str.isprintable, site)) or "Unnamed station")
    assert list(document["products"]) == ["klett_532"]
    assert document["signals"]["532"]["channels"] == ['x"]\n.y']


def test_a_latitude_that_can_only_be_a_longitude_is_swapped():
    raw = made_raw(np.ones((1, 1, 2000))).assign_attrs(latitude=131.9, longitude=43.1)
    station = proposed(raw).station
    assert (station.latitude, station.longitude) == (43.1, 131.9)
    assert "about 9 if it keeps local time" in propose([raw])


def test_channels_without_a_wavelength_are_left_to_complete():
    text = propose([made_raw(np.ones((1, 2, 2000)), wavelength=[532, 53200])])
    assert list(tomllib.loads(text)["signals"]) == ["532"]
    assert "Not used: C1. The files give a wavelength of 53200 nm" in text
    with pytest.raises(InputError, match="no profile"):
        propose([])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("detection", [("analog", "counting"), ("range_corrected", "calibrated")])
@pytest.mark.parametrize("bins", [3, 70, 700])
@pytest.mark.parametrize(("value", "shots"), [(0, 100), (np.nan, 100), (5, 0), (2e9, 1), (-7, 100)])
def test_records_without_information_still_give_a_valid_file(detection, bins, value, shots):
    for profiles in (1, 3):
        raw = made_raw(np.full((profiles, 2, bins), value, float), shots=shots, detection=detection)
        assert proposed(raw).products


def test_files_of_several_sites_are_pointed_out():
    here, there = (simulation(line, minutes=4).raw() for line in ("355", "532"))
    text = propose([here.assign_attrs(site="Hillside"), there.assign_attrs(site="Seaside")])
    assert "# CHECK: other files name the site Seaside." in text
    assert "other files" not in propose([here.assign_attrs(site="Hillside"), there.assign_attrs(site="Hillside")])


def test_a_clipped_peak_does_not_pass_for_full_overlap_at_the_lidar(data):
    # BT0, at 1064 nm, stands at the converter's limit up to bin 24: with a lag of 9 bins of 7.5 m, to 120 m.
    raw = readers.read(sorted((data / "real/licel_pilar_20241002_day_depol/signals").iterdir())[:6]).load()
    assert 120 <= proposed(raw).signals["1064"].full_overlap_m <= 400


def test_an_assumed_lidar_ratio_has_a_tolerance_that_spans_the_common_aerosols():
    # Marine air has 20 sr and smoke 80 sr: 50 sr ± twice 15 sr.
    raw = simulation("532", minutes=4).raw()
    assert proposed(raw).products["klett_532"].lidar_ratio_tolerance_sr == 15
    assert "# lidar_ratio_tolerance = 0.3" in propose([raw])


def with_receivers(*receivers):
    return Simulation(Lidar(receivers, bins=2048), list(SKY), [Session(NIGHT, 10)], seed=1).raw().copy(deep=True)


@pytest.mark.parametrize("channel", [0, 1])
def test_a_dead_half_of_a_pair_is_named_and_the_other_serves(channel):
    raw = with_receivers(RECEIVERS["532"])
    raw.raw_signal.values[:, channel] = 0
    settings, (dead, live) = proposed(raw), np.roll(["BT0", "BC0"], channel)
    assert live in settings.signals[settings.products["klett_532"].elastic].channels
    assert f"CHECK: no laser return in {dead} " in propose([raw])


def test_products_take_the_live_signal_even_of_the_near_telescope():
    raw = with_receivers(RECEIVERS["532"], replace(RECEIVERS["532"], name="near", full_overlap_m=100, gain=0.1))
    raw.raw_signal.values[:, :2] = 0
    settings = proposed(raw)
    assert settings.signals[settings.products["klett_532"].elastic].channels == ("BT1", "BC1")


def test_signals_of_two_telescopes_make_no_raman_product():
    raw = with_receivers(replace(RECEIVERS["355"], full_overlap_m=1200), replace(RECEIVERS["387"], full_overlap_m=300))
    assert "raman_355" not in proposed(raw).products
    assert "CHECK: 387 and the elastic signal seem to be of two telescopes" in propose([raw])


def test_a_cross_signal_is_not_paired_with_the_total_of_another_telescope():
    raw = with_receivers(replace(RECEIVERS["532"], full_overlap_m=1200), replace(RECEIVERS["532s"], full_overlap_m=300))
    assert list(proposed(raw).signals) == ["532", "532s"]


@pytest.mark.parametrize(("line", "active"), [(530.2, True), (528.5, False)])
def test_a_rotational_line_gets_a_product_unless_it_follows_the_temperature(line, active):
    # These lie 67 and 128 /cm from 532.1 nm; the second is a temperature lidar's channel of high quantum numbers.
    raw = with_receivers(RECEIVERS["532"], replace(RECEIVERS["607"], wavelength=line))
    assert ("raman_532" in proposed(raw).products) == active
    assert "[products.raman_532]" in propose([raw])
