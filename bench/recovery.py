"""How often 95% intervals cover the true angles, ratios and ranges, on simulated fields."""

import argparse
import warnings
from typing import Any, NamedTuple

import numpy as np

import ablink
from bench.common import print_row

ROTATED = ablink.Matern(anisotropy="rotated")


class Setting(NamedTuple):
    """The true angle is drawn anew for each field, so that some lie on the wrap."""

    sites: int
    dimensions: int
    truth: dict[str, float]
    covariance: Any = ROTATED
    method: str = "fit"


FLAT = {"phi": 0.08, "nu": 1.0, "r": 0.9, "ratio": 0.4}
SCALES = {"phi_1": 0.008, "nu_1": 1.5, "r_1": 0.35, "phi_2": 0.1, "nu_2": 1.5, "r_2": 0.6, "ratio_2": 0.3}
SETTINGS = {
    "rotated": Setting(2000, 2, FLAT),
    "rotated, posterior": Setting(500, 2, FLAT, method="sample"),
    "rotated, with time": Setting(2000, 2, FLAT | {"phi": 0.15, "phi_time": 0.1}),
    "rotated in 3-D": Setting(2000, 3, FLAT | {"phi": 0.2, "ratio": 0.5, "ratio_z": 0.25, "dip": 20, "roll": 15}),
    "two scales": Setting(3000, 2, SCALES, ablink.Matern() + ROTATED),
}


def covered(setting: Setting, seed: int, m: int) -> dict[str, bool]:
    rng = np.random.default_rng(seed)
    coords, angle = rng.random((setting.sites, setting.dimensions)), "angle_2" if "phi_2" in setting.truth else "angle"
    truth = setting.truth | {angle: rng.uniform(0, 180)}
    model = {"covariance": setting.covariance, "time": rng.random(len(coords)) if "phi_time" in truth else None}
    gp = ablink.GP(coords, ablink.simulate(coords, **model, **truth, seed=rng), **model, m=m)
    result = gp.fit() if setting.method == "fit" else gp.sample(draws=250, seed=rng, progress=False)
    rows = result.to_dict()["parameters"]
    turns = round((rows[angle].get("estimate", rows[angle].get("mean")) - truth[angle]) / 180)
    truth[angle] += 180 * turns
    truth |= {name: truth[name] * (-1) ** turns for name in ("dip", "roll") if name in truth}  # seen from the other end
    names = [name for name in truth if name.partition("_")[0] not in ("nu", "r")]
    if setting.method == "fit":
        misses = {name: abs(rows[name]["estimate"] - truth[name]) / rows[name]["stderr"] for name in names}
        # A range's estimate is skewed, so its interval is also taken on the log scale.
        for name in (own for own in names if own.startswith("phi")):
            estimate = rows[name]["estimate"]
            misses[f"log {name}"] = abs(np.log(estimate / truth[name])) * estimate / rows[name]["stderr"]
        return {name: miss < 1.96 for name, miss in misses.items()}
    return {name: rows[name]["lower"] < truth[name] < rows[name]["upper"] for name in names}


if __name__ == "__main__":
    warnings.simplefilter("ignore", ablink.ABlinkWarning)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fields", type=int, default=100)
    parser.add_argument("--m", type=int, default=40)
    parser.add_argument("--only", choices=SETTINGS, action="append")
    arguments = parser.parse_args()
    for name in arguments.only or SETTINGS:
        fields = [covered(SETTINGS[name], seed, arguments.m) for seed in range(arguments.fields)]
        print_row(
            name, SETTINGS[name].sites, ", ".join(f"{key} {sum(own[key] for own in fields)}" for key in fields[0])
        )
