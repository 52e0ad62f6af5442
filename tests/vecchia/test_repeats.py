"""Many readings at each site."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import ablink
from ablink._surrogates import methods, subsample_training
from tests import naive
from tests.conftest import TRUTH, simulated

PARAMETERS = {"phi": 0.2, "nu": 1.3, "r": 0.7, "sigma2": 2.0}


def stations(rng, sites, most):
    """Coordinates, a response and a covariate, with 1 to `most` readings at each site."""
    places = rng.random((sites, 2))
    index = rng.permutation(np.repeat(np.arange(sites), rng.integers(1, most + 1, sites)))
    X = rng.normal(size=(len(index), 1))
    return places[index], 1 + X[:, 0] + naive.field(places[index], rng, **PARAMETERS), X


@pytest.fixture(scope="module")
def few():
    coords, y, X = stations(np.random.default_rng(0), 13, 15)
    gp = ablink.GP(coords, y, X, m=12)
    return coords, np.column_stack([np.ones(len(y)), X]), y, gp


@pytest.mark.kernels
@given(st.integers(0, 1000), st.integers(4, 20), st.integers(2, 12), st.floats(0, 0.9999))
def test_the_likelihood_is_the_dense_one(seed, sites, most, r):
    coords, y, X = stations(np.random.default_rng(seed), sites, most)
    parameters = PARAMETERS | {"r": r}
    dense = stats.multivariate_normal(0.3 + 2 * X[:, 0], naive.covariance(coords, **parameters)).logpdf(y)
    assert ablink.GP(coords, y, X, m=sites - 1).loglik(**parameters, beta=[0.3, 2]) == pytest.approx(dense, rel=1e-8)


@pytest.mark.kernels
@pytest.mark.parametrize("latent", [False, True])
def test_predictions_and_simulations_are_the_dense_ones(few, latent):
    (coords, design, y, gp), rng = few, np.random.default_rng(1)
    targets, X = np.vstack([rng.random((4, 2)), np.unique(coords, axis=0)[:2]]), rng.normal(size=6)
    new_design = np.column_stack([np.ones(6), X])
    mean, cov = naive.universal_kriging(coords, design, y, targets, new_design, latent, **PARAMETERS)
    fit = gp.fit(fixed=PARAMETERS)
    prediction = fit.predict(targets, X, latent=latent)
    assert_allclose([prediction.mean, prediction.sd**2], [mean, np.diag(cov)], atol=1e-8)
    draws = fit.simulate(targets, X, draws=20_000, latent=latent, seed=0)
    white = np.linalg.solve(np.linalg.cholesky(cov), (draws - mean).T)
    assert_allclose(white @ white.T / 20_000, np.eye(6), atol=0.04)


def test_leave_one_out_leaves_out_one_reading(few):
    coords, design, y, gp = few
    left_out = gp.fit(fixed=PARAMETERS).loo()
    for row in range(len(y)):
        rest = np.arange(len(y)) != row
        data = coords[rest], design[rest], y[rest], coords[[row]], design[[row]]
        mean, cov = naive.universal_kriging(*data, **PARAMETERS)
        assert_allclose([left_out.mean[row], left_out.sd[row] ** 2], [mean[0], cov[0, 0]], atol=1e-8)


def test_with_more_sites_than_neighbours_their_means_condition_on_each_other():
    rng = np.random.default_rng(2)
    places, counts = rng.random((80, 2)), rng.integers(1, 6, 80)
    index, y = np.repeat(np.arange(80), counts), rng.normal(size=counts.sum())
    means, nugget = np.bincount(index, y) / counts, 2 * 0.3
    cov = naive.cross(places, places, **PARAMETERS) + np.diag(nugget / counts)
    expected = stats.norm(means[index], nugget**0.5).logpdf(y).sum()
    expected -= stats.norm(0, np.sqrt(nugget / counts)).logpdf(0).sum()
    for site, near in enumerate(naive.neighbors(places, counts, naive.maxmin_order(places, counts), 5)):
        near = near[near >= 0]
        weights = np.linalg.solve(cov[np.ix_(near, near)], cov[near, site])
        expected += stats.norm(weights @ means[near], (cov[site, site] - weights @ cov[near, site]) ** 0.5).logpdf(
            means[site]
        )
    assert ablink.GP(places[index], y, m=5, intercept=False).loglik(**PARAMETERS) == pytest.approx(expected, rel=1e-9)


def test_noise_at_forty_stations_gives_its_mean():
    rng = np.random.default_rng(0)
    y, coords = rng.normal(50, 10, 800), np.repeat(rng.random((40, 2)), 20, axis=0)
    gp = ablink.GP(coords, y)
    posterior, estimate = gp.sample(seed=0, progress=False), gp.fit().params
    lower, upper = np.quantile(posterior.draws["beta"], [0.025, 0.975])
    assert lower < 50 < upper and estimate["beta"][0] == pytest.approx(50, abs=1)
    cov = naive.covariance(coords, **{name: estimate[name] for name in PARAMETERS})
    assert estimate["beta"] == pytest.approx(naive.gls(cov, np.ones((800, 1)), y)[0], abs=0.02)
    assert "800 rows at 40 sites" in posterior.summary()


def test_a_hundred_readings_map_as_their_means_do():
    rng = np.random.default_rng(0)
    places, targets = rng.random((2, 150, 2))
    readings = naive.field(places, rng, **PARAMETERS | {"r": 1.0})[:, None] + 0.8 * rng.normal(size=(150, 100))

    def mapped(coords, y, nugget):
        fixed = PARAMETERS | {"r": 2 / (2 + nugget), "sigma2": 2 + nugget}
        return ablink.GP(coords, y).fit(fixed=fixed).predict(targets, latent=True)

    rows, means = (
        mapped(np.repeat(places, 100, axis=0), readings.ravel(), 0.64),
        mapped(places, readings.mean(1), 0.0064),
    )
    assert_allclose([rows.mean, rows.sd], [means.mean, means.sd], atol=1e-8)


@given(st.integers(0, 1000), st.booleans())
def test_the_response_decides_nothing_and_shuffling_changes_nothing(seed, given_order):
    rng, options = np.random.default_rng(seed), {"m": 6, "order": "given" if given_order else "maxmin"}
    coords, y, _ = stations(rng, 30, 6)
    gp, other = ablink.GP(coords, y, **options), ablink.GP(coords, -y, **options)
    assert gp.neighbors.shape == gp.kriging_weights(**TRUTH)[0].shape == (len(y), 6)
    assert_array_equal(gp.order, other.order)
    assert_array_equal(gp.neighbors, other.neighbors)
    assert gp.with_values(-y).loglik(**TRUTH) == other.loglik(**TRUTH) == pytest.approx(gp.loglik(**TRUTH), rel=1e-12)
    rows = rng.permutation(len(y))
    assert given_order or ablink.GP(coords[rows], y[rows], **options).loglik(**TRUTH) == gp.loglik(**TRUTH)


def test_a_file_sorted_by_its_response_does_not_sort_the_order_or_the_variogram():
    rng = np.random.default_rng(0)
    coords, y = np.repeat(rng.random((40, 2)), 50, axis=0), np.sort(rng.normal(size=(40, 50))).ravel()
    gp = ablink.GP(coords, y)
    assert abs(y[gp.order[:40]].mean()) < 0.5
    assert_allclose(gp.fit(fixed=TRUTH).variogram(bins=5).empirical, 1, rtol=0.1)


def test_the_original_networks_leave_pooled_sites_to_exact_solves():
    engine = "original"
    coords, y, X = simulated(1500)
    rows, noise = np.append(np.arange(1500), [3] * 40), np.append(np.zeros(1500), np.linspace(-0.5, 0.5, 40))
    gp = ablink.GP(coords[rows], y[rows] + noise, X[rows])
    plain = ablink.GP(coords, y, X)
    error, usual = (model.loglik(**TRUTH, engine=engine) - model.loglik(**TRUTH) for model in (gp, plain))
    assert error != 0 and error == pytest.approx(usual, abs=1)
    twice = ablink.GP(np.tile(coords[:200], (2, 1)), y[:400])
    assert twice.loglik(**TRUTH, engine=engine) == pytest.approx(twice.loglik(**TRUTH), rel=1e-12)
    assert twice.sample(engine=engine, correct=False, draws=20, seed=0, progress=False).check.passed


def test_many_pooled_sites_are_interpolated(monkeypatch):
    monkeypatch.setattr(subsample_training, "LEAST_SITES_PER_SUBSAMPLED", 1.1)
    monkeypatch.setattr(methods, "_MOST_SITES_FOR_ANCHORS", 0)
    check = ablink.GP(*stations(np.random.default_rng(0), 400, 4)).sample(seed=0, progress=False).check
    assert check.passed and check.method == "exact+interpolation" and check.exact_evaluations < 400


def rounded_readings(rng, kind):
    site = np.repeat(np.arange(40), 2 if kind == "pairs" else 20)
    level, noise = rng.normal(size=40)[site], rng.normal(size=len(site))
    y = {
        "fine": np.round(50 + 5 * level + 10 * noise),
        "coarse": np.round(30 * level + 0.4 * noise),
        "pairs": np.round(20 + 2 * level + noise),
        "anomalies": np.round(3 * noise) - level,
        "rain": np.round(np.maximum(level + noise, 0), 2),
        "logs": np.log(np.round(np.exp(4 + level + 0.2 * noise))),
    }
    return rng.random((40, 2))[site], y[kind]


@given(st.integers(0, 1000), st.sampled_from(["fine", "coarse", "pairs", "anomalies", "rain", "logs"]))
def test_rounded_readings_are_no_duplicates_but_a_file_joined_to_itself_is(seed, kind):
    coords, y = rounded_readings(np.random.default_rng(seed), kind)
    with warnings.catch_warnings(action="error"):
        ablink.GP(coords, y)
    with pytest.warns(ablink.ABlinkWarning, match="repeated whole"):
        ablink.GP(np.tile(coords, (2, 1)), np.tile(y, 2))


def test_copies_among_rounded_readings_are_noticed():
    coords, y, _ = simulated(300)
    rows = np.append(np.arange(300), np.arange(60))
    with pytest.warns(ablink.ABlinkWarning, match="repeated whole"):
        ablink.GP(coords[rows], np.round(y, 1)[rows])


def test_a_stored_result_of_repeated_sites_opens_and_warns(tmp_path):
    with pytest.warns(ablink.ABlinkWarning, match="fit it again"):
        result = ablink.load(Path(__file__).parents[1] / "stored" / "repeats-v1.h5")
    assert result.params["beta"][0] == pytest.approx(67.383111) and np.isfinite(result.loo().mean).all()
    result.save(tmp_path / "again.h5")
    with pytest.warns(ablink.ABlinkWarning, match="fit it again"):
        assert ablink.load(tmp_path / "again.h5").summary().count("fit it again") == 1
    ablink.GP(*stations(np.random.default_rng(0), 9, 3)).fit(fixed=TRUTH).save(tmp_path / "new.h5")
    with warnings.catch_warnings(action="error"):
        ablink.load(tmp_path / "new.h5")
