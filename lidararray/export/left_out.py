"""The slots that a network's format leaves out, since they have a result but nothing usable."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..analysis.verdicts import ADVICE, commonest, refusals
from ..pipeline.outcome import counted
from ..quality.rule import usable
from ..variables.verdicts import Verdict


class LeftOut:
    """Counts them, and the verdicts against them, by product and quantity."""

    def __init__(self) -> None:
        self._slots: Counter[tuple[str, str]] = Counter()
        self._verdicts: dict[tuple[str, str], Counter[Verdict]] = defaultdict(Counter)

    def kept(self, product: str, block: xr.Dataset, quantities: Sequence[str]) -> NDArray[np.bool_]:
        """Whether each slot of a block has a usable cell of any of these profiles. The others are counted."""
        names = [name for name in quantities if name in block]
        kept = np.any([usable(block, name).any("altitude").values for name in names], axis=0)
        if not kept.all():
            key = product, " or ".join(names)
            self._slots[key] += int((~kept).sum())
            self._verdicts[key] += refusals(block.isel(time=~kept), names)
        return np.asarray(kept)

    def add(self, other: "LeftOut") -> None:
        self._slots.update(other._slots)
        for key, verdicts in other._verdicts.items():
            self._verdicts[key] += verdicts

    def messages(self) -> list[str]:
        return [
            f"{counted(count, 'slot')} of {product} with no usable {quantity}: "
            + (commonest(self._verdicts[product, quantity]) or ADVICE)
            for (product, quantity), count in self._slots.items()
        ]
