"""What time, scales, directions, known errors and replicates gain on real data, from the command line."""

import csv
import gzip
import io
import math
import tempfile
import time
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import NamedTuple

import numpy as np

import ablink
from ablink._cli.main import main
from bench.common import parser_with_data, print_row

Rows = list[dict[str, str]]


def every_tenth_row(rows: Rows) -> list[bool]:
    return [k % 10 == 0 for k in range(len(rows))]


def every_tenth_stretch(rows: Rows) -> list[bool]:
    return [k // 20 % 10 == 0 for k in range(len(rows))]


def every_tenth_hole(rows: Rows) -> list[bool]:
    held = set(list(dict.fromkeys(row["hole"] for row in rows))[::10])
    return [row["hole"] in held for row in rows]


def own_split(rows: Rows) -> list[bool]:
    return [row["test"] == "1" for row in rows]


class Study(NamedTuple):
    """Each of `models` adds its options to the `baseline`'s, and is predicted with the options in `predict`.

    `--auto` is set beside one isotropic term, both with the options in `time`.
    """

    file: str
    value: str
    baseline: str
    models: list[str]
    split: Callable[[Rows], list[bool]] = every_tenth_row
    derived: Callable[[dict[str, str]], dict[str, float]] = lambda row: {}
    predict: str = ""
    time: str = ""


SPHERE = "--coords lon,lat --lonlat"
STUDIES = {
    "de_pm10_2005": Study("de_pm10_2005", "pm10", "--coords x,y", ["--time day --scales 2"], time="--time day"),
    "jason3": Study("jason3", "windspeed", SPHERE, ["--time time"], every_tenth_stretch, time="--time time"),
    "argo2016": Study(
        "argo2016",
        "temp100",
        f"{SPHERE} --covariates lat,lat_squared",
        ["--time day"],
        derived=lambda row: {"lat_squared": float(row["lat"]) ** 2},
        time="--time day",
    ),
    "us_normals": Study("us_normals_1991_2020", "tavg_f", f"{SPHERE} --covariates elev_m", ["--coords lon,lat,elev_m"]),
    "babbitt": Study(
        "babbitt_drillholes",
        "log_cu",
        "--coords x,y,z",
        ["--anisotropy rotated"],
        every_tenth_hole,
        lambda row: {"log_cu": math.log(float(row["cu"]) + 0.01)},
    ),
    "heaton_modis": Study(
        "heaton_modis",
        "temp_c",
        "--coords lon,lat --covariates lon,lat",
        ["--anisotropy rotated,rotated,none"],
        own_split,
        predict="--joint",
    ),
    "airs_co2_2003": Study("airs_co2_2003", "co2", SPHERE, ["--time day", "--time day --errors co2_se"]),
    "pacific_sst_january": Study("pacific_sst_january", "sst_anom", SPHERE, ["--replicates year"]),
}


def write_split(study: Study, data_dir: Path, folder: Path) -> None:
    with gzip.open(data_dir / f"{study.file}.csv.gz", "rt") as source:
        rows = list(csv.DictReader(source))
    held = study.split(rows)
    for name, side in (("train.csv", False), ("test.csv", True)):
        with open(folder / name, "w", newline="") as file:
            writer = csv.DictWriter(file, [*rows[0], *study.derived(rows[0])])
            writer.writeheader()
            writer.writerows(row | study.derived(row) for row, test in zip(rows, held, strict=True) if test == side)


def timed_command(options: str, *words: object) -> float:
    start = time.perf_counter()
    with redirect_stdout(io.StringIO()):
        if status := main([*map(str, words), *options.split(), "--quiet"]):
            raise SystemExit(status)
    return time.perf_counter() - start


def measure(study: Study, folder: Path, model: str, predict: str) -> list[str]:
    fit, out = folder / "fit.h5", folder / "out.csv"
    options = f"{study.baseline} {model} --value {study.value} --mle"
    fitting = timed_command(options, "fit", folder / "train.csv", "--out", fit)
    predicting = timed_command(predict, "predict", fit, folder / "test.csv", "--out", out)
    with open(out, newline="") as file:
        mean, sd, truth = np.array(
            [[row["mean"], row["sd"], row[study.value]] for row in csv.DictReader(file)], float
        ).T
    scores = ablink.Prediction(mean, sd).scores(truth)
    shown = [f"{scores[name]:.3f}" for name in ("rmse", "crps", "interval_score", "coverage")]
    form = ", ".join(term.anisotropy or "round" for term in ablink.load(fit).covariance.terms)
    return [form, f"{fitting:.1f}", f"{predicting:.1f}", *shown]


if __name__ == "__main__":
    parser = parser_with_data(__doc__)
    parser.add_argument("--only", choices=STUDIES, action="append", help="one data set; repeatable")
    parser.add_argument("--auto", action="store_true", help="compare --auto, in place of each set's own models")
    arguments = parser.parse_args()
    headings = "data", "model", "terms", "fit s", "predict s", "RMSE", "CRPS", "interval score", "95% coverage"
    print_row(*headings)
    print_row(*["---"] * len(headings))
    for name in arguments.only or STUDIES:
        study = STUDIES[name]
        with tempfile.TemporaryDirectory() as scratch:
            write_split(study, arguments.data_dir, Path(scratch))
            plain = study.time * arguments.auto
            print_row(name, f"one isotropic term {plain}".strip(), *measure(study, Path(scratch), plain, ""))
            for model in [f"{plain} --auto".strip()] if arguments.auto else study.models:
                label = f"{model} {study.predict}".strip()
                print_row(name, f"`{label}`", *measure(study, Path(scratch), model, study.predict))
