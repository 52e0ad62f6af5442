"""The Vecchia structure: the places, their conditioning order and neighbours, and the covariates.

None of it holds the response's values, so several responses can share one structure.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ablink._covariance.coordinates import Scales
from ablink._covariance.covariance import Covariance
from ablink._covariance.forms import Form
from ablink._covariance.kernel import Kernel, Kernels
from ablink._data.data_frames import Columns
from ablink._data.frame import Frame, axis_groups
from ablink._data.places import Places, inverse_permutation, position_ranks, rounding_error
from ablink._data.regression import Design, with_intercept
from ablink._data.responses import GAUSSIAN, Response
from ablink._data.rows import Rows
from ablink._data.sites import SCALE_NEIGHBORS, Panel, by_panel, panels_of
from ablink._data.strings import lie_in_strings, string_direction
from ablink._networks.selection import Engines
from ablink._networks.trained import Networks
from ablink._support.limits import check_neighbors
from ablink._vecchia.engine import sampled_patches
from ablink._vecchia.exact import ExactEngine
from ablink._vecchia.neighbors import neighbor_search

_NOTHING_TO_MODEL = {
    "phi": "all the sites are at the same place, so there are no distances to model",
    "phi_z": "all the sites are at the same height, so there is no vertical range to model; leave that column out",
    "phi_time": "all the rows have the same time, so there is no range in time to model; leave time out",
}
_MOST_PACKED_NEIGHBORS = 150
_SPACING_SAMPLE = 2000  # the most sites from which the spacing along each range's axes is estimated
# The nugget with which a latent field's neighbours are chosen, as a share of the sill. Those chosen for a field with no
# noise overlap too little for its posterior's incomplete factor.
_LATENT_GUIDE_NUGGET = 0.2


def frame_and_places(rows: Rows, form: Form, other_columns: np.ndarray) -> tuple[Frame, Places]:
    """Group the rows into places, and return the frame around those places and the places themselves.

    `other_columns` has a row for each row of data. It holds everything other than the response that can differ between
    the rows of one place, such as the covariates.
    """
    vertical = any(term.anisotropy == "vertical" for term in form.terms)
    groups = axis_groups(rows.coords.values, rows.time, rows.lonlat, vertical)
    places = Places.of(position_ranks(*groups.values(), within=rows.replicates), other_columns)
    first_rows = places.rows[places.starts]
    return Frame.around({name: group[first_rows] for name, group in groups.items()}, rows.lonlat, places.counts), places


def _arranged(rows: Rows, frame: Frame, places: Places, m: int, order: np.ndarray | None) -> tuple[list[Panel], Places]:
    """Group the places into panels, and return those with the places renumbered to match."""
    first_rows = places.rows[places.starts]
    points = frame.points(rows.coords.values[first_rows], None if rows.time is None else rows.time[first_rows])
    replicates, noise_keys = rows.codes[first_rows], None
    if rows.replicates is not None:  # replicates share their solves only if their noise is alike too
        errors = [] if rows.errors is None else [rows.errors[places.rows]]
        noise = np.column_stack([places.counts[places.place], *errors])
        ends = places.starts[np.flatnonzero(np.diff(replicates)) + 1]
        noise_keys = [replicate_noise.tobytes() for replicate_noise in np.split(noise, ends)]
    ranks = None if order is None else places.first_seen(order)
    panels, sorting = panels_of(frame, points, replicates, m, ranks, noise_keys)
    return panels, places.rearranged(sorting)


def _bounding_box(panels: list[Panel]) -> np.ndarray:
    corners = np.concatenate([panel.sites.tree.box for panel in panels])
    return np.array([corners.min(axis=0), corners.max(axis=0)])


def _check_distances(frame: Frame, panels: list[Panel]) -> None:
    """Raise ValueError if all sites share one position, height or time, or if every replicate has only one site."""
    for name, axes in frame.groups.items():
        corners = _bounding_box(panels)[:, axes]
        if np.ptp(corners, axis=0).max() <= rounding_error(corners + frame.centre[axes] / frame.units[axes]):
            raise ValueError(_NOTHING_TO_MODEL[name])
    if all(panel.sites.n == 1 for panel in panels):
        raise ValueError("every replicate has only one site, so there are no distances to model; leave replicates out")


@dataclass(frozen=True, eq=False)
class VecchiaStructure:
    """Everything that Vecchia's likelihood needs, except the values of the response.

    The places are numbered consecutively, one panel after another. Build a structure with `of`. It is immutable: its
    methods return copies, and each copy computes its neighbours and engines when they are first needed.

    Attributes:
        m: The most neighbours that a site is conditioned on.
        order: The user's rows in conditioning order, if that was given. Otherwise the order is max-min.
        networks: Trained networks to use in place of the shipped ones.
        response: The kind of response, with its transform or family.
        row_labels: The index that the rows had in a data frame, to tell when later columns are in another order.
        unguided: The panels before any guide has chosen their order and neighbours.
        design: The covariates in standard form, with the rows sorted by place.
        guide: The theta whose covariance chooses the order and neighbours. With none, plain distance does.
        sample_size: If given, the exact engine estimates its sums from about so many sites.
        borrowed: Panels and `Scales` that were taken from another structure. If given, they are used in place of those
            that the guide would give.
    """

    rows: Rows
    covariates: Columns
    form: Form
    m: int
    intercept: bool
    order: np.ndarray | None
    networks: Networks | None
    response: Response
    row_labels: Any
    beta_names: tuple[str, ...]
    frame: Frame
    unguided: list[Panel]
    places: Places
    design: Design
    guide: np.ndarray | None = None
    sample_size: int | None = None
    borrowed: tuple[list[Panel], Scales] | None = None

    @classmethod
    def of(
        cls, rows: Rows, covariates: Columns, form: Form, m: int, intercept: bool, order: np.ndarray | None,
        networks: Networks | None, response: Response, row_labels: Any = None, pooled: bool = True,
    ) -> Self:  # fmt: skip
        """Check the rows of data, group them into places and panels, and return their structure.

        With `pooled`, rows at the same position, time and replicate form one place. Otherwise each row is its own
        place.
        """
        X = covariates.values
        names = covariates.names or [f"x{k}" for k in range(X.shape[1])]
        if intercept and "intercept" in names:
            raise ValueError(
                'a covariate is named "intercept" beside the intercept; rename it, or pass intercept=False'
            )
        beta_names = ("intercept",) * intercept + tuple(names)
        frame, places = frame_and_places(rows, form, np.column_stack([*rows.traits, X]))
        Covariance(form, frame)  # raises an error if the terms do not suit the frame
        panels, places = _arranged(rows, frame, places if pooled else places.apart(), m, order)
        _check_distances(frame, panels)
        check_neighbors(min(m, max(panel.sites.n for panel in panels) - 1), len(places.starts))
        design = Design.of(with_intercept(X[places.rows], intercept), beta_names)
        given = rows, covariates, form, m, intercept, order, networks, response, row_labels
        return cls(*given, beta_names, frame, panels, places, design)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the engines, which are quicker to rebuild than to send."""
        return {name: value for name, value in vars(self).items() if name not in ("engines", "_apart")}

    @cached_property
    def covariance(self) -> Covariance:
        """The covariance's parameters: those of the Matérn terms, and any that the family adds.

        With known errors sigma2 is among them too, since it is then not a factor of the whole covariance matrix.
        """
        if family := self.response.family:
            return Covariance(self.form, self.frame, family.parameters, latent=True)
        return Covariance(self.form, self.frame, [] if self.rows.errors is None else ["sigma2"])

    def rebuilt(self, form: Form, pooled: bool = True) -> Self:
        """Return the structure of the same rows, arranged anew for a `form` that may need another frame."""
        options = self.m, self.intercept, self.order, self.networks, self.response, self.row_labels
        return self.of(self.rows, self.covariates, form, *options, pooled)

    def guided(self, theta: np.ndarray | None, **changes: Any) -> Self:
        """Return a copy with the order and neighbours that `theta` chooses, and with `changes` to other attributes."""
        return replace(replace(self, guide=theta, sample_size=None, borrowed=None), **changes)

    def with_form(self, form: Form) -> Self:
        """Return a copy with another `form` of covariance, which keeps this structure's order and neighbours.

        The new form would choose other neighbours, so the copy is only for comparing likelihoods, and not for a result.
        """
        return self.guided(None, form=form, borrowed=(self.panels, self.scales))

    def sampled(self, sample_size: int) -> Self:
        """Return a copy with the same neighbours, whose exact engine solves only about so many of the sites."""
        return replace(self, sample_size=sample_size, borrowed=(self.panels, self.scales))

    def with_more_neighbors(self, m: int, for_one_pass: bool = False) -> Self:
        """Return a copy with a larger number of neighbours, `m`, chosen by the same guide and in the same order.

        `for_one_pass` says that the exact engine will go over the sites only once. The neighbours are then not stored,
        since they would be the largest thing in memory.
        """
        kernel = self.guiding_kernel()
        panels = [
            panel._replace(sites=panel.sites.with_more_neighbors(neighbor_search(panel.sites, kernel), m, for_one_pass))
            for panel in self.panels
        ]
        return self.guided(self.guide, m=m, borrowed=(panels, self.scales))

    def part(self, indices: np.ndarray) -> Self:
        """Return the structure of the user's rows `indices`, with this structure's frame and standardised covariates.

        The checks in `of` are skipped, so the rows may be very few, or all at one position.
        """
        rows, X = self.rows.take(indices), self.covariates.values[indices]
        places = frame_and_places(rows, self.form, np.column_stack([*rows.traits, X]))[1]
        panels, places = _arranged(rows, self.frame, places, self.m, None)
        basis = np.einsum("nj,jk->kn", with_intercept(X[places.rows], self.intercept), self.design.inverse)
        part = replace(self, rows=rows, covariates=self.covariates._replace(values=X), order=None)
        return part.guided(self.guide, unguided=panels, places=places, design=replace(self.design, basis=basis))

    def gaussian(self) -> Self:
        """Return a copy for a plain Gaussian response, with the same places and neighbours."""
        covariance = Covariance(self.form, self.frame)
        guide = None if self.guide is None else covariance.theta(*self.covariance.blocks(self.guide))
        return self.guided(guide, response=GAUSSIAN, borrowed=(self.panels, self.scales))

    @property
    def needs_guide(self) -> bool:
        """Whether the choice of neighbours depends on parameters that are not known yet."""
        return self.guide is None and not self.covariance.isotropic and self.m < self.most_sites - 1

    def guiding_kernel(self) -> Kernel | None:
        """Return the kernel that chooses the order and neighbours, or None if plain distance does."""
        if self.guide is None or self.covariance.isotropic:
            return None
        kernel = Kernels(self.covariance, self.guide[None]).tabulated(0, self.frame.tolerance)
        return kernel._replace(nugget=_LATENT_GUIDE_NUGGET * kernel.sills.sum()) if self.covariance.latent else kernel

    @cached_property
    def panels(self) -> list[Panel]:
        """The panels, with the order and the m neighbours that the guide chooses.

        With a `sample_size`, neighbours may be found only for the sites in the sample.
        """
        if self.borrowed:
            return self.borrowed[0]
        if self.guide is None and self.m == self.unguided[0].sites.m:
            return self.unguided
        kernel, patches = self.guiding_kernel(), sampled_patches(self.unguided, self.sample_size)
        panels = []
        for k, panel in enumerate(self.unguided):
            wanted = np.r_[0:0, *(span for owner, span in patches if owner == k)] if patches else None
            sites = panel.sites.reordered_by(neighbor_search(panel.sites, kernel), self.m, wanted)
            panels.append(panel._replace(sites=sites))
        return panels

    @cached_property
    def _apart(self) -> "VecchiaStructure":
        return self.rebuilt(self.form, pooled=False).guided(self.guide)

    def row_by_row(self) -> "VecchiaStructure":
        """Return the structure of the same data with nothing pooled, so that each row is a place."""
        return self._apart if self.places.repeats else self

    @property
    def site_count(self) -> int:
        """The number of sites over all panels, which is how many solves a likelihood takes."""
        return sum(panel.sites.n for panel in self.unguided)

    @property
    def most_sites(self) -> int:
        """The largest number of sites in one replicate."""
        return max(panel.sites.n for panel in self.unguided)

    @property
    def can_be_packed(self) -> bool:
        """Whether m is small enough to store every pair of a site's neighbours, as `PackedPlaces` does."""
        return min(self.m, self.most_sites) <= _MOST_PACKED_NEIGHBORS

    def direction_of_strings(self) -> np.ndarray | None:
        """Return the direction of the drill holes or tracks on which the sites lie, as a vector.

        For longitudes and latitudes its components are east and north. Returns None if the sites do not lie along such
        lines, or if time or height has an axis of its own.
        """
        frame, tree = self.frame, max(self.unguided, key=lambda panel: panel.sites.n).sites.tree
        has_directions = not frame.lonlat or frame.compass is not None
        if frame.separate_axes or not has_directions or not lie_in_strings(tree, frame.groups["phi"]):
            return None
        direction = string_direction(tree)
        return direction if frame.compass is None else frame.compass[:2] @ direction

    @cached_property
    def box(self) -> np.ndarray:
        """The lower and upper corner of the sites' bounding box in the frame, (2, axes)."""
        return _bounding_box(self.unguided)

    @property
    def extent(self) -> dict[str, float]:
        """The bounding box's diagonal along the axes of each range, by the range's name and in the frame's units."""
        return {
            name: float(np.linalg.norm(np.ptp(self.box[:, axes], axis=0))) for name, axes in self.frame.groups.items()
        }

    @cached_property
    def scales(self) -> Scales:
        """The typical spacing between neighbours and the sites' extent, along the axes of each range."""
        if self.borrowed:
            return self.borrowed[1]
        sites, groups = max(self.panels, key=lambda panel: panel.sites.n).sites, self.frame.groups
        if len(groups) == 1:
            return Scales({"phi": sites.spacing}, self.extent)
        sample = np.flatnonzero(sites.neighbors[:, 0] >= 0)
        sample = sample[:: len(sample) // _SPACING_SAMPLE + 1]
        neighbors = sites.neighbors[sample, :SCALE_NEIGHBORS]
        squares = (sites.points[neighbors] - sites.points[sample, None]) ** 2 * (neighbors >= 0)[:, :, None]
        spacing = {}
        for name, axes in groups.items():
            lags = np.sqrt(squares[:, :, axes].sum(axis=2).mean(axis=1))
            # Most sites' neighbours can all be at their own station, or on their own day.
            spacing[name] = max(float(np.median(lags)), float(lags.mean()) / 4, 0.1 / sites.n)
        return Scales(spacing, self.extent)

    def size(self) -> str:
        """Return the size of the data in words, such as "120 rows at 100 sites"."""
        rows, places, labels = len(self.rows), len(self.places.starts), self.rows.labels
        words = f"{rows:,} rows at {places:,} sites" if rows > places else f"{places:,} sites"
        if self.rows.time is not None:
            words += " in space and time"
        return f"{words} of {len(labels):,} replicates" if labels else words

    def places_by_rank(self) -> np.ndarray:
        """Return the places in conditioning order: the first site of every replicate, then the second, and so on."""
        places = [panel.places(panel.sites.order[:, None], np.arange(panel.copies)).ravel() for panel in self.panels]
        ranks = np.concatenate([np.repeat(np.arange(panel.sites.n), panel.copies) for panel in self.panels])
        return np.concatenate(places)[np.argsort(ranks, kind="stable")]

    def points_of(self, places: np.ndarray) -> np.ndarray:
        """Return the coordinates of some places in the frame, with a row for each."""
        points = np.empty((len(places), self.panels[0].sites.points.shape[1]))
        for panel, positions, sites, _ in by_panel(self.panels, places):
            points[positions] = panel.sites.points[sites]
        return points

    def neighbors_of(self, places: np.ndarray) -> np.ndarray:
        """Return the neighbours of some places, as place numbers, with a row for each that is padded with -1."""
        neighbors = np.full((len(places), max(min(self.m, self.most_sites - 1), 1)), -1, np.int32)
        for panel, positions, sites, copies in by_panel(self.panels, places):
            neighbors[positions, : panel.sites.neighbors.shape[1]] = panel.places(
                panel.sites.neighbors[sites], copies[:, None]
            )
        return neighbors

    def conditioning_rows(self) -> np.ndarray:
        """Return the user's rows, sorted by the conditioning order of their places."""
        order = [panel.places(panel.sites.order, np.arange(panel.copies)[:, None]).ravel() for panel in self.panels]
        ranks = inverse_permutation(np.concatenate(order))
        return self.places.rows[np.argsort(ranks[self.places.place], kind="stable")]

    @cached_property
    def _sites_of_rows(self) -> np.ndarray:
        """The site of each of the user's rows, with sites numbered panel after panel. Each place must have one row."""
        copies = np.repeat([panel.copies for panel in self.unguided], [panel.sites.n for panel in self.unguided])
        return np.repeat(np.arange(self.site_count), copies)[inverse_permutation(self.places.rows)]

    def per_row(self, tables: list[np.ndarray], padding: float) -> np.ndarray:
        """Merge `tables`, one for each panel with a row for each site, into one table in the order of the user's rows.

        Each place must have only one row of data. Tables with a column for each neighbour are widened to m columns with
        `padding`.
        """
        if tables[0].ndim == 2 and any(table.shape[1] < self.m for table in tables):
            tables = [
                np.pad(table, ((0, 0), (0, self.m - table.shape[1])), constant_values=padding) for table in tables
            ]
        return (np.concatenate(tables) if len(tables) > 1 else tables[0]).take(self._sites_of_rows, axis=0)

    def neighbor_rows(self) -> np.ndarray:
        """Return the rows on which each of the user's rows is conditioned, (rows, m), padded with -1.

        Each place must have only one row, as in the structure that `row_by_row` returns.
        """
        rows = np.append(self.places.rows, -1)
        neighbors = self.per_row([panel.sites.neighbors for panel in self.panels], -1)
        for panel in self.panels if self.rows.labels else []:
            for k in range(panel.copies):
                replicate_rows = rows[panel.span][k :: panel.copies]
                neighbors[replicate_rows] = panel.places(neighbors[replicate_rows], k)
        return rows[neighbors]

    @cached_property
    def engines(self) -> Engines:
        """The engines on these panels, each of which is built when it is first asked for."""
        return Engines(self.panels, self.places, self.covariance, self.networks, self.sample_size)

    @property
    def exact(self) -> ExactEngine:
        """The exact engine."""
        return self.engines.exact
