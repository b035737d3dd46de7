"""The workers' side of a change: new blocks, filled from raw files and from stored blocks."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from .. import readers
from ..archive.lock import Claim
from ..archive.setups import Arrays, Setup
from ..errors import ArchiveError, ReadError
from .blocks import read_block
from .days import NewBlock
from .profiles import NOT_STORED, along_time, digests
from .scan import BYTES_A_PART

# The blocks that are being filled at one time. More are left to another pass over the files.
# Tuned: by judgement, to keep a worker well under 1 GB.
BYTES_OPEN = 192 << 20


@dataclass(frozen=True)
class BlockOrder:
    """Blocks of one set-up. Their new profiles are in their files, or in the Dataset `given`."""

    setup: Setup
    blocks: list[NewBlock]
    claim: Claim
    given: xr.Dataset | None = None


def write_blocks(order: BlockOrder) -> dict[int, str]:
    """Returns, for each block that could not be written, the cause."""
    failures: dict[int, str] = {}
    waiting = order.blocks
    while waiting:
        waiting = _one_pass(order, waiting, failures)
    return failures


class _Filling:
    def __init__(self, setup: Setup, block: NewBlock) -> None:
        self.wanted = block.profiles["digest"]
        self.missing = np.ones(len(self.wanted), bool)
        self.arrays = {
            name: np.empty((len(self.wanted), *spec.shape[1:]), spec.numpy_type) for name, spec in setup.specs.items()
        }

    def take(self, source: Arrays) -> None:
        _, rows, source_rows = np.intersect1d(self.wanted, source["digest"], return_indices=True)
        self.missing[rows] = False
        for name, array in self.arrays.items():
            array[rows] = source[name][source_rows]


def _one_pass(order: BlockOrder, blocks: list[NewBlock], failures: dict[int, str]) -> list[NewBlock]:
    """Read each file once, and write each block as soon as it is full. Returns the blocks that found no room."""
    setup, by_number = order.setup, {block.number: block for block in blocks}
    in_files = {block.number: block.profiles[block.profiles["block"] == NOT_STORED] for block in blocks}
    paths = list(dict.fromkeys(path for profiles in in_files.values() for path in profiles["path"]))
    wanted = np.concatenate([profiles["digest"] for profiles in in_files.values()])
    owners = np.repeat(list(in_files), [len(profiles) for profiles in in_files.values()])
    filling: dict[int, _Filling] = {}
    put_off = []

    def finish(block: NewBlock) -> None:
        try:
            _complete(order, block, filling.pop(block.number) if block.number in filling else _Filling(setup, block))
        except (ArchiveError, ReadError) as error:
            failures[block.number] = str(error)

    for source in _sources(order, blocks[0].key, paths):
        for number in dict.fromkeys(owners[np.isin(wanted, source["digest"])].tolist()):
            if number not in by_number:
                continue
            if number not in filling and len(filling) * setup.rows * setup.profile_bytes >= BYTES_OPEN:
                put_off.append(by_number.pop(number))
                continue
            if number not in filling:
                filling[number] = _Filling(setup, by_number[number])
            filling[number].take(source)
            if not filling[number].missing[by_number[number].profiles["block"] == NOT_STORED].any():
                finish(by_number.pop(number))
    for block in by_number.values():
        finish(block)
    return put_off


def _complete(order: BlockOrder, block: NewBlock, filling: _Filling) -> None:
    profiles = block.profiles
    for number in np.setdiff1d(profiles["block"][filling.missing], [NOT_STORED]).tolist():
        filling.take(read_block(order.setup, number))
    if filling.missing.any():
        raise ReadError(f"{profiles['path'][filling.missing][0]} changed while it was being ingested. Ingest again.")
    order.claim.check()
    order.setup.write_block(block.number, filling.arrays | {"measurement": profiles["measurement"]})


def _sources(order: BlockOrder, key: str, paths: list[str]) -> Iterator[Arrays]:
    if order.given is not None:
        times = np.concatenate([block.profiles["start"] for block in order.blocks])
        rows = np.flatnonzero(np.isin(order.given["time_bounds"].values[:, 0], times))
        for first in range(0, len(rows), order.setup.rows):
            part = order.given.isel(time=rows[first : first + order.setup.rows])
            yield _arrays(part, [""] * part.sizes["time"])
        return
    # A file that cannot be read now leaves its profiles missing, and is named then.
    for raw, origins in readers.read_in_parts(paths, BYTES_A_PART, []):
        if readers.setup_key(raw) == key:
            yield _arrays(raw, origins)


def _arrays(raw: xr.Dataset, paths: Iterable[str]) -> Arrays:
    arrays = along_time(raw)
    names = [os.path.basename(path).encode(errors="backslashreplace").decode() for path in paths]
    return arrays | {"digest": digests(arrays), "file_name": np.array(names, object)}
