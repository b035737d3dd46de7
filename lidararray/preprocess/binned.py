"""One signal's raw profiles in the grid's cells, from which any average is made."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..errors import InputError
from ..kernels.air.molecular_signal import molecular_shape
from ..kernels.compiled import Booleans, Floats, Integers
from ..station.instrument import SignalKeys
from ..station.site import MAX_ZENITH_DEG, Grid
from ..variables import VARIABLES
from ..variables.flags import SOURCES, Quality
from ..variables.signals import SignalSource
from .channel import BinnedChannel, Mean, Shape
from .dead import dead_profiles
from .glue import Closure, Glue, Glued, in_both
from .overlap import Overlap, first_peak, from_range, from_table
from .ratio import BinnedRatio
from .recorder import Recorder, channel_number
from .slots import MOST_SHOTS, slot_groups
from .sums import Groups

# The air at a wavelength, as `molecular` gives it.
Air = Callable[[float], xr.Dataset]

UNITS = {"analog": "mV m2", "counting": "MHz m2", "calibrated": "m-1 sr-1", "volume_depolarization": "1"}
SINGLE_SOURCES = {"analog": SignalSource.ANALOG, "counting": SignalSource.COUNTING}


@dataclass(frozen=True)
class BeamGrid:
    """The grid along the beam of one lidar."""

    grid: Grid
    station_altitude: float
    zenith_angle: float

    @classmethod
    def of(cls, raw: xr.Dataset, grid: Grid, station_altitude: float, zenith_angle: float | None) -> "BeamGrid":
        """Without a stated `zenith_angle`, that of the first profile serves."""
        if zenith_angle is None:
            zenith_angle = abs(float(np.nan_to_num(raw.variables["zenith_angle"].values[0])))
        if zenith_angle >= MAX_ZENITH_DEG:
            raise InputError(
                f"The files point the beam {zenith_angle:g}° from the zenith, which gives no profile in height. "
                "If they hold the elevation instead, state zenith_angle_deg (in station.toml, under [station])."
            )
        return cls(grid, station_altitude, zenith_angle)

    @property
    def cosine(self) -> float:
        return math.cos(math.radians(self.zenith_angle))

    @cached_property
    def ranges(self) -> Floats:
        return (np.arange(self.grid.cells) + 0.5) * self.grid.step_m / self.cosine


def bin_channel(raw: xr.Dataset, darks: xr.Dataset | None, recorder: Recorder, beam: BeamGrid) -> BinnedChannel:
    """The one pass over a channel's raw bins. The profiles in which it is dead have no values and no weight."""
    channel = _binned(raw, darks, recorder, beam)
    dead = dead_profiles(channel, slot_groups(raw.variables["time"].values, beam.grid.slot_minutes)[0])
    if not dead.any():
        return channel
    if channel.shots[~dead].any():
        # The step from a live profile to a dead one has passed for noise, so the live ones are measured again.
        shots = raw.variables["shots"].values.copy()
        shots[:, recorder.index] = np.where(dead, 0, channel.shots)
        channel = _binned(raw.assign(shots=(("time", "channel"), shots)), darks, recorder, beam)
    channel.leave_out(dead)
    return channel


def _binned(raw: xr.Dataset, darks: xr.Dataset | None, recorder: Recorder, beam: BeamGrid) -> BinnedChannel:
    kind = BinnedRatio if recorder.detection == "volume_depolarization" else BinnedChannel
    return kind.read(raw, darks, recorder, beam.grid.step_m, beam.grid.cells, beam.cosine)


def systematic_sources(detections: Collection[str], *, darks: bool) -> list[str]:
    """The sources of the systematic terms that a signal of these channels has."""
    applies = {
        "dead_time": "counting" in detections,
        "dark_profile": "analog" in detections and darks,
        "trigger_delay": "analog" in detections or "counting" in detections,
        "background": "analog" in detections or "counting" in detections,
        "gluing": "analog" in detections and "counting" in detections,
        "overlap": True,
    }
    return [source for source in SOURCES if applies.get(source)]


def signal_attrs(raw: xr.Dataset, recorders: Sequence[Recorder], wavelength: float) -> dict[str, Any]:
    """What a signal says of its light and its unit."""
    detection = recorders[0].detection
    return {
        "wavelength": wavelength,
        "polarization": str(raw.variables["polarization"].values[recorders[0].index]),
        "calibrated": int(detection == "calibrated"),
        "units": UNITS.get(detection, "1"),
    }


class BinnedSignal:
    """One channel, or an analog and a counting one, of profiles that share a set-up, zenith angle and voltage."""

    def __init__(
        self,
        raw: xr.Dataset,
        recorders: list[Recorder],
        channels: list[BinnedChannel],
        keys: SignalKeys,
        beam: BeamGrid,
        wavelength: float,
        overlap_table: Callable[[], tuple[Floats, Floats] | None],
    ) -> None:
        """`overlap_table` is called only when the signal is used, so that a bad file costs no other signal."""
        self.channels, self.keys, self.beam, self.wavelength = channels, keys, beam, wavelength
        self.time = raw.variables["time"].values
        self._ids, self._overlap_table = [recorder.id for recorder in recorders], overlap_table
        self._full_overlap_in_file = channel_number(raw, "full_overlap", recorders[0].index)
        self._attrs = signal_attrs(raw, recorders, wavelength)

    @property
    def dead_channels(self) -> dict[str, Booleans]:
        """For each channel's id, the profiles in which it is dead: constant, stuck, or without the laser's return.

        A cloud or fog below the telescope's view takes the return away too, so only clear profiles prove a fault.
        """
        return {name: channel.dead for name, channel in zip(self._ids, self.channels, strict=True)}

    @property
    def live(self) -> Booleans:
        """The profiles in which a channel was read out and is not dead. No other enters a mean."""
        return np.asarray(np.any([channel.shots > 0 for channel in self.channels], axis=0))

    @property
    def full_overlap(self) -> float:
        """The range from which the signal is trusted."""
        return self._overlap.full

    @property
    def glue_factor(self) -> float:
        """The median of the slots in which two channels match."""
        factors = self._glue.factor[self._glue.weight.any(1)]
        return float(np.median(factors)) if factors.size else np.nan

    @cached_property
    def profiles(self) -> xr.Dataset:
        """Every single profile, with `saturation`: the level above the background at which a bin is masked."""
        signal = self._signal(Groups(None, self.time.size), self.time, self._shape(None), terms=False)
        return self.with_saturation(signal)

    def with_saturation(self, signal: xr.Dataset) -> xr.Dataset:
        limit = self.channels[0].limit
        if len(self.channels) == 2:
            source, factor = (signal.variables[name].values for name in ("signal_source", "glue_factor"))
            alone = [source == SignalSource.UNSCALED_COUNTING, source == SignalSource.COUNTING]
            limit = np.select(alone, [self.channels[1].limit, factor * self.channels[1].limit], limit)
        room = limit - np.nan_to_num(signal.variables["background"].values)
        return signal.assign(saturation=("time", room, VARIABLES["saturation"].attrs))

    def average(
        self, groups: Integers | None, times: NDArray[np.datetime64], air: Air | None = None, terms: bool = True
    ) -> xr.Dataset:
        """Shot-weighted means. `groups` gives each profile's index into `times`, or −1 to drop it."""
        grouping = Groups(None if groups is None else np.array(groups, np.int64), len(times))
        return self._signal(grouping, times, self._shape(air), terms=terms)

    @property
    def clean_air(self) -> Floats:
        """The shape of the return of standard air, without range correction."""
        return np.asarray(self._shape(None)(self.beam.ranges)[0])

    def channel_means(self, groups: Groups) -> list[Mean]:
        """Each channel by itself, in standard air."""
        return [channel.mean(groups, self._shape(None), terms=False) for channel in self.channels]

    def channel_ratio(self, groups: Integers, count: int) -> Floats:
        """Analog over counting, in the means of the groups."""
        grouping = in_both(self.channels[0], self.channels[1], Groups(groups.astype(np.int64), count))
        analog, counting = (channel.mean(grouping, None, terms=False).net for channel in self.channels)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(np.isfinite(counting), analog / counting, np.nan)

    def channel_closure(self, groups: Integers, count: int) -> Closure | None:
        """Analog against counting in the means of the groups, if the signal has both."""
        return self._glue.closure(Groups(groups.astype(np.int64), count)) if len(self.channels) == 2 else None

    def _shape(self, air: Air | None) -> Shape:
        beam, wavelength = self.beam, self.wavelength

        def shape(ranges: Floats) -> Floats:
            density = None
            if air is not None:
                density = np.atleast_2d(air(wavelength).variables["number_density"].transpose(..., "altitude").values)
            return molecular_shape(ranges, beam.cosine, beam.station_altitude, wavelength, density)

        return shape

    @cached_property
    def _glue(self) -> Glue:
        analog, counting = self.channels
        slots, _ = slot_groups(self.time, self.beam.grid.slot_minutes)
        return Glue(analog, counting, self.keys, slots.astype(np.int64), self._shape(None))

    def _mean(self, groups: Groups, shape: Shape, *, terms: bool) -> Glued:
        if len(self.channels) == 2:
            return self._glue.mean(groups, shape, terms=terms)
        source = SINGLE_SOURCES.get(self.channels[0].detection, SignalSource.AS_DELIVERED)
        mean = self.channels[0].mean(groups, shape, terms=terms)
        return Glued(mean, np.full(groups.size, source), np.empty(0), np.empty(0), self.channels[0].shots)

    @cached_property
    def _overlap(self) -> Overlap:
        keys, channel, ranges = self.keys, self.channels[0], self.beam.ranges
        if (table := self._overlap_table()) is not None:
            return from_table(table, keys, ranges, channel.cell_length)
        full = self._full_overlap_in_file if keys.full_overlap_m is None else keys.full_overlap_m
        if full is None and channel.detection in ("calibrated", "volume_depolarization"):
            full = 0.0
        if full is None:
            everything = Groups(np.zeros(self.time.size, np.int64), 1)
            channel = max(self.channels, key=lambda each: bool(each.shots.any()))
            level = channel.mean(everything, None, terms=False).net[0]
            full = first_peak(level * ranges**2, ranges)
        return from_range(full, keys, ranges)

    def _signal(self, groups: Groups, times: np.ndarray, shape: Shape, *, terms: bool) -> xr.Dataset:
        glued, overlap, beam = self._mean(groups, shape, terms=terms), self._overlap, self.beam
        mean = glued.mean
        saturated, valid = np.isinf(mean.net), np.isfinite(mean.net)
        gain = np.where(valid, beam.ranges**2 / overlap.function, np.nan)
        signal = mean.net * gain
        source = np.where((valid | saturated).any(1), glued.source, SignalSource.NONE).astype(np.int8)
        incomplete = (beam.ranges < overlap.full) * np.int16(Quality.INCOMPLETE_OVERLAP)
        quality = saturated * np.int16(Quality.SATURATED) | incomplete
        cells = ("time", "altitude")
        variables: dict[str, Any] = {
            "signal": (cells, signal),
            "signal_uncertainty": (cells, np.sqrt(mean.variance) * gain),
            "background_uncertainty": (cells, mean.background_error[:, None] * gain),
            "quality_flag": (cells, quality),
            "zenith_angle": ("time", np.full(groups.size, beam.zenith_angle)),
            "shots": ("time", np.minimum(groups.total(glued.shots), MOST_SHOTS).astype(np.int32)),
            "profile_count": ("time", groups.total(np.sign(glued.shots)).astype(np.int32)),
            "signal_source": ("time", source),
            "background": ("time", np.where(np.isfinite(mean.background), mean.background, np.nan)),
        }
        if len(self.channels) == 2:
            quality[(source != SignalSource.GLUED) & (source != SignalSource.NONE)] |= np.int16(Quality.NOT_GLUED)
            bottom, top = beam.station_altitude + glued.region.T
            variables |= {
                "glue_factor": ("time", glued.factor),
                "glue_bottom": ("time", bottom),
                "glue_top": ("time", top),
            }
        coords: dict[str, Any] = {"time": times, "altitude": beam.grid.altitudes(beam.station_altitude)}
        if terms:
            changes = {key: term * gain for key, term in mean.terms.items()} | {"overlap": signal * overlap.term}
            coords["source"] = [key for key in SOURCES if key in changes]
            stacked = np.stack([changes[key] for key in coords["source"]])
            variables["signal_systematic_terms"] = (("source", *cells), stacked)
        attrs = self._attrs | {
            "station_altitude": beam.station_altitude,
            "full_overlap_altitude": beam.station_altitude + overlap.full * beam.cosine,
        }
        labelled = {key: (*entry, VARIABLES[key].attrs) for key, entry in variables.items()}
        return xr.Dataset(labelled, coords, attrs)
