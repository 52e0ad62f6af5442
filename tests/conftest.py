import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

import ablink
from ablink._likelihoods.by_response import likelihood_of, posterior_of
from ablink._likelihoods.priors import ParameterValues, Priors
from tests import naive

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("quick")

REFERENCE = Path(__file__).parent / "reference"
TRUTH = {"phi": 0.08, "nu": 1.1, "r": 0.85}


def pattern(kind, n, rng, dimensions=2):
    coords = rng.random((n, dimensions))
    if kind == "gridded":
        axis = 0.1 * np.arange(round(n ** (1 / dimensions)))
        return np.stack(np.meshgrid(*[axis] * dimensions), axis=-1).reshape(-1, dimensions) / axis.max()
    if kind == "clustered":
        return coords[rng.integers(12, size=n)] + 0.02 * rng.normal(size=coords.shape)
    if kind == "duplicated":
        coords[: n // 4] = coords[rng.integers(n // 4, n // 4 + 12, n // 4)]
    if kind == "tracks":
        along = np.linspace(0, 40, n)
        coords[:, 0], coords[:, 1] = along % 1, along / 40 + 0.2 * np.sin(7 * along)
    return coords


def simulated(n, seed=0, **parameters):
    rng = np.random.default_rng(seed)
    coords, X = rng.random((n, 2)), rng.normal(size=(n, 1))
    return coords, 3 + 0.5 * X[:, 0] + ablink.simulate(coords, **(TRUTH | parameters), m=30, seed=rng), X


def target_of(model, priors=None):
    """The exact posterior of a model's covariance parameters, with nothing fixed."""
    priors = Priors.of(priors, model, fixed := ParameterValues.of({}, model))
    return posterior_of(likelihood_of(model, fixed, 1e-9, priors), priors)


@pytest.fixture(scope="session")
def reference():
    """A simulated field, with GpGp 0.5.1's results on it."""
    table = np.loadtxt(REFERENCE / "sites.csv.gz", delimiter=",", skiprows=1)
    return SimpleNamespace(
        coords=table[:, :2],
        X=table[:, 2],
        y=table[:, 3],
        neighbors=np.loadtxt(REFERENCE / "neighbours.csv.gz", delimiter=",", dtype=int),
        expected=json.loads((REFERENCE / "expected.json").read_text()),
    )


@pytest.fixture(scope="session")
def small():
    """Few enough sites for dense formulas, and a model that conditions on all of them."""
    rng = np.random.default_rng(3)
    coords, X = rng.random((60, 2)), rng.normal(size=(60, 1))
    parameters = {"phi": 0.2, "nu": 1.3, "r": 0.8, "sigma2": 2.0}
    y = 1 + X[:, 0] + naive.field(coords, rng, **parameters)
    design = np.column_stack([np.ones(60), X])
    return SimpleNamespace(
        coords=coords, X=X, y=y, design=design, parameters=parameters, gp=ablink.GP(coords, y, X, m=59)
    )


@pytest.fixture(scope="session")
def gp():
    return ablink.GP(*simulated(2500))


@pytest.fixture(scope="session")
def posterior(gp):
    return gp.sample(seed=0, progress=False)


@pytest.fixture(scope="session")
def fit(gp):
    return gp.fit()


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    """The command line, in a scratch folder."""
    from tests.commands import Commands

    monkeypatch.chdir(tmp_path)
    return Commands(capfd)


@pytest.fixture
def survey(small):
    """A frame of sites and covariates, with a class whose codes are not in the order of its effects."""
    zone = np.resize([1, 2, 7], 60)
    frame = pd.DataFrame({"east": small.coords[:, 0], "north": small.coords[:, 1], "elev": small.X[:, 0]})
    return frame.assign(zone=pd.Categorical(zone), y=small.y + 9 * (zone == 2))
