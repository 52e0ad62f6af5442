"""The sampler against numerical integration of dense formulas."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import ablink
from ablink._covariance import coordinates
from ablink._diagnostics import convergence
from ablink._mcmc import gaussian_sampler
from ablink._mcmc.proposal import ImportanceSample
from tests import naive
from tests.conftest import simulated

PRIORS = {"phi": stats.gamma(2, scale=0.15), "nu": stats.uniform(0.3, 2.2), "r": stats.beta(3, 2)}
SIGMA2, BETA = stats.invgamma(4, scale=5), stats.norm([0, 0.5], [0.7, 0.1])


@pytest.fixture(scope="module")
def grid(small):
    """Quadrature nodes of (log phi, log nu, logit r, log sigma2), with dense algebra at each."""
    nodes, widths = np.polynomial.legendre.leggauss(10)
    nus, log_sigma2 = 1.4 + 1.1 * nodes, np.linspace(-2, 4, 50)
    rows = []
    for log_phi in np.linspace(-5, 1, 25):
        for nu, width in zip(nus, widths, strict=True):
            values, vectors = np.linalg.eigh(naive.covariance(small.coords, np.exp(log_phi), nu, 1.0))
            rotated = vectors.T @ np.column_stack([small.design, small.y])
            for r in special.expit(np.linspace(-4, 6, 26)):
                spectrum = r * values + 1 - r
                prior = PRIORS["phi"].pdf(np.exp(log_phi)) * np.exp(log_phi) * width * r**3 * (1 - r) ** 2
                gram = rotated.T @ (rotated / spectrum[:, None])
                rows.append((log_phi, np.log(nu), special.logit(r), np.log(prior) - np.log(spectrum).sum() / 2, gram))
    return [np.array(column) for column in zip(*rows, strict=True)], log_sigma2


def integrated(grid, informative, sigma2=None):
    """The posterior mean and sd of each parameter."""
    (log_phi, log_nu, logit_r, log_weight, gram), log_sigma2 = grid
    log_sigma2 = log_sigma2 if sigma2 is None else np.log([sigma2])
    scaled = gram[:, None] / np.exp(log_sigma2)[:, None, None]
    prior = np.diag(BETA.std() ** -2 * informative)
    spread, pull = np.linalg.inv(scaled[..., :2, :2] + prior), scaled[..., :2, 2] + prior @ BETA.mean()
    beta = (spread @ pull[..., None])[..., 0]
    density = (np.linalg.slogdet(spread)[1] - scaled[..., 2, 2] + np.sum(beta * pull, axis=-1) - 60 * log_sigma2) / 2
    density += log_weight[:, None] + informative * (SIGMA2.logpdf(np.exp(log_sigma2)) + log_sigma2)
    weights = special.softmax(density)
    values = {"phi": log_phi[:, None], "nu": log_nu[:, None], "r": logit_r[:, None], "sigma2": log_sigma2}
    moments = {}
    for name, value in (values | {"slope": beta[..., 1]}).items():
        mean = np.sum(weights * value)
        moments[name] = mean, np.sqrt(np.sum(weights * ((value - mean) ** 2 + (name == "slope") * spread[..., 1, 1])))
    return moments


def unbounded(posterior):
    draws = posterior.draws
    logs = {name: np.log(draws[name]) for name in ("phi", "nu", "sigma2")}
    return logs | {"r": special.logit(draws["r"]), "slope": draws["beta"][..., -1]}


def assert_agrees(posterior, moments):
    """Within four Monte Carlo errors."""
    for name, values in unbounded(posterior).items():
        if np.ptp(values) > 0:
            (mean, sd), error = moments[name], 4 / np.sqrt(convergence.bulk_ess(values))
            assert abs(values.mean() - mean) < error * sd, name
            assert abs(values.std() / sd - 1) < 1.2 * error, name


@pytest.mark.parametrize("engine", ["exact", "anchored"])
@pytest.mark.parametrize(("informative", "sigma2"), [(False, None), (True, None), (False, 1.5), (True, 1.5)])
def test_agrees_with_integration(small, grid, engine, informative, sigma2):
    priors = PRIORS | ({"sigma2": SIGMA2, "beta": BETA} if informative else {})
    fixed = {"sigma2": sigma2} if sigma2 else None
    posterior = small.gp.sample(engine=engine, priors=priors, fixed=fixed, seed=1, progress=False)
    assert_agrees(posterior, integrated(grid, informative, sigma2))


def test_random_walk_agrees_with_integration(small, grid):
    options = {"sampler": "metropolis", "engine": "exact", "draws": 6000, "chains": 1, "warmup": 300}
    assert_agrees(small.gp.sample(**options, priors=PRIORS, seed=1, progress=False), integrated(grid, False))


def test_a_sampler_without_its_jacobian_is_rejected(small, grid, monkeypatch):
    right = coordinates.Coordinates.unbounded

    def wrong(self, points):
        values, log_jacobian = right(self, points)
        return values, log_jacobian - 0.5 * values[:, 1]  # as if nu were not squeezed

    monkeypatch.setattr(coordinates.Coordinates, "unbounded", wrong)
    posterior = small.gp.sample(engine="exact", priors=PRIORS, seed=1, progress=False)
    with pytest.raises(AssertionError, match=r"phi|nu"):
        assert_agrees(posterior, integrated(grid, False))


def test_with_theta_fixed_the_draws_are_conjugate(small):
    theta = {"phi": 0.2, "nu": 1.3, "r": 0.8}
    draws = small.gp.sample(fixed=theta, seed=0, progress=False).draws
    correlation = naive.covariance(small.coords, **theta)
    beta, spread = naive.gls(correlation, small.design, small.y)
    squares = (small.y - small.design @ beta) @ np.linalg.solve(correlation, small.y - small.design @ beta)
    assert all(np.all(draws[name] == value) for name, value in theta.items())
    assert stats.kstest(draws["sigma2"].ravel(), stats.invgamma(29, scale=squares / 2).cdf).pvalue > 0.001
    slope = stats.t(58, beta[1], np.sqrt(spread[1, 1] * squares / 58))
    assert stats.kstest(draws["beta"][..., 1].ravel(), slope.cdf).pvalue > 0.001


def test_shapes_summary_and_progress(gp, capsys):
    with pytest.warns(ablink.ABlinkWarning, match="too short.*more draws"):
        posterior = gp.sample(draws=25, chains=3, fixed={"nu": 1.1, "beta": [3, 0.5]}, seed=0)
    assert "Sampling" in capsys.readouterr().err
    assert {name: values.shape for name, values in posterior.draws.items()} == {
        **dict.fromkeys(("phi", "nu", "r", "sigma2"), (3, 25)),
        "beta": (3, 25, 2),
    }
    assert np.all(posterior.draws["beta"] == [3, 0.5])
    assert all(word in repr(posterior) for word in ("bulk ESS", "R-hat", "fixed", "beta[x0]", "Check against exact"))


def test_a_plain_run_mixes_and_is_quiet(gp):
    with warnings.catch_warnings(action="error"):
        rows = gp.sample(seed=5, progress=False).to_dict()["parameters"]
    assert all(row["ess"] > 1000 and row["rhat"] < 1.01 for row in rows.values())


def test_mixes_where_the_nugget_runs_to_zero():
    posterior = ablink.GP(*simulated(2500, r=1.0, nu=0.6)).sample(seed=0, progress=False)
    assert stats.skew(1 - posterior.draws["r"], axis=None) > 1
    assert all(row["ess"] > 400 and row["rhat"] < 1.01 for row in posterior.to_dict()["parameters"].values())


def test_a_run_that_mixes_badly_is_repeated_and_says_so(gp, monkeypatch):
    fits, honest = [], gaussian_sampler.GaussianSampler._fitted

    def too_narrow_at_first(*arguments):
        fits.append(importance := honest(*arguments))
        narrowed = replace(importance.proposal, roots=importance.proposal.roots / 5)
        return importance._replace(proposal=narrowed) if len(fits) == 1 else importance

    assert "repeated" not in gp.sample(correct=False, seed=0, progress=False).summary()
    monkeypatch.setattr(gaussian_sampler.GaussianSampler, "_fitted", too_narrow_at_first)
    monkeypatch.setattr(ImportanceSample, "autocorrelation_time", lambda self: 1.0)
    posterior = gp.sample(correct=False, seed=0, progress=False)
    assert len(fits) == 2 and "The first run of the chains mixed slowly, so the run was repeated" in posterior.summary()
    assert posterior.to_dict()["parameters"]["phi"]["ess"] > 1000


def test_dispersed_starts_have_twice_the_variance_and_differ():
    rng = np.random.default_rng(0)
    points = 3 * rng.normal(size=(20_000, 1))
    log_densities = stats.norm.logpdf(points[:, 0])
    weights = special.softmax(log_densities - stats.norm(0, 3).logpdf(points[:, 0]))
    starts = ImportanceSample(None, points, log_densities, weights).dispersed(1000, rng)
    assert len(np.unique(starts)) == 1000 and starts.var() == pytest.approx(2, rel=0.15)


def test_the_papers_procedure():
    coords, y, X = simulated(1500, phi=0.05)
    gp = ablink.GP(coords, y - 3 - 0.5 * X[:, 0], intercept=False)
    shared = {"priors": "paper", "fixed": {"sigma2": 1.0}, "seed": 0, "progress": False}
    paper = gp.sample(engine="original", correct=False, sampler="metropolis", draws=300, warmup=0, chains=1, **shared)
    exact = gp.sample(**shared)
    assert paper.check.method == "original"
    for name in ("phi", "nu", "r"):
        assert abs(paper.draws[name].mean() - exact.draws[name].mean()) < 2 * exact.draws[name].std()


def test_the_papers_priors_are_those_stated(small):
    class LogitNormal:
        def logpdf(self, r):
            return stats.norm.logpdf(special.logit(float(r))) - np.log(r * (1 - r))

    side = np.ptp(small.coords, axis=0).max()
    stated = {"phi": stats.gamma(1.5, scale=side / 30), "nu": stats.lognorm(0.5, scale=np.exp(0.5)), "r": LogitNormal()}
    short, spelled = (small.gp.sample(priors=p, engine="exact", seed=0, progress=False) for p in ("paper", stated))
    assert_agrees(short, {name: (values.mean(), values.std()) for name, values in unbounded(spelled).items()})


def test_init_starts_the_random_walk(small):
    options = {"sampler": "metropolis", "engine": "exact", "draws": 1, "warmup": 0, "seed": 0, "progress": False}
    assert np.all(np.abs(np.log(small.gp.sample(init={"phi": 0.003}, **options).draws["phi"] / 0.003)) < 0.5)


def test_diagnostics_match_arviz():
    import arviz

    noise = np.random.default_rng(0).normal(size=(4, 1005))
    draws = np.exp(sum(noise[:, lag : lag + 1000] for lag in range(5)) / 3) + np.arange(4)[:, None] / 10
    assert convergence.bulk_ess(draws) == pytest.approx(float(arviz.ess(draws)), rel=0.02)
    assert convergence.rhat(draws) == pytest.approx(float(arviz.rhat(draws)), abs=1e-6)
