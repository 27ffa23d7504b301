"""The saturation that `fit_spectra` finds under each prior, against the truth, for a vessel under photon transport."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np

import qpat_gpu as qpat
from qpat_gpu.backend import BACKENDS
from qpat_gpu.blood.colour import PRIORS
from qpat_gpu.phantoms.bodies.limbs import MUSCLE
from qpat_gpu.phantoms.vessel import vessel_spectrum

WAVELENGTHS, SATURATIONS = np.arange(700.0, 901, 20), (0.2, 0.4, 0.6, 0.7, 0.8, 0.88, 0.97)
DIAMETER, DEPTH = 0.2, 0.4  # cm


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", choices=BACKENDS, default="cpu")
    backend = parser.parse_args().backend
    spectra = [vessel_spectrum(level, DIAMETER, DEPTH, MUSCLE, WAVELENGTHS, backend) for level in SATURATIONS]

    def show(title: str, column: str = "oxygen_saturation", **keys: Any) -> None:
        rows = qpat.fit_spectra(spectra, WAVELENGTHS, specimen="limb", depth=DEPTH, diameter=DIAMETER, **keys)
        print(f"| {title} |", " | ".join(f"{100 * row[column]:.0f}" for row in rows), "|")

    print("| True sO₂, % |", " | ".join(f"{100 * level:.0f}" for level in SATURATIONS), "|")
    print("| --- " * (1 + len(SATURATIONS)) + "|")
    for prior in PRIORS:
        show(f"`{prior}`", prior=prior)
    show("Plain unmixing", "raw_oxygen_saturation")


if __name__ == "__main__":
    main()
