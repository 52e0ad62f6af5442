"""No network is trusted unchecked: each rung of the fall-back, against the exact engine."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import ablink
from ablink._engines.mlp import Perceptron
from ablink._engines.networks import shipped
from ablink._engines.probes import Probes
from ablink._inference import correction, sampling, search, surrogate
from tests.conftest import simulated
from tests.test_sampler import unbounded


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
    networks, rng = shipped("anchored"), np.random.default_rng(0)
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


@pytest.mark.parametrize("size", [0.03, 0.1])
def test_a_damaged_network_is_noticed_and_does_no_harm(data, exact, tmp_path, size):
    gp = ablink.GP(*data, networks=damaged(tmp_path, size))
    with pytest.warns(ablink.ABlinkWarning, match="nats from exact"):
        raw = sample(gp, correct=False, draws=200)
    assert not raw.check.passed and raw.check.method == "anchored" and "FAILED" in raw.summary()
    posterior = sample(gp)
    assert posterior.check.passed
    assert_same_posterior(posterior, exact)
    assert gp.fit().loglik == pytest.approx(gp.fit(engine="exact").loglik, abs=0.01)


def test_a_network_that_overflows_is_left_out(data, exact, tmp_path):
    gp = ablink.GP(*data, networks=damaged(tmp_path, 1.0))
    with pytest.raises(ValueError, match="damaged network"):
        sample(gp, correct=False)
    posterior = sample(gp)
    assert "not usable" in posterior.check.fallback
    assert_same_posterior(posterior, exact)


def test_a_correction_that_fails_its_final_test_falls_back(data, exact, tmp_path, monkeypatch):
    monkeypatch.setattr(correction, "discrepancy", lambda *_: 0.0)  # a pilot that passes anything
    monkeypatch.setattr(correction.Smoother, "__call__", lambda self, thetas: self.mean)
    posterior = sample(ablink.GP(*data, networks=damaged(tmp_path, 0.01)))
    assert posterior.check.method == "exact+interpolation" and "failed its test" in posterior.check.fallback
    assert_same_posterior(posterior, exact)


def test_a_correction_gets_a_second_fit_and_a_new_test(data, exact, monkeypatch):
    errors, honest = [0.3], sampling.discrepancy
    monkeypatch.setattr(sampling, "discrepancy", lambda *test: errors.pop() if errors else honest(*test))
    posterior = sample(ablink.GP(*data))
    assert posterior.check.method.startswith("anchored+correction") and 0 < posterior.check.error <= 0.1
    assert "error of 0.3 nats" in posterior.check.fallback
    assert_same_posterior(posterior, exact)


def test_a_correction_that_stalls_and_probes_that_cover_nothing_are_given_up(data, monkeypatch):
    monkeypatch.setattr(correction, "discrepancy", lambda *_: 0.5)
    monkeypatch.setattr(surrogate, "_MOST_UNCOVERED", -1)
    check = sample(ablink.GP(*data), draws=20).check
    assert check.method == "exact" and "0.5 nats was left" in check.fallback and "did not cover" in check.fallback


def test_probes_that_fail_their_test_are_made_more_and_then_given_up(data, monkeypatch):
    monkeypatch.setattr(search, "_TOO_MANY_FOR_ANCHORS", 1000)
    monkeypatch.setattr(search, "_PROBE_EFFORTS", (1, 2))
    monkeypatch.setattr(search, "SITES_PER_PROBE", 1.2)
    monkeypatch.setattr(sampling, "discrepancy", lambda *_: 0.3)
    check = sample(ablink.GP(*data), fixed={"nu": 0.8, "r": 0.85}, draws=20).check
    assert check.method == "exact" and "quicker than the network" in check.fallback
    assert check.fallback.count("exact+interpolation failed its test") == 4


def test_the_exact_engine_takes_only_its_proposal_from_probes(data, exact, monkeypatch):
    few = sample(ablink.GP(*data), engine="exact", draws=20, chains=1).check
    assert few.method == "exact" and few.exact_evaluations < 768  # two rounds of adaptation
    honest = Probes.__call__

    def tilted(self, thetas):
        (log_det, gram), errors = honest(self, thetas)
        return (log_det + 2.5 * np.log(thetas[:, 1]), gram), errors  # moves nu by about a third of an sd

    monkeypatch.setattr(Probes, "__call__", tilted)
    assert_same_posterior(sample(ablink.GP(*data), engine="exact"), exact)


def test_beyond_the_range_exact_takes_over(monkeypatch):
    gp = ablink.GP(*simulated(700, phi=0.03, nu=7, r=0.999))
    exact = sample(gp)
    assert exact.check.method == "exact" and "beyond the network's range" in exact.summary()
    monkeypatch.setattr(search, "SITES_PER_PROBE", 2)
    interpolated = sample(gp, seed=3)
    assert interpolated.check.method == "exact+interpolation" and interpolated.check.exact_evaluations < 1500
    assert_same_posterior(interpolated, exact)

    with pytest.warns(ablink.ABlinkWarning, match='nu is at the upper edge of the range of engine "anchored"'):
        assert sample(gp, correct=False, draws=200).draws["nu"].max() <= 4


@pytest.mark.parametrize("narrowing", [1, 8])
def test_an_interpolation_serves_three_parameters_and_is_widened_if_it_covers_little(
    data, exact, monkeypatch, narrowing
):
    def guide(self):
        peak = self._peak(self.exact)
        return search.Guide.from_peak(peak._replace(axes=peak.axes / narrowing), self.rng)

    monkeypatch.setattr(search, "INTERPOLATION_SITES", 0)
    monkeypatch.setattr(search, "_PROBE_EFFORTS", ())
    monkeypatch.setattr(search, "within_range", lambda *_: "no network")
    monkeypatch.setattr(search.Search, "_rough_guide", guide)
    posterior = sample(ablink.GP(*data))
    assert posterior.check.method == "exact+interpolation"
    assert posterior.check.exact_evaluations < posterior.draws["phi"].size / 2
    assert_same_posterior(posterior, exact)


def test_probes_that_cover_little_of_the_posterior_are_fitted_again(data, exact, monkeypatch):
    def too_narrow(self):
        peak = self._peak(self.exact)
        return search.Guide.from_peak(peak._replace(axes=peak.axes / 100), self.rng)

    fits, honest = [], surrogate._fitted
    monkeypatch.setattr(surrogate, "_fitted", lambda *arguments: fits.append(1) or honest(*arguments))
    monkeypatch.setattr(search, "within_range", lambda *_: "no network")
    monkeypatch.setattr(search.Search, "_rough_guide", too_narrow)
    posterior = sample(ablink.GP(*data))
    assert posterior.check.method == "exact+interpolation" and len(fits) > 1
    assert posterior.check.exact_evaluations < posterior.draws["phi"].size / 10
    assert_same_posterior(posterior, exact)


def test_fixed_values_and_priors_beyond_the_range(data):
    gp = ablink.GP(*data)
    assert "fixed nu = 6" in sample(gp, fixed={"nu": 6}, draws=50).check.fallback
    with pytest.raises(ValueError, match="outside the range"):
        gp.fit(fixed={"nu": 6}, correct=False)
    with pytest.raises(ValueError, match="no mass in the range"):
        sample(gp, priors={"nu": stats.uniform(5, 2)}, correct=False)
