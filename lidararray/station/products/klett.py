"""The keys of a Klett or iterative product."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, model_validator

from ..section import AsArgument, Interval
from .shared import (
    USUAL_LIDAR_RATIO,
    AveragingKeys,
    ColumnKeys,
    ForwardKeys,
    LidarRatio,
    ProductKeys,
    ReferenceKeys,
    UncertaintyKeys,
)

PHOTOMETER = "photometer"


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
    reference_from: tuple[str, ...] = ()
    """Signals of shorter wavelengths, tried in order. A slot with no reference window takes theirs, flagged."""
    constant_fallback: bool = False
    """Invert forward from the lidar constant, flagged, where a slot is overcast or has no reference window."""

    @model_validator(mode="before")
    @classmethod
    def _one_source(cls, keys: Any) -> Any:
        if not isinstance(keys, dict):
            return keys
        return keys | {
            key: (keys[key],) for key in ("lidar_ratio_from", "reference_from") if isinstance(keys.get(key), str)
        }

    def named_products(self) -> dict[str, str]:
        named = {f"lidar_ratio_from[{i}]": name for i, name in enumerate(self.lidar_ratio_from) if name != PHOTOMETER}
        return super().named_products() | named


class KlettKeys(ColumnKeys, KlettSourceKeys, UncertaintyKeys, AveragingKeys, ReferenceKeys, ProductKeys):
    """`[products.NAME]` from an elastic signal and an assumed lidar ratio."""

    has_backscatter: ClassVar[bool] = True
    estimates_constant: ClassVar[bool] = True

    method: Literal["klett", "iterative"]
    elastic: str
    """The elastic signal."""
    lidar_ratio_sr: Annotated[LidarRatio, AsArgument(0.1, 1000)] = USUAL_LIDAR_RATIO
    """The particles' lidar ratio."""
    lidar_ratio_file: str | None = None
    """A table of height and lidar ratio, in place of `lidar_ratio_sr`. Its end values hold beyond its ends."""
    lidar_ratio_column: str | int | None = None
    """The name or number of that table's column, if it has several."""
    lidar_ratio_tolerance_sr: Annotated[float, AsArgument(0, 1000)] = Field(10.0, ge=0, le=100)
    """The uncertainty of the lidar ratio."""
    monte_carlo_lidar_ratio: bool = False
    """Let Monte Carlo draw the lidar ratio too. Its spread is the systematic term, and never counts as random."""

    @model_validator(mode="after")
    def _another_signal(self) -> "KlettKeys":
        if self.elastic in self.reference_from:
            raise ValueError("reference_from names the product's own signal; give that of another wavelength")
        if self.reference_from and self.reference_m:
            raise ValueError("give either reference_m, the window itself, or reference_from, the signal that finds it")
        return self

    def named_signals(self) -> dict[str, str]:
        lenders = {f"reference_from[{index}]": name for index, name in enumerate(self.reference_from)}
        return super().named_signals() | {"elastic": self.elastic} | lenders

    def named_files(self) -> dict[str, str]:
        return super().named_files() | ({"lidar_ratio_file": self.lidar_ratio_file} if self.lidar_ratio_file else {})

    @property
    def needs_lidar_constant(self) -> bool:
        return self.constant_fallback

    @property
    def needs_other_days(self) -> bool:
        return self.constant_fallback or any(source != PHOTOMETER for source in self.lidar_ratio_from)
