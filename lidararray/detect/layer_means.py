"""A product as the layer detector reads it, and its means over layers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..adapter.profiles import Fields, ProfileInputs
from ..adapter.signal import as_signal
from ..errors import InputError
from ..kernels.compiled import Floats, Integers
from ..kernels.detection.layer_edges import NoisyProfiles
from ..kernels.smoothing import half_width, touched
from ..kernels.spans import Spans
from ..variables.flags import NOT_AEROSOL, UNUSABLE, Cloud, Quality
from ..variables.verdicts import EVIDENCE

# The noise of a smoothed profile is correlated over this many times its resolution.
# Derived: the parabolic kernel's sum of squared weights.
CORRELATION = 1.18
# A resolution of more cells than this shows that a profile was smoothed. Derived: one cell, with room for rounding.
SMOOTHED = 1.01
# Molecular backscatter falls with this power of the wavelength.
# Derived: about what the Rayleigh cross-section gives between 355 and 1064 nm.
RAYLEIGH_EXPONENT = 4.09
# An Ångström exponent needs backscatter of this many standard errors. Tuned: by judgement.
PARTICLE_SIGMAS = 3
KINDS = ("", "_uncertainty", "_systematic_uncertainty")
MEANS = ("backscatter", "particle_depolarization", "lidar_ratio", "extinction", "optical_depth", "backscatter_angstrom")
# What the detector reads of a product.
READ = (
    *(name + kind for name in MEANS[:4] for kind in (*KINDS, "_resolution", "_verdict")),
    *(
        "lidar_constant",
        "lidar_constant_uncertainty",
        "quality_flag",
        "backscatter_quality_flag",
        "cloud_flag",
        "status",
    ),
)

Estimate = tuple[Floats, Floats, Floats]


class ProductRole(NamedTuple):
    """One product among a call's inputs, whose fields begin with `prefix`."""

    prefix: str
    altitude: Floats
    wavelength: float
    raman: bool


def product_inputs(product: xr.Dataset) -> ProfileInputs:
    if not isinstance(product, xr.Dataset) or "backscatter" not in product:
        raise InputError('Layers are sought in the variable "backscatter" of the Dataset that a retrieval returns.')
    return ProfileInputs(as_signal(product["backscatter"], "The product's backscatter"))


def add_product(inputs: ProfileInputs, product: xr.Dataset, prefix: str, wavelength: float | None) -> ProductRole:
    if not (wavelength := wavelength or product.attrs.get("wavelength")):
        raise InputError("The product does not say its wavelength. Give it, in nm, as the attribute `wavelength`.")
    product = inputs.add_from("A product", product, READ, prefix)
    for key, variable in inputs.variables.items():
        if key.endswith("_flag") and variable.dtype.kind == "f":
            inputs.variables[key] = variable.fillna(0)
    if "backscatter_systematic_terms" in product and "lidar_ratio" in (sources := list(product["source"].values)):
        terms = product.variables["backscatter_systematic_terms"]
        inputs.add(f"{prefix}lidar_ratio_term", terms.isel(source=sources.index("lidar_ratio")))
    altitude = inputs.coords["altitude"].values.astype(float)
    return ProductRole(prefix, altitude, float(wavelength), "raman_wavelength" in product.attrs)


class ProductArrays:
    """Plain arrays on (profile, cell), NaN in clouds and wherever a flag or a verdict says that a cell is unusable."""

    def __init__(self, role: ProductRole, fields: Fields) -> None:
        self.wavelength, self.altitude = role.wavelength, role.altitude
        self._fields, self._prefix = fields, role.prefix
        self.step = float(np.diff(self.altitude).mean())
        self.shape = (max(map(len, fields.values())), len(self.altitude))
        self._profiles: dict[str, NoisyProfiles] = {}
        self.measures_lidar_ratio = self.has("lidar_ratio") and role.raman

    def has(self, name: str) -> bool:
        return self._prefix + name in self._fields

    def values(self, name: str, default: float = np.nan) -> Floats:
        values = self._fields.get(self._prefix + name, default)
        return np.array(np.broadcast_to(values, self.shape), float, order="C")

    def lidar_ratio_doubt(self) -> Floats:
        """By how much backscatter is off if an assumed lidar ratio is."""
        return np.abs(self.values("lidar_ratio_term", 0.0))

    def _flag(self, name: str) -> Integers:
        return self.values(name, 0).astype(int)

    def profiles(self, name: str) -> NoisyProfiles:
        if name not in self._profiles:
            self._profiles[name] = self._usable(name)
        return self._profiles[name]

    def _usable(self, name: str) -> NoisyProfiles:
        own_flag = name == "backscatter" and self.has("backscatter_quality_flag")
        quality = self._flag("backscatter_quality_flag" if own_flag else "quality_flag")
        width = np.nan_to_num(self.values(f"{name}_resolution")) / self.step
        # Smoothing carries a cloud beyond its own cells.
        cloudy = touched((self._flag("cloud_flag") & NOT_AEROSOL.value) != 0, half_width(width))
        # An assumed lidar ratio does not carry the solution through a cloud.
        behind = ((self._flag("cloud_flag") & Cloud.CLOUD_BELOW.value) != 0) & (
            (quality & Quality.ABOVE_REFERENCE.value) != 0
        )
        unusable = (quality & UNUSABLE.value) | cloudy | (behind & (not self.measures_lidar_ratio))
        unusable |= np.isin(self.values(f"{name}_verdict"), EVIDENCE)
        noise = np.fmax(self.values(f"{name}_uncertainty"), 0) * np.sqrt(
            np.where(width > SMOOTHED, CORRELATION * width, 1)
        )
        values = self.values(name)
        return NoisyProfiles(
            np.where((unusable == 0) & np.isfinite(values) & np.isfinite(noise), values, np.nan), noise
        )

    def mean(self, name: str, layers: Spans, weight: Floats | None = None) -> Estimate:
        """The mean and both uncertainties, if at least half of a layer's weight is usable."""
        if not self.has(name):
            return (np.full(len(layers), np.nan),) * 3
        values, noise = map(layers.take, self.profiles(name))
        whole = np.ones(len(values)) if weight is None else weight
        with np.errstate(invalid="ignore", divide="ignore"):
            used = np.where(np.isfinite(values), whole, 0.0)
            total = np.where(layers.sum(used) >= layers.sum(whole) / 2, layers.sum(used), np.nan)
            mean = layers.sum(used * values) / total
            cell, systematic = (
                layers.sum(used * layers.take(self.values(name + kind))) / total
                if self.has(name + kind)
                else total * np.nan
                for kind in KINDS[1:]
            )
            independent = np.sqrt(layers.sum((used * noise) ** 2)) / total
        # A lidar ratio is fitted over much of a layer at once, so its noise does not average out.
        return mean, cell if name == "lidar_ratio" else np.minimum(independent, cell), systematic

    def backscatter(self, layers: Spans, molecular: Floats) -> Estimate:
        """With the calibration's noise, which all cells share."""
        mean, random, systematic = self.mean("backscatter", layers)
        shared = np.nan_to_num(self.values("lidar_constant_uncertainty") / self.values("lidar_constant"))[layers.row, 0]
        total = mean + layers.sum(molecular[layers.cell]) / layers.size
        cell = layers.sum(layers.take(self.values("backscatter_uncertainty"))) / layers.size
        return mean, np.minimum(np.hypot(random, shared * total), cell), systematic


def means(
    main: ProductArrays, partners: Sequence[ProductArrays], layers: Spans, depth: Floats, molecular: Floats
) -> dict[str, Floats]:
    """Properties that do not depend on the load are weighted with backscatter."""
    backscatter = main.backscatter(layers, molecular)
    weight = np.maximum(np.nan_to_num(layers.take(main.values("backscatter"))), 0)
    found = {
        "backscatter": backscatter,
        "particle_depolarization": main.mean("particle_depolarization", layers, weight),
    }
    extinction: Estimate
    with np.errstate(invalid="ignore", divide="ignore"):
        if main.measures_lidar_ratio:
            # Raman extinction is smoothed beyond the layer's edges; its lidar ratio is not diluted by that.
            ratio = found["lidar_ratio"] = main.mean("lidar_ratio", layers, weight)
            _, _, systematic = main.mean("extinction", layers)
            random = np.hypot(ratio[1] * backscatter[0], ratio[0] * backscatter[1])
            extinction = ratio[0] * backscatter[0], random, systematic
        else:
            mean, _, systematic = main.mean("extinction", layers)
            extinction = mean, mean * backscatter[1] / backscatter[0], systematic
            found["lidar_ratio"] = (depth * np.nan,) * 3
        found["extinction"] = extinction
        found["optical_depth"] = extinction[0] * depth, extinction[1] * depth, extinction[2] * depth
        found["backscatter_angstrom"] = (depth * np.nan,) * 3
        for other in partners:
            found["backscatter_angstrom"] = _exponent(main, other, layers, molecular)
    return {name + kind: values for name, parts in found.items() for kind, values in zip(KINDS, parts, strict=True)}


def _exponent(main: ProductArrays, other: ProductArrays, layers: Spans, molecular: Floats) -> Estimate:
    """Of the mean backscatter, over the cells that both wavelengths have."""
    both = layers.take(np.isfinite(main.profiles("backscatter").values + other.profiles("backscatter").values))
    start = layers.reduce(np.minimum, np.where(both, layers.cell, layers.cells), layers.cells)
    shared = layers.between(start, layers.reduce(np.maximum, np.where(both, layers.cell + 1, 0), 0))
    span = np.log(other.wavelength / main.wavelength)
    one, two = (
        main.backscatter(shared, molecular),
        other.backscatter(shared, molecular * np.exp(-RAYLEIGH_EXPONENT * span)),
    )
    known = np.where(
        (2 * shared.size >= layers.size) & (two[0] > PARTICLE_SIGMAS * np.nan_to_num(two[1])), 1 / span, np.nan
    )
    random, systematic = (np.hypot(one[i] / one[0], two[i] / two[0]) * np.abs(known) for i in (1, 2))
    return np.log(one[0] / two[0]) * known, random, systematic
