"""The one family of exceptions. Each message names the place, the cause and the way out."""

from collections.abc import Iterable
from difflib import get_close_matches

# A longer list would bury the suggestion.
LONGEST_LIST = 15


class LidarArrayError(Exception):
    """Something that the user can mend; the command line shows it without a traceback."""


class StationError(LidarArrayError):
    """The station file is wrong."""


class ReadError(LidarArrayError):
    """A file cannot be read."""


class ArchiveError(LidarArrayError):
    """The archive is missing, locked, damaged or too new."""


class InputError(LidarArrayError, ValueError):
    """An argument cannot be used."""


class MissingExtraError(LidarArrayError, ImportError):
    """A feature needs an extra that is not installed."""

    @classmethod
    def of(cls, feature: str, extra: str) -> "MissingExtraError":
        return cls(f'{feature} needs the "{extra}" extra. In the lidararray folder, run: pip install ".[{extra}]"')


def choices(given: str, known: Iterable[str], plural: str) -> str:
    """List what exists and suggest the nearest, as the end of a message."""
    names = list(known)
    listing = f"{plural}: {', '.join(names) or 'none'}."
    lowered = {name.lower(): name for name in names}
    nearest = get_close_matches(str(given).lower(), lowered, n=1, cutoff=0.5)
    if not nearest:
        return listing
    suggestion = f'Did you mean "{lowered[nearest[0]]}"?'
    return suggestion if len(names) > LONGEST_LIST else f"{listing} {suggestion}"
