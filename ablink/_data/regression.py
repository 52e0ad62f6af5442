"""The linear mean X beta in standard form, by a QR decomposition of X with Q'Q = n I.

Write X = Q R and y = Q b + scale * e, where b holds the least-squares coefficients and the residual e has a mean square
of 1. Engines see Q as the covariates and e as the response, so the data's units and offsets change nothing and single
precision suffices. The coefficients of e on Q are the "standard beta", (R beta - b) / scale. Matrix products avoid
BLAS, whose threads would compete with those of the compiled kernels.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ablink._support.errors import listed


def padded_columns(*blocks: np.ndarray) -> np.ndarray:
    """Return the blocks' columns side by side, padded with zeros to the multiple of four that the kernels load."""
    edges = np.cumsum([0, *(1 if block.ndim == 1 else block.shape[1] for block in blocks)]).tolist()
    padded = np.zeros((len(blocks[0]), -(-edges[-1] // 4) * 4))
    for block, (start, stop) in zip(blocks, pairwise(edges), strict=True):
        padded[:, start:stop] = block.reshape(len(padded), stop - start)
    return padded


def with_intercept(X: np.ndarray, intercept: bool) -> np.ndarray:
    """Return X, with a first column of ones if there is an `intercept`."""
    return np.column_stack([np.ones(len(X)), X]) if intercept else X


def _orthogonalise(column: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return a column's coefficients on the rows of `basis`, its residual, and that residual's RMS, by Gram-Schmidt.

    The RMS is 0 if the residual is only rounding.
    """
    coefficients, residual = np.zeros(len(basis)), column
    for _ in range(2):  # the second pass removes what rounding left of the first
        step = np.einsum("kn,n->k", basis, residual) / len(column)
        coefficients, residual = coefficients + step, residual - np.einsum("k,kn->n", step, basis)
    rms = math.sqrt(np.mean(residual * residual))
    negligible = 1e-14 * np.abs(column).max() + 1e-11 * np.ptp(column)
    return coefficients, residual, rms if rms > negligible else 0.0


def independent_columns(X: np.ndarray) -> list[int]:
    """Return the indices of the columns that a constant and the columns before them do not reproduce."""
    basis, kept = [np.ones(len(X))], []
    for k, column in enumerate(X.T):
        _, residual, rms = _orthogonalise(column, np.array(basis))
        if rms > 0:
            basis.append(residual / rms)
            kept.append(k)
    return kept


@dataclass(frozen=True)
class Design:
    """The decomposition X = Q R of a design matrix. `basis` is Q' (p, n), `triangle` is R and `inverse` is R^-1."""

    basis: np.ndarray
    triangle: np.ndarray
    inverse: np.ndarray

    @classmethod
    def of(cls, X: np.ndarray, names: Sequence[str]) -> "Design":
        """Return the decomposition of X, or raise a `ValueError` that names any collinear covariates."""
        n, p = X.shape
        if n <= p:
            raise ValueError(f"{n} rows are too few for {p} coefficients and a variance")
        basis, triangle, inverse = np.empty((p, n)), np.zeros((p, p)), np.eye(p)
        for k in range(p):
            triangle[:k, k], residual, triangle[k, k] = _orthogonalise(X[:, k], basis[:k])
            inverse[:k, k] = -np.einsum("ij,j->i", inverse[:k, :k], triangle[:k, k])
            if triangle[k, k] == 0:
                raise ValueError(_collinearity_message(X, k, inverse[:k, k], names))
            inverse[:, k] /= triangle[k, k]
            basis[k] = residual / triangle[k, k]
        return cls(basis, triangle, inverse)


def _collinearity_message(X: np.ndarray, k: int, combination: np.ndarray, names: Sequence[str]) -> str:
    """Return the error message for a column k of X that is collinear with the columns before it.

    `combination` holds coefficients for which X[:, :k] @ combination + X[:, k] is 0.
    """
    sizes = np.abs(X).max(axis=0)
    partners = [names[j] for j in range(k) if abs(combination[j]) * sizes[j] > 1e-8 * sizes[k]]
    if np.ptp(X[:, k]) <= 1e-14 * sizes[k] and partners in ([], ["intercept"]):
        advice = "so it is collinear with the intercept; drop it, or pass intercept=False"
        return f"covariate {names[k]} is constant" + (f", {advice}" if partners else "; drop it")
    return f"covariate {names[k]} is collinear with {listed(partners)}; drop one of them"


@dataclass
class Coefficients:
    """The map between the user's beta and the standard one, (R beta - b) / scale. `offset` is b."""

    design: Design
    offset: np.ndarray
    scale: float

    def standard_beta(self, beta: np.ndarray) -> np.ndarray:
        """Return the standard coefficients for the user's, (..., p)."""
        return (np.einsum("jk,...k->...j", self.design.triangle, beta) - self.offset) / self.scale

    def user_beta(self, standard: np.ndarray) -> np.ndarray:
        """Return the user's coefficients for standard ones, (..., p)."""
        return np.einsum("jk,...k->...j", self.design.inverse, self.offset + self.scale * standard)

    def standard_root(self, root: np.ndarray) -> np.ndarray:
        """Return a square root of the standard beta's covariance, from a square root for the user's beta.

        The user's beta has the covariance `root @ root.T`.
        """
        return np.einsum("jk,...kl->...jl", self.design.triangle, root) / self.scale

    def standard_prior(self, mean: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the standard beta's mean and precision, from the user's mean and a root of its covariance."""
        inverse = np.linalg.inv(self.standard_root(root))
        return self.standard_beta(mean), inverse.T @ inverse

    def user_root(self, standard: np.ndarray) -> np.ndarray:
        """Return a square root of the covariance of the user's beta, from a square root for the standard beta.

        The standard beta has the covariance `standard @ standard.T`.
        """
        return np.einsum("jk,...kl->...jl", self.design.inverse, standard) * self.scale


class Regression(Coefficients):
    """The least-squares fit of a response on a design. `values` holds Q's columns, then e, padded for the kernels."""

    def __init__(self, design: Design, y: np.ndarray, like: Coefficients | None = None) -> None:
        """Regress y on the design by least squares, unless `like` is given.

        `like` is a regression on a larger set of rows. Its offset b and its scale are then reused, so that both have
        the same standard form.
        """
        if like:
            offset, residual, scale = like.offset, y - np.einsum("k,kn->n", like.offset, design.basis), like.scale
        else:
            offset, residual, scale = _orthogonalise(y, design.basis)
        if scale == 0:
            raise ValueError("the mean reproduces y exactly, so nothing is left to model; is y among the covariates?")
        super().__init__(design, offset, scale)
        self.values = padded_columns(design.basis.T, residual / scale)
