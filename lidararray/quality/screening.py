"""A product without the values that are not usable."""

import numpy as np
import xarray as xr

from ..errors import InputError
from ..variables.verdicts import JUDGED
from .rule import usable, with_verdicts

ENDINGS = ("", "_uncertainty", "_systematic_uncertainty", "_systematic_terms", "_resolution")


def screen(product: xr.Dataset) -> xr.Dataset:
    """Blank the values that are not usable, by the rule that all statistics, plots and exports follow.

    A stored product brings its verdicts, which rest on its signals and on other products too. Any other is judged by
    what it holds itself: its flags, its systematic budget and the physical bounds. Noise is never a reason, so negative
    values stay in, and means are not biased.

    Parameters
    ----------
    product
        A stored group, an exported file, or what a function of `retrieve` or `detect` returns. It may be lazy.

    Returns
    -------
    The same Dataset with NaN in each value that is not usable, and in its uncertainties. Each quantity's
    `NAME_verdict` is 0 where it is usable, and says why elsewhere.

    Examples
    --------
    The lowest cells are below full overlap, where the extinction is computed but far from true:

    >>> import lidararray
    >>> product = lidararray.open_archive("demo").product("klett_355").sel(time="2024-09-14T00:15").compute()
    >>> [bool(one.extinction[2].notnull()) for one in (product, lidararray.screen(product))]
    [True, False]
    """
    if not isinstance(product, xr.Dataset):
        raise InputError(
            f"screen needs a product's whole Dataset, with its flags, but got a {type(product).__name__}. "
            "Screen the product first, and take the variable from the result."
        )
    product, blanked = with_verdicts(product), {}
    for quantity, followers in JUDGED.items():
        if quantity in product:
            fit = usable(product, quantity)
            for name in (leader + ending for leader in (quantity, *followers) for ending in ENDINGS):
                if name in product:
                    variable = product.variables[name]
                    kept = variable.where(fit, np.array(np.nan, np.result_type(variable.dtype, np.float32)))
                    blanked[name] = variable.copy(data=kept.transpose(*variable.dims).data)
    return product.assign(blanked)
