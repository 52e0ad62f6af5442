"""Installs ablink as a user would, with only its base dependencies, and times its first and later runs."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from bench.common import ROOT, TIMED, field, print_row, seconds

# What a read-only install looks like to Numba, even for a user whom no permission stops.
_UNWRITABLE = {"HOME": os.devnull, "XDG_CACHE_HOME": os.devnull}


def try_install(python: str, source: str, folder: Path) -> None:
    def run(*command: str | Path, **environment: str) -> str:
        done = subprocess.run(
            command, cwd=folder, env=os.environ | environment, capture_output=True, text=True, check=True
        )
        return done.stderr

    with tempfile.TemporaryDirectory() as venv:
        run(python, "-m", "venv", venv)
        run(f"{venv}/bin/pip", "install", source)
        ablink, said = f"{venv}/bin/ablink", []
        cold, warm = (seconds(lambda: said.append(run(ablink, "demo")), 1e-9) for _ in range(2))
        run(ablink, "fit", "sites.csv", "--coords", "x,y", "--value", "z", "--out", "fit.h5")
        run(ablink, "predict", "fit.h5", "sites.csv", "--out", "out.csv")
        (cache,) = Path(venv).glob("lib/*/site-packages/ablink/kernels/__pycache__")
        compiled = len(list(cache.glob("*.nbi")))
        cache.rename(cache.with_name("moved"))
        cache.touch()
        uncached = seconds(lambda: run(ablink, "demo", **_UNWRITABLE), 1e-9)
        explained = ["Compiling" in text for text in said] == [True, False]
        print_row(python, source.partition(":")[0].rpartition("/")[2], cold, warm, uncached, explained, compiled)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pythons", nargs="*", default=[sys.executable])
    pythons = parser.parse_args().pythons
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # By default this builds the wheel from the source archive.
        subprocess.run([sys.executable, "-m", "build", "--outdir", folder, ROOT], check=True, capture_output=True)
        np.savetxt(folder / "sites.csv", np.column_stack(field(2000, TIMED, 0)), delimiter=",", header="x,y,z")
        print_row("Python", "source", "cold demo", "warm demo", "read-only demo", "says why", "kernels compiled")
        for python in pythons:
            for source in (str(next(folder.glob("*.whl"))), f"git+{ROOT.as_uri()}"):
                try_install(python, source, folder)


if __name__ == "__main__":
    main()
