import dask.array
import numpy as np
import pytest
import xarray as xr

from lidararray.analysis import score
from lidararray.errors import InputError

LAYERS = {"low": (0, 300), "high": (300, 600), "empty": (900, 1000)}
TRUTH = xr.DataArray([1.0, 2, 4, 2, 0, 5], {"altitude": [0.0, 100, 200, 300, 400, 500]})
RETRIEVED = TRUTH.copy(data=[2.0, 1, 7, 3, 2, np.nan]).assign_attrs(units="m-1")


def test_scores_worked_by_hand():
    # ELDA Eqs. 8–10. Low: deviations 1, −1, 3 from 1, 2, 4. High: 1, 2 from 2, 0, and Eq. 9 cannot divide by the 0.
    scores = score(RETRIEVED, TRUTH, LAYERS)
    np.testing.assert_allclose(scores.mean_deviation, [1, 1.5, np.nan])
    np.testing.assert_allclose(scores.relative_deviation, [(1 - 0.5 + 0.75) / 3, 0.5, np.nan])
    np.testing.assert_allclose(scores.nrmsd, [np.sqrt(11 / 3) / (7 / 3), np.sqrt(2.5), np.nan])
    assert scores["count"].values.tolist() == [3, 2, 0]
    assert scores.mean_deviation.units == "m-1"


def test_ten_years_stay_lazy(no_compute):
    lazy = xr.DataArray(
        dask.array.ones((175_200, 6), chunks=(20_000, 2)), {"altitude": TRUTH.altitude}, ("time", "altitude")
    )
    with no_compute():
        assert score(lazy, TRUTH, LAYERS).nrmsd.sizes == {"time": 175_200, "layer": 3}


@pytest.mark.parametrize("chunks", [{"altitude": 1}, {"station": 1, "altitude": 4}])
def test_chunks_order_and_other_dimensions_change_nothing(chunks):
    stations = xr.concat([RETRIEVED, 2 * RETRIEVED], "station").T
    turned = stations.isel(altitude=slice(None, None, -1)).chunk(chunks)
    xr.testing.assert_allclose(score(turned, TRUTH, LAYERS), score(stations, TRUTH, LAYERS))


def test_the_finer_profile_is_averaged_onto_the_coarser():
    coarse = xr.DataArray([2.0, 3, 3], {"altitude": [50.0, 250, 450]})
    # The fine cells average to 1.5, 3 and 2.5.
    assert score(coarse, TRUTH).mean_deviation.item() == pytest.approx(1 / 3)
    assert score(TRUTH, coarse).mean_deviation.item() == pytest.approx(-1 / 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((RETRIEVED, TRUTH, {"PBL": (1500, 500)}), "bottom below its top"),
        ((RETRIEVED.to_dataset(name="x"), TRUTH), "must be a DataArray"),
        ((RETRIEVED.drop_vars("altitude"), TRUTH), "no altitude coordinate"),
        ((RETRIEVED.assign_coords(altitude=TRUTH.altitude + 5000), TRUTH), "above sea level"),
        ((RETRIEVED.expand_dims(time=[1]), TRUTH.expand_dims(time=[2])), "share no time"),
    ],
)
def test_what_cannot_be_scored_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        score(*arguments)
