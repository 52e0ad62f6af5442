"""The parts that stand in for the exact likelihood, each against something slow and plain."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ablink
from ablink._likelihoods.marginal_posterior import States
from ablink._mcmc.metropolis import delayed_acceptance
from ablink._mcmc.student_mixture import StudentMixture
from ablink._optimise.posterior_modes import find_modes
from ablink._surrogates.emulator import DesignPoints, Emulator, Hyperparameters
from ablink._vecchia.packed import PackedPlaces, kernel_batches
from tests.cases import KINDS, case
from tests.conftest import simulated, target_of


@pytest.mark.kernels
@pytest.mark.parametrize("name", KINDS)
def test_thetas_solved_together_in_every_kind_of_model(name):
    data = case(name, 22)
    model = data.gp(m=80)._model
    theta = np.array([data.parameters[own] for own in model.covariance.names]) / model.units
    thetas = theta * np.linspace(1, 0.8, 7)[:, None]
    packed = PackedPlaces(model.structure.exact, model.readings, np.arange(model.panels[-1].span.stop))
    rows = packed.whitened(kernel_batches(model.covariance, thetas, model.structure.exact.distance_range))
    ours = model.with_contrasts(thetas, rows[:, -1].sum(axis=1), np.tril(rows[:, :-1] @ rows[:, :-1].mT))
    assert_allclose(ours.columns(), [model.whiten("exact", own[None]).columns()[0] for own in thetas], atol=1e-9)


@pytest.mark.kernels
@pytest.mark.parametrize(("n", "m", "axes"), [(40, 1, 1), (700, 7, 2), (40, 39, 3), (2100, 44, 2)])
def test_a_batch_is_its_thetas_one_by_one(n, m, axes):
    rng = np.random.default_rng(m)
    model = ablink.GP(rng.random((n, axes)), rng.normal(size=n), m=m)._model
    thetas = rng.uniform([0.01, 0.1, 0], [0.3, 3, 0.99], (13, 3))
    thetas[5] = 1e4, 8, 1
    batch, alone = model.whiten("exact", thetas), [model.whiten("exact", own[None]).columns()[0] for own in thetas]
    assert model._packed and batch.log_det[5] == np.inf
    assert_allclose(batch.columns(), alone, atol=1e-8)


def test_an_emulator_knows_where_it_is_wrong():
    def function(positions):
        return np.column_stack([np.sin(positions[:, 0]) * positions[:, 1], positions[:, 1] ** 3])

    rng = np.random.default_rng(0)
    nodes, near, far = rng.normal(size=(80, 2)), 0.7 * rng.normal(size=(200, 2)), rng.normal(7, 1, (50, 2))
    smoother = Emulator.fit(DesignPoints(nodes, 1, function(nodes), np.eye(2), np.full(80, 0.001)), Hyperparameters())
    (values, errors), (wild, warning_texts) = smoother(near), smoother(far)
    wrong = np.linalg.norm(values - function(near), axis=1)
    assert np.median(wrong) < 0.001 and np.median(errors) < 0.001 and np.all(wrong < 0.001 + 3 * errors)
    assert np.all(warning_texts > 0.05) and np.all(np.linalg.norm(wild - function(far), axis=1) > 0.05)


@pytest.mark.parametrize("priors", [None, {"phi": stats.lognorm(0.05, scale=0.3), "beta": stats.norm(0, 0.3)}])
def test_fisher_scoring_reaches_the_posteriors_mode_with_few_solves(priors):
    target, (mode,) = find_modes(target_of(ablink.GP(*simulated(400))._model, priors), np.full(3, np.nan))
    assert target.likelihood.solve_count.exact_evaluations < 40  # with the starts, and the walk along the range
    highest = optimize.minimize(lambda point: -target(point[None])[0], mode.point, method="Nelder-Mead")
    assert -highest.fun - 0.3 < mode.value == pytest.approx(target(mode.point[None])[0])


def test_a_mode_with_no_nugget_is_not_approached_by_small_steps():
    """Rows that are repeated whole make the likelihood rise linearly in the log of the nugget, up to its edge."""
    coords, y, X = (np.concatenate([column, column[:60]]) for column in simulated(400))
    model = ablink.GP(coords, y, X, covariance=ablink.Matern("rotated"), m=10)._model
    target, modes = find_modes(target_of(model), np.full(5, np.nan))
    assert 1 - modes[0].theta[2] < 1e-8 and target.likelihood.solve_count.exact_evaluations < 22


def test_delayed_acceptance_mends_a_wrong_rough_density_and_judges_few():
    class Gamma:
        judged = 0

        def states(self, points):
            self.judged += len(points)
            return States(stats.gamma(2).logpdf(points[:, 0]), points.copy(), *np.zeros((3, len(points))))

        def rough_states(self, points):
            states = Gamma().states(points)
            return states._replace(log_density=states.log_density + 0.5 * np.sin(2 * points[:, 0])), np.ones(
                len(points), bool
            )

    target, proposal = Gamma(), StudentMixture(np.ones(1), np.full((1, 1), 2.0), np.full((1, 1, 1), 4.0))
    batches = delayed_acceptance(target, proposal, np.ones(1), 40_000, np.random.default_rng(0))
    draws = np.concatenate([states.thetas[:, 0] for states in batches])[::10]
    assert stats.kstest(draws, stats.gamma(2).cdf).pvalue > 0.001 and target.judged < 16_000
