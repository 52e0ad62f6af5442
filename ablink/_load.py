"""Reading a saved result back."""

from ablink import _storage
from ablink._atomic import StrPath
from ablink._fit import Fit
from ablink._posterior import Posterior


def load(path: StrPath) -> Posterior | Fit:
    """Read what `.save` wrote. The file holds only numbers and text, so loading runs no code from it."""
    model, outcome, metadata = _storage.read(path)
    result = Posterior(model, outcome) if "draws" in outcome.groups else Fit(model, outcome)
    result.metadata = metadata
    return result
