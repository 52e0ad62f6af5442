"""The covariance sigma2 (r_1 K_1 + ... + r_k K_k + (1 - r_1 - ... - r_k) I), where each K is a Matérn correlation.

`Covariance` names and checks the parameters. They come in blocks: one for each term, and a shared one that the noise or
the family declares. A theta is a row of all their values, in the frame's units. With known errors or a family, sigma2
is in the shared block; otherwise it is a factor of the whole matrix, which inference handles in closed form. A family's
field is "latent": it has no nugget.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate, pairwise, permutations
from typing import Any, NamedTuple

import numpy as np

from ablink._covariance import rotation
from ablink._covariance.forms import Form
from ablink._covariance.parameters import KINDS, Kind, Parameter, checked
from ablink._covariance.terms import PLAIN_STEMS, Term
from ablink._data.frame import Frame
from ablink._data.options import as_choice, shown
from ablink._support.errors import BadKeywords, listed

_LEAST_RANGE = 1e-60  # in the frame's units; squares of distances over ranges must stay finite
_LEAST_NUGGET = 1e-15  # a smaller share is rounding
_ROUNDING = 1e-12  # shares that were meant to add up to 1 may miss it by this
_ROUNDED_BY_HAND = 1e-3  # a latent field's shares, as a user types them, may fall short of 1 by this


class Blocks(NamedTuple):
    """A theta as dicts: one for each term, keyed by names such as "phi", and `shared` for parameters of no term."""

    terms: list[dict[str, float]]
    shared: dict[str, float]

    def with_term(self, k: int, values: Mapping[str, float]) -> "Blocks":
        """Return a copy in which term number `k` has these values in place of all that it had."""
        return self._replace(terms=[*self.terms[:k], dict(values), *self.terms[k + 1 :]])


class Covariance:
    """The parameters of a `Form` on one frame, and their places in a theta. It holds no values.

    Attributes:
        columns: Each term's slice of a theta.
        shares, ranges, smoothnesses: The indices in a theta of each term's r, phi and nu.
        shapes: For each rotated term, the indices of its ratios and angles.
        shared: The index in a theta of each parameter that belongs to no term, by name.
        has_variance: Whether sigma2 is one of those.
    """

    def __init__(self, form: Form, frame: Frame, shared: Sequence[str] = (), latent: bool = False) -> None:
        self.form, self.frame, self.has_variance, self.latent = form, frame, "sigma2" in shared, latent
        self.terms = [Term(term.anisotropy, frame) for term in form.terms]
        starts = [0, *accumulate(len(term.stems) for term in self.terms)]
        self.columns = [slice(start, stop) for start, stop in pairwise(starts)]
        self.parameters = [
            Parameter(f"{stem}_{k + 1}" if len(self.terms) > 1 else stem, stem, KINDS[stem], k)
            for k, term in enumerate(self.terms)
            for stem in term.stems
        ] + [Parameter(name, name, KINDS[name], None) for name in shared]
        self.names = tuple(parameter.name for parameter in self.parameters)
        self.shared = {name: self.names.index(name) for name in shared}
        self.shares, self.ranges = self.where(Kind.SHARE), np.array(starts[:-1])
        self.smoothnesses = self.where(Kind.SMOOTHNESS)
        self.shapes = [
            np.arange(len(self.names))[columns][term.shape] for term, columns in self.each_term() if term.rotated
        ]
        self._hidden_name = "r" if latent and len(self.terms) == 1 else None  # its share is 1
        self._visible_names, self._share_list = set(self.names) - {self._hidden_name}, self.shares.tolist()
        self._units = [term.unit(stem) for term in self.terms for stem in term.stems]
        self._stems = {
            name: parameter.stem for parameter in self.parameters for name in (parameter.name, parameter.stem)
        }

    @property
    def isotropic(self) -> bool:
        """Whether correlation falls with plain distance, so that the nearest sites are known without a fit."""
        return all(term.stems == PLAIN_STEMS for term in self.terms)

    @property
    def plain(self) -> bool:
        """Whether a theta is just (phi, nu, r)."""
        return self.names == PLAIN_STEMS

    def each_term(self) -> Iterator[tuple[Term, slice]]:
        """Iterate over the terms, each with its slice of a theta."""
        return zip(self.terms, self.columns, strict=True)

    def blocks(self, theta: np.ndarray) -> Blocks:
        """Return a theta's values by name. This is the inverse of `theta`."""
        values = theta.tolist()
        terms = [dict(zip(term.stems, values[columns], strict=True)) for term, columns in self.each_term()]
        return Blocks(terms, {name: values[index] for name, index in self.shared.items()})

    def theta(self, terms: Sequence[Mapping[str, float]], shared: Mapping[str, float]) -> np.ndarray:
        """Return the theta with these values by name. Extra names are ignored, and `Term.row` fills in missing ones."""
        rows = [term.row(values) for term, values in zip(self.terms, terms, strict=True)]
        return np.concatenate([*rows, [shared[name] for name in self.shared]])

    def sigma2(self, thetas: np.ndarray) -> np.ndarray:
        """Return the sigma2 of a theta, or of each row of several. It is 1 where a theta does not hold it."""
        return thetas[..., self.shared["sigma2"]] if self.has_variance else np.ones(thetas.shape[:-1])

    def where(self, kind: Kind) -> np.ndarray:
        """Return the indices in a theta of the parameters of one kind."""
        return np.flatnonzero([parameter.kind is kind for parameter in self.parameters])

    def units(self, variance_unit: float) -> np.ndarray:
        """Return the factors that turn a theta into the user's units. `variance_unit` is the one for sigma2."""
        return np.array(self._units + [variance_unit if name == "sigma2" else 1.0 for name in self.shared])

    def named(self, columns: Sequence[Any] | np.ndarray) -> dict[str, Any]:
        """Return a dict from each parameter's name to its entry of `columns`, which is in the order of a theta.

        A latent field with one term has an r that is always 1, and that r is left out.
        """
        return {name: column for name, column in zip(self.names, columns, strict=True) if name != self._hidden_name}

    def stacked(self, named: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return an array whose last axis runs over the parameters. This is the inverse of `named`."""
        ones = np.ones(np.shape(named[self.names[0]]))
        return np.stack([ones if name == self._hidden_name else named[name] for name in self.names], axis=-1)

    def with_full_names(self, given: Any, what: str, extra_names: Sequence[str] = ()) -> dict[str, Any]:
        """Return a user's dict with full parameter names as keys: "nu" in a sum becomes "nu_1", "nu_2" and so on.

        A numbered name wins over the bare one. `extra_names` are allowed as keys too, and `what` names the dict in
        errors.
        """
        if given is None:
            return {}
        choices = [
            name for name in dict.fromkeys([*self.names, *self._stems, *extra_names]) if name != self._hidden_name
        ]
        if not isinstance(given, Mapping):
            raise ValueError(f"{what} must be a dict keyed by {', '.join(choices)}, not {shown(given)}")
        if self._hidden_name in given:
            raise ValueError(f"a family's field has no nugget, so one term has no r; leave it out of {what}")
        named: dict[str, Any] = {}
        for key, value in given.items():
            if as_choice(key, f"name in {what}:", choices) in self.names or key in extra_names:
                named[key] = value
            else:
                named |= {
                    parameter.name: value
                    for parameter in self.parameters
                    if parameter.stem == key and parameter.name not in given
                }
        return named

    def checked(self, named: Mapping[str, Any]) -> dict[str, float]:
        """Return some parameters' values as floats, or raise a `ValueError` if any is outside its domain."""
        values = {name: checked(self._stems.get(name, name), value, name) for name, value in named.items()}
        self._check_shares(values)
        return values

    def _check_shares(self, values: Mapping[str, float]) -> None:
        shares = [self.names[k] for k in self.shares if self.names[k] in values]
        if (total := sum(values[name] for name in shares)) > 1 + _ROUNDING:
            raise ValueError(f"the shares {listed(shares)} add up to {total:.6g}, and the most is 1")
        if self.latent and len(shares) == len(self.terms) and total < 1 - _ROUNDED_BY_HAND:
            raise ValueError(
                f"the shares {listed(shares)} add up to {total:.6g}, but a family's field has no nugget, so they must "
                "add up to 1"
            )

    def standard(self, given: Mapping[str, Any], units: np.ndarray) -> np.ndarray:
        """Check the parameters `given` by name in the user's units, and return them as a theta in standard form.

        Every parameter must be given. Each is divided by its entry of `units`. A user's own sampler calls this for
        every likelihood, so it must be quick.
        """
        if given.keys() != self._visible_names:
            try:
                given = self.with_full_names(given, "the parameters")
            except ValueError as unknown:
                raise BadKeywords(str(unknown)) from None
            if missing := [name for name in self.names if name not in given and name != self._hidden_name]:
                cause = "a family" if self.latent else "known errors"
                reason = f", which does not factor out with {cause}" if missing == ["sigma2"] else ""
                raise BadKeywords(f"this model needs a value for {listed(missing, 40)}{reason}")
        theta = []
        for (name, stem, kind, _), unit in zip(self.parameters, units.tolist(), strict=True):
            value = checked(stem, given.get(name, 1.0), name) / unit
            theta.append(min(max(value, _LEAST_RANGE), 1 / _LEAST_RANGE) if kind is Kind.RANGE else value)
        if len(self.terms) > 1:
            self._check_shares(dict(zip(self.names, theta, strict=True)))
        return np.array(theta)

    def variances(self, theta: list[float]) -> list[float]:
        """Return the terms' partial sills and then the nugget. If sigma2 is not in `theta`, it is taken to be 1."""
        shares = [theta[k] for k in self._share_list]
        total = theta[self.shared["sigma2"]] if self.has_variance else 1.0
        nugget_share = 1 - sum(shares)
        return [total * share for share in (*shares, nugget_share if nugget_share > _LEAST_NUGGET else 0.0)]

    def nuggets(self, thetas: np.ndarray) -> np.ndarray:
        """Return the nugget at each theta, in the same unit as `variances`."""
        nugget_shares = 1 - sum(thetas[:, k] for k in self._share_list)
        return np.where(nugget_shares > _LEAST_NUGGET, nugget_shares, 0.0) * self.sigma2(thetas)

    def log_signals(self, thetas: np.ndarray, spacing: Mapping[str, float]) -> np.ndarray:
        """Return roughly log(1 - correlation) at the sites' `spacing`, for every theta and term, (thetas, terms)."""
        return np.column_stack([term.log_signal(thetas[:, columns], spacing) for term, columns in self.each_term()])

    def relabellings(self, fixed: np.ndarray | None = None, priors: Sequence[Any] = ()) -> list[np.ndarray]:
        """Return the permutations of a theta's indices that swap exchangeable terms, with the identity first.

        Terms are exchangeable if they have the same parameters, the same `fixed` values and the same `priors`. `fixed`
        is a theta with NaN for free parameters, and `priors` has a comparable key for each parameter.
        """
        held = [] if fixed is None else np.nan_to_num(fixed, nan=np.inf).tolist()
        keys = [(term.stems, held[columns], list(priors[columns])) for term, columns in self.each_term()]
        index = np.arange(len(self.names))
        return [
            np.concatenate([*(index[self.columns[k]] for k in order), index[list(self.shared.values())]])
            for order in permutations(range(len(keys)))
            if [keys[k] for k in order] == keys
        ]

    def folded(self, thetas: np.ndarray, fixed: np.ndarray, relabellings: Sequence[np.ndarray]) -> np.ndarray:
        """Return equivalent thetas as results report them: angles in standard intervals, and terms by rising range.

        Values that are not NaN in `fixed` stay as they are. Terms are reordered only by the permutations in
        `relabellings`.
        """
        thetas = thetas.copy()
        for shape in self.shapes:
            thetas[:, shape] = rotation.folded(thetas[:, shape], fixed[shape])
        return self.by_rising_range(thetas, relabellings)

    def by_rising_range(self, thetas: np.ndarray, relabellings: Sequence[np.ndarray]) -> np.ndarray:
        """Return the thetas with their terms in order of rising range, as far as the `relabellings` allow."""
        options = thetas[:, np.array(relabellings)]
        # Of all orders, the one with rising ranges gives the later terms the most weight.
        rising = np.einsum("tok,k->to", np.log(options[:, :, self.ranges]), np.arange(len(self.terms)))
        return options[np.arange(len(thetas)), rising.argmax(axis=1)]

    def equivalents(self, theta: np.ndarray) -> list[np.ndarray]:
        """Return a list of thetas that give the same covariance as `theta`, beginning with `theta` itself.

        In the others, terms of the same kind are swapped, or one term's 3-D ellipsoid is described by other ratios and
        angles.
        """
        thetas = [theta[order] for order in self.relabellings()]
        for shape in (indices for indices in self.shapes if len(indices) > 2):
            row = theta[None, shape]
            for variant in (rotation.flipped(row), rotation.swapped(row), rotation.flipped(rotation.swapped(row))):
                thetas.append(theta.copy())
                thetas[-1][shape] = variant[0]
        return thetas

    def around(self, thetas: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Return thetas of the same covariances, with their angles wrapped to lie near those of `centre`."""
        thetas = thetas.copy()
        for shape in self.shapes:
            thetas[:, shape] = rotation.wrapped(thetas[:, shape], centre[shape])
        return thetas

    def unwrapped(self, named: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the named draws with each angle wrapped to lie around its circular mean."""
        draws = dict(named)
        for shape in self.shapes:
            names = [self.names[k] for k in shape]
            moved = rotation.unwrapped(np.column_stack([named[name].ravel() for name in names]))
            draws |= {name: column.reshape(named[name].shape) for name, column in zip(names, moved.T, strict=True)}
        return draws
