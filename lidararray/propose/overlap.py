"""The table of a signal with channels, and what it says of the overlap."""

from ..preprocess.overlap import ESTIMATED_FADE, ESTIMATED_TOLERANCE
from .signals import NEARER, Candidate
from .text import TomlTable

PARTS = ("parallel", "total", "cross")
# Tuned: by judgement, to reach a clear night in most weathers.
ANALOG_DAYS = 7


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
    if len(one.light.channels) == 2:
        table.set("analog_days", ANALOG_DAYS, "by day, analog is trusted as far as these days' nights show")
    _full_overlap(table, one, others)
    return table


def propose_fit(tables: list[TomlTable], products: list[TomlTable], candidates: dict[str, Candidate]) -> None:
    """Where there is a Raman signal, the overlap of the products' signals is fitted."""
    raw = {
        name: one
        for name, one in candidates.items()
        if one.detection in ("analog", "counting") and one.stated("full_overlap") is None and not one.is_dead
    }
    by_name = {table.path[1]: table for table in tables if table.active}
    active = [table.values for table in products if table.active]
    has_raman = any(one.is_nitrogen_line for one in raw.values())
    # With two telescopes, their ranges of full overlap tell which is which.
    one_telescope = all(one.shares_telescope(other) for one in raw.values() for other in raw.values())
    from_nights = one_telescope and any("raman" in keys for keys in active)
    for name in dict.fromkeys(keys[role] for keys in active for role in ("elastic", "raman") if role in keys):
        parts = [by_name[name].values[key] for key in PARTS if key in by_name[name].values] or [name]
        if not set(parts) <= raw.keys():
            continue
        if not has_raman:
            by_name[name].suggest("overlap", "fitted", "takes the range of full overlap from all clean profiles")
            continue
        by_name[name].set("overlap", "fitted", "from this archive's own Raman nights")
        for part in parts if from_nights else ():
            by_name[part].switch_off("full_overlap_m", "full_overlap_tolerance", "full_overlap_fade_m")
