"""The `[products]` tables."""

from itertools import pairwise

import numpy as np

from ..products.pairing import Light
from .polarization import impossible_depolarization
from .signals import Candidate
from .text import TomlTable

# The signal-to-noise ratio of one cell at 2 km below which a Raman signal gives no extinction. Tuned: by judgement.
RAMAN_RATIO = 20.0
# The tolerance (sr) of the assumed lidar ratio of 50 sr. Derived: twice it spans marine air (20 sr) and smoke (80 sr).
LIDAR_RATIO_SR, LIDAR_RATIO_TOLERANCE_SR = 50, 15
# A rotational Raman line at this shift (1/cm) does not follow the temperature. Derived: its level's energy is kT,
# which for nitrogen at 265 K is J = 9.
STEADY_SHIFT = 68.0
# Beyond this shift (1/cm) it follows the temperature too closely. Derived: the line then grows as T, which a lapse rate
# of 6.5 K/km turns into 12 /Mm of extinction.
MAX_SHIFT = 100.0
# Beyond this wavelength (nm), clean air may return too little light to be tested. Tuned: by judgement.
WEAK_AIR_NM = 800
CEILOMETERS = ("chm15k", "cl61", "e-profile")


def _klett(wavelength: int | str, signal: str, note: str) -> TomlTable:
    table = TomlTable(("products", f"klett_{wavelength}"), note).set("method", "klett").set("elastic", signal)
    table.set("lidar_ratio_sr", LIDAR_RATIO_SR, "assumed: 20-30 for marine air, 40-60 for dust, 50-80 for smoke")
    return table.set("lidar_ratio_tolerance_sr", LIDAR_RATIO_TOLERANCE_SR, "narrow it if you know the aerosol")


def _from_constant(wavelength: int, signal: str, *, calibrated: bool, active: bool) -> list[TomlTable]:
    note = "" if calibrated else "These two need the lidar constant, which is fitted from slots with clean air aloft."
    attenuated = TomlTable(("products", f"attenuated_{wavelength}"), note, active)
    layered = TomlTable(
        ("products", f"layered_{wavelength}"), "Aerosol profiles, also under clouds and by day.", active
    )
    layered.set("method", "layered").set("elastic", signal).set("lidar_ratio_sr", LIDAR_RATIO_SR, "assumed")
    layered.set("lidar_ratio_tolerance", LIDAR_RATIO_TOLERANCE_SR / LIDAR_RATIO_SR, "relative")
    return [attenuated.set("method", "attenuated").set("elastic", signal), layered]


def _lenders(
    one: Candidate, best: dict[int, TomlTable], signals: dict[str, Candidate], setups: list[list[Light]]
) -> tuple[str, ...]:
    """The live signals of shorter wavelengths that are always recorded beside this one, the nearest first."""
    names = [str(best[each].values["elastic"]) for each in sorted(best, reverse=True) if each <= WEAK_AIR_NM]
    beside = [setup for setup in setups if one.light in setup]
    return tuple(
        name for name in names if not signals[name].is_dead and all(signals[name].light in setup for setup in beside)
    )


def _raman_doubt(elastic: Candidate, line: Candidate, name: str) -> str:
    """Why a Raman product of these two signals is not switched on; empty if it is."""
    if not line.shares_telescope(elastic):
        return (
            f"CHECK: {name} and the elastic signal seem to be of two telescopes. Switch this on only if they are not."
        )
    if (line.rotational_shift(elastic.wavelength) or 0) > MAX_SHIFT:
        return f"CHECK: {name} is a rotational Raman line that changes with temperature, which passes for extinction."
    if not line.survey.near_ratio >= RAMAN_RATIO:
        return f"{name} hardly rises above its noise in these files. Switch this on if there are night measurements."
    return ""


def _raman(ranked: dict[str, Candidate], named: dict[str, Candidate], setups: list[list[Light]]) -> list[TomlTable]:
    """The product of the best elastic signal that has a good Raman signal beside it. `ranked` has the best first."""
    options = [
        (elastic, raman)
        for elastic, one in ranked.items()
        for raman, line in named.items()
        if line.is_raman_line_of(one.wavelength) and any(line.light in setup and one.light in setup for setup in setups)
    ]
    if not options:
        return []

    def rank(option: tuple[str, str]) -> tuple[bool, bool, bool, int, float]:
        one, line = ranked[option[0]], named[option[1]]
        # The vibrational line does not follow the temperature at all.
        unsteady = abs((line.rotational_shift(one.wavelength) or STEADY_SHIFT) - STEADY_SHIFT)
        doubted = bool(_raman_doubt(one, line, option[1]))
        return one.is_dead, doubted, not line.shares_telescope(one), list(ranked).index(option[0]), unsteady

    elastic, raman = min(options, key=rank)
    one, line = ranked[elastic], named[raman]
    doubt = _raman_doubt(one, line, raman)
    remark = ""
    if line.rotational_shift(one.wavelength):
        remark = "CHECK: taken as rotational Raman light that does not follow the temperature"
    table = TomlTable(("products", f"raman_{one.light.wavelength}"), doubt, active=not doubt).set("method", "raman")
    return [table.set("elastic", elastic).set("raman", raman, remark).set("angstrom", 1, "assumed")]


def _choice_note(ranked: dict[str, Candidate], miscalibrated: set[str]) -> str:
    """What is wrong with the best signal of a wavelength, or with those that were passed over for it."""
    (name, one), *others = ranked.items()
    if one.is_dead:
        return f"CHECK: {name} shows no laser return in the sample, and no other signal can serve."
    if name in miscalibrated:
        return f"CHECK: {name} has no possible calibration, and no total channel can serve. Too low in dust and ice."
    notes = [f"Not from {other}, which shows no laser return." for other, each in others if each.is_dead]
    notes += [
        f"CHECK: not from {other}, whose calibration is impossible." for other in ranked if other in miscalibrated
    ]
    return " ".join(notes)


def product_tables(
    named: dict[str, Candidate], pairs: dict[str, dict[str, str]], setups: list[list[Light]]
) -> list[TomlTable]:
    """For each laser wavelength, the products of its best signal."""
    # A total signal of two polarisations is ranked by its stronger part, and is preferred to that part.
    signals = {name: named[next(iter(parts.values()))] for name, parts in pairs.items()}
    signals |= {name: one for name, one in named.items() if one.light.kind in ("", "p")}
    signals = {name: one for name, one in signals.items() if one.is_elastic}

    miscalibrated = {name for name, parts in pairs.items() if impossible_depolarization(parts, named) is not None}
    # Without its cross part, such a pair is no more than the other part.
    incomplete = miscalibrated | {name for name, parts in pairs.items() if named[[*parts.values()][1]].is_dead}

    def rank(name: str) -> tuple[bool, bool, bool, bool, float]:
        one = signals[name]
        near = one.light.telescope == "near" or any(
            other.light.wavelength == one.light.wavelength
            and one.is_nearer_than(other)
            and one.survey.far_ratio < other.survey.far_ratio
            for other in signals.values()
        )
        whole = not one.light.kind or (name in pairs and name not in incomplete)
        return not one.is_dead, not near, whole, name in pairs, np.nan_to_num(one.survey.far_ratio)

    tables: list[TomlTable] = []
    best: dict[int, TomlTable] = {}
    for wavelength in sorted({one.light.wavelength for one in signals.values()}):
        ranked = sorted((name for name in signals if signals[name].light.wavelength == wavelength), key=rank)[::-1]
        name, one = ranked[0], signals[ranked[0]]
        of_wavelength = {other: signals[other] for other in ranked}
        note = _choice_note(of_wavelength, miscalibrated)
        calibrated, ceilometer = one.detection == "calibrated", one.raw.attrs.get("format") in CEILOMETERS
        if calibrated or ceilometer:
            tables += _from_constant(wavelength, name, calibrated=calibrated, active=True)
            tables[-2].note = f"{note} {tables[-2].note}".strip()
            best[wavelength] = tables[-1]
            continue
        if one.light.kind == "p" and name not in pairs:
            note = f"{note} Only the parallel light: too low in dust and ice.".strip()
        tables.append(_klett(wavelength, name, note))
        if wavelength > WEAK_AIR_NM and (lenders := _lenders(one, best, signals, setups)):
            tables[-1].set("reference_from", lenders, "where it finds no clean air itself; flagged")
        best[wavelength] = tables[-1]
        covered = [one.light in setup for setup in setups]
        for other in ranked:
            has = [signals[other].light in setup for setup in setups]
            if any(np.greater(has, covered)):
                label = other if other != str(wavelength) else f"{other}_other"
                tables.append(_klett(label, other, "For the files of another set-up."))
                covered = list(np.logical_or(covered, has))
        tables += _raman(of_wavelength, named, setups)

    best = {wavelength: table for wavelength, table in best.items() if not signals[table.values["elastic"]].is_dead}
    for short, long in pairwise(best):
        ramans = [table for table in tables if table.active and table.path[1] in (f"raman_{short}", f"raman_{long}")]
        first, second = ramans if len(ramans) == 2 else (best[short], best[long])
        table = TomlTable(("products", f"angstrom_{short}_{long}")).set("method", "angstrom")
        tables.append(table.set("first", first.path[1]).set("second", second.path[1]))
    if best and not any(table.path[1].startswith("layered") for table in tables):
        wavelength = min(best, key=lambda each: abs(each - 532))
        tables += _from_constant(wavelength, best[wavelength].values["elastic"], calibrated=False, active=False)
    return tables
