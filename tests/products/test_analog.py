"""What the glued nights teach of an analog baseline, and how a day without counting uses it."""

import numpy as np
import pytest

import lidararray
from lidararray.calibrate.analog import OFFSET, baseline_offset, offset_fit
from lidararray.calibrate.series import DAY_S, Estimates
from lidararray.kernels.calibration.reference_window import SignalRatio
from lidararray.preprocess.glue import Closure
from lidararray.simulate import Lidar
from lidararray.variables.verdicts import Verdict
from tests.archives import simulation, update

RANGES = np.arange(3000.0, 20_000, 60)[None]
LEVEL = 3e6 * np.exp(-RANGES / 8000) / RANGES**2


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1.06, 0), (1, -0.002), (0.94, 0.005)])
def test_the_offset_is_found_whatever_the_glue_factor(scale, offset):
    difference = SignalRatio((scale * LEVEL + offset) / LEVEL - 1, (1e-4 / LEVEL) ** 2, 0 * LEVEL)
    assert baseline_offset(Closure(difference, LEVEL > 0.1, LEVEL), 60) == pytest.approx(abs(offset), rel=0.05)


def test_a_slot_takes_the_median_of_the_nights_within_reach_unless_it_is_glued():
    nights = Estimates(DAY_S * np.arange(3.0), np.array([0.002, 0.05, 0.002]), np.zeros(3))
    fitted = offset_fit(2).function(nights, DAY_S * np.array([1, 1.5, 4.5]))[OFFSET]
    assert fitted == pytest.approx([np.nan, 0.002, np.nan], rel=0.1, nan_ok=True)


def test_a_late_night_makes_its_neighbour_refuse_what_a_lifted_baseline_feigns(tmp_path):
    lidar = Lidar.of("355", bins=4096, profile_seconds=900, sky_mhz=60.0, distortion=-1e-3)
    made = simulation(["2020-06-01T10:00", "2020-06-03T23:00", "2020-06-04T10:00"], 30, lidar)
    made.write_station(
        tmp_path, signals={"355": {"analog_days": 1}}, products={"klett_355": {"reference_m": [3700, 4700]}}
    )

    def noon():
        return lidararray.open_archive(tmp_path).product("klett_355").sel(time="2020-06-04T10:15").load()

    for day in ("2020-06-01", "2020-06-04"):
        lidararray.ingest(tmp_path, made.raw(day), workers=0)
    update(tmp_path)
    before = noon()
    assert update(tmp_path, made.raw("2020-06-03")).done == 2
    after, clean = noon(), {"altitude": slice(6200, 7200)}
    # The simulated air is clean there, and the baseline alone gives it backscatter.
    assert before.backscatter.sel(clean).mean() > 3e-7
    assert (before.backscatter_verdict.sel(clean) != Verdict.DISTORTED_SIGNAL).all()
    assert (after.backscatter_verdict.sel(clean) == Verdict.DISTORTED_SIGNAL).all()
    assert (after.backscatter_verdict.sel(altitude=slice(1000, 4000)) == Verdict.USABLE).all()
    np.testing.assert_array_equal(after.backscatter, before.backscatter)
    mean = lidararray.open_archive(tmp_path).profile("klett_355", "2020-06-04T10:00", "2020-06-04T10:30")
    assert (mean.backscatter_verdict.sel(clean) == Verdict.DISTORTED_SIGNAL).all()
