"""The raw networks against exact Vecchia, on fresh fields from the paper's three settings."""

import numpy as np

import ablink
from bench.common import SETTINGS, field, print_row


def main() -> None:
    print_row("setting", "engine", "n", "mean error", "worst error", "R2 of the first ten weights")
    for index, theta in enumerate(SETTINGS):
        for engine, n in (("original", 7625), ("anchored", 10_000)):
            gps = [ablink.GP(*field(n, theta, [1, index, k])) for k in range(10)]
            errors = np.array([gp.loglik(**theta, engine=engine) - gp.loglik(**theta) for gp in gps])
            ours, exact = (gps[0].kriging_weights(**theta, engine=name)[0] for name in (engine, "exact"))
            fits = " ".join(f"{np.corrcoef(ours[:, j], exact[:, j])[0, 1] ** 2:.3f}" for j in range(10))
            print_row(index + 1, engine, n, errors.mean(), np.abs(errors).max(), fits)


if __name__ == "__main__":
    main()
