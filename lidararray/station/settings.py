"""All settings that hold at one time."""

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from ..variables.flags import Measurement
from .calibration import CalibrationKeys, PhotometerKeys, TransmittanceKeys
from .detection import AerosolLayerKeys, CloudKeys
from .instrument import ChannelKeys, SignalKeys
from .products import AnyProductKeys
from .section import Section
from .site import Grid, Site
from .surroundings import Atmosphere, Credits


class Settings(Section):
    """The station file, with the periods of one moment applied."""

    station: Site
    grid: Grid = Grid()
    atmosphere: Atmosphere = Atmosphere()
    channels: dict[str, ChannelKeys] = Field(default_factory=dict)
    signals: dict[str, SignalKeys] = Field(default_factory=dict)
    products: dict[str, AnyProductKeys] = Field(default_factory=dict)
    clouds: CloudKeys = CloudKeys()
    layers: AerosolLayerKeys = AerosolLayerKeys()
    calibration: CalibrationKeys = CalibrationKeys()
    transmittance: TransmittanceKeys = TransmittanceKeys()
    photometer: PhotometerKeys = PhotometerKeys()
    credits: Credits = Credits()

    @property
    def altitudes(self) -> NDArray[np.float64]:
        return self.grid.altitudes(self.station.altitude_m)

    def channel(self, channel_id: str) -> ChannelKeys:
        """A channel needs no section of its own."""
        return self.channels.get(channel_id) or ChannelKeys()

    def known_wavelengths(self, name: str) -> tuple[float, ...]:
        """Of a signal or of its parts, as far as they are known before a profile is read."""
        signal = self.signals[name]
        return signal.known_wavelengths or tuple(nm for part in signal.parts() for nm in self.known_wavelengths(part))

    def leading_signal(self, name: str) -> str:
        """The signal with channels that gives a signal its unit: itself, or its parallel, total or far part."""
        keys = self.signals[name]
        return name if keys.channels else self.leading_signal(keys.other_signal or keys.far or keys.parts()[0])

    def position_channels(self) -> dict[Measurement, dict[str, str]]:
        """For each position of a calibrator, the ids that the sky's channels have in files of their own."""
        positions: dict[Measurement, dict[str, str]] = {}
        for keys in self.signals.values():
            for position, ids in (
                (Measurement.PLUS45, keys.plus45_channels),
                (Measurement.MINUS45, keys.minus45_channels),
            ):
                if ids:
                    positions.setdefault(position, {}).update(zip(keys.channels, ids, strict=True))
        return positions

    def product_signals(self, name: str) -> tuple[str, ...]:
        """The signals that a product names, or else those of the products that it is made from."""
        keys = self.products[name]
        inherited = (signal for part in keys.named_products().values() for signal in self.product_signals(part))
        # A signal that only lends its reference window may be missing.
        own = [signal for key, signal in keys.named_signals().items() if not key.startswith("reference_from")]
        return tuple(dict.fromkeys(own or inherited))
