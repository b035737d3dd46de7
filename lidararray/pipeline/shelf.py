"""Arrays that wait until their day is whole: in memory while they are small, and then in a temporary file."""

import weakref
from collections.abc import Callable
from functools import cached_property, partial
from tempfile import TemporaryFile
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

# What one shelf holds in memory. Tuned: three times a day of a Raman product on the default grid.
BYTES_IN_MEMORY = 16 << 20

Shelved = Callable[[], NDArray[Any]]


class Shelf:
    def __init__(self) -> None:
        self._bytes = 0

    def put(self, array: NDArray[Any]) -> Shelved:
        """Calling the result gives the array back."""
        self._bytes += array.nbytes
        if self._bytes <= BYTES_IN_MEMORY or array.ndim < 2:
            return lambda: array
        start = self._file.seek(0, 2)
        np.save(self._file, array)
        return partial(self._read, start)

    @cached_property
    def _file(self) -> IO[bytes]:
        file = TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def _read(self, start: int) -> NDArray[Any]:
        self._file.seek(start)
        return np.asarray(np.load(self._file))
