"""The lidar equation: from a sky to the photon rate in each bin. It shares nothing with the retrievals."""

from collections.abc import Iterable

import numpy as np

from ..variables.flags import Measurement
from .air import Air, standard_scattering
from .lidar import Lidar, Receiver, aperture, share
from .optics import Particles, passed, to_centres
from .sky import Layer
from .varying import Times, Values, at

# Twilight fades by a factor of e with each such step of the sun below the horizon, in degrees.
TWILIGHT_STEP = 1.1
HORIZON_BRIGHTNESS = 0.03


class TrueBeam:
    """The sky along the beam at some times, in cells of one bin from the lidar."""

    def __init__(self, lidar: Lidar, layers: Iterable[Layer], air: Air, altitude: float, times: Times) -> None:
        self.lidar, self.times = lidar, times
        ahead = max(abs(receiver.zero_bin) + abs(receiver.lag) for receiver in lidar.receivers)
        ranges = (np.arange(lidar.bins + int(ahead) + 2) + 0.5) * lidar.bin_width
        heights = ranges * np.cos(np.radians(lidar.zenith_angle))
        self.density = air.density(altitude + heights)
        self.particles = Particles(layers, times, heights)

    def attenuated_backscatter(self, receiver: Receiver, measurement: Measurement) -> Values:
        """What the receiver's analyser passes, with the transmission out and back."""
        lidar, particles, near = self.lidar, self.particles, self.particles.size
        both_ways = (receiver.emitted, receiver.wavelength)
        molecular = self.density * standard_scattering(receiver.emitted)[0]
        extinction = sum(standard_scattering(wavelength)[1] for wavelength in both_ways)
        clear = np.exp(-extinction * to_centres(self.density, lidar.bin_width))
        attenuation = particles.attenuation(both_ways[0]) + particles.attenuation(both_ways[1])
        backscatter: Values | float = 0.0
        if receiver.laser is None:
            g, h = (share(receiver) * value for value in lidar.analyser(receiver, measurement))
            molecular = molecular * passed(lidar.molecular_depolarization, g, h)
            backscatter = particles.backscatter(receiver.wavelength, g, h)
        result = np.outer(np.exp(-attenuation.sum(axis=1) * lidar.bin_width), molecular * clear)
        transmission = clear[:near] * np.exp(-to_centres(attenuation, lidar.bin_width))
        result[:, :near] = (molecular[:near] + backscatter) * transmission
        return result

    def photon_rate(self, receiver: Receiver, measurement: Measurement, solar_zenith_angle: Values) -> Values:
        """MHz on (time, bin) of the counting record, before afterpulses and dead time."""
        lidar = self.lidar
        alive = (at(receiver.dead, self.times) == 0)[:, None]
        if measurement == Measurement.DARK:
            return np.where(alive, np.full(lidar.bins, receiver.dark_mhz), 0.0)
        ranges = (np.arange(lidar.bins) + 0.5 - receiver.zero_bin) * lidar.bin_width
        overlap = receiver.through(measurement, np.maximum(ranges, 0))
        geometry = np.where(ranges > 0, overlap / np.maximum(ranges, 1) ** 2, 0)
        rate = delayed(self.attenuated_backscatter(receiver, measurement), receiver.zero_bin, lidar.bins) * geometry
        if receiver.overlap_deficit:
            rate *= receiver.creep_at(ranges, self.times)
        rate *= lidar.constant(receiver, self.times)[:, None]
        sky = receiver.sky_mhz * brightness(solar_zenith_angle) + receiver.night_mhz
        efficiency = share(receiver) * at(receiver.gain, self.times) * lidar.window(self.times)
        rate += (sky * efficiency * aperture(measurement) + receiver.dark_mhz)[:, None]
        return np.where(alive, rate, 0.0)


def brightness(solar_zenith_angle: Values) -> Values:
    """The sky's brightness, relative to that with the sun overhead."""
    twilight = np.exp(np.minimum(90 - solar_zenith_angle, 0) / TWILIGHT_STEP)
    daylight = np.maximum(np.cos(np.radians(solar_zenith_angle)), 0) ** 0.7
    return HORIZON_BRIGHTNESS * twilight + (1 - HORIZON_BRIGHTNESS) * daylight


def delayed(values: Values, delay: float, bins: int) -> Values:
    """The first `bins` of a record that starts `delay` bins early. The first and last values extend its ends."""
    whole, fraction = divmod(delay, 1)
    if not delay:
        return values[:, :bins]
    source = np.arange(bins) - int(whole)
    later = values.take(source, axis=1, mode="clip")
    if not fraction:
        return later
    return (1 - fraction) * later + fraction * values.take(source - 1, axis=1, mode="clip")
