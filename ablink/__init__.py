"""Bayesian inference and kriging for Matérn Gaussian processes on large spatial data.

The public interface is the names below, `ablink.plot` and `ablink.sklearn`.
"""

from ablink._covariance import matern
from ablink._errors import ABlinkWarning
from ablink._fit import Fit
from ablink._gp import GP
from ablink._load import load
from ablink._many import fit_many, sample_many
from ablink._posterior import Posterior
from ablink._prediction import Prediction
from ablink._simulation import simulate
from ablink._version import __version__

__all__ = [
    "GP",
    "ABlinkWarning",
    "Fit",
    "Posterior",
    "Prediction",
    "__version__",
    "fit_many",
    "load",
    "matern",
    "sample_many",
    "simulate",
]
