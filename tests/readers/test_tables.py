import numpy as np
import pytest

from lidararray.errors import ReadError
from lidararray.readers.tables import read_lidar_ratio, read_overlap


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "table.txt").write_text(text)
        return tmp_path / "table.txt"

    return save


@pytest.mark.parametrize(
    "name", ["arielle_overlap_532", "overlap_tau_532nm_nov19", "pollyxt_ift_overlap_355", "pollyxt_ift_overlap_532"]
)
def test_overlap_files_match_numpy(data, name):
    path = data / f"real/overlap_functions/{name}.txt"
    np.testing.assert_array_equal(read_overlap(path), np.loadtxt(path, delimiter=",", skiprows=1).T)


def test_the_manaus_estimates_need_their_bin_width(data):
    path = data / "real/overlap_functions/manaus_overlap_narrow.csv"
    with pytest.raises(ReadError, match="overlap_step_m"):
        read_overlap(path)
    estimates = np.loadtxt(path, delimiter=",")
    np.testing.assert_allclose(read_overlap(path, step=7.5), [np.arange(3.75, 15_000, 7.5), estimates.mean(1)])
    np.testing.assert_array_equal(read_overlap(path, step=7.5, column=3)[1], estimates[:, 2])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("100 0.25\n500 1", {}),
        ("100,0 0,25\n500,0 1,0", {}),
        ("Overlap (%);Range (km)\n100;0,5\n25;0,1", {}),
        ("# made in May\nrange\toverlap\toverlap_error\nm\t-\t-\n100\t0.25\t0.1\n300\t\t\n500\t1\t0.1", {}),
        ("range,355,532\n100,0.5,0.25\n500,1,1", {"column": "532"}),
        ("0.25\n1", {"step": 200}),
    ],
)
def test_layouts_of_an_overlap_table(saved, text, options):
    expected = [[100, 300 if "step" in options else 500], [0.25, 1]]
    np.testing.assert_allclose(read_overlap(saved(text), **options), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("range,overlap\n0.1,0.2\n2.0,1", "may be m or km"),
        ("range,overlap\n100,20\n500,100", "per cent"),
        ("range,355,532\n100,0.5,0.25\n500,1,1", "overlap_column"),
        ("altitude_asl_m,overlap\n900,0.2\n1500,1", "sea level"),
        ("range,overlap\n100,0.2\n600,0.9\n60,0.95\n700,1", "line 4.*out of order"),
        ("range,overlap\n100,0.2\n600,0,9\n700,1\n800,1", "line 3 has 3 values"),
    ],
)
def test_doubtful_overlap_tables_are_refused(saved, text, message):
    with pytest.raises(ReadError, match=message):
        read_overlap(saved(text))


def test_the_lidar_ratio_of_the_lalinet_solution(data):
    altitude, ratio = read_lidar_ratio(data / "reference/lalinet_2014_poisson/355_lalinet_solution.txt")
    np.testing.assert_array_equal(altitude, 7.5 + 15 * np.arange(1005))
    assert set(ratio) == {28}  # the data's description


def test_a_lidar_ratio_may_step_and_count_from_the_ground(saved):
    path = saved("height (km a.g.l.),LR\n0,60\n2,60\n2,40\n9,40")
    altitude, ratio = read_lidar_ratio(path, station_altitude=500)
    assert np.interp([2499, 2501], altitude, ratio).tolist() == [60, 40]
    with pytest.raises(ReadError, match="counts from the ground"):
        read_lidar_ratio(path)
    with pytest.raises(ReadError, match=r'line 3, column "sr": "0" is no lidar ratio'):
        read_lidar_ratio(saved("altitude_m,sr\n0,50\n900,0"))
