"""The text header that Licel's binary files and their ASCII export share."""

import re
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from math import nan
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from .. import limits
from ..source import Source
from .layout import position, raw_dataset, weather

_STAMP = rb"(\d\d?)[/.-](\d\d?)[/.-](\d{4})[ \t]+(\d\d?):(\d\d):(\d\d)"
# The file's name, then the site, start, stop and position.
START = re.compile(rb"[^\n]{0,300}\n([^\n]{0,100}?)" + _STAMP + rb"[ \t]+" + _STAMP + rb"([^\n]*)\n")
CHANNEL = re.compile(rb"[ \t]*\d[ \t]+\d[ \t]+\d+[ \t]+\d+[ \t][^\n]*\d[.,][A-Za-z][ \t]")
_NUMBER = re.compile(rb"[-+]?\d{1,9}(\.\d*)?")
_EPOCH = datetime(1970, 1, 1)
# An angle below this (degrees) counts from the horizon. Derived: midway between the two values that stand for the
# zenith, 0 and −90.
FROM_HORIZON_BELOW = -45

DETECTIONS = ("analog", "counting", "analog_squared", "counting_squared", "power_meter", "overflow")
POLARIZATIONS = {"o": "total", "p": "parallel", "l": "parallel", "s": "cross"}


class LicelChannel(NamedTuple):
    """The part of a channel's line that belongs to the set-up. The fields are the Dataset's coordinates."""

    channel: str
    wavelength: float
    polarization: str
    detection: str
    bin_width: float
    bins: int
    bin_shift: float
    adc_bits: int


@dataclass(frozen=True, slots=True)
class LicelChannels:
    """All channel lines. Shots, voltages and ranges can change from file to file within a set-up."""

    setup: tuple[LicelChannel, ...]
    settings: NDArray[np.float64]  # shots, voltage and input range, by channel
    length: int  # of the text, in bytes
    data_bytes: int  # of the sums in a binary file, with the line ends between the channels
    padded_bytes: int  # of a profile in memory, where all channels have the length of the longest


class LicelPlace(NamedTuple):
    """The end of the second line."""

    altitude: float
    longitude: float
    latitude: float
    zenith_angle: float
    celsius: float
    hectopascals: float


@dataclass(slots=True)
class Header:
    source: Source
    site: bytes
    bounds: tuple[float, float]  # seconds since 1970 on the recorder's clock
    place: LicelPlace
    channels: LicelChannels
    end: int  # where the last channel line ends


def parse_header(source: Source, text: bytes) -> Header:
    """Read the header at the start of `text`, which `START` matches."""
    start = START.match(text)
    assert start is not None
    try:
        bounds = _seconds(*start.group(2, 3, 4, 5, 6, 7)), _seconds(*start.group(8, 9, 10, 11, 12, 13))
        if not 0 <= bounds[1] - bounds[0] <= 86_400:
            raise ValueError("it stops before it starts, or more than a day later")
        place = _place(start[14])
        channels = _channels(_channel_lines(text, start.end()))
    except ValueError as error:
        raise source.error(f"the Licel header is damaged: {error}. Copy the file again, or leave it out.") from None
    return Header(source, start[1], bounds, place, channels, start.end() + channels.length)


def _seconds(day: bytes, month: bytes, year: bytes, hour: bytes, minute: bytes, second: bytes) -> float:
    try:
        if 1970 <= int(year) < 2200:
            stamp = datetime(int(year), int(month), int(day), int(hour), int(minute), int(second))
            return (stamp - _EPOCH).total_seconds()
    except ValueError:
        pass
    written = b"%s/%s/%s %s:%s:%s" % (day, month, year, hour, minute, second)
    raise ValueError(f"{written.decode()} is no date (day first) and time")


@lru_cache(maxsize=256)
def _place(text: bytes) -> LicelPlace:
    fields = text.partition(b'"')[0].replace(b",", b".").split()
    numbers = [float(field) if _NUMBER.fullmatch(field) else nan for field in fields] + [nan] * 7
    altitude, longitude, latitude, angle, _, celsius, hectopascals = numbers[:7]
    if not abs(angle) <= 180:
        raise ValueError("line 2 lacks altitude, longitude, latitude and zenith angle")
    # Scanning systems write -90 for the zenith and 0 for the horizon; a small negative angle is a tilt.
    zenith = abs(90 + angle) if angle < FROM_HORIZON_BELOW else abs(angle)
    return LicelPlace(altitude, longitude, latitude, zenith, celsius, hectopascals)


def _channel_lines(text: bytes, start: int) -> bytes:
    """From the third line to the header's end: what files of one run have in common, and so is parsed once."""
    ends = [end for end in (text.find(b"\n\r\n", start), text.find(b"\n\n", start)) if end >= 0]
    return text[start : min(ends) + 1] if ends else text[start:]


@lru_cache(maxsize=256)
def _channels(text: bytes) -> LicelChannels:
    lines = text.split(b"\n")[:-1]
    first = next((number for number, line in enumerate(lines) if CHANNEL.match(line)), 0)
    # Some scanning systems add lines of their own around the lasers' line.
    counts = [int(fields[4]) for line in lines[:first] if len(fields := line.split()) >= 5 and fields[4].isdigit()]
    if not counts:
        raise ValueError("the lines of lasers and channels are missing")
    found = next((n for n, line in enumerate(lines[first:]) if not CHANNEL.match(line)), len(lines) - first)
    if found not in counts:
        raise ValueError(f"it announces {counts[0]} channels and describes {found}")
    if found > limits.CHANNELS:
        raise ValueError(f"it has {found} channels, and the limit is {limits.CHANNELS}")
    setup, settings, seen = [], [], []
    for number, line in enumerate(lines[first : first + found], first + 3):
        try:
            channel, values = _channel(line)
        except (ValueError, IndexError):
            raise ValueError(f"line {number} is no channel") from None
        if channel.bins > limits.BINS:
            raise ValueError(f"line {number} claims {channel.bins:,} bins, and the limit is {limits.BINS:,}")
        seen.append(channel.channel)
        if (repeat := seen.count(channel.channel)) > 1:  # one recorder, two lasers
            channel = channel._replace(channel=f"{channel.channel}_{repeat}")
        setup.append(channel)
        settings.append(values)
    length = sum(len(line) + 1 for line in lines[: first + found])
    bins = [channel.bins for channel in setup]
    data_bytes = sum(4 * count + 2 for count in bins) - 2
    return LicelChannels(tuple(setup), np.array(settings).T, length, data_bytes, 4 * len(bins) * max(bins, default=0))


def _channel(line: bytes) -> tuple[LicelChannel, tuple[float, float, float]]:
    fields = line.partition(b'"')[0].replace(b",", b".").decode("ascii").split()
    _, kind, _, bins, _, voltage, width, light, _, _, shift, thousandths, bits, shots, level, name = fields[:16]
    wavelength, _, letter = light.rpartition(".")
    numbers = (voltage, width, wavelength, shift, thousandths, level)
    whole = bins.isdigit() and bits.isdigit() and shots.isdigit()
    if not (whole and name.isprintable() and all(_NUMBER.fullmatch(number.encode()) for number in numbers)):
        raise ValueError
    detection = "power_meter" if name.startswith(("PD", "PM")) else DETECTIONS[int(kind)]
    if int(bits) > 32 or int(shots) >= 2**31 or (int(kind) < 4 and not (int(bins) and float(width) > 0)):
        raise ValueError
    channel = LicelChannel(
        name,
        float(wavelength),
        POLARIZATIONS.get(letter.lower(), "unknown"),
        detection,
        float(width),
        int(bins),
        float(shift) + float(thousandths) / 1000,
        int(bits),
    )
    return channel, (int(shots), float(voltage), float(level))


def site_name(raw: bytes) -> str:
    """Decode a name that Windows wrote in the station's code page, which the file does not state."""
    try:
        name = raw.decode()
    except UnicodeDecodeError:
        # Western names have a few accents among ASCII letters; Cyrillic ones have no ASCII letters.
        name = raw.decode("cp1252" if re.search(rb"[A-Za-z]", raw) else "cp1251", "replace")
    return "".join(filter(str.isprintable, name)).strip()


def licel_dataset(headers: list[Header], signal: NDArray[Any], format_name: str) -> xr.Dataset:
    """Label the sums of files that share a set-up."""
    first = headers[0]
    shots, voltage, input_range = np.array([header.channels.settings for header in headers]).transpose(1, 0, 2)
    zenith, celsius, hectopascals = np.array([header.place[3:] for header in headers]).T
    return raw_dataset(
        signal,
        np.array([header.bounds for header in headers], np.int64).astype("datetime64[s]"),
        dict(zip(LicelChannel._fields, zip(*first.channels.setup, strict=True), strict=True)),
        {"shots": shots, "voltage": voltage, "input_range": input_range, "zenith_angle": zenith}
        | weather(hectopascals, celsius),
        {"format": format_name, "site": site_name(first.site)}
        | position(first.place.latitude, first.place.longitude, first.place.altitude),
    )
