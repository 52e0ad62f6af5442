"""Times GPBoost. It never shares a process with Numba, which would slow it several times over."""

import json
import sys
import time
from typing import Any

import gpboost
import numpy as np


def fit_covariance(request: dict[str, Any]) -> dict[str, Any]:
    """The request names GPBoost's covariance function. There is an intercept, and 60 neighbours for prediction."""
    with np.load(request["data"]) as data:
        coords, y, targets = data["coords"], data["y"], data["targets"]
    print("started", flush=True)
    start = time.perf_counter()
    options = {"gp_approx": "vecchia", "num_neighbors": 30, "num_parallel_threads": request["threads"]}
    model = gpboost.GPModel(
        gp_coords=coords, cov_function=request["covariance"], cov_fct_shape=request["nu"], **options
    )
    model.fit(y=y, X=np.ones((len(y), 1)))
    seconds = time.perf_counter() - start
    print("fitted", flush=True)
    model.set_prediction_data(num_neighbors_pred=60)
    return {
        "fit": seconds,
        "mean": model.predict(gp_coords_pred=targets, X_pred=np.ones((len(targets), 1)))["mu"].tolist(),
    }


def fit_family(request: dict[str, Any]) -> dict[str, Any]:
    """With nu = 0.5. It predicts the linear predictor, less any offset."""
    with np.load(request["data"]) as data:
        arrays = dict(data)
    start, likelihood = time.perf_counter(), {"binomial": "bernoulli_logit"}.get(request["family"], request["family"])
    options = {"gp_approx": "vecchia", "num_neighbors": 30, "num_parallel_threads": request["threads"]}
    model = gpboost.GPModel(
        gp_coords=arrays["coords"], cov_function="matern", cov_fct_shape=0.5, likelihood=likelihood, **options
    )
    model.fit(y=arrays["y"], X=arrays["design"], offset=arrays["offset"])
    seconds, shape = time.perf_counter() - start, model.get_aux_pars()
    new = {"gp_coords_pred": arrays["targets"], "X_pred": arrays["new_design"], "offset": arrays["offset"]}
    predicted = model.predict(**new, predict_var=True, predict_response=False)
    dispersion = None if shape is None else float(np.ravel(shape)[0])
    return {
        "fit": seconds,
        "mean": predicted["mu"].tolist(),
        "variance": predicted["var"].tolist(),
        "dispersion": dispersion,
    }


def run(request: dict[str, Any]) -> dict[str, Any]:
    if "covariance" in request:
        return fit_covariance(request)
    if "family" in request:
        return fit_family(request)
    with np.load(request["data"]) as data:
        coords, y, targets = data["coords"], data["y"], data["targets"]
    phi, nu, r = (request[name] for name in ("phi", "nu", "r"))
    parameters = np.array([1 - r, r, phi * np.sqrt(2 * nu)])
    shared = {
        "gp_coords": coords,
        "gp_approx": "vecchia",
        "num_neighbors": 30,
        "num_parallel_threads": request["threads"],
    }
    start = time.perf_counter()
    model = gpboost.GPModel(cov_function="matern", cov_fct_shape=nu, **shared)
    results: dict[str, Any] = {"setup": time.perf_counter() - start}

    if "loglik" in request["jobs"]:
        times = []
        for _ in range(5 if len(y) <= 10_000 else 1):
            start = time.perf_counter()
            results["value"] = -model.neg_log_likelihood(cov_pars=parameters, y=y)
            times.append(time.perf_counter() - start)
        results["loglik"] = float(np.median(times))
    if "predict" in request["jobs"]:
        model.set_prediction_data(vecchia_pred_type="order_obs_first_cond_obs_only", num_neighbors_pred=30)
        start = time.perf_counter()
        predicted = model.predict(y=y, gp_coords_pred=targets, cov_pars=parameters, predict_var=True)
        results |= {
            "predict": time.perf_counter() - start,
            "mean": predicted["mu"][:50].tolist(),
            "variance": predicted["var"][:50].tolist(),
        }
    if "fit" in request["jobs"]:
        start = time.perf_counter()
        model = gpboost.GPModel(cov_function="matern_estimate_shape", **shared)
        model.fit(y=y)
        nugget, sill, reach, shape = np.asarray(model.get_cov_pars())[0]
        results |= {
            "fit": time.perf_counter() - start,
            "phi": reach / np.sqrt(2 * shape),
            "nu": shape,
            "r": sill / (sill + nugget),
        }
        results["mean"] = model.predict(gp_coords_pred=targets)["mu"].tolist()
    return results


if __name__ == "__main__":
    print(json.dumps(run(json.loads(sys.argv[1]))))
