"""Days of a stored group with their verdicts, which an earlier release did not store."""

from collections.abc import Collection, Sequence

import numpy as np
import xarray as xr

from ..analysis.verdicts import LEADERS, judged_once
from ..archive.products import StoredGroup
from ..quality.rule import lacks_verdicts
from ..variables.verdicts import verdict_of


def read_judged(group: StoredGroup, days: Sequence[int], names: Collection[str]) -> xr.Dataset:
    """The named variables and their verdicts. If these must be made, all is read, but only a day at a time."""
    empty = {name: (dims, np.empty([0] * len(dims))) for name, dims in group.variables.items()}
    outline = xr.Dataset(empty, attrs=group.attrs)
    if not lacks_verdicts(outline):
        return group.read(days, _kept(outline, names))
    parts = (judged_once(group.read([day])) for day in days)
    kept = [part[[*_kept(part, names), "time_bounds"]] for part in parts]
    return xr.concat(kept, "time", data_vars="minimal", coords="minimal", compat="override", join="exact")


def _kept(dataset: xr.Dataset, names: Collection[str]) -> list[str]:
    leaders = {LEADERS[name] for name in names if name in LEADERS}
    wanted = {*names, *leaders, *map(verdict_of, leaders), "status"}
    return [str(name) for name in dataset.data_vars if name in wanted]
