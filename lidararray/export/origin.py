"""Who made a product, and with which settings, for the formats that record it."""

import json
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from pydantic import ValidationError

from ..errors import LidarArrayError
from ..pipeline.provenance import recorded_settings
from ..station.products.klett import KlettKeys
from ..station.products.layered import LayeredKeys
from ..station.products.raman import RamanKeys
from ..station.surroundings import Credits, Person
from .selection import Selection

Keys = KlettKeys | RamanKeys | LayeredKeys
SECTIONS: dict[str, type[Keys]] = {
    "klett": KlettKeys,
    "iterative": KlettKeys,
    "raman": RamanKeys,
    "layered": LayeredKeys,
}


class Origin:
    """Settings come from the archive's record, since the station file may have changed after the run."""

    def __init__(self, part: Selection) -> None:
        self._part = part
        self._day: tuple[str, list[Keys]] = ("", [])

    def credits(self, time: np.datetime64) -> Credits:
        """With each default filled in."""
        settings = self._part.station.at(time)
        credits = settings.credits

        def filled(person: Person, default: Person) -> Person:
            person = default if person == Person() else person
            acronym = person.affiliation_acronym or credits.institution_acronym
            stated = {"affiliation": credits.institution, "affiliation_acronym": acronym}
            return person if person.affiliation else person.model_copy(update=stated)

        pi = filled(credits.pi, credits.pi)
        originator = filled(credits.originator, pi)
        people = {"pi": pi, "originator": originator, "submitter": filled(credits.submitter, originator)}
        return credits.model_copy(update=people | {"location": credits.location or settings.station.name})

    def keys(self, time: np.datetime64) -> Keys | None:
        """The product's keys at a slot; None if that cannot be told."""
        day = str(time.astype("M8[D]"))
        if self._day[0] != day:
            self._day = (day, list(self._recorded(day)))
        recorded = self._day[1]
        if recorded and all(keys == recorded[0] for keys in recorded):
            return recorded[0]
        present = self._part.station.at(time).products.get(self._part.name)
        return next((keys for keys in recorded if keys == present), None)

    def _recorded(self, day: str) -> Iterator[Keys]:
        part = self._part
        with suppress(LidarArrayError, ValidationError):
            if part.is_interval:
                recorded = [json.loads(part.dataset.attrs["settings"])]
            else:
                ledger = part.reader.store.ledger
                record = ledger.get(day, part.name)
                recorded = recorded_settings(ledger, record) if "settings" in record else []
            for settings in recorded:
                products = settings.get("products", {})
                keys = products.get(part.name, {})
                keys = products.get(keys["far"], {}) if "far" in keys else keys
                if keys.get("method") in SECTIONS:
                    yield SECTIONS[keys["method"]].model_validate(keys)


def missing(credits: Credits, needed: tuple[str, ...]) -> list[str]:
    """The keys among these that are empty. A person who only stands in for another is not asked for twice."""
    stand_ins = {"originator": credits.pi, "submitter": credits.originator}
    names = []
    for key in needed:
        person, _, field = key.rpartition(".")
        section = getattr(credits, person) if person else credits
        if getattr(section, field) in ("", None) and section != stand_ins.get(person):
            names.append(f"credits.{key}")
    return names
