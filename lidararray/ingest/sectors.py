"""The telecover sector that a file's folders or name state."""

import re
from pathlib import PurePath

from ..variables.flags import SECTORS, Measurement

# A file's name and so many of its folders are read. Tuned: by judgement, for telecover/2024-06-15/north/FILE.
FOLDERS = 3
# "tlc" is ATLAS's name for such a folder.
TELECOVER = re.compile(r"tele[-_ ]?cover|(?<![a-z])tlc(?![a-z])")
# A folder that says nothing else but for numbers, such as "telecover_20240615" or ATLAS's "tlc_sec".
ONLY_TELECOVER = re.compile(r"[\W\d_]*(tele[-_ ]?cover([-_ ]test)?|tlc[-_](sec|rin))[\W\d_]*")


def sector_of(path: str) -> Measurement:
    """`SKY` unless the path says "telecover": a folder "north" alone may be a site or a direction."""
    parts = [part.lower() for part in PurePath(path).parts[-FOLDERS - 1 :]]
    start = next((index for index, part in enumerate(parts) if TELECOVER.search(part)), None)
    if start is None:
        return Measurement.SKY
    for index in reversed(range(start, len(parts))):
        words = re.findall("[a-z]+", parts[index])
        for sector in SECTORS:
            name = sector.name.lower()
            # Recorders begin their files' names with any letter, so a letter counts only for a folder.
            is_letter = index < len(parts) - 1 and re.fullmatch(rf"{name[0]}\d?", parts[index])
            if name in words or is_letter:
                return sector
    # Folders that are only dates say nothing.
    folder = next((part for part in reversed(parts[:-1]) if re.search("[a-z]", part)), "")
    return Measurement.TELECOVER if ONLY_TELECOVER.fullmatch(folder) else Measurement.SKY
