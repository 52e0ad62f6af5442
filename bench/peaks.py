"""Each hot kernel's share of one core's measured arithmetic or memory peak."""

import numba
import numpy as np

import ablink
from ablink.kernels.simd import LANES32, LANES64, fma, splat64, total
from bench.common import TIMED, field, print_row, seconds


@numba.njit
def _multiply_adds(steps: int, start: float) -> float:
    """Ten independent chains keep the arithmetic units full."""
    x = splat64(start)
    a, b, c, d, e = x, x + x, x * x, x / (x + x), x - x
    f, g, h, i, j = a + b, b + c, c + d, d + b, b * b
    for _ in range(steps):
        a, b, c, d, e = fma(a, x, x), fma(b, x, x), fma(c, x, x), fma(d, x, x), fma(e, x, x)
        f, g, h, i, j = fma(f, x, x), fma(g, x, x), fma(h, x, x), fma(i, x, x), fma(j, x, x)
    return total(a + b + c + d + e + f + g + h + i + j)


def main() -> None:
    numba.set_num_threads(1)
    _multiply_adds(1, 0.3)
    vectors = 1e8 / seconds(lambda: _multiply_adds(10**7, 0.3))
    stream = np.ones(30_000_000, np.int64)
    bandwidth = stream.nbytes / seconds(stream.max)
    print(
        f"Peak: {vectors * LANES64 / 1e9:.0f} G multiply-adds a second in double precision; {bandwidth / 1e9:.0f} GB/s"
    )

    n, m = 10_000, 30
    gp, many = ablink.GP(*field(n, TIMED, 0)), ablink.GP(*field(30 * n, TIMED, 0, m=10))
    batch, pairs = np.tile(list(TIMED.values()), (64, 1)), m * (m + 1) / 2
    terms = 10 + 2 * 23
    jobs = {  # the multiply-adds that the algorithm needs, in vectors
        "exact": (lambda: gp.loglik(**TIMED), n * ((m + 1) ** 3 / 6 + 8 * pairs) / LANES64 / vectors),
        "original": (lambda: gp.loglik(**TIMED, engine="original"), n * 35_240 / LANES32 / vectors),
        "anchored, 64 at once": (
            lambda: gp._model.whiten("anchored", batch),
            64 * n * (terms + 14) / LANES32 / vectors,
        ),
        "anchored, 300,000 sites (memory)": (
            lambda: many.loglik(**TIMED, engine="anchored"),
            30 * n * 4 * terms / bandwidth,
        ),
    }
    for name, (job, least) in jobs.items():
        job()
        print_row(name, f"{least / seconds(job):.0%}")


if __name__ == "__main__":
    main()
