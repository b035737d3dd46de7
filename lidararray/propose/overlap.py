"""The table of a signal with channels, and what it says of the overlap."""

from ..preprocess.overlap import ESTIMATED_FADE, ESTIMATED_TOLERANCE
from .signals import NEARER, Candidate
from .text import TomlTable


def _full_overlap(table: TomlTable, one: Candidate, others: list[Candidate]) -> None:
    if (stated := one.stated("full_overlap")) is not None:
        table.suggest("full_overlap_m", stated, "usual for this instrument")
        return
    if one.detection == "volume_depolarization":
        return
    full, remark = one.survey.full_overlap, "estimate: where the signal stops rising; the true range may be longer"
    for other in others:
        # Aerosol moves the elastic signal's peak, but hardly moves the Raman signal's.
        if (
            other.is_nitrogen_line_of(one.wavelength)
            and other.light.telescope == one.light.telescope
            and other.raw is one.raw
        ):
            raman = other.survey.full_overlap
            if full and raman and NEARER < raman / full < 1 / NEARER:
                full, remark = raman, "estimate: where the Raman signal falls steadily; the true range may be longer"
    if full is None:
        table.suggest("full_overlap_m", 500, "too little signal to estimate it")
    else:
        table.set("full_overlap_m", full, remark)
        tolerance = max(ESTIMATED_TOLERANCE, one.survey.later_rise)
        table.set("full_overlap_tolerance", round(tolerance, 2), "may still be missing there; 0.01 if you measured it")
        table.set("full_overlap_fade_m", max(full, ESTIMATED_FADE), "that share is a quarter this much further out")


def light_table(name: str, one: Candidate, others: list[Candidate]) -> TomlTable:
    table = TomlTable(("signals", name))
    table.set("channels", one.light.channels, "analog and counting, glued" if len(one.light.channels) == 2 else "")
    _full_overlap(table, one, others)
    return table
