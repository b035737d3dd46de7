"""Screening and `check` on seeded worn and sound lidars, processed with the station file that `init` proposes.

    python examples/benchmarks/screening.py [FIRST_SEED] [COUNT]

The rules were developed on seeds below 3000.
"""

import sys
import tempfile
import tomllib
import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tomlkit

import lidararray
from lidararray.simulate.station import merged
from lidararray.simulate.wear import sound_station, worn_station
from lidararray.variables.flags import Quality
from lidararray.variables.verdicts import EVIDENCE, Verdict

QUANTITIES = (
    *("backscatter", "extinction", "lidar_ratio", "volume_depolarization", "particle_depolarization"),
    *("attenuated_backscatter", "optical_depth"),
)
# A cell holds aerosol from this true backscatter, in 1/(m sr).
AEROSOL = 2e-7
# A fault matters if it spoils this share of a quantity's cells in aerosol, of which there are at least so many.
MATTERS, LEAST_CELLS = 0.1, 20
# The kind of finding that names each planted fault. What a finding's text also suggests does not count.
KINDS = {
    "overlap_creep": "overlap",
    "overlap_drift": "overlap",
    "overlap_differs": "overlap",
    "analog_undershoot": "analog_baseline",
    "analog_distortion": "analog_baseline",
    "afterpulses": "afterpulses",
    "dew": "dew",
    "dead_channel": "dead_channel",
    "wrong_dead_time": "dead_time",
    "wrong_lag": "analog_lag",
    "wrong_zero_bin": "zero_bin",
    "wrong_full_overlap": "overlap",
    "wrong_gain_ratio": "gain_ratio",
}


class Quantity(NamedTuple):
    """One quantity of one product, as arrays of one shape."""

    value: np.ndarray
    noise: np.ndarray
    total_error: np.ndarray
    truth: np.ndarray
    in_aerosol: np.ndarray
    usable: np.ndarray
    # Refused on evidence, where the flags alone would let it through.
    refused: np.ndarray


def quantity_of(product, truth, name):
    value, noise, verdict = (product[name + ending].values for ending in ("", "_uncertainty", "_verdict"))
    total_error = np.hypot(noise, product[f"{name}_systematic_uncertainty"].values)
    refused, in_aerosol = np.isin(verdict, EVIDENCE) & np.isfinite(value), np.ones(value.shape, bool)
    if "altitude" in product[name].dims:
        flags = product.get(f"{name}_quality_flag", product["quality_flag"]).values
        refused &= flags & Quality.INSTRUMENTAL == 0
        in_aerosol = truth["backscatter"].values > AEROSOL
    return Quantity(value, noise, total_error, truth[name].values, in_aerosol, verdict == Verdict.USABLE, refused)


def measured_quantities(archive, simulation):
    """By the product's name and their own. An assumed lidar ratio is no measurement."""
    truths, found = {}, {}
    for group in archive.products:
        product = archive.product(group)
        if product.method == "angstrom":
            continue
        fine = product.method == "attenuated"
        if fine not in truths:
            truths[fine] = simulation.truth(fine=fine)
        truth = truths[fine].sel(wavelength=product.wavelength, method="nearest")
        product = product.drop_dims("source", errors="ignore").sel(time=truth.time).compute()
        for name in QUANTITIES:
            if name in product and (name != "lidar_ratio" or product.method == "raman"):
                found[group, name] = quantity_of(product, truth, name)
    return found


def processed(simulation, changes):
    """The quantities, and the kinds of the findings."""
    raw = simulation.raw()
    with tempfile.TemporaryDirectory() as folder:
        proposed = tomllib.loads(lidararray.init(folder, raw))
        Path(folder, "station.toml").write_text(tomlkit.dumps(merged(proposed, changes)))
        lidararray.run(folder, raw, workers=0, report=False)
        archive = lidararray.open_archive(folder)
        return measured_quantities(archive, simulation), [finding.kind for finding in lidararray.check(archive)]


def coverage(quantities):
    counts = Counter()
    for (_, name), one in quantities.items():
        usable = one.usable & np.isfinite(one.truth)
        covered = usable & (np.abs(one.value - one.truth) <= 2 * one.total_error)
        counts[name, "usable"] += usable.sum()
        counts[name, "covered"] += covered.sum()
        counts[name, "usable in aerosol"] += (usable & one.in_aerosol).sum()
        counts[name, "covered in aerosol"] += (covered & one.in_aerosol).sum()
    return counts


def matters(station, worn):
    """Whether the fault takes values from the same lidar without it, or moves them by more than their total 2σ."""
    twin, _ = processed(station.sound, station.changes if station.fault == "dew" else {})
    for key, sound in twin.items():
        cells = sound.usable & sound.in_aerosol
        if cells.sum() < LEAST_CELLS:
            continue
        if key not in worn:
            return True
        in_place = np.abs(worn[key].value - sound.value) <= 2 * sound.total_error
        if np.mean((worn[key].refused | ~in_place)[cells]) >= MATTERS:
            return True
    return False


def losses(quantities):
    counts = Counter()
    for (_, name), one in quantities.items():
        counts[name, "kept"] += one.usable.sum()
        counts[name, "usable by the flags"] += (one.usable | one.refused).sum()
        before, after = (mean_in_noise(one, one.value, cells) for cells in (one.usable | one.refused, one.usable))
        counts["means"] += np.ma.count(after)
        counts["moved means"] += np.ma.filled(abs(after - before) > 1, False).sum()
        error = one.value - one.truth
        before, after = (mean_in_noise(one, error, cells) for cells in (one.usable | one.refused, one.usable))
        counts["worsened means"] += np.ma.filled(abs(after) - abs(before) > 1, False).sum()
    return counts


def mean_in_noise(one, values, cells):
    """The mean of these cells over the slots, at each altitude, in random errors of the mean of the usable ones."""
    noise = np.sqrt(np.ma.array(one.noise**2, mask=~one.usable).sum(0)) / one.usable.sum(0)
    return np.ma.array(values, mask=~cells).mean(0) / noise


def percent(part, whole):
    return f"{100 * part / whole:.1f} %" if whole else "–"


def worn_lidars(seeds):
    counts, ranks = Counter(), []
    for seed in seeds:
        station = worn_station(seed)
        quantities, kinds = processed(station.simulation, station.changes)
        counts.update(coverage(quantities))
        if matters(station, quantities):
            kind = KINDS[station.fault]
            ranks.append(kinds.index(kind) if kind in kinds else None)
            print(f"  {seed} {station.fault}: {kinds}", flush=True)
    named = len(ranks) - ranks.count(None)
    print(f"The fault matters in {len(ranks)} of {len(seeds)}. `check` names it in {named}, first in {ranks.count(0)}.")
    print("\n| Quantity | Usable values | Within their total 2σ | The same, in aerosol |\n|---|---|---|---|")
    for name in QUANTITIES:
        everywhere = percent(counts[name, "covered"], counts[name, "usable"])
        in_aerosol = percent(counts[name, "covered in aerosol"], counts[name, "usable in aerosol"])
        print(f"| `{name}` | {counts[name, 'usable']} | {everywhere} | {in_aerosol} |")


def sound_lidars(seeds):
    counts = Counter()
    for seed in seeds:
        quantities, kinds = processed(sound_station(seed), {})
        counts.update(losses(quantities))
        if kinds:
            counts["alarms"] += 1
            print(f"  {seed} sound: {kinds}", flush=True)
    print(f"`check` finds something in {counts['alarms']} of {len(seeds)} sound lidars.")
    moved, worsened = (percent(counts[f"{kind} means"], counts["means"]) for kind in ("moved", "worsened"))
    print(f"Of {counts['means']} means, {moved} move by more than their noise. The error grows by that in {worsened}.")
    print("\n| Quantity | Usable by the flags | Kept |\n|---|---|---|")
    for name in QUANTITIES:
        before = counts[name, "usable by the flags"]
        print(f"| `{name}` | {before} | {percent(counts[name, 'kept'], before)} |")


def main(first=3000, count=50):
    warnings.simplefilter("ignore")
    worn_lidars(range(first, first + count))
    print()
    sound_lidars(range(first, first + count))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
