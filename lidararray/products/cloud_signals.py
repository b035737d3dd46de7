"""Which of a station's signals show its clouds."""

from ..adapter.signal import SAME_LINE
from ..station.settings import Settings

# In nm, best first: 532 nm shows both clean air and faint cirrus. Published: the harmonics of the Nd:YAG laser.
ELASTIC_NM = (532, 355, 1064)
# In nm. Derived: the vibrational and rotational Raman lines of those lasers, and the bands of fluorescence.
INELASTIC_NM = ((352, 354.2), (375, 480), (528, 531.4), (580, 662), (1050, 1060))
# No more signals than this are tried in turn. Tuned: by judgement.
MOST_SIGNALS = 3


def mask_signals(settings: Settings) -> tuple[str, ...]:
    """All signals that decide whether a profile is averaged: those that show clouds, and calibration runs."""
    pairs = (keys.parts() for keys in settings.signals.values() if keys.cross and keys.find_calibrations)
    recorded = (name for pair in pairs for name in pair if settings.signals[name].channels)
    return tuple(dict.fromkeys((*cloud_signals(settings), *recorded)))


def cloud_signals(settings: Settings) -> tuple[str, ...]:
    """The signals in which clouds are sought, best first. A later one serves where the earlier ones show nothing."""
    if settings.clouds.signal:
        return (settings.leading_signal(settings.clouds.signal),)
    signals = settings.signals
    unfit = {name for signal in signals.values() for name in (signal.cross, signal.volume_depolarization)}
    elastic = [
        name
        for name, signal in signals.items()
        if signal.channels and name not in unfit and not signal.is_refused
        if any(is_elastic(settings, name, wavelength) for wavelength in signal.known_wavelengths or (0,))
    ]
    # Of two telescopes the far one sees the cirrus, and it is the one whose overlap ends later.
    elastic.sort(key=lambda name: (laser_rank(settings, name), -(signals[name].full_overlap_m or 0)))
    return tuple(elastic[:MOST_SIGNALS])


def elastic_among(settings: Settings, wavelengths: dict[str, float]) -> list[str]:
    """Of the cloud signals that one set-up has, those that serve. In it, a channel may record other light."""
    return [name for name, line in wavelengths.items() if settings.clouds.signal or is_elastic(settings, name, line)]


def is_elastic(settings: Settings, name: str, wavelength: float) -> bool:
    """A label next to a laser's line may be a rounding or a rotational Raman line. The products tell which."""
    if not any(low <= wavelength <= high for low, high in INELASTIC_NM):
        return True
    inverted = {settings.leading_signal(one) for keys in settings.products.values() if (one := keys.elastic_signal)}
    return name in inverted and any(abs(wavelength - line) <= SAME_LINE for line in ELASTIC_NM)


def laser_rank(settings: Settings, name: str) -> int:
    """The place of a signal's wavelength in `ELASTIC_NM`; any other comes last."""
    known = settings.known_wavelengths(name)
    ranks = (rank for rank, line in enumerate(ELASTIC_NM) if any(abs(wavelength - line) < 1 for wavelength in known))
    return next(ranks, len(ELASTIC_NM))
