"""A day's results are kept in parts, and give the arrays that writing them one over the other would."""

import numpy as np
import xarray as xr

from lidararray.pipeline.day_arrays import DayArrays
from lidararray.variables.flags import SOURCES, Status

TERMS = "backscatter_systematic_terms"


def result(value, sources, **more):
    terms = np.full((len(sources), 2, 3), value)
    variables = {"status": ("time", np.zeros(2, np.int8)), TERMS: (("source", "time", "altitude"), terms)}
    return xr.Dataset(variables | more, {"source": sources})


def test_a_later_result_replaces_all_of_a_slot():
    day = DayArrays(np.full(5, Status.NO_MEASUREMENT, np.int8), 3)
    day.put(result(1.0, ["overlap", "dead_time"], shots=("time", [7.0, 8.0])), np.arange(2), np.array([1, 2]))
    day.put(result(np.array([[np.inf], [2.0]]), ["overlap"]), np.array([1]), np.array([2]))

    expected = np.full((5, len(SOURCES), 3), np.nan, np.float32)
    expected[1, [SOURCES.index("overlap"), SOURCES.index("dead_time")]] = 1
    expected[2, SOURCES.index("overlap")] = 2
    stored = day.stored()
    np.testing.assert_array_equal(stored[TERMS][1], expected, strict=True)
    assert stored["shots"][1].tolist() == [0, 7, 0, 0, 0]
    assert stored["status"][1].tolist() == [1, 0, 0, 1, 1]

    measured = day.dataset(np.arange(5).astype("M8[h]").astype("M8[ns]"), np.arange(3.0), whole=False)
    assert measured["source"].values.tolist() == ["dead_time", "overlap"]
    np.testing.assert_array_equal(measured[TERMS][..., 0], [[1, 1], [np.nan, 2]])
