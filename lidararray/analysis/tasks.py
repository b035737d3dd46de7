"""How the delayed parts of a score or a climatology are computed. Their results do not depend on it."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import dask

# Gives the results of delayed tasks, in their order.
Compute = Callable[[Sequence[Any]], Iterator[Any]]
# The results that are in memory together. Tuned: by judgement.
TASKS_AT_ONCE = 16


def on_dask(tasks: Sequence[Any], scheduler: Any = None) -> Iterator[Any]:
    """By default on the active Dask scheduler."""
    for first in range(0, len(tasks), TASKS_AT_ONCE):
        yield from dask.compute(*tasks[first : first + TASKS_AT_ONCE], scheduler=scheduler)
