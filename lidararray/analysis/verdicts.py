"""The verdicts of the variables that statistics, exports and pictures read, and their reasons in words."""

from collections import Counter
from collections.abc import Collection, Iterable
from contextlib import suppress

import numpy as np
import xarray as xr

from ..adapter.masked import unmasked_codes
from ..errors import InputError
from ..kernels.compiled import Integers
from ..quality.rule import lacks_verdicts, with_verdicts
from ..quality.screening import ENDINGS
from ..variables.verdicts import EVIDENCE, JUDGED, MEANINGS, Verdict, verdict_of

# For each variable that stands and falls with a judged quantity, that quantity.
LEADERS = {
    name + ending: quantity
    for quantity, followers in JUDGED.items()
    for name in (quantity, *followers)
    for ending in ENDINGS
}
ADVICE = "`lidararray check` gives the evidence and the cure"


def with_evidence(dataset: xr.Dataset, names: Collection[str]) -> xr.Dataset:
    """The named variables that it has, with their verdicts, or else with all that the rule reads. Nothing is loaded."""
    if lacks_verdicts(dataset):
        return dataset
    leaders = {LEADERS[name] for name in names if name in LEADERS}
    wanted = {*names, *leaders, *map(verdict_of, leaders), "quality_flag", "cloud_flag"}
    return dataset[[name for name in dataset.data_vars if name in wanted]]


def judged_once(dataset: xr.Dataset) -> xr.Dataset:
    """With all its verdicts, so that any part of the result can be screened without the rest."""
    # The rule takes means over layers. Cells that were thinned out or cut down to a few go by their flags alone.
    with suppress(InputError):
        dataset = with_verdicts(dataset)
    dataset = unmasked_codes(dataset).copy()
    dataset.attrs.pop("warning", None)
    return dataset


def tally(verdicts: Integers) -> Counter[Verdict]:
    """How many values each reason refuses."""
    codes, counts = np.unique(verdicts[verdicts > Verdict.NO_VALUE], return_counts=True)
    return Counter(dict(zip(map(Verdict, codes.tolist()), counts.tolist(), strict=True)))


def refusals(dataset: xr.Dataset, names: Iterable[str]) -> Counter[Verdict]:
    """The same for some variables of a Dataset in memory."""
    stored = {verdict_of(LEADERS[name]) for name in names if name in LEADERS} & set(dataset)
    return sum((tally(dataset[name].values) for name in sorted(stored)), Counter())


def ranked(counts: Counter[Verdict]) -> list[Verdict]:
    """The commonest first. Evidence goes before the mere limits of a method, which every sound profile has too."""
    return sorted(counts, key=lambda verdict: (verdict not in EVIDENCE, -counts[verdict]))


def words(verdict: Verdict) -> str:
    return verdict.name.lower().replace("_", " ")


def meaning(verdict: Verdict) -> str:
    return MEANINGS[verdict.name.lower()]


def commonest(counts: Counter[Verdict]) -> str:
    """The end of a message, without its full stop. It is empty if nothing was refused."""
    if not counts:
        return ""
    verdict = ranked(counts)[0]
    return f"the commonest verdict is {verdict.name.lower()} ({meaning(verdict)}). {ADVICE}"
