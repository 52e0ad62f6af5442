"""A family's approximate likelihood, estimate and predictions, against dense formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import ablink
from ablink._data.families import FAMILIES
from ablink._likelihoods import fill
from ablink._likelihoods.by_response import likelihood_of
from ablink._likelihoods.expectation_propagation import TiltedMoments
from ablink._likelihoods.glm import expectation_propagation_in_turn, maximum_likelihood_problem
from ablink._likelihoods.priors import ParameterValues, Priors
from ablink._optimise.pilot import guided_by
from tests import naive, naive_latent
from tests.conftest import pattern
from tests.surveys import BETA, KINDS, latent_case, surveyed


@pytest.mark.kernels
@pytest.mark.parametrize("family", FAMILIES)
@given(st.integers(0, 60), st.sampled_from([1, 2, 60]), st.floats(-6, 6), st.floats(-7, 6), st.floats(0.2, 50))
def test_a_likelihood_against_a_normal(family, y, size, mean, log_variance, dispersion):
    y, variance = min(y, size) if family == "binomial" else y, np.exp(log_variance)
    terms = FAMILIES[family].terms(np.array([y], float), np.array([size], float), dispersion)
    found = TiltedMoments.of(terms, np.array([mean]), np.array([variance]))
    # Far from the normal's bulk, the slow grid is centred on the product instead.
    eta = found.means[0] + np.linspace(-1, 1, 400_001) * 10 * np.sqrt(variance)
    logs = naive_latent.log_probabilities(family, y, eta, size, dispersion) + stats.norm(mean, variance**0.5).logpdf(
        eta
    )
    weights = special.softmax(logs)
    spread = weights @ (eta - weights @ eta) ** 2
    assert found.log_normalisers[0] == pytest.approx(special.logsumexp(logs) + np.log(eta[1] - eta[0]), abs=2e-5)
    assert found.means[0] == pytest.approx(weights @ eta, abs=2e-4 * spread**0.5)
    assert 1 / variance + found.curvatures[0] == pytest.approx(1 / spread, rel=5e-4)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_references_quick_probabilities_are_scipys(family):
    y, eta = np.arange(4), np.array([-2, 0.3, 1, 2])
    expected = naive_latent.counts(family, eta, 3, 1.7).logpmf(y)
    assert_allclose(naive_latent.log_probabilities(family, y, eta, 3, 1.7), expected)


@pytest.mark.parametrize("kind", KINDS)
def test_with_all_neighbours_it_is_dense_expectation_propagation(kind):
    own = latent_case(kind)
    data, model = own.data, (own.whole, own.data.options["lonlat"], own.data.rows)
    evidence, pseudo, noise, cavities = naive_latent.propagation(
        own.family, own.y, own.sizes, 2.5, data.design @ BETA, own.prior
    )
    assert own.gp.loglik(**own.named, beta=BETA) == pytest.approx(evidence, abs=2e-3)

    fit, new_X = own.gp.fit(fixed=own.named | {"beta": BETA}), np.linspace(-1, 1, 6)
    assert fit.loglik == pytest.approx(evidence, abs=2e-3)
    weights = np.linalg.solve(
        own.prior + np.diag(noise), towards := naive.field_covariance(data.rows, data.targets, *model)
    )
    mean = BETA[0] + BETA[1] * new_X + weights.T @ (pseudo - data.design @ BETA)
    sd = np.sqrt(own.whole["sigma2"] - np.sum(weights * towards, axis=0))
    back = special.expit if own.family == "binomial" else np.exp
    quantiles = fit.predict(X=new_X, latent=True, **data.targets).quantile(stats.norm.cdf([0, 1]))
    assert_allclose(quantiles, back([mean, mean + sd]), rtol=0.01)
    left_out = [
        naive_latent.tilted(own.family, *row, 2.5, *cavity)[0]
        for *row, cavity in zip(own.y, own.sizes, cavities, strict=True)
    ]
    assert_allclose(fit.loo().log_density, left_out, atol=0.01)


@pytest.mark.parametrize("kind", ["two scales", "rotated sphere"])
def test_the_approximation_is_near_the_true_likelihood(kind):
    own, rng = latent_case(kind), np.random.default_rng(0)
    mean = own.data.design @ BETA
    _, pseudo, noise, _ = naive_latent.propagation(own.family, own.y, own.sizes, None, mean, own.prior)
    gain = np.linalg.solve(own.prior + np.diag(noise), own.prior).T
    proposal = stats.multivariate_t(mean + gain @ (pseudo - mean), own.prior - gain @ own.prior, df=20, seed=rng)
    etas = proposal.rvs(40_000)
    logs = naive_latent.log_probabilities(own.family, own.y, etas, own.sizes).sum(axis=1)
    logs += stats.multivariate_normal(mean, own.prior).logpdf(etas) - proposal.logpdf(etas)
    assert own.gp.loglik(**own.named, beta=BETA) == pytest.approx(special.logsumexp(logs) - np.log(len(logs)), abs=0.1)


@pytest.mark.kernels
@pytest.mark.parametrize(("family", "sites", "m"), [("binomial", "random", 30), ("poisson", "duplicated", 25)])
def test_few_neighbours_come_close_to_the_dense_model(family, sites, m):
    rng = np.random.default_rng(0)
    coords, targets, parameters = pattern(sites, 160, rng), rng.random((30, 2)), {"phi": 0.15, "nu": 0.8, "sigma2": 2.0}
    prior = naive.covariance(coords, r=1, **parameters)
    y = naive_latent.counts(family, np.linalg.cholesky(prior + 1e-9 * np.eye(160)) @ rng.normal(size=160)).rvs(
        random_state=rng
    )
    fit = ablink.GP(coords, y, family=family, m=m).fit(fixed=parameters)
    ones, level = np.ones((160, 1)), fit.params["beta"][0]
    evidence, pseudo, noise, _ = naive_latent.propagation(family, y, ones[:, 0], None, np.full(160, level), prior)
    assert fit.loglik == pytest.approx(evidence, abs=0.05)
    beta, spread = naive.gls(prior + np.diag(noise), ones, pseudo)
    assert_allclose([level, fit.stderr["beta"][0]], [beta[0], spread[0, 0] ** 0.5], atol=0.01)

    towards, among = (naive.cross(own, targets, r=1, **parameters) for own in (coords, targets))
    mean, covariance = naive.kriged(prior + np.diag(noise), towards, among, ones, pseudo, ones[:30])
    forward, sd = special.logit if family == "binomial" else np.log, np.sqrt(np.diag(covariance))
    for joint in (False, True):
        middle, upper = forward(fit.predict(targets, latent=True, joint=joint).quantile(stats.norm.cdf([0, 1])))
        assert_allclose((middle - mean) / sd, 0, atol=0.03)
        assert_allclose(upper - middle, sd, rtol=0.02)
    draws = forward(fit.simulate(targets, draws=4000, latent=True, seed=0))
    assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=0.08)
    assert_allclose((np.cov(draws.T) - covariance) / np.outer(sd, sd), 0, atol=0.1)


@pytest.mark.kernels
@pytest.mark.parametrize("integrated", [False, True])
def test_the_gradient_is_that_of_the_value(integrated):
    coords, y, X = surveyed("negative_binomial", 150)
    form = ablink.Matern("rotated") + ablink.Matern()
    model = ablink.GP(coords, y, X, family="negative_binomial", covariance=form, m=7)._data
    fixed = ParameterValues.of({}, model)
    evidence = likelihood_of(model, fixed, 1e-9, Priors.of(None, model, fixed) if integrated else None)
    top = evidence.at_theta(np.array([0.1, 0.7, 0.6, 0.5, 30, 0.3, 1.2, 0.4, 2, 1.3]))
    nudges = 1e-3 * np.eye(len(top.point))
    differences = (top.heights(top.point + nudges) - top.heights(top.point - nudges)) / 2e-3
    assert_allclose(top.gradient, differences, atol=5e-3)
    assert np.linalg.eigvalsh(top.information).min() > 0


@pytest.mark.parametrize("family", FAMILIES)
def test_the_estimate_is_a_maximum_with_its_curvature(family):
    coords, y, X = surveyed(family, 800)
    gp = ablink.GP(coords, y, X, family=family, m=15)
    fit = gp.fit(fixed={"nu": 0.8})
    assert fit.converged and "expectation propagation" in fit.summary() and "r" not in fit.params
    assert gp.loglik(**fit.params) == pytest.approx(fit.loglik, abs=1e-3)
    assert abs(fit.params["beta"][1] - 0.5) < 3 * fit.stderr["beta"][1]
    free = [name for name in fit.params if name not in ("nu", "beta")]
    assert fit.aic == pytest.approx(2 * (len(free) + 2) - 2 * fit.loglik)
    for name in free:  # a third of a standard error to each side costs the profile about 1 / 18
        sides = [fit.params[name] * np.exp(sign * fit.stderr[name] / fit.params[name] / 3) for sign in (-1, 1)]
        drops = [fit.loglik - gp.fit(fixed={"nu": 0.8, name: value}).loglik for value in sides]
        assert min(drops) > 0 and np.mean(drops) == pytest.approx(1 / 18, rel=0.3)


def test_rows_order_and_the_exposures_unit_change_nothing():
    coords, y, X = surveyed("poisson", 200)
    coords[:40], order, hours = coords[40:80], np.random.default_rng(0).permutation(200), np.linspace(0.5, 2, 200)
    fit = ablink.GP(coords, y, X, family="poisson", exposure=hours, m=10).fit()
    other = ablink.GP(coords[order], y[order], X[order], family="poisson", exposure=60 * hours[order], m=10).fit()
    assert other.loglik == pytest.approx(fit.loglik, abs=2e-3)
    assert_allclose(other.params["beta"], fit.params["beta"] - [np.log(60), 0], atol=0.01)
    rate = fit.predict(coords[:3], X[:3], latent=True).mean
    assert_allclose(fit.predict(coords[:3], X[:3], exposure=[1, 2, 3]).mean, rate * [1, 2, 3])
    with pytest.raises(ValueError, match="exposure= must give"):
        fit.predict(coords[:3], X[:3])


def test_trials_are_repeated_presence():
    coords, _, X = surveyed("binomial", 80)
    each = np.random.default_rng(0).random((3, 80)) < special.expit(3 * coords[:, 0] - 1)
    parameters, y = {"phi": 0.3, "nu": 1, "sigma2": 0.5}, each.sum(axis=0)
    pooled = ablink.GP(coords, y, X, family="binomial", trials=3).loglik(**parameters)
    apart = ablink.GP(np.tile(coords, (3, 1)), each.ravel(), np.tile(X, 3), family="binomial").loglik(**parameters)
    assert pooled - np.log(special.comb(3, y)).sum() == pytest.approx(apart, abs=0.05)


def test_a_sums_shares_add_up_to_one():
    rng = np.random.default_rng(0)
    coords, form = rng.random((700, 2)), ablink.Matern() + ablink.Matern()
    field = ablink.simulate(coords, covariance=form, phi_1=0.01, phi_2=0.15, nu=1.5, r=0.5, m=30, seed=rng)
    gp = ablink.GP(coords, rng.poisson(np.exp(2 + field)), family="poisson", covariance=form, m=15)
    fit = gp.fit(fixed={"nu": 1.5})
    assert fit.params["r_1"] + fit.params["r_2"] == pytest.approx(1) and fit.aic == pytest.approx(10 - 2 * fit.loglik)
    assert (
        fit.stderr["r_1"] == pytest.approx(fit.stderr["r_2"]) and abs(fit.params["r_1"] - 0.5) < 3 * fit.stderr["r_1"]
    )
    assert abs(fit.params["phi_1"] - 0.01) < 3 * fit.stderr["phi_1"] < 0.01
    assert gp.fit(fixed={"nu": 1.5, "r_2": 0.3}).params["r_1"] == pytest.approx(0.7)
    with pytest.raises(ValueError, match="must add up to 1"):
        gp.fit(fixed={"r": 0.3})


def test_kriging_weights_are_the_fields():
    coords, y, _ = surveyed("negative_binomial", 60)
    gp = ablink.GP(coords, y, family="negative_binomial", m=6)
    expected = naive.kriging_weights(coords, gp.neighbors, 0.2, 0.7, 1)
    for found, wanted in zip(gp.kriging_weights(phi=0.2, nu=0.7), expected, strict=True):
        assert_allclose(found, wanted, atol=1e-6)
    with pytest.warns(ablink.ABlinkWarning, match="exact value is returned"):
        assert_allclose(gp.kriging_weights(phi=0.2, nu=0.7, engine="anchored")[0], expected[0], atol=1e-6)


def test_many_responses_share_a_graph():
    (coords, y, X), fixed = surveyed("poisson", 100), {"phi": 0.2, "nu": 1}
    gp = ablink.GP(coords, y, X, family="poisson", m=8)
    other = gp.with_values(y[::-1])
    fits = ablink.fit_many([gp, other], fixed=fixed, progress=False)
    assert other._model.graph is gp._model.graph
    assert_array_equal(fits[1].loglik, ablink.GP(coords, y[::-1], X, family="poisson", m=8).fit(fixed=fixed).loglik)


def test_vast_counts_are_left_out_of_their_own_predictions():
    coords, fixed = surveyed("poisson", 80)[0], {"phi": 0.2, "nu": 1, "sigma2": 1}
    rates, rng = np.exp(ablink.simulate(coords, **fixed, r=1, seed=0)), np.random.default_rng(0)
    fits = [
        ablink.GP(coords, rng.poisson(size * rates), family="poisson", exposure=size).fit(fixed=fixed)
        for size in (1e6, 1e10)
    ]
    assert_allclose(fits[1].loo().mean / 1e10, fits[0].loo().mean / 1e6, rtol=0.02)


def daily_counts(nu, m):
    """A model of stations with lasting offsets, whose neighbours the truth has chosen; and that truth."""
    rng, form = np.random.default_rng(0), ablink.Matern() + ablink.Matern()
    coords, days = np.tile(rng.random((60, 2)), (5, 1)), np.repeat(np.arange(5.0), 60)
    truth = {"phi_1": 0.04, "phi_time_1": 50, "r_1": 0.3, "phi_2": 0.3, "phi_time_2": 1, "r_2": 0.7, "nu": nu}
    y = rng.poisson(np.exp(2 + ablink.simulate(coords, time=days, covariance=form, **truth, seed=rng)))
    gp = ablink.GP(coords, y, time=days, covariance=form, family="poisson", m=m)
    gp._model = guided_by(gp._data, gp._theta(truth, 1.0))
    return gp, truth | {"sigma2": 1.0}


def test_counts_at_stations_over_days_come_near_the_dense_likelihood():
    """With the most correlated neighbours it is 13 nats off."""
    (ours, truth), (dense, _) = daily_counts(1, 20), daily_counts(1, 299)
    assert ours.loglik(**truth) == pytest.approx(dense.loglik(**truth), abs=5)


@pytest.mark.parametrize("filled", [True, False])
def test_fill_mends_the_factor_of_a_sum_with_time_and_leaves_the_prior_alone(filled, monkeypatch):
    if not filled:
        monkeypatch.setattr(fill, "_MOST", 0)
    gp, truth = daily_counts(2, 15)
    model, graph = gp._model, gp._model.graph
    found = next(
        expectation_propagation_in_turn([(maximum_likelihood_problem(model, None)[0], gp._theta(truth, None))], 1e-3)
    ).gaussian
    whitener = np.eye(300)
    np.subtract.at(whitener, (np.arange(300)[:, None], graph.neighbors), found.prior.weights)
    precision = whitener.T @ (found.prior.precisions[:, None] * whitener) + np.diag(
        found.pseudo_observations.curvatures
    )
    error = (np.linalg.slogdet(precision)[1] - np.log(found.posterior.precisions).sum()) / 2
    assert (abs(error) < 0.3) == filled

    weights, theirs = gp.kriging_weights(**truth)[0], np.eye(300)
    np.subtract.at(theirs, (np.arange(300)[:, None], gp.neighbors), weights)
    assert_allclose(whitener, theirs[np.ix_(model.rows, model.rows)], atol=1e-4)
