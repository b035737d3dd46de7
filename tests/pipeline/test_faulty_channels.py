"""Dead channels and jittering headers, from raw profiles to products. The truth is the simulator's."""

import numpy as np
import pytest

from lidararray import Quality, Status
from lidararray.simulate import Lidar, Session, Simulation, cirrus, fog
from tests.archives import measured
from tests.preprocess.test_dead import broken
from tests.preprocess.test_voltage import jittering
from tests.test_pitfalls import SKY, in_dust, processed, simulation, true

HOUR = [("00:00", 60)]


def test_a_dead_raman_channel_costs_its_own_product_and_nothing_else(tmp_path):
    made = simulation(Lidar.of("355", "387", bins=2048, detection="analog"), sessions=HOUR)
    archive = processed(tmp_path, made, [broken(made.raw(), "BT1", slice(20, None), "sky alone")])
    raman, klett = (measured(archive.product(name)) for name in ("raman_355", "klett_355"))
    assert raman.status.values.tolist() == [Status.GOOD, Status.NO_SIGNAL]
    assert (raman.profile_count[0], raman.shots[0], raman.share_kept[0]) == (20, 20 * 1200, pytest.approx(2 / 3))
    assert in_dust(raman.backscatter)[0] == pytest.approx(true(made)[0], rel=0.1)
    assert klett.profile_count.values.tolist() == [30, 30]


def test_clouds_and_quicklook_pass_to_the_live_signal(tmp_path):
    sky = [*SKY, cirrus(8000, 9000, 2e-4)]
    made = simulation(Lidar.of("355", "532", bins=2048, detection="counting"), sky, HOUR)
    archive = processed(tmp_path, made, [broken(made.raw(), "BC1", slice(30, None))])
    # 1 km of 2e-4 /m.
    assert measured(archive.product("clouds")).optical_depth[:, 0].values == pytest.approx([0.2, 0.2], abs=0.03)
    assert (measured(archive.product("quicklook")).signal.sel(altitude=3000, method="nearest") > 0).all()
    assert measured(archive.product("klett_532")).status.values.tolist() == [Status.GOOD, Status.NO_SIGNAL]
    assert measured(archive.product("klett_355")).profile_count.values.tolist() == [30, 30]


@pytest.mark.parametrize("channel", ["BT0", "BT1"], ids=["parallel", "cross"])
def test_a_dead_polarisation_gives_no_depolarisation(tmp_path, channel):
    made = simulation(Lidar.of("532p", "532s", bins=2048, detection="analog"), sessions=HOUR)
    raw = broken(made.raw(), channel, slice(20, None))
    product = measured(processed(tmp_path, made, [raw], signals={"532": {"gain_ratio": 2.5}}).product("klett_532"))
    assert product.profile_count[0] == 20
    assert in_dust(product.particle_depolarization) == pytest.approx([0.3, np.nan], abs=0.02, nan_ok=True)
    if channel == "BT0":
        assert product.status[1] == Status.NO_SIGNAL
    else:
        assert (product.quality_flag & Quality.ASSUMED_GAIN_RATIO).all("altitude").values.tolist() == [False, True]


@pytest.mark.parametrize(("step", "served"), [(1, True), (10, False)])
def test_a_lidar_constant_serves_days_whose_headers_differ_by_a_volt(tmp_path, step, served):
    # The second day is foggy, so it has no constant of its own.
    sessions = [Session(f"2024-06-{day}T00:00", 30) for day in (15, 16)]
    made = Simulation(Lidar.of("532", bins=2048), [*SKY, fog(start="2024-06-16T00:00")], sessions, seed=1)
    raw = jittering(made.raw(), step * (np.arange(60) >= 30))
    archive = processed(tmp_path, made, [raw], calibration={"signals": ["532"]})
    assert measured(archive.product("klett_532")).profile_count[0] == 30
    constant = measured(archive.product("lidar_constant_532")).lidar_constant.values
    truth = made.truth().lidar_constant.values.ravel()[0]
    assert constant == pytest.approx([truth, truth if served else np.nan], rel=0.03, nan_ok=True)
