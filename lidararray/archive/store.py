"""What the raw and the product stores have in common."""

from functools import cached_property
from typing import Any

from .arrays import FORMAT, is_checked, read_groups, read_root
from .folder import Folder
from .ledger import Ledger


class Store:
    """A Zarr store of a format that this release knows. Its parts are read once, when first used.

    `version` is None if the root's metadata is lost or damaged. That stops nothing, since each group shows its format.
    """

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self.version, self.listed_groups = read_root(folder)

    @cached_property
    def ledger(self) -> Ledger:
        return Ledger(self.folder).require()

    @cached_property
    def groups(self) -> dict[str, dict[str, Any]]:
        """Each group's Zarr metadata."""
        return read_groups(self.folder, self.listed_groups)

    @property
    def is_outdated(self) -> bool:
        """Whether any of it still has an earlier format version. It is then migrated before it is written."""
        return (self.version or FORMAT) < FORMAT or not all(map(is_checked, self.groups.values()))
