"""Mixing a site's anchor solutions, in single precision with one site to a SIMD lane.

Sites come in tiles that share a bin of scale. A mix is an origin plus coefficients times directions, for the
log-variance and for the weights. A tile's features are its log-variance terms, then for each column of values
its residual terms. `outputs` is the network's: (thetas, tiles of bins, coefficients then their log-gates, TILE).
"""

import math
from typing import Any

import numpy as np

from ablink.kernels.jit import helper, kernel
from ablink.kernels.matern import rough_variogram
from ablink.kernels.mlp import TILE
from ablink.kernels.simd import LANES32, LANES64, exp32, fma, fnma, load, narrowed, splat32, splat64, store, total

INPUTS = 6
SEGMENT_TILES = 6  # small enough to stay in the first-level cache from one theta to the next


@kernel
def fill_inputs(thetas: np.ndarray, scales: np.ndarray, low: float, high: float, inputs: np.ndarray) -> None:
    """The network's inputs (thetas, tiles of bins, INPUTS, TILE), with scale / phi held to [low, high]."""
    for t in range(thetas.shape[0]):
        phi, nu, r = thetas[t, 0], thetas[t, 1], thetas[t, 2]
        log_nu, logit_r = math.log(nu), math.log(r / (1 - r))
        for b in range(scales.shape[0]):
            ratio = min(max(scales[b] / phi, low), high)
            signal = rough_variogram(ratio, nu)
            local = 1 - r + r * signal
            for k, value in enumerate((math.log(ratio), log_nu, logit_r, math.log(local), (1 - r) / local, signal)):
                inputs[t, b // TILE, k, b % TILE] = value


@kernel
def apply_gates(outputs: np.ndarray) -> None:
    half = outputs.shape[2] // 2 * TILE
    for start in range(0, outputs.size, 2 * half):
        for k in range(start, start + half, LANES32):
            store(outputs, k, load(outputs, k) * exp32(load(outputs, k + half)))


@helper
def _mix(terms: np.ndarray, at: int, stride: int, coefficients: np.ndarray, first: int, count: int) -> tuple[Any, Any]:
    """One tile's origin at `at`, plus its `count` directions times the coefficients from `first` on."""
    low, high = load(terms, at), load(terms, at + LANES32)
    for k in range(count):
        at += stride
        coefficient = splat32(coefficients[np.uint64(first + k * TILE)])
        low, high = fma(coefficient, load(terms, at), low), fma(coefficient, load(terms, at + LANES32), high)
    return low, high


@helper
def _first_coefficient(outputs: np.ndarray, theta: int, bin_index: int) -> int:
    return (theta * outputs.shape[1] + bin_index // TILE) * outputs.shape[2] * TILE + bin_index % TILE


@kernel
def segment_sums(
    features: np.ndarray,
    segments: np.ndarray,
    outputs: np.ndarray,
    variance_directions: int,
    served: np.ndarray,
    columns: int,
    backwards: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Each theta's sums over those `segments` (bin, first tile, end tile) whose bin is within `served[theta]`.

    A single theta's are kept apart by segment until the end, so that `backwards` cannot change their rounding.
    """
    coefficients, alone = outputs.reshape(outputs.size), outputs.shape[0] == 1
    directions, span = outputs.shape[2] // 2 - variance_directions, SEGMENT_TILES * TILE
    rows = segments.shape[0] if alone else outputs.shape[0]
    log_determinants, grams = np.zeros(rows), np.zeros((rows, columns, columns))
    work = np.empty(columns * span, np.float32)
    minus_half = splat32(-0.5)
    for step in range(segments.shape[0]):
        s = segments.shape[0] - 1 - step if backwards else step
        bin_index, start, stop = segments[s, 0], segments[s, 1], segments[s, 2]
        for t in range(outputs.shape[0]):
            if not served[t, 0] <= bin_index < served[t, 1]:
                continue
            first, row = _first_coefficient(outputs, t, bin_index), s if alone else t
            logs = splat32(0.0)
            for tile in range(start, stop):
                at = tile * features.shape[1] * TILE
                low, high = _mix(features, at, TILE, coefficients, first, variance_directions)
                logs = logs + (low + high)
                scale_low, scale_high = exp32(minus_half * low), exp32(minus_half * high)
                at += (1 + variance_directions) * TILE
                for column in range(columns):
                    low, high = _mix(features, at, TILE, coefficients, first + variance_directions * TILE, directions)
                    store(work, column * span + (tile - start) * TILE, low * scale_low)
                    store(work, column * span + (tile - start) * TILE + LANES32, high * scale_high)
                    at += (1 + directions) * TILE
            log_determinants[row] += total(logs)
            for a in range(columns):
                for b in range(a + 1):
                    low = high = splat32(0.0)
                    for k in range(0, (stop - start) * TILE, TILE):
                        low = fma(load(work, a * span + k), load(work, b * span + k), low)
                        high = fma(load(work, a * span + k + LANES32), load(work, b * span + k + LANES32), high)
                    grams[row, a, b] += total(low + high)
    for row in range(1, rows if alone else 0):
        log_determinants[0] += log_determinants[row]
        for a in range(columns):
            for b in range(a + 1):
                grams[0, a, b] += grams[row, a, b]
    return log_determinants[: outputs.shape[0]], grams[: outputs.shape[0]]


@kernel
def change_basis(anchor_weights: np.ndarray, basis: np.ndarray, work: np.ndarray, terms: np.ndarray) -> None:
    """From weights (anchors, sites, m) to terms (tiles, 1 + directions, m, TILE).

    The directions are small differences of large weights, so this step alone needs double precision.
    """
    anchors, _, m = anchor_weights.shape
    for tile in range(terms.shape[0]):
        for j in range(m):
            # Read in place for each term, the anchors would evict each other: they lie whole pages apart.
            for k in range(anchors):
                for lane in range(TILE):
                    work[np.uint64(k * TILE + lane)] = anchor_weights[k, np.uint64(tile * TILE + lane), j]
            for term in range(basis.shape[0]):
                a = b = c = d = splat64(0.0)
                for k in range(anchors):
                    share = splat64(basis[term, k])
                    a = fma(share, load(work, k * TILE), a)
                    b = fma(share, load(work, k * TILE + LANES64), b)
                    c = fma(share, load(work, k * TILE + 2 * LANES64), c)
                    d = fma(share, load(work, k * TILE + 3 * LANES64), d)
                at = ((tile * basis.shape[0] + term) * m + j) * TILE
                store(terms, at, narrowed(a, b))
                store(terms, at + LANES32, narrowed(c, d))


@kernel
def project(
    terms: np.ndarray, slots: np.ndarray, neighbors: np.ndarray, values: np.ndarray, columns: int, work: np.ndarray,
    features: np.ndarray,
) -> None:  # fmt: skip
    """Fill the residual terms of `features`. `slots` holds each lane's site, or -1 for an empty lane."""
    tiles, count, m, _ = terms.shape
    for tile in range(tiles):
        for column in range(columns):
            for lane in range(TILE):
                site = slots[tile * TILE + lane]
                work[m * TILE + lane] = values[site, column] if site >= 0 else 0.0
                for j in range(m):
                    work[j * TILE + lane] = values[max(neighbors[max(site, 0), j], 0), column]
            target = ((tile + 1) * features.shape[1] - (columns - column) * count) * TILE
            low, high = load(work, m * TILE), load(work, m * TILE + LANES32)
            for term in range(count):
                source = (tile * count + term) * m * TILE
                for k in range(0, m * TILE, TILE):
                    low = fnma(load(terms, source + k), load(work, k), low)
                    high = fnma(load(terms, source + k + LANES32), load(work, k + LANES32), high)
                store(features, target + term * TILE, low)
                store(features, target + term * TILE + LANES32, high)
                low = high = splat32(0.0)


@kernel
def mix_terms(
    terms: np.ndarray, bins: np.ndarray, slots: np.ndarray, outputs: np.ndarray, skip: int, work: np.ndarray,
    mixed: np.ndarray,
) -> None:  # fmt: skip
    """Mix `terms` (tiles, 1 + directions, width, TILE) into `mixed` (sites, width), for the first theta.

    `bins` holds each tile's bin, and the coefficients are those after the first `skip`.
    """
    coefficients = outputs.reshape(outputs.size)
    tiles, count, width, _ = terms.shape
    for tile in range(tiles):
        first = _first_coefficient(outputs, 0, bins[tile]) + skip * TILE
        for j in range(width):
            low, high = _mix(terms, (tile * count * width + j) * TILE, width * TILE, coefficients, first, count - 1)
            store(work, j * TILE, low)
            store(work, j * TILE + LANES32, high)
        for lane in range(TILE):
            site = slots[tile * TILE + lane]
            if site >= 0:
                for j in range(width):
                    mixed[site, j] = work[j * TILE + lane]
