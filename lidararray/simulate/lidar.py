"""The instrument."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from ..errors import InputError, choices
from ..variables.flags import QUADRANTS, RINGS, Measurement
from .air import standard_scattering
from .varying import Times, Values, Varying, at

SPEED_OF_LIGHT = 299_792_458.0
IDEAL_CROSS_TALK = {"total": (1.0, 0.0), "parallel": (1.0, 1.0), "cross": (1.0, -1.0)}
POLARISER_TURN = {Measurement.PLUS45: 45.0, Measurement.MINUS45: -45.0}
# The share of the full-overlap range at which each sector's overlap is complete. North lies towards the laser.
OVERLAP_REACH = dict(zip((*QUADRANTS, *RINGS), (0.6, 0.85, 1.0, 0.85, 0.85, 1.0), strict=True))
# The range (m) at which a vignetting is stated, and over which it fades.
VIGNETTING_M = 1000.0
# Derived: the exponential of anything above 709 overflows.
MAX_EXPONENT = 700.0


@dataclass(frozen=True)
class Receiver:
    """One photomultiplier, recorded in analog mode, by counting, or both. Its name is that of its signal."""

    name: str
    wavelength: float
    # The photon rate from standard air at 1 km, unattenuated, in both polarisations.
    rate_mhz: float
    # The sky's background rate with the sun overhead.
    sky_mhz: float = 5.0
    # The emitted wavelength, if this is a nitrogen Raman line.
    laser: float | None = None
    polarization: Literal["total", "parallel", "cross"] = "total"
    detection: Literal["both", "analog", "counting"] = "both"
    gain: Varying = 1.0
    # G and H, before the polariser's rotation; by default those of an ideal analyser.
    cross_talk: tuple[float, float] | None = None
    full_overlap_m: float = 400.0
    # A function of range, in place of the smooth step that ends at `full_overlap_m`.
    overlap: Callable[[Values], Values] | None = None
    # The trigger delay, and the further delay of the analog record, in bins.
    zero_bin: float = 0.0
    lag: float = 5.0
    dead_time_ns: float = 4.0
    paralyzable: bool = False
    night_mhz: float = 0.003
    dark_mhz: float = 0.0005
    mv_per_mhz: float = 0.03
    input_range_mv: float = 500.0
    adc_bits: int = 12
    baseline_mv: float = 2.0
    # The amplifier's noise for one shot in one bin.
    analog_noise_mv: float = 0.1
    # The amplitude of what the laser's discharge induces in the analog record.
    dark_pattern_mv: float = 0.0
    # The share of the light that is still missing at `full_overlap_m`, and the range over which that falls by e.
    overlap_deficit: Varying = 0.0
    overlap_creep_m: float = 900.0
    # The share of the return that the analog baseline gives back with a negative sign, and the range of its recovery.
    undershoot: float = 0.0
    undershoot_m: float = 40_000.0
    # The depth of a bow in the analog baseline, as a share of its level with the sky's light.
    distortion: float = 0.0
    # The mean number of false pulses that follow a photon, and their mean delay as a range.
    afterpulses: float = 0.0
    afterpulse_m: float = 2000.0
    # While this is true or not 0, the tube gives no pulses, and only the recorder's baseline and noise remain.
    dead: Varying = False
    # The share by which the amplitude of the dark pattern changes at random from profile to profile.
    dark_jitter: float = 0.0
    # The share of its light that the telescope's east quadrant loses at 1 km. It loses more nearby, and less far out.
    vignetting: float = 0.0

    def __post_init__(self) -> None:
        if min(self.overlap_creep_m, self.undershoot_m, self.afterpulse_m) <= 0 or self.afterpulses < 0:
            raise InputError(
                "overlap_creep_m, undershoot_m and afterpulse_m must be positive, and afterpulses not negative."
            )
        if not 0 <= self.vignetting < 1:
            raise InputError(f"vignetting is {self.vignetting:g}. Give a share from 0 to below 1.")

    @property
    def emitted(self) -> float:
        return self.laser or self.wavelength

    @property
    def unit(self) -> float:
        """One MHz in the unit of the signal, which is mV where there is an analog channel."""
        return 1.0 if self.detection == "counting" else self.mv_per_mhz

    def overlap_at(self, ranges: Values) -> Values:
        if self.overlap is not None:
            return self.overlap(ranges)
        x = np.clip(ranges / max(self.full_overlap_m, 1e-6), 0, 1)
        return x**3 * (10 - 15 * x + 6 * x * x)

    def through(self, sector: Measurement, ranges: Values) -> Values:
        """The overlap with only this sector of the telescope open, or with all for any other measurement."""
        east = (1 - self.vignetting) ** np.exp(1 - ranges / VIGNETTING_M)
        if sector not in OVERLAP_REACH:
            return self.overlap_at(ranges) * (1 + (east - 1) / 4)
        share = east if sector == Measurement.EAST else (1 + (east - 1) / 4) if sector in RINGS else 1.0
        return self.overlap_at(ranges / OVERLAP_REACH[sector]) * share * aperture(sector)

    def creep_at(self, ranges: Values, times: Times) -> Values:
        """The factor on the overlap, on (time, range). Its logarithm decays with range, so it stays positive."""
        decay = np.exp(np.minimum((self.full_overlap_m - ranges) / self.overlap_creep_m, MAX_EXPONENT))
        return _remaining("overlap_deficit", self.overlap_deficit, times)[:, None] ** decay


class SimulatedChannel(NamedTuple):
    """One record of a receiver."""

    id: str
    receiver: Receiver
    analog: bool


RECEIVERS = {
    receiver.name: receiver
    for receiver in (
        Receiver("355", 354.7, 300.0),
        Receiver("387", 386.7, 100.0, 150.0, laser=354.7),
        Receiver("532", 532.1, 200.0, 8.0),
        Receiver("532p", 532.1, 200.0, 8.0, polarization="parallel"),
        Receiver("532s", 532.1, 200.0, 8.0, polarization="cross", gain=2.5),
        Receiver("607", 607.4, 50.0, 150.0, laser=532.1),
        Receiver("1064", 1064.2, 30.0, 2.0, detection="analog", analog_noise_mv=0.05),
    )
}


@dataclass(frozen=True)
class Lidar:
    """Receivers on one recorder. `Lidar.of("355", "387")` takes them from `RECEIVERS`."""

    receivers: tuple[Receiver, ...] = (RECEIVERS["355"], RECEIVERS["387"])
    bins: int = 4096
    bin_width: float = 15.0
    profile_seconds: int = 60
    shots_a_second: float = 20.0
    zenith_angle: float = 0.0
    # Multiplies every lidar constant.
    power: Varying = 1.0
    # The angle between the laser's polarisation and the analyser's, in degrees.
    rotation: float = 0.0
    molecular_depolarization: float = 0.0144
    # Without noise, only the rounding to whole counts remains.
    noise: bool = True
    # The share of the light that a wet window takes at each passage.
    dew: Varying = 0.0

    def __post_init__(self) -> None:
        names = [receiver.name for receiver in self.receivers]
        if not 0 < len(names) == len(set(names)) <= 16:
            raise InputError(f"A lidar needs 1 to 16 receivers with different names, but has {names}.")
        if min(self.bins, self.shots, self.bin_width) <= 0 or not 0 <= self.zenith_angle < 85:
            raise InputError("bins, bin_width and a profile's shots must be positive, and zenith_angle 0 to 85.")
        if self.profile_seconds != int(self.profile_seconds):
            raise InputError(f"profile_seconds is {self.profile_seconds}, but Licel files hold whole seconds.")
        if self.shots * 2 ** max(receiver.adc_bits for receiver in self.receivers) >= 2**31:
            raise InputError(f"The sum of {self.shots} shots does not fit in 32 bits. Shorten profile_seconds.")

    @classmethod
    def of(cls, *names: str, **changes: Any) -> "Lidar":
        """The usual receivers of these names. `changes` are fields of the lidar, or of all its receivers."""
        own = {key: changes.pop(key) for key in list(changes) if key in cls.__dataclass_fields__}
        return cls(tuple(_named(RECEIVERS, name) for name in names), **own).changed(**changes)

    def changed(self, *names: str, **changes: Any) -> "Lidar":
        """A copy with these fields changed in the named receivers, or in all."""
        chosen = [self[name] for name in names] or self.receivers
        return replace(self, receivers=tuple(replace(r, **changes) if r in chosen else r for r in self.receivers))

    def __getitem__(self, name: str) -> Receiver:
        return _named({receiver.name: receiver for receiver in self.receivers}, name)

    @property
    def shots(self) -> int:
        return round(self.profile_seconds * self.shots_a_second)

    @property
    def bin_microseconds(self) -> float:
        return 2e6 * self.bin_width / SPEED_OF_LIGHT

    @property
    def wavelengths(self) -> list[float]:
        """The emitted wavelengths (nm)."""
        return sorted({receiver.emitted for receiver in self.receivers})

    @property
    def channels(self) -> list[SimulatedChannel]:
        """BT0 and BC0 are the first receiver's analog and counting records, and so on."""
        return [
            SimulatedChannel(f"{prefix}{index:X}", receiver, mode == "analog")
            for index, receiver in enumerate(self.receivers)
            for prefix, mode in (("BT", "analog"), ("BC", "counting"))
            if receiver.detection in (mode, "both")
        ]

    @property
    def pairs(self) -> list[tuple[Receiver, Receiver]]:
        """The polarisation pairs: the parallel or else the total receiver of a wavelength, and its cross receiver."""
        plain = {(r.wavelength, r.polarization): r for r in reversed(self.receivers)}
        return [
            (other, cross)
            for (wavelength, polarization), cross in plain.items()
            if polarization == "cross"
            and (other := plain.get((wavelength, "parallel")) or plain.get((wavelength, "total")))
        ]

    def constant(self, receiver: Receiver, times: Times) -> Values:
        """Photon rate × range² over attenuated backscatter, in MHz m³ sr."""
        standard = receiver.rate_mhz * 1e6 / standard_scattering(receiver.emitted)[0]
        return standard * at(self.power, times) * at(receiver.gain, times) * self.window(times) ** 2

    def window(self, times: Times) -> Values:
        """The window's transmission. The laser's light passes it twice, and the sky's once."""
        return _remaining("dew", self.dew, times)

    def analyser(self, receiver: Receiver, measurement: Measurement = Measurement.SKY) -> tuple[float, float]:
        """G and H with the polariser's rotation."""
        g, h = receiver.cross_talk or IDEAL_CROSS_TALK[receiver.polarization]
        return g, h * math.cos(2 * math.radians(self.rotation + POLARISER_TURN.get(measurement, 0.0)))

    def gain_ratio(self, other: Receiver, cross: Receiver, times: Times) -> Values:
        """The ratio of the two signals for unpolarised light and G = 1."""
        gains = [self.constant(receiver, times) * share(receiver) * receiver.unit for receiver in (cross, other)]
        return gains[0] / gains[1]


def share(receiver: Receiver) -> float:
    """What an ideal analyser passes of unpolarised light."""
    return 1.0 if receiver.polarization == "total" else 0.5


def aperture(measurement: Measurement) -> float:
    """The share of the telescope that a telecover leaves open."""
    return 0.25 if measurement in QUADRANTS else 0.5 if measurement in RINGS else 1.0


def _remaining(name: str, lost: Varying, times: Times) -> Values:
    values = at(lost, times)
    if not ((values >= 0) & (values < 1)).all():
        raise InputError(f"{name} runs from {values.min():g} to {values.max():g}. Give a share from 0 to below 1.")
    return 1 - values


def _named(receivers: dict[str, Receiver], name: str) -> Receiver:
    if name not in receivers:
        raise InputError(f'There is no receiver "{name}". {choices(name, receivers, "Receivers")}')
    return receivers[name]
