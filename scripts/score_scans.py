"""The default method, with no flags, on random anatomy and on media with one flaw each."""

from __future__ import annotations

import argparse
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

import qpat_gpu as qpat
from qpat_gpu.backend import BACKENDS
from qpat_gpu.phantoms.anatomy import ANATOMIES
from qpat_gpu.phantoms.errors import region_errors, target_medians
from qpat_gpu.phantoms.flaws import FLAWS, flawed_scan
from qpat_gpu.result.regions import raw_saturation

FORMS = {"image": (False, False), "hazy": (False, True), "signals": (True, False), "worn": (True, True)}


def percent_held(result: qpat.Result, truth: dict[str, Any], name: str) -> float:
    if name not in truth:
        return np.nan
    low, high = result.interval(name)
    return float(100 * ((low <= truth[name]) & (truth[name] <= high))[..., truth.get("mask", result.mask)].mean())


def plain_maps(result: qpat.Result, truth: dict[str, Any]) -> dict[str, Any]:
    """The image as it is, unmixed, and scaled so that the tissue's median is right: more than the method is told."""
    image = result.pressure.reshape(result.absorption.shape)
    scale = np.median(truth["absorption"][..., truth["mask"]]) / np.median(image[..., truth["mask"]])
    return {"absorption": scale * image, "oxygen_saturation": raw_saturation(result)}


def score_anatomy(kind: str, form: str, seed: int, backend: str) -> list[float]:
    scan = qpat.simulate(kind, seed=seed, signals=FORMS[form][0], flawed=FORMS[form][1], backend=backend)
    truth = scan.truth
    result = qpat.reconstruct(replace(scan.signals or scan.measurement, labels=truth["targets"]), backend=backend)
    raw = region_errors(plain_maps(result, truth), truth)
    true = target_medians(truth["absorption"], truth["targets"]).reshape(-1)
    regions = np.mean(
        [row["absorption_low"] <= value <= row["absorption_high"] for row, value in zip(result.table(), true)]
    )
    nodes = (percent_held(result, truth, name) for name in ("absorption", "oxygen_saturation"))
    return [*region_errors(vars(result), truth), *raw, *nodes, 100 * float(regions)]


def score_flaw(flaw: str, seed: int, backend: str) -> list[float]:
    scan, names = flawed_scan(flaw, seed, backend), ("diffusion", "absorption")
    result = qpat.reconstruct(scan.measurement, backend=backend)
    errors = [qpat.percent_error(getattr(result, name), scan.truth[name], result.mask) for name in names]
    return errors + [percent_held(result, scan.truth, name) for name in names]


def show(cells: list[str], scores: list[list[float]]) -> None:
    """The first two columns as the median and the worst, and the others as means."""
    columns = np.transpose(scores)
    cells += [f"{np.median(column):.1f} ({column.max():.1f})" for column in columns[:2]]
    cells += [f"{column.mean():.1f}" for column in columns[2:]]
    print("|", " | ".join("" if "nan" in cell else cell for cell in cells), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", choices=BACKENDS, default="cpu")
    parser.add_argument("--kinds", nargs="+", choices=[*ANATOMIES, *FLAWS], default=[*ANATOMIES, *FLAWS])
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=list(FORMS))
    parser.add_argument("--draws", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=200)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", qpat.QpatWarning)
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.draws)
    held = "Pixels held | Their saturations | Regions held"
    print(f"| Kind | Form | Absorption | Saturation | Plain absorption | Plain saturation | {held} |")
    for kind in (kind for kind in arguments.kinds if kind in ANATOMIES):
        for form in arguments.forms:
            show([kind, form], [score_anatomy(kind, form, seed, arguments.backend) for seed in seeds])
    print("\n| Flaw | | Diffusion | Absorption | Diffusions held | Absorptions held |")
    for flaw in (kind for kind in arguments.kinds if kind in FLAWS):
        show([flaw, FLAWS[flaw]], [score_flaw(flaw, seed, arguments.backend) for seed in seeds])


if __name__ == "__main__":
    main()
