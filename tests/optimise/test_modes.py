"""What lies far along the range: a second peak, or a low shoulder."""

from functools import partial

import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import CubicSpline

import ablink
from ablink._likelihoods.model import GaussianModel
from ablink._mcmc.proposal import fit_proposal
from ablink._mcmc.student_mixture import StudentMixture
from ablink._models import driver
from ablink._optimise.fisher_scoring import fisher_scoring
from ablink._optimise.posterior_modes import Mode
from ablink._surrogates import methods, subsample, subsample_training
from tests.conftest import TRUTH, simulated

HELD = {"nu": TRUTH["nu"], "r": TRUTH["r"], "sigma2": 1.0, "beta": [3.0, 0.5]}
SHORT, LONG, LONG_SHARE = 0.04, 0.64, 0.3


class TwoPeaks:
    """The prior of phi under which the posterior is a known mixture of two log-normals."""

    def __init__(self, gp):
        grid = np.linspace(-7, 3, 200)
        self.loglik = CubicSpline(grid, [gp.loglik(phi=phi, **HELD) for phi in np.exp(grid)])

    def support(self):
        return np.exp(-7), np.exp(3)

    def logpdf(self, phi):
        short, long = (stats.lognorm(0.2, scale=centre).logpdf(phi) for centre in (SHORT, LONG))
        return np.logaddexp(short + np.log1p(-LONG_SHARE), long + np.log(LONG_SHARE)) - self.loglik(np.log(phi))


@pytest.fixture(scope="module")
def model():
    return ablink.GP(*simulated(200))


@pytest.mark.parametrize(
    ("options", "sites_per_subsampled", "method"),
    [
        ({}, 2, "exact+interpolation"),
        ({}, 2000, "exact+interpolation"),
        ({"engine": "exact"}, 2, "exact"),
        ({"engine": "exact"}, 2000, "exact"),
    ],
)
def test_both_modes_get_their_share(model, monkeypatch, options, sites_per_subsampled, method):
    monkeypatch.setattr(subsample_training, "LEAST_SITES_PER_SUBSAMPLED", sites_per_subsampled)
    monkeypatch.setattr(methods, "_MOST_SITES_FOR_ANCHORS", 0)
    monkeypatch.setattr(subsample, "_FIRST_SITES", 30)
    monkeypatch.setattr(subsample, "_LEAST_SAMPLE", 60)
    with pytest.warns(ablink.ABlinkWarning, match=r"separate modes, near phi = 0\.0\d+ \(\d+%\) and 0\.6"):
        posterior = model.sample(priors={"phi": TwoPeaks(model)}, fixed=HELD, seed=0, progress=False, **options)
    assert posterior.check.method == method and "failed" not in posterior.check.fallback
    logs = np.log(posterior.draws["phi"])
    long = logs > np.log(SHORT * LONG) / 2
    assert long.mean(axis=1) == pytest.approx([LONG_SHARE] * 4, abs=0.06)
    assert [logs[~long].mean(), logs[long].mean()] == pytest.approx(np.log([SHORT, LONG]), abs=0.03)
    assert [logs[~long].std(), logs[long].std()] == pytest.approx([0.2, 0.2], rel=0.1)


@pytest.mark.parametrize("seed", range(5))
def test_a_low_far_shoulder_is_proposed(seed):
    shoulder = stats.norm(1.2, 0.8)  # 2% of the mass, most of it over ten sds from the peak

    def density(points):
        along = np.logaddexp(stats.norm(0, 0.1).logpdf(points[:, 0]), shoulder.logpdf(points[:, 0]) + np.log(0.02))
        return along - 50 * np.sum(points[:, 1:] ** 2, axis=1)

    rng, mode = np.random.default_rng(seed), Mode(np.zeros(3), None, 0.0, 0.1 * np.eye(3), density)
    proposal = fit_proposal(density, StudentMixture.at(mode), rng, [0]).proposal
    points = np.column_stack([np.linspace(0, 2.5, 26), np.zeros((26, 2))])
    ratios = density(points) - proposal.logpdf(points)
    assert ratios.max() - ratios[0] < np.log(5)  # a chain stays in the shoulder for at most a few steps


def test_one_mode_raises_no_warning(posterior):
    assert "modes" not in posterior.summary()


def test_a_fit_ends_on_the_higher_peak(model, monkeypatch):
    near, plain = model.fit(fixed={"nu": 1.1}), GaussianModel.with_contrasts

    def bump(thetas):
        offsets = np.log(thetas[:, 0] * model._model.units[0] / (30 * near.params["phi"]))
        return 60 * np.exp(-2 * offsets**2), -4 * offsets

    def with_far_peak(self, thetas, log_determinants, grams):
        return plain(self, thetas, log_determinants - 2 * bump(thetas)[0], grams)

    def with_its_slope(self, theta, honest=GaussianModel.differentiate):
        (whitened, slopes), (height, growth) = honest(self, theta), bump(theta[None])
        slopes.log_det[3] += (height * growth)[0]  # that direction is minus twice the log of phi
        return whitened, slopes

    monkeypatch.setattr(GaussianModel, "with_contrasts", with_far_peak)
    monkeypatch.setattr(GaussianModel, "differentiate", with_its_slope)
    monkeypatch.setattr(driver, "initial_values", lambda _: np.array([[0.1, 1.1, 0.8]]))
    assert model.fit(fixed={"nu": 1.1}).params["phi"] == pytest.approx(30 * near.params["phi"], rel=0.1)


def test_a_sum_tries_a_rough_term_in_the_nuggets_place(monkeypatch):
    coords, form = np.random.default_rng(0).random((700, 2)), ablink.Matern() + ablink.Matern()
    truth = {"phi_1": 0.1, "nu_1": 0.15, "r_1": 0.6, "phi_2": 0.3, "nu_2": 3, "r_2": 0.4}
    gp = ablink.GP(coords, ablink.simulate(coords, covariance=form, **truth, seed=0), covariance=form, m=10)
    model, smooth = gp._model, np.array([0.01, 4, 0.3, 0.3, 3, 0.4])
    model.pilot = smooth
    monkeypatch.setattr(driver, "first_maximum", partial(fisher_scoring, steps=0))  # the first climb sticks
    monkeypatch.setattr(driver, "maxima_along_ridges", lambda *_: [])
    assert gp.fit().loglik >= gp.loglik(**truth) > gp.loglik(**dict(zip(truth, smooth * model.units, strict=True))) + 3
    monkeypatch.setattr(driver, "rough_term_starts", lambda *_: [])
    assert gp.fit().loglik < gp.loglik(**truth)


@pytest.mark.parametrize("seed", range(3))
def test_a_field_that_only_revisited_spots_show_is_found(seed):
    """As in a trawl survey: a few large catches are not shared by nearby hauls, but are by hauls on the same spot."""
    rng = np.random.default_rng(seed)
    coords = rng.random((1500, 2))
    y = rng.normal(size=1500) + 0.5 * np.sin(3 * coords[:, 0])
    coords[:30], y[30] = coords[30:60] + 5e-5 * rng.normal(size=(30, 2)), 15
    y[:30] = y[30:60] + 0.2 * rng.normal(size=30)
    coords[100:200], y[200:203] = coords[200:300] + 2e-3 * rng.normal(size=(100, 2)), 12
    gp = ablink.GP(coords, y, m=10)
    assert gp.fit().loglik >= gp.loglik(phi=2e-4, nu=1.5, r=0.95)
