"""Why values are not drawn as good, in the words that the report and the viewer share."""

from collections import Counter
from collections.abc import Iterable

import numpy as np
import xarray as xr

from ..analysis.verdicts import meaning, ranked, tally, words
from ..kernels.compiled import Booleans, Integers
from ..pipeline.outcome import counted
from ..variables.flags import Status
from ..variables.verdicts import Verdict, verdict_of
from .scales import FLAGGED, NOISY

OTHER_REASONS = {NOISY: "mostly noise", FLAGGED: "flagged"}
MOST_SPANS = 3


def listed(codes: Integers, most: int) -> list[str]:
    """The chief reasons among some cells' `doubts`, in a few words each."""
    reasons = [words(verdict) for verdict in ranked(tally(codes))]
    reasons += [text for code, text in OTHER_REASONS.items() if (codes == code).any()]
    return reasons if len(reasons) <= most else [*reasons[: most - 1], f"{reasons[most - 1]}, …"]


def heights(altitude: np.ndarray, cells: Booleans) -> str:
    """The spans of these cells, such as "0.4–1.3 km". Many are given as one, from the lowest to the highest."""
    step = altitude[1] - altitude[0]
    edges = np.append(altitude - step / 2, altitude[-1] + step / 2) / 1e3
    spans = edges[np.flatnonzero(np.diff(cells, prepend=False, append=False))].reshape(-1, 2)
    if len(spans) > MOST_SPANS:
        return f"parts of {spans[0, 0]:.1f}–{spans[-1, 1]:.1f} km"
    return ", ".join(f"{bottom:.1f}–{top:.1f}" for bottom, top in spans) + " km"


def without_usable(series: xr.Dataset, name: str) -> str | None:
    """For a quantity with one value a slot: how many of the slots with a result have no usable one, and why."""
    if verdict_of(name) not in series:
        return None
    verdicts = series[verdict_of(name)].values[series["status"].values == Status.GOOD]
    if not (lacking := int((verdicts != Verdict.USABLE).sum())):
        return None
    text = f"no usable {name.replace('_', ' ')} in {lacking} of {counted(verdicts.size, 'slot')}"
    counts = tally(verdicts)
    return f"{text}. {meaning(counts.most_common(1)[0][0])}" if counts else text


def by_reason(dataset: xr.Dataset, names: Iterable[str]) -> dict[Verdict, dict[str, xr.DataArray]]:
    """For each reason, the quantities that it refuses and where. Evidence comes first."""
    verdicts = {name: dataset[verdict_of(name)] for name in names if name in dataset and verdict_of(name) in dataset}
    counts = {name: tally(codes.values) for name, codes in verdicts.items()}
    return {
        verdict: {name: codes == verdict for name, codes in verdicts.items() if verdict in counts[name]}
        for verdict in ranked(sum(counts.values(), Counter()))
    }
