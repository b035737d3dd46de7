"""Screening and `check` on seeded worn and sound lidars, processed with the station file that `init` proposes.

    python examples/benchmarks/screening.py [FIRST_SEED] [COUNT]

The rules were developed on seeds below 1000.
"""

import sys
import tempfile
import tomllib
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import tomlkit

import lidararray
from lidararray.simulate.station import merged
from lidararray.simulate.wear import sound_station, worn_station
from lidararray.variables.flags import Quality
from lidararray.variables.verdicts import EVIDENCE

QUANTITIES = (
    *("backscatter", "extinction", "lidar_ratio", "volume_depolarization", "particle_depolarization"),
    *("attenuated_backscatter", "optical_depth"),
)
# A cell holds aerosol from this true backscatter, in 1/(m sr).
AEROSOL = 2e-7
# A fault matters if it takes away this share of a quantity's values in aerosol, or moves them by over their total 2σ.
MATTERS = 0.1
# The words by which a finding names each planted fault.
NAMES = {
    "overlap_creep": "overlap",
    "overlap_drift": "overlap",
    "overlap_differs": "overlap",
    "analog_undershoot": "analog baseline",
    "analog_distortion": "analog baseline",
    "afterpulses": "afterpulses",
    "dew": "dew",
    "dead_channel": "dead",
}


def processed(simulation, changes=None, *, true_settings=False):
    """Each product in memory, with its truth; and the findings."""
    warnings.simplefilter("ignore")
    raw = simulation.raw()
    with tempfile.TemporaryDirectory() as folder:
        if true_settings:
            simulation.write_station(folder)
        else:
            proposed = tomllib.loads(lidararray.init(folder, raw))
            Path(folder, "station.toml").write_text(tomlkit.dumps(merged(proposed, changes or {})))
        lidararray.run(folder, raw, workers=0, report=False)
        archive, truths, products = lidararray.open_archive(folder), {}, {}
        for name in archive.products:
            product = archive.product(name)
            if "wavelength" in product.attrs and product.method != "angstrom":
                fine = product.method == "attenuated"
                truth = truths[fine] = truths.get(fine) or simulation.truth(fine=fine)
                truth = truth.sel(wavelength=product.wavelength, method="nearest")
                products[name] = product.sel(time=truth.time).compute(), truth
        return products, lidararray.check(archive)


def quantities(products):
    """Of each measured quantity: its product's name and its own, value, total 2σ, verdict, truth, and aerosol cells."""
    for name, (product, truth) in products.items():
        for quantity in QUANTITIES:
            if quantity in product and (quantity != "lidar_ratio" or product.method == "raman"):
                value, verdict = product[quantity].values, product[f"{quantity}_verdict"].values
                errors = (product[f"{quantity}_{kind}uncertainty"].values for kind in ("", "systematic_"))
                aerosol = truth["backscatter"].values > AEROSOL if value.ndim == 2 else np.ones(value.shape, bool)
                yield (name, quantity), value, 2 * np.hypot(*errors), verdict, truth[quantity].values, aerosol


def worn(seed):
    station, counts = worn_station(seed), Counter()
    products, findings = processed(station.simulation, station.changes)
    found = {key: parts for key, *parts in quantities(products)}
    for (_, quantity), (value, allowed, verdict, truth, aerosol) in found.items():
        usable = (verdict == 0) & np.isfinite(truth)
        covered = usable & (np.abs(value - truth) <= allowed)
        counts.update({(quantity, "usable"): usable.sum(), (quantity, "covered"): covered.sum()})
        counts.update({(quantity, "aerosol"): (usable & aerosol).sum(), (quantity, "both"): (covered & aerosol).sum()})

    matters = False
    twin = processed(station.sound, station.changes if station.fault == "dew" else None)[0]
    for key, sound, allowed, verdict, _, aerosol in quantities(twin):
        value, judged = found.get(key, [np.nan])[0], (verdict == 0) & aerosol
        if sound.ndim == 2 and judged.sum() >= 20:
            matters |= np.mean(~(np.abs(value - sound) <= allowed)[judged]) >= MATTERS
    words = [NAMES[station.fault]] if station.fault in NAMES else _keys(station.changes)
    named = any(word in str(finding).lower() for finding in findings for word in words)
    first = bool(findings) and any(word in f"{findings[0].kind} {findings[0].evidence}".lower() for word in words)
    return counts, (seed, station.fault, bool(matters), named, first, [finding.kind for finding in findings])


def _keys(tables):
    return {key for section in tables.values() for table in section.values() for key in table}


def sound(seed, true_settings):
    counts, shifts = Counter(), []
    products, findings = processed(sound_station(seed), true_settings=true_settings)
    for (name, quantity), value, _, verdict, _, _ in quantities(products):
        product, refused = products[name][0], np.isin(verdict, EVIDENCE) & np.isfinite(value)
        if value.ndim == 2:
            # These the flags alone have always kept out.
            own = quantity == "backscatter" and "backscatter_quality_flag" in product
            refused &= product["backscatter_quality_flag" if own else "quality_flag"].values & Quality.INSTRUMENTAL == 0
            noise = product[f"{quantity}_uncertainty"].values
            shifts.append(_shifts(value, noise, verdict == 0, refused))
        counts.update({(quantity, "kept"): (verdict == 0).sum(), (quantity, "refused"): refused.sum()})
    shifts = np.concatenate(shifts)
    counts.update({("means", "all"): shifts.size, ("means", "moved"): (shifts > 1).sum()})
    return counts, (seed, [finding.kind for finding in findings])


def _shifts(value, noise, kept, refused):
    """How far screening moves the mean over the slots at each altitude, in the random errors of what is left."""
    columns = kept.any(axis=0)
    value, noise, kept, before = (part[:, columns] for part in (value, noise, kept, kept | refused))
    mean, earlier = (np.where(cells, value, 0).sum(0) / cells.sum(0) for cells in (kept, before))
    return np.abs(mean - earlier) / (np.sqrt(np.where(kept, noise**2, 0).sum(0)) / kept.sum(0))


def percent(part, whole):
    return f"{100 * part / whole:.1f} %" if whole else "–"


def main(first=1000, count=50):
    seeds = range(first, first + count)
    with ProcessPoolExecutor() as pool:
        results = list(pool.map(worn, seeds))
        sounds = {true: list(pool.map(sound, seeds, [true] * count)) for true in (False, True)}
    counts = sum((one for one, _ in results), Counter())
    kept = {true: sum((one for one, _ in found), Counter()) for true, found in sounds.items()}
    print("| Quantity | Worn: usable values | Within 2σ | In aerosol | Sound: kept | With the true settings |")
    print("|---|---|---|---|---|---|")
    for name in QUANTITIES:
        shares = [percent(counts[name, a], counts[name, b]) for a, b in (("covered", "usable"), ("both", "aerosol"))]
        shares += [percent(one[name, "kept"], one[name, "kept"] + one[name, "refused"]) for one in kept.values()]
        print(f"| `{name}` | {counts[name, 'usable']} | {' | '.join(shares)} |")

    cases = [case for _, case in results if case[2]]
    named, first = (sum(case[index] for case in cases) for index in (3, 4))
    print(f"\nThe fault matters in {len(cases)} of {count}. `check` names it in {named}, and first in {first}.")
    for seed, fault, _, named, first, kinds in cases:
        if not first:
            print(f"  {seed} {fault}: {'among others' if named else 'missed'} {kinds}")
    for true, found in sounds.items():
        alarms = [case for _, case in found if case[1]]
        moved = percent(kept[true]["means", "moved"], kept[true]["means", "all"])
        print(f"Sound, {'true' if true else 'no'} settings: {moved} of the means move by more than their noise.")
        print(f"  `check` finds something in {len(alarms)} of {count}: {alarms}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
