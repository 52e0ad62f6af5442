"""The file that holds a result. The format is described in docs/formats.md."""

import json
from dataclasses import asdict
from typing import Any

import numpy as np

from ablink._data.inputs import as_coords, as_covariates, as_response
from ablink._data.sites import Sites
from ablink._engines.model import Layout, Model
from ablink._inference.outcome import Check, Components, Outcome
from ablink._inference.priors import PARAMETERS
from ablink._support import hdf5
from ablink._support.atomic import StrPath

KIND, FORMAT_VERSION = "ablink result", 1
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
    data = {"coords": sites.coords, "y": model.y, "X": layout.covariates.values}
    groups = {
        "data": data | {"order": sites.rows[sites.order], "tiebreak": sites.canonical},
        "components": outcome.components._asdict(),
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
        )
        file.create_group("check").attrs.update(asdict(outcome.check))


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _read_model(data: Any) -> Model:
    def names(key: str) -> tuple[str, ...] | None:
        return tuple(json.loads(data.attrs[key]) or ()) or None

    lonlat = bool(data.attrs["lonlat"])
    coords = as_coords(data["coords"][()], lonlat)._replace(names=names("coordinate_names"))
    n = len(coords.values)
    covariates = as_covariates(data["X"][()], n)._replace(names=names("covariate_names"))
    tiebreak, order = data["tiebreak"][()], data["order"][()]
    if not all(np.array_equal(np.sort(rows), np.arange(n)) for rows in (tiebreak, order)):
        raise ValueError("its orders are not permutations of its rows")
    sites = Sites(coords.values, lonlat, int(data.attrs["m"]), tiebreak, order)
    return Model(Layout(sites, coords, covariates, bool(data.attrs["intercept"])), as_response(data["y"][()], n))


def read(path: StrPath) -> tuple[Model, Outcome, dict[str, Any]]:
    with hdf5.reading(path, KIND, FORMAT_VERSION) as file:
        groups = _OWN_GROUPS[file.attrs["result"]]
        outcome = Outcome(
            Components(*(file["components"][name][()] for name in Components._fields)),
            Check(**{name: _plain(value) for name, value in file["check"].attrs.items()}),
            tuple(json.loads(file.attrs["fixed"])),
            tuple(json.loads(file.attrs["warnings"])),
            {group: {name: _plain(file[group][name][()]) for name in names} for group, names in groups.items()},
        )
        return _read_model(file["data"]), outcome, json.loads(file.attrs["metadata"])
