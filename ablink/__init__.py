"""Bayesian inference and kriging for Matérn Gaussian processes on large spatial data.

The public interface is the names below, `ablink.plot` and `ablink.sklearn`.
"""

from ablink._covariance.forms import Matern
from ablink._covariance.matern import matern
from ablink._models.gp import GP
from ablink._models.many import fit_many, sample_many
from ablink._models.simulate import simulate
from ablink._results.fit import Fit
from ablink._results.load import load
from ablink._results.posterior import Posterior
from ablink._results.prediction import Prediction
from ablink._support.errors import ABlinkWarning
from ablink._support.version import __version__

__all__ = [
    "GP",
    "ABlinkWarning",
    "Fit",
    "Matern",
    "Posterior",
    "Prediction",
    "__version__",
    "fit_many",
    "load",
    "matern",
    "sample_many",
    "simulate",
]
