"""The factor and the C retrieval of LAS (Sect. 3.3–3.7), from layers and calibrations that are already chosen."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ..kernels import column, layered
from ..kernels.calibration import window_weights
from ..kernels.compiled import Booleans, Floats
from ..kernels.layered import Change, Problem, Solution
from ..station.las import Layered, Transmittance
from ..variables import describe
from ..variables.calibrated import Retrieval
from ..variables.flags import SOURCES, Cloud, Quality, Status
from .beam import PROFILE, Beam
from .column_profiles import SUFFIXES
from .quality import BACKSCATTER_MARGIN, LAYER_DEPTH, negative_layers
from .transmittance import Clouds, CloudSet

# Most of a fitted constant's systematic error comes from the lidar ratio and the extrapolation. A forward solution
# makes the same assumptions, which undoes it; no more than this much is held against the solution's stability.
UNSHARED_ERROR = 0.04


class Constant(NamedTuple):
    """The lidar constant of each slot, NaN where there is none, with its relative uncertainties."""

    value: Floats
    random: Floats
    systematic: Floats
    # Of a fitted constant: how far a single slot's own may lie from it.
    scatter: Floats | None = None

    def variables(self) -> dict[str, xr.Variable]:
        arrays = (self.value, self.value * self.random, self.value * self.systematic)
        return {f"lidar_constant{end}": xr.Variable("time", array) for end, array in zip(SUFFIXES, arrays, strict=True)}


class Aerosol(NamedTuple):
    """The lidar ratio outside the layers and the relative tolerance of all, which broadcast to (time, altitude); and
    the layers on (time, layer), lowest first, in metres above sea level."""

    lidar_ratio: Floats | float
    tolerance: Floats | float
    base: Floats = np.empty((0, 0))
    top: Floats = np.empty((0, 0))
    layer_lidar_ratio: Floats = np.empty((0, 0))


class LayerWise:
    """One retrieval of a beam. A slot with a factor layer in `reference` (bottom, top) takes the factor retrieval,
    unless a cloud that cannot be measured lies under it; any other takes the C retrieval."""

    def __init__(
        self,
        beam: Beam,
        aerosol: Aerosol,
        clouds: Clouds,
        reference: tuple[Floats, Floats],
        constant: Constant,
        keys: Layered,
        transmittance: Transmittance,
    ) -> None:
        self.beam, self.aerosol, self.clouds, self.constant = beam, aerosol, clouds, constant
        self.keys, self.transmittance = keys, transmittance
        self.found = found = CloudSet.of(beam, clouds, transmittance)
        sides = found.sides
        single = sides.clean_below & sides.clean_above

        inside = (beam.altitude > reference[0][:, None]) & (beam.altitude < reference[1][:, None])
        window = np.where(inside & np.isfinite(beam.ratio.value), window_weights(beam.molecular), 0.0)
        in_the_way = ~single & (found.systems.start <= column.last(window > 0)[found.systems.row, 0])
        window[found.systems.row[in_the_way]] = 0
        window[~(np.nansum(window * beam.ratio.value, -1) > 0)] = 0
        window /= window.sum(-1, keepdims=True).clip(1e-300)
        self.factor = window.any(-1)
        self.reference = [np.where(self.factor, edge, np.nan) for edge in reference]

        self.layers, self.layer = beam.spans(aerosol.base, aerosol.top)
        cells = self.layers.spread(self.layers.row), self.layers.cell
        number, ratios = (
            np.zeros(window.shape, int),
            np.array(np.broadcast_to(aerosol.lidar_ratio, window.shape), float),
        )
        number[cells] = self.layers.spread(self.layer + 1)
        ratios[cells] = self.layers.spread(aerosol.layer_lidar_ratio[self.layers.row, self.layer])
        spans = sides.enclose(found.systems)
        # The cell under a cloud may hold the first of its drops. Under one that is measured, it must show them.
        edge, under = (beam.ratio.value[spans.row, (spans.start - cells).clip(0)] for cells in (1, 2))
        spans = spans.between(
            spans.start - (~sides.clean_below & (~sides.clean_above | (edge > 1.2 * under))), spans.stop
        )
        # A cloud's margin never cuts into the factor layer.
        start, stop = (end(window > 0)[spans.row, 0] for end in (column.first, column.last))
        above = found.systems.start > stop
        spans = spans.between(
            np.where(above, np.maximum(spans.start, stop + 1), spans.start),
            np.where(above, spans.stop, np.minimum(spans.stop, start)),
        )
        self.problem = Problem(
            ratio=beam.ratio,
            molecular=beam.molecular,
            height=beam.height,
            secant=beam.secant,
            window=window,
            constant=constant.value[:, None],
            lidar_ratio=np.nan_to_num(ratios),
            attenuates=(number > 0) | (keys.between_layers == "aerosol"),
            layer=number,
            clouds=spans,
            sides=sides,
            single=single,
            weights=beam.ratio.weights(),
            scale_height=keys.scale_height_m,
            punctual=keys.convergence == "punctual",
        )
        own = np.hypot(constant.random, 0.0 if constant.scatter is None else constant.scatter)
        self.random = np.where(self.factor[:, None], layered.factor_error(self.problem), own[:, None])
        self.systematic = np.where(self.factor, beam.clean_air_tolerance, constant.systematic)[:, None]
        self.solution, self.stable = self._solve()

    def _solve(self) -> tuple[Solution, Booleans]:
        limit = np.where(self.problem.forward & (self.constant.scatter is not None), UNSHARED_ERROR, np.inf)
        error = np.hypot(self.random, np.minimum(self.systematic, limit))
        solution = layered.solve(self.problem)
        growth = layered.amplification(self.problem, solution)
        if not self.clouds.trusted and self.problem.single.any():
            self.problem = layered.with_top_clouds(self.problem, solution, growth, error)
            solution = layered.solve(self.problem)
            growth = layered.amplification(self.problem, solution)
        stable = layered.stable(self.problem, solution, growth, (self.random, error), self.keys.max_amplification)
        # Forwards, everything rests on what was assumed below the lowest cell.
        missing = column.extrapolation(self.problem.bottom, self.beam.height, None)
        return solution, stable & ~(self.problem.forward & (missing > self.keys.max_extrapolation_m))

    def _sources(self) -> dict[str, Change]:
        forward = self.problem.forward
        sources = self.found.changes(self.beam) | {
            "reference_value": Change(
                calibration=1 - np.nan_to_num(self.systematic) * ~forward, above=1 - self.beam.clean_air_tolerance
            ),
            "lidar_ratio": Change(lidar_ratio=1 + self.aerosol.tolerance),
            "lidar_constant": Change(calibration=1 + np.nan_to_num(self.systematic) * forward),
            "extrapolation": Change(extrapolation=1 + self.keys.extrapolation_tolerance),
        }
        return {name: sources[name] for name in SOURCES if name in sources}

    def dataset(self) -> xr.Dataset:
        """The product in the stored names, without its column. Extinction in clouds is divided by η."""
        problem, solution, beam = self.problem, self.solution, self.beam
        random = layered.noise(problem, solution, self.random)
        terms = layered.changes(problem, solution, self._sources())
        systematic = layered.quadrature(list(terms.values()))
        known = self.stable & np.isfinite(solution.backscatter)
        good = known.sum(-1) >= 2
        known &= good[:, None]

        # Below full overlap stands the lowest cell's value, as LAS Eq. 9 has it for the particles.
        index, bottom = np.arange(beam.altitude.size), problem.bottom
        filled = (index < bottom) & column.pick(known, bottom)
        filled &= column.extrapolation(bottom, beam.height, None) <= self.keys.max_extrapolation_m
        drop = beam.height[bottom.clip(max=index[-1])] - beam.height
        shape = np.exp(np.where(filled, drop, 0.0) / (self.keys.scale_height_m or np.inf))

        def profile(values: Floats) -> Floats:
            return np.where(filled, column.pick(values, bottom) * shape, np.where(known, values, np.nan))

        eta = problem.on_cells(np.full(len(problem.clouds), self.transmittance.multiple_scattering_factor), 1.0)
        variables: dict[str, xr.Variable] = {}
        for name, position, scale in (("backscatter", 0, 1.0), ("extinction", 1, 1 / eta)):
            values = profile(solution[position] * scale)
            parts = {source: profile(term[position] * scale) for source, term in terms.items()}
            parts["extrapolation"] += filled * self.keys.extrapolation_tolerance * values
            scattering = position * self.transmittance.multiple_scattering_tolerance * self.in_cloud
            parts["multiple_scattering"] = values * scattering
            sources = [source for source in SOURCES if source in parts]
            stacked = np.array([parts[source] for source in sources])
            variables |= {
                name: xr.Variable(PROFILE, values),
                f"{name}_uncertainty": xr.Variable(PROFILE, profile(random[position] * scale)),
                f"{name}_systematic_uncertainty": xr.Variable(PROFILE, np.sqrt((stacked**2).sum(0))),
                f"{name}_systematic_terms": xr.Variable(("source", *PROFILE), stacked),
                f"{name}_resolution": xr.Variable(PROFILE, 0 * values + beam.step),
            }
        for suffix in SUFFIXES:
            variables[f"backscatter_ratio{suffix}"] = variables[f"backscatter{suffix}"] / beam.molecular + (not suffix)
        ratios = problem.on_cells(solution.cloud_lidar_ratio, problem.lidar_ratio) / eta
        variables["lidar_ratio"] = xr.Variable(PROFILE, np.where(known | filled, ratios, np.nan))

        clouds = problem.clouds
        reached = problem.single | self.stable[clouds.row, clouds.start.clip(max=index[-1])]
        methods = self.found._replace(sides=problem.sides).methods(
            problem.single, reached & np.isfinite(solution.cloud_depth)
        )
        variables |= self.found.table([solution, random, systematic], clouds.row, methods, self.transmittance)
        variables |= self._flags(good, filled, *(variables[f"backscatter{suffix}"].values for suffix in SUFFIXES))
        variables |= self._layers(variables["extinction"].values)
        coords = {name: beam.signal.variables[name] for name in PROFILE if name in beam.signal.coords}
        attrs = {"wavelength": beam.air.attrs["wavelength"]}
        return describe(xr.Dataset(variables, coords | {"source": sources}, attrs))

    @property
    def in_cloud(self) -> Booleans:
        """The cells that were solved as cloud, margins included."""
        return self.problem.on_cells(np.ones(len(self.problem.clouds)), 0.0) > 0

    def cloud_flag(self) -> xr.Variable:
        """The signal's own, with the margins that were solved as cloud."""
        flag = self.beam.signal.variables["cloud_flag"].values
        spans = self.problem.clouds
        kinds = spans.reduce(np.bitwise_or, spans.take(flag), 0) & (Cloud.CLOUD | Cloud.CIRRUS)
        return xr.Variable(PROFILE, flag | self.problem.on_cells(kinds, 0.0).astype(np.int8))

    def _flags(
        self, good: Booleans, filled: Booleans, values: Floats, noise: Floats, systematic: Floats
    ) -> dict[str, xr.Variable]:
        problem, beam = self.problem, self.beam
        quality = beam.quality | filled * np.int16(Quality.EXTRAPOLATED)
        quality |= (problem.forward & np.isfinite(values)) * np.int16(Quality.FROM_LIDAR_CONSTANT)
        quality |= (beam.altitude > self.reference[1][:, None]) * np.int16(Quality.ABOVE_REFERENCE)
        quality |= (values < -2 * noise) * np.int16(Quality.NEGATIVE)
        cells = round(LAYER_DEPTH / beam.step) | 1
        mean, variance, doubt = (column.running_mean(part, cells) for part in (values, noise**2 / cells, systematic))
        negative = negative_layers(mean, variance, BACKSCATTER_MARGIN * beam.molecular + problem.forward * doubt)
        quality |= (negative & (values < 2 * noise)) * np.int16(Quality.INSTRUMENTAL)
        reasons = {
            Status.GOOD: good,
            Status.NO_ATMOSPHERE: np.isnan(beam.molecular).all(-1),
            Status.NO_SIGNAL: np.isnan(beam.ratio.value).all(-1),
            Status.LOW_CLOUD: (column.first(self.in_cloud) < problem.bottom + 2)[:, 0],
            Status.NO_LIDAR_CONSTANT: ~self.factor & np.isnan(self.constant.value),
        }
        retrieval = np.select([~good, self.factor], [Retrieval.NONE, Retrieval.FACTOR], Retrieval.LIDAR_CONSTANT)
        return {
            "quality_flag": xr.Variable(PROFILE, quality),
            "status": xr.Variable(
                "time", np.select(list(reasons.values()), list(reasons), Status.UNSTABLE).astype("i1")
            ),
            "retrieval": xr.Variable("time", retrieval.astype(np.int8)),
            "reference_bottom": xr.Variable("time", self.reference[0]),
            "reference_top": xr.Variable("time", self.reference[1]),
        }

    def _layers(self, extinction: Floats) -> dict[str, xr.Variable]:
        aerosol, layers = self.aerosol, self.layers
        particles = np.where(self.in_cloud & np.isfinite(extinction), 0.0, extinction)
        tables = {"cloud_base": self.clouds.base, "cloud_apparent_top": self.clouds.top}
        for name, values in {
            "layer_base": aerosol.base[layers.row, self.layer],
            "layer_top": aerosol.top[layers.row, self.layer],
            "layer_lidar_ratio": aerosol.layer_lidar_ratio[layers.row, self.layer],
            "layer_optical_depth": layers.reduce(np.add, layers.take(particles), np.nan) * self.beam.step,
        }.items():
            tables[name] = np.full(self.clouds.base.shape, np.nan)
            tables[name][layers.row, self.layer] = values
        return {name: xr.Variable(("time", "layer"), values) for name, values in tables.items()}
