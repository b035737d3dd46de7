"""Aerosol layers, from the backscatter (the load), its edges, and changes of aerosol type. Edge i is under cell i."""

from typing import NamedTuple

import numpy as np

from ..compiled import Booleans, Floats, Integers
from ..spans import Spans

# For each window (m), the least step of an edge as a share of its higher side. Sharp edges are sought first, then
# those that only the wide window shows. Tuned: on simulated days.
CONTRASTS = {180.0: 0.33, 540.0: 0.42}
# A window has at least this many cells, and at least half of its cells must have values. Tuned: by judgement.
MIN_WINDOW_CELLS = 2
# An edge is a step of this many standard errors. Tuned: on simulated days.
EDGE_ERRORS = 3.5
# The step may be smaller than the least load by this factor. Tuned: on simulated days.
LEAST_STEP_FACTOR = 2
# It exceeds the change beside it by this share of itself, and this many standard errors. Tuned: on simulated days.
PROMINENCE, PROMINENCE_ERRORS = 0.3, 1.5
# The narrow window places a wide edge where it sees a step of this many standard errors. Tuned: on simulated days.
PLACING_ERRORS = 2 * EDGE_ERRORS
# A gentle first rise by less than this factor is hygroscopic growth. Tuned: on a boundary layer at São Paulo.
SWELLING_FACTOR = 3
# A layer's mean backscatter lies this many standard errors above zero. Tuned: on simulated days.
LOAD_ERRORS = 4.5
# An error of the baseline, this share of a cell's noise, does not average out however deep a layer is.
# Tuned: on CHM15k and CL61, whose profiles shift as a whole by 0.1 to 0.45 of it.
BASELINE_SHARE = 0.3
# A layer without an edge ends where its cells exceed the least load by under this many standard errors.
# Tuned: on simulated days.
FADING_ERRORS = 0.5
# A layer exceeds this multiple of the error from the lidar ratio, or else this multiple of the least load.
# Tuned: on simulated days.
SYSTEMATIC_ERRORS, CERTAIN_LOAD = 2, 8
# A layer with no edge of its own is this many times as thick as its neighbours' edges. Tuned: on simulated days.
TAIL_THICKNESS = 3
# Two layers touch if the dip between them keeps this share of the stronger one's load. Tuned: on simulated days.
SHALLOW_DIP = 0.35
# A layer is split at a step of this many standard errors in an intensive property. Tuned: on simulated days.
SPLIT_ERRORS = 5.0
# That step must lower χ² by this share of what a straight line does. Tuned: on simulated days.
STEP_OVER_SLOPE = 0.9
# In that fit, the least step divided by this is added to each cell's noise. Tuned: on simulated days.
NOISE_FLOOR_DIVISOR = 4
# The rounds of splitting. Tuned: by judgement.
MOST_SPLITS = 3


class NoisyProfiles(NamedTuple):
    """Values on (profile, cell), NaN where unusable, and the noise that unsmoothed cells would have."""

    values: Floats
    noise: Floats


class Edges(NamedTuple):
    """On (profile, edge): +1 where the values rise and -1 where they fall, and the half width of the change."""

    direction: Integers
    width: Integers


def _windows(values: Floats, cells: int) -> tuple[Floats, Floats]:
    """The sums of the cells just under and just over each edge."""
    total = np.zeros((len(values), values.shape[1] + 1 + 2 * cells))
    np.cumsum(values, axis=1, out=total[:, cells + 1 : -cells])
    total[:, -cells:] = total[:, -cells - 1, None]
    sums = total[:, cells:] - total[:, :-cells]
    return sums[:, :-cells], sums[:, cells:]


def _shifted(values: Floats, cells: int) -> tuple[Floats, Floats]:
    padded = np.zeros((len(values), values.shape[1] + 2 * cells))
    padded[:, cells:-cells] = values
    return padded[:, : -2 * cells], padded[:, 2 * cells :]


def find_edges(profiles: NoisyProfiles, least: Floats, step: float) -> Edges:
    """Where the mean over a window changes most (a Haar transform), if that is a step and not a slope."""
    from scipy.ndimage import maximum_filter1d

    known = np.isfinite(profiles.values)
    values, variance = np.where(known, profiles.values, 0.0), np.where(known, profiles.noise, 0.0) ** 2
    edges = Edges(*np.zeros((2, len(values), values.shape[1] + 1), int))
    finer = None
    for metres, contrast in CONTRASTS.items():
        cells = max(MIN_WINDOW_CELLS, round(metres / step))
        counts = _windows(known, cells)
        with np.errstate(invalid="ignore", divide="ignore"):
            under, over = (total / count for total, count in zip(_windows(values, cells), counts, strict=True))
            error = np.sqrt(sum(abs(v) / n**2 for v, n in zip(_windows(variance, cells), counts, strict=True)))
        change = np.where(np.minimum(*counts) >= max(MIN_WINDOW_CELLS, cells / 2), over - under, 0.0)
        size, sign = np.abs(change), np.sign(change)
        beside = np.maximum(*(sign * other for other in _shifted(change, cells)))
        steepest = np.where(sign > 0, *(maximum_filter1d(c, 2 * cells - 1, axis=1) for c in (change, -change)))
        found = (size == steepest) & (size > np.fmax(EDGE_ERRORS * error, contrast * np.fmax(under, over)))
        prominent = size - beside > np.fmax(PROMINENCE * size, PROMINENCE_ERRORS * error)
        found &= (size > np.append(least, least[-1]) / LEAST_STEP_FACTOR) & prominent
        for direction in (1, -1):
            found &= (sign != direction) | ~maximum_filter1d(edges.direction == direction, 2 * cells + 1, axis=1)
        found &= ~maximum_filter1d(edges.direction != 0, 3, axis=1)
        row, edge = np.nonzero(found)
        rising = sign[row, edge]
        if finer is not None:
            # A narrower window places the edge better, where it sees it.
            near = (edge[:, None] + np.arange(-(cells // 2), cells // 2 + 1)).clip(0, found.shape[1] - 1)
            seen = finer[row[:, None], near] * rising[:, None]
            edge = np.where(seen.max(axis=1) > 0, near[np.arange(len(row)), seen.argmax(axis=1)], edge)
        edges.direction[row, edge], edges.width[row, edge] = rising, cells
        finer = np.where(size > PLACING_ERRORS * error, change, 0.0)
    return edges


def _drop_swelling(edges: Edges, profiles: NoisyProfiles, step: float) -> None:
    """Remove the lowest edge if it is a gentle rise: particles swell with humidity towards a mixed layer's top."""
    row, edge = np.arange(len(edges.width)), (edges.direction != 0).argmax(axis=1)
    at, width = Spans(row, edge, edge, profiles.values.shape[1]), edges.width[row, edge]
    under, over = (side.mean(*profiles)[0] for side in (at.between(0 * edge, edge), at.between(edge, edge + width)))
    narrow_window = max(MIN_WINDOW_CELLS, round(min(CONTRASTS) / step))
    gentle = (edges.direction[row, edge] > 0) & (width > narrow_window) & (SWELLING_FACTOR * under > over)
    edges.direction[row[gentle], edge[gentle]] = 0


def _parted(mask: Booleans, cuts: Booleans) -> Spans:
    """The runs of a mask, cut at the given edges."""
    padded = np.pad(mask, ((0, 0), (1, 1)))
    row, start = np.nonzero(padded[:, 1:] & (~padded[:, :-1] | cuts))
    return Spans(row, start, np.nonzero(padded[:, :-1] & (~padded[:, 1:] | cuts))[1], mask.shape[1])


def find_layers(
    profiles: NoisyProfiles, doubt: Floats, least: Floats, step: float, thickness: int
) -> tuple[Spans, Edges]:
    """The stretches between edges that hold a significant load.

    `least` is the least load at each height, and `doubt` the error that the lidar ratio leaves in each value.
    """
    edges = find_edges(profiles, least, step)
    _drop_swelling(edges, profiles, step)
    known = np.isfinite(profiles.values)
    pieces = _parted(known, edges.direction != 0)
    # A stretch that fades out without an edge ends where its load does.
    gain = pieces.take(profiles.values) - least[pieces.cell] - FADING_ERRORS * pieces.take(profiles.noise)
    running = pieces.running(gain) + gain
    stop = np.where(edges.direction[pieces.row, pieces.stop] < 0, pieces.stop, pieces.where_max(running) + 1)
    before = np.where(pieces.cell < pieces.spread(stop), gain - running, -np.inf)
    start = np.where(edges.direction[pieces.row, pieces.start] > 0, pieces.start, pieces.where_max(before))
    pieces = pieces.between(start, stop)

    # The foot of a neighbour's edge is no layer, so the load is judged without two thirds of that edge's window.
    foot_under = edges.width[pieces.row, pieces.start] * (edges.direction[pieces.row, pieces.start] < 0)
    foot_over = edges.width[pieces.row, pieces.stop] * (edges.direction[pieces.row, pieces.stop] > 0)
    core = pieces.between(pieces.start + foot_under * 2 // 3, pieces.stop - foot_over * 2 // 3)
    load, error = core.mean(profiles.values, profiles.noise)
    needed = core.sum(least[core.cell]) / np.maximum(core.size, 1)
    baseline = BASELINE_SHARE * error * np.sqrt(core.size)
    loaded = (load > needed + error) & (load > LOAD_ERRORS * np.hypot(error, baseline)) & (core.size >= thickness)
    # A wrong lidar ratio fills the clean air under a dense layer, by less than half of the molecular backscatter.
    systematic = SYSTEMATIC_ERRORS * core.sum(core.take(doubt)) / np.maximum(core.size, 1)
    loaded &= load > np.minimum(systematic, CERTAIN_LOAD * needed)
    # A tail without an edge of its own must be much thicker than the neighbouring layer's edge.
    own = (edges.direction[pieces.row, pieces.start] > 0) | (edges.direction[pieces.row, pieces.stop] < 0)
    own |= pieces.start == known.argmax(axis=1)[pieces.row]
    thick = core.size > TAIL_THICKNESS * (foot_under + foot_over)
    return _touching(pieces[loaded & (own | thick)], profiles), edges


def _touching(layers: Spans, profiles: NoisyProfiles) -> Spans:
    """Extend two layers with only a shallow dip between them, so that they meet at its minimum."""
    lower = np.flatnonzero((np.diff(layers.row) == 0) & (layers.start[1:] > layers.stop[:-1]))
    gaps = layers[lower].between(layers.stop[lower], layers.start[lower + 1])
    load, _ = layers.mean(*profiles)
    depth = -np.nan_to_num(gaps.take(profiles.values))
    shallow = -gaps.max(depth) > SHALLOW_DIP * np.maximum(load[lower], load[lower + 1])
    start, stop = layers.start.copy(), layers.stop.copy()
    stop[lower[shallow]] = start[lower[shallow] + 1] = gaps.where_max(depth)[shallow]
    return layers.between(start, stop)


def split(layers: Spans, kinds: list[tuple[NoisyProfiles, float]], thickness: int) -> Spans:
    """Cut layers where a property that does not depend on the load steps by more than its given amount."""
    if not kinds or not len(layers):
        return layers
    for _ in range(MOST_SPLITS):
        scores, cells = np.stack([_best_cut(layers, *kind, thickness) for kind in kinds], axis=1)
        cut = scores.max(axis=0) > 0
        if not cut.any():
            break
        cell = cells[scores.argmax(axis=0), np.arange(len(layers))].astype(int)
        row = np.append(layers.row, layers.row[cut])
        start = np.append(layers.start, cell[cut])
        stop = np.append(np.where(cut, cell, layers.stop), layers.stop[cut])
        layers = Spans(row, start, stop, layers.cells)[np.lexsort((start, row))]
    return layers


def _best_cut(layers: Spans, kind: NoisyProfiles, least_step: float, thickness: int) -> tuple[Floats, Floats]:
    """Each layer's best step: by how much it lowers χ² (0 if it does not count), and the cell over it."""
    values, noise = layers.take(kind.values), layers.take(kind.noise)
    known = np.isfinite(values + noise)
    # The floor keeps a few precise cells, at an edge that two products blur differently, from deciding.
    weight = np.where(known, 1 / (noise**2 + (least_step / NOISE_FLOOR_DIVISOR) ** 2), 0.0)
    under = layers.running
    with np.errstate(invalid="ignore", divide="ignore"):
        total = layers.sum(weight)
        values = np.where(known, values - layers.spread(layers.sum(weight * values) / total), 0.0)
        height = layers.cell - layers.spread(layers.sum(weight * layers.cell) / total)
        slope_gain = layers.sum(weight * values * height) ** 2 / layers.sum(weight * height**2)
        effective = under(weight) * (1 - under(weight) / layers.spread(total))
        change = under(weight * values) / effective
    count = under(known.astype(float))
    room = (count >= thickness) & (layers.spread(layers.sum(known)) - count >= thickness)
    change = np.where(room, change, 0.0)
    gain = np.where(room, change**2 * effective, 0.0)
    cell, best = layers.where_max(gain), layers.max(gain)
    size = layers.max(np.abs(change) * (layers.cell == layers.spread(cell)))
    # A steady drift is no step: a wrong lidar ratio causes one within a single layer.
    counts = (best > SPLIT_ERRORS**2) & (size > least_step) & (best > STEP_OVER_SLOPE * slope_gain)
    return np.where(counts, best, 0.0), cell.astype(float)
