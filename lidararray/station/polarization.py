"""The keys of a signal that is rebuilt from two polarisations."""

from typing import Annotated

from pydantic import AfterValidator, Field, model_validator

from .section import Interval, Section

# The relative tolerance of a gain ratio that is stated, and of one from a Δ90 calibration. Tuned: by judgement.
STATED_GAIN_TOLERANCE, DELTA90_GAIN_TOLERANCE = 0.05, 0.02
# That of one from +45° alone. Derived: a calibrator that is off by one degree moves a single position by 7 %.
SINGLE_GAIN_TOLERANCE = 0.07

PART_KEYS = ("parallel", "cross", "total", "volume_depolarization")
SYSTEMS = ({"parallel", "cross"}, {"total", "cross"}, {"total", "volume_depolarization"})


def _physical(pair: tuple[float, float]) -> tuple[float, float]:
    if not 0 < pair[0] <= 3 or abs(pair[1]) > 1.1 * pair[0]:
        raise ValueError("give [G, H], with G between 0 and 3, and H between -G and G")
    return pair


CrossTalk = Annotated[tuple[float, float], AfterValidator(_physical)]


class PolarizationKeys(Section):
    parallel: str | None = None
    """The signal polarised as the laser is."""
    cross: str | None = None
    """The signal polarised across the laser. It needs `parallel` or `total` beside it."""
    total: str | None = None
    """The signal that sees both polarisations."""
    volume_depolarization: str | None = None
    """The signal that holds an instrument's own volume depolarisation. It needs `total` beside it."""
    gain_ratio: float | None = Field(None, gt=0, le=1e6)
    """Cross over parallel (or total), as a ±45° calibration measures it. Without it, such calibrations give it."""
    gain_ratio_tolerance: float | None = Field(None, ge=0, le=1)
    """Relative. By default 0.02 after a Δ90 calibration, 0.07 after +45° alone, and 0.05 for a stated ratio."""
    gain_ratio_age_days: float = Field(45, gt=0, le=730)
    """A calibration serves for this long before and after it."""
    gain_ratio_from_clean_air: bool = False
    """Where no ±45° calibration serves, take it from clean air, flagged. It needs `molecular_depolarization`."""
    calibration_m: Interval = (500, 3000)
    """The heights over which a calibration measurement is averaged."""
    calibration_k: float = Field(1, ge=0.2, le=5)
    """K: the measured gain ratio over the true one."""
    find_calibrations: bool = True
    """Whether ±45° measurements that neither the files nor a period declare are recognised in the data."""
    cross_gh: CrossTalk = (1, -1)
    """The cross-talk parameters [G, H] of the cross signal."""
    parallel_gh: CrossTalk = (1, 1)
    """The cross-talk parameters [G, H] of the parallel signal."""
    total_gh: CrossTalk = (1, 0)
    """The cross-talk parameters [G, H] of the total signal."""
    cross_talk_tolerance: float = Field(0.004, ge=0, le=0.5)
    """Of the cross signal's H. Half of it is the error of a small volume depolarisation."""
    molecular_depolarization: float | None = Field(None, ge=0, le=0.05)
    """Of clean air, as this receiver's filter passes it: 0.004 (narrow) to 0.015 (wide). By default 0.009 ± 0.005."""
    least_backscatter_ratio: float = Field(1.1, gt=1, le=10)
    """Particle depolarisation is given only above it."""

    @model_validator(mode="after")
    def _is_a_system(self) -> "PolarizationKeys":
        parts = PolarizationKeys.named_signals(self)
        if parts and set(parts) not in SYSTEMS:
            raise ValueError(
                f"it has {' and '.join(parts)}; give parallel and cross, total and cross, "
                "or total and volume_depolarization"
            )
        if len(set(parts.values())) < len(parts):
            raise ValueError(f"{' and '.join(parts)} name the same signal")
        if self.gain_ratio_from_clean_air and not (self.cross and self.molecular_depolarization):
            raise ValueError(
                "gain_ratio_from_clean_air needs a cross signal, and molecular_depolarization: the result is "
                "proportional to it, and the receiver's filter puts it anywhere from 0.004 to 0.015"
            )
        (g_cross, h_cross), (g_other, h_other) = self.cross_gh, self.other_gh
        if h_other / g_other - h_cross / g_cross < 0.1:
            raise ValueError("cross_gh must have a clearly smaller H/G than the other signal; are the two swapped?")
        return self

    @property
    def other_signal(self) -> str:
        """The parallel or the total signal; empty if this signal is not made of two polarisations."""
        return self.parallel or self.total or ""

    @property
    def other_gh(self) -> tuple[float, float]:
        """[G, H] of the signal that the cross signal is compared with."""
        return self.total_gh if self.total else self.parallel_gh

    def named_signals(self) -> dict[str, str]:
        return {key: name for key in PART_KEYS if (name := getattr(self, key))}
