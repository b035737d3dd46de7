"""The result of a test for one channel or pair, and its ASCII file in the layout of ACTRIS's tools."""

import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ...kernels.compiled import Floats
from ...preprocess.stretches import durations
from .channels import ChannelUnderTest

Judgement = Literal["pass", "fail", "not judged"]
MODES = {"counting": "photon"}


@dataclass(frozen=True)
class QaResult:
    """`header` holds the file's lines after the third, and `columns` its table, which begins with the range in m."""

    channels: tuple[ChannelUnderTest, ...]
    verdict: Judgement
    evidence: str
    values: dict[str, float]
    header: dict[str, str]
    columns: dict[str, Floats]
    draw: Callable[[Figure], None]
    # Of two results for one channel, such as those of quadrants and rings.
    part: str = ""

    @property
    def ids(self) -> list[str]:
        return [channel.recorder.id for channel in self.channels]

    @property
    def light(self) -> str:
        first = self.channels[0]
        kind = "/".join(channel.polarization for channel in self.channels)
        return f"{first.wavelength:.0f}, {kind}, {MODES.get(first.recorder.detection, first.recorder.detection)}"

    def text(self, *, dark_subtracted: bool) -> str:
        """Rows that lack a value are left out."""
        site = self.channels[0].recording.settings.station
        header = {
            "station ID": site.id,
            "system": f"{site.instrument or 'lidar'} - {site.name}",
            "signal": f"{self.light}, {'' if dark_subtracted else 'not-'}dark-subtracted",
        }
        lines = [_ascii(f"{key} = {value}") for key, value in (header | self.header).items()]
        table = np.column_stack(list(self.columns.values()))
        table[:, 0] /= 1e3
        rows = (", ".join(f"{value:.6e}" for value in row) for row in table[np.isfinite(table).all(axis=1)].tolist())
        return "\n".join([*lines, ", ".join(self.columns), *rows, ""])


def _ascii(line: str) -> str:
    plain = unicodedata.normalize("NFKD", line).encode("ascii", "ignore").decode()
    return "".join(character if character.isprintable() else " " for character in plain)


def stamp(time: np.datetime64) -> str:
    return f"{time.astype('M8[s]').item():%d.%m.%Y, %H:%M}"


def time_line(raw: xr.Dataset, what: str = "measurement") -> dict[str, str]:
    """The start in UTC, and the seconds that the profiles took, without the pauses."""
    when = f"{stamp(raw['time_bounds'].values.min())}UTC, {durations(raw).sum():.0f} s"
    return {f"date of {what}, time, duration of measurement": when}


def km(*ranges: float) -> str:
    return " to ".join(f"{one / 1e3:.1f}" for one in ranges) + " km"
