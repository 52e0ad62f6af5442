"""The paper's figures of weights, traces and temperature, for the docs."""

import warnings

import numpy as np

import ablink
from ablink import plot
from bench.common import ROOT, SETTINGS, field, parser_with_data, read_data


def main() -> None:
    warnings.simplefilter("ignore", ablink.ABlinkWarning)
    data, folder = (
        read_data(parser_with_data(__doc__).parse_args().data_dir, "us_normals_1991_2020"),
        ROOT / "docs/images",
    )
    folder.mkdir(exist_ok=True)
    for index, theta in enumerate(SETTINGS):
        figure = plot.weights(ablink.GP(*field(7625, theta, 0)), **theta, engine="original")
        figure.savefig(folder / f"weights-{index + 1}.png", dpi=70)
    gp = ablink.GP(data.coords, data.y, data.X, lonlat=True)
    plot.traces(gp.sample(seed=0, progress=False)).savefig(folder / "traces.png", dpi=65)

    # No elevation model is at hand, so the map has no covariate; cells far from any station are left blank.
    grid = ablink.GP(data.coords, data.y, lonlat=True).sample(seed=0, progress=False).predict_grid(260)
    figure = plot.maps(grid.where(grid["sd"] < 1.6 * np.quantile(grid["sd"], 0.3)))
    figure.suptitle("Mean annual temperature, 1991 to 2020 (°F), from NOAA's climate normals")
    figure.savefig(folder / "temperature.png", dpi=90)


if __name__ == "__main__":
    main()
