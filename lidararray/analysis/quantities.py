"""Reads from a Dataset of profiles the values that statistics may use."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..errors import InputError, choices
from ..quality.rule import usable
from ..variables import VARIABLES
from ..variables.flags import Status
from .verdicts import LEADERS, commonest, judged_once, refusals, with_evidence

Values = NDArray[np.float64]
Times = NDArray[np.datetime64]
Indices = NDArray[np.intp]

# The variables that are taken when none is named.
USUAL = (
    "backscatter",
    "extinction",
    "lidar_ratio",
    "volume_depolarization",
    "particle_depolarization",
    "angstrom_exponent",
    "backscatter_angstrom",
    "extinction_angstrom",
    "attenuated_backscatter",
    "optical_depth",
    "boundary_layer_top",
)
SUFFIXES = (
    "",
    "_uncertainty",
    "_systematic_uncertainty",
    "_resolution",
    "_systematic_terms",
    "_quality_flag",
    "_verdict",
)
# Wavelengths that differ by no more than this (nm) can be compared. Tuned: by judgement.
SAME_WAVELENGTH_NM = 5.0
# The reason why nothing is usable is sought in this many slots, spread over the span. Tuned: by judgement.
SAMPLED_SLOTS = 100
METRES = {"m": 1.0, "km": 1e3, "Mm": 1e6, "cm": 1e-2}
ALTITUDE_UNITS = re.compile(r"\s*(k|kilo)?m(et(er|re)s?)?\b", re.IGNORECASE)


@dataclass(frozen=True)
class Quantity:
    """A variable on (time, cell), NaN where it must not be used. A value for the whole slot is one cell.

    `random` and `systematic` are NaN where none is stated. `terms` is on (source, time, cell), and may be empty.
    """

    value: Values
    random: Values
    systematic: Values
    resolution: Values
    terms: Values


def as_profiles(dataset: xr.Dataset, role: str) -> xr.Dataset:
    """The Dataset with ascending altitude in metres, and with a time dimension if it has a time at all."""
    if not isinstance(dataset, xr.Dataset):
        raise InputError(f"The {role} is a {type(dataset).__name__}, but must be an xarray Dataset.")
    if "source_name" in dataset.variables:
        dataset = dataset.assign_coords(source=dataset["source_name"].values).drop_vars("source_name")
    if "time" in dataset.variables and "time" not in dataset.dims and dataset["time"].ndim == 0:
        dataset = dataset.set_coords("time").expand_dims("time")
    if "time" in dataset.dims and dataset["time"].dtype.kind != "M":
        raise InputError(f'The {role}\'s time is not a date. Give it CF units, such as "seconds since 1970-01-01".')
    if "altitude" not in dataset.dims:
        return dataset
    if "altitude" not in dataset.coords:
        raise InputError(f"The {role} has no altitude coordinate. Give it one, in metres above sea level.")
    units = str(dataset.altitude.attrs.get("units", "m"))
    if not (match := ALTITUDE_UNITS.match(units)):
        raise InputError(f'The {role}\'s altitude is in "{units}". Give it in m or km above sea level.')
    altitude = dataset.altitude.values.astype(np.float64) * (1e3 if match[1] else 1)
    if not np.isfinite(altitude).all() or np.unique(altitude).size < max(altitude.size, 2):
        raise InputError(f"The {role} needs two or more altitudes, none of them missing or repeated.")
    dataset = dataset.assign_coords(altitude=altitude)
    return dataset if (np.diff(altitude) > 0).all() else dataset.sortby("altitude")


def at_wavelength(dataset: xr.Dataset, wanted: float | None, role: str) -> xr.Dataset:
    """The part at a wavelength in nm. A Dataset that states none is taken to be at it."""
    stated = dataset["wavelength"].values if "wavelength" in dataset else dataset.attrs.get("wavelength")
    if stated is None:
        return dataset
    known = np.array([float(n) for value in np.ravel(stated) for n in re.findall(r"\d+\.?\d*", str(value))[:1]])
    listing = ", ".join(f"{value:g}" for value in known) or "no stated"
    if wanted is None and known.size > 1:
        raise InputError(f"The {role} holds {listing} nm. Choose one wavelength.")
    distance = np.abs(known - (known if wanted is None else wanted))
    if not known.size or distance.min() > SAME_WAVELENGTH_NM:
        raise InputError(f"The product is at {wanted} nm, but the {role} at {listing} nm. Give one that matches.")
    if "wavelength" in dataset.dims:
        dataset = dataset.isel(wavelength=distance.argmin(), drop=True)
    return dataset.assign_attrs(wavelength=known[distance.argmin()])


def chosen(dataset: xr.Dataset, names: Any, role: str) -> list[str]:
    """The variables asked for, which must exist, or else the usual ones that do."""
    plain = [str(name) for name, v in dataset.data_vars.items() if set(v.dims) <= {"time", "altitude"}]
    names = [names] if isinstance(names, str) else list(names or ())
    for name in names:
        if name not in plain:
            known = [name for name in plain if not name.endswith(SUFFIXES[1:])]
            raise InputError(f'The {role} has no "{name}" on time and altitude. {choices(name, known, "Variables")}')
    return names or [name for name in USUAL if name in plain]


def needed(dataset: xr.Dataset, names: list[str]) -> xr.Dataset:
    """The Dataset with only the variables that `loaded` and `quantity` read for these names."""
    return with_evidence(dataset, [name + suffix for name in names for suffix in SUFFIXES])


def loaded(block: xr.Dataset) -> xr.Dataset:
    """A block in memory, with its verdicts. They are added only here, so that judging takes no more than a block."""
    return judged_once(block.compute())


def why_refused(dataset: xr.Dataset, names: list[str], slots: Indices | None) -> str:
    """The commonest verdict against these variables in some slots, for a message; empty if there is none."""
    sample = needed(dataset, names)
    if slots is not None and "time" in sample.dims:
        sample = sample.isel(time=slots[:: -(-slots.size // SAMPLED_SLOTS)])
    return commonest(refusals(loaded(sample), names))


def good_slots(dataset: xr.Dataset) -> Indices:
    """The indices of the slots with a result. A profile that spans several slots is good in only one of them."""
    good = ~np.isnat(dataset.time.values)
    if "status" in dataset and dataset.status.dims == ("time",):
        good &= dataset.status.values == Status.GOOD
    return np.flatnonzero(good)


def spans(dataset: xr.Dataset) -> Times:
    """Start and stop on (time, 2): of the measurement if stated, else of the slot, else both equal to `time`."""
    result = np.repeat(dataset.time.values.astype("datetime64[ns]")[:, None], 2, axis=1)
    stated = []
    bounds = dataset.time.attrs.get("bounds") or dataset.time.encoding.get("bounds")
    if (bounds := bounds if bounds in dataset else "time_bounds") in dataset and dataset[bounds].ndim == 2:
        stated.append(dataset[bounds].transpose("time", ...).values)
    if "measurement_start" in dataset and "measurement_stop" in dataset:
        stated.append(np.stack([dataset.measurement_start.values, dataset.measurement_stop.values], axis=-1))
    for span in stated:
        if span.dtype.kind == "M":
            result = np.where(np.isnat(span).any(axis=-1, keepdims=True), result, span)
    return result


def quantity(block: xr.Dataset, name: str) -> Quantity:
    """Read the usable values of one variable of a `loaded` block, in SI units."""
    profile = "altitude" in block[name].dims
    sizes = {"time": block.sizes.get("time", 1)} | ({"altitude": block.sizes["altitude"]} if profile else {})

    def read(key: str, missing: float, leading: dict[str, int] | None = None) -> Values:
        dims = (leading or {}) | sizes
        if key not in block or not set(block[key].dims) <= set(dims):
            values = np.full([*dims.values()], missing)
        else:
            values = block.variables[key].compute().set_dims(dims).values.astype(np.float64)
        return values if profile else values[..., None]

    scale = _scale(block, name)
    value = read(name, np.nan) * scale
    leader = LEADERS[name] if LEADERS.get(name) in block else name
    fit = usable(block, leader).set_dims(sizes).values.reshape(value.shape) & np.isfinite(value)
    terms = np.nan_to_num(read(f"{name}_systematic_terms", 0, {"source": len(sources(block, name))}))
    random, systematic = (read(name + suffix, np.nan) * scale for suffix in SUFFIXES[1:3])
    value, random, systematic, resolution, terms = (
        np.where(fit, values, np.nan)
        for values in (value, random, systematic, read(f"{name}_resolution", np.nan), terms * scale)
    )
    return Quantity(value, random, systematic, resolution, terms)


def sources(dataset: xr.Dataset, name: str) -> list[str]:
    """The names of the sources of a variable's systematic terms."""
    return [str(source) for source in dataset["source"].values] if f"{name}_systematic_terms" in dataset else []


def units_of(dataset: xr.Dataset, name: str) -> str | None:
    """The unit in which `quantity` gives the variable."""
    return VARIABLES[name].units if name in VARIABLES else dataset[name].attrs.get("units")


def _scale(dataset: xr.Dataset, name: str) -> float:
    """The factor to SI units. Without it, a profile in 1/Mm would silently be scored as if it were in 1/m."""
    wanted, given = units_of(dataset, name), str(dataset[name].attrs.get("units") or "").strip()
    if not given or given == wanted:
        return 1.0
    if wanted == "1":
        return 0.01 if given in ("%", "percent") else 1.0
    if wanted is None or not (wanted == "m" or wanted.startswith("m-1")):
        return 1.0
    lengths = re.findall(r"(?<![A-Za-z])(Mm|km|cm|m)(?![A-Za-z])", re.sub(r"met(er|re)s?", "m", given))
    if len(lengths) != 1 or re.search(r"\d[eE^*]|10", given):
        raise InputError(f'"{name}" is in "{given}", which is not understood. Give it in "{wanted}".')
    return METRES[lengths[0]] ** (1 if wanted == "m" else -1)
