"""Findings on the products: values that the budget, the physical bounds or another instrument refuse."""

from collections.abc import Iterator

from ...pipeline.outcome import counted
from ...station.settings import Settings
from ...variables.verdicts import Verdict
from .finding import Finding, Summary, span_of, total, typical
from .records import DayOfGroup, Records
from .signals import SOUNDING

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


def product_findings(records: Records) -> Iterator[Finding]:
    """One for each verdict and elastic signal. A product of other products only repeats theirs."""
    found: dict[tuple[Verdict, str], list[Case]] = {}
    for one in records:
        for verdict in WORDS:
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
        kind, evidence, cure = WORDS[verdict](name, days, records.settings(days[-1]["last"]), product, signal)
        losses = ((one, one.spoiled_share(verdict)) for one, _ in cases)
        yield Finding(kind, product, **records.harm(losses), **span_of(days), evidence=evidence, cure=cure)


def _counts(one: DayOfGroup, verdict: Verdict, refusals: dict[str, Summary]) -> bool:
    if verdict == Verdict.IMPOSSIBLE and refusals.get("backscatter", {}).get("assumed"):
        # That day's particles had another lidar ratio than the assumed one, which is no fault of the setting.
        return False
    if not refusals:
        return False
    if verdict == Verdict.DISAGREES_WITH_CLEAN_AIR:
        return one.refused_share(verdict) >= CONSTANT_SHARE
    if verdict == Verdict.WRONG_POLARIZATION:
        return one.refused_share(verdict, "volume_depolarization") >= SLOT_SHARE
    if verdict == Verdict.DISAGREES_WITH_PHOTOMETER:
        return one.refused_share(verdict, "optical_depth") >= SLOT_SHARE
    return one.spoiled_share(verdict) >= CELL_SHARE


def _value(name: str, days: list[Summary], verb: str = "is about") -> str:
    value, (unit, factor) = typical(days, "value"), QUOTED[name]
    quantity = name.replace("_", " ")
    about = "is negative" if value is None else f"{verb} {float(f'{value * factor:.2g}'):g}{unit}"
    return f"In {counted(total(days, 'slots'), 'slot')}, its {quantity} {about}"


def _polarization(name: str, days: list[Summary], _: Settings, product: str, signal: str) -> tuple[str, str, str]:
    return (
        "polarization",
        f"The polarisation calibration of the signal {signal} is wrong. {_value(name, days)}, which no air gives.",
        f"Under [signals.{signal}], check gain_ratio, calibration_k, the G and H values, and which signal is cross. "
        f"Or give a total signal as elastic under [products.{product}].",
    )


def _budget(name: str, days: list[Summary], _: Settings, product: str, signal: str) -> tuple[str, str, str]:
    source = days[-1].get("source", "background")
    return (
        "systematic_error",
        f"{_value(name, days)}, but the systematic error from the {source.replace('_', ' ')} could make that.",
        f"{CURES[source]} If the layer stays, the detector has afterpulses or a distorted analog baseline.",
    )


def _impossible(name: str, days: list[Summary], settings: Settings, product: str, signal: str) -> tuple[str, str, str]:
    cure = f"The reference window may hold particles: set reference_m under [products.{product}]."
    if days[-1].get("lowest", True):
        cure = (
            f"The overlap may still be rising: raise full_overlap_m or give an overlap_file under [signals.{signal}]."
        )
    air = "" if settings.atmosphere.files else f" {SOUNDING}"
    return (
        "impossible_values",
        f"{_value(name, days, 'goes down to')}, which no air gives.",
        f"{cure}{air} Afterpulses, a distorted analog baseline or a wrong zero_bin can do the same.",
    )


def _raman(name: str, days: list[Summary], _: Settings, product: str, signal: str) -> tuple[str, str, str]:
    return (
        "lidar_ratio",
        f"{_value(name, days)}, which the Raman signal contradicts beyond all uncertainties.",
        f"Under [products.{product}], correct lidar_ratio_sr, or name the Raman product in lidar_ratio_from.",
    )


def _photometer(name: str, days: list[Summary], settings: Settings, product: str, signal: str) -> tuple[str, str, str]:
    cure = f"Check full_overlap_m under [signals.{signal}], and scale_height_m under [products.{product}]."
    if settings.products[product].method in ("klett", "iterative"):
        cure = f'Set lidar_ratio_from = "photometer" under [products.{product}]. {cure}'
    return "photometer", f"{_value(name, days)}, but the photometer's is {typical(days, 'photometer'):.2g}.", cure


def _constant(name: str, days: list[Summary], _: Settings, product: str, signal: str) -> tuple[str, str, str]:
    return (
        "dew",
        f"For some hours, clean air shows another lidar constant of the signal {signal} than the one that was used, "
        "as when dew or dirt is on the window.",
        "Heat or clean the window. Lower smoothing_days under [calibration], or correct the constant stated there.",
    )


WORDS = {
    Verdict.WRONG_POLARIZATION: _polarization,
    Verdict.SYSTEMATIC_ERROR: _budget,
    Verdict.IMPOSSIBLE: _impossible,
    Verdict.DISAGREES_WITH_RAMAN: _raman,
    Verdict.DISAGREES_WITH_PHOTOMETER: _photometer,
    Verdict.DISAGREES_WITH_CLEAN_AIR: _constant,
}
