"""Choosing neighbours by their covariance under a sum of terms."""

import math

import numpy as np

from ablink.kernels.jit import helper, kernel
from ablink.kernels.matern import CUBICS_PER_OCTAVE

_TIED = 1e-9
_DISTANCE_WEIGHT = 1e-6  # so that the nearer wins where every term has died away


@helper
def _look_up(cubics: np.ndarray, spans: np.ndarray, term: int, square: float) -> float:
    if square == 0:
        return 0.0
    mantissa, exponent = math.frexp(square)
    part = int((2 * mantissa - 1) * CUBICS_PER_OCTAVE)
    key, t = (exponent + 1022) * CUBICS_PER_OCTAVE + part, 2 * mantissa - 1 - part / CUBICS_PER_OCTAVE
    row = spans[term, 0] + min(max(key - spans[term, 1], 0), spans[term, 2] - 1)
    return ((cubics[row, 3] * t + cubics[row, 2]) * t + cubics[row, 1]) * t + cubics[row, 0]


@kernel
def most_correlated(
    points: np.ndarray,
    labels: np.ndarray,
    queries: np.ndarray,
    candidates: np.ndarray,
    metrics: np.ndarray,
    cubics: np.ndarray,
    spans: np.ndarray,
    sills: np.ndarray,
    found: np.ndarray,
) -> None:
    """Fill `found` with the best of each query's `candidates`, which may repeat. Both are padded with -1.

    Of two that tie, the one with the smaller label wins.
    """
    m, axes = found.shape[1], metrics.shape[1]
    scores, offset = np.empty(m), np.empty(axes)
    for q in range(queries.shape[0]):
        count = 0
        for candidate in candidates[q]:
            known = candidate < 0
            for j in range(count):
                known |= found[q, j] == candidate
            if known:
                continue
            for b in range(axes):
                offset[b] = points[candidate, b] - queries[q, b]
            semivariance, squares = 0.0, 0.0
            for term in range(sills.shape[0]):
                square = 0.0
                for a in range(axes):
                    scaled = 0.0
                    for b in range(axes):
                        scaled += metrics[term, a, b] * offset[b]
                    square += scaled * scaled
                semivariance += sills[term] * _look_up(cubics, spans, term, square)
                squares += square
            score, at = semivariance * (1 + _DISTANCE_WEIGHT * math.log1p(squares)), count
            while at > 0 and (
                scores[at - 1] > score * (1 + _TIED)
                or (scores[at - 1] >= score * (1 - _TIED) and labels[found[q, at - 1]] > labels[candidate])
            ):
                if at < m:
                    scores[at], found[q, at] = scores[at - 1], found[q, at - 1]
                at -= 1
            if at < m:
                scores[at], found[q, at] = score, candidate
                count = min(count + 1, m)
        for j in range(count, m):
            found[q, j] = -1
