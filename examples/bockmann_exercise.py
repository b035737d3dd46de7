"""The algorithm intercomparison of Böckmann et al. (2004), on cases simulated after the paper's description.

    python examples/bockmann_exercise.py

The paper gives case 1 in numbers, but cases 2 and 3 only as figures, so their profiles here are look-alikes. The
signals have no noise, 15 m bins, and an incomplete overlap below 250 m. They are inverted in three stages of knowledge:

1. only the atmosphere: the lidar ratio is taken as 50 sr, and the reference window is found and taken as clean;
2. the lidar-ratio profile too;
3. the backscatter in the reference window too.
"""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.integrate import cumulative_trapezoid

import lidararray
from lidararray import retrieve

WAVELENGTHS = (355, 532, 1064)
HEIGHT = np.arange(7.5, 15075, 15)
WINDOW = (8000, 12000)
# The relative error is taken from here to each case's top, and the absolute error above that.
BOTTOM, TOPS = 307.5, {1: 2437.5, 2: 3487.5, 3: 3007.5}
# The paper's mean relative errors over all groups, in per cent: Sect. 4, and Tables 2 to 4.
PUBLISHED = {
    (2, 1): (65, 30, 15),
    (2, 3): (1.87, 1.48, 1.38),
    (3, 1): (40, 20, 17),
    (3, 2): (10, 8, 7),
    (3, 3): (2.23, 2.27, 1.89),
}


def atmosphere():
    """1013 hPa and 0 °C at the ground, 6.5 K/km up to 12 km, and isothermal above."""
    temperature = 273.15 - 0.0065 * np.minimum(HEIGHT, 12000)
    pressure = 101300 * np.exp(-cumulative_trapezoid(0.034163 / temperature, HEIGHT, initial=0))
    return xr.Dataset(
        {"pressure": ("altitude", pressure), "temperature": ("altitude", temperature)}, {"altitude": HEIGHT}
    )


def particles(case, wavelength):
    """Extinction (1/m) and lidar ratio (sr). A little aerosol fills the free troposphere."""

    def through(kilometres, values):
        return np.interp(HEIGHT / 1000, kilometres, values)

    faint = 3e-7 * 532 / wavelength * np.exp(-HEIGHT / 8000)
    if case == 1:
        steps = np.select([HEIGHT < 1500, HEIGHT < 2000, HEIGHT < 2440], [3e-4, 3.5e-4, 4e-4], faint)
        return steps, np.full(HEIGHT.size, 50.0)
    if case == 2:
        shape = through([0, 0.8, 1.3, 1.6, 2.2, 2.8, 3.4, 4.0], [22, 20, 24, 11, 8, 13, 6, 0]) * 1e-5
        ratio = through([4.0, 4.5], [{355: 64, 532: 62, 1064: 42}[wavelength], 45])
        return shape * (532 / wavelength) ** 1.3 + faint, ratio
    shape = through([0, 0.6, 1.0, 1.4, 2.0, 2.5, 3.0, 3.3], [14, 16, 7, 5, 15, 18, 6, 0]) * 1e-5
    ratio = through([0, 0.7, 1.3, 2.0, 2.6, 3.3, 3.6], [24, 30, 45, 69, 62, 55, 45])
    return shape * (532 / wavelength) ** through([0.5, 2.0], [0.3, 1.6]) + faint, ratio


def errors(retrieved, exact, top):
    """Eqs. 7 to 9: the mean and the standard deviation of the relative error (%) and, above, of the absolute one."""
    absolute = abs(retrieved - exact)
    relative = (100 * absolute / exact).sel(altitude=slice(BOTTOM, top))
    aloft = 1000 * absolute.sel(altitude=slice(top + 1, None))
    figures = (relative.mean(), relative.std(), aloft.mean(), aloft.std())
    return dict(zip(("relative_%", "±%", "absolute_1/(km sr)", "±"), map(float, figures), strict=True))


def exercise():
    rows = []
    for case, top in TOPS.items():
        for index, wavelength in enumerate(WAVELENGTHS):
            air = lidararray.molecular(HEIGHT, wavelength, atmosphere=atmosphere())
            extinction, ratio = (xr.DataArray(one, {"altitude": HEIGHT}) for one in particles(case, wavelength))
            exact = extinction / ratio
            depth = cumulative_trapezoid(extinction + air.molecular_extinction, HEIGHT, initial=0)
            signal = (exact + air.molecular_backscatter) * np.exp(-2 * depth) * np.minimum(HEIGHT / 250, 1) ** 2
            signal = xr.Dataset(
                {"signal": signal, "signal_uncertainty": 1e-3 * signal}, attrs={"full_overlap_altitude": 250}
            )
            stages = {
                1: {"lidar_ratio": 50},
                2: {"lidar_ratio": ratio},
                3: {"lidar_ratio": ratio, "reference": WINDOW, "reference_backscatter": exact},
            }
            for stage, known in stages.items():
                retrieved = retrieve.klett(signal, air, window=0, systematic=False, **known).backscatter
                published = PUBLISHED.get((case, stage), [np.nan] * 3)[index]
                row = {"case": case, "stage": stage, "nm": wavelength} | errors(retrieved, exact, top)
                rows.append(row | {"published_%": published})
    return pd.DataFrame(rows).sort_values(["case", "stage", "nm"])


if __name__ == "__main__":
    print(exercise().to_string(index=False, float_format="{:.3g}".format, na_rep=""))
