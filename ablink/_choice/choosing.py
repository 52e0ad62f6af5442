"""Model choice around a fit or a posterior: settles each "auto" beforehand, and diagnoses the model afterwards."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from ablink._choice import advice, forms, neighbors
from ablink._choice.trial_fit import TrialFit
from ablink._covariance.parameters import KINDS
from ablink._diagnostics.outcome import Outcome
from ablink._likelihoods.latent_model import AnyModel
from ablink._optimise.initial_values import with_chosen_neighbors
from ablink._support.errors import listed

_IN_EVERY_FORM = ("nu", "sigma2", "beta", "dispersion")  # names that do not depend on the form that is chosen


class ChosenModel(NamedTuple):
    """A model whose form, order and neighbours are settled.

    `remarks` are lines of the summary that tell how any "auto" was settled. `wants_advice` says whether to test for a
    richer form afterwards, which is needless if richer forms were tried.
    """

    model: AnyModel
    remarks: tuple[str, ...] = ()
    wants_advice: bool = True


class AutoOptions(NamedTuple):
    """Whether each of `covariance` and `m` is "auto", and so is left to the data."""

    covariance: bool
    m: bool

    def refusal(self, what: str) -> ValueError:
        """Return the ValueError for an input that cannot be used while `covariance` or `m` is still "auto".

        `what` names that input in the message.
        """
        name = "covariance" if self.covariance else "m"
        return ValueError(
            f'with {name}="auto" the model is not settled, so it cannot take {what}; fit it, and build a GP with the '
            "result's .covariance and .m"
        )

    def check_names(self, **options: Any) -> None:
        """Raise ValueError if the covariance is "auto" and an option names a parameter that depends on its form."""
        for what, given in options.items() if self.covariance else ():
            names = [name for name in given if name not in _IN_EVERY_FORM] if isinstance(given, Mapping) else []
            if names := [name for name in names if str(name).rstrip("_1234") in KINDS]:  # others are plain mistakes
                raise self.refusal(f"{listed(names)} in {what}")

    def choose(self, model: AnyModel, fixed: Any) -> ChosenModel:
        """Return the model with each "auto" option chosen from the data, under the user's `fixed` parameter values.

        `model` is where the search starts. It has one isotropic term if `covariance` is "auto", and the fewest
        neighbours that are tried if `m` is.
        """
        trial, remarks = TrialFit.at(with_chosen_neighbors(model), fixed, None), list[str]()
        if self.covariance:
            trial, remarks = forms.with_best_form(trial)
        if self.m:
            trial, neighbor_remarks = neighbors.with_enough_neighbors(trial)
            remarks += neighbor_remarks
        model = trial.model.on(trial.model.structure)  # a copy, since this pilot has heeded what is fixed
        model.pilot = trial.theta
        return ChosenModel(model, tuple(remarks), not self.covariance)


def diagnose(chosen: ChosenModel, trial: TrialFit, outcome: Outcome) -> Outcome:
    """Return the outcome with a test of whether m is enough, and with remarks on the choice of model.

    The test's result, `check.neighbor_shift`, is the most that any estimate would move with twice the neighbours, in
    its standard deviations, or NaN if that cannot be measured. A large one brings a warning. `trial` lies at the
    estimate or the highest mode.
    """
    shift, warning_texts = neighbors.effect_of_doubling(trial).shift, []
    if shift > neighbors.WARNING_SHIFT:
        warning_texts.append(
            f"m = {trial.model.structure.m} is too few for these estimates and their intervals: with twice the "
            f'neighbours they would move by {shift:.1f} sd; raise m, or use m="auto"'
        )
    remarks = advice.advice_on_default(trial) if chosen.wants_advice and trial.evaluation.reliable else []
    check = replace(outcome.check, neighbor_shift=shift)
    remarks = [*chosen.remarks, *outcome.remarks, *remarks]
    return outcome._replace(check=check, warning_texts=(*outcome.warning_texts, *warning_texts), remarks=tuple(remarks))
