"""A family's posterior against quadrature and a plain dense sampler, and all that a result can then do."""

import functools
import pickle
from concurrent.futures import ThreadPoolExecutor

import arviz
import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from threadpoolctl import threadpool_limits

import ablink
from ablink import plot
from ablink._diagnostics.convergence import bulk_ess
from ablink._likelihoods.by_response import likelihood_of, posterior_of
from ablink._likelihoods.latent_gaussian import LatentGaussian
from ablink._likelihoods.priors import ParameterValues, Priors
from ablink._mcmc import hmc, latent_sampler
from ablink._mcmc.reparameterisation import Reparameterisations
from ablink._optimise.posterior_modes import find_modes
from ablink._support.threads import thread_limit
from tests import naive, naive_latent
from tests.surveys import latent_case, sized, surveyed

QUICK = {"draws": 20, "chains": 2, "warmup": 5, "seed": 0, "progress": False}


@pytest.fixture(autouse=True)
def little_effort(monkeypatch):
    """A rougher proposal changes how fast chains mix, and not what they sample."""
    monkeypatch.setattr(latent_sampler, "_EFFORT", 0.125)


def assert_alike(ours, theirs):
    """Draws (chains, draws): means within 0.1 sd and sds within 10%, plus three Monte Carlo errors of each."""
    assert bulk_ess(theirs) >= 400 and bulk_ess(ours) >= 400
    error = np.sqrt(1 / bulk_ess(ours) + 1 / bulk_ess(theirs))
    assert abs(ours.mean() - theirs.mean()) < (0.1 + 3 * error) * theirs.std()
    assert abs(ours.std() / theirs.std() - 1) < 0.1 + 3 * error / 2**0.5


@pytest.mark.parametrize(("family", "steps"), [("binomial", 10_000), ("negative_binomial", 16_000)])
def test_against_a_plain_dense_sampler(family, steps):
    """120 sites with 12 neighbours each; a few rows share a site, and the last four are held out."""
    (coords, y, X), rng, n = surveyed(family, 128), np.random.default_rng(0), 124
    coords[:4], sizes = coords[4:8], 1 + np.arange(n) % 3
    priors = {"phi": stats.lognorm(0.5, scale=0.2), "sigma2": stats.lognorm(0.5)}
    priors |= {"dispersion": stats.lognorm(0.5, scale=2)} if family == "negative_binomial" else {}
    gp = ablink.GP(coords[:n], y[:n], X[:n], family=family, m=12, **sized(family, sizes))
    posterior = gp.sample(priors=priors | {"beta": stats.norm(0, 0.7)}, fixed={"nu": 0.5}, seed=0, progress=False)
    mean_part, distances = 0.49 * (1 + np.outer(X, X)), naive.cdist(coords, coords)

    def covariance(values):
        return values["sigma2"] * np.exp(-distances / values["phi"]) + mean_part

    with threadpool_limits(1):
        draws, etas = naive_latent.sampled(family, y[:n], sizes, covariance, priors, steps, rng)
    for name, values in draws.items():
        assert_alike(np.log(posterior.draws[name]), np.log(values[None]))
    forward, rows = special.logit if family == "binomial" else np.log, [0, 2, 50, 100, *range(n, 128)]
    ours = forward(posterior.simulate(coords[rows], X[rows], latent=True, draws=1000, seed=0))
    for column, row in enumerate(rows):
        assert_alike(ours[None, :, column], etas[None, :, row])

    # The kept fields are joint draws with the parameters: a larger sigma2 goes with a larger field, and as closely.
    kept = posterior._outcome.groups["field"]
    predictors = kept["values"] + kept["beta"][..., 1:] * np.ravel(X)[kept["rows"]]
    ours = np.corrcoef(posterior.draws["sigma2"].ravel()[kept["draw"].ravel()], predictors.var(axis=2).ravel())[0, 1]
    theirs = np.corrcoef(draws["sigma2"], etas[:, kept["rows"]].var(axis=1))[0, 1]
    assert theirs > 0.3 and ours == pytest.approx(theirs, abs=0.12)


@pytest.mark.kernels
def test_it_is_exact_even_in_poor_reparameterisations(monkeypatch):
    """Five sites too far apart to be correlated, so that the posterior is a double integral."""
    y, prior = np.array([0, 0, 0, 1, 9]), stats.lognorm(0.8, scale=4)
    variances, etas = np.geomspace(0.1, 200, 200), np.linspace(-70, 6, 4000)
    normals = stats.norm(-1, variances[:, None] ** 0.5).pdf(etas)
    masses = normals @ np.exp(naive_latent.log_probabilities("poisson", y, etas[:, None]))
    weights = special.softmax(np.log(masses).sum(axis=1) + prior.logpdf(variances) + np.log(variances))
    gp = ablink.GP(np.arange(5), y, family="poisson")
    options = {"fixed": {"phi": 1e-3, "nu": 0.5, "beta": -1}, "priors": {"sigma2": prior}, "seed": 0, "progress": False}

    def error():
        logs = np.log(gp.sample(draws=700, **options).draws["sigma2"])
        return (logs.mean() - weights @ np.log(variances)) / logs.std() * bulk_ess(logs) ** 0.5

    monkeypatch.setattr(Reparameterisations, "_cavities", lambda *_: (np.full(5, 2.0), np.full(5, 0.7)))
    assert abs(error()) < 3
    monkeypatch.setattr(LatentGaussian, "log_volume", lambda _: 0.0)  # a missing Jacobian must be caught
    assert abs(error()) > 3


@functools.cache
def counted():
    coords, y, X = surveyed("negative_binomial", 450, level=1)
    gp = ablink.GP(coords, y, X, family="negative_binomial", exposure=np.ones(450), m=10)
    return gp, gp.sample(seed=0, fixed={"nu": 0.8}, progress=False)


def test_default_arguments_mix_and_agree_with_the_estimate():
    gp, posterior = counted()
    fit, rows = gp.fit(fixed={"nu": 0.8}), posterior.to_dict()["parameters"]
    assert all(row["ess"] >= 400 and row["rhat"] <= 1.01 for name, row in rows.items() if name != "nu")
    assert rows["beta[x0]"]["mean"] == pytest.approx(fit.params["beta"][1], abs=0.15 * fit.stderr["beta"][1])
    assert rows["beta[x0]"]["sd"] == pytest.approx(fit.stderr["beta"][1], rel=0.1)
    targets = np.random.default_rng(1).random((40, 2))
    ours, theirs = (own.predict(targets, np.zeros(40), latent=True) for own in (posterior, fit))
    assert_allclose((ours.mean - theirs.mean) / theirs.sd, 0, atol=0.2)
    assert_allclose(np.mean(ours.sd / theirs.sd), 1, atol=0.08)
    assert posterior.loo().log_density.sum() == pytest.approx(fit.loo().log_density.sum(), abs=3)


def test_counts_agree_with_simulation():
    posterior, new = (
        counted()[1],
        {"coords": [[0.2, 0.3], [0.21, 0.3], [1.2, 0.5]], "X": [0, 1, -1], "exposure": [1, 3, 2]},
    )
    prediction, draws = posterior.predict(**new), posterior.simulate(**new, draws=40 * 750, seed=0)
    assert_array_equal(draws, np.rint(draws))
    assert_allclose((draws.mean(axis=0) - prediction.mean) / prediction.sd, 0, atol=0.03)
    assert_allclose(draws.std(axis=0)[:2], prediction.sd[:2], rtol=0.05)  # far out, a sample's sd hangs on rare draws
    for count in (0, 3, 10):
        assert_allclose(prediction.exceedance(count), np.mean(draws > count, axis=0), atol=0.015)
    assert_allclose(posterior.predict(**new, joint=True).mean, prediction.mean, rtol=0.05)
    assert np.corrcoef(draws.T)[0, 1] > 0.1


def test_arviz_and_plots():
    gp, posterior = counted()
    short = gp.sample(**QUICK, fixed={"nu": 0.8}).to_arviz(log_likelihood=True)
    assert set(short.posterior.data_vars) == {"phi", "dispersion", "sigma2", "beta"}
    typical = short.log_likelihood["y"].mean(("chain", "draw"))
    assert np.corrcoef(typical, posterior.loo().log_density)[0, 1] > 0.99 and len(arviz.summary(short)) == 5
    binned = posterior.variogram(bins=6)
    assert_allclose(binned.empirical[:3], binned.fitted[:3], rtol=0.25)
    titles = [axes.get_title() for axes in plot.report(posterior).axes]
    assert {"Variogram of the field", "dispersion"} <= set(titles)
    assert posterior.predict_grid(4, X=np.zeros(16), exposure=2, threshold=0)["exceedance"].max() < 1


@pytest.mark.parametrize("kind", ["rotated sphere", "replicates", "two scales"])
@pytest.mark.parametrize("bayesian", [False, True])
def test_every_covariance_is_stored_and_pickled(kind, bayesian, tmp_path):
    own = latent_case(kind)
    y = np.where(own.y > 0, "seen", "absent") if own.family == "binomial" else own.y
    sizes = sized(own.family, own.sizes) if own.family != "binomial" else {}
    gp = ablink.GP(y=y, X=own.data.X, m=6, family=own.family, **sizes, **own.data.rows, **own.data.options)
    fixed = {name: value for name, value in own.named.items() if name.startswith(("phi", "nu", "ratio"))}
    result = gp.sample(**QUICK, fixed=fixed) if bayesian else gp.fit(fixed=fixed)
    result.save(tmp_path / "result.h5")
    new = own.data.targets | {"X": np.ones(6)} | sized(own.family, 2)
    for other in (ablink.load(tmp_path / "result.h5"), pickle.loads(pickle.dumps(result))):
        assert other.summary() == result.summary()
        assert_allclose(other.predict(**new).sd, result.predict(**new).sd, rtol=1e-9)
        assert_array_equal(other.simulate(**new, draws=3, seed=0), result.simulate(**new, draws=3, seed=0))
    assert result.loo().scores(y)["log_score"] == pytest.approx(-result.loo().log_density.mean(), rel=0.05)
    assert result.predict(np.empty((0, own.data.rows["coords"].shape[1])), np.empty(0)).interval()[0].shape == (0,)


def test_threads_and_executors_change_no_draw():
    gp = counted()[0]
    options = QUICK | {"fixed": {"nu": 0.8, "phi": 0.15}}
    here = gp.sample(**options)
    with thread_limit(1), ThreadPoolExecutor(2) as pool:
        there = gp.sample(**options, executor=pool)
    assert_array_equal(here.draws["beta"], there.draws["beta"])
    assert_array_equal(here.predict([0.5, 0.5], [0], latent=True).sd, there.predict([0.5, 0.5], [0], latent=True).sd)


def test_a_thousand_joint_draws_of_the_field_are_kept(tmp_path):
    gp, posterior = counted()
    posterior.save(tmp_path / "counts.h5")
    with h5py.File(tmp_path / "counts.h5") as file:
        fields, betas, numbers = (file["field"][name][()] for name in ("values", "beta", "draw"))
    assert fields.shape == (40, 25, 450)
    assert_array_equal(np.sort(numbers.ravel()), np.arange(3, 4000, 4))
    assert_allclose(betas, posterior.draws["beta"].reshape(4000, -1)[numbers])
    site = gp._data.structure.rows.coords.values[posterior._outcome.groups["field"]["rows"][0]]
    simulated = np.log(posterior.simulate([site], [0], latent=True, draws=1000, seed=0))
    assert_allclose(np.sort(simulated.ravel()), np.sort((fields[..., 0] + betas[..., 0]).ravel()), atol=0.01)


@pytest.mark.parametrize(("room", "shape"), [(130, (32, 4)), (7, (7, 1))])
def test_only_a_bounded_number_of_fields_is_kept(room, shape, monkeypatch):
    monkeypatch.setattr(latent_sampler, "_MOST_FIELD_VALUES", room * 450)
    all_fixed = {"phi": 0.15, "nu": 0.8, "sigma2": 1, "dispersion": 3}
    posterior = counted()[0].sample(**QUICK | {"draws": 100}, fixed=all_fixed)
    assert posterior._outcome.groups["field"]["values"].shape == (*shape, 450)


@pytest.fixture
def few_counts():
    coords, y, _ = surveyed("poisson", 30)
    options = {"draws": 150, "chains": 2, "seed": 0, "progress": False, "fixed": {"nu": 1, "phi": 0.2}}
    return functools.partial(ablink.GP(coords, y, family="poisson", m=5).sample, **options)


def slow_down(monkeypatch, when):
    """Makes eleven in twelve moves of the parameters do nothing, in the plans for which `when` is true."""
    move, turns = hmc._Chain.move_parameters, iter(range(10**9))
    monkeypatch.setattr(
        hmc._Chain, "move_parameters", lambda chain: None if when(chain.plan) and next(turns) % 12 else move(chain)
    )


def test_chains_that_are_slow_in_warm_up_get_a_longer_plan(few_counts, monkeypatch):
    plans, run = [], latent_sampler.LatentSampler.run
    monkeypatch.setattr(latent_sampler.LatentSampler, "run", lambda self, plan: plans.append(plan) or run(self, plan))
    usual = few_counts(draws=400)
    slow_down(monkeypatch, lambda plan: True)
    slow = few_counts(draws=400)
    assert len(plans) == 2 and plans[1].moves_per_draw > 3 * plans[0].moves_per_draw
    assert "repeated" not in usual.summary() + slow.summary() and bulk_ess(slow.draws["sigma2"]) > 800 / 8


def test_a_run_that_is_slower_than_planned_is_repeated_and_says_so(few_counts, monkeypatch):
    slow_down(monkeypatch, lambda plan: plan.warmed_up is None)
    posterior = few_counts()
    assert "mixed slowly, so the run was repeated" in posterior.summary()
    assert bulk_ess(posterior.draws["sigma2"]) > 300 / 8


def test_chains_start_apart_so_stuck_ones_disagree(few_counts, monkeypatch):
    monkeypatch.setattr(hmc._Chain, "move_parameters", lambda chain: None)
    with pytest.warns(ablink.ABlinkWarning, match="have not mixed for sigma2"):
        sigma2 = few_counts(chains=4, draws=20).draws["sigma2"]
    assert len(np.unique(sigma2)) == 4 and np.ptp(sigma2, axis=1).max() == 0


@pytest.mark.parametrize("warmup", [0, 5])
def test_a_warm_up_too_short_to_measure_does_not_pass_for_quick_mixing(few_counts, warmup):
    sigma2 = few_counts(warmup=warmup, draws=90).draws["sigma2"]
    assert len(np.unique(sigma2)) > sigma2.size / 2


def test_a_lone_chain_that_never_moves_counts_as_badly_mixed(few_counts, monkeypatch):
    move = hmc._Chain.move_parameters
    monkeypatch.setattr(hmc._Chain, "move_parameters", lambda chain: chain.plan.warmed_up is None or move(chain))
    assert "the run was repeated" in few_counts(chains=1, draws=100).summary()


@pytest.mark.parametrize("generator", [lambda: np.random.Philox(key=1), lambda: np.random.PCG64(1).jumped()])
def test_any_generator_gives_the_same_draws_twice(few_counts, generator):
    first, second = (few_counts(draws=5, warmup=5, seed=np.random.Generator(generator())) for _ in range(2))
    assert_array_equal(first.draws["beta"], second.draws["beta"])


def test_a_field_that_does_not_mix_is_noticed(few_counts, monkeypatch):
    options = {"draws": 600, "fixed": {"nu": 1, "phi": 0.2, "sigma2": 1, "beta": 0}}
    summary = few_counts(**options).summary()
    assert "The field, at 9 sites" in summary and "not mixed" not in summary
    monkeypatch.setattr(hmc, "_TRAJECTORY_LENGTH", 0.01)
    monkeypatch.setattr(latent_sampler, "_MOST_MOVES", (1, 1))
    with pytest.warns(ablink.ABlinkWarning, match="have not mixed for the field"):
        few_counts(**options)


def test_priors_with_no_mass_are_kept_out_of():
    class Ends:
        def logpdf(self, phi):
            return np.where((np.abs(phi - 0.1) < 0.03) | (np.abs(phi - 0.3) < 0.1), 0.0, -np.inf)

    coords, y, _ = surveyed("poisson", 40)
    options = QUICK | {"draws": 60, "fixed": {"nu": 1}, "init": {"phi": 0.25}}
    phi = ablink.GP(coords, y, family="poisson", m=5).sample(**options, priors={"phi": Ends()}).draws["phi"]
    assert np.isfinite(Ends().logpdf(phi)).all() and np.ptp(phi) > 0


def test_leaving_one_out_heeds_betas_prior(tmp_path):
    coords, y, _ = surveyed("poisson", 50, level=1)
    gp, fixed = ablink.GP(coords, y, family="poisson", m=8), {"phi": 0.1, "nu": 1, "sigma2": 0.3}
    gp.sample(**QUICK, fixed=fixed, priors={"beta": stats.norm(-1, 1e-4)}).save(tmp_path / "p.h5")
    held = gp.sample(**QUICK, fixed=fixed | {"beta": -1})
    assert_allclose(ablink.load(tmp_path / "p.h5").loo().log_density, held.loo().log_density, atol=0.02)


def test_the_proposal_reaches_the_long_tail_of_a_field_that_separates_the_classes():
    """The information at the mode then understates sigma2's spread."""
    coords = np.random.default_rng(0).random((1000, 2))
    present = ablink.simulate(coords, phi=0.1, nu=0.5, r=1, m=30, seed=0) > 0
    model = ablink.GP(coords, present, family="binomial", m=10)._model
    fixed = ParameterValues.of({"phi": 0.1, "nu": 0.5}, model)
    priors = Priors.of(None, model, fixed)
    target, modes = find_modes(posterior_of(likelihood_of(model, fixed, 0.01, priors), priors), fixed.theta)
    sampler = latent_sampler.LatentSampler(target, modes, None, np.random.default_rng(0), None, None)
    grid = modes[0].point + np.arange(-2, 5, 0.1)[:, None]
    exact, proposed = special.softmax(target(grid)), special.softmax(sampler._ep_posterior()[1].proposal.logpdf(grid))
    tail = np.cumsum(exact) > 0.95
    assert proposed[tail].sum() > exact[tail].sum() / 2
