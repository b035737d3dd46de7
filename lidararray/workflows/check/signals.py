"""Findings on the signals: faults of their shape, dead channels, and profiles that were dropped."""

from collections.abc import Iterator

from ...archive.raw import day_name
from ...pipeline.outcome import counted
from ...station.settings import Settings
from ...variables.flags import Status
from ...variables.verdicts import Verdict
from .finding import Finding, Summary, span_of, total, typical
from .records import DayOfGroup, Records

# A fault counts on a day if it shows in this share of its slots or profiles. Tuned: by judgement; chance hits fewer.
LEAST_SHARE = 0.15
# A slot that fails in one of these ways while its signal shows a fault is put down to that fault.
UNCALIBRATED = (Status.NO_REFERENCE_WINDOW, Status.TOO_NOISY, Status.UNSTABLE, Status.NO_INPUT_PRODUCT)
SOUNDING = 'Give soundings or model profiles: files = ["soundings/*"] under [atmosphere].'


def signal_findings(records: Records) -> Iterator[Finding]:
    found: dict[tuple[Verdict, str], list[tuple[DayOfGroup, Summary]]] = {}
    for one in records:
        for fault in one.part("faults"):
            if fault["slots"] >= LEAST_SHARE * one.sky_slots or fault["slots"] >= fault["of"]:
                # A signal and its Raman signal look through one telescope into the same air.
                verdict = Verdict(fault["verdict"])
                shared = verdict in (Verdict.OVERLAP_STILL_RISING, Verdict.WRONG_AIR)
                signal = fault.get("other", fault["signal"]) if shared else fault["signal"]
                found.setdefault((verdict, signal), []).append((one, fault))
    for (verdict, signal), cases in found.items():
        # Of several witnesses, the one that shows most is quoted.
        witnesses: dict[tuple[str, str | None], dict[str, Summary]] = {}
        for _, fault in cases:
            witnesses.setdefault((fault["signal"], fault.get("near")), {})[fault["first"]] = fault
        faults = max(
            (list(days.values()) for days in witnesses.values()),
            key=lambda faults: (total(faults, "slots"), typical(faults, "top")),
        )
        kind, evidence, cure = WORDS[verdict](faults, records.settings(faults[-1]["last"]))
        losses = ((one, _lost(one, verdict, fault)) for one, fault in cases)
        subject = " and ".join(dict.fromkeys((signal, faults[0]["signal"])))
        yield Finding(
            kind, f"Signal {subject}", **records.harm(losses), **span_of(faults), evidence=evidence, cure=cure
        )


def _lost(one: DayOfGroup, verdict: Verdict, fault: Summary) -> float:
    failed = min(one.share_with(UNCALIBRATED), fault["slots"] / max(one.sky_slots, 1))
    return failed + (1 - failed) * one.spoiled_share(verdict)


def _how_often(faults: list[Summary]) -> str:
    return f"in {total(faults, 'slots')} of {counted(total(faults, 'of'), 'slot')}"


def _overlap(faults: list[Summary], settings: Settings) -> tuple[str, str, str]:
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
    stated = (
        settings.signals[settings.leading_signal(names[0])].full_overlap_m if names[0] in settings.signals else None
    )
    limit = f"full_overlap_m = {stated:g}" if stated else "the range that is taken for full overlap"
    reach = round((typical(faults, "top") or 0) - settings.station.altitude_m + 50, -2)
    tables = " and ".join(f"[signals.{name}]" for name in names)
    cure = f"Under {tables}, give an overlap_file, or set full_overlap_m = {reach:g}."
    if "other" in fault:
        cure += " `lidararray overlap` derives that file from a clear night."
    return (
        "overlap",
        f"The overlap is still rising above {limit}. {shown}, {_how_often(faults)}.",
        f"{cure} A zero_bin that is too low, or afterpulses, give the same shape.",
    )


def _distortion(faults: list[Summary], settings: Settings) -> tuple[str, str, str]:
    name = faults[-1]["signal"]
    channels = settings.signals[settings.leading_signal(name)].channels if name in settings.signals else ()
    tables = " and ".join(f"[channels.{channel}]" for channel in channels)
    shown = f"In clean air it leaves the shape of the molecular signal, {_how_often(faults)}."
    if 2 * total(faults, "analog") >= total(faults, "slots"):
        other = 'glue it to a counting channel, or set daylight = "night" in its products'
        if len(channels) == 2:
            other = 'set daylight = "night" in its products, since counting serves then'
        return (
            "analog_baseline",
            f"The analog baseline undershoots or is distorted where that channel serves alone. {shown}",
            f"Ingest dark measurements with --dark, or {other}. Afterpulses can give the same shape.",
        )
    return (
        "afterpulses",
        f"The signal has afterpulses or a wrong background. {shown}",
        f"Gate the detector or weaken the near range. Under {tables}, check background and background_range_m.",
    )


def _channels(faults: list[Summary], settings: Settings) -> tuple[str, str, str]:
    name = faults[-1]["signal"]
    channels = settings.signals[name].channels if name in settings.signals else ()
    return (
        "analog_against_counting",
        f"Analog and counting differ by {typical(faults, 'departure'):.0%} where they are glued, {_how_often(faults)}.",
        f"Check zero_bin and dead_time_ns under {' and '.join(f'[channels.{one}]' for one in channels)}.",
    )


def _air(faults: list[Summary], settings: Settings) -> tuple[str, str, str]:
    return (
        "standard_atmosphere",
        f"The Raman signal falls more slowly than the standard atmosphere does, {_how_often(faults)}.",
        f"{SOUNDING} If the finding stays, the detector has afterpulses.",
    )


WORDS = {
    Verdict.OVERLAP_STILL_RISING: _overlap,
    Verdict.DISTORTED_SIGNAL: _distortion,
    Verdict.CHANNELS_DISAGREE: _channels,
    Verdict.WRONG_AIR: _air,
}


def dead_channels(records: Records) -> Iterator[Finding]:
    found: dict[str, list[tuple[DayOfGroup, Summary]]] = {}
    for one in records:
        for dead in one.part("dead"):
            if dead["profiles"] >= LEAST_SHARE * dead["of"]:
                found.setdefault(dead["channel"], []).append((one, dead))
    for channel, cases in found.items():
        days = list({dead["first"]: dead for _, dead in cases}.values())
        signal, count = days[-1]["signal"], f"{total(days, 'profiles')} of {total(days, 'of')} profiles"
        yield Finding(
            "dead_channel",
            f"Channel {channel}",
            **records.harm((one, one.share_with((Status.NO_SIGNAL, Status.NO_INPUT_PRODUCT))) for one, _ in cases),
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
