"""A fault lasts, but shows only in some atmospheres. So what enough slots show holds for the others too."""

import numpy as np

from ..compiled import Booleans, Floats, Integers

# A fault is the instrument's if at least this many of the slots that could show it do, and this share of them.
# Tuned: by judgement, so that one odd slot condemns no other.
LEAST_SLOTS, LEAST_SHARE = 2, 0.2


def pooled(sizes: Floats, tested: Booleans, kinds: Integers | None = None) -> Floats:
    """Each slot's own size of a fault, or the size that enough slots of its kind reach. All are (slots, 1)."""
    kinds = np.zeros(sizes.shape, int) if kinds is None else kinds
    result = sizes.copy()
    for kind in np.unique(kinds):
        alike = kinds == kind
        shown = np.sort(sizes[alike & tested])[::-1]
        needed = max(LEAST_SLOTS, int(np.ceil(LEAST_SHARE * shown.size)))
        if shown.size >= needed:
            result[alike] = np.maximum(sizes[alike], shown[needed - 1])
    return result


def significant(values: Floats, errors: Floats, sigmas: float, kinds: Integers) -> Floats:
    """The size of each slot's own value if it is significant, or of the mean of its kind if that is; else 0."""
    result = np.where(np.abs(values) > sigmas * errors, np.abs(values), 0.0)
    for kind in np.unique(kinds):
        used = (kinds == kind) & np.isfinite(values + errors)
        # Slots count alike, so that the last of the dusk does not speak for the noon.
        if used.sum() >= LEAST_SLOTS and abs((values / errors)[used].sum()) > sigmas * np.sqrt(used.sum()):
            result[kinds == kind] = np.maximum(result[kinds == kind], abs(np.median(values[used])))
    return result
