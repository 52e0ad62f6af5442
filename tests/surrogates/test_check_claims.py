"""A result claims a test against exact Vecchia only if one was run."""

import math
from pathlib import Path

import pytest

import ablink
from ablink._choice import neighbors
from tests.conftest import TRUTH, simulated
from tests.surveys import surveyed

STORED = Path(__file__).parents[1] / "stored"
SHORT = {"draws": 30, "chains": 2, "seed": 0, "progress": False}


def assert_untested(result, exact):
    check, summary = result.check, result.summary()
    assert (check.tested, check.passed, result.to_dict()["check"]["tested"]) == (False, True, False)
    assert check.error == 0 if exact else math.isnan(check.error)
    assert "passed" not in summary and "nats" not in summary
    assert ("no test against it was needed" if exact else "approximate, and was not tested") in summary


def saved_and_loaded(result, folder):
    result.save(folder / "result.h5")
    return result, ablink.load(folder / "result.h5")


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial"])
def test_a_familys_estimate_is_approximate_and_untested(family, tmp_path):
    for result in saved_and_loaded(ablink.GP(*surveyed(family, 100), family=family, m=8).fit(), tmp_path):
        assert_untested(result, exact=False)


def test_exact_routes_need_no_test(tmp_path):
    gp, counts = ablink.GP(*simulated(100), m=10), ablink.GP(*surveyed("poisson", 60), family="poisson", m=8)
    for made in (gp.fit(), gp.sample(engine="exact", **SHORT), counts.sample(fixed={"nu": 1, "phi": 0.1}, **SHORT)):
        for result in saved_and_loaded(made, tmp_path):
            assert_untested(result, exact=True)


def test_routes_and_counts_of_solves_are_in_the_check_and_not_the_summary():
    posterior = ablink.GP(*simulated(100), covariance=ablink.Matern() + ablink.Matern(), m=8).sample(**SHORT)
    for words in (posterior.check.method, posterior.check.fallback, "exact evaluations"):
        assert words and words in str(posterior.check) and words not in posterior.summary()


def test_a_surrogate_is_tested(posterior, tmp_path):
    for result in saved_and_loaded(posterior, tmp_path):
        assert result.check.tested and result.check.passed and 0 < result.check.error <= 0.1
        assert "Check against exact Vecchia passed" in result.summary()


def test_a_network_at_one_point_cannot_be_tested():
    gp = ablink.GP(*simulated(500))
    assert_untested(gp.fit(correct=False, fixed=TRUTH | {"sigma2": 1, "beta": [3, 0.5]}), exact=False)
    assert gp.fit(correct=False).check.tested


@pytest.mark.parametrize("name", ["fit-v1", "posterior-v2", "counts-v3", "presence-v3"])
def test_results_that_were_stored_with_the_claim_stop_making_it(name):
    result = ablink.load(STORED / f"{name}.h5")
    assert_untested(result, exact=not (isinstance(result, ablink.Fit) and "family" in result.to_dict()))


def test_a_stored_test_that_was_run_still_counts():
    check = ablink.load(STORED / "posterior-v3.h5").check
    assert check.tested and check.passed and check.error > 0


def test_a_fit_with_nothing_free_claims_no_convergence_and_no_shift():
    summary = ablink.GP(*simulated(100)).fit(fixed=TRUTH | {"sigma2": 1, "beta": [3, 0.5]}).summary()
    assert "nothing was estimated" in summary and "converged" not in summary and "would move" not in summary


def test_a_shift_that_could_not_be_measured_is_not_given(monkeypatch):
    monkeypatch.setattr(neighbors, "effect_of_doubling", lambda trial: neighbors.DoublingEffect(math.nan, 0.0))
    summary = ablink.GP(*simulated(100), m="auto").fit().summary()
    assert "could not be measured at m = 30" in summary and "nan" not in summary
