"""Whether a file is this station's, by the site that it states."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from math import cos, hypot, radians
from typing import Any, NamedTuple

from ..archive.raw import DAY_S
from ..station.file import ALWAYS, Station

# Positions within this distance are one site. Derived: recorders round to 0.1°, and real files of one station differ by
# one such step; two steps in both coordinates are 31 km.
SAME_SITE_KM = 32
# Derived: the Earth's mean radius of 6371 km.
KM_A_DEGREE = 111.2
# Recorders cut a name to eight letters, so one name may be the start of the other if it has this many.
# Tuned: by judgement.
LETTERS_OF_A_NAME = 4

Position = tuple[float, float]


class StatedSite(NamedTuple):
    """A site as a file or the station file states it. Either part may be unknown."""

    name: str
    position: Position | None

    @classmethod
    def of(cls, attrs: Mapping[str, Any]) -> "StatedSite":
        latitude, longitude = float(attrs.get("latitude", 0)), float(attrs.get("longitude", 0))
        # A recorder that was never told its position states zeros, or nearly so. That place is in the open sea.
        is_set = max(abs(latitude), abs(longitude)) >= 1
        return cls(str(attrs.get("site", "")).strip(" _\0"), (latitude, longitude) if is_set else None)

    def is_near(self, other: "StatedSite") -> bool:
        if self.position is None or other.position is None:
            return False
        latitude, longitude = self.position
        # Headers often have the two swapped, or lack a sign.
        readings = {(north * latitude, east * longitude) for north in (1, -1) for east in (1, -1)}
        return any(_is_near(one, other.position) or _is_near(one[::-1], other.position) for one in readings)

    def is_named(self, name: str) -> bool:
        shorter, longer = sorted((_letters(self.name), _letters(name)), key=len)
        return bool(shorter) and (shorter == longer or (len(shorter) >= LETTERS_OF_A_NAME and shorter in longer))

    def is_like(self, other: "StatedSite") -> bool:
        """The positions decide, and the names only where a position is unknown."""
        if self.position and other.position:
            return self.is_near(other)
        return self.is_named(other.name) or not (self.name and other.name)

    def __str__(self) -> str:
        where = "at {:g}° N, {:g}° E".format(*self.position) if self.position else "with no position"
        return f'"{self.name}" {where}' if self.name else f"a site {where}"


def commonest(sites: Mapping[StatedSite, int]) -> StatedSite | None:
    """The site of more than half of the files that state one, given how many state each."""
    placed = {site: count for site, count in sites.items() if site.position}
    counts = Counter(placed or {site: count for site, count in sites.items() if site.name})
    groups: Counter[StatedSite] = Counter()
    for site, count in counts.most_common():
        groups[next((first for first in groups if site.is_like(first)), site)] += count
    return next((site for site, count in groups.most_common(1) if 2 * count > counts.total()), None)


class StationSites:
    """The sites that this station's files may state.

    The station file decides. Only while no file has ever agreed with its position are the headers taken to be wrong
    throughout, and then the files that are stored decide, or else the most of those that arrive.
    """

    def __init__(
        self, station: Station | None, stored: Iterable[StatedSite], arriving: Mapping[StatedSite, int]
    ) -> None:
        spans = [] if station is None else [(-ALWAYS, station.base), *((s.start, s.settings) for s in station.spans)]
        # Each with the second from which it holds. A header may keep an earlier position after a move.
        self._declared: dict[StatedSite, int] = {}
        for start, settings in spans:
            site = settings.station
            attrs = {"site": site.name, "latitude": site.latitude, "longitude": site.longitude}
            self._declared.setdefault(StatedSite.of(attrs), start)
        self._moving_from = min((start for start, settings in spans if settings.station.moving), default=ALWAYS)
        self._aliases = {name for _, settings in spans for name in settings.station.names_in_files}
        self._stored = [site for site in stored if site.name or site.position]
        self.is_confirmed = any(map(self.agrees, (*self._stored, *arriving)))
        self._usual = [site for site in self._stored if not self.is_confirmed or self.agrees(site) or not site.position]
        if not self._usual:
            placed = any(site.position for site in self._declared)
            fitting = {
                site: count
                for site, count in arriving.items()
                if self.agrees(site) or (not self.is_confirmed and not (placed and self._contradicts(site)))
            }
            self._usual = list(filter(None, [commonest(fitting)]))
        self.reference = next(iter([site for site in self._declared if site.position] or self._usual), None)

    def agrees(self, site: StatedSite) -> bool:
        """Whether a site is where the station file says that the lidar is, or was."""
        return any(map(site.is_near, self._declared))

    def accepted_from(self, site: StatedSite) -> int:
        """The second of the recorder's clock from which files that state this site are the station's."""
        if any(map(site.is_named, self._aliases)):
            return -ALWAYS
        has_our_name = not site.name or any(site.is_named(one.name) for one in (*self._declared, *self._usual))
        if site.position is None:
            # A name alone is weak evidence, so the other files of a first ingest do not outvote it.
            has_rival = any(one.name for one in self._usual) and bool(self._declared or self._stored)
            return ALWAYS if has_rival and not has_our_name else -ALWAYS
        starts = [start for declared, start in self._declared.items() if site.is_near(declared)]
        if has_our_name or not self._usual:
            starts.append(self._moving_from)
        if not self.is_confirmed:
            placed = any(one.position for one in self._declared)
            if any(map(site.is_like, self._usual)) if self._usual else not (placed and self._contradicts(site)):
                return -ALWAYS
        first = min(starts, default=ALWAYS)
        # The clock may be up to a day from UTC.
        return first - DAY_S if abs(first) < ALWAYS else first

    def doubts(self, accepted: Sequence[StatedSite]) -> list[str]:
        """What the user should know of the sites of files that are stored nevertheless."""
        stated = [site for site in accepted if (site.name or site.position) and not self._is_vouched_for(site)]
        if not stated or self._stored:
            return []
        if others := [site for site in stated if not site.is_like(stated[0])]:
            return [f"The files state several sites, such as {stated[0]} and {others[0]}. One archive is one station."]
        if not stated[0].position or not any(site.position for site in self._declared):
            return []
        return [
            f"The files state {stated[0]}, and station.toml {self.reference}. They are taken to be this station's. If "
            "they are not, take them out with `lidararray remove`."
        ]

    def disproved(self, stored: Mapping[str, StatedSite]) -> list[str]:
        """The stored set-ups of another site, at the moment when the first files agree with the station file."""
        if not self.is_confirmed or any(map(self.agrees, self._stored)):
            return []
        return [key for key, site in stored.items() if site.position and not self._is_vouched_for(site)]

    def refusal(self, site: StatedSite) -> str:
        ours = self.reference if site.position else next(one for one in self._usual if one.name)
        return (
            f"it states {site}, and this archive is of {ours}. Skipped: one archive is one station. If the file is "
            "this station's, say so in station.toml: with a period that gives the new station.latitude and "
            "station.longitude, or with moving or names_in_files under [station]."
        )

    def _is_vouched_for(self, site: StatedSite) -> bool:
        return self.agrees(site) or any(map(site.is_named, self._aliases)) or self._moving_from < ALWAYS

    def _contradicts(self, site: StatedSite) -> bool:
        """Whether both its position and its name speak against the station file."""
        return bool(site.position and site.name) and not any(site.is_named(one.name) for one in self._declared)


def _is_near(one: Position, other: Position) -> bool:
    north, east = abs(one[0] - other[0]), abs((one[1] - other[1] + 180) % 360 - 180)
    # Old recorders know whole degrees only.
    if max(north, east) < 1 and all(part.is_integer() for part in one):
        return True
    return KM_A_DEGREE * hypot(north, east * cos(radians(other[0]))) <= SAME_SITE_KM


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", name).casefold())
