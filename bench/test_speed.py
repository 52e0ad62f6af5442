"""The headline times at 10,000 sites, each as a ratio to GPBoost in the same run."""

import itertools

import numpy as np
import pytest

import ablink
from bench.common import TIMED, field, peer, seconds

N = 10_000
TARGETS = np.random.default_rng(1).random((100_000, 2))


@pytest.fixture(scope="module")
def data():
    return field(N, TIMED, 0)


@pytest.fixture(scope="module")
def gpboost(data, tmp_path_factory):
    return peer(tmp_path_factory.mktemp("peer"), *data, ["loglik", "predict"], targets=TARGETS)


@pytest.fixture
def report(benchmark, gpboost, record_property):
    def beside(job):
        record_property("seconds", median := benchmark.stats["median"])
        record_property(f"GPBoost {job} seconds", gpboost[job])
        record_property("times faster", gpboost[job] / median)

    return beside


@pytest.mark.parametrize(("engine", "r"), [("exact", 0.85), ("anchored", 0.85), ("original", 0.85), ("original", 0.9)])
def test_loglik(benchmark, data, gpboost, report, engine, r):
    """At r = 0.9 two of the original engine's bands overlap. The parameters change at every call."""
    gp, nudges = ablink.GP(*data, intercept=True), itertools.count()
    # The peer orders its sites at random, so the two approximations differ by a few nats.
    assert gp.loglik(**TIMED, sigma2=1, beta=[0], engine=engine) == pytest.approx(gpboost["value"], abs=40)
    benchmark(lambda: gp.loglik(phi=0.05, nu=1.3 + 1e-9 * next(nudges), r=r, engine=engine))
    report("loglik")


ROTATED = ablink.Matern(anisotropy="rotated")
TWO_TERMS = {"phi_1": 0.02, "phi_2": 0.2, "nu": 1.3, "r": 0.4, "ratio": 0.5, "angle_1": 30, "angle_2": 100}


@pytest.mark.parametrize("job", ["score", "two rotated terms", "their score"])
def test_in_exact_likelihoods(data, record_property, job):
    """The two are timed in turn, so that both meet the same machine."""
    plain = ablink.GP(*data)
    gp, parameters = (plain, TIMED) if job == "score" else (ablink.GP(*data, covariance=ROTATED + ROTATED), TWO_TERMS)
    call = gp.loglik if job == "two rotated terms" else gp.score
    assert call(**parameters) and plain.loglik(**TIMED)
    ratios = [seconds(lambda: call(**parameters), 0.1) / seconds(lambda: plain.loglik(**TIMED), 0.1) for _ in range(15)]
    record_property("exact likelihoods", np.median(ratios))


def test_order_and_neighbours(benchmark, data, report):
    assert benchmark(lambda: ablink.GP(*data).neighbors).shape == (N, 30)
    report("setup")


@pytest.mark.parametrize("engine", ["exact", "anchored"])
def test_a_new_response(benchmark, data, report, engine):
    gp = ablink.GP(*data)
    gp.with_values(-data[1]).loglik(**TIMED, engine=engine)
    assert np.isfinite(benchmark(lambda: gp.with_values(-data[1]).loglik(**TIMED, engine=engine)))
    report("loglik")


def test_predict(benchmark, data, gpboost, report):
    fit = ablink.GP(*data, intercept=False).fit(fixed=TIMED | {"sigma2": 1})
    prediction = benchmark(lambda: fit.predict(TARGETS, m=30, progress=False))
    np.testing.assert_allclose(
        [prediction.mean[:50], prediction.sd[:50] ** 2], [gpboost["mean"], gpboost["variance"]], atol=1e-6
    )
    report("predict")
