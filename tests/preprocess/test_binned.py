"""Signals against the simulator's forward model and against closed forms."""

import numpy as np
import pytest

from lidararray.errors import InputError, StationError
from lidararray.products.signals import bin_profiles, true_wavelength
from lidararray.station.files import Files
from lidararray.variables import VARIABLES
from lidararray.variables.flags import Quality
from lidararray.variables.signals import SignalSource
from tests.preprocess.helpers import NOON, layer, made_raw, made_settings, means, simulation, true_air, true_signal

MHZ_A_COUNT = 149.896229 / 15  # c / 2Δr
RANGES = (np.arange(2000) + 0.5) * 15


@pytest.mark.parametrize(
    "lidar",
    [
        {},
        {"start": NOON, "sky_mhz": 200},
        {"detection": "analog", "lag": 4.5},
        {"detection": "counting", "rate_mhz": 8, "paralyzable": True, "dead_time_ns": 8},
        {"bins": 2400, "bin_width": 7.5, "zero_bin": 12.3, "zenith_angle": 30},
        {"zero_bin": -1.4},
    ],
    ids=["glued", "daylight", "analog", "paralyzable", "tilted_and_short", "delayed"],
)
def test_the_signal_is_the_simulated_one_in_one_unit(lidar):
    sim = simulation("355", **lidar)
    signal = means(sim.raw(), sim.settings(), "355", air=true_air(sim)).squeeze("time")
    for bottom, top in ((500, 1400), (2500, 4500), (5000, 8000)):
        part = layer(signal, bottom, top)
        noise = np.hypot(np.sqrt((part.signal_uncertainty**2).sum()), part.background_uncertainty.sum())
        # The simulator integrates the lidar equation on its own fine grid.
        truth = float(layer(true_signal(sim), bottom, top).sum())
        assert float(part.signal.sum(skipna=False)) == pytest.approx(truth, abs=3 * float(noise) + 0.002 * truth)
    assert set(signal.variables) <= set(VARIABLES)


@pytest.mark.parametrize(("zero_bin", "step"), [(0, 60), (3.4, 60), (0, 40), (0.3, 7.5)])
def test_binning_keeps_a_steep_signal(zero_bin, step):
    # A record that falls as 1/r² over a background has a constant range-corrected signal, also in the lowest cells.
    level = 7 + 1e6 / (RANGES - zero_bin * 15) ** 2
    raw = made_raw(level[None, None], shots=1, detection="analog")
    keys = {"zero_bin": zero_bin, "background_value": 7}
    signal = means(raw, made_settings(keys=keys, grid={"step_m": step, "top_m": 3000}), "s").signal
    np.testing.assert_allclose(signal, 1e6, rtol=1e-6)


def test_cells_finer_than_bins_are_interpolated():
    raw = made_raw((5 + RANGES)[None, None], detection="calibrated")
    signal = means(raw, made_settings(grid={"step_m": 5, "top_m": 600}), "s").signal[0, 20:]
    np.testing.assert_allclose(signal, 5 + signal.altitude, rtol=0.01)
    assert (np.diff(signal) > 3).all()


@pytest.mark.parametrize("paralyzable", [False, True])
def test_dead_time_is_undone(paralyzable):
    true = 90 * np.exp(-RANGES / 2000)
    # GAIA Sect. 5.9, with 5 ns.
    recorded = true * np.exp(-0.005 * true) if paralyzable else true / (1 + 0.005 * true)
    raw = made_raw(recorded[None, None] / MHZ_A_COUNT * 1000)
    keys = {"dead_time_ns": 5, "paralyzable": paralyzable, "background_value": 0}
    signal = means(raw, made_settings(keys=keys, grid={"step_m": 15, "top_m": 6000}), "s").signal
    np.testing.assert_allclose(signal[0], (true * RANGES**2)[:400], rtol=1e-5)


def test_profiles_weigh_by_their_shots_and_dropped_ones_not_at_all():
    rates, shots = np.array([1.0, 2, 9, 5]), np.array([100, 300, 100, 0])
    raw = made_raw((rates * shots / MHZ_A_COUNT)[:, None, None] * (1 + (RANGES < 600)), shots=shots[:, None])
    binned = bin_profiles(raw, made_settings(keys={"dead_time_ns": 0, "background_value": 0}), ["s"])
    signal = binned.average("s", np.array([0, 0, -1, 0]), raw.time.values[:2])
    assert signal.signal[0, -1] / signal.altitude[-1] ** 2 == pytest.approx((100 + 600) / 400, rel=1e-4)
    assert signal.shots.values.tolist() == [400, 0]
    assert signal.signal[1].isnull().all()
    assert signal.signal_source.values.tolist() == [SignalSource.COUNTING, SignalSource.NONE]


@pytest.mark.parametrize(
    ("detection", "keys", "level"),
    [("counting", {"dead_time_ns": 4}, 110 / MHZ_A_COUNT), ("counting", {}, 60 / MHZ_A_COUNT), ("analog", {}, 4095)],
)
def test_one_saturated_bin_masks_its_cell_in_the_mean(detection, keys, level):
    record = np.full((3, 1, 2000), 100, np.int32)
    record[1, 0, 41] = level * 1000
    raw = made_raw(record, detection=detection, adc_bits=12, profiles={"input_range": 0.5})
    signal = means(raw, made_settings(keys=keys), "s").squeeze("time")
    assert np.flatnonzero(signal.signal.isnull()).tolist() == [10]
    assert np.flatnonzero(signal.quality_flag & Quality.SATURATED).tolist() == [10]


def test_a_paralysed_counter_is_masked_where_it_reads_low_again():
    true = 1e9 / RANGES**2
    raw = made_raw((true * np.exp(-0.005 * true))[None, None] / MHZ_A_COUNT * 1000)
    signal = means(raw, made_settings(keys={"dead_time_ns": 5, "paralyzable": True, "background_value": 0}), "s").signal
    np.testing.assert_allclose(signal.dropna("altitude"), 1e9, rtol=1e-4)
    assert signal.count() > 150


def test_an_overflow_record_masks_only_its_own_channel():
    record = np.full((1, 3, 2000), 100_000, np.int32)
    record[0, :, :40] *= 2
    record[0, 2] = 0
    record[0, 2, 81] = 0b10
    raw = made_raw(record, channel=["BT0", "BT1", "OF0"], detection=["analog", "analog", "overflow"])
    masked = [means(raw, made_settings((name,)), "s").signal[0].isnull() for name in ("BT0", "BT1")]
    assert [np.flatnonzero(each).tolist() for each in masked] == [[], [20]]


def test_an_overlap_function_is_divided_out(tmp_path):
    def overlap(ranges):
        return 1 - np.exp(-((ranges / 900) ** 2))

    np.savetxt(tmp_path / "overlap.txt", np.c_[RANGES, overlap(RANGES)], header="range_m overlap", comments="")
    sim = simulation("355", overlap=overlap, zenith_angle=20)
    settings = sim.settings(signals={"355": {"overlap_file": "overlap.txt", "full_overlap_m": None}})
    signal = means(sim.raw(), settings, "355", files=Files(tmp_path)).squeeze("time")
    np.testing.assert_allclose(layer(signal.signal, 400, 1300), layer(true_signal(sim), 400, 1300), rtol=0.01)
    # The overlap is 0.2 at a range of 425 m, which is 400 m above the lidar.
    assert signal.full_overlap_altitude - signal.station_altitude == pytest.approx(400, abs=60)
    doubted = (signal.quality_flag & Quality.INCOMPLETE_OVERLAP) > 0
    assert (doubted == (signal.altitude < signal.full_overlap_altitude)).all()


def test_an_unstated_overlap_is_taken_from_the_signal():
    sim = simulation("355", full_overlap_m=900)
    signal = means(sim.raw(), sim.settings(signals={"355": {"full_overlap_m": None}}), "355")
    assert signal.full_overlap_altitude - signal.station_altitude == pytest.approx(900, abs=180)


def test_single_profiles_average_to_the_slot():
    sim = simulation("355")
    profiles = bin_profiles(sim.raw(), sim.settings(), ["355"]).profiles("355")
    slot = means(sim.raw(), sim.settings(), "355").squeeze("time")
    difference = layer((profiles.signal.mean("time") - slot.signal) / slot.signal_uncertainty, 500, 15000)
    assert abs(difference).max() < 0.5
    # The simulator's converter has 500 mV, of which the baseline takes 2.
    np.testing.assert_allclose(profiles.saturation, 0.95 * 500 - 2, atol=0.1)


def test_calibrated_data_skip_the_corrections_and_get_their_noise_from_their_scatter():
    noise = 1e-15 * RANGES**2
    record = 1e-6 + noise * np.random.default_rng(0).standard_normal((40, 1, 2000))
    record[:20, 0, 400:404] = np.nan
    record[:, 0, 1200:] = np.nan
    signal = means(made_raw(record, shots=1, detection="calibrated"), made_settings(), "s", 40).squeeze("time")
    assert (signal.calibrated, signal.units, int(signal.signal_source)) == (1, "m-1 sr-1", SignalSource.AS_DELIVERED)
    assert float(((signal.signal - 1e-6) / signal.signal_uncertainty)[20:].std(skipna=False)) == pytest.approx(
        1, abs=0.2
    )
    assert not signal.quality_flag.any()


def test_a_stated_uncertainty_is_propagated():
    record = np.ones((9, 1, 2000))
    raw = made_raw(record / RANGES, detection="range_corrected").assign(
        raw_uncertainty=(("time", "channel", "bin"), 0.6 * record)
    )
    # Four bins a cell and nine profiles: 0.6 / √36.
    np.testing.assert_allclose(means(raw, made_settings(), "s").signal_uncertainty, 0.1)


def test_wavelengths_are_unrounded_or_asked_for():
    raw = made_raw(np.ones((1, 3, 100)), wavelength=[355, 910.55, 53200])
    assert [true_wavelength(made_settings((name,)), "s", raw) for name in ("C0", "C1")] == [354.7, 910.55]
    assert true_wavelength(made_settings(("C2",), {"wavelength_nm": 532}), "s", raw) == 532
    with pytest.raises(StationError, match=r"53200 nm.*signals\.s\.wavelength_nm"):
        true_wavelength(made_settings(("C2",)), "s", raw)


def test_wrong_settings_are_refused_by_key():
    raw = made_raw(np.ones((1, 2, 2000)))
    assert not bin_profiles(raw, made_settings(("C9",)), ["s"]).holds("s")
    for settings, message in (
        (made_settings(("C0", "C1")), r"signals\.s\.channels"),
        (made_settings(keys={"background_range_m": (40e3, 50e3)}), "spans 0 to 30000 m"),
        (made_settings(keys={"background": "pretrigger"}), "zero_bin of 0"),
    ):
        with pytest.raises(StationError, match=message):
            bin_profiles(raw, settings, ["s"])
    with pytest.raises(InputError, match="zenith_angle_deg"):
        bin_profiles(raw.assign(zenith_angle=("time", [90.0])), made_settings(), ["s"])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("channels", [("C0",), ("C1",), ("C0", "C1"), ("C2",)])
@pytest.mark.parametrize("bins", [3, 700])
@pytest.mark.parametrize(("value", "shots"), [(0, 100), (np.nan, 100), (5, 0), (1e6, 100)])
def test_records_without_information_give_no_signal_and_no_warning(channels, bins, value, shots):
    detection = ["analog", "counting", "range_corrected"]
    raw = made_raw(np.full((3, 3, bins), value, float), shots=shots, detection=detection, adc_bits=12)
    binned = bin_profiles(raw, made_settings(channels, {"full_overlap_m": None}), ["s"], darks=raw)
    for signal in (binned.profiles("s"), binned.average("s", np.array([0, 0, -1]), raw.time.values[:2])):
        assert not np.isinf(signal.signal).any()
        if channels != ("C2",):
            assert not (abs(signal.signal) > 1e-6 * signal.altitude**2).any()


def test_volume_depolarization_is_not_a_mean_of_noisy_ratios():
    random = np.random.default_rng(0)
    parallel, cross = (mean + 0.7 * random.standard_normal((200, 2000)) for mean in (1.0, 0.25))
    record = np.stack([parallel + cross, cross / parallel], axis=1)
    raw = made_raw(record * [[1e-6], [1]], shots=1, detection=["calibrated", "volume_depolarization"])
    assert float(means(raw, made_settings(("C1",)), "s").signal.mean()) == pytest.approx(0.25, abs=0.005)
    assert not bin_profiles(raw.isel(channel=[1]), made_settings(("C1",)), ["s"]).holds("s")


def test_stray_light_below_the_trusted_overlap_is_not_amplified(tmp_path):
    np.savetxt(tmp_path / "overlap.txt", np.c_[RANGES, np.minimum(RANGES / 1500, 1) ** 4])
    raw = made_raw(np.ones((1, 1, 2000)) * (RANGES < 10_000), detection="range_corrected")
    settings = made_settings(signal={"overlap_file": "overlap.txt", "full_overlap_m": None})
    assert means(raw, settings, "s", files=Files(tmp_path)).signal.max() == pytest.approx(1 / 0.2)
