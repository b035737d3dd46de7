"""The factor and the C retrieval of LAS (Sect. 3.3–3.7) on arrays of (profiles, cells)."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .. import column
from ..compiled import Booleans, Floats, Integers
from ..spans import Spans
from .cloud_sides import Ratio, Sides, error_over, mean_over
from .layer_march import march

# The solution stops where the calibration's error has grown to this share of the total backscatter.
# Tuned: by judgement.
MAX_CALIBRATION_ERROR = 0.4
# The calibration's relative error counts as at least this. Tuned: by judgement.
LEAST_CALIBRATION_ERROR = 1e-3
# A forward solution also stops where its random error alone passes both this share and this value (1/(m sr)).
# Published: EARLINET's bounds for backscatter, Mattis et al. 2016, Sect. 5.
RANDOM_ERROR_BOUND = (0.2, 5e-7)
# That bound applies only where the constant's error has grown by more than this factor. Tuned: by judgement.
BOUND_AMPLIFICATION = 3
# The relative change of the calibration with which the amplification is measured. Tuned: by judgement.
CALIBRATION_STEP = 1e-3
# The response to a source of error is found with this share of it, and scaled up. Tuned: by judgement.
RESPONSE_STEP = 0.05
# A cell with a signal of exactly zero takes its gain from this many cells around it. Tuned: by judgement.
GAIN_CELLS = 31
# A window under a cloud holds aerosol if its backscatter ratio exceeds 1 by this much plus this many standard errors.
# Tuned: by judgement.
AEROSOL_EXCESS, AEROSOL_SIGMAS = 0.05, 3


class Solution(NamedTuple):
    """`backscatter` and the apparent `extinction` are on (profiles, cells); the others have one value a cloud."""

    backscatter: Floats
    extinction: Floats
    cloud_depth: Floats
    cloud_lidar_ratio: Floats


@dataclass(frozen=True)
class Problem:
    """The inputs. Profiles with a `window` take the factor retrieval; the others go upwards from their `constant`.

    `window` is each cell's share in the factor. `lidar_ratio` turns backscatter into extinction, which attenuates
    where `attenuates`. Each of the `clouds` is measured between its `sides` if it is `single`, and else from the
    solution on one side and the clean air on the other.
    """

    ratio: Ratio
    molecular: Floats
    height: Floats
    secant: Floats
    window: Floats
    constant: Floats
    lidar_ratio: Floats
    attenuates: Booleans
    layer: Integers
    clouds: Spans
    sides: Sides
    single: Booleans
    weights: Floats
    scale_height: float | None = None
    punctual: bool = False

    @cached_property
    def forward(self) -> Booleans:
        return self.window.sum(-1, keepdims=True) == 0

    @cached_property
    def bottom(self) -> Integers:
        return column.first(np.isfinite(self.ratio.value))

    @cached_property
    def start(self) -> Integers:
        return np.where(self.forward, self.bottom, column.first(self.window > 0))

    @cached_property
    def attenuating(self) -> Floats:
        """The lidar ratio in the transmission. The factor layer is clean air by definition."""
        return self.lidar_ratio * self.attenuates * (self.window == 0)

    @property
    def step(self) -> float:
        return float(self.height[1] - self.height[0])

    def factor(self, values: Floats) -> Floats:
        """Each profile's calibration: the factor of LAS Eq. 10, or else the lidar constant."""
        mean = np.where(self.window > 0, self.window * values, 0.0).sum(-1, keepdims=True)
        return np.where(self.forward, self.constant, mean)

    def on_cells(self, per_cloud: Floats, elsewhere: Floats | Integers | float) -> Floats:
        cells = np.array(np.broadcast_to(elsewhere, self.molecular.shape), float, order="C")
        cells[self.clouds.spread(self.clouds.row), self.clouds.cell] = self.clouds.spread(per_cloud)
        return cells


class Change(NamedTuple):
    """A perturbation of the inputs. `ratio` is added to its input; all others are factors."""

    ratio: Floats | float = 0.0
    molecular: Floats | float = 1.0
    calibration: Floats | float = 1.0
    lidar_ratio: Floats | float = 1.0
    extrapolation: Floats | float = 1.0
    below: Floats | float = 1.0
    above: Floats | float = 1.0


def solve(problem: Problem, change: Change | None = None) -> Solution:
    """Solve away from the factor layer in both directions, or upwards from the lowest trusted cell."""
    change, sides, clouds = change or Change(), problem.sides, problem.clouds
    values = problem.ratio.value + change.ratio
    molecular = problem.molecular * change.molecular
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        values = values / (problem.factor(values) * change.calibration)
        below = np.where(sides.clean_below, mean_over(sides.below, problem.weights, values) * change.below, np.nan)
        above = np.where(sides.clean_above, mean_over(sides.above, problem.weights, values) * change.above, np.nan)
        depth = np.where(problem.single, np.log(below / above) / (2 * problem.secant[clouds.row, 0]), np.nan)
        aerosol = problem.lidar_ratio * change.lidar_ratio
        shared: list[Any] = [
            values,
            molecular,
            problem.on_cells(np.full(len(clouds), np.nan), problem.attenuating * change.lidar_ratio),
            problem.on_cells(-1.0 - np.arange(len(clouds)), problem.layer).astype(np.int64),
            problem.on_cells(depth, np.nan),
        ]
        lead = problem.forward * column.extrapolation(problem.bottom, problem.height, problem.scale_height)
        paths, cells = 2.0 * problem.secant[:, 0], problem.height.size

        def run(arrays: list[Any], start: Integers, lead: Floats, paths: Floats) -> tuple[Floats, Floats]:
            a, b, c, d, e, f = (np.array(array, order="C") for array in arrays)
            return march(a, b, c, d, e, f, start[:, 0].astype(np.int64), lead, paths, problem.step, problem.punctual)

        up = run([*shared, problem.on_cells(above, np.nan)], problem.start, lead[:, 0] * change.extrapolation, paths)
        flipped = [array[:, ::-1] for array in (*shared, problem.on_cells(below, np.nan))]
        down = run(flipped, np.where(problem.forward, cells, cells - problem.start), 0 * paths, -paths)
        exponent, in_cloud = (np.fmax(one, other[:, ::-1]) for one, other in zip(up, down, strict=True))

        backscatter = molecular * (values * np.exp(exponent) - 1)
        depth = in_cloud[clouds.row, clouds.start]
        integral = clouds.reduce(np.add, clouds.take(backscatter), np.nan) * problem.step
        lidar_ratio = depth / np.where(integral > 0, integral, np.nan)
        return Solution(backscatter, backscatter * problem.on_cells(lidar_ratio, aerosol), depth, lidar_ratio)


def amplification(problem: Problem, solution: Solution) -> Floats:
    """The relative error of the total backscatter over that of the calibration; infinite where it diverges."""
    moved = solve(problem, Change(calibration=1 - CALIBRATION_STEP)).backscatter
    total = problem.molecular + solution.backscatter
    with np.errstate(invalid="ignore", divide="ignore"):
        growth = np.abs(np.nan_to_num((moved - solution.backscatter) / total)) / CALIBRATION_STEP
    return np.where(np.isnan(moved) & np.isfinite(total), np.inf, growth)


def stable(
    problem: Problem, solution: Solution, growth: Floats, errors: tuple[Floats, Floats], max_amplification: float
) -> Booleans:
    """The cells up to the first in which the solution has turned unstable.

    `errors` are the calibration's relative random and total error; `growth` is the `amplification`.
    """
    index, particles = np.arange(problem.height.size), solution.backscatter
    random, whole = (growth * np.maximum(error, LEAST_CALIBRATION_ERROR) for error in errors)
    share, least = RANDOM_ERROR_BOUND
    beyond_bound = random * (problem.molecular + particles) > np.maximum(share * particles, least)
    # At the lowest cells nothing has grown yet: an error there is the constant's own, and is stated.
    forward = problem.forward & ((growth > max_amplification) | (beyond_bound & (growth > BOUND_AMPLIFICATION)))
    return index < column.first((forward | (whole > MAX_CALIBRATION_ERROR)) & (index >= problem.start))


def changes(problem: Problem, solution: Solution, sources: Mapping[str, Change]) -> dict[str, Solution]:
    """By how much each change moves the solution. Small steps are taken and scaled up, so that none diverges."""
    moved = {}
    for name, change in sources.items():
        added, *factors = change
        other = solve(problem, Change(added * RESPONSE_STEP, *(1 + (value - 1) * RESPONSE_STEP for value in factors)))
        moved[name] = Solution(*((new - old) / RESPONSE_STEP for new, old in zip(other, solution, strict=True)))
    return moved


def factor_error(problem: Problem) -> Floats:
    """The factor's relative random error, without the part that all cells share; 0 for a constant."""
    error = np.sqrt(np.nan_to_num((problem.window * problem.ratio.sigma) ** 2).sum(-1, keepdims=True))
    return error / problem.factor(problem.ratio.value)


def noise(problem: Problem, solution: Solution, calibration: Floats) -> tuple[Solution, Solution]:
    """The random uncertainty: the part that differs from cell to cell, and the part that neighbours share.

    `calibration` is the relative random error of the factor or the constant.
    """
    ratio, sides, clouds = problem.ratio, problem.sides, problem.clouds
    shared = {"calibration": Change(calibration=1 + calibration), "background": Change(ratio=ratio.common)}
    with np.errstate(invalid="ignore", divide="ignore"):
        if len(clouds):
            below, above = (
                1 + np.nan_to_num(error_over(side, problem.weights) / mean_over(side, problem.weights, ratio.value))
                for side in (sides.below, sides.above)
            )
            shared |= {"below": Change(below=below), "above": Change(above=above)}
        gain = (problem.molecular + solution.backscatter) / ratio.value
        direct = np.abs(ratio.sigma * np.where(ratio.value == 0, column.running_mean(gain, GAIN_CELLS), gain))

        # A cell's noise also changes the transmission to all cells beyond it, which grows upwards and fades downwards.
        total = problem.molecular + solution.backscatter
        rate = 2 * problem.secant * problem.step * problem.on_cells(np.zeros(len(clouds)), problem.attenuating)
        growth = np.exp(column.integral_to_centres(np.nan_to_num(rate * total), np.ones(1)).clip(-100, 100))
        seeds = np.nan_to_num(rate * direct / growth) ** 2
        upwards = np.arange(problem.height.size) >= problem.start
        summed = np.where(upwards, np.cumsum(seeds * upwards, -1), np.cumsum((seeds * ~upwards)[:, ::-1], -1)[:, ::-1])
        carried = total * growth * np.sqrt((summed - seeds).clip(0))

        integral = clouds.sum(clouds.take(solution.backscatter))
        in_cloud = np.abs(solution.cloud_lidar_ratio) * np.sqrt(clouds.sum(clouds.take(direct) ** 2)) / integral
    lidar_ratio = np.abs(problem.on_cells(solution.cloud_lidar_ratio, problem.lidar_ratio))
    none = np.zeros(len(clouds))
    parts = [Solution(carried, carried * lidar_ratio, none, none), *changes(problem, solution, shared).values()]
    return Solution(direct, direct * lidar_ratio, none, in_cloud), quadrature(parts)


def quadrature(parts: Iterable[Solution]) -> Solution:
    """Add independent errors in quadrature."""
    return Solution(*(np.sqrt(sum(values**2 for values in field)) for field in zip(*parts, strict=True)))


def with_top_clouds(problem: Problem, solution: Solution, growth: Floats, error: Floats) -> Problem:
    """Take a cloud for a top cloud where the solution finds aerosol in the window under it, which looked clean."""
    sides = problem.sides
    excess = mean_over(sides.below, problem.weights, solution.backscatter / problem.molecular)
    doubt = mean_over(sides.below, problem.weights, growth * error)
    doubt += error_over(sides.below, problem.weights) / mean_over(sides.below, problem.weights, problem.ratio.value)
    upwards = problem.clouds.start >= problem.start[problem.clouds.row, 0]
    return replace(problem, single=problem.single & ~(upwards & (excess > AEROSOL_EXCESS + AEROSOL_SIGMAS * doubt)))
