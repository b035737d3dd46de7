"""A random station without faults: its site, air, hours, sky and lidar."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..kernels.air.sun import solar_zenith_angle
from ..station.site import Grid, Site
from ..variables.flags import Measurement
from .air import Air
from .forward import TrueBeam
from .lidar import Lidar
from .schedule import Session
from .simulation import Simulation
from .sky import WAVELENGTH, Layer, boundary_layer, cirrus, dust, smoke
from .varying import Wander, at
from .weather import mixing_depth

Detection = Literal["both", "analog", "counting"]

SLOT_MINUTES, NIGHT_SLOTS, DAY_SLOTS = 30, 6, 4
# The sun's zenith angle (degrees) stays above the first at night, and below the second by day, where the season allows
# it. Tuned: by judgement.
NIGHT_ZENITH, DAY_ZENITH = 105.0, 70.0
# The aerosol optical depth at 355 nm, from clean air to thick smoke. Tuned: by judgement.
OPTICAL_DEPTHS = (0.02, 1.5)
# Above this optical depth, a lofted layer holds much of the aerosol. Tuned: by judgement.
HEAVY_LOAD = 0.6
# The shares of skies with a lofted layer and with cirrus. Tuned: by judgement.
LOFTED, CIRRUS = 0.55, 0.25
# The share of polarisation lidars that are calibrated. Tuned: by judgement.
CALIBRATED = 0.7
# The latitude (degrees) within which `init` proposes the higher grid. Derived: the truth must be on that grid.
TROPICS = 35
# The share of the converter's range that the strongest return may take. Tuned: by judgement.
ANALOG_HEADROOM = 0.6
# A lidar that only counts is attenuated to a rate (MHz) between these, from this range (m) up. Tuned: by judgement.
COUNTING_RATES, COUNTING_FROM_M = (20.0, 80.0), 700.0
# The receivers of common lidars.
RECEIVER_SETS = (
    ("355", "387"),
    ("532", "607"),
    ("355", "387", "532", "607"),
    ("355", "387", "532", "607", "1064"),
    ("355", "387", "532p", "532s"),
    ("532p", "532s", "607"),
    ("532p", "532s", "1064"),
    ("355", "532", "1064"),
    ("355",),
    ("532",),
)
# Half of all lidars glue.
DETECTIONS: tuple[Detection, ...] = ("both", "both", "analog", "counting")


class Design(NamedTuple):
    """What kind of lidar is drawn. A 1064 nm receiver is analog in all of them."""

    names: tuple[str, ...]
    detection: Detection


DESIGNS = tuple(Design(names, detection) for names in RECEIVER_SETS for detection in DETECTIONS)


def random_station(random: np.random.Generator, design: Design) -> Simulation:
    """One day with three hours of night and two of daylight, on the grid that `init` proposes."""
    site = Site(
        name="Random",
        id="ran",
        latitude=round(random.uniform(-45, 50), 2),
        longitude=round(random.uniform(-180, 180), 2),
        altitude_m=round(log_uniform(random, 10, 1600)),
    )
    day = np.datetime64("2023-01-01") + np.timedelta64(int(random.integers(365)), "D")
    air, lidar = _air(random, site, day), _lidar(random, design)
    calibrated = bool(lidar.pairs) and random.random() < CALIBRATED
    simulation = Simulation(
        lidar,
        _sky(random, site, day, air),
        _sessions(random, site, day, calibrated=calibrated),
        int(random.integers(2**31)),
        site,
        Grid(slot_minutes=SLOT_MINUTES, top_m=21_000 if abs(site.latitude) < TROPICS else 18_000),
        air,
    )
    return replace(simulation, lidar=_adjusted(simulation, random.uniform(*COUNTING_RATES)))


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** random.random())


def _air(random: np.random.Generator, site: Site, day: np.datetime64) -> Air:
    """Colder towards the poles and in winter, with a lower tropopause, and with the weather's scatter."""
    summer = np.cos(2 * np.pi * (day - np.datetime64("2023-07-20")).astype(int) / 365)
    return Air(
        pressure=random.normal(101_400, 700),
        temperature=301 - 0.007 * site.latitude**2 + 0.2 * site.latitude * summer + random.normal(0, 3),
        lapse_rate=random.uniform(0.0055, 0.0070),
        tropopause=float(np.interp(abs(site.latitude), [20, 50], [16_200, 10_800])) + random.normal(0, 600),
    )


def _sessions(random: np.random.Generator, site: Site, day: np.datetime64, *, calibrated: bool) -> list[Session]:
    slot = np.timedelta64(SLOT_MINUTES, "m")
    # The day's last slot is left free, so that a calibration can follow the night.
    starts = np.arange(day, day + np.timedelta64(1, "D") - slot, slot)
    zenith = solar_zenith_angle(starts + slot // 2, site.latitude, site.longitude)
    least = sliding_window_view(zenith, NIGHT_SLOTS).min(axis=1)
    greatest = sliding_window_view(zenith, DAY_SLOTS).max(axis=1)
    dark = np.flatnonzero(least >= min(NIGHT_ZENITH, least.max()))
    bright = np.flatnonzero(greatest <= max(DAY_ZENITH, greatest.min()))
    night = Session(starts[random.choice(dark)], NIGHT_SLOTS * SLOT_MINUTES)
    sessions = [night, Session(starts[random.choice(bright)], DAY_SLOTS * SLOT_MINUTES)]
    if calibrated:
        plus = Session(night.span[1], 10, "plus45")
        sessions += [plus, Session(plus.span[1], 10, "minus45")]
    return sessions


def _sky(random: np.random.Generator, site: Site, day: np.datetime64, air: Air) -> list[Layer]:
    def holding(layer: Layer, depth: float, thickness: float) -> Layer:
        """The layer with about this optical depth at 355 nm, which changes over the hours."""
        angstrom = at(layer.angstrom, np.array([day]))[0]
        extinction, seed = depth / thickness * (354.7 / WAVELENGTH) ** angstrom, int(random.integers(2**31))
        load = Wander(extinction, extinction * random.uniform(0.03, 0.2), 240, seed)
        return replace(layer, extinction=load, texture=random.uniform(0.02, 0.12), seed=seed)

    depth, deepest = log_uniform(random, *OPTICAL_DEPTHS), random.uniform(900, 2800)
    lofted_share = random.uniform(0.35, 0.7) if depth > HEAVY_LOAD or random.random() < LOFTED else 0.0
    mixed = boundary_layer(
        mixing_depth(day, deepest, site.longitude),
        lidar_ratio=random.uniform(25, 80),
        angstrom=random.uniform(0.3, 1.8),
        depolarization=random.uniform(0.01, 0.08),
    )
    # The mixing layer has, on average, 0.78 of its greatest depth.
    layers = [holding(mixed, depth * (1 - lofted_share), 0.78 * deepest)]
    if lofted_share:
        base, thickness = deepest + random.uniform(0, 1500), random.uniform(700, 2200)
        if random.random() < (0.2 if depth > HEAVY_LOAD else 0.5):
            lofted = dust(lidar_ratio=random.uniform(40, 60), angstrom=random.uniform(0, 0.5))
        else:
            lofted = smoke(lidar_ratio=random.uniform(50, 80), angstrom=random.uniform(1.1, 1.9))
        layers.append(holding(replace(lofted, base=base, top=base + thickness), depth * lofted_share, thickness))
    if random.random() < CIRRUS:
        top, thickness = air.tropopause - site.altitude_m - random.uniform(0, 1500), random.uniform(600, 1800)
        ice = cirrus(top - thickness, top, lidar_ratio=random.uniform(20, 32), texture_minutes=25.0)
        layers.append(holding(ice, log_uniform(random, 0.03, 0.4), thickness))
    return layers


def _lidar(random: np.random.Generator, design: Design) -> Lidar:
    # Only the counting record shows the analog one's lag, so a lidar without it is given none.
    lag = float(random.integers(2, 11)) if design.detection == "both" else 0.0
    lidar = Lidar.of(
        *design.names,
        bins=2560,
        profile_seconds=300,
        power=log_uniform(random, 0.3, 3),
        molecular_depolarization=random.uniform(0.004, 0.0144),
        full_overlap_m=round(random.uniform(200, 1200)),
        lag=lag,
    )
    receivers = [
        replace(
            receiver,
            detection=design.detection if receiver.detection == "both" else receiver.detection,
            gain=log_uniform(random, 0.7, 1.4) * (log_uniform(random, 0.5, 5) if receiver.name == "532s" else 1),
            sky_mhz=receiver.sky_mhz * log_uniform(random, 0.3, 2),
            dead_time_ns=round(random.uniform(3, 5.5), 2),
            mv_per_mhz=random.uniform(0.012, 0.03),
        )
        for receiver in lidar.receivers
    ]
    return replace(lidar, receivers=tuple(receivers))


def _adjusted(simulation: Simulation, counting_rate: float) -> Lidar:
    """The lidar as its operator would set it under this sky: no analog record clips, and no lone counter is blinded."""
    lidar, times = simulation.lidar, np.concatenate([block.times[::6] for block in simulation.blocks()])
    beam = TrueBeam(lidar, simulation.layers(simulation.days[0]), simulation.air, simulation.site.altitude_m, times)
    # A calibration sends half of the parallel light into the cross receiver.
    measurements = {block.measurement for block in simulation.blocks()} | {Measurement.SKY}
    night = np.full(times.shape, 180.0)
    for receiver in lidar.receivers:
        rate = np.max([beam.photon_rate(receiver, each, night) for each in measurements], axis=(0, 1))
        if receiver.detection == "counting":
            passed = min(1.0, counting_rate / float(rate[int(COUNTING_FROM_M / lidar.bin_width) :].max()))
            lidar = lidar.changed(receiver.name, rate_mhz=receiver.rate_mhz * passed, sky_mhz=receiver.sky_mhz * passed)
        else:
            largest = ANALOG_HEADROOM * receiver.input_range_mv / float(rate.max())
            lidar = lidar.changed(receiver.name, mv_per_mhz=min(receiver.mv_per_mhz, largest))
    return lidar
