"""Figures of products. Each function draws into the axes given, or into a new figure, and returns the figure."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from ..analysis.verdicts import LEADERS, judged_once
from ..errors import InputError, choices
from .reasons import listed
from .scales import (
    LOGARITHMIC,
    PROFILE_VARIABLES,
    doubtful,
    doubts,
    label,
    limits,
    profile_limits,
    sky_steps,
    top_of,
    uncertainties,
    usable_marks,
)
from .style import ALTITUDE, COLOURS, time_axis

MOST_STEPS = 50_000
MOST_PROFILES = len(COLOURS)
MOST_TERMS = 5
MOST_REASONS = 3
DOTTED = ("backscatter", "extinction", "attenuated_backscatter")


def curtain(
    product: xr.Dataset,
    variable: str | None = None,
    *,
    clouds: xr.Dataset | None = None,
    layers: xr.Dataset | None = None,
    ax: Axes | None = None,
    cax: Axes | None = None,
) -> Figure:
    """Draw a variable over time and altitude, such as the signal of the `quicklook` group.

    Gaps stay white. Cells that are not usable, and ratios that are mostly noise, are grey; the chief reasons stand
    above the picture.

    Parameters
    ----------
    product
        A product or another group, with adjacent times.
    variable
        The name of a variable on `time` and `altitude`. By default the main one, such as `backscatter` or `signal`.
    clouds, layers
        The archive's groups of these names, for the same times. Their bases and tops are marked.
    ax
        The Matplotlib axes to draw into. By default, those of a new figure.
    cax
        The axes for the colour bar. By default it goes beside `ax`.

    Returns
    -------
    The Matplotlib figure.

    Examples
    --------
    >>> import lidararray
    >>> archive = lidararray.open_archive("demo")
    >>> figure = lidararray.plot.curtain(archive.product("quicklook"), clouds=archive.product("clouds"))
    >>> figure.axes[0].get_legend_handles_labels()[1]
    ['cloud base', 'cloud top']
    """
    name = _variable(product, variable)
    if not 0 < (steps := product.sizes.get("time", 0)) <= MOST_STEPS:
        raise InputError(f"A picture takes from 1 to {MOST_STEPS} times, not {steps}. Use .sel(time=slice(...)).")
    product = _needed(judged_once(product.isel(time=sky_steps(product))), name).compute()
    ax = ax or Figure((10, 3.6), layout="constrained").subplots()
    text, factor = label(product[name])
    low, high = (limit * factor for limit in limits(product, name))
    values, codes = product[name].values.T * factor, doubts(product, name).T
    doubt = codes != 0
    times, heights = _time_edges(product), _height_edges(product)
    if name in LOGARITHMIC:
        norm, values = LogNorm(low, high), np.maximum(values, low / 2)
    else:
        norm = Normalize(low, high)  # type: ignore[assignment]
    mesh = ax.pcolormesh(times, heights, np.where(doubt, np.nan, values), norm=norm, cmap="viridis", rasterized=True)
    if (grey := doubt & np.isfinite(values)).any():
        ax.pcolormesh(times, heights, np.where(grey, 1, np.nan), cmap=ListedColormap(["0.82"]), rasterized=True)
    figure = _figure_of(ax)
    bar = figure.colorbar(mesh, cax, ax, extend="both", pad=0.01, aspect=14)
    bar.set_label(text.replace(" (", "\n("))
    if name in LOGARITHMIC:
        _log_ticks(bar.ax.yaxis, high / low)
    top = max(top_of(product), top_of(clouds) if clouds is not None and "altitude" in clouds.dims else 0)
    if reasons := listed(codes[heights[:-1] < top / 1e3], MOST_REASONS):
        _note(ax, f"Grey: {', '.join(reasons)}")
    layers = None if layers is None else usable_marks(judged_once(layers))
    _mark(ax, clouds, {"cloud_base": ("cloud base", "^", "#D55E00"), "cloud_top": ("cloud top", "v", "#D55E00")})
    _mark(ax, layers, {"layer_base": ("aerosol layer", "_", "white"), "layer_top": (None, "_", "white")})
    _mark(ax, layers, {"boundary_layer_top": ("boundary layer", "o", "black")})
    if ax.get_legend_handles_labels()[0]:
        place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0.3}
        ax.legend(fontsize="small", facecolor="0.75", edgecolor="none", ncols=4, **place)
    ax.set(xlim=times[[0, -1]], ylim=(heights[0], top / 1e3), ylabel=ALTITUDE)
    time_axis(ax)
    return figure


def profiles(product: xr.Dataset, variables: Sequence[str] | None = None, *, axes: Sequence[Axes] = ()) -> Figure:
    """Draw the profiles of a few slots, with a panel for each variable.

    The darker band is the random uncertainty (1σ); the lighter adds the systematic one in quadrature. Backscatter and
    extinction are dotted where they are not usable, and ratios are left out there. Each panel names the chief reasons.

    Parameters
    ----------
    product
        One to six slots of a product.
    variables
        The names of the variables to draw. By default, those that were retrieved.
    axes
        Matplotlib axes to draw into, one for each variable. By default, those of a new figure.

    Returns
    -------
    The Matplotlib figure.

    Examples
    --------
    >>> import lidararray
    >>> slots = lidararray.open_archive("demo").product("raman_355").sel(time="2024-09-14T01")
    >>> figure = lidararray.plot.profiles(slots, ["backscatter", "extinction"])
    >>> figure.axes[0].get_legend_handles_labels()[1]
    ['01:15 UTC', '01:45 UTC']
    """
    product = judged_once(_few(product))
    names = [_variable(product, name) for name in variables or profile_variables(product)]
    if not names:
        raise InputError("These slots have no profile. Their `status` says why.")
    if not len(axes):
        axes = list(
            Figure((2.9 * len(names), 4.6), layout="constrained").subplots(1, len(names), sharey=True, squeeze=False)[0]
        )
    height, top = product["altitude"].values / 1e3, top_of(product) / 1e3
    for ax, name in zip(axes, names, strict=True):
        text, factor = label(product[name])
        values, codes = product[name].values * factor, doubts(product, name)
        bands = [band * factor for band in uncertainties(product, name)]
        for row, colour in zip(range(len(values)), COLOURS, strict=False):
            sure = np.where(codes[row] != 0, np.nan, values[row])
            for band, alpha in zip(bands, (0.3, 0.15), strict=True):
                ax.fill_betweenx(height, sure - band[row], sure + band[row], color=colour, alpha=alpha, lw=0)
            ax.plot(sure, height, color=colour, lw=1.1, label=_moment(product, row))
            if name in DOTTED:
                ax.plot(values[row], height, color=colour, lw=0.8, ls=":")
        if reasons := listed(codes[:, height < top], MOST_REASONS - 1):
            _note(ax, f"{'Dotted' if name in DOTTED else 'Left out'}: " + ",\n".join(reasons))
        ax.axvline(0, color="0.4", lw=0.6)
        ax.set(xlabel=text.replace(" (", "\n("), xlim=np.multiply(profile_limits(product, name), factor))
        ax.grid(alpha=0.25)
    axes[0].set(ylabel=ALTITUDE, ylim=(_height_edges(product)[0], top))
    axes[0].legend(fontsize="small", loc="upper right")
    return _figure_of(axes[0])


def rayleigh_fit(signal: xr.Dataset, product: xr.Dataset, *, ax: Axes | None = None) -> Figure:
    """Draw one slot's signal beside the molecular signal, which is scaled to it in the reference window.

    Parameters
    ----------
    signal
        One slot of `Archive.signal`.
    product
        The same slot of a product, which gives the reference window.
    ax
        The Matplotlib axes to draw into. By default, those of a new figure.

    Returns
    -------
    The Matplotlib figure.

    Examples
    --------
    >>> import lidararray
    >>> archive, slot = lidararray.open_archive("demo"), {"time": "2024-09-14T01:15"}
    >>> figure = lidararray.plot.rayleigh_fit(archive.signal("355").sel(slot), archive.product("klett_355").sel(slot))
    >>> figure.axes[0].get_legend_handles_labels()[1]
    ['signal', 'clean air', 'reference']
    """
    signal, product = _few(signal).isel(time=0), _few(product).isel(time=0)
    if not {"signal", "signal_uncertainty", "molecular_signal"} <= signal.keys():
        raise InputError("The first argument is no signal. Give a slot of Archive.signal(name), then the product's.")
    ax = ax or Figure((3.6, 4.6), layout="constrained").subplots()
    altitude, values, clean = (signal[name].values for name in ("altitude", "signal", "molecular_signal"))
    window = [product[name].item() if name in product else np.nan for name in ("reference_bottom", "reference_top")]
    inside = (altitude >= window[0]) & (altitude <= window[1]) & np.isfinite(values)
    noise, height = signal["signal_uncertainty"].values, altitude / 1e3
    ax.fill_betweenx(height, values - noise, values + noise, color=COLOURS[0], alpha=0.25, lw=0)
    ax.plot(np.where(values > 0, values, np.nan), height, color=COLOURS[0], lw=1, label="signal")
    shown = values[values > 3 * noise]
    if inside.any():
        fitted = clean * values[inside].sum() / clean[inside].sum()
        ax.plot(fitted, height, color="black", lw=1, ls="--", label="clean air")
        ax.axhspan(window[0] / 1e3, window[1] / 1e3, color=COLOURS[1], alpha=0.15, lw=0, label="reference")
        shown = np.append(shown[shown > fitted[inside].min()], fitted[inside])
    if (shown := shown[shown > 0]).size:
        ax.set(xscale="log", xlim=(shown.min() / 3, shown.max() * 1.5))
        _log_ticks(ax.xaxis, 4.5 * shown.max() / shown.min())
    top = min(altitude[-1], window[1] + 2000) if inside.any() else altitude[-1]
    ax.set(xlabel="Range-corrected signal", ylabel=ALTITUDE, ylim=(_height_edges(signal)[0], top / 1e3))
    title = "Rayleigh fit" if inside.any() else "No reference window"
    ax.set_title(f"{title}, {_moment(signal.expand_dims('time'), 0)}", fontsize="medium")
    ax.legend(fontsize="small", loc="upper right")
    ax.grid(alpha=0.25)
    return _figure_of(ax)


def budget(product: xr.Dataset, variable: str = "backscatter", *, ax: Axes | None = None) -> Figure:
    """Draw one slot's uncertainty budget: the random and the systematic uncertainty, and the largest systematic terms.

    Parameters
    ----------
    product
        One slot of a product.
    variable
        The name of a variable that has systematic terms.
    ax
        The Matplotlib axes to draw into. By default, those of a new figure.

    Returns
    -------
    The Matplotlib figure.

    Examples
    --------
    The terms are listed by size. For Klett's extinction, the assumed lidar ratio comes first:

    >>> import lidararray
    >>> slot = lidararray.open_archive("demo").product("klett_532").sel(time="2024-09-14T01:15")
    >>> lidararray.plot.budget(slot, "extinction").axes[0].get_legend_handles_labels()[1]
    ['lidar ratio', ..., 'systematic', 'random']
    """
    name = _variable(product, f"{variable}_systematic_terms")
    slot = judged_once(_few(product)).isel(time=0)
    ax = ax or Figure((3.6, 4.6), layout="constrained").subplots()
    (text, factor), height = label(slot[variable]), slot["altitude"].values / 1e3
    hidden = np.where(doubtful(slot, variable), np.nan, factor)
    terms = np.abs(slot[name].transpose("source", "altitude").values) * hidden
    shown = height <= top_of(slot) / 1e3
    sizes = np.nansum(terms[:, shown], axis=1)
    for index, colour in zip(np.argsort(-sizes)[: min(MOST_TERMS, (sizes > 0).sum())], COLOURS, strict=False):
        ax.plot(terms[index], height, color=colour, lw=1, label=str(slot["source"].values[index]).replace("_", " "))
    total, random = (slot[f"{variable}_{kind}"].values * hidden for kind in ("systematic_uncertainty", "uncertainty"))
    ax.plot(total, height, color="black", lw=1.4, label="systematic")
    ax.plot(random, height, color="0.45", lw=1, ls=":", label="random")
    both = np.fmax(total, random)[shown]
    reach = 1.8 * np.percentile(both[np.isfinite(both)], 90) if np.isfinite(both).any() else 0
    ax.set(xlim=(0, reach or 1), ylim=(_height_edges(slot)[0], top_of(slot) / 1e3), ylabel=ALTITUDE)
    ax.set_xlabel(f"Uncertainty of {text[0].lower()}{text[1:]}")
    ax.set_title(f"Uncertainty budget, {_moment(slot.expand_dims('time'), 0)}", fontsize="medium")
    if np.isnan(hidden[np.isfinite(slot[variable].values)]).all():
        reasons = ",\n".join(listed(doubts(slot, variable), MOST_REASONS))
        ax.text(0.5, 0.8, f"Nothing is usable\n{reasons}", ha="center", color="0.3", transform=ax.transAxes)
    ax.legend(fontsize="x-small", loc="center right")
    ax.grid(alpha=0.25)
    return _figure_of(ax)


def profile_variables(product: xr.Dataset) -> list[str]:
    """The profile variables that were retrieved. An assumed lidar ratio has no uncertainty, and is left out."""
    return [
        name
        for name in PROFILE_VARIABLES
        if f"{name}_uncertainty" in product and "altitude" in product[name].dims and product[name].notnull().any()
    ]


def _variable(product: xr.Dataset, name: str | None) -> str:
    known = [str(key) for key, variable in product.data_vars.items() if "altitude" in variable.dims]
    name = name or next((key for key in (*PROFILE_VARIABLES, "signal") if key in known), "backscatter")
    if name not in known:
        raise InputError(f'There is no profile variable "{name}". {choices(name, known, "Variables")}')
    return name


def _needed(product: xr.Dataset, name: str) -> xr.Dataset:
    large = [key for key, variable in product.data_vars.items() if variable.ndim > 1 and variable.dtype.kind == "f"]
    return product.drop_vars([key for key in large if key not in (name, f"{name}_uncertainty", LEADERS.get(name))])


def _few(product: xr.Dataset) -> xr.Dataset:
    if "time" not in product.dims:
        return product.expand_dims("time").compute()
    if not 0 < product.sizes["time"] <= MOST_PROFILES:
        raise InputError(f"Select from 1 to {MOST_PROFILES} slots with .sel(time=...), not {product.sizes['time']}.")
    return product.compute()


def _moment(product: xr.Dataset, row: int) -> str:
    if "time" not in product.coords:
        return "profile"
    days = product["time"].values.astype("M8[D]")
    stamp = str(product["time"].values[row].astype("M8[m]")).replace("T", " ")
    return f"{stamp[-5:] if (days == days[0]).all() else stamp} UTC"


def _time_edges(product: xr.Dataset) -> Any:
    if "time_bounds" in product:
        bounds = product["time_bounds"].values
        if (bounds[1:, 0] != bounds[:-1, 1]).any():
            raise InputError("The slots are not adjacent. Select a span of time and keep its gaps, as .where() does.")
        return np.append(bounds[:, 0], bounds[-1, 1])
    time = product["time"].values
    step = np.diff(time).min() if len(time) > 1 else np.timedelta64(30, "m")
    return np.append(time, time[-1] + step) - step / 2


def _height_edges(product: xr.Dataset) -> Any:
    altitude = product["altitude"].values
    step = altitude[1] - altitude[0]
    return (np.append(altitude, altitude[-1] + step) - step / 2) / 1e3


def _mark(ax: Axes, group: xr.Dataset | None, styles: dict[str, tuple[str | None, str, str]]) -> None:
    for name, (text, marker, colour) in styles.items():
        if group is not None and name in group and group[name].notnull().any():
            heights, time = xr.broadcast(group[name], group["time"])
            size = 7 if marker == "_" else 3.5
            ax.plot(time.values.ravel(), heights.values.ravel() / 1e3, marker, color=colour, ms=size, ls="", label=text)


def _note(ax: Axes, text: str) -> None:
    ax.annotate(text, (0, 1), (0, 3), xycoords="axes fraction", textcoords="offset points", size="x-small", color="0.3")


def _log_ticks(axis: Axis, span: float) -> None:
    axis.set_major_locator(LogLocator(subs=(1, 3) if span < 100 else (1,)))
    axis.set_major_formatter(lambda value, _: f"{value:g}" if 1e-3 < value < 1e4 else f"{value:.0e}".replace("+0", ""))
    axis.set_minor_locator(NullLocator())


def _figure_of(ax: Axes) -> Figure:
    return cast(Figure, ax.get_figure(root=True))
