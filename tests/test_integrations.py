"""scikit-learn, ArviZ and Matplotlib."""

import subprocess
import sys

import arviz
import matplotlib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import parametrize_with_checks

import ablink
from ablink import plot
from ablink.sklearn import ABlinkRegressor
from tests import naive
from tests.conftest import TRUTH, simulated

matplotlib.use("Agg")


@parametrize_with_checks([ABlinkRegressor(m=8)])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_pipelines_and_parallel_cross_validation():
    coords, y, X = simulated(500)
    table = pd.DataFrame({"soil": np.where(X[:, 0] > 0, "a", "b"), "east": coords[:, 0], "north": coords[:, 1]})
    encode = make_column_transformer(
        (OneHotEncoder(sparse_output=False), ["soil"]), remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = make_pipeline(encode.set_output(transform="pandas"), ABlinkRegressor(coords=("east", "north")))
    scores = cross_val_score(pipeline, table, y, cv=3, n_jobs=2)
    assert_array_equal(scores, cross_val_score(pipeline, table, y, cv=3))
    assert scores.min() > 0.5


def test_the_estimator_is_the_library(small):
    table = np.column_stack([small.coords, small.X])
    mean, sd = ABlinkRegressor().fit(table, small.y).predict(table + 0.01, return_std=True)
    expected = ablink.GP(small.coords, small.y, small.X).fit().predict(small.coords + 0.01, small.X + 0.01)
    assert_array_equal([mean, sd], [expected.mean, expected.sd])
    a, b = (ABlinkRegressor(method="posterior", draws=50, random_state=0).fit(table, small.y) for _ in range(2))
    assert_array_equal(a.result_.draws["phi"], b.result_.draws["phi"])


def test_the_estimator_names_the_covariates_that_it_keeps(small):
    table = pd.DataFrame({"x": small.coords[:, 0], "y": small.coords[:, 1], "ones": 1.0, "elev": small.X[:, 0]})
    assert ABlinkRegressor().fit(table, small.y).result_.beta_names == ("intercept", "elev")
    assert ABlinkRegressor().fit(table.to_numpy(), small.y).result_.beta_names == ("intercept", "x3")
    with pytest.raises(ValueError, match='method="posterior"'):
        ABlinkRegressor(priors={"nu": stats.gamma(2)}).fit(table, small.y)


def test_arviz_gets_leave_one_out_densities(small):
    posterior = small.gp.sample(fixed={"nu": 1.3}, seed=0, progress=False)
    assert_array_equal(posterior.to_arviz().posterior["beta"], posterior.draws["beta"])
    data = posterior.to_arviz(log_likelihood=True)
    draw = {name: values.values[1, 7] for name, values in data.posterior.data_vars.items()}
    residuals = small.y - small.design @ draw.pop("beta")
    cov, rest = naive.covariance(small.coords, **draw, nu=1.3), np.arange(60) != 9
    joint = stats.multivariate_normal(cov=cov).logpdf(residuals)
    others = stats.multivariate_normal(cov=cov[rest][:, rest]).logpdf(residuals[rest])
    assert data.log_likelihood["y"].values[1, 7, 9] == pytest.approx(joint - others)
    loo = arviz.loo(data)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(
        posterior.loo().log_density.sum(), abs=0.7
    )


def test_pictures_show_the_results(gp, posterior, fit, tmp_path):
    assert_array_equal(plot.traces(posterior).axes[0].lines[1].get_ydata(), posterior.draws["phi"][1])
    assert_allclose(plot.variogram(fit).axes[0].lines[1].get_ydata(), fit.variogram().fitted)
    grid = fit.predict_grid((5, 4), np.zeros(20))
    assert_array_equal(plot.maps(grid).axes[1].collections[0].get_array(), grid["sd"])
    exact, network = plot.weights(gp, **TRUTH).axes[1].lines[1].get_data()
    assert 0 < np.abs(exact - network).max() < 0.05
    coords, y, _ = simulated(80)
    page = plot.report(ablink.GP(coords[:, 0], y).fit(), label="$\\cost$")
    page.savefig(tmp_path / "page.png")
    assert "$\\cost$" in [axes.get_ylabel() for axes in page.axes]
    for draw in (plot.traces, plot.maps):
        with pytest.raises(ValueError, match="needs a"):
            draw(fit)
    plot.pyplot.close("all")


def test_importing_ablink_loads_no_extra():
    code = "import sys, ablink._cli.main; print(*{name.partition('.')[0] for name in sys.modules})"
    loaded = set(
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    )
    assert "numba" in loaded
    assert not loaded & {"sklearn", "arviz", "xarray", "matplotlib", "pandas", "dask", "rasterio", "training"}
