"""Seeded stations with one known fault or with none, on which to try screening and diagnosis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .lidar import Lidar, Receiver
from .random_station import DESIGNS, Design, log_uniform, random_station
from .simulation import Simulation
from .station import elastic_signals
from .varying import Ramp

Item = TypeVar("Item")

# Each pair is a mild and a severe fault.
# The overlap's deficit, and the range (m) over which it decays. Tuned: around Manaus's 0.33 and 900 m.
DEFICITS, CREEPS_M = (0.05, 0.45), (500.0, 2000.0)
# The undershoot, and the range (m) of its recovery. Tuned: on Manaus, with 0.002 to 0.16 and 35 to 50 km.
UNDERSHOOTS, RECOVERIES_M = (0.005, 0.16), (15_000.0, 50_000.0)
# The bow of the analog baseline. Tuned: from the 2e-4 of Manaus by day to ten times that.
DISTORTIONS = (2e-4, 2e-3)
# Afterpulses for each photon, and their delay (m). Tuned: from the tail that Manaus counts at 387 nm above an opaque
# cloud, about 5e-4 over 5 km, to a worn tube by judgement.
AFTERPULSES, AFTERPULSE_DELAYS_M = (5e-4, 0.02), (1000.0, 5000.0)
# What the window takes at each passage when it is wettest. Tuned: by judgement.
DEWS = (0.08, 0.6)
# The factor by which a stated dead time or gain ratio is too high or too low. Tuned: by judgement.
DEAD_TIME_FACTORS, GAIN_RATIO_FACTORS = (1.3, 2.5), (1.15, 2.0)
# The error of a stated lag or zero bin, in bins. Tuned: by judgement, around Manaus's lag of 10 bins.
BIN_ERRORS = (2.0, 12.0)
# The stated full overlap over the true one. Tuned: by judgement.
OVERLAP_SHARES = (0.7, 0.3)


@dataclass(frozen=True)
class WornStation:
    """A station with one fault."""

    simulation: Simulation
    fault: str
    # The receivers that have the fault.
    receivers: tuple[str, ...]
    # Tables to merge into the station file that `init` proposes.
    changes: dict[str, Any]
    # The same station without the fault. With a wrong setting it equals `simulation`.
    sound: Simulation
    # From 0 (mild) to 1 (severe).
    severity: float


class Damage(NamedTuple):
    """What a fault does to a station."""

    lidar: Lidar
    receivers: Sequence[Receiver]
    changes: dict[str, Any]


class Fault(NamedTuple):
    """How a fault of some severity is planted, and which lidars can have it."""

    plant: Callable[[np.random.Generator, Simulation, float], Damage]
    suits: Callable[[Design], bool] = lambda design: True


def sound_station(seed: int) -> Simulation:
    """A random lidar without faults, for three hours of night and two of daylight under a random sky."""
    random = np.random.default_rng([seed, *b"sound"])
    return random_station(random, _one(random, DESIGNS))


def worn_station(seed: int) -> WornStation:
    """A station like those of `sound_station`, with one fault. The faults, and the wrong settings, come in turn."""
    random = np.random.default_rng([seed, *b"worn"])
    turn, index = divmod(seed, len(FAULTS))
    variants = FAULTS[index]
    name = list(variants)[turn % len(variants)]
    fault = variants[name]
    sound = random_station(random, _one(random, [design for design in DESIGNS if fault.suits(design)]))
    severity = random.random()
    lidar, receivers, changes = fault.plant(random, sound, severity)
    return WornStation(replace(sound, lidar=lidar), name, _names(receivers), changes, sound, severity)


def _one(random: np.random.Generator, items: Sequence[Item]) -> Item:
    return items[int(random.integers(len(items)))]


def _one_or_all(random: np.random.Generator, receivers: Sequence[Receiver]) -> Sequence[Receiver]:
    return _one(random, [[_one(random, receivers)], receivers])


def _names(receivers: Sequence[Receiver]) -> tuple[str, ...]:
    return tuple(receiver.name for receiver in receivers)


def _size(limits: tuple[float, float], severity: float) -> float:
    mild, severe = limits
    return float(mild * (severe / mild) ** severity)


def _sign(random: np.random.Generator) -> int:
    return _one(random, (-1, 1))


def _worn(sound: Simulation, receivers: Sequence[Receiver], **fields: Any) -> Damage:
    return Damage(sound.lidar.changed(*_names(receivers), **fields), receivers, {})


def _analog(sound: Simulation) -> list[Receiver]:
    return [receiver for receiver in sound.lidar.receivers if receiver.detection != "counting"]


def _overlap_creep(random: np.random.Generator, sound: Simulation, severity: float) -> Damage:
    deficit, creep = _size(DEFICITS, severity), log_uniform(random, *CREEPS_M)
    return _worn(sound, sound.lidar.receivers, overlap_deficit=deficit, overlap_creep_m=creep)


def _overlap_drift(random: np.random.Generator, sound: Simulation, severity: float) -> Damage:
    """The alignment drifts in the course of the night. By day it is as at the nearer end of the night."""
    deficits = [0.0, _size(DEFICITS, severity)][:: _sign(random)]
    deficit = Ramp(dict(zip(sound.sessions[0].span, deficits, strict=True)))
    return _worn(sound, sound.lidar.receivers, overlap_deficit=deficit, overlap_creep_m=log_uniform(random, *CREEPS_M))


def _overlap_differs(random: np.random.Generator, sound: Simulation, severity: float) -> Damage:
    deficit, creep = _size(DEFICITS, severity), log_uniform(random, *CREEPS_M)
    return _worn(sound, [_one(random, sound.lidar.receivers)], overlap_deficit=deficit, overlap_creep_m=creep)


def _analog_undershoot(random: np.random.Generator, sound: Simulation, severity: float) -> Damage:
    undershoot, recovery = _size(UNDERSHOOTS, severity), log_uniform(random, *RECOVERIES_M)
    return _worn(sound, _one_or_all(random, _analog(sound)), undershoot=undershoot, undershoot_m=recovery)


def _analog_distortion(random: np.random.Generator, sound: Simulation, severity: float) -> Damage:
    return _worn(sound, _one_or_all(random, _analog(sound)), distortion=_sign(random) * _size(DISTORTIONS, severity))


def _afterpulses(random: np.random.Generator, sound: Simulation, severity: float) -> Damage:
    share, delay = _size(AFTERPULSES, severity), log_uniform(random, *AFTERPULSE_DELAYS_M)
    return _worn(sound, _one_or_all(random, sound.lidar.receivers), afterpulses=share, afterpulse_m=delay)


def _dew(random: np.random.Generator, sound: Simulation, severity: float) -> Damage:
    """Dew forms in the night, grows for an hour, and has dried before the daylight's session."""
    (start, end), hour = sound.sessions[0].span, np.timedelta64(60, "m")
    onset, wettest = start + np.timedelta64(int(random.integers(30, 110)), "m"), _size(DEWS, severity)
    dew = Ramp({onset: 0.0, onset + hour: wettest, end: wettest, end + hour: 0.0})
    name = next(iter(elastic_signals(sound.lidar)))
    changes = {"products": {f"attenuated_{name}": {"method": "attenuated", "elastic": name}}}
    return Damage(replace(sound.lidar, dew=dew), sound.lidar.receivers, changes)


def _dead_channel(random: np.random.Generator, sound: Simulation, severity: float) -> Damage:
    """A mild fault takes the last of the profiles, and the severer half of faults take all."""
    times = np.concatenate([block.times for block in sound.blocks()])
    death = times[int(max(0.8 - 1.6 * severity, 0) * times.size)]
    dead = Ramp({death - np.timedelta64(1, "s"): 0.0, death: 1.0})
    return _worn(sound, [_one(random, sound.lidar.receivers)], dead=dead)


def _wrong_dead_time(random: np.random.Generator, sound: Simulation, severity: float) -> Damage:
    factor = _size(DEAD_TIME_FACTORS, severity) ** _sign(random)
    channel = _one(random, [channel for channel in sound.lidar.channels if not channel.analog])
    keys = {"dead_time_ns": round(channel.receiver.dead_time_ns * factor, 2)}
    return Damage(sound.lidar, [channel.receiver], {"channels": {channel.id: keys}})


def _wrong_lag(random: np.random.Generator, sound: Simulation, severity: float) -> Damage:
    glued = [channel for channel in sound.lidar.channels if channel.analog and channel.receiver.detection == "both"]
    channel = _one(random, glued)
    keys = {"zero_bin": channel.receiver.lag + _sign(random) * round(_size(BIN_ERRORS, severity))}
    return Damage(sound.lidar, [channel.receiver], {"channels": {channel.id: keys}})


def _wrong_zero_bin(random: np.random.Generator, sound: Simulation, severity: float) -> Damage:
    error = _sign(random) * round(_size(BIN_ERRORS, severity))
    channels = {each.id: {"zero_bin": each.receiver.lag * each.analog + error} for each in sound.lidar.channels}
    return Damage(sound.lidar, sound.lidar.receivers, {"channels": channels})


def _wrong_full_overlap(random: np.random.Generator, sound: Simulation, severity: float) -> Damage:
    share, receivers = _size(OVERLAP_SHARES, severity), sound.lidar.receivers
    signals = {receiver.name: {"full_overlap_m": round(share * receiver.full_overlap_m)} for receiver in receivers}
    return Damage(sound.lidar, receivers, {"signals": signals})


def _wrong_gain_ratio(random: np.random.Generator, sound: Simulation, severity: float) -> Damage:
    pair = sound.lidar.pairs[0]
    true = float(sound.lidar.gain_ratio(*pair, sound.blocks()[0].times)[0])
    keys = {"gain_ratio": true * _size(GAIN_RATIO_FACTORS, severity) ** _sign(random)}
    return Damage(sound.lidar, pair, {"signals": {"532": keys}})


# The wrong settings share one turn.
FAULTS = (
    {"overlap_creep": Fault(_overlap_creep)},
    {"overlap_drift": Fault(_overlap_drift)},
    {"overlap_differs": Fault(_overlap_differs, lambda design: len(design.names) > 1)},
    {"analog_undershoot": Fault(_analog_undershoot, lambda design: design.detection != "counting")},
    {"analog_distortion": Fault(_analog_distortion, lambda design: design.detection != "counting")},
    {"afterpulses": Fault(_afterpulses)},
    {"dew": Fault(_dew)},
    {"dead_channel": Fault(_dead_channel, lambda design: len(design.names) > 1)},
    {
        "wrong_dead_time": Fault(_wrong_dead_time, lambda design: design.detection != "analog"),
        "wrong_lag": Fault(_wrong_lag, lambda design: design.detection == "both"),
        "wrong_zero_bin": Fault(_wrong_zero_bin),
        "wrong_full_overlap": Fault(_wrong_full_overlap),
        "wrong_gain_ratio": Fault(_wrong_gain_ratio, lambda design: "532s" in design.names),
    },
)
