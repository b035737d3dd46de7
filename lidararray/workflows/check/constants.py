"""Findings on the lidar constant, from each slot's own estimate of it."""

from collections.abc import Iterator

import numpy as np

from ...archive.raw import day_name
from ...kernels.compiled import Floats
from ...pipeline.outcome import counted
from ...products.lookups import estimates_group
from ...quality.calibration import CONSTANT_SHARE
from ...variables.flags import Status
from ...variables.verdicts import Verdict
from .finding import Finding, Summary, span_of, total, typical
from .records import DayOfGroup, Records

# The day's dry window is taken to give this percentile of its estimates. Tuned: by judgement.
DRY_PERCENTILE = 75
# An estimate is low from this many of its own errors. Tuned: by judgement.
LOW_SIGMAS = 3.0
# Estimates that are low for this share of a day are more than outliers. Tuned: by judgement.
LEAST_SHARE = 0.1
# So many steps between estimates show their noise. Tuned: by judgement.
LEAST_STEPS = 5


def dew_findings(records: Records) -> Iterator[Finding]:
    """A constant that falls for some hours, whether or not its fit over days has followed it."""
    for group in records.plan.layouts:
        if not group.startswith("lidar_constant_"):
            continue
        signal = group.removeprefix("lidar_constant_")
        dips = {day: found for day in records.plan.days if (found := list(_dips(records, day, signal)))}
        if not dips:
            continue
        every = [dip for found in dips.values() for dip in found]
        products = records.settings(every[-1]["last"]).products
        users = [name for name, keys in products.items() if keys.elastic_signal == signal and keys.needs_lidar_constant]
        yield Finding(
            "dew",
            f"Signal {signal}",
            **records.harm((one, _lost(one)) for one in records if one.day in dips and one.group in users),
            **span_of(every),
            evidence=f"In {counted(total(every, 'slots'), 'slot')}, clean air shows a lidar constant up to "
            f"{typical(every, 'loss'):.0%} below that of the same day, as when dew or dirt is on the window.",
            cure="Heat or clean the window. If it was dry, check the laser's power and its alignment.",
        )


def _dips(records: Records, day: int, signal: str) -> Iterator[Summary]:
    """Each set-up and voltage has a constant of its own."""
    midnight = np.datetime64(day_name(day), "s")
    half_slot = np.timedelta64(30 * records.plan.station.base.grid.slot_minutes, "s")
    for _, slots, values, errors in records.plan.record(day, estimates_group(signal)).get("estimates", {}).values():
        if not slots:
            continue
        dry = np.percentile(values, DRY_PERCENTILE)
        missing = dry - np.array(values)
        low = missing > np.maximum(
            CONSTANT_SHARE * dry, LOW_SIGMAS * dry * _own_errors(np.array(values), np.array(errors))
        )
        if low.mean() >= LEAST_SHARE:
            first, last = (str(midnight + (2 * slot + 1) * half_slot) for slot in np.array(slots)[low][[0, -1]])
            yield {"first": first, "last": last, "slots": int(low.sum()), "loss": float(missing.max() / dry)}


def _own_errors(values: Floats, errors: Floats) -> Floats:
    """The relative errors without what all of a day's estimates share, such as that of an assumed lidar ratio."""
    relative, steps = errors / values, np.abs(np.diff(np.log(values)))
    if steps.size < LEAST_STEPS:
        return relative
    # For normal noise, the median step is about one standard error.
    return np.minimum(np.sqrt(relative**2 - relative.min() ** 2 + np.median(steps) ** 2), relative)


def _lost(one: DayOfGroup) -> float:
    failed = one.share_with((Status.NO_LIDAR_CONSTANT,))
    return failed + (1 - failed) * one.refused_share(Verdict.DISAGREES_WITH_CLEAN_AIR)
