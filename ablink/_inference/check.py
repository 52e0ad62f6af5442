"""The test of a run against exact Vecchia."""

import numpy as np

from ablink._engines.likelihood import Whitened
from ablink._inference.target import Draws

TOLERANCE = 0.1  # nats, as a standard deviation over the posterior


def discrepancy(n: int, draws: Draws, exact: Whitened) -> float:
    """The sd of the exact log-likelihood less the one that was used, over whole draws."""
    errors = exact.loglik(n, draws.sigma2, draws.beta) - draws.loglik
    return float(np.std(errors, ddof=min(1, len(errors) - 1))) if np.isfinite(errors).all() else np.inf
