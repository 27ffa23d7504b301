"""What each part of the default method earns: how much the mean errors rise when it alone is left out."""

from __future__ import annotations

import argparse
import warnings

import numpy as np
import score_measured

import qpat_gpu as qpat
from qpat_gpu.backend import BACKENDS
from qpat_gpu.phantoms.catalogue import SUBJECTS
from qpat_gpu.scoring.suites import FIRST_REPORTING_SEED
from qpat_gpu.scoring.variants import drawn_images, mean_figures, without_part

PARTS = [
    "beside_slice",
    "unexplained_signals",
    "one_sided_view",
    "skin_beside_slice",
    "skin_echo",
    "streaks",
    "offset",
    "haze",
    "lost_slow_part",
    "Smoothness",
    "BulkIsCommonest",
    "BloodSpectra",
    "Jacobian",
    "WholeBloodVessels",
    "EvenSkin",
    "SkinIsMelanin",
    "restore_lost_bulk",
    "fill_in_clipped_pixels",
    "denoise",
    "take_colour_from_edges",
    "restore_organs_colour",
    "allow_for_streaming",
]


def main() -> None:
    cases = list(SUBJECTS)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS, metavar="PART")
    parser.add_argument("--cases", nargs="+", choices=cases, default=[case for case in cases if case != "trunk"])
    parser.add_argument("--draws", type=int, default=2)
    parser.add_argument("--discs", nargs="+", metavar="CLONE", help="as for score_measured.py")
    parser.add_argument("--backend", choices=BACKENDS, default="cpu")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", qpat.QpatWarning)
    seeds, backend = range(FIRST_REPORTING_SEED, FIRST_REPORTING_SEED + arguments.draws), arguments.backend
    images = list(drawn_images(arguments.cases, seeds, backend))
    discs = list(score_measured.discs(*arguments.discs)) if arguments.discs else []

    def errors() -> np.ndarray:
        of_discs = [score_measured.score(image, true, backend)[0] for _, image, true in discs]
        return np.array([*mean_figures(images, backend)[:2], *([np.mean(of_discs)] if discs else [])])

    print("| Part | Absorption, % | sO₂, points |", "Measured discs, % |" * bool(discs))
    whole = errors()
    print("| The whole method's error |", " | ".join(f"{error:.1f}" for error in whole), "|", flush=True)
    for name in arguments.parts:
        with without_part(name):
            rises = errors() - whole
        print(f"| `{name}` |", " | ".join(f"{rise:+.1f}" for rise in rises), "|", flush=True)


if __name__ == "__main__":
    main()
