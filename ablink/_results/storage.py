"""Writes a result and its data to an HDF5 file, and reads them back. The format is described in docs/formats.md."""

import json
import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ablink._covariance.forms import form_of
from ablink._data.covariates import as_covariates
from ablink._data.data_frames import Columns
from ablink._data.inputs import as_coords
from ablink._data.responses import Response
from ablink._data.rows import COLUMNS, Rows
from ablink._diagnostics.outcome import BETA_PRIOR, Check, Components, Outcome
from ablink._likelihoods.latent_model import AnyModel, model_of
from ablink._likelihoods.structure import VecchiaStructure
from ablink._results import stored_field
from ablink._support import hdf5
from ablink._support.atomic import StrPath

KIND, FORMAT_VERSION = "ablink result", 5
FIT_AGAIN = (
    "this result was fitted to repeated sites by an earlier ablink, which ordered them by their values and so biased "
    "the estimates; fit it again"
)
_GROUPS_BY_KIND = {"posterior": ("draws",), "fit": ("params", "stderr", "search")}
_MEMBERS = {"search": ("loglik", "converged"), BETA_PRIOR: ("mean", "root")}  # other groups hold the parameters


def write(path: StrPath, model: AnyModel, outcome: Outcome, metadata: dict[str, Any]) -> None:
    """Write a model's data, the outcome of inference and the user's metadata to one file."""
    structure, rows = model.structure, model.structure.rows
    try:
        text = json.dumps(metadata)
    except (TypeError, ValueError) as error:
        raise ValueError(f"metadata must hold only what JSON can: {error}") from None
    data = {"coords": rows.coords.values, "y": model.y, "X": structure.covariates.values}
    data |= {name: values for name in COLUMNS if (values := getattr(rows, name)) is not None}
    guide = {} if structure.guide is None else model.covariance.named(structure.guide * model.units)
    groups = {
        "data": data | {"order": structure.conditioning_rows()},
        "components": outcome.components.parameters | {"beta_root": outcome.components.beta_root},
        "guide": guide,
        **outcome.groups,
    }
    with hdf5.writing(path, KIND, FORMAT_VERSION) as file:
        file.attrs.update(
            result="posterior" if "draws" in groups else "fit",
            fixed=json.dumps(outcome.fixed),
            warnings=json.dumps(outcome.warning_texts),
            remarks=json.dumps(outcome.remarks),
            metadata=text,
        )
        for group, members in groups.items():
            for name, values in members.items():
                hdf5.write_array(file, f"{group}/{name}", np.asarray(values))
        file["data"].attrs.update(
            m=structure.m,
            lonlat=rows.lonlat,
            dated=rows.dated,
            anisotropies=json.dumps([term.anisotropy for term in structure.form.terms]),
            replicate_labels=json.dumps(rows.labels),
            intercept=structure.intercept,
            coordinate_names=json.dumps(rows.coords.names),
            covariate_names=json.dumps(structure.covariates.names),
            levels=json.dumps(structure.covariates.levels),
            classes=json.dumps(structure.response.classes),
            **structure.response.names(),
        )
        file.create_group("check").attrs.update(asdict(outcome.check))


def _plain(value: Any) -> Any:
    """Convert a NumPy scalar to a Python one, and leave anything else as it is."""
    return value.item() if isinstance(value, np.generic) else value


def _read_model(file: Any) -> AnyModel:
    """Rebuild the model from an open file's data, with the order and the guide that it was fitted with."""
    data = file["data"]

    def named(columns: Columns, key: str) -> Columns:
        """Return the columns with the names that the file's attribute `key` holds, if there is one name per column.

        A file of format version 1 could hold a single name for a whole matrix, which is dropped.
        """
        names = tuple(json.loads(data.attrs[key]) or ())
        return columns._replace(names=names if 0 < len(names) == columns.values.shape[1] else None)

    lonlat = bool(data.attrs["lonlat"])
    coords = named(as_coords(data["coords"][()], lonlat), "coordinate_names")
    n = len(coords.values)
    levels = json.loads(data.attrs.get("levels", "{}"))
    covariates = named(as_covariates(data["X"][()], n), "covariate_names")._replace(levels=levels)
    if not np.array_equal(np.sort(order := data["order"][()]), np.arange(n)):
        raise ValueError("its order is not a permutation of its rows")
    columns = {name: data[name][()] for name in COLUMNS if name in data}
    labels = tuple(json.loads(data.attrs.get("replicate_labels", "[]")))
    rows = Rows(coords, lonlat, dated=bool(data.attrs.get("dated", False)), labels=labels, **columns)
    form = form_of(json.loads(data.attrs.get("anisotropies", "[null]")))
    response = Response.named(data.attrs.get("family"), data.attrs.get("transform"))
    response = replace(response, classes=tuple(json.loads(data.attrs.get("classes", "[]"))))
    structure = VecchiaStructure.of(
        rows, covariates, form, int(data.attrs["m"]), bool(data.attrs["intercept"]), order, None, response
    )
    model = model_of(structure, response.observed(data["y"][()], rows))
    if "guide" not in file:
        return model
    guide = model.covariance.stacked({name: dataset[()] for name, dataset in file["guide"].items()}) / model.units
    return model.on(structure.guided(guide))


def _read_check(file: Any, approximate: bool) -> Check:
    """Return the stored result of the check against exact Vecchia.

    Files before format version 4 do not record whether a test was run, and store an error of exactly 0 if it was not.
    That 0 becomes NaN (unknown) if the method was not exact, or if the likelihood was `approximate`, as in a family's
    fit.
    """
    check = Check(**{name: _plain(value) for name, value in file["check"].attrs.items()})
    if "tested" in file["check"].attrs:
        return check
    if check.error != 0:
        return replace(check, tested=True)
    return replace(check, error=math.nan) if approximate or check.method != "exact" else check


def read(path: StrPath) -> tuple[AnyModel, Outcome, dict[str, Any]]:
    """Return the model, the outcome and the user's metadata from a file of any format version so far."""
    with hdf5.reading(path, KIND, FORMAT_VERSION, digest_from=4) as file:
        model = _read_model(file)
        parameters, kind = [*model.covariance.named(model.units) | {"sigma2": 1}, "beta"], file.attrs["result"]

        def members(group: str) -> dict[str, Any]:
            names = (_MEMBERS | {stored_field.GROUP: stored_field.MEMBERS[kind]}).get(group, parameters)
            return {name: _plain(file[group][name][()]) for name in names}

        names = [*_GROUPS_BY_KIND[kind], *[stored_field.GROUP] * model.covariance.latent]
        warning_texts = json.loads(file.attrs["warnings"])
        if int(file.attrs["format_version"]) == 1 and model.structure.places.repeats > 0:
            warning_texts.append(FIT_AGAIN)
        groups = {name: members(name) for name in names + [BETA_PRIOR] * (BETA_PRIOR in file)}
        if "field/draw" in file:
            groups[stored_field.GROUP]["draw"] = file["field/draw"][()]
        if "field/prior_root" in file and file["field/prior_root"][()].any():  # where it was kept before version 5
            groups[BETA_PRIOR] = {name: file[f"field/prior_{name}"][()] for name in _MEMBERS[BETA_PRIOR]}
        outcome = Outcome(
            Components(members("components"), file["components/beta_root"][()]),
            _read_check(file, approximate=model.covariance.latent and kind == "fit"),
            tuple(json.loads(file.attrs["fixed"])),
            tuple(warning_texts),
            groups,
            tuple(json.loads(file.attrs.get("remarks", "[]"))),
        )
        return model, outcome, json.loads(file.attrs["metadata"])
