"""Probe sites in the place of the exact likelihood."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ablink
from ablink import Matern
from ablink._diagnostics.convergence import bulk_ess
from ablink._likelihoods.surrogate_chain import SurrogateChain
from ablink._support.errors import Singular
from ablink._surrogates import subsample
from ablink._surrogates.subsample_training import subsample_pays
from ablink.kernels.dense import row_products
from tests.cases import case
from tests.conftest import simulated, target_of


@pytest.mark.kernels
@given(st.integers(1, 9), st.integers(1, 9), st.integers(0, 21), st.booleans())
def test_row_products(rows, columns, width, lower):
    rng, products = np.random.default_rng(width), np.zeros((rows, columns))
    left, right, kept = (
        rng.normal(size=(rows, width)),
        rng.normal(size=(columns, width)),
        np.tril if lower else np.array,
    )
    row_products(left, right, lower, products)
    assert_allclose(kept(products), kept(left @ right.T), atol=1e-12)


def near(theta, count, size, seed):
    return theta * np.exp(size * np.random.default_rng(seed).normal(size=(count, len(theta))))


@pytest.fixture(scope="module", params=["errors and repeats", "replicates"])
def fitted(request):
    data = case(request.param, 600 if request.param[0] == "e" else 300)
    model = data.gp(m=8)._model
    theta = np.array([data.parameters[name] for name in model.covariance.names]) / model.units
    thetas = np.vstack([theta, near(theta, 100, 0.05, 0)])
    return model, theta, subsample.SubsampleSurrogate(model, thetas, 300, np.full(101, 0.001))


def test_probes_follow_the_exact_likelihood_and_know_their_error(fitted):
    model, theta, fit = fitted
    for size in (0.04, 0.07):
        thetas = near(theta, 20, size, 1)
        (ours, expected), exact = fit(thetas), model.whiten("exact", thetas)
        given = model.n, 1.0, exact.best_beta()[0] + 0.05
        errors = np.abs(ours.loglik(*given) - exact.loglik(*given))
        assert np.ptp(exact.loglik(*given)) > 100 * errors.max() > 0 and errors.max() < 0.02
        assert errors.mean() < 5 * expected.mean()


def test_a_doubtful_theta_is_solved_exactly_unless_it_is_hopeless(fitted):
    model, theta, fit = fitted
    thetas = theta * [[1.01] + [1] * (len(theta) - 1), [0.02, 6] + [1] * (len(theta) - 2)]
    exact = target_of(model)
    heights = exact(points := exact.points(thetas))
    for floor, solves in ((heights[1], 1), (heights[0] + 1e4, 0)):
        exact.likelihood.solve_count.exact_evaluations = 0
        ours = exact.with_surrogates(SurrogateChain((), floor, 0.05), fit)(points)
        assert (ours == heights).sum() == exact.likelihood.solve_count.exact_evaluations == solves


def test_singular_thetas():
    coords = np.linspace(0, 1, 500)
    model = ablink.GP(coords, np.sin(3 * coords), m=5)._model
    with pytest.raises(Singular):
        subsample.SubsampleSurrogate(
            model, near(np.array([5, 7, 1.0]), 9, 0.01, 0) * [1, 1, 0] + [0, 0, 1], 300, np.full(9, 0.01)
        )
    fit = subsample.SubsampleSurrogate(model, near(np.array([0.1, 1, 0.5]), 9, 0.01, 0), 300, np.full(9, 0.01))
    assert fit(np.array([[5, 7, 1.0]]))[0].log_det[0] == np.inf


def test_a_rich_posterior_from_surrogates_is_the_exact_one():
    coords, form = np.random.default_rng(0).random((1000, 2)), Matern() + Matern(anisotropy="rotated")
    held = {"nu": 1.5, "r_1": 0.3, "r_2": 0.6}
    y = ablink.simulate(coords, covariance=form, phi_1=0.01, phi_2=0.15, ratio_2=0.3, angle_2=35, **held, m=20, seed=1)
    gp, options = ablink.GP(coords, y, covariance=form, m=8), {"fixed": held, "progress": False}
    quick, exact = gp.sample(seed=0, **options), gp.sample(engine="exact", seed=1, **options)
    assert (quick.check.method, exact.check.method) == ("exact+interpolation", "exact")
    assert quick.check.passed and quick.check.exact_evaluations < exact.check.exact_evaluations / 5
    for name in ("phi_1", "phi_2", "ratio_2", "angle_2", "sigma2", "beta"):
        # A long range has so heavy a tail that one draw can move its sd by a sixth, but not that of its log.
        scale = {"phi": np.log, "angle": lambda angle: (angle + 55) % 180}.get(name.split("_")[0], np.squeeze)
        ours, theirs = scale(quick.draws[name]), scale(exact.draws[name])
        error = 4 * np.hypot(bulk_ess(ours) ** -0.5, bulk_ess(theirs) ** -0.5)
        assert abs(ours.mean() - theirs.mean()) < error * theirs.std()
        assert abs(ours.std() / theirs.std() - 1) < error < 0.2


def test_a_node_that_is_singular_away_from_the_probes_is_dropped(monkeypatch):
    def second_singular(*arguments, honest=subsample.stored_sums):
        logs, form = honest(*arguments)
        logs[1] = form[:, 1] = form[..., 1] = np.nan
        return logs, form

    monkeypatch.setattr(subsample, "stored_sums", second_singular)
    model, theta = ablink.GP(*simulated(600), m=8)._model, np.array([0.08, 1.1, 0.85])
    fit = subsample.SubsampleSurrogate(model, np.vstack([theta, near(theta, 40, 0.1, 0)]), 300, np.full(41, 0.001))
    thetas = near(theta, 5, 0.05, 1)
    assert_allclose(fit(thetas)[0].loglik(600), model.whiten("exact", thetas).loglik(600), atol=0.01)


@pytest.mark.parametrize(("m", "copies", "pays"), [(30, 1, True), (200, 1, False), (5, 11, False)])
def test_very_many_neighbours_or_copies_rule_probes_out(m, copies, pays):
    rng = np.random.default_rng(0)
    coords, labels = np.tile(rng.random((1000, 2)), (copies, 1)), np.repeat(np.arange(copies), 1000)
    model = ablink.GP(coords, rng.normal(size=len(coords)), replicates=labels, m=m)._model
    assert subsample_pays(target_of(model)) == pays


def test_the_subsample_sees_a_range_that_only_the_closest_pairs_feel():
    rng = np.random.default_rng(0)
    model = ablink.GP(rng.random((8000, 2)), rng.normal(size=8000), m=4)._model
    thetas = np.exp(rng.uniform(np.log([3e-5, 0.2, 0.05]), np.log([1e-3, 4, 0.6]), (150, 3)))
    fit = subsample.SubsampleSurrogate(model, thetas[:100], 350, np.full(100, 0.01))
    exact = model.whiten("exact", thetas[100:]).loglik(8000)
    assert np.std(fit(thetas[100:])[0].loglik(8000) - exact) < 0.05 < np.std(exact) / 10
