"""Findings on the health record: what has jumped or drifted, although no change of the instrument was declared."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...archive.folder import Location
from ...archive.raw import day_name
from ...errors import ArchiveError
from ...kernels.calibration.changes import LevelChange, find_changes
from ...pipeline.contents import ArchiveContents
from ...pipeline.health import HealthRow, health_rows, health_series, health_table
from ...pipeline.plan import Plan
from ...products.cloud_signals import is_elastic
from ...variables.health import QUANTITIES
from .finding import Finding

# A finding lists so many of the latest changes.
LISTED = 3
DECLARE = "add a [[periods]] table with start = {day}T00:00:00 and a new label in station.instrument"


class Watch(NamedTuple):
    """A quantity changes if it jumps or drifts by these factors, or by these differences if it is `additive`."""

    jump: float
    drift: float
    cure: str
    # So many days must show each level.
    least_days: int = 3
    additive: bool = False
    # A fall is no fault, and only a sky without twilight and moon shows the instrument's own level.
    rise_in_the_dark: bool = False
    # Lower values count as this one.
    floor: float = -np.inf


# Tuned: all by judgement, at about twice what weather and season do to a sound lidar.
WATCHES = {
    "lidar_constant": Watch(
        1.25, 1.5, "Check the laser's power, the window, the filters and the alignment.", least_days=5
    ),
    "half_overlap_range": Watch(1.2, 1.3, "Check the alignment and the focus, with a telecover test.", least_days=4),
    "gain_ratio": Watch(1.1, 1.2, "Check the filters and the detectors, and calibrate at ±45° again.", least_days=2),
    "glue_factor": Watch(1.1, 1.25, "Check the detector's voltage and age, and the discriminator's level."),
    "analog_lag": Watch(
        1.0,
        1.5,
        "Check the recorder and its trigger. In each period, its zero_bin must exceed the counter's by the lag.",
        least_days=2,
        additive=True,
    ),
    "dead_time": Watch(1.3, 1.4, "Check the discriminator and the detector, and give each period its dead_time_ns."),
    "noise": Watch(1.6, 2.0, "Look for interference, and check the cables and the earthing.", rise_in_the_dark=True),
    "background": Watch(1.5, 2.0, "Check the recorder's offset and the cables.", rise_in_the_dark=True),
}
# A layer within the incomplete overlap lowers these, by more than any retrieval can tell.
DIMMED_BY_LOW_LAYERS = ("lidar_constant", "half_overlap_range")
# Aerosol shapes the first peak of an elastic signal too.
ELASTIC_OVERLAP = WATCHES["half_overlap_range"]._replace(jump=1.5, drift=1.8, least_days=6)
# Snow and haze multiply a town's light, and a rate under the floor (MHz) may be what is left of the laser's return.
COUNTED_BACKGROUND = Watch(
    5.0,
    8.0,
    "Look for stray light, and check the detector's dark counts.",
    least_days=4,
    rise_in_the_dark=True,
    floor=0.01,
)


def health_record(archive: Location, variant: str | None = None) -> str:
    """The whole record as CSV."""
    contents = ArchiveContents(archive, variant).require().with_raw()
    if not (rows := health_rows(Plan(contents))):
        raise ArchiveError(f"{contents.products.folder.url} has no health record. Run `lidararray process` first.")
    return health_table(rows)


def health_findings(plan: Plan) -> Iterator[Finding]:
    """The usable range is not judged: it follows the aerosol, and each of its causes has a finding of its own."""
    record = health_rows(plan)
    hazy = {row["day"] for row in record if row.get("low_layer")}
    realigned: dict[tuple[int, ...], list[str]] = {}
    for (signal, *_), rows in health_series(record).items():
        for quantity in WATCHES:
            judged = [row for row in rows if row["day"] not in hazy] if quantity in DIMMED_BY_LOW_LAYERS else rows
            if (watch := _watch(plan, quantity, rows[-1])) and (finding := _changed(plan, judged, quantity, watch)):
                yield finding
        if days := tuple(row["day"] for row in rows if row.get("realigned")):
            realigned.setdefault(days, []).append(signal)
    # The signals of one telescope share their fit.
    yield from (_realigned(plan, signals, days) for days, signals in realigned.items())


def _watch(plan: Plan, quantity: str, row: HealthRow) -> Watch | None:
    settings, signal = plan.station.at(np.datetime64(row["day"], "D")), row["signal"]
    if row.get("detection") == "counting" and quantity in ("background", "noise"):
        # A counter's noise is that of its background.
        return COUNTED_BACKGROUND if quantity == "background" else None
    if quantity == "half_overlap_range":
        lines = settings.known_wavelengths(signal) if signal in settings.signals else ()
        if not lines or any(is_elastic(settings, signal, line) for line in lines):
            return ELASTIC_OVERLAP
    return WATCHES[quantity]


def _changed(plan: Plan, rows: Sequence[HealthRow], quantity: str, watch: Watch) -> Finding | None:
    rows = [row for row in rows if quantity in row and (watch.additive or max(row[quantity], watch.floor) > 0)]
    if watch.rise_in_the_dark:
        rows = [row for row in rows if row.get("dark_sky")]
    scale = np.asarray if watch.additive else np.log
    changes = find_changes(
        scale([max(row[quantity], watch.floor) for row in rows]),
        np.array([row.get(f"{quantity}_error", 0.0) for row in rows]),
        jump=float(scale(watch.jump)),
        drift=float(scale(watch.drift)),
        least_days=watch.least_days,
    )
    changes = [change for change in changes if change.after > change.before or not watch.rise_in_the_dark]
    if not changes:
        return None
    days, latest = [day_name(row["day"]) for row in rows], changes[-1]
    told = [_told(change, days, quantity, watch) for change in changes[-LISTED:]]
    evidence = f"Its {QUANTITIES[quantity].title} {'; then it '.join(told)}."
    if len(changes) > LISTED:
        evidence += f" `check --record` shows {len(changes) - LISTED} earlier changes too."
    declare = DECLARE.format(day=days[latest.last])
    signal, channel = rows[-1]["signal"], rows[-1]["channel"]
    return Finding(
        f"{quantity}_{'jump' if latest.sudden else 'drift'}",
        f"Channel {channel}" if QUANTITIES[quantity].of_channel else f"Signal {signal}",
        **_facts(plan, [signal], days[changes[0].first], days[latest.last]),
        evidence=evidence,
        cure=f"{watch.cure} To declare a change that you know of, {declare}.",
    )


def _told(change: LevelChange, days: Sequence[str], quantity: str, watch: Watch) -> str:
    before, after = (level if watch.additive else np.exp(level) for level in (change.before, change.after))
    less = " or less" if np.isclose(before, watch.floor) else ""
    levels = f"from {before:.3g}{less} to {after:.3g} {QUANTITIES[quantity].unit}".strip()
    size = "" if watch.additive else f" ({after / before - 1:+.0%})"
    verb = "jumped" if change.sudden else "drifted"
    return f"{verb} {levels}{size} between {days[change.first]} and {days[change.last]}"


def _realigned(plan: Plan, signals: Sequence[str], days: Sequence[int]) -> Finding:
    """Each day between the two nights has the mark, so a run of days is one realignment."""
    firsts = [day_name(day) for day in days if day - 1 not in days]
    earlier = f", and {len(firsts) - LISTED} times before" if len(firsts) > LISTED else ""
    return Finding(
        "realignment",
        f"Signal {' and '.join(signals)}",
        **_facts(plan, signals, firsts[0], day_name(days[-1])),
        evidence=f"Its fitted overlap changes abruptly about {', '.join(firsts[-LISTED:])}{earlier}.",
        cure="The fit follows that, but does not know the hour. If nobody aligned the lidar, look for a loose mirror. "
        f"Else {DECLARE.format(day=firsts[-1])}, and correct its time.",
    )


def _facts(plan: Plan, signals: Sequence[str], first: str, last: str) -> dict[str, Any]:
    """A change costs nothing by itself: the verdicts refuse what it spoils."""
    products = (
        name
        for chain in plan.used_chains
        for name in chain.settings.products
        if set(signals) & set(chain.signals(name, with_mask=False))
    )
    span = {"start": f"{first}T00:00:00", "end": f"{last}T23:59:59", "bottom_m": None, "top_m": None}
    return {"products": tuple(dict.fromkeys(products)), "harm": 0.0} | span
