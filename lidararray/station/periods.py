"""`[[periods]]`: other settings for a while."""

import re
from datetime import UTC, date, datetime
from typing import Any, Literal

from pydantic import field_validator, model_validator

from ..errors import choices
from .messages import with_method
from .section import Section
from .settings import Settings
from .spelling import keys_of, members_of

MeasurementName = Literal[
    "sky", "dark", "plus45", "minus45", "telecover", "north", "east", "south", "west", "inner", "outer"
]


class Period(Section):
    """`[[periods]]`: besides these keys, any of the station file's but the grid's. Of two, the later entry wins."""

    start: datetime | None = None
    """UTC. Without it, the period has always held."""
    end: datetime | None = None
    """UTC, excluded. Without it, the period goes on."""
    exclude: bool | None = None
    """Leave these profiles out."""
    measurement: MeasurementName | None = None
    """What the lidar looked at, whatever the files say. A telecover's sectors go by their direction or ring."""
    comment: str = ""
    """Why."""

    @field_validator("start", "end", mode="before")
    @classmethod
    def _to_utc(cls, given: Any) -> datetime:
        if isinstance(given, str) and re.match(r"\d{4}[-/.]\d\d[-/.]\d\d", given):
            given = datetime.fromisoformat(re.sub("[/.]", "-", given[:10]) + given[10:].upper().removesuffix(" UTC"))
        if isinstance(given, date) and not isinstance(given, datetime):
            given = datetime(given.year, given.month, given.day)
        if not isinstance(given, datetime):
            raise ValueError("write the year first, as in 2021-10-04T20:00:00")
        return given.astimezone(UTC).replace(tzinfo=None) if given.tzinfo else given

    @model_validator(mode="after")
    def _ordered(self) -> "Period":
        if self.start is None and self.end is None:
            raise ValueError("a period needs a start, an end or both")
        if self.start and self.end and self.start >= self.end:
            raise ValueError(f"its start, {self.start}, is not before its end, {self.end}")
        return self


def fixed_keys(changes: dict[str, Any]) -> list[str]:
    """The keys among a period's changes that must be the same throughout an archive."""
    site = changes.get("station")
    fixed = [f"station.{key}" for key in ("altitude_m", "id") if isinstance(site, dict) and key in site]
    return fixed + ["grid"] * ("grid" in changes)


def unknown_products(merged: dict[str, Any], base: dict[str, Any]) -> list[str]:
    """A product that periods add without a method is more likely a misspelt one."""
    products, known = merged.get("products"), base.get("products", {})
    added = (
        [name for name in products if name not in known] if isinstance(products, dict) and merged is not base else []
    )
    lacking = [name for name in added if not isinstance(keys := merged["products"][name], dict) or "method" not in keys]
    return [f"there is no product {name} to change. {choices(name, known, 'Products')}" for name in lacking]


def overlay(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Tables merge key by key. A product that changes its method keeps only the keys which the new one has."""
    if "method" in changes and changes["method"] != base.get("method"):
        chosen = with_method(members_of(keys_of([Settings])["products"]), changes["method"])
        base = {key: value for key, value in base.items() if not chosen or key in keys_of(list(chosen))}
    merged = dict(base)
    for key, value in changes.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = overlay(base[key], value) if both_tables else value
    return merged
