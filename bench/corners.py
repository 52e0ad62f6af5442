"""The default posterior on widely drawn fields: how much longer than the median does the slowest take?"""

import warnings

import numpy as np

import ablink
from bench.common import mixing, parser_with_data, print_row, timed_posterior, warm_up
from bench.models import YIELDS, wide_field, yield_model


def main() -> None:
    warnings.simplefilter("ignore", ablink.ABlinkWarning)
    parser = parser_with_data(__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[100, 1000, 5000, 20_000])
    parser.add_argument("--fields", type=int, default=50)
    arguments = parser.parse_args()
    warm_up()
    print_row("n", "median s", "slowest s", "ratio", "least ESS", "largest check", "tests failed", "the slowest field")
    for n in arguments.sizes:
        rows = []
        for seed in range(arguments.fields):
            truth, build = wide_field(n, seed)
            seconds, posterior = timed_posterior(build, seed)
            rows.append(
                (seconds, mixing(posterior)[0], posterior.check.error, "failed" in posterior.check.fallback, truth)
            )
        times, sizes, errors, failed, truths = zip(*rows, strict=True)
        median, slowest = float(np.median(times)), truths[np.argmax(times)]
        print_row(
            f"{n:,}", median, max(times), max(times) / median, round(min(sizes)), max(errors), sum(failed), slowest
        )
    for name in YIELDS:
        seconds, posterior = timed_posterior(build := yield_model(arguments.data_dir, name), 0)
        print_row(
            f"{len(build().order):,}", "", seconds, "", round(mixing(posterior)[0]), posterior.check.error, "", name
        )


if __name__ == "__main__":
    main()
