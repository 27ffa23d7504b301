"""The median and the worst error of each method over seeded random media, and how often the 90% intervals hold."""

from __future__ import annotations

import argparse
import warnings
from dataclasses import replace

import numpy as np

import qpat_gpu as qpat
from qpat_gpu.backend import BACKENDS
from qpat_gpu.inputs.settings import METHODS
from qpat_gpu.phantoms.random_media import KINDS

MAPS = ("diffusion", "absorption")
# What each stage of the default method adds: stop after it, or leave the regions out.
STAGES = {"start": {"max_iterations": 0}, "nodes": {"shape": "nodes"}}


def score(scan: qpat.Simulation, method: str, backend: str) -> list[float]:
    """Percent error in each map, then the percentage of nodes that each interval holds."""
    settings = STAGES.get(method, {"method": method})
    result = qpat.reconstruct(scan.measurement, backend=backend, **settings)  # type: ignore[arg-type]
    scores = [qpat.percent_error(getattr(result, name), scan.truth[name], result.mask) for name in MAPS]
    if result.absorption_uncertainty is None:
        return [*scores, np.nan, np.nan]
    held = [
        (low <= scan.truth[name]) & (scan.truth[name] <= high) for name in MAPS for low, high in [result.interval(name)]
    ]
    return [*scores, *(100 * inside[..., result.mask].mean() for inside in held)]


def pair(values: np.ndarray, digits: int = 1) -> str:
    return "" if np.isnan(values).any() else " / ".join(f"{value:.{digits}f}" for value in values)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", choices=BACKENDS, default="cpu")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--methods", nargs="+", choices=[*METHODS, *STAGES], default=METHODS)
    parser.add_argument("--draws", type=int, default=12)
    parser.add_argument("--first-seed", type=int, default=200)
    parser.add_argument("--cells", type=int, help="default: the kind's own")
    parser.add_argument("--no-background", action="store_true", help="withhold the background values")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", qpat.QpatWarning)
    print("Percent, diffusion / absorption.\n\n| Kind | Method | Median | Worst | Held by the 90% intervals |")
    print("| --- " * 5 + "|")
    coverage = []
    for kind in arguments.kinds:
        seeds = range(arguments.first_seed, arguments.first_seed + arguments.draws)
        scans = [qpat.simulate(kind, arguments.cells, seed=seed, backend=arguments.backend) for seed in seeds]
        if arguments.no_background:
            withheld = [replace(s.measurement, background_absorption=None, background_diffusion=None) for s in scans]
            scans = [replace(scan, measurement=measurement) for scan, measurement in zip(scans, withheld)]
        for method in arguments.methods:
            errors, held = np.hsplit(np.array([score(scan, method, arguments.backend) for scan in scans]), 2)
            columns = (
                kind,
                method,
                pair(np.median(errors, axis=0)),
                pair(errors.max(axis=0)),
                pair(held.mean(axis=0), 0),
            )
            print(f"| {' | '.join(columns)} |", flush=True)
            coverage += [held.mean(axis=0)] if method == "auto" else []
    if coverage:
        print(f"| all | auto | | | {pair(np.mean(coverage, axis=0))} |")


if __name__ == "__main__":
    main()
