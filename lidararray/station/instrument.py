"""Channels and the signals made from them."""

from .polarization import PolarizationKeys
from .section import Section


class Channel(Section):
    """`[channels.ID]`: one recorded channel, by the recorder's own id."""

    zero_bin: float | None = None
    """Bin i, counted from 0, is centred at (i + 0.5 - zero_bin) bin widths."""
    dead_time_ns: float = 0.0
    """Of a counting channel."""


class Signal(PolarizationKeys):
    """`[signals.NAME]`: the light of one wavelength, polarisation and telescope."""

    channels: tuple[str, ...] = ()
    """One channel, or an analog and a counting one to glue."""
    wavelength_nm: float | None = None
    """The true wavelength, if the files' is wrong or rounded."""
    full_overlap_m: float | None = None
    """The range from which the overlap is complete."""

    def parts(self) -> tuple[str, ...]:
        """The other signals that this one is made of."""
        return tuple(self.named_signals().values())
