"""Findings on the products: values that the budget, the physical bounds or another instrument refuse."""

from collections.abc import Iterator

from ...kernels.quality.signal_shape import OVERLAP_REACH
from ...pipeline.outcome import counted
from ...quality.limits import BACKSCATTER_BOUND, EXTINCTION_BOUND, LIMITS
from ...station.products.raman import RamanKeys
from ...station.settings import Settings
from ...variables.verdicts import Verdict
from .finding import Diagnosis, Finding, Summary, span_of, total, typical
from .records import DayOfGroup, Records
from .signals import SOUNDING, afterpulse_cure, is_fitted, overlap_cure

# A verdict counts on a day if it spoils this share of a product, or this share of its slots' calibrations or columns.
# Tuned: on simulated sound lidars, which lose up to a tenth of a product to a standard atmosphere.
CELL_SHARE, SLOT_SHARE = 0.15, 0.5
# A constant that is off for so much of a day is more than an outlier. Tuned: by judgement.
CONSTANT_SHARE = 0.1
# The quantities that are quoted, the first that has a verdict, with the unit in which they are and its factor.
QUOTED = {
    "volume_depolarization": ("", 1.0),
    "backscatter": (" /(Mm sr)", 1e6),
    "attenuated_backscatter": (" /(Mm sr)", 1e6),
    "lidar_ratio": (" sr", 1.0),
    "extinction": (" /Mm", 1e6),
    "optical_depth": ("", 1.0),
}
# The verdicts that say that a value is wrong, but not what made it so.
SYMPTOMS = (Verdict.SYSTEMATIC_ERROR, Verdict.IMPOSSIBLE)
CURES = {
    "background": "Ingest dark measurements with --dark, and then lower background_tolerance under its channels.",
    "dark_profile": "Ingest dark measurements that are nearer in time.",
    "dead_time": "Measure the dead time, and state dead_time_ns under its counting channel.",
    "trigger_delay": "Measure the trigger delay, and state zero_bin under its channels.",
    "gluing": "State glue_height_m or glue_factor_mv_per_mhz under its signal.",
    "pressure": SOUNDING,
    "temperature": SOUNDING,
}

Case = tuple[DayOfGroup, dict[str, Summary]]


def product_findings(records: Records, explained: set[str]) -> Iterator[Finding]:
    """One for each verdict and elastic signal. A product of other products only repeats theirs.

    In the products that are `explained` by a fault of their signals, mere symptoms are put down to that fault.
    """
    found: dict[tuple[Verdict, str], list[Case]] = {}
    for one in records:
        for verdict in WORDS:
            if verdict in (*SYMPTOMS, Verdict.DISAGREES_WITH_CLEAN_AIR) and one.group in explained:
                continue
            refusals = {
                name: refusal
                for name in QUOTED
                if (refusal := one.part("values").get(name, {}).get("refused", {}).get(str(int(verdict))))
            }
            if _counts(one, verdict, refusals):
                keys = records.settings(next(iter(refusals.values()))["last"]).products.get(one.group)
                if keys and keys.elastic_signal:
                    found.setdefault((verdict, keys.elastic_signal), []).append((one, refusals))
    for (verdict, signal), cases in found.items():
        product = cases[0][0].group
        name = "optical_depth" if verdict == Verdict.DISAGREES_WITH_PHOTOMETER else next(iter(cases[0][1]))
        days = [refusals[name] for one, refusals in cases if one.group == product and name in refusals]
        diagnosis = WORDS[verdict](name, days, records.settings(days[-1]["last"]), product, signal)
        losses = ((one, one.spoiled_share(verdict)) for one, _ in cases)
        yield Finding(subject=product, **records.harm(losses), **span_of(days), **diagnosis._asdict())


def _counts(one: DayOfGroup, verdict: Verdict, refusals: dict[str, Summary]) -> bool:
    if verdict == Verdict.IMPOSSIBLE and refusals.get("backscatter", {}).get("assumed"):
        # That day's particles had another lidar ratio than the assumed one, which is no fault of the setting.
        return False
    if not refusals or (verdict in SYMPTOMS and _only_clean_air(refusals)):
        return False
    if verdict == Verdict.SYSTEMATIC_ERROR and next(iter(refusals.values())).get("lowest", True):
        # Aerosol is to be expected there. A budget too wide to measure it is no sign of a fault.
        return False
    if verdict == Verdict.DISAGREES_WITH_CLEAN_AIR:
        return one.refused_share(verdict) >= CONSTANT_SHARE
    if verdict == Verdict.WRONG_POLARIZATION:
        named = any(fault["verdict"] == verdict for fault in one.part("faults"))
        return not named and one.refused_share(verdict, "volume_depolarization") >= SLOT_SHARE
    if verdict == Verdict.DISAGREES_WITH_PHOTOMETER:
        return one.refused_share(verdict, "optical_depth") >= SLOT_SHARE
    # A measured lidar ratio exists only in aerosol, so its few cells weigh more than their number.
    if "lidar_ratio" in refusals and one.refused_share(verdict, "lidar_ratio") >= CELL_SHARE:
        return True
    return one.spoiled_share(verdict) >= CELL_SHARE


def _only_clean_air(refusals: dict[str, Summary]) -> bool:
    """Whether the refused cells lie aloft, and their values within the error that never matters."""
    name, refusal = next(iter(refusals.items()))
    bound = {"backscatter": BACKSCATTER_BOUND, "extinction": EXTINCTION_BOUND}.get(name)
    return bound is not None and not refusal.get("lowest", True) and abs(refusal["value"] or 0) < bound


def _value(name: str, days: list[Summary], verb: str = "is about") -> str:
    value, (unit, factor) = typical(days, "value"), QUOTED[name]
    quantity = name.replace("_", " ")
    about = "is negative" if value is None else f"{verb} {float(f'{value * factor:.2g}'):g}{unit}"
    return f"In {counted(total(days, 'slots'), 'slot')}, its {quantity} {about}"


def _polarization(name: str, days: list[Summary], _: Settings, product: str, signal: str) -> Diagnosis:
    return Diagnosis(
        "polarization",
        f"The polarisation calibration of the signal {signal} is wrong. {_value(name, days)}, which no air gives.",
        f"Under [signals.{signal}], check gain_ratio, calibration_k, the G and H values, and which signal is cross. "
        f"Or give a total signal as elastic under [products.{product}].",
    )


def _budget(name: str, days: list[Summary], _: Settings, product: str, signal: str) -> Diagnosis:
    source = days[-1].get("source", "background")
    return Diagnosis(
        "systematic_error",
        f"{_value(name, days)}, but the systematic error from the {source.replace('_', ' ')} could make that.",
        f"{CURES[source]} If the layer stays, the detector has afterpulses or a distorted analog baseline.",
    )


def _impossible(name: str, days: list[Summary], settings: Settings, product: str, signal: str) -> Diagnosis:
    shown = f"{_value(name, days, 'goes down to')}, which no air gives."
    others = "Afterpulses, a distorted analog baseline or a wrong zero_bin can do the same."
    # Extinction is too low where the Raman signal falls too slowly.
    rises = name in ("extinction", "lidar_ratio") and (typical(days, "value") or 0) < LIMITS[name].lowest
    near = (typical(days, "top") or 0) - settings.station.altitude_m < OVERLAP_REACH
    if days[-1].get("lowest") or (rises and near):
        cure = "raise full_overlap_m"
        if not is_fitted(signal, settings):
            cure = f"{overlap_cure(signal, settings)}, or {cure}"
        return Diagnosis(
            "overlap",
            f"{shown} So near to the lidar, the likely cause is an overlap that is still rising.",
            f"Under [signals.{signal}], {cure}. {others}",
        )
    keys = settings.products[product]
    if rises and isinstance(keys, RamanKeys):
        return Diagnosis(
            "afterpulses",
            f"{shown} Beyond any overlap, the likely cause is afterpulses or a wrong background in {keys.raman}.",
            afterpulse_cure(keys.raman, settings),
        )
    cure = f"The reference window may hold particles: set reference_m under [products.{product}]."
    if not settings.atmosphere.files:
        cure += f" {SOUNDING}"
    return Diagnosis("impossible_values", shown, f"{cure} {others}")


def _raman(name: str, days: list[Summary], _: Settings, product: str, signal: str) -> Diagnosis:
    return Diagnosis(
        "lidar_ratio",
        f"{_value(name, days)}, which the Raman signal contradicts beyond all uncertainties.",
        f"Under [products.{product}], correct lidar_ratio_sr, or name the Raman product in lidar_ratio_from.",
    )


def _photometer(name: str, days: list[Summary], settings: Settings, product: str, signal: str) -> Diagnosis:
    cure = f"Check full_overlap_m under [signals.{signal}], and scale_height_m under [products.{product}]."
    if settings.products[product].method in ("klett", "iterative"):
        cure = f'Set lidar_ratio_from = "photometer" under [products.{product}]. {cure}'
    evidence = f"{_value(name, days)}, but the photometer's is {typical(days, 'photometer'):.2g}."
    return Diagnosis("photometer", evidence, cure)


def _constant(name: str, days: list[Summary], _: Settings, product: str, signal: str) -> Diagnosis:
    return Diagnosis(
        "lidar_constant",
        f"For some hours, clean air shows another lidar constant of the signal {signal} than the one that was used.",
        "Lower smoothing_days under [calibration], or correct the constant stated there.",
    )


WORDS = {
    Verdict.WRONG_POLARIZATION: _polarization,
    Verdict.SYSTEMATIC_ERROR: _budget,
    Verdict.IMPOSSIBLE: _impossible,
    Verdict.DISAGREES_WITH_RAMAN: _raman,
    Verdict.DISAGREES_WITH_PHOTOMETER: _photometer,
    Verdict.DISAGREES_WITH_CLEAN_AIR: _constant,
}
