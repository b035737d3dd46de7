"""What is computed and what is usable at real stations, each run with no settings.

python examples/usable_yield.py DATA
"""

import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import lidararray
from lidararray.variables.verdicts import EVIDENCE

STATIONS = {
    "Manaus, 2011-08-30": ["real/licel_manaus_20110830_afternoon_night/signals"],
    "Manaus, 2011-10-17": ["real/licel_manaus_20111017_clouds/signals"],
    "Manaus, 2012-06-16": ["real/licel_manaus_20120616_night_cirrus/signals"],
    "Pilar": ["real/licel_pilar_20241002_day_depol/signals"],
    "São Paulo": ["real/licel_saopaulo_*/signals", "real/licel_saopaulo_*/dark_current"],
    "SIRTA": ["real/licel_sirta_ipral/signals"],
    "Golmud": ["real/licel_golmud_dead_channel"],
    "Granada": ["reference/scc_granada_20230222/elpp"],
    "Hohenpeißenberg": ["reference/scc_elpp_hpb/hpb_*_elpp_v5.3.0.nc"],
    "Mindelo": ["real/pollyxt_products/2021_09_17_*"],
    "Warsaw": ["real/picasso_hard_cases/*_UWA_*"],
    "Oslo": ["real/ceilometers/L2_0-20000-001492_A20210909.nc"],
    "Berlin": ["real/ceilometers_hard_cases/berlin_chm15k.nc"],
    "Payerne": ["real/ceilometers_hard_cases/payerne_chm15k.nc"],
}
HEAD = ["Station", "Product", "Computed", "Usable", "Optical depths", "Why not", "`check` finds"]
RETRIEVALS = ("klett", "raman", "layered")
REFUSALS = [verdict.name.lower() for verdict in EVIDENCE]
# Slots with a result, and those in which nobody meant to measure the sky.
NO_FAILURES = ("good", "merged", "dark_measurement")


def product_row(group):
    """From a product's entry in `archive.status()`."""
    failures = [status for status in group["slots"] if status not in NO_FAILURES]
    verdicts = sum((Counter(counts) for counts in group["values"].values()), Counter())
    refusals = [verdict for verdict, _ in verdicts.most_common() if verdict in REFUSALS]
    depths = group["values"].get("optical_depth", {})
    no_depth = [verdict for verdict in depths if verdict != "usable"]
    reasons = dict.fromkeys([*failures, *refusals[:2], *no_depth])
    return [
        f"{100 * group['yield']:.0f} %",
        f"{100 * group['usable_yield']:.0f} %",
        f"{depths.get('usable', 0)} of {group['slots'].get('good', 0)}",
        ", ".join(f"`{reason}`" for reason in reasons),
    ]


def station_rows(data, station):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        # Granada's files hold some channels twice.
        warnings.filterwarnings("ignore", ".*same times")
        raw = [path for pattern in STATIONS[station] for path in sorted(data.glob(pattern))]
        lidararray.run(folder, raw, workers=0, report=False)
        archive = lidararray.open_archive(folder)
        groups, findings = archive.status()["products"], lidararray.check(archive)
        for name in sorted(name for name in archive.products if name.startswith(RETRIEVALS)):
            kinds = dict.fromkeys(f"`{finding.kind}`" for finding in findings if name in finding.products)
            yield [station, f"`{name}`", *product_row(groups[name]), ", ".join(kinds)]


def rows(data):
    return [row for station in STATIONS for row in station_rows(data, station)]


if __name__ == "__main__":
    for row in (HEAD, *rows(Path(sys.argv[1]))):
        print(" | ".join(row))
