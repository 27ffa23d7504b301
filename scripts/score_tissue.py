"""The default method on public simulations, if you have their files.

Cylinders: slices of github.com/BohndiekLab/end_to_end_phantom_QPAT, as .npz files with p0, recon, mua and mus.
Forearm: human_forearm_model.nrrd of github.com/IPASC/standardised-image-reconstruction.
"""

from __future__ import annotations

import argparse
import gzip
import re
import warnings
from pathlib import Path

import numpy as np

import qpat_gpu as qpat
from qpat_gpu.backend import BACKENDS
from qpat_gpu.blood.substances import Unmixing
from qpat_gpu.phantoms.layered import WAVELENGTHS, tissue_optics
from qpat_gpu.phantoms.shapes import Phantom, Points

FOREARM_SPACING = 0.006947  # cm; the file's header does not have it
EPIDERMIS, BLOOD = 2, 4


def score_saturation(label: str, scan: qpat.Simulation, backend: str) -> None:
    measurement, vessels = scan.measurement, scan.truth["vessels"]
    result = qpat.reconstruct(measurement, backend=backend)
    raw = Unmixing(measurement.wavelengths, measurement.length_unit)(measurement.pressure.sum(axis=1)[:, vessels])[
        "oxygen_saturation"
    ]
    found = np.asarray(result.oxygen_saturation)[vessels]
    points = [100 * np.abs(values - scan.truth["oxygen_saturation"][vessels]).mean() for values in (found, raw)]
    error = qpat.percent_error(result.absorption, scan.truth["absorption"], result.mask)
    print(f"{label}: saturation off by {points[0]:.1f} points (raw images {points[1]:.1f}), absorption by {error:.1f}%")


def forearm(path: Path) -> Phantom:
    header, _, body = path.read_bytes().partition(b"\n\n")
    side = int(re.findall(rb"sizes: (\d+)", header)[0])
    labels, half = np.frombuffer(gzip.decompress(body), "<u2").reshape(side, side).T, (side - 1) * FOREARM_SPACING / 2
    muscle, skin = tissue_optics(0.04, 0.7, 9, water=0.7), tissue_optics(0.0, 0.7, 13, melanin=0.005)
    optics = np.stack([muscle, muscle, skin, muscle, tissue_optics(1.0, 0.9, 10)], axis=-1)

    def label(points: Points) -> np.ndarray:
        return labels[tuple(np.rint((axis + half) / FOREARM_SPACING).astype(int) for axis in points)]

    return Phantom(
        lambda points: tuple(optics[..., label(points)]),
        {"boundary": "robin", "refractive_index": 1.05, "wavelengths": WAVELENGTHS},
        (half, half),
        tissue=lambda points: label(points) >= EPIDERMIS,
        cells=136,
        noise=0.02,
        extras={"vessels": lambda p: label(p) == BLOOD, "oxygen_saturation": lambda p: np.full(p[0].shape, 0.9)},
    )


def score_cylinder(path: Path, backend: str) -> None:
    with np.load(path) as file:
        arrays = dict(file)
    for name, spacing in (("p0", 0.05), ("recon", 0.01)):
        x = spacing * (np.arange(len(arrays[name])) - (len(arrays[name]) - 1) / 2)
        radius = np.hypot(x[:, None], x)
        known = {"mask": radius < 1.3, "background_scattering": 0.3 * arrays["mus"], "transverse_decay": 1.7}
        result = qpat.reconstruct(qpat.Measurement(arrays[name], spacing, calibrated=False, **known), backend=backend)
        found = f"{np.median(result.absorption[radius < 1.1]):.3g} per cm, truly {arrays['mua'].item():.3g}"
        print(f"{path.stem} {name}: {found}", *(f"  {message[:90]}" for message in result.warnings), sep="\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--backend", choices=BACKENDS, default="cpu")
    parser.add_argument("--cylinders", type=Path, nargs="+", default=[])
    parser.add_argument("--forearm", type=Path)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", qpat.QpatWarning)
    if not (arguments.forearm or arguments.cylinders):
        parser.error("give --forearm or --cylinders; `qpat score` scores the package's own simulations")
    if arguments.forearm:
        score_saturation("forearm", qpat.simulate(forearm(arguments.forearm)), arguments.backend)
    for path in arguments.cylinders:
        score_cylinder(path, arguments.backend)


if __name__ == "__main__":
    main()
