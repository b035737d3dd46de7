"""What the raw and the product stores have in common."""

from functools import cached_property
from typing import Any

from .arrays import check_format, read_groups
from .folder import Folder
from .ledger import Ledger


class Store:
    """A Zarr store of a format that this release knows. Its parts are read once, when first used."""

    def __init__(self, folder: Folder) -> None:
        check_format(folder)
        self.folder = folder

    @cached_property
    def ledger(self) -> Ledger:
        return Ledger(self.folder)

    @cached_property
    def groups(self) -> dict[str, dict[str, Any]]:
        """Each group's Zarr metadata."""
        return read_groups(self.folder)
