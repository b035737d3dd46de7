"""Findings on the signals: faults of their shape, dead channels, and profiles that were dropped."""

from collections.abc import Iterator

from ...archive.raw import day_name
from ...pipeline.outcome import counted
from ...quality.faults import SHARED_FAULTS
from ...station.products.raman import RamanKeys
from ...station.settings import Settings
from ...station.shared_overlap import shared_overlaps
from ...variables.flags import Status
from ...variables.verdicts import Verdict
from .finding import Diagnosis, Finding, Summary, span_of, total, typical
from .records import DayOfGroup, Records
from .settings import MeasuredChannels

# A fault counts on a day if it shows in this share of its slots or profiles. Tuned: by judgement; chance hits fewer.
LEAST_SHARE = 0.15
# A slot that fails in one of these ways while its signal shows a fault is put down to that fault.
UNCALIBRATED = (Status.NO_REFERENCE_WINDOW, Status.TOO_NOISY, Status.UNSTABLE, Status.NO_INPUT_PRODUCT)
SOUNDING = 'Give soundings or model profiles: files = ["soundings/*"] under [atmosphere].'


Case = tuple[DayOfGroup, Summary]


def signal_findings(records: Records, channels: MeasuredChannels) -> Iterator[Finding]:
    """One for each signal and kind of fault. A wrong lag or dead time has a finding of its own."""
    for (verdict, signal), cases in _lasting_faults(records).items():
        faults = _of_best_witness(cases)
        witness, settings = faults[-1]["signal"], records.settings(faults[-1]["last"])
        leading = settings.leading_signal(witness) if witness in settings.signals else witness
        if verdict == Verdict.CHANNELS_DISAGREE and leading in channels.wrong:
            continue
        if verdict == Verdict.CHANNELS_DISAGREE:
            diagnosis = _channels(faults, settings, settings_are_right=leading in channels.right)
        elif verdict == Verdict.WRONG_POLARIZATION:
            diagnosis = _calibration(faults, settings)
        elif verdict == Verdict.DISTORTED_SIGNAL:
            diagnosis = _distortion(faults, settings)
        elif typical(faults, "steady_rise") and "near" not in faults[-1]:
            diagnosis = _afterpulses(faults, settings)
        elif verdict == Verdict.WRONG_AIR:
            diagnosis = _air(faults)
        else:
            diagnosis = _overlap(faults, settings)
        if channels.wrong & {signal, leading}:
            first = "Correct the lag or dead time of its channels first, since that can give the same shape."
            diagnosis = diagnosis._replace(cure=f"{first} If this finding stays: {diagnosis.cure}")
        subject = "Signal " + " and ".join(dict.fromkeys((signal, witness)))
        harm = records.harm((one, _lost(one, verdict, fault)) for one, fault in cases)
        yield Finding(subject=subject, **harm, **span_of(faults), **diagnosis._asdict())


def _lasting_faults(records: Records) -> dict[tuple[Verdict, str], list[Case]]:
    found: dict[tuple[Verdict, str], list[Case]] = {}
    for one in records:
        for fault in one.part("faults"):
            if fault["slots"] >= LEAST_SHARE * one.sky_slots or fault["slots"] >= fault["of"]:
                verdict, signal = Verdict(fault["verdict"]), fault["signal"]
                if verdict in SHARED_FAULTS:
                    # A signal and its Raman signal look through one telescope into the same air.
                    signal = fault.get("other", signal)
                found.setdefault((verdict, signal), []).append((one, fault))
    return found


def _of_best_witness(cases: list[Case]) -> list[Summary]:
    """Of the signals that show a fault, the days of the one that shows it most often, and then furthest."""
    witnesses: dict[tuple[str, str | None], dict[str, Summary]] = {}
    for _, fault in cases:
        witnesses.setdefault((fault["signal"], fault.get("near")), {})[fault["first"]] = fault
    candidates = [list(days.values()) for days in witnesses.values()]
    return max(candidates, key=lambda faults: (total(faults, "slots"), typical(faults, "top")))


def _lost(one: DayOfGroup, verdict: Verdict, fault: Summary) -> float:
    failed = min(one.share_with(UNCALIBRATED), fault["slots"] / max(one.sky_slots, 1))
    return failed + (1 - failed) * one.spoiled_share(verdict)


def _how_often(faults: list[Summary]) -> str:
    return f"in {total(faults, 'slots')} of {counted(total(faults, 'of'), 'slot')}"


def _overlap(faults: list[Summary], settings: Settings) -> Diagnosis:
    fault, missing = faults[-1], f"{typical(faults, 'departure'):.0%}"
    names = [name for name in (fault.get("other"), fault["signal"]) if name]
    if "near" in fault:
        shown = f"Against the near telescope's {fault['near']}, at least {missing} of the light is missing"
    elif "other" in fault:
        shown = (
            "The Raman signal falls more slowly than the backscatter allows at any lidar ratio, so Klett and Raman "
            f"disagree: at least {missing} of the light is missing"
        )
    else:
        shown = f"The signal lies at least {missing} below that of clean air"
    keys = settings.signals[settings.leading_signal(names[0])] if names[0] in settings.signals else None
    reach = round((typical(faults, "top") or 0) - settings.station.altitude_m + 50, -2)
    tables = " and ".join(f"[signals.{name}]" for name in names)
    if is_fitted(names[0], settings):
        fact = "The overlap is less than the fitted one."
        cure = f"Align the beam and the detectors. Until then, set full_overlap_m = {reach:g} under {tables}."
    elif keys and keys.overlap_file:
        fact = f"The overlap is less than {keys.overlap_file} says."
        cure = f"Under {tables}, add full_overlap_m = {reach:g}, or give each alignment its own file in a period."
    else:
        stated = keys and keys.full_overlap_m
        limit = f"full_overlap_m = {stated:g}" if stated else "the range that is taken for full overlap"
        fact = f"The overlap is still rising above {limit}."
        cure = f"Under {tables}, {overlap_cure(names[0], settings)}, or set full_overlap_m = {reach:g}."
    others = "A zero_bin that is too low, or afterpulses, give the same shape."
    return Diagnosis("overlap", f"{fact} {shown}, {_how_often(faults)}.", f"{cure} {others}")


def is_fitted(signal: str, settings: Settings) -> bool:
    return any(signal in (*one.signals, *one.asking) for one in shared_overlaps(settings))


def overlap_cure(signal: str, settings: Settings) -> str:
    """For a signal whose overlap is not yet fitted."""
    raman = [keys for keys in settings.products.values() if isinstance(keys, RamanKeys)]
    if any(signal in (keys.elastic, keys.raman) for keys in raman):
        return 'set overlap = "fitted"'
    return "give an overlap_file"


def _channels_of(signal: str, settings: Settings) -> tuple[str, ...]:
    return tuple(settings.signals[settings.leading_signal(signal)].channels) if signal in settings.signals else ()


def _channel_tables(signal: str, settings: Settings) -> str:
    return " and ".join(f"[channels.{channel}]" for channel in _channels_of(signal, settings))


def afterpulse_cure(signal: str, settings: Settings) -> str:
    return (
        "Gate the detector or weaken the near range. "
        f"Under {_channel_tables(signal, settings)}, check background and background_range_m."
    )


def _afterpulses(faults: list[Summary], settings: Settings) -> Diagnosis:
    signal, rate = faults[-1]["signal"], 1000 * (typical(faults, "steady_rise") or 0)
    return Diagnosis(
        "afterpulses",
        f"The signal {signal} has afterpulses or a wrong background. Far beyond any overlap it gains at least "
        f"{rate:.0%} a kilometre on the molecular signal, {_how_often(faults)}.",
        afterpulse_cure(signal, settings),
    )


def _distortion(faults: list[Summary], settings: Settings) -> Diagnosis:
    signal = faults[-1]["signal"]
    shown = f"In clean air it leaves the shape of the molecular signal, {_how_often(faults)}."
    if 2 * total(faults, "analog") < total(faults, "slots"):
        evidence = f"The signal has afterpulses or a wrong background. {shown}"
        return Diagnosis("afterpulses", evidence, afterpulse_cure(signal, settings))
    other = 'glue it to a counting channel, or set daylight = "night" in its products'
    if len(_channels_of(signal, settings)) == 2:
        shown = f"It leaves the shape of clean air, or that of counting at night, {_how_often(faults)}."
        other = 'set daylight = "night" in its products, since counting serves then'
    return Diagnosis(
        "analog_baseline",
        f"The analog baseline undershoots or is distorted where that channel serves alone. {shown}",
        f"Ingest dark measurements with --dark, or {other}. Afterpulses can give the same shape.",
    )


def _channels(faults: list[Summary], settings: Settings, *, settings_are_right: bool) -> Diagnosis:
    signal = faults[-1]["signal"]
    shown = (
        f"Analog and counting differ by {typical(faults, 'departure'):.0%} where they are glued, {_how_often(faults)}."
    )
    if settings_are_right:
        return Diagnosis(
            "analog_baseline",
            f"The analog baseline undershoots or is distorted. {shown} Their lag and dead time are as stated.",
            f"Ingest dark measurements with --dark, or join them lower with glue_height_m under [signals.{signal}].",
        )
    cure = f"Check zero_bin and dead_time_ns under {_channel_tables(signal, settings)}."
    return Diagnosis("analog_against_counting", shown, cure)


def _calibration(faults: list[Summary], settings: Settings) -> Diagnosis:
    fault, signal = faults[-1], faults[-1]["signal"]
    if "stated_gain" in fault:
        return Diagnosis(
            "gain_ratio",
            f"Its gain ratio is stated as {fault['stated_gain']:.3g}, but is {fault['measured_gain']:.3g} at ±45°.",
            f"Remove gain_ratio under [signals.{signal}], so that the calibrations serve.",
        )
    tables = " and ".join(f"[signals.{name}]" for name in settings.signals[signal].parts())
    return Diagnosis(
        "overlap",
        "The overlap differs between its two polarisations. At ±45° their ratio should be the same at all heights, but "
        f"it changes by {typical(faults, 'departure'):.0%}.",
        f"Align the two detectors. Until then, raise full_overlap_m under {tables}, and calibration_m under "
        f"[signals.{signal}]. Afterpulses, a distorted baseline or a wrong dead time in one of them can do the same.",
    )


def _air(faults: list[Summary]) -> Diagnosis:
    return Diagnosis(
        "standard_atmosphere",
        f"The Raman signal falls more slowly than the standard atmosphere does, {_how_often(faults)}.",
        f"{SOUNDING} If the finding stays, the detector has afterpulses.",
    )


def dead_channels(records: Records, channels: MeasuredChannels) -> Iterator[Finding]:
    found: dict[str, list[Case]] = {}
    for one in records:
        for dead in one.part("dead"):
            if dead["profiles"] >= LEAST_SHARE * dead["of"]:
                found.setdefault(dead["channel"], []).append((one, dead))
    for channel, cases in found.items():
        harm = records.harm((one, one.share_with((Status.NO_SIGNAL, Status.NO_INPUT_PRODUCT))) for one, _ in cases)
        if channel in channels.faint and not harm["products"]:
            continue
        days = list({dead["first"]: dead for _, dead in cases}.values())
        signal, count = days[-1]["signal"], f"{total(days, 'profiles')} of {total(days, 'of')} profiles"
        yield Finding(
            "dead_channel",
            f"Channel {channel}",
            **harm,
            **span_of(days),
            evidence=f"The channel is dead: it shows no return of the laser in {count}.",
            cure=f"Check its voltage and cable. Until then, name only live channels under [signals.{signal}].",
        )


def dropped_profiles(records: Records) -> Iterator[Finding]:
    def share(one: DayOfGroup) -> float:
        counts = one.part("profiles")
        return float(counts.get("other_settings", 0) / max(counts.get("other_settings", 0) + counts.get("sky", 0), 1))

    # One change of voltage costs a part of one slot. This is about settings that keep changing.
    days = [one for one in records if share(one) >= LEAST_SHARE and share(one) * one.sky_slots > 1]
    if days:
        count = sum({one.day: one.part("profiles")["other_settings"] for one in days}.values())
        first, last = day_name(min(one.day for one in days)), day_name(max(one.day for one in days))
        yield Finding(
            "dropped_profiles",
            "The recorder",
            **records.harm((one, share(one)) for one in days),
            **span_of([{"first": f"{first}T00:00:00", "last": f"{last}T23:59:59"}]),
            evidence=f"Voltage, input range or zenith angle change within slots, so {count} profiles are left out.",
            cure="Lower slot_minutes under [grid]. If only the angle's reading wanders, state zenith_angle_deg.",
        )
