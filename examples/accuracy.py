"""Regenerate docs/accuracy.md and its picture.

    python examples/accuracy.py [DATA]

DATA is the folder that holds `reference/` and `real/`; by default, the one that the tests read.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))

import lidararray  # noqa: E402
from examples import eldamwl_comparison, usable_yield  # noqa: E402
from lidararray import retrieve  # noqa: E402
from tests.reference_data import DATA, ELDA_LAYERS, earlinet_elastic, earlinet_raman  # noqa: E402

PAGE, TEMPLATE = ROOT / "docs" / "accuracy.md", Path(__file__).with_name("accuracy_template.md")
ESTIMATORS = {"guided": "guided", "weighted": "weighted fit (wf)", "unweighted": "unweighted fit (nwf)"}
ELASTIC = {"klett": "Klett (KF)", "iterative": "iterative (it)"}
HEADS = ["0.5–1.5 km", "1.5–3 km", "3–7 km"]
UNITS = {"extinction": 1e-6, "backscatter": 1e-8, "lidar_ratio": 1}
# EARLINET's absolute bounds on the mean and on the root-mean-square deviation (Mattis et al. 2016, Sect. 5).
ABSOLUTE = {"extinction": (5e-5, 1e-4), "backscatter": (5e-7, 5e-7)}


def variants(case):
    """Each variant's quantity, name and retrieval; the last takes the keyword `uncertainty`."""

    def raman(estimator):
        return lambda **options: retrieve.raman(case.elastic, case.raman, case.air, extinction=estimator, **options)

    def elastic(method, ratio):
        return lambda **options: retrieve.klett(case.elastic, case.air, ratio, method=method, **options)

    if case.raman is not None:
        for estimator, name in ESTIMATORS.items():
            yield ("extinction", "lidar_ratio"), name, raman(estimator)
        yield ("backscatter",), "Raman (R)", raman("unweighted")
    for method, name in ELASTIC.items():
        yield ("backscatter",), f"{name}, true ratio (LRp)", elastic(method, case.truth.lidar_ratio)
        yield ("backscatter",), f"{name}, 50 sr (fLR)", elastic(method, 50)


def synthetic_scores(data):
    """One row for each quantity, variant, wavelength and layer."""
    rows = []
    for wavelength in (355, 532, 1064):
        case = earlinet_raman(data, wavelength)
        for quantities, name, run in variants(case):
            product, drawn = run(), run(uncertainty=retrieve.MonteCarlo(draw_lidar_ratio=True))
            for quantity in quantities:
                scores = lidararray.score(product[quantity], case.truth[quantity], ELDA_LAYERS)
                for layer, span in ELDA_LAYERS.items():
                    cells = {"altitude": slice(*span)}
                    row = {"quantity": quantity, "variant": name, "wavelength": wavelength, "layer": layer}
                    row |= {key: value.item() for key, value in scores.sel(layer=layer).data_vars.items()}
                    row["truth"] = case.truth[quantity].sel(cells).mean().item()
                    row["resolution"] = product[f"{quantity}_resolution"].sel(cells).median().item()
                    for prefix, one in (("", product), ("drawn_", drawn)):
                        for key, suffix in (("sigma", "uncertainty"), ("systematic", "systematic_uncertainty")):
                            row[prefix + key] = one[f"{quantity}_{suffix}"].sel(cells).median().item()
                    rows.append(row)
    return pd.DataFrame(rows)


def table(head, rows):
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in (head, ["---"] * len(head), *rows))


def verdict(row):
    """On which of EARLINET's bounds a layer passes."""
    shares = (0.3, 0.3) if row.wavelength == 1064 else (0.2, 0.25)
    relative = abs(row.relative_deviation) <= shares[0], row.nrmsd <= shares[1]
    absolute = np.less_equal([abs(row.mean_deviation), row.nrmsd * row.truth], ABSOLUTE[row.quantity])
    return "rel" if all(relative) else "abs" if np.logical_or(relative, absolute).all() else "**fails**"


def deviation_table(scores, quantity):
    def cell(row):
        shares = f"{100 * row.relative_deviation:+.0f} % / {100 * row.nrmsd:.0f} %"
        figures = f"{row.mean_deviation / UNITS[quantity]:+.1f} / {shares}"
        return figures if quantity == "lidar_ratio" else f"{figures}, {verdict(row)}"

    groups = scores[scores.quantity == quantity].groupby(["wavelength", "variant"], sort=False)
    return table(["nm", "Variant", *HEADS], ([*key, *map(cell, rows.itertuples())] for key, rows in groups))


def uncertainty_table(scores):
    def figures(row):
        pairs = ((row.sigma, row.drawn_sigma), (row.systematic, row.drawn_systematic))
        return [
            f"{row.resolution:.0f}",
            *(" / ".join(f"{one / UNITS[row.quantity]:.1f}" for one in pair) for pair in pairs),
        ]

    chosen = scores[(scores.wavelength == 532) & (scores.layer == "LL")].sort_values("quantity", kind="stable")
    rows = ([row.quantity.replace("_", " "), row.variant, *figures(row)] for row in chosen.itertuples())
    return table(["Quantity", "Variant", "Resolution, m", "Random", "Systematic"], rows)


def ratio_table(data):
    """The lidar ratio's mean deviation with the Ångström exponent that the simulated free troposphere has."""
    rows = []
    for wavelength, exponent in ((355, 0.75), (532, 0.5)):
        case = earlinet_raman(data, wavelength)
        for estimator, name in ESTIMATORS.items():
            ratio = retrieve.raman(
                case.elastic, case.raman, case.air, exponent, estimator, systematic=False
            ).lidar_ratio
            deviations = lidararray.score(ratio, case.truth.lidar_ratio, ELDA_LAYERS).mean_deviation.values
            rows.append([wavelength, exponent, name, *(f"{one:+.1f}" for one in deviations)])
    return table(["nm", "`angstrom`", "Variant", *HEADS], rows)


def elastic_errors(data):
    """Böckmann's mean relative error, in per cent, by method and wavelength."""
    errors = {}
    for wavelength in (355, 532, 1064):
        case = earlinet_elastic(data, wavelength)
        truth = case.truth.sel(altitude=slice(320, 2440))
        for method in ELASTIC:
            clean = case.truth.backscatter.sel(altitude=slice(8000, 12000)).mean().item()
            options = {"reference_backscatter": clean, "window": 0, "method": method, "systematic": False}
            product = retrieve.klett(case.elastic, case.air, case.truth.lidar_ratio, (8000, 12000), **options)
            errors[method, wavelength] = 100 * abs(product.backscatter / truth.backscatter - 1).mean().item()
    return errors


def chain_table(data):
    with tempfile.TemporaryDirectory() as scratch:
        scores = eldamwl_comparison.scores(eldamwl_comparison.profiles(data / "reference" / "scc_elpp_hpb", scratch))
    rows = []
    for (variable, wavelength), hours in scores.groupby(["variable", "wavelength"], sort=False):
        known = hours.within_either.notna().all()
        passes = (
            "none"
            if not known
            else "rel"
            if hours.within_relative.all()
            else "abs"
            if hours.within_either.all()
            else "**fails**"
        )
        figures = (f"{mean:+.0f} % / {rms:.0f} %" for mean, rms in zip(hours["mean_%"], hours["rms_%"], strict=True))
        rows.append([variable.replace("_", " "), wavelength, *figures, passes])
    return table(["Quantity", "nm", "21–22 UTC", "22–23 UTC", "Bound"], rows)


def page(data, scores):
    errors = elastic_errors(data)
    elastic = (
        [name, *(f"{errors[method, line]:.2f} %" for line in (355, 532, 1064))] for method, name in ELASTIC.items()
    )
    return TEMPLATE.read_text(encoding="utf-8").format(
        **{quantity: deviation_table(scores, quantity) for quantity in UNITS},
        true_angstrom=ratio_table(data),
        uncertainties=uncertainty_table(scores),
        elastic=table(["Method", "355 nm", "532 nm", "1064 nm"], elastic),
        chain=chain_table(data),
        stations=table(usable_yield.HEAD, usable_yield.rows(data)),
    )


def picture(data):
    figure = Figure((10, 7.5), layout="constrained")
    labels = {
        "backscatter": "Backscatter, 1/(Mm sr)",
        "extinction": "Extinction, 1/Mm",
        "lidar_ratio": "Lidar ratio, sr",
    }
    for row, wavelength in zip(figure.subplots(2, 3, sharey=True, sharex="col"), (355, 532), strict=True):
        case = earlinet_raman(data, wavelength)
        height = case.truth.altitude / 1000
        for estimator, colour in (("weighted", "tab:orange"), ("guided", "tab:blue")):
            product = retrieve.raman(case.elastic, case.raman, case.air, extinction=estimator).where(height > 0.45)
            for axes, quantity in zip(row, labels, strict=True):
                scale = 1 if quantity == "lidar_ratio" else 1e6
                value, sigma = product[quantity] * scale, product[f"{quantity}_uncertainty"] * scale
                if quantity != "backscatter" or estimator == "guided":
                    axes.fill_betweenx(height, value - sigma, value + sigma, color=colour, alpha=0.2, linewidth=0)
                    axes.plot(value, height, colour, linewidth=1.2, label=f"{estimator} ± 1σ")
        for axes, (quantity, label), limits in zip(
            row, labels.items(), ((-0.3, 3.5), (-30, 200), (20, 110)), strict=True
        ):
            truth = (
                case.truth[quantity].where(case.truth.backscatter > 0)
                if quantity == "lidar_ratio"
                else 1e6 * case.truth[quantity]
            )
            axes.plot(truth, height, "k", linewidth=0.9, label="truth")
            axes.set(xlabel=label, xlim=limits, ylim=(0, 8))
            axes.label_outer()
        row[0].set_ylabel(f"{wavelength} nm\nHeight, km")
        row[1].legend(frameon=False)
    return figure


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else DATA
    if not (folder / "reference").is_dir():
        sys.exit(f"{folder} has no folder `reference`. Give the folder of the reference data as the argument.")
    PAGE.write_text(page(folder, synthetic_scores(folder)), encoding="utf-8")
    (PAGE.parent / "images").mkdir(exist_ok=True)
    picture(folder).savefig(PAGE.parent / "images" / "accuracy.png", dpi=90)
    print(PAGE)
