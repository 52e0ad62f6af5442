"""The file that holds a result. The format is described in docs/formats.md."""

import json
from dataclasses import asdict
from typing import Any

import numpy as np

from ablink._covariance.forms import form_of
from ablink._data.inputs import Columns, as_coords, as_covariates, as_response
from ablink._data.rows import Rows
from ablink._engines.layout import Layout
from ablink._engines.model import Model
from ablink._inference.outcome import Check, Components, Outcome
from ablink._support import hdf5
from ablink._support.atomic import StrPath

KIND, FORMAT_VERSION = "ablink result", 2
FIT_AGAIN = (
    "this result was fitted to repeated sites by an earlier ablink, which ordered them by their values and so biased "
    "the estimates; fit it again"
)
_OWN_GROUPS = {"posterior": ("draws",), "fit": ("params", "stderr", "search")}


def write(path: StrPath, model: Model, outcome: Outcome, metadata: dict[str, Any]) -> None:
    layout, rows = model.layout, model.layout.rows
    try:
        text = json.dumps(metadata)
    except (TypeError, ValueError) as error:
        raise ValueError(f"metadata must hold only what JSON can: {error}") from None
    data = {"coords": rows.coords.values, "y": model.y, "X": layout.covariates.values}
    optional = {"time": rows.time, "errors": rows.errors, "replicates": rows.replicates}
    data |= {name: values for name, values in optional.items() if values is not None}
    guide = {} if layout.guide is None else dict(zip(model.covariance.names, layout.guide * model.units, strict=True))
    groups = {
        "data": data | {"order": layout.conditioning_rows()},
        "components": outcome.components.parameters | {"beta_root": outcome.components.beta_root},
        "guide": guide,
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
            m=layout.m,
            lonlat=rows.lonlat,
            dated=rows.dated,
            anisotropies=json.dumps([term.anisotropy for term in layout.form.terms]),
            replicate_labels=json.dumps(rows.labels),
            intercept=layout.intercept,
            coordinate_names=json.dumps(rows.coords.names),
            covariate_names=json.dumps(layout.covariates.names),
            levels=json.dumps(layout.covariates.levels),
        )
        file.create_group("check").attrs.update(asdict(outcome.check))


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _read_model(file: Any) -> Model:
    data = file["data"]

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
    time, errors, codes = (data[name][()] if name in data else None for name in ("time", "errors", "replicates"))
    labels = tuple(json.loads(data.attrs.get("replicate_labels", "[]")))
    rows = Rows(coords, lonlat, time, bool(data.attrs.get("dated", False)), errors, codes, labels)
    form = form_of(json.loads(data.attrs.get("anisotropies", "[null]")))
    layout = Layout(rows, covariates, form, int(data.attrs["m"]), bool(data.attrs["intercept"]), order)
    model = Model(layout, as_response(data["y"][()], n))
    if "guide" in file:
        layout.guide = np.array([file["guide"][name][()] for name in model.covariance.names]) / model.units
    return model


def read(path: StrPath) -> tuple[Model, Outcome, dict[str, Any]]:
    with hdf5.reading(path, KIND, FORMAT_VERSION) as file:
        model = _read_model(file)
        parameters = [*dict.fromkeys([*model.covariance.names, "sigma2"]), "beta"]

        def members(group: str) -> dict[str, Any]:
            names = ("loglik", "converged") if group == "search" else parameters
            return {name: _plain(file[group][name][()]) for name in names}

        biased = int(file.attrs["format_version"]) == 1 and model.layout.places.repeats > 0
        outcome = Outcome(
            Components(members("components"), file["components/beta_root"][()]),
            Check(**{name: _plain(value) for name, value in file["check"].attrs.items()}),
            tuple(json.loads(file.attrs["fixed"])),
            (*json.loads(file.attrs["warnings"]), *[FIT_AGAIN] * biased),
            {group: members(group) for group in _OWN_GROUPS[file.attrs["result"]]},
        )
        return model, outcome, json.loads(file.attrs["metadata"])
