"""The keys that several methods have."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, model_validator

from ..section import AsArgument, Interval, Section

# In sr. Tuned: by judgement, between marine aerosol's 25 sr and smoke's 70 sr.
USUAL_LIDAR_RATIO = 50.0

LidarRatio = Annotated[float, Field(ge=1, le=300)]


Fraction = Annotated[float, Field(ge=0, le=2)]
Depth = Annotated[float, Field(ge=0, le=20_000)]


class ProductKeys(Section):
    """What the keys of every method say of its product."""

    method: str
    daylight: Literal["day", "night"] | None = None
    """Make the product only while the sun is above the horizon, or only while it is below. By default at any time."""
    # Whether the product has particle backscatter, in which layers and Ångström exponents can be sought.
    has_backscatter: ClassVar[bool] = False
    # Whether each slot with a reference window gives an estimate of the lidar constant.
    estimates_constant: ClassVar[bool] = False

    @property
    def elastic_signal(self) -> str | None:
        """The elastic signal that the product is retrieved from; None for one that is made from other products."""
        return self.named_signals().get("elastic")

    @property
    def needs_lidar_constant(self) -> bool:
        return False

    @property
    def needs_other_days(self) -> bool:
        """Whether its own keys make it rest on a fit in time, so that it must not feed such a fit itself."""
        return self.needs_lidar_constant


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
    reference_ratio: Annotated[float | None, AsArgument(0.5, 1e4)] = Field(None, ge=1, le=1000)
    """The backscatter ratio in the window, if that is not free of particles."""
    reference_backscatter_per_m_sr: Annotated[float | None, AsArgument(-1e-6, 1e-3)] = Field(None, ge=0, le=1e-4)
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


class ColumnKeys(Section):
    """How a product's optical depth reaches the ground."""

    scale_height_m: float | None = Field(None, ge=100, le=20000)
    """Below full overlap, extinction rises towards the ground with this scale height. Without it, it is constant."""
    max_extrapolation_m: float = Field(1500, ge=0, le=10000)
    """A profile that starts higher above the station gives no optical depth and no lidar constant."""
    extrapolation_tolerance: float = Field(0.3, ge=0, le=2)
    """The relative uncertainty of the extrapolated part of the optical depth."""

    def column_options(self) -> dict[str, Any]:
        """These keys as arguments of `retrieve.optical_depth`."""
        return {
            "scale_height": self.scale_height_m,
            "max_extrapolation": self.max_extrapolation_m,
            "extrapolation_tolerance": self.extrapolation_tolerance,
        }


class ForwardKeys(Section):
    """Where a forward inversion from the lidar constant stops."""

    max_amplification: float = Field(15, gt=1, le=1000)
    """A forward inversion stops where it has magnified the constant's relative error this many times."""
