"""Scores and climatologies as text and as JSON values."""

import math
from typing import Any

import numpy as np
import xarray as xr

from ..variables.statistics import BoundsKept

# How a unit is shown, and the factor to it.
SHOWN_UNITS = {"m-1": ("1/Mm", 1e6), "m-1 sr-1": ("1/(Mm sr)", 1e6), "1": ("", 1.0)}
VERDICT_WORDS = {
    BoundsKept.NOT_JUDGED: "",
    BoundsKept.FAIL: "FAIL",
    BoundsKept.PASS_RELATIVE: "rel",
    BoundsKept.PASS_ABSOLUTE: "abs",
    BoundsKept.PASS_BOTH: "both",
}


def shown_unit(array: xr.DataArray | xr.DataTree) -> tuple[str, float]:
    units = str(array.attrs.get("units", ""))
    return SHOWN_UNITS.get(units, (units, 1.0))


def score_summary(scores: xr.DataTree) -> dict[str, Any]:
    """The pooled scores by layer, a record for each variable, layer, season and daylight that has any. NaN is None."""
    records = []
    for name, node in scores.children.items():
        layers = node["layers"].to_dataset()
        frame = layers.drop_dims("source", errors="ignore").to_dataframe(["season", "daylight", "layer"]).reset_index()
        for row in frame[frame["count"] > 0].to_dict("records"):
            record = {"variable": name, "units": layers.mean_deviation.attrs.get("units"), **row}
            if "mean_verdict" in row:
                record |= {key: BoundsKept(row[key]).name.lower() for key in ("mean_verdict", "rms_verdict")}
                record["passed"] = row["mean_verdict"] > 0 and row["rms_verdict"] > 0
            if "systematic_terms" in layers:
                terms = layers.systematic_terms.sel({dim: row[dim] for dim in ("season", "daylight", "layer")})
                record["systematic_terms"] = dict(zip(terms["source"].values.tolist(), terms.values, strict=True))
            records.append(record)
    return dict(_plain({**scores.attrs, "scores": records}))


def score_table(scores: xr.DataTree, *, split: bool = False) -> str:
    """The scores as text, in one table for each variable. `split` adds rows for the seasons, day and night."""
    attrs = scores.attrs
    names = f"{attrs.get('product', 'The product')} against {attrs.get('reference', 'the reference')}"
    lines = [f"{names}: {attrs['pairs']} matched profiles, {attrs['start']} to {attrs['end']} UTC"]
    for name, node in scores.children.items():
        layers = node["layers"].to_dataset()
        if not layers["count"].any():
            lines += ["", f"{name}: no usable value on both sides"]
            continue
        unit, factor = shown_unit(layers.mean_deviation)
        groups = [("all", "all")]
        if split:
            groups += [("all", light) for light in layers.daylight.values[1:]]
            groups += [(season, "all") for season in layers.season.values[1:]]
        rows = [
            _score_row(row, factor)
            for layer in layers.layer.values
            for season, light in groups
            if (row := layers.sel(layer=layer, season=season, daylight=light))["count"] or season == light
        ]
        columns = [key for key in rows[0] if any(row[key] != "-" for row in rows)]
        body = [columns, *([row[key] for key in columns] for row in rows)]
        lines += ["", f"{name} ({unit})" if unit else str(name), *_aligned(body)]
    return "\n".join(lines)


def climatology_table(climatology: xr.DataTree) -> str:
    """The multi-year statistics and the trend of each quantity that has one value a slot."""
    attrs, root = climatology.attrs, climatology.to_dataset()
    names = [str(name) for name in root.data_vars if f"{name}_count" in root and root[f"{name}_count"].any()]
    what = attrs.get("product") or attrs.get("station") or "Climatology"
    title = f"{what}, {attrs['first_month']} to {attrs['last_month']}"
    rows = [["", "profiles", "months", "mean", "median", "systematic", "trend a year (±1σ)"]]
    for name in names:
        counts = [str(int(root[f"{name}_{what}"].max())) for what in ("count", "months")]
        if "altitude" in root[name].dims:
            rows.append([name, *counts, *[""] * 4])
            continue
        numbers = [_number(root[name].sel(statistic=s).item()) for s in ("mean", "median", "systematic_uncertainty")]
        trend, error = root[f"{name}_trend"].item(), root[f"{name}_trend_uncertainty"].item()
        rows.append([name, *counts, *numbers, "too short" if math.isnan(trend) else f"{trend:+.3g} ± {error:.2g}"])
    return "\n".join([title, *_aligned(rows), *([attrs["comment"]] if "comment" in attrs else [])])


def _score_row(row: xr.Dataset, factor: float) -> dict[str, str]:
    value = {name: variable.values.item() for name, variable in row.variables.items() if variable.ndim == 0}
    group = [word for word in (value["season"], value["daylight"]) if word != "all"]
    half = (value["mean_deviation_high"] - value["mean_deviation_low"]) / 2
    if math.isnan(value["bottom"]):
        altitudes = "-"
    elif group:
        altitudes = ""
    else:
        altitudes = f"{value['bottom']:g}-{value['top']:g}"
    cells = {
        "layer": f"  {group[0]}" if group else value["layer"],
        "m a.s.l.": altitudes,
        "profiles": str(value["profiles"]),
        "reference": _number(value["reference_mean"] * factor),
        "deviation": _number(value["mean_deviation"] * factor, "+.2g"),
        "±95%": _number(half * factor, ".2g"),
        "systematic": _number(value["systematic_uncertainty"] * factor, ".2g"),
        "relative": _percent(value["relative_bias"], "+.1f"),
        # Left out where the reference reaches zero, since the cells nearest to zero would dominate this mean.
        "by cell": "-" if value["positive_count"] < value["count"] else _percent(value["relative_deviation"], "+.1f"),
        "nRMSD": _percent(value["nrmsd"], ".1f"),
        "in 1σ": _percent(value["within_1_sigma"], ".0f"),
        "in 2σ": _percent(value["within_2_sigma"], ".0f"),
    }
    if "mean_verdict" in value:
        verdicts = [value["mean_verdict"], value["rms_verdict"]]
        words = ", ".join(VERDICT_WORDS[BoundsKept(verdict)] for verdict in verdicts)
        if BoundsKept.NOT_JUDGED in verdicts:
            words = "-"
        elif BoundsKept.FAIL not in verdicts:
            words = f"pass: {words}"
        cells["EARLINET mean, rms"] = words
    return cells


def _number(value: float, form: str = ".3g") -> str:
    if math.isnan(value):
        return "-"
    return format(value, f"{form.partition('.')[0]}.0f" if 100 <= abs(value) < 1e6 else form)


def _percent(value: float, form: str) -> str:
    if math.isnan(value):
        return "-"
    if abs(value) < 10:
        return f"{value * 100:{form}}%"
    return ">999%" if value > 0 else "<-999%"


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *(c.rjust(w) for c, w in zip(row[1:], widths[1:], strict=True))]).rstrip()
        for row in rows
    ]


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
