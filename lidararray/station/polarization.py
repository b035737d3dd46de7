"""The keys of a signal that is rebuilt from two polarisations."""

from .section import Section


class PolarizationKeys(Section):
    parallel: str | None = None
    """The signal polarised as the laser is."""
    cross: str | None = None
    """The signal polarised across the laser."""
    gain_ratio: float | None = None
    """Cross over parallel. Without it, calibration measurements give it."""
    molecular_depolarization: float | None = None
    """Of clean air, as this receiver's filter passes it."""

    def named_signals(self) -> dict[str, str]:
        return {key: name for key in ("parallel", "cross") if (name := getattr(self, key))}
