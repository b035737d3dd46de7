"""Klett, iterative and Raman products."""

from typing import Annotated, Literal

from pydantic import Field, model_validator

from .las import ColumnKeys, KlettSourceKeys
from .section import Interval, Section

Fraction = Annotated[float, Field(ge=0, le=2)]
Depth = Annotated[float, Field(ge=0, le=20_000)]


class ReferenceKeys(Section):
    """The calibration."""

    reference_m: Interval | None = None
    """Bottom and top of the reference window, above the station. By default it is found for each slot."""
    reference_search: Literal["rayleigh", "minimum"] = "rayleigh"
    """The test for the molecular signal's shape, or ELDA's untested search for the least signal ratio."""
    reference_search_m: Interval | None = None
    """Where to search, above the station. By default from 2000 m upward; for the minimum, from 5000 to 10000 m."""
    reference_width_m: float | None = Field(None, ge=50, le=50_000)
    """The depth of the window to find. By default the fit tries 1 to 11 km, and the minimum takes 2 km."""
    reference_max_error: float = Field(0.1, ge=1e-4, le=0.3)
    """The search refuses a window in which a signal's mean has a greater relative error."""
    reference_ratio: float | None = Field(None, ge=1, le=1000)
    """The backscatter ratio in the window, if that is not free of particles."""
    reference_backscatter_per_m_sr: float | None = Field(None, ge=0, le=1e-4)
    """Or the particle backscatter in it."""
    reference_tolerance_per_m_sr: float | None = Field(None, ge=0, le=1e-4)
    """The uncertainty of the window's particle backscatter. By default 1e-8 at 1064 nm, 2e-8 at 532, 3e-8 at 355."""

    @model_validator(mode="after")
    def _one_reference(self) -> "ReferenceKeys":
        if self.reference_ratio is not None and self.reference_backscatter_per_m_sr is not None:
            raise ValueError("give either reference_ratio or reference_backscatter_per_m_sr")
        if self.reference_m and self.reference_search_m:
            raise ValueError("give either reference_m, the window itself, or reference_search_m, where to look for it")
        return self


class AveragingKeys(Section):
    """Smoothing in height, averaging in time, and the limits that govern them."""

    window_m: Depth | None = None
    """A fixed smoothing window; 0 leaves an elastic product unsmoothed. By default it is chosen for each cell."""
    max_relative_error: tuple[Fraction, Fraction] = (0.1, 0.2)
    """Smoothing and averaging stop at this relative random error, below and above 2 km."""
    max_backscatter_error_per_m_sr: float = Field(1e-7, ge=0, le=1e-3)
    """They also stop at this absolute error of backscatter."""
    max_resolution_m: tuple[Depth, Depth] = (500.0, 2000.0)
    """The coarsest effective resolution, below and above 2 km."""
    max_averaging_minutes: int = Field(0, ge=0, le=1440)
    """Slots that miss the limits are joined in aligned blocks of 2, 4, 8, ..., up to this length. 0 joins none."""
    min_averaging_minutes: int = Field(0, ge=0, le=1440)
    """Slots are joined until their block is this long, even if they meet the limits."""
    min_height_m: float | None = Field(None, ge=0, le=80_000)
    """Cells below this height above the station are flagged as outside the altitude limits."""
    max_height_m: float | None = Field(None, gt=0, le=80_000)
    """So are cells above this one. Averaging heeds the errors up to here; by default, up to the reference window."""

    @model_validator(mode="after")
    def _ordered(self) -> "AveragingKeys":
        if self.min_averaging_minutes > self.max_averaging_minutes:
            raise ValueError("max_averaging_minutes must be at least min_averaging_minutes")
        if self.max_height_m is not None and self.max_height_m <= (self.min_height_m or 0):
            raise ValueError("max_height_m must be above min_height_m")
        return self


class UncertaintyKeys(Section):
    """How the uncertainties are found."""

    uncertainty: Literal["propagation", "monte_carlo"] = "propagation"
    """How the random uncertainty is found."""
    monte_carlo_draws: int = Field(100, ge=10, le=5000)
    """Noisy copies of each slot's signals."""
    monte_carlo_seed: int = Field(0, ge=0, lt=2**63)
    """Equal seeds give equal results."""
    multiple_scattering_scale: float = Field(1.0, ge=0, le=10)
    """Scales the systematic term of multiple scattering in clouds: 12 % at a cirrus' base, 4 % at its top."""


class Elastic(ColumnKeys, KlettSourceKeys, UncertaintyKeys, AveragingKeys, ReferenceKeys):
    """`[products.NAME]` from an elastic signal and an assumed lidar ratio."""

    method: Literal["klett", "iterative"]
    elastic: str
    """The elastic signal."""
    lidar_ratio_sr: float = Field(50.0, ge=1, le=300)
    """The particles' lidar ratio."""
    lidar_ratio_file: str | None = None
    """A table of height and lidar ratio, in place of `lidar_ratio_sr`. Its end values hold beyond its ends."""
    lidar_ratio_column: str | int | None = None
    """The name or number of that table's column, if it has several."""
    lidar_ratio_tolerance_sr: float = Field(10.0, ge=0, le=100)
    """The uncertainty of the lidar ratio."""
    monte_carlo_lidar_ratio: bool = False
    """Let Monte Carlo draw the lidar ratio too. Its spread is the systematic term, and never counts as random."""

    def named_signals(self) -> dict[str, str]:
        return super().named_signals() | {"elastic": self.elastic}

    def named_files(self) -> dict[str, str]:
        return super().named_files() | ({"lidar_ratio_file": self.lidar_ratio_file} if self.lidar_ratio_file else {})


class Raman(ColumnKeys, UncertaintyKeys, AveragingKeys, ReferenceKeys):
    """`[products.NAME]` from an elastic and a Raman signal."""

    method: Literal["raman"]
    elastic: str
    """The elastic signal."""
    raman: str
    """The nitrogen Raman signal."""
    angstrom: float = Field(1.0, ge=-1, le=4)
    """Of extinction between the two wavelengths. In cirrus it is 0."""
    angstrom_tolerance: float = Field(0.5, ge=0, le=3)
    """Its uncertainty."""
    extinction: Literal["guided", "weighted", "unweighted"] | None = None
    """The estimator. By default "guided", which chooses its own smoothing, or "unweighted" with `window_m`."""
    max_extinction_error_per_m: float = Field(5e-6, ge=0, le=1e-2)
    """Smoothing and averaging stop at this absolute error of extinction."""
    backscatter_min_height_m: float | None = Field(None, ge=0, le=80_000)
    """From this height above the station, both signals have the same overlap, so backscatter is not flagged there."""

    @model_validator(mode="after")
    def _two_signals(self) -> "Raman":
        if self.elastic == self.raman:
            raise ValueError("elastic and raman must name different signals")
        if self.window_m == 0:
            raise ValueError(
                "window_m is 0, but extinction is a slope and needs a window; remove it to have one chosen"
            )
        return self

    def named_signals(self) -> dict[str, str]:
        return super().named_signals() | {"elastic": self.elastic, "raman": self.raman}
