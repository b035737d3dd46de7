"""Raw profiles to a range-corrected signal."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..adapter.arguments import Parameter, checked_keys
from ..adapter.days import map_days
from ..atmosphere import molecular
from ..errors import InputError
from ..kernels.compiled import Booleans, Floats, Integers
from ..kernels.spans import reduce_groups
from ..station.instrument import SignalKeys
from ..station.site import MINUTES_A_DAY, Grid, Site
from ..variables import VARIABLES
from ..variables.flags import Measurement, Status
from .arguments import checked_channels, checked_darks, checked_raw, overlap_table
from .average import INDEPENDENT, SPAN, TERMS, labelled_signal, mask_at
from .binned import BeamGrid, BinnedSignal, bin_channel, signal_attrs, systematic_sources
from .dark import is_dark
from .fitted_overlap import overlap_at, with_fitted_overlap
from .recorder import Recorder, credible_wavelength, recorded_wavelengths
from .slots import clear_or_all, commonest_reason, profile_status, slot_groups, time_span
from .stretches import Rows, at_one_angle, durations, instrument_states, pieces, suitable_darks

GRID = Grid()
STATION_ALTITUDE, ZENITH_ANGLE = Parameter.of(Site, "altitude_m", "m"), Parameter.of(Site, "zenith_angle_deg", "°")
ON_CELLS = ("signal", *INDEPENDENT, "quality_flag")
ON_PROFILES = ("zenith_angle", "shots", "signal_source", "background", "voltage")
REPORTED = "instrument_cloud_base"
OF_GLUING = ("glue_factor", "glue_bottom", "glue_top")


def signal(
    raw: xr.Dataset,
    channels: str | Sequence[str],
    *,
    slot_minutes: int | None = None,
    mask: xr.Dataset | None = None,
    step_m: float = GRID.step_m,
    top_m: float = GRID.top_m,
    station_altitude: float | None = None,
    zenith_angle_deg: float | None = None,
    overlap: xr.DataArray | xr.Dataset | None = None,
    atmosphere: xr.Dataset | None = None,
    darks: xr.Dataset | None = None,
    **keys: Any,
) -> xr.Dataset:
    """Turn raw profiles into a range-corrected signal on a grid of altitudes (GAIA-CLIM, Sect. 5.9 to 5.16).

        X = (P − dark profile − background) r² / overlap

    P is in mV for an analog channel, and in MHz, corrected for dead time, for a counting one. An analog and a counting
    channel are glued, in the analog unit. Noise and gluing are fitted within each day of the recorder's clock, and
    profiles with different zenith angles or detector settings are never averaged together.

    Parameters
    ----------
    raw
        Raw profiles from `lidararray.read` or `archive.raw`. They may be lazy; a day at a time is then in memory.
        Keep all channels: a profile counts as dark if none of them shows a return.
    channels
        The id of one channel, or of an analog and a counting one to glue.
    slot_minutes
        Gives the mean of each slot of this length, as an archive makes it: the profiles are averaged before the
        background is fitted, which is best for weak signals. By default each profile is given by itself.
    mask
        What `detect.cloud_mask` gives for these profiles. It adds `cloud_flag`, and those that it rejects are left out
        of the means.
    step_m, top_m
        The height of a cell, and the top of the grid above the lidar.
    station_altitude
        Of the lidar, in metres above sea level. By default the files' own.
    zenith_angle_deg
        Of the beam. By default the files' own.
    overlap
        An overlap function on the coordinate `range` (m along the beam), by which the signal is divided. Or what
        `calibrate.overlap` gives, which also brings its uncertainty and its lowest usable range. For the elastic signal
        it is taken to be right only within `overlap_tolerance`, so give 0 there for the Raman signal.
    atmosphere
        Pressure and temperature, as `molecular` takes them, for the molecular signal that is left in the background's
        window. By default the standard atmosphere.
    darks
        Raw dark profiles. By default those among each day's `raw`.
    **keys
        Any key of the station file's `[channels.ID]`, such as `zero_bin` or `dead_time_ns`: one value for all
        channels, or a dictionary by channel. Of `[signals.NAME]`: `wavelength_nm`, `full_overlap_m`, the tolerances of
        the overlap, and the keys of gluing.

    Returns
    -------
    `signal` on (time, altitude), with `signal_uncertainty`, `background_uncertainty`, `signal_systematic_terms` and
    `quality_flag`. `status` says why a profile or slot is not fit to use. Single profiles keep a ceilometer's
    `instrument_cloud_base`, for `detect.cloud_mask`.

    Examples
    --------
    >>> import lidararray
    >>> raw = lidararray.read("demo/raw").sel(time=slice("2024-09-14T00", "2024-09-14T00"))
    >>> keys = {"zero_bin": {"BT0": 5}, "dead_time_ns": 4, "full_overlap_m": 350}
    >>> elastic = lidararray.preprocess.signal(raw, ["BT0", "BC0"], slot_minutes=30, **keys)
    >>> elastic.wavelength, elastic.units, elastic.profile_count.values.tolist()
    (354.7, 'mV m2', [12, 12])
    """
    given, raw = raw, checked_raw(raw, "raw")
    minutes = GRID.slot_minutes if slot_minutes is None else slot_minutes
    grid = checked_keys(Grid, slot_minutes=minutes, step_m=step_m, top_m=top_m)
    if station_altitude is None and "altitude" not in raw.attrs:
        raise InputError("The files do not state the lidar's altitude. Give station_altitude, in m above sea level.")
    ground = raw.attrs["altitude"] if station_altitude is None else station_altitude
    ground = STATION_ALTITUDE.check("station_altitude", ground)
    if zenith_angle_deg is not None:
        zenith_angle_deg = ZENITH_ANGLE.check("zenith_angle_deg", zenith_angle_deg)
    recorders, signal_keys = checked_channels(raw, channels, keys, grid)
    wavelength = signal_keys.wavelength_nm or credible_wavelength(recorded_wavelengths(raw, signal_keys.channels))
    if wavelength is None:
        raise InputError(f"The files give {signal_keys.channels[0]} no usable wavelength. Give wavelength_nm.")

    table = None if isinstance(overlap, xr.Dataset) else overlap_table(overlap)
    day = _Day(recorders, signal_keys, grid, ground, zenith_angle_deg, wavelength, table, slot_minutes)
    times, altitude = raw["time"].values, grid.altitudes(ground)
    result_times = times if slot_minutes is None else slot_groups(times, grid.slot_minutes)[1]
    nothing = xr.Dataset()
    air = nothing if atmosphere is None else molecular(altitude, wavelength, atmosphere=atmosphere)[["number_density"]]
    if "time" in air.dims:
        air = air.sel(time=result_times, method="nearest").assign_coords(time=result_times)
    inputs = [raw, nothing if mask is None else mask_at(mask, times, altitude), air]
    # Under another name for their time, all dark profiles reach each day.
    inputs.append(nothing if darks is None else checked_darks(darks, raw).rename(time="dark_time"))
    inputs.append(overlap_at(overlap, result_times, altitude) if isinstance(overlap, xr.Dataset) else nothing)
    axes = {"altitude": altitude, "source": day.sources}
    result = map_days(day, inputs, result_times, day.outputs(masked=mask is not None), axes)
    if slot_minutes is None:
        # Chunked like the rest of the result.
        for name, bases in reported_bases(given).items():
            chunks = result["signal"].chunksizes
            result[name] = bases.chunk({"time": chunks["time"]}) if chunks else bases.compute()
    place = {key: raw.attrs[key] for key in ("latitude", "longitude") if key in raw.attrs}
    return labelled_signal(result, signal_attrs(raw, recorders, wavelength) | {"station_altitude": ground} | place)


def reported_bases(raw: xr.Dataset) -> dict[str, xr.Variable]:
    """The cloud bases of the instrument's own software, if it has any, to assign to its single profiles."""
    return {REPORTED: raw.variables[REPORTED]} if REPORTED in raw else {}


@dataclass(frozen=True)
class _Day:
    """Pre-processes one day in memory."""

    recorders: list[Recorder]
    keys: SignalKeys
    grid: Grid
    station_altitude: float
    zenith_angle: float | None
    wavelength: float
    overlap: tuple[Floats, Floats] | None
    slot_minutes: int | None

    @property
    def sources(self) -> list[str]:
        return systematic_sources([recorder.detection for recorder in self.recorders], darks=True)

    def outputs(self, *, masked: bool) -> dict[str, tuple[str, ...]]:
        outputs: dict[str, tuple[str, ...]] = dict.fromkeys(ON_CELLS, ("altitude",))
        outputs |= {TERMS: ("source", "altitude")} | dict.fromkeys((*ON_PROFILES, *SPAN, "profile_count", "status"), ())
        if len(self.recorders) == 2:
            outputs |= dict.fromkeys(OF_GLUING, ())
        if self.slot_minutes is None:
            outputs |= {"saturation": (), "measurement": ()}
        if masked:
            outputs["cloud_flag"] = ("altitude",)
        return outputs

    def __call__(
        self, raw: xr.Dataset, mask: xr.Dataset, air: xr.Dataset, darks: xr.Dataset, fitted: xr.Dataset
    ) -> xr.Dataset:
        stated = raw["measurement"].values
        measurement = np.where((stated == Measurement.SKY) & is_dark(raw), Measurement.DARK, stated)
        dark = measurement == Measurement.DARK
        darks = _really_dark(darks.rename(dark_time="time")) if darks else raw.isel(time=dark)
        status = profile_status(measurement, mask["screening"].values if mask else Status.GOOD)
        groups: Integers
        if self.slot_minutes is None:
            groups, times = np.arange(len(status)), raw["time"].values
        else:
            groups, times = slot_groups(raw["time"].values, self.slot_minutes)
        outputs, count = self.outputs(masked=bool(mask)), len(times)
        sizes = {"altitude": self.grid.cells, "source": len(self.sources)}
        arrays = {name: np.full((count, *(sizes[dim] for dim in dims)), _empty(name)) for name, dims in outputs.items()}

        used = np.full(len(status), -1)
        for rows in self._stretches(raw, np.flatnonzero(~dark)):
            part = at_one_angle(raw.isel(time=rows), self.zenith_angle)
            places, own = np.unique(groups[rows], return_inverse=True)
            if self.slot_minutes is not None:
                own = np.where(status[rows] == Status.GOOD, own, -1)
            means, live = self._means(part, darks, air.isel(time=places, missing_dims="ignore"), own, times[places])
            if fitted:
                means = with_fitted_overlap(means, fitted.isel(time=places), self.keys)
            used[rows] = np.where((own >= 0) & live, groups[rows], -1)
            for name in set(means.data_vars) & set(arrays):
                arrays[str(name)][places] = means.variables[name].transpose("time", ...).values

        start, stop = raw["time_bounds"].values.T
        arrays |= dict(zip(SPAN, time_span(start, stop, used, count), strict=True))
        arrays["measurement"] = measurement if self.slot_minutes is None else np.zeros(count)
        fit = np.isfinite(arrays["signal"]).any(-1) & (np.bincount(groups, status == Status.GOOD, count) > 0)
        arrays["status"] = np.where(fit, Status.GOOD, commonest_reason(status, groups, count))
        if mask:
            members = np.where(clear_or_all(status, groups, count), groups, -1)
            arrays["cloud_flag"] = reduce_groups(np.bitwise_or, mask["cloud_mask"].values, members, count)
        return xr.Dataset({name: (("time", *dims), arrays[name]) for name, dims in outputs.items()})

    def _stretches(self, raw: xr.Dataset, rows: Rows) -> Iterator[Rows]:
        """The profiles that are binned together. A slot's mean comes from the stretch that lasts longest in it."""
        if not len(rows):
            return
        angle = np.nan if self.zenith_angle is None else self.zenith_angle
        states = instrument_states(raw, rows, np.full(len(rows), angle))
        kinds = np.unique(states, axis=0, return_inverse=True)[1].ravel()
        slots_a_day = MINUTES_A_DAY // self.grid.slot_minutes
        slots = raw["time"].values[rows].astype("M8[m]").astype(np.int64) // self.grid.slot_minutes % slots_a_day
        seconds = np.zeros((kinds.max() + 1, slots_a_day))
        np.add.at(seconds, (kinds, slots), durations(raw)[rows])
        serves = (kinds == seconds.argmax(axis=0)[slots]) | (self.slot_minutes is None)
        for kind in np.unique(kinds):
            own = (kinds == kind) & serves
            yield from (rows[own][piece] for piece in pieces(slots[own], slots_a_day, self.grid.cells))

    def _means(
        self, raw: xr.Dataset, darks: xr.Dataset, air: xr.Dataset, groups: Integers, times: np.ndarray
    ) -> tuple[xr.Dataset, Booleans]:
        """With the profiles in which the signal is live."""
        beam = BeamGrid.of(raw, self.grid, self.station_altitude, self.zenith_angle)
        channels = [bin_channel(raw, suitable_darks(darks, raw), recorder, beam) for recorder in self.recorders]
        binned = BinnedSignal(raw, self.recorders, channels, self.keys, beam, self.wavelength, lambda: self.overlap)
        own_air = (lambda wavelength: air) if air else None
        if self.slot_minutes is None:
            means = binned.with_saturation(binned.average(None, times, own_air))
        else:
            means = binned.average(groups, times, own_air)
        means["voltage"] = ("time", np.full(len(times), np.median(raw["voltage"].values[:, self.recorders[0].index])))
        # A source that does not apply today changes the signal by nothing.
        terms = means[TERMS].reindex(source=self.sources, fill_value=0.0) + 0 * means["signal"]
        return means.drop_dims("source").assign({TERMS: terms}), binned.live


def _really_dark(darks: xr.Dataset) -> xr.Dataset:
    lit = (darks["measurement"].values != Measurement.DARK) & ~is_dark(darks)
    if lit.any():
        time = darks["time"].values[lit][0].astype("M8[s]")
        raise InputError(f"darks holds a profile with a laser return, at {time}. Give only dark profiles.")
    return darks


def _empty(name: str) -> Any:
    """What a variable holds where there is no profile."""
    return np.nan if VARIABLES[name].dtype.startswith("float") else VARIABLES[name].fill_value
