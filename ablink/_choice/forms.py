"""Chooses a covariance's form by stepwise search from one isotropic term, for as long as BIC improves.

BIC is k log n - 2 loglik, for k parameters and n rows. A step changes one term's anisotropy, or adds a term. A "trial"
is a `TrialFit`: a model with its likelihood evaluated at one theta. A term's "kind" is its kind of anisotropy.

A candidate is fitted with the same Vecchia neighbours as the present model, so that the two are nested. A change of
neighbours alone can move the likelihood by as much as BIC's penalty. If a candidate needs its own neighbours, it must
beat the present model with both sets of neighbours.

A station is a position with data at many times or in many replicates. Anisotropy can fit the persistent differences
between stations, and BIC counts that gain again at every reading. So for such data further terms are tried first, and
anisotropy has a larger penalty.

A large Gaussian model is judged on a subsample of its sites.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ablink._choice.trial_fit import TrialFit
from ablink._covariance.forms import MOST_TERMS, form_of
from ablink._covariance.starts import interior_start
from ablink._data.places import position_ranks
from ablink._likelihoods.latent_model import AnyModel, LatentModel, model_of
from ablink._likelihoods.structure import VecchiaStructure
from ablink._optimise import pilot
from ablink._optimise.initial_values import latent_start_with_another_term, with_chosen_neighbors

# A candidate is fitted unless its score predicts that BIC rises by more than this share of the change in penalty,
# since a score can understate what a fit would find.
_LENIENCE = 0.6
_ROWS_PER_PARAMETER = 10  # the fewest with which a candidate is tried
_STEPS = 15  # of Fisher scoring, at most, for each fit
_NEARLY_ROUND = 50.0  # nats; a term is tried without its rotation only if dropping that costs less
_SUBSAMPLE_SITES = 50_000  # in the subsample, which is taken only from twice as many sites or more

Kinds = list[str | None]
"""Each term's kind of anisotropy; None for an isotropic term."""


class Candidate(NamedTuple):
    """A model one step from the present one, as a `trial`. `change` describes that step in words, for the summary.

    `head_start` is how much the present model's log-likelihood rises if it merely takes the candidate's neighbours. The
    candidate gets no credit for that part of its gain.
    """

    change: str
    trial: TrialFit
    head_start: float = 0.0


def can_rotate(structure: VecchiaStructure) -> bool:
    """Return whether a term can be anisotropic along rotated axes.

    That needs two or more spatial coordinates. On the sphere, all sites must lie in the hemisphere around their centre.
    """
    frame = structure.frame
    return frame.compass is not None if frame.lonlat else structure.rows.coords.values.shape[1] > 1


def readings_per_station(structure: VecchiaStructure) -> float:
    """Return the mean number of distinct times and replicates at which a spatial position has data."""
    rows = structure.rows
    if rows.time is None and rows.replicates is None:
        return 1.0
    return len(structure.places.starts) / (position_ranks(rows.coords.values).max() + 1)


def fills_a_volume(structure: VecchiaStructure) -> bool:
    """Return whether the sites have three Cartesian coordinates, and spread both vertically and horizontally."""
    spread = np.ptp(structure.rows.coords.values, axis=0)
    return len(spread) == 3 and not structure.frame.lonlat and bool(spread[2] and spread[:2].any())


def _kinds(model: AnyModel) -> Kinds:
    return [term.anisotropy for term in model.structure.form.terms]


def _subsampled(model: AnyModel) -> AnyModel:
    """Return a large Gaussian model on a subsample of its sites, and any other model unchanged.

    Sites that spread in three dimensions are all kept. A candidate with a vertical range would order them differently,
    and so would be compared on a different subsample.
    """
    if isinstance(model, LatentModel) or fills_a_volume(model.structure):
        return model
    return model.on(model.structure.sampled(_SUBSAMPLE_SITES))


def _subsample_share(model: AnyModel) -> float:
    """Return the share of the sites that are in the model's subsample. Its likelihood is scaled up to all the sites."""
    return 1 / model.structure.exact.scale_up


def _in_form(model: AnyModel, kinds: Kinds) -> AnyModel:
    """Return the model with terms of these `kinds` on the same neighbours, and on a subsample if it is large."""
    return _subsampled(model.on(model.structure.with_form(form_of(kinds))))


def _penalty(trial: TrialFit) -> float:
    """Return BIC's penalty, k log n, where n counts only the rows in any subsample.

    In k, each anisotropy ratio or angle counts as sqrt(`readings_per_station`) parameters, and not as one.
    """
    model, count = trial.model, float(len(trial.evaluation.point))
    if shapes := sum(map(len, model.covariance.shapes)):
        count += shapes * (math.sqrt(readings_per_station(model.structure)) - 1)
    return count * math.log(_subsample_share(model) * model.n)


def _bic(trial: TrialFit, loglik: float | None = None) -> float:
    """Return the subsample's BIC up to a constant, at the trial's log-likelihood or at the one given.

    Either log-likelihood is scaled up to all the sites.
    """
    return _penalty(trial) - 2 * _subsample_share(trial.model) * (trial.loglik if loglik is None else loglik)


def _maximised(trial: TrialFit) -> TrialFit:
    """Return the trial after Fisher scoring, to a tolerance that grows with the number of rows."""
    return trial.maximised(max(0.1, trial.model.n / 50_000), _STEPS)


def _with_term_changed(trial: TrialFit, k: int, kind: str | None, **changes: float) -> TrialFit:
    """Return the trial, not refitted, with term `k` of another `kind` and with `changes` to that term's values."""
    kinds, (terms, shared) = _kinds(trial.model), trial.blocks
    kinds[k], terms[k] = kind, terms[k] | changes
    changed = _in_form(trial.model, kinds)
    return trial.on(changed, changed.covariance.theta(terms, shared))


def candidate_with_new_pilot(trial: TrialFit, kind: str) -> Candidate:
    """Return the candidate that replaces the trial's single isotropic term by one with this `kind` of anisotropy.

    The candidate starts from a fresh pilot estimate, and has the neighbours that this estimate chooses.
    """
    model = trial.model
    anisotropic = with_chosen_neighbors(model_of(model.structure.rebuilt(form_of([kind])), model.y))
    isotropic = _in_form(anisotropic, [None])
    refitted = _maximised(TrialFit.at(isotropic, trial.fixed, trial.theta * model.units / isotropic.units))
    head_start = max(refitted.loglik - trial.loglik, 0.0)
    change = "give the term a vertical range" if kind == "vertical" else "rotate the term"
    return Candidate(change, TrialFit.at(_subsampled(anisotropic), trial.fixed, None), head_start)


def bic_change(present: TrialFit, candidate: Candidate, loglik: float | None = None) -> float:
    """Return the candidate's BIC less the present model's; negative is better.

    If `loglik` is given, it is used as the candidate's log-likelihood.
    """
    return _bic(candidate.trial, loglik) - _bic(present, present.loglik + candidate.head_start)


def _shape_candidates(trial: TrialFit, rotating: bool) -> Iterator[Candidate]:
    """Yield the candidates that change one term's anisotropy.

    If `rotating`, each isotropic term is made anisotropic along rotated axes. In a sum, a rotated term that is nearly
    isotropic is made isotropic. If the only term is isotropic and the sites spread in three dimensions, it is given a
    separate vertical range.
    """
    structure, kinds = trial.model.structure, _kinds(trial.model)
    rotating = rotating and can_rotate(structure)
    for k, (kind, values) in enumerate(zip(kinds, trial.blocks.terms, strict=True)):
        name = f"term {k + 1}" if len(kinds) > 1 else "the term"
        if rotating and kinds == [None] and structure.direction_of_strings() is not None:
            yield candidate_with_new_pilot(trial, "rotated")
        elif rotating and kind is None:
            yield Candidate(f"rotate {name}", _with_term_changed(trial, k, "rotated"))
        if kind == "rotated" and len(kinds) > 1:
            ratios = [values[stem] for stem in ("ratio", "ratio_z") if stem in values]
            phi = values["phi"] * math.prod(ratios) ** (1 / (1 + len(ratios)))
            plain = _with_term_changed(trial, k, None, phi=phi)
            # Only a term that is nearly round already can lose its direction for less than BIC pays back.
            if _subsample_share(trial.model) * (trial.loglik - plain.loglik) < _NEARLY_ROUND:
                yield Candidate(f"make {name} round", plain)
    if kinds == [None] and fills_a_volume(structure):
        yield candidate_with_new_pilot(trial, "vertical")  # its axis may have another unit


def _extra_term_candidates(trial: TrialFit) -> Iterator[Candidate]:
    """Yield the candidate with one more term, if one is allowed. It starts from the best of the pilot's guesses."""
    model, kinds = trial.model, _kinds(trial.model)
    if len(kinds) < MOST_TERMS:
        # A vertical range may have a unit of its own, so a further term needs one too.
        extended = _in_form(model, [*kinds, "vertical" if "vertical" in kinds else None])
        if isinstance(extended, LatentModel):
            theta = latent_start_with_another_term(extended, trial.blocks.shared)
        else:
            inside = interior_start(model.covariance, trial.theta, *model.structure.scales)
            previous = pilot.PilotEstimate(model.covariance.blocks(inside), model.structure.scales)
            theta = extended.covariance.theta(*pilot.add_term(extended, extended.structure.form, previous).blocks)
        yield Candidate("add a scale", trial.on(extended, theta))


def _sorted_and_refitted(trial: TrialFit) -> TrialFit:
    """Return the trial refitted with its terms sorted from the shortest range, and with neighbours of its own."""
    (terms, shared), kinds = trial.blocks, _kinds(trial.model)
    order = sorted(range(len(terms)), key=lambda k: terms[k]["phi"])
    model = _in_form(trial.model, [kinds[k] for k in order])
    theta = model.covariance.theta([terms[k] for k in order], shared)
    return _maximised(trial.on(_subsampled(pilot.guided_by(model, theta)), theta))


def _improvement(
    present: TrialFit, candidates: Iterator[Candidate], seen: list[Kinds], lines: list[str]
) -> TrialFit | None:
    """Return the fitted trial of a candidate whose BIC is lower than that of `present`, or None if there is none.

    Forms that are listed in `seen` are skipped. The others are fitted in the order of the BIC that one scoring step
    predicts, and the first that improves BIC is returned. But if the present model has one term, its candidates are
    alternatives to each other, so all are tried and the best is returned. A line of the summary is appended to `lines`
    for each candidate that is considered.
    """
    n, improvements = present.model.n, list[tuple[float, int, TrialFit]]()
    fresh = [candidate for candidate in candidates if _kinds(candidate.trial.model) not in seen]
    usable = [candidate for candidate in fresh if math.isfinite(candidate.trial.loglik)]
    for candidate in sorted(
        usable, key=lambda candidate: bic_change(present, candidate, candidate.trial.predicted_loglik())
    ):
        change, trial, _ = candidate
        if _ROWS_PER_PARAMETER * len(trial.evaluation.point) > n:
            lines.append(f"  {change}: too few rows")
            continue
        if improvements and len(_kinds(present.model)) > 1:
            break
        penalty_change = abs(_penalty(trial) - _penalty(present))
        if (predicted := bic_change(present, candidate, trial.predicted_loglik())) > _LENIENCE * penalty_change:
            lines.append(f"  {change}: BIC {predicted:+,.1f} by its score")
            continue
        fitted = _maximised(trial)
        if (rise := bic_change(present, candidate, fitted.loglik)) < 0:
            improvements.append((rise, len(lines), fitted))
        lines.append(f"  {change}: BIC {rise:+,.1f}")
    if not improvements:
        return None
    _, line, best = min(improvements, key=lambda entry: entry[0])
    lines[line] += ", kept"
    return best


def on_subsample(trial: TrialFit) -> TrialFit:
    """Return the trial on the subsample of sites that is used to compare candidates, or unchanged if there is none."""
    model = _in_form(trial.model, _kinds(trial.model))
    return trial.on(model) if _subsample_share(model) < 1 else trial


def with_best_form(first: TrialFit) -> tuple[TrialFit, list[str]]:
    """Return the fit of the form that the search reaches from `first`, and summary lines that tell what was tried."""
    present, seen = _maximised(on_subsample(first)), list[Kinds]()
    model, sampled = present.model, _subsample_share(present.model) < 1
    basis = f" on {_subsample_share(model):.0%} of the sites" if sampled else ""
    lines = [f"Chosen by BIC{basis}, in steps from one isotropic term:"]
    scales_first = readings_per_station(model.structure) >= 2
    while True:
        seen.append(_kinds(present.model))
        better = _improvement(present, _shape_candidates(present, rotating=not scales_first), seen, lines)
        better = better or _improvement(present, _extra_term_candidates(present), seen, lines)
        if better is None and scales_first:
            better = _improvement(present, _shape_candidates(present, rotating=True), seen, lines)
        if better is None:
            break
        seen.append(_kinds(better.model))  # sorting may lead back to an earlier form, which must not lead here again
        present = _sorted_and_refitted(better)
    if sampled:  # a new Vecchia structure has all the sites again
        present = present.on(pilot.guided_by(present.model, present.theta))
    return present, lines
