"""What all figures share."""

import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes

from ..analysis.tables import shown_unit

# Okabe and Ito's colours, which the colour-blind can tell apart.
COLOURS = ("#0072B2", "#009E73", "#D55E00", "#CC79A7", "#E69F00", "#56B4E9")
ALTITUDE = "Altitude (km a.s.l.)"
MANY_POINTS = 2000
TYPESET = {"1/(Mm sr)": "Mm⁻¹ sr⁻¹", "1/Mm": "Mm⁻¹"}


def axis_unit(array: xr.DataArray) -> tuple[str, float]:
    """The unit to show, and the factor from SI to it."""
    unit, factor = shown_unit(array)
    return TYPESET.get(unit, unit), factor


def time_axis(ax: Axes) -> None:
    locator = dates.AutoDateLocator()
    formatter = dates.ConciseDateFormatter(locator)
    # Matplotlib's date in the corner is the last tick's, which for a whole day is the day after.
    formatter.offset_formats[3:] = ["", "", ""]
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(formatter)
    left, right = ax.get_xlim()
    formatter.zero_formats[3] = "%H:%M" if right - left < 1.2 else "%b %d"
    first = dates.num2date(next((tick for tick in locator() if tick >= left), left))
    ax.set_xlabel(f"Time (UTC) from {first:%Y-%m-%d}" if right - left < 7 else "Time (UTC)")
