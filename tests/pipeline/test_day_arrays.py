"""A day's results are kept in parts, and give the arrays that writing them one over the other would."""

import numpy as np
import pytest
import xarray as xr

import lidararray
from lidararray.archive import days
from lidararray.pipeline import shelf
from lidararray.pipeline.day_arrays import DayArrays
from lidararray.preprocess.stretches import pieces
from lidararray.variables.flags import SOURCES, Status
from tests import archives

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

    measured = day.measured(np.arange(5).astype("M8[h]").astype("M8[ns]"), np.arange(3.0), [TERMS, "absent"])
    assert measured["source"].values.tolist() == ["dead_time", "overlap"]
    np.testing.assert_array_equal(measured[TERMS][..., 0], [[1, 1], [np.nan, 2]])


def test_a_day_that_waits_on_disk_and_is_written_in_parts_is_the_same(small_copy, monkeypatch):
    before = archives.contents(small_copy)
    monkeypatch.setattr(shelf, "BYTES_IN_MEMORY", 0)
    monkeypatch.setattr(days, "BYTES_AT_ONCE", 0)
    assert lidararray.process(small_copy, force=True, workers=0).done == len(archives.DAYS)
    archives.assert_same(small_copy, before)


@pytest.mark.parametrize(
    ("slots_a_day", "cells", "lengths"), [(48, 2000, [1440]), (1440, 2000, [64] * 22 + [32]), (288, 250, [1440])]
)
def test_a_fine_grid_cuts_the_day_into_pieces_that_fit_into_memory(slots_a_day, cells, lengths):
    slots = np.arange(1440) * slots_a_day // 1440
    assert [len(piece) for piece in pieces(slots, slots_a_day, cells)] == lengths
