"""Defines the `ablink` command's arguments, runs a subcommand, and turns a failure into a one-line message."""

import argparse
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from ablink._cli import compiling, console, demo, fit, predict
from ablink._cli.options import add_file_options, add_repeatable, count_or_auto, number, numbers, with_numbers_joined
from ablink._covariance.forms import ANISOTROPIES
from ablink._data.families import FAMILIES
from ablink._data.transforms import TRANSFORMS
from ablink._networks.selection import ENGINES
from ablink._support.errors import ABlinkWarning
from ablink._support.version import __version__

_FIT_EXAMPLES = """examples:
  ablink fit stations.csv --coords lon,lat --lonlat --value tavg_f --covariates elev_m --out fit.h5
  ablink fit soil.csv --coords x,y --value zinc --categorical soil --holdout 0.1 --plot report.png
  ablink fit pixels.csv.gz --coords x,y --value temp --mle --fix nu=0.5 --json
  ablink fit pm10.csv --coords x,y --value pm10 --time date --scales 2 --mle --out fit.h5
  ablink fit holes.csv --coords x,y,z --value cu --auto --m auto --holdout-by hole --mle
  ablink fit gauges.csv --coords x,y --value rain --transform sqrt --out fit.h5
  ablink fit sets.csv --coords x,y --value catch --family negative_binomial --exposure hooks --mle
  ablink fit stations.gpkg --value rain --raster elev=dem.tif --out fit.h5
  ablink fit survey.xlsx:2019 --coords 2,3 --value 5 --crs EPSG:28992"""
_PREDICT_EXAMPLES = """examples:
  ablink predict fit.h5 sites.csv --out predictions.csv
  ablink predict fit.h5 --grid 400 --set elev_m=0 --out map.nc
  ablink predict fit.h5 --grid 400 --set date=2005-06-01 --joint --out map.nc
  ablink predict fit.h5 --spacing 40 --crs EPSG:28992 --out map.tif
  ablink predict fit.h5 --spacing 50 50 5 --out volume.nc
  ablink predict fit.h5 scene.tif --fill --joint --out filled.tif
  ablink predict fit.h5 --raster elev=dem.tif --out map.tif"""
_FILE = "text, Excel, Parquet, points or a raster; FILE:PART picks a sheet, layer, band or member"


class _Parser(argparse.ArgumentParser):
    """An argument parser with one-line errors and no abbreviations, which reads any negative number as a value."""

    def __init__(self, **options: Any) -> None:
        # With no abbreviations, a later option cannot break a script.
        super().__init__(**options, allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter)
        # Before Python 3.14, argparse takes -2.4e6 for an option, and it has no public setting for that.
        self._negative_number_matcher = re.compile(r"-([.,]?\d|inf(inity)?$|nan$)", re.IGNORECASE)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}; see {self.prog} --help\n")


def _add_fit(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", help=_FILE)
    add("--coords", default="", metavar="X,Y", help="1 to 3 columns, by name or number (default: the file's own)")
    add("--lonlat", action="store_true", help="they are longitude and latitude in degrees, and perhaps a height")
    add("--value", default="", metavar="NAME", help="the column to model (default: a raster's only band)")
    add("--covariates", default="", metavar="A,B", help="text columns become indicators")
    add("--categorical", default="", metavar="A,B", help="covariates whose numbers are class codes")
    add("--time", default="", metavar="NAME", help="a column of dates or numbers; every term gets a range in time")
    add("--errors", default="", metavar="NAME", help="a column of known standard deviations of measurement")
    add("--replicates", default="", metavar="NAME", help="a column that labels independent fields")
    add("--transform", choices=TRANSFORMS, help="for amounts: the scale on which the value is Gaussian")
    add("--family", choices=FAMILIES, help="for presence or counts")
    add("--trials", default="", metavar="NAME", help="a column, for --family binomial (default: one trial a row)")
    add("--exposure", default="", metavar="NAME", help="a column of effort, area or population, for counts")
    add("--scales", type=int, metavar="N", help="how many Matern terms to add up, from 1 to 4")
    add("--anisotropy", default="none", metavar="KIND", help=f"{', '.join(ANISOTROPIES)} or none; or one for each term")
    add("--auto", action="store_true", help="choose the scales and their anisotropy by BIC")
    add("--out", type=Path, metavar="FIT.h5", help="save the result, for ablink predict")
    add("--plot", type=Path, metavar="REPORT.png", help="draw the fit on one page")
    add("--holdout", type=number, metavar="SHARE", help="leave out and score evenly spaced rows, from the first")
    add("--holdout-by", default="", metavar="NAME", help="leave out whole groups of this column (default share: 0.1)")
    add("--mle", action="store_true", help="maximum likelihood in place of a posterior")
    add("--engine", choices=ENGINES, default="anchored", help="default: %(default)s")
    add("--networks", type=Path, metavar="FILE", help="your own trained networks")
    add_repeatable(command, "--fix", "hold a parameter, such as nu, angle or phi_2")
    add("--m", type=count_or_auto, default=30, help="neighbours, or auto (default: %(default)s)")
    add("--draws", type=int, default=1000, help="for each chain (default: %(default)s)")
    add("--chains", type=int, default=4, help="default: %(default)s")
    add("--seed", type=int, help="makes the draws repeatable")
    add_file_options(command)


def _add_predict(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("fit", type=Path, help="a saved result")
    add("file", nargs="?", help=f"sites, with the fit's covariates: {_FILE}")
    add("--out", type=Path, required=True, help=".csv, .csv.gz, .nc or .tif")
    add("--coords", default="", metavar="X,Y", help="if they are named differently here")
    add("--covariates", default="", metavar="A,B", help="likewise, in the fit's order")
    add("--time", default="", metavar="NAME", help="likewise, or one time for all")
    add("--errors", default="", metavar="NAME", help="likewise, or one standard deviation for all")
    add("--replicates", default="", metavar="NAME", help="likewise, or one label for all")
    add("--trials", default="", metavar="NAME", help="likewise, or one number for all (default: 1)")
    add("--exposure", default="", metavar="NAME", help="likewise, or one number for all")
    add("--grid", type=int, nargs="+", metavar="CELLS", help="cells along the longest side, or along each")
    add(
        "--spacing",
        type=numbers,
        metavar="SIZE",
        help="the cells' size in the coordinates' units, or one for each axis",
    )
    add("--bounds", type=number, nargs="+", metavar="EDGE", help="XMIN YMIN XMAX YMAX (default: the data's)")
    add_repeatable(command, "--set", "one value of a covariate, time, replicate, error or height, for all cells")
    add("--level", type=number, default=0.95, help="the probability between lower and upper (default: %(default)s)")
    add("--threshold", type=number, help="add the probability of exceeding this")
    add("--latent", action="store_true", help="predict the field without the nugget, or a probability or rate")
    add("--fill", action="store_true", help="predict at every cell of a raster that is the file, empty ones too")
    add("--joint", action="store_true", help="let the targets inform each other, which fills large gaps better")
    add("--m", type=int, help="neighbours (default: twice the fit's)")
    add_file_options(command)


def _add_demo(command: argparse.ArgumentParser) -> None:
    command.add_argument("--seed", type=int, default=0, help="default: %(default)s")


def _parser() -> argparse.ArgumentParser:
    epilog = "\n".join(["examples:\n  ablink demo", _FIT_EXAMPLES.splitlines()[1], _PREDICT_EXAMPLES.splitlines()[1]])
    parser = _Parser(prog="ablink", description="Bayesian kriging of large spatial data.", epilog=epilog)
    parser.add_argument("--version", action="version", version=f"ablink {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, run, add, purpose, examples in (
        ("demo", demo.run, _add_demo, "fit and predict a simulated field", "example:\n  ablink demo"),
        ("fit", fit.run, _add_fit, "fit a model to a file of observations", _FIT_EXAMPLES),
        ("predict", predict.run, _add_predict, "predict at a file of sites, or on a grid", _PREDICT_EXAMPLES),
    ):
        command = commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.", epilog=examples)
        add(command)
        command.add_argument("--quiet", action="store_true", help="show no progress")
        command.set_defaults(run=run)
    return parser


def _run(arguments: argparse.Namespace) -> int:
    """Run the chosen subcommand, and return the exit status: 0, 1 after an error, or 130 after an interruption."""
    try:
        with warnings.catch_warnings(), compiling.attended(ahead=arguments.run is not predict.run):
            warnings.simplefilter("default", ABlinkWarning)
            warnings.showwarning = console.warning_printer()
            arguments.run(arguments)
        sys.stdout.flush()
    except (ValueError, ImportError, OSError, MemoryError) as error:
        message = re.sub(r"^\[Errno \d+\] ", "", " ".join(str(error).split()))
        console.tell(f"error: {message or 'out of memory'}")
        return 1
    except KeyboardInterrupt:
        console.tell("Interrupted.")
        return 130
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `ablink` command on `argv`, by default the process's own arguments, and return its exit status."""
    with console.forgiving_streams():
        words = with_numbers_joined(sys.argv[1:] if argv is None else argv, "--spacing")
        return _run(_parser().parse_args(words))
