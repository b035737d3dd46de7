"""The lidar constant, the sun photometer, and the products that use them."""

from itertools import pairwise
from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from ..variables.flags import MAX_LAYERS
from .section import Interval, Section

LidarRatio = Annotated[float, Field(ge=1, le=300)]


class Calibration(Section):
    """`[calibration]`: how the lidar constant is fitted in time."""

    signals: tuple[str, ...] = ()
    """Signals whose fitted constant is stored even though no product needs it."""
    constants: dict[str, Annotated[float, Field(gt=0)]] = Field(default_factory=dict)
    """Stated constants by signal, in the signal's unit times m sr. They replace the fit."""
    constant_tolerance: float = Field(0.1, ge=0, le=1)
    """The relative uncertainty of a stated constant, and of data that arrive calibrated."""
    max_age_days: float = Field(7, gt=0, le=90)
    """A slot with no estimate this near in time has no constant."""
    smoothing_days: float = Field(1, ge=0.05, le=30)
    """Each estimate is replaced by a straight line through those this near it."""
    jump: float = Field(0.08, ge=0.01, le=10)
    """A lasting, significant relative step of at least this size is a jump, which no fit crosses."""
    drift_per_day: float = Field(0.005, ge=0, le=1)
    """How fast, relatively, the constant may move unseen; it widens the uncertainty away from the estimates."""
    max_estimate_error: float = Field(0.25, gt=0, le=1)
    """A slot whose constant has a larger relative uncertainty, random and systematic together, gives no estimate."""

    def named_signals(self) -> dict[str, str]:
        listed = {f"signals[{index}]": name for index, name in enumerate(self.signals)}
        return super().named_signals() | listed | {f"constants.{name}": name for name in self.constants}


class Transmittance(Section):
    """`[transmittance]`: cloud optical depth and lidar ratio from the loss of signal across a cloud."""

    signal: str | None = None
    """The elastic signal. By default the cloud mask's."""
    multiple_scattering_factor: float = Field(1.0, gt=0, le=1)
    """η, the apparent over the true optical depth; stored values are divided by it. 1 corrects nothing."""
    multiple_scattering_tolerance: float = Field(0.1, ge=0, le=1)
    """The relative uncertainty of η."""
    below_m: float = Field(1500, ge=100, le=10000)
    """The greatest depth of clean air averaged under the cloud."""
    above_m: float = Field(3000, ge=100, le=10000)
    """The greatest depth of clean air averaged over the cloud."""

    def named_signals(self) -> dict[str, str]:
        return super().named_signals() | ({"signal": self.signal} if self.signal else {})


class Photometer(Section):
    """`[photometer]`: a sun photometer beside the lidar."""

    files: tuple[str, ...] = ()
    """Files or patterns: AERONET version 3, CIMEL or PREDE-POM."""
    max_gap_minutes: float = Field(30, ge=0, le=720)
    """Measurements inside a slot are averaged. If there is none, those up to this long before and after it serve."""
    optical_depth_tolerance: float = Field(0.015, ge=0, le=1)
    """The absolute uncertainty of the photometer's optical depth."""

    def named_files(self) -> dict[str, str]:
        return super().named_files() | {f"files[{index}]": name for index, name in enumerate(self.files)}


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


class KlettSourceKeys(ForwardKeys):
    """What a Klett product takes from other measurements."""

    lidar_ratio_from: tuple[str, ...] = ()
    """Sources of the lidar ratio, tried in order: "photometer", or the name of a Raman product (its nearest night)."""
    lidar_ratio_required: bool = False
    """Refuse a slot that none of those sources covers, instead of taking the stated lidar ratio."""
    lidar_ratio_max_age_h: float = Field(18, gt=0, le=720)
    """How far in time the Raman measurement may be."""
    lidar_ratio_range_sr: Interval = (10.0, 150.0)
    """The lidar ratios that the photometer or a Raman product may give."""
    constant_fallback: bool = False
    """Invert forward from the lidar constant, flagged, where a slot is overcast or has no reference window."""

    @model_validator(mode="before")
    @classmethod
    def _one_source(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and isinstance(source := keys.get("lidar_ratio_from"), str):
            return keys | {"lidar_ratio_from": (source,)}
        return keys

    def named_products(self) -> dict[str, str]:
        named = {f"lidar_ratio_from[{i}]": name for i, name in enumerate(self.lidar_ratio_from) if name != "photometer"}
        return super().named_products() | named


class Layer(Section):
    """One of a layered product's `layers`, as an analyst sets it."""

    kind: Literal["aerosol", "single_cloud", "top_cloud"] = "aerosol"
    """A single cloud has clean air on both sides; a top cloud sits on aerosol and needs the lidar constant."""
    bottom_m: float = Field(ge=0)
    """Above the station."""
    top_m: float = Field(gt=0)
    """Above the station."""
    lidar_ratio_sr: LidarRatio | None = None
    """Of an aerosol layer; by default the product's. A cloud's is retrieved."""

    @model_validator(mode="after")
    def _consistent(self) -> "Layer":
        if self.bottom_m >= self.top_m:
            raise ValueError("bottom_m must be below top_m")
        if self.kind != "aerosol" and self.lidar_ratio_sr is not None:
            raise ValueError("a cloud's lidar ratio is retrieved; remove lidar_ratio_sr, or make the layer aerosol")
        return self


class Layered(ColumnKeys, ForwardKeys):
    """`[products.NAME]` retrieved layer by layer."""

    method: Literal["layered"]
    elastic: str
    """The elastic signal."""
    retrieval: Literal["auto", "factor", "constant"] = "auto"
    """By default the factor retrieval where a slot has a clean window, else the lidar constant."""
    reference_m: Interval | None = None
    """The factor layer: bottom and top of clean air, above the station. By default it is found for each slot."""
    lidar_ratio_sr: LidarRatio = 50.0
    """Of the aerosol that has no other."""
    lidar_ratio_tolerance: float = Field(0.1, ge=0, le=1)
    """The relative uncertainty of the aerosol's lidar ratios."""
    layer_lidar_ratios_sr: tuple[LidarRatio, ...] = ()
    """Of the aerosol layers that the detector finds, lowest first; further layers take `lidar_ratio_sr`."""
    layers: tuple[Layer, ...] | None = Field(None, max_length=MAX_LAYERS)
    """Aerosol and cloud layers set by an analyst, in place of the detectors'."""
    layers_from: str | None = None
    """Another product, usually of another wavelength, whose layers serve here."""
    window_m: float = Field(0, ge=0, le=20_000)
    """The window over which the result is smoothed, never across a cloud's edge. 0 leaves it as it is."""
    between_layers: Literal["aerosol", "clean"] = "aerosol"
    """Outside the layers, particles attenuate with `lidar_ratio_sr`, or not at all (LAS Eqs. 15 and 32)."""
    convergence: Literal["integral", "punctual"] = "integral"
    """An aerosol layer has converged when its optical depth is steady, or its extinction in every cell."""

    @model_validator(mode="after")
    def _consistent(self) -> "Layered":
        if self.layers is not None and self.layers_from is not None:
            raise ValueError("give either layers or layers_from")
        spans = sorted((layer.bottom_m, layer.top_m) for layer in self.layers or ())
        if any(lower[1] > upper[0] for lower, upper in pairwise(spans)):
            raise ValueError("layers must not overlap")
        if self.reference_m and any(low < self.reference_m[1] and high > self.reference_m[0] for low, high in spans):
            raise ValueError("no layer may overlap reference_m, which is taken for clean air")
        return self

    def named_signals(self) -> dict[str, str]:
        return super().named_signals() | {"elastic": self.elastic}

    def named_products(self) -> dict[str, str]:
        return super().named_products() | ({"layers_from": self.layers_from} if self.layers_from else {})


class Attenuated(Section):
    """`[products.NAME]` of calibrated attenuated backscatter, at fine time resolution."""

    method: Literal["attenuated"]
    elastic: str
    """The elastic signal."""

    def named_signals(self) -> dict[str, str]:
        return super().named_signals() | {"elastic": self.elastic}
