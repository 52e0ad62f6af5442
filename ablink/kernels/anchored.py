"""Computes the anchored engine's kriging weights and variances, by mixing exact solutions at a few fixed thetas.

Those thetas are the anchors. A site's weights, and likewise its log-variance, are

    origin + sum over k of coefficient[k] * direction[k]

where the origin and the directions, together called `terms` here, are fixed linear combinations of the site's solutions
at the anchors. A network gives the coefficients, once for each bin of similar sites. A bin is `served` at a theta if
the network may be used for it there. A tile is TILE sites of one bin, stored in single precision with one site to a
SIMD lane. A tile's `features` are the origin and directions of its log-variances, and then those of its kriging
residuals for each column of values.

`outputs` is the network's output, (thetas, tiles of bins, outputs, TILE). It holds the coefficients, and then a
log-gate for each: the log of a factor that multiplies it. Networks of file format 2 or later add the predicted error:
the log of the divergence from exact kriging that the network expects at a site.
"""

import math
from typing import Any

import numpy as np

from ablink.kernels.jit import helper, kernel
from ablink.kernels.matern import rough_variogram
from ablink.kernels.mlp import TILE
from ablink.kernels.simd import LANES32, LANES64, exp32, fma, fnma, load, narrowed, splat32, splat64, store, total

INPUTS, FIRST_INPUTS = 10, 6  # networks of format 1 take only the first few
SEGMENT_TILES = 6  # small enough to stay in the first-level cache from one theta to the next
LEAST_R, LEAST_NUGGET = 1e-4, 1e-13  # less of either changes nothing that a network could resolve
LEAST_VARIANCE = 1e-9  # of a site given its neighbours; below it, single precision cannot hold the residual
_LEAST_TOTAL = 1e-11  # of the response's variance; nearer to singular, only an exact solve can tell
_UNCORRELATED = 40.0  # in d / phi: a site whose nearest neighbour is farther than this is taken as pure noise
_HIDDEN = 1e-4  # a semivariance below this share of the noise is negligible, so a longer range changes nothing


@kernel
def fill_inputs(
    thetas: np.ndarray, has_errors: bool, bins: np.ndarray, limits: np.ndarray, inputs: np.ndarray,
    totals: np.ndarray, served: np.ndarray,
) -> None:  # fmt: skip
    """Fill the network's `inputs` (thetas, tiles of bins, inputs, TILE) for each theta and bin.

    A row of `thetas` starts with phi, nu and r, and ends with sigma2 if the model `has_errors`, that is, known
    measurement errors. A row of `bins` comes from `_networks.bins.bin_table`. It holds the scale (the RMS distance to
    the first neighbours), two numbers that give the noise variance, the gap (the nearest neighbour's distance over the
    scale), and the grade of spread (how much the noise varies around a site). `limits` holds the lowest and highest
    scale / phi, and then the lowest and highest r, on which the network was trained.

    Two more arrays, both (thetas, bins), are filled: `totals` with the variance of signal plus noise, and `served` with
    whether the network is valid for that theta and bin.

    With r now the signal's share of that total, the ten inputs are: log(scale / phi); log nu; the log-odds of r; the
    log of the semivariance at the bin's scale, and the noise's share of it; `rough_variogram` at that scale; the log of
    a rough conditional variance, and the noise's share of it; the log of the bin's gap; and its grade of spread.
    """
    low, high, graded = limits[0], limits[1], inputs.shape[2] == INPUTS
    for t in range(thetas.shape[0]):
        phi, nu, sigma2 = thetas[t, 0], thetas[t, 1], thetas[t, thetas.shape[1] - 1] if has_errors else 1.0
        log_nu, sill, nugget = math.log(nu), sigma2 * thetas[t, 2], sigma2 * (1 - thetas[t, 2])
        for b in range(bins.shape[0]):
            unclipped, noise, gap = bins[b, 0] / phi, bins[b, 1] + bins[b, 2] * nugget, bins[b, 3]
            totals[t, b] = variance = max(sill + noise, 1e-300)
            ratio, r = min(max(unclipped, low), high), sill / variance
            signal, known = rough_variogram(ratio, nu), low <= unclipped <= high
            # Roughly, a site's variance given its neighbours if there were no noise: the spectrum beyond their reach.
            rest = (1 + 16 / ratio**2) ** -nu if graded else 0.0
            if graded:
                if unclipped * gap > _UNCORRELATED and limits[2] == 0:
                    known, r = True, 0.0
                known = known or (unclipped < low and r * signal < _HIDDEN * (1 - r))
                closest = rest * min(10 * gap, 1.0) ** (2 * min(nu, 1.0))
                known = known and limits[2] <= r <= limits[3] and 1 - r + r * closest > LEAST_VARIANCE
                r = min(max(r, LEAST_R), 1 - LEAST_NUGGET)
            served[t, b] = known and sill + noise > _LEAST_TOTAL
            local, left = 1 - r + r * signal, 1 - r + r * rest
            # Noise far below the rest does nothing, so a network of ten inputs is not shown its changes.
            odds = r / (1 - r + 1e-6 * r * rest)
            values = (
                math.log(ratio), log_nu, math.log(odds), math.log(local), (1 - r) / local, signal,
                math.log(left), (1 - r) / left, math.log(gap), bins[b, 4],
            )  # fmt: skip
            for k in range(inputs.shape[2]):
                inputs[t, b // TILE, k, b % TILE] = values[k]


@kernel
def apply_gates(outputs: np.ndarray, allowed: np.ndarray, served: np.ndarray) -> bool:
    """Multiply each coefficient in `outputs` by the exponential of its log-gate, in place.

    It also sets `served` (thetas, bins) to False wherever the network's predicted error is not below the bin's limit in
    `allowed` (bins,). Returns whether all of `served` is still True.
    """
    half, complete = outputs.shape[2] // 2 * TILE, True
    for start in range(0, outputs.size, outputs.shape[2] * TILE):
        for k in range(start, start + half, LANES32):
            store(outputs, k, load(outputs, k) * exp32(load(outputs, k + half)))
    for t in range(served.shape[0]):
        for b in range(served.shape[1]):
            if outputs.shape[2] % 2 and not outputs[t, b // TILE, outputs.shape[2] - 1, b % TILE] < allowed[b]:
                served[t, b] = False
            complete = complete and served[t, b]
    return complete


@helper
def _mix(terms: np.ndarray, at: int, stride: int, coefficients: np.ndarray, first: int, count: int) -> tuple[Any, Any]:
    """Return origin + sum of coefficient * direction for one tile, as two SIMD vectors that each hold half its sites.

    The origin starts at index `at` of the flattened `terms`, and the `count` directions follow at intervals of
    `stride`. Their coefficients start at index `first` of `coefficients`, and lie TILE apart.
    """
    low, high = load(terms, at), load(terms, at + LANES32)
    for k in range(count):
        at += stride
        coefficient = splat32(coefficients[np.uint64(first + k * TILE)])
        low, high = fma(coefficient, load(terms, at), low), fma(coefficient, load(terms, at + LANES32), high)
    return low, high


@helper
def _first_coefficient(outputs: np.ndarray, theta: int, bin_index: int) -> int:
    """Return where the first coefficient of this theta and bin lies in the flattened `outputs`."""
    return (theta * outputs.shape[1] + bin_index // TILE) * outputs.shape[2] * TILE + bin_index % TILE


@kernel
def segment_sums(
    features: np.ndarray,
    segments: np.ndarray,
    outputs: np.ndarray,
    variance_directions: int,
    totals: np.ndarray,
    served: np.ndarray,
    columns: int,
    backwards: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the two sums over sites that make the likelihood at each theta, leaving out bins that are not `served`.

    With v a site's conditional variance and e its kriging residuals for the `columns` of values, they are the sum of
    log v, (thetas,), and the sum of e e' / v, as lower triangles (thetas, columns, columns). The first
    `variance_directions` coefficients in `outputs` belong to the log-variance, and the rest to the residuals. `totals`
    comes from `fill_inputs`.

    A segment is a short run of one bin's tiles, and its row of `segments` is (bin, first tile, end tile, number of
    sites). With `backwards`, the segments are visited in reverse. If there is only one theta, each segment's sums are
    kept apart until the end, so that the order of the visits cannot change the rounding.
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
            if not served[t, bin_index]:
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
            variance = totals[t, bin_index]
            log_determinants[row] += total(logs) + (0.0 if variance == 1 else segments[s, 3] * math.log(variance))
            for a in range(columns):
                for b in range(a + 1):
                    low = high = splat32(0.0)
                    for k in range(0, (stop - start) * TILE, TILE):
                        low = fma(load(work, a * span + k), load(work, b * span + k), low)
                        high = fma(load(work, a * span + k + LANES32), load(work, b * span + k + LANES32), high)
                    grams[row, a, b] += total(low + high) / variance
    for row in range(1, rows if alone else 0):
        log_determinants[0] += log_determinants[row]
        for a in range(columns):
            for b in range(a + 1):
                grams[0, a, b] += grams[row, a, b]
    return log_determinants[: outputs.shape[0]], grams[: outputs.shape[0]]


@kernel
def change_basis(anchor_weights: np.ndarray, basis: np.ndarray, work: np.ndarray, terms: np.ndarray) -> None:
    """Fill `terms` (tiles, 1 + directions, m, TILE) with the origin and directions of each site's weights.

    They are `basis` (1 + directions, anchors) times `anchor_weights` (anchors, sites, m). The directions are small
    differences of large weights, so this step alone needs double precision.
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
    """Fill the last rows of `features` with the origin and directions of the kriging residuals of each column.

    `terms` (tiles, 1 + directions, m, TILE) holds the origin and directions of the kriging weights. With z the
    neighbours' entries in one of the first `columns` of `values`, the residual's origin is the site's value less origin
    . z, and each of its directions is -direction . z. `slots` holds each lane's site, or -1 for an empty lane.
    """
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
    """Fill `mixed` (sites, width) with each site's origin + sum of coefficient * direction, at the first theta.

    `terms` (tiles, 1 + directions, width, TILE) holds the origins and directions of `width` quantities, such as a
    site's m weights. Their coefficients follow the first `skip` coefficients in `outputs`. `bins` holds each tile's
    bin, and `slots` each lane's site, or -1 for an empty lane.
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
