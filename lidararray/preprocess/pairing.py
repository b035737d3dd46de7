"""Signals from what the files say of their channels, and nothing else."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import xarray as xr

from ..station.instrument import Signal
from .companions import recorder_number
from .recorder import LIGHT, WAVELENGTHS, channel_ids

SUFFIXES = {"total": "", "parallel": "p", "cross": "s", "unknown": "u"}
DEPOLARIZATION = "d"


@dataclass(frozen=True)
class Light:
    """The channels that seem to record one beam, analog first. `kind` is a suffix of signal names."""

    channels: tuple[str, ...]
    wavelength: int
    kind: str
    telescope: str = ""

    @property
    def name(self) -> str:
        return f"{self.wavelength}{self.kind}" + ("_near" if self.telescope == "near" else "")


def lights(raw: xr.Dataset) -> list[Light]:
    """An analog and a counting channel pair up if their labels agree and they share a recorder, or are the only two."""
    alike: dict[tuple[int, str, str], dict[str, str]] = defaultdict(dict)
    columns = (raw.variables[name].values for name in ("wavelength", "polarization", "detection"))
    ids = channel_ids(raw)
    telescopes = raw.variables["telescope"].values if "telescope" in raw.variables else [""] * len(ids)
    for channel, telescope, wavelength, polarization, detection in zip(ids, telescopes, *columns, strict=True):
        if WAVELENGTHS[0] <= wavelength <= WAVELENGTHS[1] and detection in (*LIGHT, "volume_depolarization"):
            kind = SUFFIXES[str(polarization)] if detection in LIGHT else DEPOLARIZATION
            alike[round(float(wavelength)), kind, str(telescope)][channel] = str(detection)
    found = []
    for (wavelength, kind, telescope), members in alike.items():
        analog, counting = ([key for key in members if members[key] == mode] for mode in ("analog", "counting"))
        units = {recorder_number(each): each for each in counting}
        pairs = {each: units.pop(recorder_number(each)) for each in analog if recorder_number(each) in units}
        single, spare = [each for each in analog if each not in pairs], [c for c in counting if c not in pairs.values()]
        if len(single) == len(spare) == 1:
            pairs[single[0]] = spare[0]
        found += [
            Light((each, pairs[each]) if each in pairs else (each,), wavelength, kind, telescope)
            for each in members
            if each not in pairs.values()
        ]
    return found


def named(found: list[Light]) -> dict[str, Light]:
    """The first light of a wavelength and polarisation gets the plain name; others add their channel's id."""
    names: dict[str, Light] = {}
    for light in dict.fromkeys(found):
        candidates = (light.name, *("_".join((light.name, *light.channels[:count])) for count in (1, 2)))
        free = (name for each in candidates if (name := re.sub(r"[^A-Za-z0-9_-]", "_", each)) not in names)
        names[next(free, f"{light.name}_{len(names)}")] = light
    return names


def polarization_pairs(names: Mapping[str, Light], setups: list[list[Light]]) -> dict[str, dict[str, str]]:
    """The signals that can be made of two polarisations, with their keys. `setups` has the lights of each set-up."""
    made: dict[str, dict[str, str]] = {}
    for name, light in names.items():
        if light.kind not in ("s", DEPOLARIZATION):
            continue
        partners = {
            other: each
            for other, each in names.items()
            if each.wavelength == light.wavelength
            and each.kind in (("p", "") if light.kind == "s" else ("",))
            and any(each in setup and light in setup for setup in setups)
        }
        if partners:
            partner = min(
                partners, key=lambda other: (partners[other].telescope != light.telescope, not partners[other].kind)
            )
            first = "parallel" if partners[partner].kind else "total"
            second = "cross" if light.kind == "s" else "volume_depolarization"
            titles = (str(light.wavelength), f"{light.wavelength}pol", f"{name}_pol")
            made[next(title for title in titles if title not in names and title not in made)] = {
                first: partner,
                second: name,
            }
    return made


def default_signals(setups: list[xr.Dataset]) -> dict[str, Signal]:
    """The signals of a station file that names none."""
    found = [lights(raw) for raw in setups]
    names = named([light for setup in found for light in setup])
    signals = {name: Signal(channels=light.channels) for name, light in names.items()}
    return signals | {name: Signal.model_validate(keys) for name, keys in polarization_pairs(names, found).items()}


def fits_setup(raw: xr.Dataset, signals: Mapping[str, Signal], name: str) -> bool:
    """Whether a set-up has a signal's channels.

    Where a recorder's id was given to other light in another set-up, two signals name it, and each keeps to the set-ups
    whose label matches its name.
    """
    ids, channels = channel_ids(raw), signals[name].channels
    if not channels or not all(each in ids and raw.variables["bins"].values[ids.index(each)] > 1 for each in channels):
        return False
    rivals = [other for other, signal in signals.items() if other != name and set(signal.channels) & set(channels)]
    if not rivals:
        return True
    labels = {light.name.split("_")[0] for light in lights(raw) if set(light.channels) & set(channels)}
    return name.split("_")[0] in labels or not any(rival.split("_")[0] in labels for rival in rivals)
