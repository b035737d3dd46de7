"""The figures of the instrument tests."""

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..kernels.compiled import Floats
from ..kernels.qa import telecover
from ..kernels.qa.dark import DarkShape
from ..kernels.qa.polarization import Analyser, volume_depolarization
from ..kernels.qa.profile import RangeProfile
from ..kernels.qa.rayleigh import DEPARTURE, RayleighTest
from .style import COLOURS

Window = tuple[float, float]

VERDICT_COLOURS = {"pass": COLOURS[1], "fail": COLOURS[2], "not judged": "0.35"}
# The lengths (m) over which profiles and their ratios are smoothed for the eye.
PROFILE_SMOOTHING, RATIO_SMOOTHING = 150.0, 480.0


def titled_figure(title: str, verdict: str, evidence: str, notice: str) -> Figure:
    figure = Figure((11, 5))
    figure.subplots_adjust(0.075, 0.14, 0.985, 0.79, wspace=0.35)
    figure.text(0.01, 0.98, title, va="top", weight="bold", parse_math=False)
    text = textwrap.fill(f"{verdict.upper()}. {evidence}", 150)
    figure.text(0.01, 0.93, text, va="top", size=9, color=VERDICT_COLOURS[verdict], parse_math=False)
    figure.text(0.01, 0.01, notice, size=7, color="0.4")
    return figure


def _panels(figure: Figure, labels: Sequence[str], top: float, windows: Sequence[Window] = ()) -> list[Axes]:
    """Panels over the range up to `top` (m), with the windows shaded."""
    panels = list(figure.subplots(1, len(labels)))
    for ax, label in zip(panels, labels, strict=True):
        ax.set(xlabel="Range (km)", ylabel=label, xlim=(0, top / 1e3))
        ax.grid(alpha=0.3)
        for low, high in windows:
            ax.axvspan(low / 1e3, high / 1e3, color="0.9", zorder=0)
    return panels


def _limits(ax: Axes, limit: float) -> None:
    for level in (-limit, limit):
        ax.axhline(level, color="0.3", lw=0.8, ls=":")
    ax.axhline(0, color="0.3", lw=0.8)


def draw_rayleigh(figure: Figure, signal: RangeProfile, air: Floats, found: RayleighTest) -> None:
    top = min(signal.ranges[-1], max(1.5 * found.window[1], 15_000))
    labels = ("Attenuated backscatter (Mm⁻¹ sr⁻¹)", "Signal over clean air, less 1")
    left, right = _panels(figure, labels, top, [found.window])
    shown, scale = signal.within((0, top)), found.scale
    if not np.isfinite(scale):
        # Without a signal in the window, any scale shows the shape.
        scale = float(np.nanmax(air, initial=0) / np.nanmax(signal.value[: shown.sum() // 4], initial=1e-30))
    left.plot(signal.ranges / 1e3, 1e6 * scale * signal.smoothed(PROFILE_SMOOTHING).value, color=COLOURS[0], lw=0.8)
    left.plot(signal.ranges / 1e3, 1e6 * air, color=COLOURS[2])
    if np.isfinite(air[shown]).all():
        left.set(yscale="log", ylim=(2e5 * air[shown].min(), 1e8 * air[shown].max()))
    left.legend(left.lines, ("Signal, scaled in the window", "Clean air"))
    ratio = signal.scaled(scale / air).in_blocks(RATIO_SMOOTHING)
    right.errorbar(ratio.ranges / 1e3, ratio.value - 1, ratio.error, color=COLOURS[0], marker=".", lw=0.8)
    right.set_ylim(-0.5, 0.5)
    _limits(right, DEPARTURE)


def draw_telecover(
    figure: Figure, means: RangeProfile, found: telecover.TelecoverTest, names: list[str], window: Window
) -> None:
    labels = ("Range-corrected signal", "Normalised in the window", "Deviation from the mean")
    top = telecover.FAR_FACTOR * window[1]
    measured, normalized, deviations = _panels(figure, labels, top, [window])
    shown = means.within((0, top))
    ranges, smooth = means.ranges[shown] / 1e3, means.smoothed(telecover.SMOOTHING).value
    for row, (name, colour) in enumerate(zip(names, COLOURS, strict=False)):
        measured.plot(ranges, smooth[row, shown], color=colour, lw=1, label=name)
        normalized.plot(ranges, found.sectors[row, shown], color=colour, lw=1)
        if row < len(found.deviations):
            deviations.plot(ranges, found.deviations[row, shown], color=colour, lw=1)
        elif found.air_change is not None:
            deviations.plot(ranges, found.air_change[shown], color=colour, lw=1, ls="--", label="Change of the air")
    deviations.plot(ranges, found.rms[shown], color="black", label="Root mean square")
    deviations.axvline(found.lowest_range / 1e3, color="black", lw=0.8)
    deviations.set_ylim(-0.3, 0.3)
    _limits(deviations, telecover.MOST_RMS)
    measured.legend()
    deviations.legend(loc="lower right")


def draw_dark(figure: Figure, ranges: Floats, mean: Floats, shape: DarkShape, allowed: Floats, unit: str) -> None:
    labels = (
        f"Mean ({unit})",
        f"Smoothed, less the offset (0.001 {unit})",
        f"Each profile less the mean (0.001 {unit})",
    )
    top = min(ranges[-1], 30_000)
    measured, smoothed, remainders = _panels(figure, labels, top)
    measured.plot(ranges[ranges <= top] / 1e3, mean[ranges <= top], color=COLOURS[0], lw=0.4)
    measured.ticklabel_format(axis="y", useOffset=False)
    shown = shape.ranges <= top
    smoothed.plot(shape.ranges[shown] / 1e3, 1e3 * shape.mean[shown], color=COLOURS[0])
    remainders.plot(shape.ranges[shown] / 1e3, 1e3 * shape.remainders[:, shown].T, color=COLOURS[0], lw=0.5, alpha=0.6)
    reach = 2e3 * max(float(np.abs(shape.remainders[:, shown]).max()), 1e-6)
    for sign, label in ((1, "Limit"), (-1, None)):
        remainders.plot(shape.ranges / 1e3, sign * 1e3 * allowed, color=COLOURS[2], label=label)
    remainders.set_ylim(-reach, reach)
    remainders.legend(loc="upper right")


def draw_polarization(
    figure: Figure,
    pairs: tuple[list[RangeProfile], list[RangeProfile], list[RangeProfile] | None],
    gain: float,
    analysers: tuple[Analyser, Analyser],
    molecular: float,
    windows: tuple[Window, Window],
) -> None:
    """`pairs` are the cross and the other signal at +45°, at −45° and in the sky."""
    labels = ("Cross over parallel or total", "Volume depolarisation of the sky")
    left, right = _panels(figure, labels, 1.25 * max(windows[0][1], windows[1][1]))
    for ax, (low, high) in zip((left, right), windows, strict=True):
        ax.axvspan(low / 1e3, high / 1e3, color="0.9", zorder=0)
    ranges = pairs[0][0].ranges / 1e3
    with np.errstate(invalid="ignore", divide="ignore"):
        plus, minus, sky = (
            np.divide(*(one.smoothed(PROFILE_SMOOTHING).value for one in pair)) if pair else ranges * np.nan
            for pair in pairs
        )
        lines = {"+45°": plus, "−45°": minus, "Geometric mean": np.sqrt(plus * minus)}
        depolarization = volume_depolarization(sky / gain, *analysers)
    for (name, ratio), colour in zip(lines.items(), COLOURS, strict=False):
        left.plot(ranges, ratio, color=colour, lw=1, label=name)
    if np.isfinite(gain):
        left.set_ylim(0, 2 * gain)
    right.plot(ranges, depolarization, color=COLOURS[0], lw=1, label="Corrected with G and H")
    right.axhline(molecular, color=COLOURS[2], label="Clean air")
    right.set_yscale("symlog", linthresh=0.02)
    right.set_ylim(-0.01, 1)
    right.set_yticks(ticks := [0, 0.01, 0.02, 0.05, 0.1, 0.3, 1], map(str, ticks))
    left.legend()
    right.legend()
