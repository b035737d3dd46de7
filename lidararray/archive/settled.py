"""A note of the groups that `process` left up to date, so that a reader can tell this without planning a run.

It is only a cache. It holds for as long as the station's files and both stores are as they were then.
"""

import json
from collections.abc import Collection
from contextlib import suppress

from ..errors import ArchiveError
from ..version import __version__
from .folder import Folder, digest, to_json
from .lock import FINISHED, UNFINISHED
from .products import store_name
from .raw import RAW


def inputs_state(root: Folder) -> str:
    """A digest of the station's files, those of variants included, and of the raw store's last writer."""
    files = [name for name in root.names() if name.startswith("station") and name.endswith(".toml")]
    return _state(root, [*files, f"{RAW}/{FINISHED}", f"{RAW}/{UNFINISHED}"])


def note_settled(root: Folder, variant: str | None, inputs: str, groups: Collection[str]) -> None:
    """`inputs` is the state from before the run read anything."""
    with suppress(ArchiveError):  # the archive may be read-only
        state = [__version__, inputs, _store_state(root, variant)]
        root.update(
            _key(variant), to_json({"state": state, "groups": sorted({*groups, *_noted(root, variant, state)})})
        )


def is_settled(root: Folder, variant: str | None, group: str) -> bool:
    return group in _noted(root, variant, [__version__, inputs_state(root), _store_state(root, variant)])


def _noted(root: Folder, variant: str | None, state: list[str]) -> list[str]:
    with suppress(ArchiveError, ValueError, LookupError, TypeError):
        note = json.loads(root.read(_key(variant)) or b"")
        if note["state"] == state:
            return [str(group) for group in note["groups"]]
    return []


def _key(variant: str | None) -> str:
    return f".cache/settled-{store_name(variant)}.json"


def _store_state(root: Folder, variant: str | None) -> str:
    return _state(root, [f"{store_name(variant)}/{key}" for key in (FINISHED, UNFINISHED)])


def _state(root: Folder, keys: list[str]) -> str:
    return digest(keys, [None if content is None else content.hex() for content in root.read_all(keys)])
