"""One table of every stored name, unit and CF attribute, written by topic."""

from typing import TYPE_CHECKING

from . import air, calibrated, derived, detection, optical, overlap, raw, signals, slots, statistics, verdicts
from .entry import Variable

if TYPE_CHECKING:
    import xarray as xr

TOPICS = (slots, raw, signals, air, optical, derived, overlap, detection, calibrated, verdicts, statistics)
VARIABLES: dict[str, Variable] = {name: entry for topic in TOPICS for name, entry in topic.TABLE.items()}


def describe(dataset: "xr.Dataset") -> "xr.Dataset":
    """Give each variable that the table knows its attributes, in place of any that it inherited."""
    described = dataset.copy()
    for name, variable in described.variables.items():
        if name in VARIABLES:
            variable.attrs = VARIABLES[str(name)].attrs
    return described
