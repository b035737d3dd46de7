"""The processing chain of one set of settings: all its steps, and what each depends on, however indirectly."""

from collections.abc import Callable, Iterable
from copy import deepcopy
from dataclasses import replace
from functools import cache, cached_property
from importlib import import_module
from types import ModuleType
from typing import Any

from ..archive.folder import digest
from ..errors import StationError
from ..station.files import Files
from ..station.products.layered import LayeredKeys
from ..station.products.shared import ProductKeys
from ..station.settings import Settings
from ..station.site import LABELS
from . import analog, clouds, gain_ratio, health, layered, layers, lidar_constant, overlap, screening, signal_groups
from .cloud_signals import cloud_signals, mask_signals
from .keys import Key, each_key, resolved
from .lookups import Lookup, signal_lookups
from .preprocessing import VERSION
from .step import Step, Steps

# These sections act on single profiles. The others act on slots.
INSTRUMENT_SECTIONS = ("station", "channels", "signals", "clouds", "atmosphere")


def method_module(keys: type[ProductKeys]) -> ModuleType:
    """The module here that has the name of the keys' own. It has the method's `steps` and its `VERSION`."""
    return import_module(f".{keys.__module__.rpartition('.')[2]}", __package__)


def all_steps(settings: Settings) -> Steps:
    steps = clouds.steps(settings) | screening.steps(settings) | health.steps(settings) | analog.steps(settings)
    for signal in settings.signals:
        steps |= gain_ratio.steps(settings, signal)
    for name, keys in settings.products.items():
        steps |= method_module(type(keys)).steps(settings, name, keys)
    for signal in settings.signals:
        own = [
            name
            for name, keys in settings.products.items()
            if keys.elastic_signal == signal and keys.estimates_constant
        ]
        groups = tuple(lidar_constant.plain_group(settings, name) for name in own)
        if not groups:
            # A signal that no product retrieves is calibrated by a layered retrieval with the default keys.
            groups, default = (f"lidar_constant_{signal}:plain",), LayeredKeys(method="layered", elastic=signal)
            steps[groups[0]] = layered.plain_step(settings, default, default, None)
        steps |= lidar_constant.steps(settings, signal, groups) | signal_groups.steps(signal)
    steps |= layers.steps(settings) | overlap.steps(settings)
    return {name: _with_overlaps(settings, name, step) for name, step in steps.items()}


def _with_overlaps(settings: Settings, name: str, step: Step) -> Step:
    """A step needs the fitted overlaps of the signals that it reads."""
    read = (*step.signals, *(cloud_signals(settings) if name in ("clouds", "quicklook") else ()))
    groups = () if step.as_recorded else overlap.overlap_groups(settings, _with_parts(settings, read))
    return replace(step, groups=(*step.groups, *groups)) if groups else step


def _with_parts(settings: Settings, signals: Iterable[str]) -> list[str]:
    return _closure(signals, lambda signal: settings.signals[signal].parts())


class ProcessingChain:
    def __init__(self, settings: Settings, files: Files) -> None:
        self.settings, self._files = settings, files
        self.steps = all_steps(settings)
        self.needs = cache(self._needs)
        self.lookups = cache(self._lookups)
        self.key = cache(self._key)
        self.instrument_key = cache(self._instrument_key)

    def signals(self, name: str, *, with_mask: bool = True) -> list[str]:
        """The signals that a step reads, and their parts.

        Without the mask's, it also leaves out those that only give evidence or a fitted overlap.
        """
        steps = (
            step
            for need, step in self.needs(name).items()
            if with_mask or not (step.witness or (step.as_recorded and need != name))
        )
        direct = [signal for step in steps for signal in step.signals]
        mask = mask_signals(self.settings) if with_mask else ()
        return _with_parts(self.settings, [*direct, *mask])

    def channels(self, signals: Iterable[str]) -> list[str]:
        return sorted({channel for name in signals for channel in self.settings.signals[name].channels})

    def stage(self, name: str, waiting: tuple[str, ...] = ()) -> int:
        """The pass over the archive in which a step runs: after that of each series which it looks up."""
        if name in waiting:
            raise StationError(f"station.toml: {' → '.join((*waiting, name))} each wait for the next one's results.")
        series = [lookup.series for lookup in self.lookups(name).values() if lookup.series in self.steps]
        return max((self.stage(one, (*waiting, name)) + 1 for one in series), default=0)

    def dependencies(self, name: str) -> dict[str, Any]:
        """Everything on which a step's result depends. Stored fingerprints are its hash, so its form must stay."""
        needs, products = self.needs(name), self.settings.products
        versions = {"pipeline": VERSION} | {need: step.version for need, step in needs.items()}
        return self._instrument(name) | {
            "methods": {need: resolved(step.keys, self.settings) for need, step in needs.items()},
            "versions": versions,
            "files": self._digests(pattern for step in needs.values() for pattern in step.files),
            "lookups": {key: [one.series, one.fit.days, one.values] for key, one in self.lookups(name).items()},
            "atmosphere": self.settings.atmosphere,
            "daylight": {need: keys.daylight for need in needs if (keys := products.get(need)) and keys.daylight},
        }

    def provenance(self, name: str) -> dict[str, Any]:
        """The same for a reader: the station file's tables that count, without the keys at their default."""
        needs, signals, hashed = self.needs(name), self.signals(name), self.dependencies(name)
        keys = [Key(section) for section in ("station", "grid", "atmosphere", "clouds")]
        keys += [Key("signals", signal) for signal in signals] + [
            Key("channels", one) for one in self.channels(signals)
        ]
        keys += [Key("products", need) for need in needs]
        keys += each_key((*(step.keys for step in needs.values()), *(one.keys for one in self.lookups(name).values())))
        if any(step.day_key for step in needs.values()):
            keys.append(Key("photometer", "files"))
        tables: dict[str, Any] = {}
        for key in keys:
            _copy_key(self._stated, tables, key.path)
        for table in LABELS:
            # A new name makes nothing due, so it is no part of a day's record.
            tables["station"].pop(table, None)
        found = {"cloud_signals": hashed["cloud_signals"], "versions": hashed["versions"]}
        return tables | found | {"files": hashed["signal_files"] | hashed["files"]}

    @cached_property
    def _stated(self) -> dict[str, Any]:
        return self.settings.model_dump(mode="json", exclude_defaults=True)

    def _needs(self, name: str) -> Steps:
        return {need: self.steps[need] for need in _closure([name], lambda one: self.steps[one].groups)}

    def _lookups(self, name: str) -> dict[str, Lookup]:
        found = [lookup for step in self.needs(name).values() for lookup in step.lookups]
        for signal in self.signals(name):
            found += signal_lookups(self.settings, signal)
        return {lookup.key: lookup for lookup in found}

    def _key(self, name: str) -> str:
        # The atmosphere has a key of its own for each day, so that a new pattern makes due only the days it serves.
        return digest(self.dependencies(name) | {"atmosphere": None}) if name in self.steps else ""

    def _instrument_key(self, name: str) -> str:
        return digest(self._instrument(name), self.settings.atmosphere) if name in self.steps else ""

    def _instrument(self, name: str) -> dict[str, Any]:
        settings, signals = self.settings, self.signals(name)
        patterns = [pattern for one in signals for pattern in settings.signals[one].named_files().values()]
        return {
            "station": settings.station.model_dump(exclude=set(LABELS), exclude_defaults=True),
            "grid": settings.grid,
            "clouds": settings.clouds,
            "cloud_signals": mask_signals(settings),
            "signals": {one: settings.signals[one] for one in signals},
            "channels": {channel: settings.channel(channel) for channel in self.channels(signals)},
            "signal_files": self._digests(patterns),
        }

    def _digests(self, patterns: Iterable[str]) -> dict[str, str]:
        return {name: self._files.digest(name) for pattern in patterns for name in self._files.glob(pattern)}


class ProcessingChains:
    """One chain for each set of settings that is asked for."""

    def __init__(self, files: Files) -> None:
        self._files = files
        self._known: dict[int, ProcessingChain] = {}

    def __reduce__(self) -> tuple[type["ProcessingChains"], tuple[Files]]:
        return ProcessingChains, (self._files,)

    def __getitem__(self, settings: Settings) -> ProcessingChain:
        if id(settings) not in self._known:
            self._known[id(settings)] = ProcessingChain(settings, self._files)
        return self._known[id(settings)]


def _copy_key(source: dict[str, Any], target: dict[str, Any], path: tuple[str, ...]) -> None:
    """Copy what stands at a path of nested tables, if anything does."""
    first, rest = path[0], path[1:]
    if first not in source:
        return
    if not rest:
        target[first] = deepcopy(source[first])
        return
    _copy_key(source[first], inner := target.get(first, {}), rest)
    if inner:
        target[first] = inner


def _closure(first: Iterable[str], following: Callable[[str], Iterable[str]]) -> list[str]:
    found = list(dict.fromkeys(first))
    for name in found:
        found.extend(other for other in dict.fromkeys(following(name)) if other not in found)
    return sorted(found)
