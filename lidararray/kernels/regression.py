"""Weighted straight lines along the last axis."""

from typing import NamedTuple

import numpy as np

from .compiled import Floats


class Line(NamedTuple):
    slope: Floats
    intercept: Floats
    slope_variance: Floats
    intercept_variance: Floats
    chi_square: Floats


def line_from_sums(w: Floats, wx: Floats, wy: Floats, wxx: Floats, wxy: Floats, wyy: Floats) -> Line:
    """The line from its weighted sums; NaN where they do not determine one."""
    with np.errstate(invalid="ignore", divide="ignore"):
        spread, covariance = wxx - wx * wx / w, wxy - wx * wy / w
        spread = np.where(spread > 1e-12 * wxx, spread, np.nan)
        slope = covariance / spread
        misfit = np.maximum(wyy - wy * wy / w - slope * covariance, 0)
        return Line(slope, (wy - slope * wx) / w, 1 / spread, wxx / (w * spread), misfit)


def fit_line(x: Floats, y: Floats, weight: Floats) -> Line:
    """`weight` is the inverse variance of y, and 0 for a point to leave out. All values must be finite."""
    wx, wy = weight * x, weight * y
    return line_from_sums(weight.sum(-1), wx.sum(-1), wy.sum(-1), np.vecdot(wx, x), np.vecdot(wx, y), np.vecdot(wy, y))
