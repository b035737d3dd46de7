"""Signals from what the files say of their channels, and nothing else."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..errors import StationError
from ..preprocess.companions import recorder_number
from ..preprocess.recorder import LIGHT, WAVELENGTHS, channel_ids, total_channel
from ..station.instrument import SignalKeys

SUFFIXES = {"total": "", "parallel": "p", "cross": "s", "unknown": "u"}
DEPOLARIZATION = "d"
# A label that differs from a signal's name by more than this (nm) is of other light. Tuned: by judgement.
OTHER_LIGHT_NM = 10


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

    def is_part_of(self, other: "Light") -> bool:
        return (self.wavelength, self.kind) == (other.wavelength, other.kind) and {*self.channels} <= {*other.channels}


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


def polarization_pairs(
    names: Mapping[str, Light], setups: list[list[Light]], same_overlap: Callable[[str, str], bool] | None = None
) -> dict[str, dict[str, str]]:
    """The signals that can be made of two polarisations of one telescope, with their keys.

    `setups` has the lights of each set-up. `same_overlap` says of two names whether their signals show one telescope.
    """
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
            and {each.telescope, light.telescope} != {"near", "far"}
        }
        alike = {other: each for other, each in partners.items() if same_overlap is None or same_overlap(name, other)}
        # A depolarising layer moves the cross signal's peak. So a parallel signal is trusted to share its beam splitter
        # where nothing fits better.
        partners = alike or {other: each for other, each in partners.items() if each.kind == "p"}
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


def default_signals(setups: list[xr.Dataset]) -> dict[str, SignalKeys]:
    """The signals of a station file that names none."""
    found = [lights(raw) for raw in setups]
    names = named([light for setup in found for light in setup])
    signals = {name: SignalKeys(channels=light.channels) for name, light in names.items()}
    return signals | {name: SignalKeys.model_validate(keys) for name, keys in polarization_pairs(names, found).items()}


def fits_setup(raw: xr.Dataset, signals: Mapping[str, SignalKeys], name: str) -> bool:
    """Whether a set-up has a signal's channels.

    A name such as "532p" never says what light a signal is. It is only held against the files' labels, because a
    recorder may be given to other light one day: the set-up is then refused or, if another signal takes the same
    channels, left to that one.
    """
    ids, signal = channel_ids(raw), signals[name]
    if not signal.channels or not set(signal.channels) <= set(ids):
        return False
    members = [ids.index(each) for each in signal.channels]
    if (raw.variables["bins"].values[members] < 2).any():
        return False
    if raw.variables["detection"].values[members[0]] == "volume_depolarization":
        return total_channel(raw, members[0]) is not None
    promise = re.fullmatch(r"(\d{3,4})([psu]?)(_.*)?", name)
    if promise is None or signal.wavelength_nm is not None or not WAVELENGTHS[0] <= int(promise[1]) <= WAVELENGTHS[1]:
        return True
    recorded = raw.variables["wavelength"].values[members]
    differs = ~(np.abs(recorded - int(promise[1])) < 1)
    if any(other != name and set(each.channels) & set(signal.channels) for other, each in signals.items()):
        kinds = {SUFFIXES[str(each)] for each in raw.variables["polarization"].values[members]}
        return not differs.any() and (kinds <= {promise[2], ""} if promise[2] else kinds == {""})
    if (np.abs(recorded - int(promise[1])) > OTHER_LIGHT_NM).all() and WAVELENGTHS[0] <= recorded[0] <= WAVELENGTHS[1]:
        raise StationError(
            f"station.toml: signals.{name} takes {signal.channels[0]}, which these files label {recorded[0]:g} nm. "
            f"If the label is wrong, state signals.{name}.wavelength_nm; if the cabling changed, give the channels "
            "in a period."
        )
    return True
