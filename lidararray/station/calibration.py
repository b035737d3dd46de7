"""The keys of the lidar constant, of cloud transmittance and of the sun photometer."""

from typing import Annotated

from pydantic import Field

from .section import Section


class CalibrationKeys(Section):
    """`[calibration]`: how the lidar constant and the overlap are fitted in time."""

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
    overlap_days: float = Field(10, ge=1, le=60)
    """A day's overlap is fitted to the nights within this many days of it."""
    overlap_lidar_ratio_sr: float = Field(50, ge=10, le=150)
    """The prior of that fit: the mean lidar ratio of those nights, as far as their changing load does not tell it."""
    overlap_lidar_ratio_tolerance_sr: float = Field(15, ge=0, le=100)
    """By how much that mean may be off. Single nights and heights may differ from it by as much again."""

    def named_signals(self) -> dict[str, str]:
        listed = {f"signals[{index}]": name for index, name in enumerate(self.signals)}
        return super().named_signals() | listed | {f"constants.{name}": name for name in self.constants}


class TransmittanceKeys(Section):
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


class PhotometerKeys(Section):
    """`[photometer]`: a sun photometer beside the lidar."""

    files: tuple[str, ...] = ()
    """Files or patterns: AERONET version 3, CIMEL or PREDE-POM."""
    max_gap_minutes: float = Field(30, ge=0, le=720)
    """Measurements inside a slot are averaged. If there is none, those up to this long before and after it serve."""
    optical_depth_tolerance: float = Field(0.015, ge=0, le=1)
    """The absolute uncertainty of the photometer's optical depth."""

    def named_files(self) -> dict[str, str]:
        return super().named_files() | {f"files[{index}]": name for index, name in enumerate(self.files)}
