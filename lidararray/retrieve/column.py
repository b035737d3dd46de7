"""The optical depth of a retrieved profile, down to the ground, and the lidar constant that follows from it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..kernels import column, column_noise
from ..kernels.compiled import Floats
from ..variables import describe
from ..variables.flags import NOT_AEROSOL, UNUSABLE, Quality, Status

PRODUCT = [
    *(name + suffix for name in ("extinction", "backscatter") for suffix in ("", "_uncertainty", "_resolution")),
    *("quality_flag", "cloud_flag", "reference_bottom", "reference_top", "status"),
]
SIGNAL = ("signal", "signal_uncertainty", "background_uncertainty", "zenith_angle")
SUFFIXES = ("", "_uncertainty", "_systematic_uncertainty")
DEPTH = [f"optical_depth{suffix}" for suffix in (*SUFFIXES, "_extrapolated", "_top")]
CONSTANT = [f"lidar_constant{suffix}" for suffix in SUFFIXES]
# The constant is read from the lowest metres of the column, where the least transmission has to be undone.
CONSTANT_DEPTH = 600.0
# One plus the Raman line's share of the particles' extinction; it varies by a few percent with the wavelength.
RAMAN_PATHS = 1.9


def optical_depth(
    product: xr.Dataset,
    *,
    elastic: xr.Dataset | None = None,
    raman: xr.Dataset | None = None,
    air: xr.Dataset | None = None,
    station_altitude: float | None = None,
    scale_height: float | None = None,
    max_extrapolation: float = 1500.0,
    extrapolation_tolerance: float = 0.3,
) -> xr.Dataset:
    """Aerosol optical depth from the ground up, with the extrapolated part and the column's top.

    Below the lowest cell of complete overlap, extinction is constant or rises towards the ground with `scale_height`
    (LAS Eq. 9, applied to the particles). The column ends at the reference window, or above a lofted layer; it ends
    lower where only noise is left. Cloud cells add nothing. There is no value across a gap or a layer flagged as
    instrumental, where more than `max_extrapolation` metres are missing, or where the profile ends in the aerosol.

    Give the signals that the product was made from, and `air`: their noise is then propagated with its correlations,
    and the result has the `lidar_constant` too. Without them, the random uncertainty is the integral of the cells'
    (LAS Eq. 60), which is an upper bound. By default the lidar stands where an attribute says, or under the lowest cell.
    """
    if "extinction" not in product or product.extinction.sizes.get("altitude", 0) < 2:
        raise InputError("optical_depth needs a Dataset with `extinction` on at least two values of `altitude`")
    altitude = product.altitude.values.astype(float)
    if not (np.diff(altitude) > 0).all():
        raise InputError('optical_depth needs ascending altitudes; use product.sortby("altitude")')
    if scale_height is not None and not scale_height > 0:
        raise InputError(
            f"scale_height is {scale_height}, but must be positive metres, or None for constant extinction"
        )
    if elastic is not None and (air is None or "backscatter" not in product):
        raise InputError("With `elastic`, optical_depth also needs `air`, and `backscatter` in the product")
    if station_altitude is None:
        attrs = product.attrs | getattr(elastic, "attrs", {})
        station_altitude = attrs.get("station_altitude", 1.5 * altitude[0] - 0.5 * altitude[1])

    sources = [str(source) for source in product.source.values] if "extinction_systematic_terms" in product else []
    inputs = _inputs(product, elastic, raman, air, sources)
    cores = [[dim for dim in ("source", "altitude") if dim in variable.dims] for variable in inputs.values()]
    names = DEPTH + (CONSTANT if elastic is not None else [])
    method = _Method(altitude, station_altitude, scale_height, max_extrapolation, extrapolation_tolerance)
    *arrays, terms = xr.apply_ufunc(
        lambda *given: method.apply(dict(zip(inputs, given, strict=True)), cores),
        *[v.chunk(dict.fromkeys(core, -1)) if v.chunks else v for v, core in zip(inputs.values(), cores, strict=True)],
        input_core_dims=cores,
        output_core_dims=[[]] * len(names) + [["term"]],
        dask="parallelized",
        output_dtypes=[float] * (len(names) + 1),
        dask_gufunc_kwargs={"output_sizes": {"term": len(sources) + 1}},
    )
    terms = terms.transpose("term", ...)
    variables = dict(zip(names, arrays, strict=True))
    variables["optical_depth_systematic_terms"] = xr.Variable(("source", *terms.dims[1:]), terms.data)
    coords = {name: values for name, values in product.coords.items() if set(values.dims) <= set(arrays[0].dims)}
    return describe(xr.Dataset(variables, coords | {"source": [*sources, "extrapolation"]}))


def _inputs(
    product: xr.Dataset,
    elastic: xr.Dataset | None,
    raman: xr.Dataset | None,
    air: xr.Dataset | None,
    sources: list[str],
) -> dict[str, xr.Variable]:
    inputs = {name: product.variables[name] for name in PRODUCT if name in product}
    terms = ("extinction_systematic_terms", "backscatter_systematic_terms")
    inputs |= {name: product.variables[name] for name in terms if sources and name in product}
    for prefix, given, names in (
        ("", elastic, SIGNAL),
        ("raman_", raman, SIGNAL),
        ("", air, ("molecular_backscatter", "molecular_extinction")),
    ):
        if given is None:
            continue
        given = given.to_dataset(name="signal") if isinstance(given, xr.DataArray) else given
        for dim in set(given.indexes) & set(product.indexes) - {"source"}:
            if not given.indexes[dim].equals(product.indexes[dim]):
                raise InputError(f"The signals and the air must have the product's own `{dim}`")
        inputs |= {prefix + name: given.variables[name] for name in names if name in given}
    if sources and elastic is not None and "signal_systematic_terms" in getattr(elastic, "data_vars", ()):
        own = list(elastic.source.values)
        present = xr.Variable("source", [float(source in own) for source in sources])
        rows = [own.index(source) if source in own else 0 for source in sources]
        if own:
            inputs["signal_systematic_terms"] = elastic.variables["signal_systematic_terms"].isel(source=rows) * present
    return inputs


@dataclass(frozen=True)
class _Method:
    altitude: Floats
    station_altitude: float
    scale_height: float | None
    max_extrapolation: float
    tolerance: float

    def apply(self, given: dict[str, Any], cores: list[list[str]]) -> tuple[Floats, ...]:
        arrays = {
            name: np.asarray(values, float) if core else np.asarray(values, float)[..., None]
            for (name, values), core in zip(given.items(), cores, strict=True)
        }
        terms = {name: arrays.pop(name) for name in given if name.endswith("_terms")}
        shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
        arrays = {name: np.broadcast_to(array, shape) for name, array in arrays.items()}
        # Sources go first, so that they broadcast against everything else.
        for name, array in terms.items():
            arrays[name] = np.moveaxis(np.broadcast_to(array, (*shape[:-1], *array.shape[-2:])), -2, 0)
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            *scalars, depth_terms = _Profiles(self, arrays).results()
        return *(values[..., 0] for values in scalars), np.moveaxis(depth_terms[..., 0], 0, -1)


class _Profiles:
    """One block of profiles and their columns."""

    def __init__(self, method: _Method, arrays: dict[str, Floats]) -> None:
        self.method, self.arrays = method, arrays
        self.height = height = method.altitude - method.station_altitude
        self.depth, self.index = column.thickness(height), np.arange(height.size)
        self.zeros = np.zeros(arrays["extinction"].shape)
        quality = self.get("quality_flag").astype(int)
        usable = (quality & (UNUSABLE & ~Quality.INSTRUMENTAL) == 0) & (height > 0)
        self.extinction = self.profile("extinction")._replace(value=np.where(usable, arrays["extinction"], np.nan))
        load = self.profile("backscatter", column.TYPICAL_LIDAR_RATIO) if "backscatter" in arrays else self.extinction
        self.cloud = self.get("cloud_flag").astype(int) & NOT_AEROSOL != 0
        self.reference = [
            arrays.get(f"reference_{end}", self.zeros + np.nan)[..., :1] - method.station_altitude
            for end in ("bottom", "top")
        ]
        self.column = column.find_column(
            self.extinction, load, self.cloud, quality & Quality.INSTRUMENTAL != 0, self.reference[0], height
        )
        self.below = column.extrapolation(self.column.bottom, height, method.scale_height)
        self.weights = self.column.inside * self.depth + (self.index == self.column.bottom) * self.below
        self.extrapolated = self.below * column.pick(self.extinction.value, self.column.bottom)
        self.secant = 1 / np.cos(np.radians(self.get("zenith_angle" if "signal" in arrays else "raman_zenith_angle")))

    def get(self, name: str) -> Floats:
        return np.nan_to_num(self.arrays[name]) if name in self.arrays else self.zeros

    def profile(self, name: str, scale: float = 1.0) -> column.Profile:
        resolution = np.fmax(self.get(f"{name}_resolution"), self.depth)
        return column.Profile(scale * self.arrays[name], scale * self.get(f"{name}_uncertainty"), resolution)

    def integral(self, values: Floats) -> Floats:
        return (np.nan_to_num(values) * self.weights).sum(-1, keepdims=True)

    def results(self) -> list[Floats]:
        missing = column.extrapolation(self.column.bottom, self.height, None)
        valid = self.column.valid & (missing <= self.method.max_extrapolation)
        valid &= self.get("status")[..., :1] == Status.GOOD
        terms = self.integral(self.arrays.get("extinction_systematic_terms", self.zeros[None][:0]))
        terms = np.concatenate([terms, self.method.tolerance * self.extrapolated[None]])
        gain, constant = self.constant() if "signal" in self.arrays else (None, [])
        results = [
            self.integral(self.extinction.value),
            self.noise(gain),
            np.sqrt((terms**2).sum(0)),
            self.extrapolated,
            (self.method.altitude + self.depth / 2)[self.column.top],
            *constant,
            terms,
        ]
        return [np.where(valid, values, np.nan) for values in results]

    def noise(self, gain: Floats | None) -> Floats:
        bottom, top = self.column.bottom, self.column.top
        if "raman_signal_uncertainty" in self.arrays:
            independent, common = (
                column_noise.relative(self.get(f"raman_{name}_uncertainty"), self.arrays["raman_signal"])
                for name in ("signal", "background")
            )
            window = np.sqrt(2) * self.extinction.resolution / self.depth
            ends = np.sqrt(column_noise.raman_variance(independent, common, window, bottom, top))
            ends /= RAMAN_PATHS * self.secant[..., :1]
            return np.hypot(ends, self.below * column.pick(self.extinction.sigma, bottom))
        if gain is not None and "signal_uncertainty" in self.arrays and "raman_signal" not in self.arrays:
            molecular, particles = self.arrays["molecular_backscatter"], self.arrays["backscatter"]
            window = ((self.height > self.reference[0]) & (self.height < self.reference[1])) * molecular**3
            window = np.nan_to_num(window / window.sum(-1, keepdims=True))
            lidar_ratio = np.nan_to_num(self.arrays["extinction"] / particles, posinf=0, neginf=0)
            sensitivity = column_noise.elastic_sensitivity(
                self.weights, lidar_ratio, molecular + particles, molecular, window, self.depth * self.secant
            )
            errors = (self.get(f"{name}_uncertainty") / gain for name in ("signal", "background"))
            return np.sqrt(column_noise.variance(sensitivity, *errors))
        return self.integral(self.extinction.sigma) * (1 if "extinction_uncertainty" in self.arrays else np.nan)

    def constant(self) -> tuple[Floats, list[Floats]]:
        """The signal of a unit of backscatter in each cell; and the lidar constant with both uncertainties."""
        bottom, both_ways = self.column.bottom, 2 * self.secant
        depth = column.depth_from_lidar(self.extinction.value, bottom, self.below, self.height)
        depth += column.molecular_depth(self.arrays["molecular_extinction"], self.height)
        transmission = np.exp(-both_ways * depth)
        attenuated = (self.arrays["molecular_backscatter"] + self.arrays["backscatter"]) * transmission
        cells = self.column.inside & (self.index < column.first(self.cloud)) & np.isfinite(attenuated)
        cells &= np.isfinite(self.arrays["signal"])
        cells &= self.height < self.height[bottom.clip(0, self.height.size - 1)] + CONSTANT_DEPTH
        # No valid column has any of these cells higher up.
        used = slice(0, np.searchsorted(self.height, self.method.max_extrapolation + CONSTANT_DEPTH) + 3)

        def total(values: Floats) -> Floats:
            return np.where(cells[..., used], values[..., used], 0.0).sum(-1, keepdims=True)

        signal, expected = total(self.arrays["signal"]), total(attenuated)
        constant = signal / expected

        def change(backscatter: Floats, extinction: Floats, signals: Floats) -> Floats:
            """Of the constant's logarithm."""
            height = self.height[used]
            dimmed = both_ways[..., used] * column.depth_from_lidar(extinction[..., used], bottom, self.below, height)
            moved = backscatter[..., used] * transmission[..., used] - attenuated[..., used] * dimmed
            return total(signals) / signal - total(moved) / expected

        noise = self.get("backscatter_uncertainty"), self.extinction.sigma
        if "raman_signal" in self.arrays:
            random = np.hypot(change(noise[0], self.zeros, self.zeros), change(self.zeros, noise[1], self.zeros))
        else:
            random = change(*noise, self.zeros)
        terms = change(*(self.get(f"{name}_systematic_terms") for name in ("backscatter", "extinction", "signal")))
        variance = (terms.reshape(-1, *constant.shape) ** 2).sum(0)
        systematic = np.sqrt(variance + (both_ways[..., :1] * self.method.tolerance * self.extrapolated) ** 2)

        # A cloud under the reference window leaves the profile below it as uncertain as the cloud's lidar ratio.
        crossed = (self.cloud & (self.height < self.reference[1])).any(-1, keepdims=True)
        stated = np.where((constant > 0) & (~crossed | ("raman_signal" in self.arrays)), constant, np.nan)
        return constant * transmission, [stated, stated * np.abs(random), stated * systematic]
