"""Chooses a covariance: one change at a time from one isotropic term, for as long as BIC improves.

A change is judged on the neighbours of the model that it would replace, where the two are nested. Other neighbours
alone can move Vecchia's likelihood by as much as BIC asks for.

A large Gaussian model is judged on a sample of its sites.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ablink._choice.points import Trial, with_chosen_neighbors
from ablink._covariance.forms import MOST_TERMS, form_of
from ablink._covariance.starts import from_terms, off_the_edges
from ablink._engines.layout import Layout
from ablink._inference import pilot
from ablink._latent import starts
from ablink._latent.model import AnyModel, LatentModel, model_of

_LENIENCE = 0.6  # of BIC's penalty for a change; a score can understate what a fit would find
_ROWS_A_PARAMETER = 10
_STEPS = 15
_NEARLY_ROUND = 50.0  # nats
_SITES = 50_000  # in a sample, which is taken of twice as many or more

Kinds = list[str | None]


class Candidate(NamedTuple):
    change: str
    trial: Trial


def can_rotate(layout: Layout) -> bool:
    frame = layout.frame
    return frame.compass is not None if frame.lonlat else layout.rows.coords.values.shape[1] > 1


def _is_solid(layout: Layout) -> bool:
    spread = np.ptp(layout.rows.coords.values, axis=0)
    return len(spread) == 3 and not layout.frame.lonlat and bool(spread[2] and spread[:2].any())


def _kinds(model: AnyModel) -> Kinds:
    return [term.anisotropy for term in model.layout.form.terms]


def _terms(trial: Trial) -> list[dict[str, float]]:
    return [term.named(trial.theta[columns]) for term, columns in trial.model.covariance.each_term()]


def _sampled(model: AnyModel) -> AnyModel:
    """Its layout must be the search's own, since that is changed.

    A solid keeps all its sites. A vertical range sorts them anew, and so would be judged on another sample.
    """
    if not isinstance(model, LatentModel) and not _is_solid(model.layout):
        model.layout.exact.sample_sites(_SITES)
    return model


def _sampled_part(model: AnyModel) -> float:
    """Of the sites, that are in its sample. Its likelihood is scaled up to them all."""
    return 1.0 if isinstance(model, LatentModel) else 1 / model.layout.exact.scale_up


def _in_form(model: AnyModel, kinds: Kinds) -> AnyModel:
    """On the same neighbours."""
    return _sampled(model.on(model.layout.with_form(form_of(kinds))))


def _penalty(trial: Trial) -> float:
    return len(trial.top.point) * math.log(_sampled_part(trial.model) * trial.model.n)


def _bic(trial: Trial, loglik: float | None = None) -> float:
    """The sample's, up to a constant."""
    return _penalty(trial) - 2 * _sampled_part(trial.model) * (trial.loglik if loglik is None else loglik)


def _climbed(trial: Trial) -> Trial:
    return trial.climbed(max(0.1, trial.model.n / 50_000), _STEPS)


def _with_term(trial: Trial, k: int, kind: str | None, **changes: float) -> Trial:
    """With one term of another kind."""
    kinds, terms = _kinds(trial.model), _terms(trial)
    kinds[k], terms[k] = kind, terms[k] | changes
    other = _in_form(trial.model, kinds)
    return trial.on(other, from_terms(other.covariance, terms, trial.theta))


def _reshaped(trial: Trial) -> Iterator[Candidate]:
    """Each round term with a direction, and in a sum each rotated one without."""
    layout, kinds = trial.model.layout, _kinds(trial.model)
    for k, (kind, own) in enumerate(zip(kinds, _terms(trial), strict=True)):
        name = f"term {k + 1}" if len(kinds) > 1 else "the term"
        if kind is None and can_rotate(layout):
            yield Candidate(f"rotate {name}", _with_term(trial, k, "rotated"))
        if kind == "rotated" and len(kinds) > 1:
            ratios = [own[stem] for stem in ("ratio", "ratio_z") if stem in own]
            phi = own["phi"] * math.prod(ratios) ** (1 / (1 + len(ratios)))
            plain = _with_term(trial, k, None, phi=phi)
            # Only a term that is nearly round already can lose its direction for less than BIC pays back.
            if _sampled_part(trial.model) * (trial.loglik - plain.loglik) < _NEARLY_ROUND:
                yield Candidate(f"make {name} round", plain)
    if kinds == [None] and _is_solid(layout):
        # Its axis may have another unit, so nothing carries over from the isotropic fit.
        other = with_chosen_neighbors(model_of(replace(layout, form=form_of(["vertical"]), guide=None), trial.model.y))
        yield Candidate("give the term a vertical range", Trial.at(other, trial.fixed, None))


def _extended(trial: Trial) -> Iterator[Candidate]:
    """With one more term, which starts from the best of the pilot's guesses."""
    model, kinds = trial.model, _kinds(trial.model)
    if len(kinds) < MOST_TERMS:
        # A vertical range may have a unit of its own, so a further term needs one too.
        other = _in_form(model, [*kinds, "vertical" if "vertical" in kinds else None])
        if isinstance(other, LatentModel):
            theta = starts.with_another_term(other, trial.theta)
        else:
            inside = off_the_edges(model.covariance, trial.theta, *model.layout.scales)
            theta = pilot.another_term(other, other.layout.form, pilot.Rough(inside, model.layout.scales)).theta
        yield Candidate("add a scale", trial.on(other, theta))


def _settled(trial: Trial) -> Trial:
    """With its terms from the shortest range, and neighbours of its own."""
    terms, kinds = _terms(trial), _kinds(trial.model)
    order = sorted(range(len(terms)), key=lambda k: terms[k]["phi"])
    model = _in_form(trial.model, [kinds[k] for k in order])
    theta = from_terms(model.covariance, [terms[k] for k in order], trial.theta)
    return _climbed(trial.on(_sampled(pilot.guided_by(model, theta)), theta))


def _best(here: Trial, candidates: Iterator[Candidate], seen: list[Kinds], lines: list[str]) -> Trial | None:
    """The first that improves BIC, in the order of what their scores promise. Each that is looked at gets a line.

    A lone term's candidates exclude each other, so there the best one wins.
    """
    n, found = here.model.n, list[tuple[float, int, Trial]]()
    fresh = [own for own in candidates if _kinds(own.trial.model) not in seen]
    usable = [own for own in fresh if math.isfinite(own.trial.loglik)]
    for change, trial in sorted(usable, key=lambda own: _bic(own.trial, own.trial.promise())):
        if _ROWS_A_PARAMETER * len(trial.top.point) > n:
            lines.append(f"  {change}: too few rows")
            continue
        if found and len(_kinds(here.model)) > 1:
            break
        asked = abs(_penalty(trial) - _penalty(here))
        if (promised := _bic(trial, trial.promise()) - _bic(here)) > _LENIENCE * asked:
            lines.append(f"  {change}: BIC {promised:+,.1f} by its score")
            continue
        fitted = _climbed(trial)
        if (rise := _bic(fitted) - _bic(here)) < 0:
            found.append((rise, len(lines), fitted))
        lines.append(f"  {change}: BIC {rise:+,.1f}")
    if not found:
        return None
    _, line, best = min(found, key=lambda own: own[0])
    lines[line] += ", kept"
    return best


def with_best_form(first: Trial) -> tuple[Trial, list[str]]:
    """From a trial of one isotropic term; also the lines that tell what was tried."""
    model = _in_form(first.model, _kinds(first.model))
    sampled = _sampled_part(model) < 1
    here, seen = _climbed(first.on(model) if sampled else first), list[Kinds]()
    basis = f" on {_sampled_part(model):.0%} of the sites" if sampled else ""
    lines = [f"Chosen by BIC{basis}, in steps from one isotropic term:"]
    while True:
        seen.append(_kinds(here.model))
        better = _best(here, _reshaped(here), seen, lines) or _best(here, _extended(here), seen, lines)
        if better is None:
            break
        seen.append(_kinds(better.model))  # sorting may lead back to an earlier form, which must not lead here again
        here = _settled(better)
    if sampled:  # a new layout has all the sites again
        here = here.on(pilot.guided_by(here.model, here.theta))
    return here, lines
