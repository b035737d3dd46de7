"""The `[signals]` tables."""

from dataclasses import dataclass, replace

import xarray as xr

from ..preprocess.companions import recorder_number
from ..preprocess.recorder import LIGHT, channel_ids, channel_number, exact_line
from ..products.pairing import DEPOLARIZATION, Light
from .returns import Return
from .survey import Survey
from .text import TomlTable

# The wavelengths (nm) of the lasers that are recognised. Tuned: by judgement, to the lasers common in lidars.
LASER_LINES = (
    266.0,
    308.0,
    351.1,
    354.7,
    510.6,
    523.5,
    527.0,
    532.1,
    694.3,
    808.0,
    905.0,
    910.5,
    1047.0,
    1064.2,
    1550.0,
)
# The vibrational Raman shift of nitrogen (1/nm), which serves only to recognise channels. It is a physical constant,
# but no source is on record, so it is marked Tuned.
NITROGEN_SHIFT = 2330.7e-7
# A channel within this distance (nm) of a laser line is elastic. Tuned: by judgement.
ELASTIC_TOLERANCE_NM = 0.6
# A channel within this distance (nm) of a laser's nitrogen line is its Raman channel. Tuned: by judgement.
RAMAN_TOLERANCE_NM = 1.5
# The rotational Raman lines that lidars use lie this far (1/cm) on the short side of the laser's. Derived: from beyond
# the rounding of a label at 1064 nm, to where the lines of nitrogen have faded.
ROTATIONAL_SHIFTS = (20.0, 250.0)
# A telescope counts as near-range if its overlap is complete within this fraction of another's range of full overlap.
# Tuned: by judgement.
NEARER = 0.6


@dataclass(frozen=True)
class Candidate:
    """A possible signal: the channels that see one light, and the raw profiles of the set-up that has them."""

    light: Light
    raw: xr.Dataset
    survey: Survey = Survey()  # noqa: RUF009  (it is frozen)
    returned: Return | None = None

    def stated(self, name: str) -> float | None:
        return channel_number(self.raw, name, channel_ids(self.raw).index(self.light.channels[0]))

    @property
    def detection(self) -> str:
        return str(self.raw.variables["detection"].values[channel_ids(self.raw).index(self.light.channels[0])])

    @property
    def wavelength(self) -> float:
        return exact_line(round(self.stated("wavelength") or 0, 3))

    @property
    def is_elastic(self) -> bool:
        if self.light.kind == DEPOLARIZATION:
            return False
        if emitted := self.stated("emitted_wavelength"):
            return abs(emitted - self.wavelength) < ELASTIC_TOLERANCE_NM
        at_a_laser_line = any(abs(self.wavelength - line) < ELASTIC_TOLERANCE_NM for line in LASER_LINES)
        return self.detection == "calibrated" or at_a_laser_line

    @property
    def is_dead(self) -> bool:
        return self.returned is not None and set(self.returned.dead) == set(self.light.channels)

    def rotational_shift(self, laser: float) -> float | None:
        """In 1/cm, if this is a rotational Raman line of that laser."""
        shift = 1e7 / self.wavelength - 1e7 / laser
        if self.is_elastic or self.light.kind == DEPOLARIZATION:
            return None
        return shift if ROTATIONAL_SHIFTS[0] <= shift <= ROTATIONAL_SHIFTS[1] else None

    def is_nearer_than(self, other: "Candidate") -> bool:
        """Whether this is of a near-range telescope and the other is not, by the files or else by their overlaps.

        An aerosol layer can move one signal's peak, so the rise below the peak must say the same.
        """
        telescopes = (self.light.telescope, other.light.telescope)
        if all(telescopes):
            return telescopes == ("near", "far")
        own, others = self.survey.full_overlap, other.survey.full_overlap
        if not (own and others):
            return telescopes[0] == "near"
        own_rise, other_rise = (one.returned.rise if one.returned else None for one in (self, other))
        return own < NEARER * others and not (own_rise and other_rise and own_rise >= NEARER * other_rise)

    def shares_telescope(self, other: "Candidate") -> bool:
        return not (self.is_nearer_than(other) or other.is_nearer_than(self))

    def is_nitrogen_line_of(self, laser: float) -> bool:
        return abs(self.wavelength - 1 / (1 / laser - NITROGEN_SHIFT)) < RAMAN_TOLERANCE_NM

    def is_raman_line_of(self, laser: float) -> bool:
        return self.is_nitrogen_line_of(laser) or self.rotational_shift(laser) is not None

    @property
    def is_nitrogen_line(self) -> bool:
        return any(self.is_raman_line_of(line) for line in LASER_LINES) and not self.is_elastic


def with_telescopes(candidates: list[Candidate]) -> list[Candidate]:
    """Mark a signal as near-range if another of its wavelength reaches full overlap at a much longer range."""

    def is_near(one: Candidate) -> bool:
        return one.survey.full_overlap is not None and any(
            other.light.wavelength == one.light.wavelength
            and other.raw is one.raw
            and (other.light.kind == one.light.kind or not one.light.kind)
            and one.survey.full_overlap < NEARER * (other.survey.full_overlap or 0)
            and one.survey.far_ratio < other.survey.far_ratio
            for other in candidates
        )

    def marked(one: Candidate) -> Candidate:
        if not one.light.telescope and is_near(one):
            return replace(one, light=replace(one.light, telescope="near"))
        return one

    return [marked(one) for one in candidates]


def with_dead_note(table: TomlTable, one: Candidate) -> TomlTable:
    """Say above a signal's table which of its channels are dead."""
    dead = one.returned.dead if one.returned else ()
    found = f"CHECK: no laser return in {' or '.join(dead)} in any sampled profile."
    if one.is_dead:
        table.note = f"{found} Products take a live signal in its place, if there is one."
    elif dead:
        (live,) = set(one.light.channels) - set(dead)
        table.note = f'{found} {live} serves alone then. If that is always so, state channels = ["{live}"].'
    return table


def merged_table(near: str, far: str) -> TomlTable:
    note = "Two telescopes as one signal. Check both overlaps first."
    return TomlTable(("signals", f"{far}_merged"), note, active=False).set("near", near).set("far", far)


def unusable_tables(raw: xr.Dataset, used: set[str]) -> dict[tuple[str, ...], TomlTable]:
    """A signal to complete by hand, for channels of light whose wavelength or bin width the files do not give."""
    units: dict[str, list[int]] = {}
    ids = channel_ids(raw)
    for index, channel in enumerate(ids):
        if channel not in used and raw.variables["detection"].values[index] in LIGHT:
            units.setdefault(recorder_number(channel) or channel, []).append(index)
    tables: dict[tuple[str, ...], TomlTable] = {}
    for members in units.values():
        channels = tuple(ids[index] for index in members[:2])
        recorded = channel_number(raw, "wavelength", members[0]) or 0
        note = f"CHECK. Not used: {' and '.join(channels)}. The files give a wavelength of {recorded:g} nm"
        if not channel_number(raw, "bin_width", members[0]):
            note += f" and no bin width: state bin_width_m under [channels.{channels[0]}]"
        table = TomlTable(("signals", f"unknown_{len(tables) + 1}"), f"{note}. To use it, complete this:", active=False)
        tables[channels] = table.set("channels", channels).set("wavelength_nm", 532.1, "the true one")
    return tables
