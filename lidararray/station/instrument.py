"""Channels and the signals made from them."""

from collections.abc import Iterable
from typing import Literal

from pydantic import Field, PrivateAttr, field_validator, model_validator

from .polarization import PolarizationKeys
from .section import Interval, Section


class ChannelKeys(Section):
    """`[channels.ID]`: one recorded channel, by the recorder's own id."""

    bin_width_m: float | None = Field(None, gt=0, le=2000)
    """The range that one bin covers, if the files do not say."""
    zero_bin: float | None = Field(None, ge=-100_000, le=100_000)
    """Bin i, counted from 0, is centred at (i + 0.5 - zero_bin) bin widths. By default the file's own, else 0."""
    zero_bin_tolerance: float = Field(0.5, ge=0, le=100)
    """How far `zero_bin` may be off, in bins."""
    dead_time_ns: float | None = Field(None, ge=0, le=1000)
    """Of a counting channel; by default the file's own. If unknown, rates above 50 MHz are masked; 0 is ideal."""
    dead_time_tolerance_ns: float | None = Field(None, ge=0, le=100)
    """How far the dead time may be off. By default a tenth of it, or 4 ns if it is unknown."""
    paralyzable: bool = False
    """Whether a photon that arrives during the dead time prolongs it."""
    max_rate_mhz: float | None = Field(None, gt=0)
    """The recorded count rate above which a bin is saturated. By default, where the correction reaches two thirds."""
    dark_max_age_h: float = Field(24, ge=0, le=24)
    """An analog channel has the nearest dark measurement within this time subtracted; 0 subtracts none."""
    dark_tolerance: float = Field(0.1, ge=0, le=10)
    """The share by which the dark profile's shape may have changed since it was measured."""
    background: Literal["auto", "far", "pretrigger", "fit"] = "auto"
    """The mean of a far window, of the bins before the pulse, or a fit with the molecular signal; "auto" is the far
    mean, less the molecular signal that is left there."""
    background_range_m: Interval | None = None
    """The background's window along the beam, negative before the pulse. By default the end of the record."""
    background_value: float | None = None
    """A fixed background in place of any method: mV if analog, MHz after dead-time correction if counting."""
    background_tolerance: float = Field(2e-4, ge=0, le=1)
    """The share by which the background may be off, beyond its noise."""

    @field_validator("dead_time_ns")
    @classmethod
    def _in_nanoseconds(cls, value: float | None) -> float | None:
        if value and value < 0.05:
            raise ValueError("no counter is that fast; the unit is nanoseconds")
        return value

    @model_validator(mode="after")
    def _window_suits_method(self) -> "ChannelKeys":
        window = self.background_range_m
        if window and self.background == "pretrigger" and window[1] > 0:
            raise ValueError('background is "pretrigger", so background_range_m must end at 0 or below')
        if window and self.background == "fit" and window[0] <= 0:
            raise ValueError('background is "fit", so background_range_m must lie in clean air, above 0')
        return self


# The keys of a signal that act after the cloud mask.
OVERLAP_KEYS = {
    *("full_overlap_m", "full_overlap_tolerance", "full_overlap_fade_m"),
    *("overlap", "overlap_file", "overlap_column", "overlap_step_m", "overlap_tolerance"),
}


class SignalKeys(PolarizationKeys):
    """`[signals.NAME]`: the light of one wavelength, polarisation and telescope."""

    channels: tuple[str, ...] = Field((), max_length=2)
    """One channel, or an analog and a counting one to glue."""
    plus45_channels: tuple[str, ...] = Field((), max_length=2)
    """The ids that `channels` have at +45°, in the Single Calculus Chain's calibration files."""
    minus45_channels: tuple[str, ...] = Field((), max_length=2)
    """The ids that they have there at −45°."""
    wavelength_nm: float | None = Field(None, ge=200, le=2500)
    """The true wavelength, if the files' is wrong. Rounded Nd:YAG and Raman lines are recognised without it."""
    full_overlap_m: float | None = Field(None, ge=0, le=30_000)
    """The range from which the signal, corrected by any overlap function, is trusted. By default the file's own,
    where the overlap function reaches 0.2, or where the signal first peaks."""
    full_overlap_tolerance: float | None = Field(None, ge=0, le=1)
    """The share of the signal that may still be missing at `full_overlap_m`, without an overlap function. By default
    0.01, but 0.1 where that range is only estimated from the signal's peak."""
    full_overlap_fade_m: float | None = Field(None, ge=10, le=30_000)
    """That share falls to a quarter this much further out. By default `full_overlap_m` itself, but at least 2000 m
    where that is only estimated."""
    overlap: Literal["fitted"] | None = None
    """Fit the overlap to the archive's own nights. It then serves the signals that share a Raman product or a
    polarisation with this one too. Without a Raman signal, only the range of full overlap is found."""
    overlap_file: str | None = None
    """A text table of range and overlap, by which the signal is divided."""
    overlap_column: str | int | None = None
    """The table's column of overlap, by name or by number from 1, where it has several."""
    overlap_step_m: float | None = Field(None, gt=0, le=1000)
    """The range between the rows of a table that has no column of ranges."""
    overlap_tolerance: float = Field(0.1, ge=0, le=1)
    """The share by which the overlap function's distance from 1 may be off."""
    glue_max_rate_mhz: float = Field(20, gt=0, le=1000)
    """The count rate, sky included, above which only the analog channel serves."""
    glue_height_m: Interval | None = None
    """Where the two channels are matched and joined. By default chosen from the count rate."""
    glue_factor_mv_per_mhz: float | None = Field(None, gt=0)
    """Analog over counting. By default fitted in each slot."""
    glue_tolerance: float = Field(0.005, ge=0, le=1)
    """The share by which the glue factor may be off, beyond the error of its fit."""
    analog_days: float = Field(0, ge=0, le=90)
    """Where analog serves alone, it is trusted only as far as it agrees with counting in the nights within this many
    days. 0 uses no other days."""
    near: str | None = None
    """In place of channels: the signal that serves below `merge_height_m`, scaled to the far one."""
    far: str | None = None
    """The signal that serves above `merge_height_m`."""
    merge_height_m: Interval | None = None
    """Where the near and the far signal are matched and joined. By default the kilometre above both full overlaps."""
    synchronize_m: float = Field(0, ge=0, le=1000)
    """The near signal is shifted by up to this much, to where it correlates best with the far one."""

    _recorded_nm: tuple[float, ...] = PrivateAttr(())
    _refused: bool = PrivateAttr(False)

    @field_validator("full_overlap_m")
    @classmethod
    def _in_metres(cls, value: float | None) -> float | None:
        if value and value < 10:
            raise ValueError("the unit is metres, not kilometres")
        return value

    @model_validator(mode="after")
    def _one_origin(self) -> "SignalKeys":
        if len(set(self.channels)) < len(self.channels):
            raise ValueError("channels names one channel twice")
        for key in ("plus45_channels", "minus45_channels"):
            if len(getattr(self, key)) not in (0, len(self.channels)):
                raise ValueError(f"{key} needs one id for each of this signal's own channels, in their order")
        if set(self.plus45_channels) & set(self.minus45_channels):
            raise ValueError("plus45_channels and minus45_channels name the same channel")
        if (self.near is None) != (self.far is None):
            raise ValueError("near and far are needed together")
        origins = bool(self.channels) + bool(self.near) + bool(super().named_signals())
        if origins != 1:
            raise ValueError("give exactly one of: channels; near and far; two polarisations")
        if self.overlap_file and not self.channels:
            raise ValueError("overlap_file belongs to a signal with channels; give it to this signal's parts")
        if self.overlap and self.overlap_file:
            raise ValueError('give overlap = "fitted" or an overlap_file, not both')
        if self.overlap and self.near:
            raise ValueError("each telescope has its own overlap; give the key to the near and the far signal")
        return self

    def named_signals(self) -> dict[str, str]:
        return super().named_signals() | {key: name for key in ("near", "far") if (name := getattr(self, key))}

    def named_files(self) -> dict[str, str]:
        return super().named_files() | ({"overlap_file": self.overlap_file} if self.overlap_file else {})

    def parts(self) -> tuple[str, ...]:
        """The other signals that this one is made of."""
        return tuple(self.named_signals().values())

    def note_recorded(self, wavelengths: Iterable[float], *, refused: bool = False) -> None:
        """Remember what the archive's files say of this signal's light, in each set-up that has it."""
        self._recorded_nm, self._refused = tuple(sorted(set(wavelengths))), refused

    @property
    def is_refused(self) -> bool:
        """Whether no set-up that has the signal gives it a wavelength that can be believed."""
        return self._refused

    @property
    def known_wavelengths(self) -> tuple[float, ...]:
        """In nm: the stated one, or else the recorded ones."""
        return (self.wavelength_nm,) if self.wavelength_nm else self._recorded_nm
