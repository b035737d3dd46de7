"""The station and its grid."""

import math

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from .section import Section

MINUTES_A_DAY = 1440
LEAST_CELLS, MAX_CELLS = 8, 10_000
# A beam further from the zenith gives no profile in height. Tuned: by judgement.
MAX_ZENITH_DEG = 85
# The keys of `[station]` that no result depends on.
LABELS = frozenset({"name", "id", "moving", "names_in_files"})


class Site(Section):
    """`[station]`: where the lidar stands."""

    name: str = Field(min_length=1)
    """As it shall appear in pictures and files."""
    id: str = Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]{0,31}$")
    """A short code of letters and digits, used in file names and catalogs."""
    latitude: float = Field(ge=-90, le=90)
    """Degrees north."""
    longitude: float = Field(ge=-180, le=360)
    """Degrees east."""
    altitude_m: float = Field(ge=-500, le=9000)
    """Of the lidar, above sea level."""
    utc_offset_h: float = Field(0, ge=-14, le=14, multiple_of=0.25)
    """The recorder's clock minus UTC."""
    zenith_angle_deg: float | None = Field(None, ge=0, lt=MAX_ZENITH_DEG)
    """Of the beam, if the files' angle is wrong."""
    instrument: str = ""
    """A label. Change it in a period after a repair: nothing is averaged or calibrated across the change."""
    find_telecover: bool = True
    """Whether telecover measurements that neither a path nor a period declares are recognised in the data."""
    moving: bool = False
    """The lidar travels, so `ingest` does not hold the files' positions against this one. Products still use this."""
    names_in_files: tuple[str, ...] = ()
    """Site names under which raw files are this station's, whatever position they state."""


class Grid(Section):
    """`[grid]`: the times and heights of all products."""

    slot_minutes: int = Field(30, ge=1, le=MINUTES_A_DAY)
    """The length of a slot; it must divide a day."""
    fine_minutes: int | None = Field(None, ge=1)
    """The step of the quicklook and of attenuated backscatter; it must divide a slot. By default 5, or else 1."""
    step_m: float = Field(60, ge=1, le=2000)
    """The height of a cell."""
    top_m: float = Field(15000, ge=500, le=80000)
    """Above the station."""

    @model_validator(mode="after")
    def _fits(self) -> "Grid":
        if MINUTES_A_DAY % self.slot_minutes:
            raise ValueError(f"slot_minutes is {self.slot_minutes}, which does not divide a day of 1440 minutes")
        if self.slot_minutes % self.minutes(fine=True):
            raise ValueError(f"fine_minutes is {self.fine_minutes}, which does not divide a slot")
        if not LEAST_CELLS <= self.cells <= MAX_CELLS:
            raise ValueError(
                f"top_m and step_m give {self.cells} cells; from {LEAST_CELLS} to {MAX_CELLS} are possible"
            )
        return self

    @property
    def cells(self) -> int:
        return int(self.top_m / self.step_m + 1e-9)

    def minutes(self, *, fine: bool = False) -> int:
        return (self.fine_minutes or math.gcd(self.slot_minutes, 5)) if fine else self.slot_minutes

    def altitudes(self, station_altitude: float) -> NDArray[np.float64]:
        """The cells' centres above sea level. The lowest cell starts at the lidar."""
        return station_altitude + (np.arange(self.cells) + 0.5) * self.step_m
