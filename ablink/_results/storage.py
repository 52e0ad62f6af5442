"""The file that holds a result. The format is described in docs/formats.md."""

import json
from dataclasses import asdict
from typing import Any

import numpy as np

from ablink._data.frame import axis_groups
from ablink._data.inputs import Columns, as_coords, as_covariates, as_response
from ablink._data.places import Places, position_ranks
from ablink._engines.model import Layout, Model
from ablink._inference.outcome import Check, Components, Outcome
from ablink._support import hdf5
from ablink._support.atomic import StrPath

KIND, FORMAT_VERSION = "ablink result", 2
PARAMETERS = ("phi", "nu", "r", "sigma2", "beta")
FIT_AGAIN = (
    "this result was fitted to repeated sites by an earlier ablink, which ordered them by their values and so biased "
    "the estimates; fit it again"
)
_OWN_GROUPS: dict[str, dict[str, tuple[str, ...]]] = {
    "posterior": {"draws": PARAMETERS},
    "fit": {"params": PARAMETERS, "stderr": PARAMETERS, "search": ("loglik", "converged")},
}


def write(path: StrPath, model: Model, outcome: Outcome, metadata: dict[str, Any]) -> None:
    layout, sites = model.layout, model.sites
    try:
        text = json.dumps(metadata)
    except (TypeError, ValueError) as error:
        raise ValueError(f"metadata must hold only what JSON can: {error}") from None
    data = {"coords": layout.coords.values, "y": model.y, "X": layout.covariates.values}
    groups = {
        "data": data | {"order": layout.conditioning_rows()},
        "components": outcome.components.parameters | {"beta_root": outcome.components.beta_root},
        **outcome.groups,
    }
    with hdf5.writing(path, KIND, FORMAT_VERSION) as file:
        file.attrs.update(
            result="posterior" if "draws" in groups else "fit",
            fixed=json.dumps(outcome.fixed),
            warnings=json.dumps(outcome.doubts),
            metadata=text,
        )
        for group, members in groups.items():
            for name, values in members.items():
                hdf5.write_array(file, f"{group}/{name}", np.asarray(values))
        file["data"].attrs.update(
            m=sites.m,
            lonlat=sites.frame.lonlat,
            intercept=layout.intercept,
            coordinate_names=json.dumps(layout.coords.names),
            covariate_names=json.dumps(layout.covariates.names),
            levels=json.dumps(layout.covariates.levels),
        )
        file.create_group("check").attrs.update(asdict(outcome.check))


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _read_model(data: Any) -> Model:
    def named(columns: Columns, key: str) -> Columns:
        """Version 1 could hold one name for a whole matrix."""
        names = tuple(json.loads(data.attrs[key]) or ())
        return columns._replace(names=names if 0 < len(names) == columns.values.shape[1] else None)

    lonlat = bool(data.attrs["lonlat"])
    coords = named(as_coords(data["coords"][()], lonlat), "coordinate_names")
    n = len(coords.values)
    levels = json.loads(data.attrs.get("levels", "{}"))
    covariates = named(as_covariates(data["X"][()], n), "covariate_names")._replace(levels=levels)
    if not np.array_equal(np.sort(order := data["order"][()]), np.arange(n)):
        raise ValueError("its order is not a permutation of its rows")
    places = Places.of(position_ranks(axis_groups(coords.values, None, lonlat, False)["phi"]), covariates.values)
    layout = Layout(coords, covariates, places, lonlat, int(data.attrs["m"]), bool(data.attrs["intercept"]), order)
    return Model(layout, as_response(data["y"][()], n))


def read(path: StrPath) -> tuple[Model, Outcome, dict[str, Any]]:
    with hdf5.reading(path, KIND, FORMAT_VERSION) as file:
        groups = _OWN_GROUPS[file.attrs["result"]]
        outcome = Outcome(
            Components({name: file["components"][name][()] for name in PARAMETERS}, file["components/beta_root"][()]),
            Check(**{name: _plain(value) for name, value in file["check"].attrs.items()}),
            tuple(json.loads(file.attrs["fixed"])),
            tuple(json.loads(file.attrs["warnings"])),
            {group: {name: _plain(file[group][name][()]) for name in names} for group, names in groups.items()},
        )
        model = _read_model(file["data"])
        if file.attrs["format_version"] == 1 and model.layout.places.repeats:
            outcome = outcome._replace(doubts=(*outcome.doubts, FIT_AGAIN))
        return model, outcome, json.loads(file.attrs["metadata"])
