"""No network is trusted unchecked: each rung of the fall-back, against the exact engine."""

from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
from scipy import stats

import ablink
from ablink._mcmc import gaussian_sampler
from ablink._mcmc.student_mixture import StudentMixture
from ablink._models import driver
from ablink._networks.mlp import Perceptron
from ablink._networks.trained import shipped_networks
from ablink._support.errors import Singular
from ablink._surrogates import check, emulator_training, methods, subsample_training
from ablink._surrogates.subsample import SubsampleSurrogate
from ablink._vecchia.statistics import SufficientStatistics
from tests.conftest import simulated
from tests.mcmc.test_sampler import unbounded


def assert_same_posterior(ours, exact):
    for (name, a), b in zip(unbounded(ours).items(), unbounded(exact).values(), strict=True):
        if np.ptp(b) > 0:
            assert abs(a.mean() - b.mean()) < 0.1 * b.std(), name
            assert abs(a.std() / b.std() - 1) < 0.1, name


def sample(gp, **options):
    return gp.sample(**{"draws": 2000, "seed": 2, "progress": False} | options)


@pytest.fixture(scope="module")
def data():
    return simulated(1000, phi=0.05, nu=0.8)


@pytest.fixture(scope="module")
def exact(data):
    return sample(ablink.GP(*data), engine="exact", seed=1)


def damaged(folder, size):
    networks, rng = shipped_networks("anchored"), np.random.default_rng(0)
    layers = [
        layer + size * layer.std() * rng.normal(size=layer.shape) for layer in networks.perceptrons["mixer"].layers
    ]
    replace(networks, perceptrons={"mixer": Perceptron(layers, "tanh")}).save(folder / "damaged.h5")
    return folder / "damaged.h5"


def test_the_default_is_the_exact_posterior(data, exact):
    posterior = sample(ablink.GP(*data))
    assert posterior.check.passed and 0 < posterior.check.error <= 0.1
    assert posterior.check.method.startswith("anchored+correction") and not posterior.check.fallback
    assert 0 < posterior.check.exact_evaluations < 500
    assert (exact.check.method, exact.check.error) == ("exact", 0)
    assert exact.check.exact_evaluations > 8000
    assert_same_posterior(posterior, exact)


def test_original_is_corrected_too(data, exact):
    posterior = sample(ablink.GP(*data), engine="original")
    assert posterior.check.passed
    assert_same_posterior(posterior, exact)


def test_a_damaged_network_is_noticed_and_does_no_harm(data, exact, tmp_path):
    gp = ablink.GP(*data, networks=damaged(tmp_path, 0.03))
    with pytest.warns(ablink.ABlinkWarning, match="nats from exact"):
        raw = sample(gp, correct=False, draws=200)
    assert not raw.check.passed and raw.check.method == "anchored" and "FAILED" in raw.summary()
    posterior = sample(gp)
    assert posterior.check.passed
    assert_same_posterior(posterior, exact)
    assert gp.fit().loglik == pytest.approx(gp.fit(engine="exact").loglik, abs=0.01)


def test_a_network_that_leaves_much_to_correct_is_dropped(data, monkeypatch):
    monkeypatch.setattr(emulator_training, "_MOST_MISFIT_WITH_NETWORK", 0.0)
    check = sample(ablink.GP(*data), draws=20).check
    assert check.method == "exact+interpolation" and "was no help" in check.fallback


def test_a_network_that_is_of_no_use_is_left_out(data, exact, tmp_path):
    posterior = sample(ablink.GP(*data, networks=damaged(tmp_path, 1.0)))
    assert posterior.check.method == "exact+interpolation" and 'engine "anchored"' in posterior.check.fallback
    assert_same_posterior(posterior, exact)


def test_a_network_that_would_leave_most_sites_to_exact_solves_is_not_set_up():
    check = sample(ablink.GP(*simulated(200, phi=0.3, nu=5, r=1)), fixed={"nu": 5, "r": 1 - 1e-8}, draws=20).check
    assert check.passed and "would leave many of these sites" in check.fallback


@pytest.mark.parametrize("options", [{"covariance": ablink.Matern("rotated")}, {"errors": np.linspace(0.1, 0.4, 300)}])
def test_the_network_serves_one_term_of_any_shape(options):
    gp, fixed = ablink.GP(*simulated(300), m=10, **options), {"nu": 1.1}
    posterior = sample(gp, fixed=fixed)
    assert posterior.check.method == "anchored+correction"
    assert_same_posterior(posterior, sample(gp, fixed=fixed, engine="exact", seed=1))
    assert sample(gp, fixed=fixed, correct=False, draws=20).check.method == "exact"


def test_a_correction_that_fails_its_test_gives_way_to_the_subsample(data, exact, monkeypatch):
    honest = emulator_training.EmulatorSurrogate.__call__

    def tilted(self, thetas):
        (log_det, factor), errors = honest(self, thetas)
        return SufficientStatistics(log_det + 5 * np.log(thetas[:, 1]), factor), errors

    monkeypatch.setattr(emulator_training.EmulatorSurrogate, "__call__", tilted)
    monkeypatch.setattr(methods, "_EFFORTS", (1,))
    posterior = sample(ablink.GP(*data))
    assert posterior.check.method == "exact+interpolation" and "correction failed its test" in posterior.check.fallback
    assert "A first run failed its test against exact Vecchia, so it was repeated" in posterior.summary()
    assert_same_posterior(posterior, exact)


@pytest.mark.parametrize("side", [-1, 1])
def test_an_emulator_that_is_wrong_in_one_tail_alone_fails(data, exact, side, monkeypatch):
    """It is 2 nats too high in the outer 0.3% of nu's posterior."""
    honest, edge = emulator_training.EmulatorSurrogate.__call__, np.quantile(exact.draws["nu"], 0.5 + 0.497 * side)

    def too_high_beyond_the_edge(self, thetas):
        (log_det, factor), errors = honest(self, thetas)
        return SufficientStatistics(log_det - 4.0 * (side * (thetas[:, 1] - edge) > 0), factor), errors

    monkeypatch.setattr(emulator_training.EmulatorSurrogate, "__call__", too_high_beyond_the_edge)
    # With every typical draw passed, only the draws in the tails can fail it.
    monkeypatch.setattr(check, "discrepancy", lambda *_: 0.0)
    posterior = sample(ablink.GP(*data))
    assert "correction failed its test" in posterior.check.fallback
    assert_same_posterior(posterior, exact)


def test_surrogates_that_all_fail_their_tests_give_way_to_exact(data, monkeypatch):
    monkeypatch.setattr(methods, "_MOST_SITES_FOR_ANCHORS", 999)
    monkeypatch.setattr(subsample_training, "LEAST_SITES_PER_SUBSAMPLED", 1.2)
    monkeypatch.setattr(check, "discrepancy", lambda *_: 0.3)
    result = sample(ablink.GP(*data), fixed={"nu": 0.8, "r": 0.85}, draws=20).check
    assert result.method == "exact" and "quicker than the network" in result.fallback
    assert result.fallback.count("exact+interpolation failed its test") == 2


def test_a_subsample_that_meets_a_singular_theta_gives_way_to_exact(monkeypatch):
    def singular(*_):
        raise Singular

    monkeypatch.setattr(subsample_training, "SubsampleSurrogate", singular)
    monkeypatch.setattr(subsample_training, "LEAST_SITES_PER_SUBSAMPLED", 0.1)
    check = sample(ablink.GP(*simulated(100)), fixed={"nu": 1}, draws=20).check
    assert check.method == "exact" and "singular" in check.fallback


def test_the_exact_engine_takes_only_its_proposal_from_surrogates(data, exact, monkeypatch):
    few = sample(ablink.GP(*data), engine="exact", draws=20, chains=1).check
    assert few.method == "exact" and few.exact_evaluations < 768  # two rounds of adaptation
    honest = SubsampleSurrogate.__call__

    def tilted(self, thetas):
        (log_det, factor), errors = honest(self, thetas)
        return SufficientStatistics(
            log_det + 2.5 * np.log(thetas[:, 1]), factor
        ), errors  # moves nu by about a third of an sd

    monkeypatch.setattr(SubsampleSurrogate, "__call__", tilted)
    assert_same_posterior(sample(ablink.GP(*data), engine="exact"), exact)


@pytest.fixture(scope="module")
def narrow(tmp_path_factory):
    """The shipped network, as if it had been trained up to nu = 1.6."""
    networks, path = shipped_networks("anchored"), tmp_path_factory.mktemp("networks") / "narrow.h5"
    replace(networks, ranges=replace(networks.ranges, nu=(0.2, 1.6))).save(path)
    return path


def test_beyond_a_networks_range_the_other_surrogates_take_over(data, exact, narrow):
    posterior = sample(ablink.GP(*data, networks=narrow))
    assert posterior.check.method == "anchored+correction+exact" and posterior.draws["nu"].max() > 1.6
    assert_same_posterior(posterior, exact)
    gp = ablink.GP(*simulated(300, phi=0.03, nu=7, r=0.999), networks=narrow)
    check = sample(gp, draws=20).check
    assert check.method == "exact+interpolation" and "engine" in check.fallback
    with pytest.warns(ablink.ABlinkWarning, match='nu is at the upper edge of the range of engine "anchored"'):
        assert sample(gp, correct=False, draws=200).draws["nu"].max() <= 1.6


def test_surrogates_that_cover_little_of_the_posterior_are_widened(data, exact, monkeypatch):
    fits, honest, at = [], subsample_training.SubsampleSurrogate, StudentMixture.at
    monkeypatch.setattr(
        subsample_training, "SubsampleSurrogate", lambda *arguments: fits.append(1) or honest(*arguments)
    )
    monkeypatch.setattr(methods, "_MOST_SITES_FOR_ANCHORS", 999)
    monkeypatch.setattr(StudentMixture, "at", lambda peak: at(peak._replace(axes=peak.axes / 100)))
    posterior = sample(ablink.GP(*data))
    assert posterior.check.method == "exact+interpolation" and len(fits) > 1
    assert posterior.check.exact_evaluations < posterior.draws["phi"].size / 10
    assert_same_posterior(posterior, exact)


@pytest.mark.parametrize(
    "truth", [{"phi": 3, "nu": 2, "r": 0.3}, {"phi": 1, "nu": 0.2, "r": 0.96}, {"phi": 0.1, "nu": 6, "r": 1}]
)
def test_the_corners_of_the_domain(truth):
    gp = ablink.GP(*simulated(150, **truth))
    assert_same_posterior(sample(gp), sample(gp, engine="exact", seed=1))


def test_fixed_values_and_priors_beyond_the_range(data, narrow):
    gp = ablink.GP(*data, networks=narrow)
    assert "fixed nu = 6" in sample(gp, fixed={"nu": 6}, draws=50).check.fallback
    with pytest.raises(ValueError, match="outside the range"):
        gp.fit(fixed={"nu": 6}, correct=False)
    with pytest.raises(ValueError, match="no mass in the range"):
        sample(gp, priors={"nu": stats.uniform(5, 2)}, correct=False)


def test_a_search_that_comes_upon_higher_ground_starts_again(data, exact, monkeypatch):
    honest = driver.find_modes

    def stalled(*arguments):
        target, (mode, *_) = honest(*arguments)
        aside = mode.point + 4 * mode.axes[:, 0]
        return target, [
            mode._replace(point=aside, value=float(target(aside[None])[0]), density=target.around(aside)[0])
        ]

    monkeypatch.setattr(driver, "find_modes", stalled)
    monkeypatch.setattr(gaussian_sampler, "mode_from", climb := Mock(wraps=gaussian_sampler.mode_from))
    assert_same_posterior(sample(ablink.GP(*data)), exact)
    assert climb.call_count == 1


def test_a_test_that_has_clearly_passed_ends_early(data, monkeypatch):
    monkeypatch.setattr(gaussian_sampler, "_MANY_SITES", 0)
    thrifty = sample(ablink.GP(*data), draws=200)
    monkeypatch.setattr(check, "_CLEARLY_PASSED", 0)
    whole = sample(ablink.GP(*data), draws=200)
    assert whole.check.exact_evaluations - thrifty.check.exact_evaluations == 32 - 8
    ours, theirs = (own.predict([[0.5, 0.5], [3, 3]], [[1], [4]]) for own in (thrifty, whole))
    np.testing.assert_allclose([ours.mean, ours.sd], [theirs.mean, theirs.sd], rtol=1e-3)


def test_a_single_draw_is_still_tested(data, tmp_path):
    gp = ablink.GP(*data, networks=damaged(tmp_path, 0.03))
    assert not sample(gp, correct=False, draws=1, chains=1).check.passed


def test_a_fixed_theta_is_solved_once_a_batch(data):
    posterior = sample(ablink.GP(*data), fixed={"phi": 0.05, "nu": 0.8, "r": 0.85}, priors={"beta": stats.norm(0, 5)})
    assert posterior.check.exact_evaluations < 100


def test_a_posterior_that_reaches_singular_values():
    coords = np.linspace(0, 1, 60)
    posterior = sample(ablink.GP(coords, np.sin(5 * coords), m=10), fixed={"r": 1}, draws=100)
    assert posterior.check.passed and np.isfinite(posterior.draws["sigma2"]).all()
