from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ablink
from ablink._optimise import fisher_scoring
from tests.conftest import TRUTH, simulated

NAMES = ("phi", "nu", "r", "sigma2")


@pytest.mark.parametrize("engine", ["anchored", "original", "exact"])
@pytest.mark.parametrize(("key", "fixed"), [("mle", None), ("mle_nu_fixed", {"nu": 1.5})])
def test_reaches_gpgps_maximum(reference, engine, key, fixed):
    gp, expected = ablink.GP(reference.coords, reference.y, reference.X), reference.expected[key]
    fit = gp.fit(engine=engine, fixed=fixed)
    assert fit.converged and fit.check.passed and fit.check.method == "exact"
    assert set(fit.params) == set(fit.stderr) == {*NAMES, "beta"}
    assert fit.loglik == pytest.approx(expected["loglik"], abs=0.01)
    assert fit.loglik == pytest.approx(gp.loglik(**fit.params), abs=1e-6)
    assert fit.aic == pytest.approx(2 * (5 if fixed else 6) - 2 * fit.loglik)
    assert_allclose(fit.stderr["beta"], expected["beta_se"], rtol=0.01)
    assert_allclose([fit.params[name] for name in NAMES], [expected[name] for name in NAMES], rtol=0.01)


def assert_errors_match_the_full_hessian(gp, fit):
    def loglik(logs):
        phi, nu, odds, sigma2 = np.exp(logs)
        return gp.loglik(phi=phi, nu=nu, r=odds / (1 + odds), sigma2=sigma2)

    phi, nu, r, sigma2 = (fit.params[name] for name in NAMES)
    centre, steps = np.log([phi, nu, r / (1 - r), sigma2]), 1e-3 * np.eye(4)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [[sum(s * t * loglik(centre + s * a + t * b) for s, t in signs) / 4e-6 for a in steps] for b in steps]
    expected = np.sqrt(np.diag(np.linalg.inv(-np.array(hessian)))) * [phi, nu, r * (1 - r), sigma2]
    assert_allclose([fit.stderr[name] for name in NAMES], expected, rtol=0.05)


def test_standard_errors(gp, fit):
    assert_errors_match_the_full_hessian(gp, fit)


def test_wide_standard_errors_are_not_shrunk():
    gps = [ablink.GP(*simulated(100, seed, phi=0.3, nu=0.6)) for seed in range(10)]
    # The others end at an edge, or leave nu free over its whole domain, so no Hessian describes them.
    inside = [(gp, fit) for gp in gps if (fit := gp.fit()).stderr["nu"] < 2 and np.isfinite(fit.stderr["r"])]
    assert len(inside) >= 3
    for gp, fit in inside:
        assert_errors_match_the_full_hessian(gp, fit)


def test_fixed_values_come_back_as_given(gp):
    fixed = {"phi": 0.07, "sigma2": 1.3, "beta": [3.0, 0.5]}
    fit = gp.fit(fixed=fixed)
    assert all(np.all(fit.params[name] == value) and np.all(fit.stderr[name] == 0) for name, value in fixed.items())
    for nudge in (0.98, 1.02):
        assert gp.loglik(**fit.params | {"nu": nudge * fit.params["nu"]}) < fit.loglik


def test_uncorrected_is_the_networks_own_maximum(gp):
    fit = gp.fit(correct=False)
    assert fit.check.method == "anchored" and fit.check.error > 0
    assert fit.loglik == pytest.approx(gp.loglik(**fit.params, engine="anchored"), abs=0.005)


@pytest.mark.parametrize("job", ["fit", "sample"])
def test_with_theta_fixed_a_raw_network_is_still_tested(gp, job):
    check = getattr(gp, job)(engine="original", correct=False, fixed=TRUTH).check
    assert check.method == "original" and check.error > 1e-3
    with pytest.raises(ValueError, match="planar 2-D"):
        getattr(ablink.GP(*simulated(100), lonlat=True), job)(engine="original", fixed=TRUTH)


def test_ending_on_a_networks_edge_is_not_convergence():
    narrow = Path(__file__).parents[1] / "stored" / "anchored-v2.h5"
    with pytest.warns(ablink.ABlinkWarning, match="edge of the range.*correct=True"):
        fit = ablink.GP(*simulated(700, phi=0.03, nu=7, r=0.98), m=6, networks=narrow).fit(correct=False)
    assert not fit.converged and np.isnan(fit.stderr["nu"])


def test_a_stalled_search_says_so(gp, monkeypatch):
    monkeypatch.setattr(fisher_scoring, "MAX_STEPS", 1)
    with pytest.warns(ablink.ABlinkWarning, match="stalled"):
        fit = gp.fit(engine="exact")
    assert not fit.converged and "NOT converged" in fit.summary()


def test_the_search_backs_away_from_minus_infinity():
    """The prior's support has a hole, which begins just beyond the posterior's mode."""
    gp, held = ablink.GP(*simulated(400)), {"nu": 1.1, "r": 0.85}
    edge = 0.9 * gp.fit(fixed=held).params["phi"]

    class WithAHole:
        def logpdf(self, phi):
            return np.where((phi > edge) & (phi < 100 * edge), -np.inf, 0.0)

    phi = gp.sample(fixed=held, priors={"phi": WithAHole()}, seed=0, progress=False).draws["phi"]
    assert 0.8 * edge < np.median(phi) < phi.max() <= edge


def test_singular_everywhere_is_an_error():
    with pytest.raises(ValueError, match=r"singular.*leave r free"):
        ablink.GP([0, 0, 1, 2, 3, 4], [1, 2, 0, 1, 3, 2]).fit(fixed={"r": 1})
