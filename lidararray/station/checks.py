"""What the keys of a station file must agree on, among themselves and with the archive."""

import re
from collections.abc import Collection, Iterator, Mapping
from graphlib import CycleError, TopologicalSorter

from ..errors import choices
from .files import Files, is_pattern
from .section import Section
from .settings import Settings

NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_+-]{0,63}(\.[0-9][A-Za-z0-9_+-]{0,15})?")
NAME_RULE = 'use up to 64 letters, digits, "_" and "-"'
_RESERVED = re.compile(r"clouds|layers|quicklook|raw|(raw|gain_ratio|lidar_constant)_.*", re.IGNORECASE)


def sections(settings: Settings) -> Iterator[tuple[str, Section]]:
    for key, value in settings:
        if isinstance(value, dict):
            yield from ((f"{key}.{name}", section) for name, section in value.items())
        else:
            yield key, value


def inconsistencies(settings: Settings, *, signals_known: bool) -> Iterator[str]:
    for table in ("signals", "products"):
        names = list(getattr(settings, table))
        lowered = [name.lower() for name in names]
        for name in names:
            if not NAME.fullmatch(name):
                yield f'{table}."{name}" cannot name a stored group: {NAME_RULE}.'
            elif lowered.count(name.lower()) > 1:
                yield f"{table}.{name} differs from another name only in letter case, which some disks ignore."
            elif table == "products" and _RESERVED.fullmatch(name):
                yield f"products.{name}: lidararray stores a group of its own under this name. Choose another."
    for place, section in sections(settings):
        if signals_known:
            yield from _unknown(place, section.named_signals(), settings.signals, "signal")
        yield from _unknown(place, section.named_products(), settings.products, "product")
    for name, signal in settings.signals.items():
        parts = [settings.signals[part] for part in (signal.cross, signal.other_signal) if part in settings.signals]
        for key in ("plus45_channels", "minus45_channels"):
            ids = [getattr(part, key) for part in parts]
            if signal.cross and len(ids) == 2 and any(ids) and (not all(ids) or set(ids[0]) & set(ids[1])):
                yield f"signals.{name}: {signal.cross} and {signal.other_signal} each need {key} of their own."
    yield from _cycle("signals", {name: signal.parts() for name, signal in settings.signals.items()})
    yield from _cycle("products", {name: item.named_products().values() for name, item in settings.products.items()})


def absences(settings: Settings, channels: Collection[str], files: Files) -> Iterator[str]:
    """Channels that no raw file has, and files that are not there."""
    named = [(f"channels.{channel}", channel) for channel in settings.channels]
    named += [
        (f"signals.{name}.channels", item) for name, signal in settings.signals.items() for item in signal.channels
    ]
    for key, channel in named:
        if channels and channel not in channels:
            yield f'{key}: no raw file has a channel "{channel}". {choices(channel, channels, "Channels")}'
    for place, section in sections(settings):
        for key, name in section.named_files().items():
            if not is_pattern(name) and not files.glob(name):
                yield f'{place}.{key} is "{name}", but there is no such file. Paths are relative to {files.root}.'


def _unknown(place: str, named: Mapping[str, str], known: Collection[str], kind: str) -> Iterator[str]:
    for key, name in named.items():
        if name not in known:
            yield f'{place}.{key} is "{name}", but there is no such {kind}. {choices(name, known, f"{kind.title()}s")}'


def _cycle(table: str, needs: Mapping[str, Collection[str]]) -> Iterator[str]:
    try:
        TopologicalSorter(needs).prepare()
    except CycleError as error:
        yield f"{table}.{error.args[1][0]} is made from itself: {' → '.join(error.args[1])}."
