"""Score the default method under other values of the numbers in qpat_gpu/tissue/priors.toml, on the fitting seeds."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

from qpat_gpu.backend import BACKENDS
from qpat_gpu.phantoms.catalogue import SUBJECTS
from qpat_gpu.scoring.variants import FIGURES, drawn_images, mean_figures, stored_images
from qpat_gpu.tissue import priors


def main() -> None:
    cases = list(SUBJECTS)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=priors.TABLE, metavar="NAME")
    parser.add_argument("--factors", nargs="+", type=float, default=[0.5, 0.75, 1.0, 1.5], help="on today's value")
    parser.add_argument("--cases", nargs="*", choices=cases, default=cases)
    parser.add_argument("--draws", type=int, default=3)
    parser.add_argument("--scans", nargs="+", type=Path, default=[], help="more signals, each beside a NAME.truth.npz")
    parser.add_argument("--backend", choices=BACKENDS, default="cpu")
    arguments = parser.parse_args()
    images = list(drawn_images(arguments.cases, range(arguments.draws), arguments.backend))
    images += stored_images(arguments.scans, arguments.backend)

    print("| name | value |", " | ".join(FIGURES), "|")
    for name in arguments.names:
        for factor in arguments.factors:
            value = np.multiply(factor, priors.TABLE[name].value).round(6).tolist()
            with priors.changed(**{name: value}):
                figures = mean_figures(images, arguments.backend)
            print(f"| {name} | {value} |", " | ".join(f"{figure:.1f}" for figure in figures), "|", flush=True)


if __name__ == "__main__":
    main()
