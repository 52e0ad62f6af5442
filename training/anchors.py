"""Chooses the anchors, and the basis in which the network mixes them."""

import numpy as np
from scipy.linalg import eigh

from training.divergence import best_coefficients

FLOOR = 3e-6  # a divergence per site that no likelihood would feel


def _losses_with_one_more(forms: np.ndarray, chosen: list[int]) -> np.ndarray:
    """Each form's least loss (forms, candidates) when one more candidate joins those chosen."""
    used = 1 + np.array(chosen, dtype=int)
    rows = forms[:, used]
    square = rows[:, :, used]
    ridge = 1e-13 * np.einsum("tkk->tk", square)[..., None] * np.eye(len(used))
    explained = np.linalg.solve(np.linalg.cholesky(square + ridge + 1e-12 * np.eye(len(used))), rows)
    left = np.einsum("tkk->tk", forms) - np.sum(explained**2, axis=1)
    shared = forms[:, 0] - np.einsum("tk,tkc->tc", explained[:, :, 0], explained)
    return np.maximum(left[:, :1] - shared[:, 1:] ** 2 / (np.abs(left[:, 1:]) + 1e-8), 0)


def choose(forms: np.ndarray, count: int, always: tuple[int, ...] = ()) -> list[int]:
    """`count` candidates that make the forms' losses small: picked greedily, then improved by exchanges."""
    chosen: list[int] = []
    for _ in range(4 * count):
        if len(chosen) == count:
            chosen.pop(0)
        scores = np.log(_losses_with_one_more(forms, [*always, *chosen]) + FLOOR).mean(axis=0)
        scores[[*always, *chosen]] = np.inf
        chosen.append(int(scores.argmin()))
    return [*always, *chosen]


def mixing_basis(forms: np.ndarray) -> np.ndarray:
    """Rows (1 + K, K): an origin, and K directions in which the network moves away from it.

    The origin is the best single mix, so it suits the forms that punish errors most. The directions separate
    what those forms punish from what the others do, and have unit cost in a typical form.
    """
    squares = forms[:, 1:, 1:]
    sizes = np.einsum("tkk->t", squares)
    mild = squares[sizes <= np.median(sizes)].mean(axis=0)
    _, directions = eigh(squares.mean(axis=0), mild + 1e-12 * np.trace(mild) * np.eye(len(mild)))
    return np.vstack([best_coefficients(forms.mean(axis=0)), directions.T])


def in_basis(forms: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The forms as functions of z = (-1, steps along the basis's directions)."""
    change = np.zeros((forms.shape[-1], len(basis)))
    change[0, 0], change[1:, 0], change[1:, 1:] = 1, -basis[0], basis[1:].T
    return change.T @ forms @ change
