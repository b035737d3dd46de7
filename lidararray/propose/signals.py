"""The `[signals]` tables."""

from dataclasses import dataclass, replace

import xarray as xr

from ..preprocess.companions import recorder_number
from ..preprocess.recorder import LIGHT, channel_ids, channel_number, exact_line
from ..products.pairing import DEPOLARIZATION, Light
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
# A telescope counts as near-range if its overlap is complete within this fraction of another's range of full overlap.
# Tuned: by judgement.
NEARER = 0.6
# A larger molecular depolarisation ratio in the files is ignored. Tuned: by judgement.
MAX_MOLECULAR_DEPOLARIZATION = 0.05


@dataclass(frozen=True)
class Candidate:
    """A possible signal: the channels that see one light, and the raw profiles of the set-up that has them."""

    light: Light
    raw: xr.Dataset
    survey: Survey = Survey()  # noqa: RUF009  (it is frozen)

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

    def is_nitrogen_line_of(self, laser: float) -> bool:
        return abs(self.wavelength - 1 / (1 / laser - NITROGEN_SHIFT)) < RAMAN_TOLERANCE_NM

    @property
    def is_nitrogen_line(self) -> bool:
        return any(self.is_nitrogen_line_of(line) for line in LASER_LINES) and not self.is_elastic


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


def pair_table(name: str, parts: dict[str, str], named: dict[str, Candidate]) -> TomlTable:
    table = TomlTable(
        ("signals", name), "A total signal from two polarisations; its products also give depolarisation."
    )
    for key, part in parts.items():
        table.set(key, part)
    if "cross" not in parts:
        return table
    cross = named[parts["cross"]]
    if gain := cross.stated("stated_gain_ratio"):
        table.set("gain_ratio", gain, "the files hold calibrated signals")
    else:
        table.suggest("gain_ratio", 1.0, "cross over the other; without it, ±45° calibration measurements give it")
    for key, part in parts.items():
        pair = [named[part].stated(f"crosstalk_{letter}") for letter in "gh"]
        if None not in pair:
            table.set(f"{key}_gh", pair, "from the files")
    depolarization = float(cross.raw.attrs.get("molecular_depolarization", -1))
    if 0 <= depolarization <= MAX_MOLECULAR_DEPOLARIZATION:
        table.set("molecular_depolarization", round(depolarization, 5), "from the files")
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
