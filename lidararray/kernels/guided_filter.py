"""The Kalman filter and smoother behind guided extinction: the banded system, solved in one sweep each way.

The state of a cell is the slant depth at its lower edge and three weights, each of unit prior variance. The cell adds
`known + shapes · weights` to the depth, and half of that lies below its centre, where the depth is observed. From cell
to cell each weight keeps the share `memory` of its value and is drawn afresh for the rest.
"""

from typing import NamedTuple

import numpy as np

from .compiled import Floats, kernel

WEIGHTS = 3
STATES = WEIGHTS + 1
# The depth's offset is unknown: its prior is this wide, around the first observation.
OFFSET_VARIANCE = 1.0


class Chain(NamedTuple):
    """Arrays of (profiles, cells), `shapes` and `memory` with the weights as a last axis. A NaN depth is a gap."""

    depth: Floats
    depth_variance: Floats
    known: Floats
    known_variance: Floats
    shapes: Floats
    memory: Floats


class Posterior(NamedTuple):
    """Given all cells. `score` and `information` are the likelihood's slope and curvature for a jump of each weight."""

    depth: Floats
    depth_variance: Floats
    weights: Floats
    weight_variance: Floats
    increment_variance: Floats
    score: Floats
    information: Floats


def log_likelihood(chain: Chain) -> Floats:
    """The marginal likelihood of each profile's depths, less a constant."""
    return _forward(*_plain(chain), np.empty((1, chain.depth.shape[1], STATES + 1, STATES + 1)))


def posterior(chain: Chain) -> Posterior:
    """The depth at each cell's centre and the weights, with their variances."""
    arrays = _plain(chain)
    record = np.empty((*chain.depth.shape, STATES + 1, STATES + 1))
    _forward(*arrays, record)
    means, variances = np.empty((2, *chain.depth.shape, STATES + 1))
    score, information = np.empty((2, *chain.depth.shape, STATES))
    _backward(record, arrays[4], arrays[5], means, variances, score, information)
    return Posterior(
        means[..., 0] + chain.known / 2,
        variances[..., 0],
        means[..., 1:STATES],
        variances[..., 1:STATES],
        variances[..., STATES],
        score[..., 1:],
        information[..., 1:],
    )


def _plain(chain: Chain) -> list[Floats]:
    return [np.require(array, np.float64, "CW") for array in chain]


@kernel
def _forward(
    depth: Floats,
    variance: Floats,
    known: Floats,
    known_variance: Floats,
    shapes: Floats,
    memory: Floats,
    record: Floats,
) -> Floats:
    """Filter. With the depth moved to the cell's centre, `record` takes for each cell the filtered covariance, the
    filtered mean (last row), the gain (last column) and the innovation's precision (corner).
    """
    likelihood = np.zeros(depth.shape[0])
    state, link, cover = np.empty(STATES), np.empty(STATES), np.empty((STATES, STATES))
    for profile in range(depth.shape[0]):
        for j in range(STATES):
            state[j] = 0.0
            for k in range(STATES):
                cover[j, k] = 1.0 if j == k else 0.0
        started = False
        for cell in range(depth.shape[1]):
            _half_cell(state, cover, shapes, profile, cell)
            observed = depth[profile, cell] - known[profile, cell] / 2
            innovation = precision = 0.0
            if observed == observed:
                if not started:
                    state[0], started = observed, True
                    cover[0, 0] += OFFSET_VARIANCE
                innovation = observed - state[0]
                precision = 1 / (cover[0, 0] + variance[profile, cell])
                likelihood[profile] += (np.log(precision) - precision * innovation * innovation) / 2
            kept = record[min(profile, record.shape[0] - 1), cell]
            for j in range(STATES):
                link[j] = cover[0, j]
            for j in range(STATES):
                state[j] += link[j] * precision * innovation
                kept[STATES, j], kept[j, STATES] = state[j], link[j] * precision
                for k in range(STATES):
                    cover[j, k] -= link[j] * link[k] * precision
                    kept[j, k] = cover[j, k]
            kept[STATES, STATES] = precision
            # The covariance is symmetric, which leaves one place free for the weighted innovation.
            kept[1, 0] = precision * innovation
            _half_cell(state, cover, shapes, profile, cell)
            state[0] += known[profile, cell]
            cover[0, 0] += known_variance[profile, cell]
            for j in range(1, STATES):
                share = memory[profile, cell, j - 1]
                state[j] *= share
                for k in range(STATES):
                    cover[j, k] *= share
                    cover[k, j] *= share
                cover[j, j] += 1 - share * share
    return likelihood


@kernel
def _half_cell(state: Floats, cover: Floats, shapes: Floats, profile: int, cell: int) -> None:
    """Move the depth up by half a cell."""
    for j in range(1, STATES):
        half = shapes[profile, cell, j - 1] / 2
        state[0] += half * state[j]
        for k in range(STATES):
            cover[0, k] += half * cover[j, k]
        for k in range(STATES):
            cover[k, 0] += half * cover[k, j]


@kernel
def _backward(
    record: Floats, shapes: Floats, memory: Floats, means: Floats, variances: Floats, score: Floats, information: Floats
) -> None:
    """The Bryson–Frazier smoother, which inverts nothing. The last variance is that of `shapes · weights`."""
    slope, curve = np.empty(STATES), np.empty((STATES, STATES))
    column, cover = np.empty(STATES), np.empty((STATES + 1, STATES))
    for profile in range(record.shape[0]):
        for j in range(STATES):
            slope[j] = 0.0
            for k in range(STATES):
                curve[j, k] = 0.0
        for cell in range(record.shape[1] - 1, -1, -1):
            kept = record[profile, cell]
            for j in range(STATES):
                score[profile, cell, j], information[profile, cell, j] = slope[j], curve[j, j]
            for j in range(1, STATES):
                share = memory[profile, cell, j - 1]
                slope[j] *= share
                for k in range(STATES):
                    curve[j, k] *= share
                    curve[k, j] *= share
            _half_cell_back(slope, curve, shapes, profile, cell)

            prior = 0.0
            for k in range(STATES):
                cover[STATES, k] = 0.0
                for j in range(STATES):
                    cover[j, k] = kept[min(j, k), max(j, k)]
                for j in range(1, STATES):
                    cover[STATES, k] += shapes[profile, cell, j - 1] * cover[j, k]
                if k:
                    prior += shapes[profile, cell, k - 1] * cover[STATES, k]
            for row in range(STATES + 1):
                mean, variance = (kept[STATES, row], cover[row, row]) if row < STATES else (0.0, prior)
                for j in range(STATES):
                    mean += cover[row, j] * slope[j]
                    for k in range(STATES):
                        variance -= cover[row, j] * curve[j, k] * cover[row, k]
                means[profile, cell, row], variances[profile, cell, row] = mean, max(variance, 0.0)

            pull, corner = kept[1, 0], kept[STATES, STATES]
            for j in range(STATES):
                column[j] = 0.0
                for k in range(STATES):
                    column[j] += curve[j, k] * kept[k, STATES]
                pull -= kept[j, STATES] * slope[j]
                corner += kept[j, STATES] * column[j]
            slope[0] += pull
            for j in range(STATES):
                curve[0, j] -= column[j]
                curve[j, 0] -= column[j]
            curve[0, 0] += corner
            _half_cell_back(slope, curve, shapes, profile, cell)


@kernel
def _half_cell_back(slope: Floats, curve: Floats, shapes: Floats, profile: int, cell: int) -> None:
    """The transpose of `_half_cell`."""
    for j in range(1, STATES):
        half = shapes[profile, cell, j - 1] / 2
        slope[j] += half * slope[0]
        for k in range(STATES):
            curve[j, k] += half * curve[0, k]
        for k in range(STATES):
            curve[k, j] += half * curve[k, 0]
