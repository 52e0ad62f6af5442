"""`ablink fit`: from a file of observations to a saved result."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from ablink._cli import console
from ablink._cli.columns import Roles, assign_roles, speaking_of_lines
from ablink._cli.options import check_distinct, open_cells
from ablink._data.inputs import NamedMatrix
from ablink._models.gp import GP
from ablink._results.result import Result
from ablink._support.atomic import check_writable, replacing
from ablink._support.errors import require


def held_out(share: float | None, roles: Roles, X: np.ndarray) -> np.ndarray:
    """Evenly spaced rows from the first, but never all the rows of a class."""
    if share is None:
        return np.zeros(len(X), bool)
    if not 0 < share < 1:
        raise ValueError(f"--holdout must lie between 0 and 1, such as 0.1, not {share:g}")
    held = np.diff(np.floor(np.arange(-1, len(X)) * share + 1e-9)) > 0
    for name, levels in roles.levels.items():
        indicators = X[:, [roles.design_names.index(f"{name}={level}") for level in levels[1:]]] > 0
        for members in (~indicators.any(axis=1), *indicators.T):
            if held[members].all():
                held[members.argmax()] = False
    return held


def _check_plot(path: Path) -> None:
    require("matplotlib", "plot").use("Agg")
    formats = require("matplotlib.backend_bases", "plot").FigureCanvasBase.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise ValueError(f"cannot tell the format of {path}; end its name with .png, .pdf or .svg")
    check_writable(path)


def run(arguments: argparse.Namespace) -> None:
    check_distinct([arguments.file], [arguments.out, arguments.plot])
    if arguments.out:
        check_writable(arguments.out)
    if arguments.plot:
        _check_plot(arguments.plot)
    names = arguments.coords, arguments.value, arguments.covariates, arguments.categorical
    cells = open_cells(arguments, [*names[0], names[1], *names[2], *names[3]])
    roles, rows = assign_roles(cells, *names)
    if dropped := len(cells.sheet.lines) - len(rows):
        console.tell(f"Dropped {dropped:,} of {len(cells.sheet.lines):,} rows with missing values.")
    (coords, X), y = roles.read(cells, rows), cells.numbers(roles.value)[rows]
    held, lines = held_out(arguments.holdout, roles, X), np.array(cells.sheet.lines)[rows]

    with speaking_of_lines(lines[~held].tolist()):
        sites, covariates = NamedMatrix(coords[~held], roles.coords), NamedMatrix(X[~held], roles.design_names)
        gp = GP(sites, y[~held], covariates, m=arguments.m, lonlat=arguments.lonlat, networks=arguments.networks)
    options = {"engine": arguments.engine, "fixed": dict(arguments.fix)}
    sampling = {"draws": arguments.draws, "chains": arguments.chains, "seed": arguments.seed}
    result: Result = (
        gp.fit(**options) if arguments.mle else gp.sample(**options, **sampling, progress=not arguments.quiet)
    )
    result.metadata.update(roles.to_metadata())
    if arguments.out:
        result.save(arguments.out)

    report: dict[str, Any] = result.to_dict() | {"dropped": dropped}
    if held.any():
        with speaking_of_lines(lines[held].tolist()):
            prediction = result.predict(coords[held], X[held], progress=not arguments.quiet)
        report["holdout"] = {"n": int(held.sum())} | prediction.scores(y[held])
    if arguments.json:
        console.print_json(report)
    else:
        console.print_summary(result)
        if held.any():
            console.print_scores(report["holdout"])
    if arguments.plot:
        from ablink import plot

        with replacing(arguments.plot) as scratch:
            plot.report(result, label=roles.value).savefig(scratch, dpi=110)
