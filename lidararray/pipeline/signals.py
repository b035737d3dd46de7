"""Signals over the whole archive, computed day by day when their values are asked for."""

from collections.abc import Collection, Sequence
from functools import partial
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..adapter.days import from_days
from ..archive.raw import DAY_S
from ..errors import InputError, choices
from ..preprocess.average import TERMS, labelled_signal
from ..preprocess.binned import signal_attrs
from ..preprocess.recorder import Recorder, channel_ids
from ..products.signal_groups import AIR, signal_group
from ..products.signals import signal_sources, true_wavelength
from ..station.file import Span
from ..station.settings import Settings
from ..variables import describe
from ..variables.flags import SOURCES, Measurement
from .day import Day
from .plan import Plan

ON_CELLS = (
    "signal",
    "signal_uncertainty",
    "background_uncertainty",
    "quality_flag",
    "cloud_flag",
    "molecular_signal",
    *AIR[:2],
)
ON_SLOTS = (
    *("status", "zenith_angle", "shots", "signal_source", "share_kept", "profile_count"),
    *("measurement_start", "measurement_stop", "atmosphere_source", *AIR[2:]),
)
FAULTS = "signal_verdict"
DIMENSIONS = dict.fromkeys(ON_CELLS, ("time", "altitude")) | dict.fromkeys(ON_SLOTS, ("time",))


def lazy_signals(
    plan: Plan,
    names: Sequence[str],
    days: Collection[int] = (),
    *,
    screened: bool = True,
    fine: bool = False,
    witnesses: Sequence[str] = (),
) -> list[xr.Dataset]:
    """Of some days, or of all. Signals that are computed together read the raw data once.

    After the signals come the `signal_verdict` of each of the `witnesses`, which are groups on slots.
    """
    known = dict.fromkeys(signal for chain in plan.used_chains for signal in chain.settings.signals)
    for name in names:
        if name not in known:
            raise InputError(f'There is no signal "{name}". {choices(name, known, "Signals")}')
    groups = {name: signal_group(name, screened=screened, fine=fine) for name in names}
    layout = plan.layout(fine=fine, days=days)
    jobs = np.full(layout.days, None, object)
    for day in days or plan.days:
        inputs = plan.days[day]
        if stated := [groups[name] for name in names if any(name in span.settings.signals for span in inputs.spans)]:
            jobs[day - layout.first_day] = plan.job(day, stated + _known(plan, inputs.spans, witnesses), inputs)
    token, nothing = uuid4().hex, np.empty(0, object)
    made = da.from_array(jobs, chunks=1, name=f"job-{token}", inline_array=True)
    made = made.map_blocks(_make, name=f"signals-{token}", meta=nothing)
    coords = {"time": layout.times(0, layout.days)["time"].astype("M8[ns]"), "altitude": layout.axes()["altitude"]}

    signals = []
    for number, name in enumerate(names):
        settings = [chain.settings for chain in plan.used_chains if name in chain.settings.signals]
        sources, lengths = _sources(plan, settings, name), (layout.slots,) * layout.days
        own = made.map_blocks(partial(_of_group, groups[name], sources), name=f"signal-{number}-{token}", meta=nothing)
        variables: dict[str, Any] = {
            key: (dims, from_days(own, key, lengths, (layout.cells,) * (len(dims) - 1)))
            for key, dims in DIMENSIONS.items()
        }
        variables[TERMS] = (
            ("time", "source", "altitude"),
            from_days(own, TERMS, lengths, (len(sources), layout.cells)),
        )
        signal = describe(xr.Dataset(variables, coords | {"source": sources}))
        signals.append(labelled_signal(signal, _attrs(plan, settings[0], name)))
    for number, name in enumerate(witnesses):
        own = made.map_blocks(partial(_of_group, name, []), name=f"faults-{number}-{token}", meta=nothing)
        verdicts = from_days(own, FAULTS, (layout.slots,) * layout.days, (layout.cells,))
        signals.append(xr.Dataset({FAULTS: (("time", "altitude"), verdicts)}, coords))
    return signals


def _known(plan: Plan, spans: Sequence[Span], groups: Sequence[str]) -> list[str]:
    return [name for name in groups if any(name in plan.chains[span.settings].steps for span in spans)]


def _sources(plan: Plan, settings: list[Settings], name: str) -> list[str]:
    raw, first, last = plan.contents.raw, min(plan.days) - 1, max(plan.days) + 2
    declared = any(span.measurement == Measurement.DARK for span in plan.station.spans)
    darks = declared or bool(raw.quarters(first * DAY_S, last * DAY_S, dark=True))
    setups = [setup.constants for setup in raw.setups.values()]
    found = {source for one in settings for source in signal_sources(one, name, setups, darks=darks)}
    return [source for source in SOURCES if source in found]


def _attrs(plan: Plan, settings: Settings, name: str) -> dict[str, Any]:
    site, leading = settings.station, settings.leading_signal(name)
    attrs: dict[str, Any] = {
        "station_altitude": site.altitude_m,
        "latitude": site.latitude,
        "longitude": site.longitude,
    }
    channels = settings.signals[leading].channels
    for setup in (setup.constants for setup in plan.contents.raw.setups.values()):
        if set(channels) <= set(channel_ids(setup)):
            recorders = [Recorder.of(setup, channel, settings.channel(channel)) for channel in channels]
            wavelength = settings.signals[name].wavelength_nm or true_wavelength(settings, leading, setup)
            attrs |= signal_attrs(setup, sorted(recorders, key=lambda recorder: recorder.detection), wavelength)
    return attrs | ({"polarization": "total"} if settings.signals[name].cross else {})


def _make(jobs: NDArray[np.object_]) -> NDArray[np.object_]:
    made = {}
    for name, group in (Day(jobs[0]).make() if jobs[0] is not None else {}).items():
        if group.failure is not None and not group.step.witness:
            raise group.failure
        arrays = group.result.arrays
        made[name] = {key: arrays[key][1] for key in (*DIMENSIONS, TERMS, FAULTS) if key in arrays}
    return np.array([made], object)


def _of_group(group: str, sources: list[str], made: NDArray[np.object_]) -> NDArray[np.object_]:
    arrays = dict(made[0].get(group, {}))
    if TERMS in arrays:
        arrays[TERMS] = arrays[TERMS][:, [SOURCES.index(source) for source in sources]]
    return np.array([arrays], object)
